"""A paper's findings as tests on an experiment's table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import pandas as pd

from bigspatial_jax.harness.table import our_text


class _NotRun(Exception):
    pass


class Entries:
    """Our side of a table. It notes what is read from it, as the evidence for a verdict."""

    def __init__(self, table: pd.DataFrame) -> None:
        lines = table.dropna(subset="ours").iterrows()
        self._lines = {(line["column"], line["row"]): line for _, line in lines}
        self.read: dict[str, str] = {}

    def line(self, column: str, row: str) -> pd.Series:
        """A line of `table.csv`."""
        if (column, row) not in self._lines:
            raise _NotRun(column)
        self.read[f"{row} of {column}"] = our_text(line := self._lines[column, row])
        return line

    def __call__(self, column: str, row: str) -> float:
        return float(self.line(column, row)["ours"])

    def rising(self, row: str, *columns: str) -> bool:
        """Whether a row grows from each of these columns to the next."""
        values = [self(column, row) for column in columns]
        return all(a < b for a, b in pairwise(values))

    def covers(self, column: str, *rows: str) -> bool:
        """Whether the intervals of all these rows hold the truth."""
        lines = [self.line(column, row) for row in rows]
        return all(line["lower"] <= line["truth"] <= line["upper"] for line in lines)


@dataclass(frozen=True)
class Claim:
    """A finding, the test of it, and the reason, if one is known, that it may fail."""

    text: str
    holds: Callable[[Entries], bool]
    why_not: str = ""

    def verdict(self, table: pd.DataFrame, stand_in: bool) -> tuple[str, str]:
        """The verdict in words, and the entries that it rests on."""
        entries = Entries(table)
        try:
            held = self.holds(entries)
        except _NotRun as missing:
            return "not run", f"needs the column {missing}"
        if stand_in:
            found = f"stand-in data, on which it {'holds' if held else 'does not hold'}"
        else:
            found = "reproduced" if held else "**not reproduced**"
        reason = f": {self.why_not}" if self.why_not and not held else ""
        return found + reason, "; ".join(f"{name} {text}" for name, text in entries.read.items())


@dataclass(frozen=True)
class Paper:
    """Its experiments, each with its claims. Some have `stand_ins` for data that cannot be had."""

    title: str
    experiments: Mapping[str, Sequence[Claim]]
    stand_ins: tuple[str, ...] = ()
