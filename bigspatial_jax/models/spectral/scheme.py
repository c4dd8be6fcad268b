"""The scheme of the collapsed sampler."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.data.observations import Rows
from bigspatial_jax.inference.chains import CHUNK, Chains, Record, start_chains
from bigspatial_jax.inference.target import Point
from bigspatial_jax.models.spectral import collapsed
from bigspatial_jax.models.spectral.collapsed import CollapsedGibbs, CollapsedTarget
from bigspatial_jax.models.spectral.collapsed_priors import TREND, Chosen, own_trend
from bigspatial_jax.models.spectral.covariance import SpectralModel
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Draws, Formulas, Problem, Result, Scheme, Values
from bigspatial_jax.runtime.devices import device_count

# Its draws have no posterior to converge to, so their number is simply set.
DEFAULT_DRAWS = 1000
_DEFAULT_FREQUENCIES = 1000


def collapsed_target(problem: Problem) -> tuple[CollapsedTarget, int]:
    """The target, and the devices to share the chains among. A lone chain shares its sites."""
    assert isinstance(problem.covariance, SpectralModel)
    devices = (device_count(), 1) if problem.options.chains == 1 else (1, device_count())
    given = Chosen.of(problem), problem.trend if own_trend(problem) else None
    return CollapsedTarget.of(problem.covariance, problem.data, devices[0], *given), devices[1]


def collapsed_sampler(options: Options) -> CollapsedGibbs:
    """The warm-up is a quarter of the draws, as are the paper's 1,000 before its 4,000."""
    warmup = CHUNK * max(2, round((options.draws or DEFAULT_DRAWS) / (4 * CHUNK)))
    return CollapsedGibbs(options.n_frequencies or _DEFAULT_FREQUENCIES, warmup)


def begin_collapsed(problem: Problem) -> Chains:
    """Chains that all start from the least-squares trend."""
    points = Point(np.zeros((problem.options.chains, 0)), None, None)
    return start_chains(collapsed_sampler(problem.options), collapsed_target(problem)[0], points)


def _draws(problem: Problem, kept: Record) -> tuple[Draws, np.ndarray]:
    values = dict(kept.others)
    coefficients = values.pop(collapsed.COEFFICIENTS)
    if own_trend(problem):
        del values[TREND]
        coefficients = problem.trend.mean + coefficients @ problem.trend.scale.T
    return values, coefficients


def formulas(problem: Problem, result: Result) -> Formulas | None:
    """Its predictions, if a fit used it."""

    def at_rows(_: Any, __: Any, parameters: Sequence[Values], new: Rows, latent: bool) -> Any:
        return collapsed.marginals(
            problem.data, parameters, np.concatenate(result.coefficients), new, latent
        )

    def no_maps(*_: Any) -> Any:
        raise InputError("The collapsed sampler has no posterior of maps; fit without sampler.")

    return Formulas(at_rows, no_maps) if problem.options.collapsed else None


SCHEME = Scheme(
    CollapsedGibbs,
    suits=lambda problem: problem.options.collapsed,
    begin=lambda problem, plan, _: (plan, begin_collapsed(problem)),
    target=lambda problem, *_: collapsed_target(problem),
    draws=_draws,
    most_draws=lambda _: DEFAULT_DRAWS,
    caveat=collapsed.LIMIT,
)
