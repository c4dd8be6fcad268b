"""An experiment's table: ours beside the published values, as a data frame and as Markdown."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bigspatial_jax.harness.study import Cell, Estimate, Outcome, Published

CHECKS = ("R-hat", "ESS")

_OURS = ["ours", "lower", "upper"]
_PUBLISHED = ["published", "published_lower", "published_upper"]


def build_table(
    cells: list[Cell],
    outcomes: list[Outcome],
    published: Published,
    truth: Mapping[str, float],
    contrasts: Mapping[str, tuple[tuple[str, ...], tuple[str, ...]]] | None = None,
) -> pd.DataFrame:
    """A line for each column and row. Ours is the mean over replicates; `mc_error` is its sd.

    A check of convergence is that of the worst replicate.
    """
    found = [
        (cell.column, cell.replicate, row, *Estimate(*entry))
        for cell, outcome in zip(cells, outcomes, strict=True)
        for row, entry in outcome.entries.items()
    ]
    entries = pd.DataFrame(found, columns=["column", "replicate", "row", *_OURS])
    wide = entries.pivot_table("ours", ["row", "replicate"], "column", sort=False)
    wide = wide.drop(list(CHECKS), level="row", errors="ignore")
    for name, (first, second) in (contrasts or {}).items():
        if {*first, *second} <= set(wide.columns):
            sides = [wide[list(side)].mean(axis=1, skipna=False) for side in (first, second)]
            difference = (sides[0] - sides[1]).dropna().reset_index(name="ours")
            entries = pd.concat([entries, difference.assign(column=name)])
    found = entries.drop(columns="replicate").groupby(["column", "row"], sort=False)
    ours = found.mean().assign(mc_error=found["ours"].sem(), replicates=found.size())
    rows = ours.index.get_level_values("row")
    for check, worst in zip(CHECKS, (found["ours"].max(), found["ours"].min()), strict=True):
        ours.loc[rows == check, "ours"], ours.loc[rows == check, "mc_error"] = worst, np.nan
    listed = [(name, row, *each) for name, rows in published.items() for row, each in rows.items()]
    theirs = pd.DataFrame(listed, columns=["column", "row", *_PUBLISHED]).set_index(
        ["column", "row"]
    )
    table = pd.concat([ours, theirs.astype(float)], axis=1).reset_index()
    table.insert(2, "truth", table["row"].map(dict(truth)))
    return table.astype({"replicates": "Int64"})


def _number(value: float, digits: int) -> str:
    """At least `digits` significant digits, with trailing zeros."""
    if 0 < abs(value) < 1e-4 or 1e12 < abs(value) < np.inf:
        return f"{value:.{digits - 1}e}"
    decimals = (
        digits - 1 - int(np.floor(np.log10(abs(value)))) if value and np.isfinite(value) else 0
    )
    return f"{value:.{max(0, decimals)}f}"


def our_text(line: pd.Series) -> str:
    """Our entry in a line of the table, with its error and interval."""
    if np.isnan(line["ours"]):
        return ""
    digits = 3
    if line["upper"] > line["lower"]:
        # Enough digits to tell the ends of a narrow interval apart.
        size = max(abs(line["lower"]), abs(line["upper"])) / (line["upper"] - line["lower"])
        digits = max(3, int(np.log10(size)) + 2)
    elif line["row"] == "R-hat":
        digits = 4
    text = _number(line["ours"], digits)
    if not np.isnan(line["mc_error"]):
        text += f" ± {_number(line['mc_error'], 2)}"
    if not np.isnan(line["lower"]):
        text += f" ({_number(line['lower'], digits)}, {_number(line['upper'], digits)})"
    return text


def _published(line: pd.Series) -> str:
    value, lower, upper = line[_PUBLISHED]
    if np.isnan(value):
        return ""
    return f"{value:g}" if np.isnan(lower) else f"{value:g} ({lower:g}, {upper:g})"


def to_markdown(table: pd.DataFrame, models_as_rows: bool) -> str:
    """Two lines for each row, ours and the published one; a line with nothing in it is left out."""
    down, across = ("column", "row") if models_as_rows else ("row", "column")
    heads = list(dict.fromkeys(table[across]))
    with_truth = not models_as_rows and table["truth"].notna().any()
    lines = [["", *(["truth"] if with_truth else []), "source", *heads]]
    lines.append(["---"] * len(lines[0]))
    for name, part in table.groupby(down, sort=False):
        truth = part["truth"].iloc[0]
        lead = [str(name), *(["" if np.isnan(truth) else f"{truth:g}"] if with_truth else [])]
        for source, show in (("ours", our_text), ("published", _published)):
            texts = {line[across]: show(line) for _, line in part.iterrows()}
            if any(texts.values()):
                lines.append([*lead, source, *(texts.get(head, "") for head in heads)])
                lead = [""] * len(lead)
    return "".join(f"| {' | '.join(cell.replace('|', '/') for cell in line)} |\n" for line in lines)
