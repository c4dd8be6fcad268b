"""Results as the command prints them."""

from typing import Any

import pandas as pd

from bigspatial_jax.api.fit import Fit
from bigspatial_jax.base import digests
from bigspatial_jax.base.terminal import printable


def print_table(table: pd.DataFrame, digits: int = 5) -> None:
    """With a dash for what does not apply."""
    print(digests.table_text(table, digits))


def print_summary(fitted: Fit, **more: pd.Series) -> None:
    """The model, its parameters with any `more` columns, and the method's own checks."""
    print(digests.rendered(fitted.describe(), fitted.summary().assign(**more), fitted.diagnostics))


def print_scores(scores: dict[str, float]) -> None:
    """A line for each."""
    for name, value in scores.items():
        print(printable(f"{name:<{max(map(len, scores))}} {value:.4g}"))


def print_json(data: dict[str, Any]) -> None:
    """With null for any number that is not finite."""
    print(digests.json_text(data))
