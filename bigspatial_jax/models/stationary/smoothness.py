"""The choice behind `smoothness auto`: whether a smoother Matérn predicts held-out rows better.

It runs on the host, on a sample of sites that are each kriged from a few neighbours, and compiles
nothing. Only the search for those neighbours grows with the data.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import minimize
from scipy.spatial import KDTree

from bigspatial_jax.base import Ability, ModelPart
from bigspatial_jax.data import Observations
from bigspatial_jax.geometry import spacing
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.covariance import CovarianceOptions

_FEWEST_SITES, _FITTED, _HELD_OUT = 40, 500, 1000
_NEIGHBORS, _KRIGING_NEIGHBORS, _FOLDS = 12, 20, 5
# Sites in a small block; and the number of large ones, as in cross-validation.
_SMALL_BLOCK, _LARGE_BLOCKS = 32, 30
# A clear gain in the mean log score: in nats, and in standard errors singly and in blocks.
_LEAST_GAIN, _SINGLY, _IN_BLOCKS = 0.02, 2.5, 1.0
_STRETCH_SD = 0.7


def is_left_open(options: Options) -> bool:
    """Whether this is the plain stationary Gaussian model, with nothing said of its smoothness."""
    given = options.of(CovarianceOptions)
    alone = sum(isinstance(part, ModelPart) for part in options.parts) == 1
    plain = not options.lacking(Ability.GAUSSIAN, Ability.FIXED_KNOTS, Ability.NEAR_PARENT)
    # A range or variance that was set for ½ would mean something else at another smoothness.
    said = {*given.fix, *given.priors} & {"smoothness", "variance", "range", "range_1", "range_2"}
    said &= {"smoothness"} if given.smoothness == "auto" else said
    return alone and plain and given.smoothness in (None, "auto") and not said


class _Sets(NamedTuple):
    """Each site last, after its neighbours: their offsets from it, values and known errors."""

    offsets: Float[np.ndarray, "sets size d"]
    values: Float[np.ndarray, "sets size"]
    known: Float[np.ndarray, "sets size"]


class _Sample(NamedTuple):
    points: Float[np.ndarray, "n d"]
    values: Float[np.ndarray, " n"]
    known: Float[np.ndarray, " n"]

    def sets(self, parts: list[tuple[np.ndarray, np.ndarray]], size: int) -> _Sets:
        """From pairs of (sites, those that they are predicted from)."""
        near = [
            np.c_[
                given[spacing.search_tree(self.points[given]).query(self.points[own], size)[1]], own
            ]
            for own, given in parts
        ]
        members = np.concatenate(near)
        offsets = self.points[members] - self.points[members[:, -1:]]
        return _Sets(offsets, self.values[members], self.known[members])


def _log_scores(
    theta: np.ndarray, rough: bool, sets: _Sets, weights: np.ndarray | None = None
) -> tuple[Float[np.ndarray, " sets"], np.ndarray]:
    """Of each site given its neighbours, for ν = ½ or 3/2; and the gradient of a weighted sum.

    θ is the logs of the variance, the nugget and the inverse range, and then the entries of a
    triangular stretch, with logs on its diagonal.
    """
    (variance, nugget, inverse), (_, size, d) = np.exp(theta[:3]), sets.offsets.shape
    stretch, upper = np.zeros((d, d)), np.triu_indices(d)
    stretch[upper] = theta[3:] if len(theta) > 3 else 0.0
    np.fill_diagonal(stretch, np.exp(np.diag(stretch)))
    mapped = sets.offsets @ (inverse * stretch).T
    h = np.sqrt(sum((each[:, None] - each[..., None]) ** 2 for each in np.moveaxis(mapped, 2, 0)))
    decay = variance * np.exp(-h)
    signal = decay if rough else decay * (1 + h)
    matrix = signal.copy()
    matrix[:, range(size), range(size)] += nugget + sets.known
    given = np.stack([matrix[:, :-1, -1], sets.values[:, :-1]], axis=2)
    solved = np.pad(np.linalg.solve(matrix[:, :-1, :-1], given), ((0, 0), (0, 1), (0, 0)))
    contrast = np.eye(size)[-1] - solved[..., 0]
    error, spread = (np.sum(contrast * each, axis=1) for each in (sets.values, matrix[:, -1]))
    spread = np.maximum(spread, nugget)
    scores = -0.5 * (np.log(spread) + error**2 / spread)
    if weights is None:
        return scores, theta

    # The derivative of a score by the matrix is the symmetric part of contrast ⊗ pull.
    ratio = (error / spread)[:, None]
    pull = weights[:, None] * (
        contrast * (ratio**2 - 1 / spread[:, None]) / 2 + ratio * solved[..., 1]
    )
    slope = contrast[..., None] * pull[:, None]
    bend = (slope + slope.mT) * (decay / np.where(h > 0, h, np.inf) if rough else decay)
    spreading = bend @ mapped - bend.sum(axis=2)[..., None] * mapped
    by_map = np.tensordot(spreading, sets.offsets, ([0, 1], [0, 1])) * inverse
    by_stretch = (by_map * np.where(np.eye(d), stretch, 1.0))[upper][: len(theta) - 3]
    by_scales = np.sum(slope * signal), nugget * np.sum(contrast * pull), np.sum(by_map * stretch)
    return scores, np.r_[by_scales, by_stretch]


def _fitted(rough: bool, sets: _Sets, weights: np.ndarray, stretches: int) -> np.ndarray:
    """The θ of the highest weighted score."""
    shrinkage = np.r_[0, 0, 0, np.full(stretches, _STRETCH_SD**-2 / len(weights))]

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        scores, slope = _log_scores(theta, rough, sets, weights)
        return shrinkage @ theta**2 / 2 - weights @ scores, shrinkage * theta - slope

    reach = np.log(np.median(np.linalg.norm(sets.offsets[:, 0], axis=1)))
    start = np.r_[0.0, -2.5, -reach - (2.5 if rough else 1.5), np.zeros(stretches)]
    bounds = [(-6, 6), (-18, 1), (-reach - 12, 3 - reach), *[(-4, 4)] * stretches]
    settings = {"maxiter": 40, "ftol": 1e-4}
    return minimize(loss, start, method="L-BFGS-B", jac=True, bounds=bounds, options=settings).x


def _in_order(rng: np.random.Generator, sample: _Sample) -> tuple[_Sets, np.ndarray]:
    """Sites after earlier ones in a random order, at every scale; and the share each stands for."""
    order, parts, shares = rng.permutation(len(sample.values)), [], []
    end = n = len(order)
    while (start := int(0.7 * end)) >= _NEIGHBORS:
        own = order[start:end][: max(4, _FITTED * (end - start) // n)]
        parts.append((own, order[:start]))
        shares.append(np.full(len(own), (end - start) / n / len(own)))
        end = start
    return sample.sets(parts, _NEIGHBORS), np.concatenate(shares)


def _held_out(
    rng: np.random.Generator, sample: _Sample, units: Int[np.ndarray, " n"]
) -> tuple[_Sets, np.ndarray]:
    """Sites of some folds of whole `units`, each after sites of other folds; and their units."""
    fold_of = (rng.permutation(units.max() + 1) % _FOLDS)[units]
    folds = _FOLDS if len(units) < 20 * _HELD_OUT or units.max() < 100 else 1
    parts = [
        (rng.permutation(np.flatnonzero(out))[: _HELD_OUT // folds], np.flatnonzero(~out))
        for out in (fold_of == fold for fold in range(folds))
    ]
    return sample.sets(parts, _KRIGING_NEIGHBORS), units[np.concatenate([own for own, _ in parts])]


def _units(points: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """What is held out together, and the gain in standard errors that must show.

    Deep in a large block every model gives the mean, so there a smooth one need only not lose.
    """
    n = len(points)
    yield np.arange(n), _SINGLY
    rank = np.argsort(KDTree(points, leafsize=4).indices)
    # The tree halves the sites again and again, so these are its boxes.
    count = 2 ** round(np.log2(max(n / _SMALL_BLOCK, _LARGE_BLOCKS)))
    yield rank * count // n, _IN_BLOCKS
    if count > 2 * _LARGE_BLOCKS:
        yield rank * 32 // n, -2 * _IN_BLOCKS


def is_smoother(data: Observations, lonlat: bool, directed: bool) -> bool | None:
    """Whether ν = 3/2 clearly beats ½, held out singly and in blocks; None for too few sites."""
    first = np.unique(data.site_numbers(), return_index=True)[1]
    if len(first) < _FEWEST_SITES:
        return None
    points, residual = data.rows.positions[first], data.residual()
    points = spacing.evened(points, lonlat) if directed or lonlat else points
    sd, d, rng = residual.std(), points.shape[1], np.random.default_rng(0)
    sample = _Sample(points, residual[first] / sd, data.rows.known_variance[first] / sd**2)
    training, stretches = _in_order(rng, sample), d * (d + 1) // 2 * directed
    rough, smooth = (_fitted(each, *training, stretches) for each in (True, False))
    for units, needed in _units(points):
        sets, unit_of = _held_out(rng, sample, units)
        gains = _log_scores(smooth, False, sets)[0] - _log_scores(rough, True, sets)[0]
        error = np.linalg.norm(np.bincount(unit_of, gains - gains.mean())) / len(gains)
        if not gains.mean() > max(needed * error, _LEAST_GAIN if needed == _SINGLY else -np.inf):
            return False
    return True
