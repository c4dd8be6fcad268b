"""Scores of a table in which some responses are only limits.

Scores of the measured rows alone favour a model that predicts too far from the limits. The log
score can take every row, and so stays proper.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bigspatial_jax.data import censoring
from bigspatial_jax.families.mixture import PerSite
from bigspatial_jax.io import columns
from bigspatial_jax.prediction import scores
from bigspatial_jax.prediction.predictor import Choice, Numbers, Predictor
from bigspatial_jax.runtime.devices import numerics


@numerics()
def _limits(predictor: Predictor, test: pd.DataFrame, response: int, choice: Choice) -> pd.Series:
    """Minus the log of the chance of lying beyond each limit."""
    options = predictor.problem.options
    name = options.response_names[response]
    frame, found = censoring.separated(test, [name])
    frame = frame[found[name].sides != 0].rename_axis(columns.ROW_NUMBERS)
    frame = predictor.problem.without_codes(frame)
    limits = columns.numbers(columns.column(frame, name))
    sides, inclusive = (each.loc[frame.index].to_numpy() for each in found[name])
    # For a count, ≥ 3 and < 3 part the values just below 3.
    thresholds = np.where((sides > 0) == inclusive, np.nextafter(limits, -np.inf), limits)
    above = np.empty(len(frame))
    if len(frame):
        rows = predictor.rows(frame, False, response)
        for some, each in predictor.distributions(rows, False, choice):
            above[some] = each.exceedance(thresholds[some])
    chances = np.maximum(np.where(sides > 0, above, 1 - above), np.finfo(float).eps)
    return pd.Series(-np.log(chances), frame.index, name="log_score")


def by_row(
    predictor: Predictor,
    test: pd.DataFrame,
    response: int,
    choice: Choice,
    measured: Iterable[tuple[Numbers, Any, PerSite]],
) -> pd.DataFrame:
    """`scores.by_row` of the batches that `held_out` gave; and the log_score of any limits."""
    limited = censoring.has_limits(test, [predictor.problem.options.response_names[response]])
    logged = limited or predictor.problem.data.sides is not None
    parts = [scores.by_row(each, seen, logged).set_axis(rows) for rows, each, seen in measured]
    if limited:
        parts.append(_limits(predictor, test, response, choice).to_frame())
    return pd.concat(parts).reindex(columns=scores.NAMES) if logged else pd.concat(parts)
