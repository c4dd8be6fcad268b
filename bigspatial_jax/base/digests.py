"""A fit's summary as text and as JSON, kept in its run folder so that it prints without JAX."""

import json
import math
import zlib
from pathlib import Path
from typing import Any

from bigspatial_jax.base.terminal import printable

FILE = "summary.json"
# How the diagnostics are shown in a table.
FORMATS = {"rhat": "{:.3f}".format, "ess_bulk": "{:.0f}".format}
_SOURCES = ("run.json", "problem.npz", "plan.npz", "result.npz")
_OWN = (*_SOURCES, "checkpoint.npz", "posterior.nc", FILE)


def table_text(table: Any, digits: int = 5) -> str:
    """A data frame, with a dash for what does not apply."""
    number = f"{{:.{digits}g}}".format
    table = table.rename(index=_shown, columns=_shown)
    table = table.apply(lambda column: column.map(_shown) if column.dtype.kind == "O" else column)
    return table.to_string(float_format=number, formatters=FORMATS, na_rep="-", index_names=False)


def _shown(cell: Any) -> Any:
    return printable(cell) if isinstance(cell, str) else cell


def json_text(data: dict[str, Any]) -> str:
    """With null for any number that is not finite."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: strict(item) for name, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(data), indent=2)


def rendered(model: str, table: Any, diagnostics: dict[str, Any]) -> str:
    """The model, its parameters, and the method's own checks."""
    checks = {k: v for k, v in diagnostics.items() if k not in ("method", "warnings")}
    words = (f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in checks.items())
    return printable("\n".join([model, table_text(table), ", ".join(words)]))


def summarized(model: str, table: Any, diagnostics: dict[str, Any]) -> dict[str, Any]:
    """The same, for `json_text`."""
    return {"parameters": table.to_dict(orient="index"), "model": model, "diagnostics": diagnostics}


def is_part_of_run(file: Path) -> bool:
    """Whether it is one of the files that a run folder consists of."""
    return file.name in _OWN and (file.parent / _SOURCES[0]).is_file()


def checksum(run: Path) -> int:
    """Of the files that a summary is made from."""
    total = 0
    for name in _SOURCES:
        total = zlib.crc32((run / name).read_bytes(), total)
    return total


def stored(run: Path) -> tuple[str, dict[str, Any]] | None:
    """A run's summary in both forms, unless it has none or has changed since."""
    try:
        found = json.loads((run / FILE).read_bytes())
        current = found["checksum"] == checksum(run)
        return (printable(found["text"]), found["summary"]) if current else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
