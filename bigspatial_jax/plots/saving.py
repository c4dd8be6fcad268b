"""Figures as files that say what made them, and that carry their fit's warnings."""

import io
import textwrap
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from bigspatial_jax.base.terminal import printable

MAKER = "bigspatial_jax"
# For each ending: the keys of its metadata for the program and for a description.
_KEYS = {
    ".png": ("Software", "Description"),
    ".pdf": ("Creator", "Subject"),
    ".svg": ("Creator", "Description"),
}
_FONT_POINTS = 7
_LETTERS_AN_INCH = 16
_LINE_INCHES = 0.125
_MOST_SHOWN = 12


def with_warnings(figure: Figure, warnings: Sequence[str]) -> Figure:
    """Print the warnings beneath the figure, which grows to make room, unless it has them."""
    if not warnings or figure.get_supxlabel():
        return figure
    shown = [f"Warning: {printable(each)}" for each in warnings[:_MOST_SHOWN]]
    if len(warnings) > _MOST_SHOWN:
        shown.append(f"The report has {len(warnings) - _MOST_SHOWN} more.")
    width = int(_LETTERS_AN_INCH * figure.get_figwidth())
    lines = [line for each in shown for line in textwrap.wrap(each, width)]
    figure.set_figheight(figure.get_figheight() + _LINE_INCHES * len(lines))
    figure.supxlabel(
        "\n".join(lines), x=0.01, ha="left", fontsize=_FONT_POINTS, color="0.2", parse_math=False
    )
    return figure


def figure_bytes(figure: Figure, path: Path, warnings: Sequence[str], dpi: int = 150) -> bytes:
    """The content of a PNG, PDF or SVG file of that name, with the warnings shown and stored."""
    ending = path.suffix.lower() or ".png"
    program, description = _KEYS[ending]
    metadata = {program: MAKER}
    if warnings:
        metadata[description] = printable("\n".join(warnings))
    content = io.BytesIO()
    with_warnings(figure, warnings).savefig(content, dpi=dpi, format=ending[1:], metadata=metadata)
    return content.getvalue()
