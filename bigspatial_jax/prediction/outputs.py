"""Predictions, scores and joint draws at a table's rows, for one response or for several."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.base.errors import InputError, require_count
from bigspatial_jax.inference.diagnostics import INTERVAL
from bigspatial_jax.io.columns import has_values, numbered, with_columns
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.prediction import aggregates, scores
from bigspatial_jax.prediction.predictor import Choice, Predictor, tabulated
from bigspatial_jax.runtime.transforms import concatenate

PREDICTED = ("mean", "sd", "lower", "upper")


def prefixes(options: Options, response: str | None) -> dict[int, str]:
    """The number of each response that is wanted, and the prefix of its results' names."""
    names = options.response_names
    if response is None:
        return {k: f"{name}_" if len(names) > 1 else "" for k, name in enumerate(names)}
    if response not in names:
        raise InputError(f"The fit has no response {response!r}, only {', '.join(names)}.")
    return {names.index(response): ""}


def predicted(
    predictor: Predictor,
    frame: pd.DataFrame,
    response: str | None,
    latent: bool,
    choice: Choice,
    threshold: float | None,
    quantiles: Sequence[float],
) -> pd.DataFrame:
    """See `Fit.predict`."""
    aggregates.require_threshold(threshold)
    wanted = prefixes(predictor.problem.options, response)
    if threshold is not None and len(wanted) > 1:
        raise InputError("A threshold is for one response; name it in response.")
    extra = _probabilities(quantiles)
    names = (*PREDICTED, *extra, *["exceedance"] * (threshold is not None))
    tables = []
    for number in wanted:
        new = predictor.rows(numbered(frame), latent, number)
        batches = predictor.distributions(new, latent, choice)
        tables.append(tabulated(batches, len(frame), (*INTERVAL, *extra.values()), threshold))
    added = [prefix + name for prefix in wanted.values() for name in names]
    return with_columns(frame, added, np.concatenate(tables).T)


def scored(
    predictor: Predictor, test: pd.DataFrame, response: str | None, choice: Choice
) -> dict[str, float]:
    """See `Fit.score`."""
    options = predictor.problem.options
    found: dict[str, float] = {}
    for number, prefix in prefixes(options, response).items():
        if not prefix or has_values(test, options.response_names[number]):
            own = scores.score(batch[1:] for batch in predictor.held_out(test, number, choice))
            found |= {prefix + key: value for key, value in own.items()}
    if not found:
        raise InputError(f"No row has a value of any of {options.response}.")
    return found


def sampled(
    predictor: Predictor,
    frame: pd.DataFrame,
    response: str | None,
    latent: bool,
    choice: Choice,
    draws: int,
    seed: int,
    n_frequencies: int | None,
) -> Float[np.ndarray, "draws sites *responses"]:
    """See `Fit.sample`."""
    frame, wanted = numbered(frame), prefixes(predictor.problem.options, response)
    require_count("draws", draws, 1)
    rows = concatenate([predictor.rows(frame, latent, k) for k in wanted], axis=0)
    found = np.empty((draws, len(rows.sites)))
    for which, some in predictor.maps(rows, latent, choice, draws, seed, n_frequencies):
        found[which] = some
    return found if len(wanted) == 1 else found.reshape(draws, len(wanted), -1).swapaxes(1, 2)


def _probabilities(quantiles: Sequence[float] | float) -> dict[str, float]:
    """Each under the name of its column."""
    try:
        found = np.atleast_1d(np.asarray(quantiles, dtype=float))
    except (TypeError, ValueError):
        found = np.array([np.nan])
    if found.ndim > 1 or not np.all((found > 0) & (found < 1)):
        raise InputError(f"quantiles must be numbers between 0 and 1, not {quantiles!r}.")
    return {f"q{each:.10g}": float(each) for each in found}
