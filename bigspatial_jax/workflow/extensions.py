"""The models in time, of several responses or of varying coefficients that options describe."""

from typing import Any

import numpy as np
from jaxtyping import Float

from bigspatial_jax.covariance.basis import GaussianBasis
from bigspatial_jax.errors import InputError
from bigspatial_jax.models import priors
from bigspatial_jax.models.coregional import NOISE, SIGNAL, CoregionalModel, MatrixForm
from bigspatial_jax.models.covariance_model import AbstractCovarianceModel
from bigspatial_jax.models.custom import CustomModel
from bigspatial_jax.models.observations import Observations
from bigspatial_jax.models.spacetime import EvolvingModel, SpaceTimeModel
from bigspatial_jax.models.stationary import StationaryModel
from bigspatial_jax.workflow.bases import joined, place_bumps
from bigspatial_jax.workflow.design import Design
from bigspatial_jax.workflow.options import Options

# Of the process that is the intercept where the covariates are at their means.
LEVEL = "level"
# Each has a weight for every loading, so they are fewer than for one response.
_LOADING_BUMPS = 12


def in_time(
    within: AbstractCovarianceModel, options: Options, data: Observations
) -> AbstractCovarianceModel:
    """A model in space, extended to time."""
    if options.dynamic:
        for name in ("persistence", "level_persistence"):
            _require_within(options, name, -1.0, 1.0, closed=False)
        return EvolvingModel(within)
    for name in {*options.fix, *options.priors}:
        if name.rpartition(".")[2] == "interaction":
            _require_within(options, name, 0.0, 1.0, closed=True)
    span, dimension = float(np.ptp(data.rows.sites[:, -1])), data.rows.positions.shape[1]
    if options.covariance is not None:
        return CustomModel(options.covariance, span)
    assert isinstance(within, StationaryModel)
    return SpaceTimeModel(within, options.time_model == "gneiting", dimension, span)


def _require_within(options: Options, name: str, low: float, high: float, closed: bool) -> None:
    value, prior = options.fix.get(name), options.priors.get(name)
    if isinstance(value, int | float) and not (
        low < value < high or closed & (value in (low, high))
    ):
        raise InputError(f"{name} must be between {low:g} and {high:g}, not {value}.")
    if hasattr(prior, "support"):
        least, greatest = priors.bounds(prior)  # type: ignore[arg-type]
        if least < low or greatest > high:
            raise InputError(f"The prior of {name} must keep it between {low:g} and {high:g}.")


def space_time_metric(data: Observations) -> Float[np.ndarray, "e e"]:
    """A first measure of nearness, under which the data are as dense in time as in space."""
    sites, dimension = data.rows.sites, min(2, data.rows.positions.shape[1])
    places, n = len(np.unique(sites[:, :-1], axis=0)), len(sites)
    steps = min(max(n / places, n ** (1 / (dimension + 1))), len(np.unique(sites[:, -1])))
    spacing = data.scales().diameter / dimension**0.5 / (n / steps) ** (1 / dimension)
    return np.diag([*np.ones(sites.shape[1] - 1), spacing * steps / np.ptp(sites[:, -1])])


def coregional_model(
    within: StationaryModel, options: Options, design: Design, data: Observations
) -> CoregionalModel:
    """Of several responses, or of varying coefficients."""
    for name in {"range_1", "range_2"} & {*options.fix, *options.priors}:
        raise InputError(
            f"The processes share one anisotropy; use range and anisotropy, not {name}."
        )
    signal = MatrixForm(SIGNAL, SIGNAL[2] in options.priors)
    if not options.responses:
        z = data.rows.sites[:, data.rows.positions.shape[1] :]
        typical = data.scales().variance / (z.shape[1] * np.mean(z**2, axis=0))
        return CoregionalModel(within, (LEVEL, *design.coefficient_terms), typical, signal, False)
    typical = np.array([each.scales().variance for each in data.by_response()])
    noise = MatrixForm(NOISE, NOISE[2] in options.priors) if options.noise == "full" else None
    if options.model != "varying":
        return CoregionalModel(within, options.responses, typical, signal, True, noise)
    bumps = place_bumps(options, design, data, _LOADING_BUMPS)
    if not bumps:
        raise InputError("With no basis the loadings are constant; use model stationary.")
    centres, widths, levels = joined(bumps, data.rows.positions.shape[1])
    basis = GaussianBasis(centres, widths)
    return CoregionalModel(within, options.responses, typical, signal, True, noise, basis, levels)


def fixed_matrices(fix: dict[str, Any], q: int) -> dict[str, Any]:
    """`fix`, with its correlation matrices checked. One number stands for that of every pair."""
    fix = dict(fix)
    for name in fix.keys() & {SIGNAL[1], NOISE[1]}:
        try:
            given = np.asarray(fix[name], dtype=float)
            matrix = np.where(np.eye(q), 1.0, given) if given.ndim == 0 else given.reshape(q, q)
            valid = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
            valid = valid and np.linalg.eigvalsh(matrix)[0] > 0
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(
                f"{name} must be fixed at a positive definite {q} × {q} correlation matrix, or at "
                f"one number that gives one; got {fix[name]!r}."
            )
        fix[name] = matrix
    return fix
