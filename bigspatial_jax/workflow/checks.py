"""What is wrong with a data set, or suspicious about it, said before any fitting."""

import warnings

import jax
import numpy as np
from jaxtyping import Float

from bigspatial_jax.errors import DataWarning, InputError
from bigspatial_jax.models.observations import Observations, Rows
from bigspatial_jax.workflow.design import Design

# In multiples of the distance between the response's 10th and 90th percentiles.
_WILD = 25


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=5)


def without_copies(data: Observations) -> Observations:
    """Drop repeats if all are exact copies: as measurements, they would prove a zero nugget."""
    site_of = data.distinct_sites()[1]
    if site_of is None:
        return data
    whole = np.c_[site_of, data.response, data.rows.covariates, data.rows.known_variance]
    first = np.sort(np.unique(whole, axis=0, return_index=True)[1])
    if len(first) > site_of.max() + 1 or data.rows.known_variance.all():
        return data
    _warn(f"Dropped {len(site_of) - len(first):,} rows that are exact copies of other rows.")
    return jax.tree.map(lambda leaf: leaf[first], data)


def warn_of_wild_values(response: Float[np.ndarray, " n"], numbers: np.ndarray, name: str) -> None:
    """Name a response that looks like a fill value. `numbers` counts the rows from zero."""
    low, middle, high = np.quantile(response, [0.1, 0.5, 0.9])
    distance = np.abs(response - middle)
    if high > low and (count := np.sum(distance > _WILD * (high - low))):
        worst = distance.argmax()
        _warn(
            f"{name!r} is {response[worst]:g} in data row {numbers[worst] + 1}, while most values "
            f"are between {low:g} and {high:g}; {count:,} in all are that far out. They will "
            f"dominate the fit. Blank any fill values, or transform the response."
        )


def warn_of_distant_sites(training: Rows, new: Rows) -> None:
    """New sites that are mostly far from all the data are usually in other units, or swapped."""
    centre = training.positions.mean(axis=0)
    radius = np.linalg.norm(training.positions - centre, axis=1).max()
    if np.median(np.linalg.norm(new.positions - centre, axis=1)) > 4 * radius:
        _warn(
            "Most new sites lie far outside the data, where the prediction is just the trend. "
            "Check the units and the order of the coordinates."
        )


def spans_its_axes(positions: Float[np.ndarray, "n d"]) -> bool:
    """Whether anisotropy can be learnt; if not, say so."""
    spread = np.linalg.svd(positions - positions.mean(axis=0), compute_uv=False)
    if spread[-1] > 1e-8 * spread[0]:
        return True
    _warn("The sites lie in a line or a plane and cannot show anisotropy; the model is isotropic.")
    return False


def require_informative(data: Observations, design: Design, response: str) -> None:
    """Refuse data from which no spatial model can be learnt, and say why."""
    n, p = data.rows.covariates.shape
    if n < p + 3:
        raise InputError(
            f"There are {n} usable rows, and {p} coefficient(s) need at least {p + 3}."
        )
    if _is_constant(data.response):
        raise InputError(f"The response {response!r} is constant ({data.response[0]:g}).")
    if not np.ptp(data.rows.positions, axis=0).any():
        raise InputError(
            f"Every row is at the same place: {', '.join(design.coords)} never change."
        )
    _require_independent(data.rows.covariates[:, 1:], list(design.trend_terms))
    if data.residual().std() < 1e-7 * data.response.std():
        raise InputError(f"The covariates determine the response {response!r} exactly.")


def _is_constant(values: Float[np.ndarray, " n"]) -> bool:
    return bool(np.ptp(values) <= 1e-13 * np.abs(values).max())


def _require_independent(covariates: Float[np.ndarray, "n p"], names: list[str]) -> None:
    for name, values in zip(names, covariates.T, strict=True):
        if _is_constant(values):
            raise InputError(
                f"The covariate {name!r} is constant, like the intercept; leave it out."
            )
    if not names:
        return
    centred = covariates - covariates.mean(axis=0)
    triangle = np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r")
    for j in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-6):
        weights = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        others = ", ".join(repr(names[i]) for i in np.flatnonzero(np.abs(weights) > 1e-4))
        raise InputError(
            f"The covariates are collinear: {names[j]!r} is a linear function of {others}. "
            f"Leave one of them out."
        )
