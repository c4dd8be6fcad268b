"""Results as the command prints them."""

import json
import math
from typing import Any

import pandas as pd

from bigspatial_jax.api.fit import Fit
from bigspatial_jax.inference.diagnostics import FORMATS


def print_table(table: pd.DataFrame, digits: int = 5) -> None:
    """With a dash for what does not apply."""
    number = f"{{:.{digits}g}}".format
    print(table.to_string(float_format=number, formatters=FORMATS, na_rep="-", index_names=False))


def print_summary(fitted: Fit, **more: pd.Series) -> None:
    """The model, its parameters with any `more` columns, and the method's own checks."""
    print(fitted.describe())
    print_table(fitted.summary().assign(**more))
    checks = {k: v for k, v in fitted.diagnostics.items() if k not in ("method", "warnings")}
    print(
        ", ".join(f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in checks.items())
    )


def print_scores(scores: dict[str, float]) -> None:
    """A line for each."""
    for name, value in scores.items():
        print(f"{name:<{max(map(len, scores))}} {value:.4g}")


def print_json(data: dict[str, Any]) -> None:
    """With null for any number that is not finite."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: strict(item) for name, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(data), indent=2))
