"""What an experiment supplies, and what it is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from matplotlib.figure import Figure

from bigspatial_jax.harness.schema import RunConfig


class Estimate(NamedTuple):
    """A table's entry, with its 95% interval if it has one."""

    value: float
    lower: float = np.nan
    upper: float = np.nan


class Outcome(eqx.Module):
    """What one cell found. `entries` holds `Estimate`s as plain tuples; `arrays` is for figures."""

    entries: dict[str, tuple[float, ...]]
    arrays: dict[str, np.ndarray] = eqx.field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = eqx.field(default_factory=dict)


@dataclass(frozen=True)
class Cell:
    """One column in one replicate. `config` has the column's changes, and the seed of its fit.

    All columns of a replicate have the same `data_seed`, so comparisons between them are paired.
    """

    column: str
    replicate: int
    config: RunConfig
    data_seed: int


# Column → row → entry.
Published = Mapping[str, Mapping[str, Estimate]]


@dataclass(frozen=True)
class Study:
    """An experiment: how to compute a cell, what was published, and what to draw.

    `check` raises, without fitting, for a cell that cannot be computed. `figures` is given the
    first replicate's outcome in each column.
    """

    title: str
    measure: Callable[[Cell], Outcome]
    check: Callable[[Cell], object]
    figures: Callable[[Mapping[str, Outcome]], Mapping[str, Figure]]
    published: Callable[[], Published] = dict
    truth: Mapping[str, float] = field(default_factory=dict)
    # Whether the Markdown table lists the models downwards, and the quantities across.
    models_as_rows: bool = False
    # Further columns: within each replicate, the mean of some columns less the mean of others.
    contrasts: Mapping[str, tuple[tuple[str, ...], tuple[str, ...]]] = field(default_factory=dict)
