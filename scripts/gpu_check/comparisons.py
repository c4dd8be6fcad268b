"""Whether two sides' results agree: to rounding, or within their Monte Carlo error."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import stats

from bigspatial_jax.evaluation.monte_carlo import Estimate, estimate
from bigspatial_jax.inference.diagnostics import convergence

# The chance that one comparison of random results fails although both sides are right.
FALSE_ALARMS = 1e-4
# In sds. A comparison that could have missed so large a difference shows nothing.
_COARSEST = 1.0
# An estimate of the ESS is uncertain too, about as a variance from so many values is.
_ESS_DEGREES = 30
# In sds: what rounding may add up to along a chain.
_PATHS_ROUNDING = 1e-3

Verdict = dict[str, Any]
# For each parameter, its (chains, draws).
Traces = Mapping[str, np.ndarray]


def to_rounding(pair: Iterable[Any], tolerance: float, scale: Any = None) -> Verdict:
    """Compare two arrays that should be equal, in units of `scale` or of the largest entry."""
    cpu, other = pair
    scale = max(1.0, np.abs(cpu).max()) if scale is None else scale
    difference = float(np.max(np.abs(np.subtract(other, cpu)) / scale))
    status = "agrees" if difference <= tolerance else "DIFFERS"
    return {"status": status, "difference": difference, "bound": tolerance}


def _within_error(difference: Estimate, slack: float = 0.0) -> Verdict:
    bounds = np.ravel(difference.bound(FALSE_ALARMS)) + slack
    differences = np.abs(np.ravel(difference.value))
    # A difference that is not a number is the worst of all.
    worst = int(np.argmax(differences - bounds))
    status = "agrees" if np.median(bounds) <= _COARSEST else "inconclusive"
    status = status if differences[worst] <= bounds[worst] else "DIFFERS"
    return {"status": status, "difference": differences[worst], "bound": bounds[worst]}


def _normal_scores(cpu: np.ndarray, other: np.ndarray) -> list[np.ndarray]:
    """Both sides' draws by their ranks among all, so that no heavy tail rules a comparison."""
    ranks = stats.rankdata(np.concatenate([cpu, other]), axis=0)
    return np.split(stats.norm.ppf(ranks / (len(ranks) + 1)), [len(cpu)])


def of_maps(cpu: np.ndarray, other: np.ndarray) -> Verdict:
    """Compare joint draws, a map a row, by the level and spread of each site and of their mean."""
    maps = [np.reshape(each, (len(each), -1)) for each in (cpu, other)]
    scores = _normal_scores(*maps)
    means = _normal_scores(*(each.mean(axis=1) for each in scores))

    def moments(own: np.ndarray) -> np.ndarray:
        return np.r_[own.mean(axis=0), own.std(axis=0)]

    first, second = (estimate(moments, np.c_[pair], 32) for pair in zip(scores, means, strict=True))
    return _within_error(first.minus(second))


def posterior_differences(first: Traces, second: Traces, most: float = np.inf) -> Estimate:
    """The differences in each parameter's level and spread, in posterior sds.

    No trace counts for more than `most` independent draws.
    """
    values, errors = [], []
    for name in sorted(first.keys() & second.keys()):
        pair = first[name], second[name]
        scores = _normal_scores(*(each.ravel() for each in pair))
        scores = [own.reshape(each.shape) for own, each in zip(scores, pair, strict=True)]
        for traces in (scores, [(each - each.mean()) ** 2 / 2 for each in scores]):
            values.append(traces[1].mean() - traces[0].mean())
            variances = [each.var() / min(most, convergence(each)[1]) for each in traces]
            errors.append(np.sqrt(sum(variances)))
    return Estimate(np.array(values), np.array(errors), _ESS_DEGREES)


def of_posteriors(cpu: Traces, other: Traces, most: float = np.inf, slack: float = 0.0) -> Verdict:
    """Judge the `posterior_differences`. `slack` is for any error beyond that of the draws."""
    return _within_error(posterior_differences(cpu, other, most), slack)


def of_paths(cpu: Traces, other: Traces) -> Verdict:
    """Compare chains that had the same random numbers, draw by draw."""
    pair = [np.array([traces[name] for name in cpu]) for traces in (cpu, other)]
    return to_rounding(pair, _PATHS_ROUNDING, scale=pair[0].std(axis=(1, 2), keepdims=True))
