"""The trend's coefficients in Gaussian draws of the effects, moved under the true likelihood.

Where a level or the end of a curve has only zeros, its coefficient is bounded on one side. A
Gaussian draw can lie far beyond that bound, and one such draw would rule a total. Elliptical slice
sampling (Murray, Adams and MacKay 2010) brings it back, and leaves a true Gaussian as it is.
"""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from bigspatial_jax.approximation.transport import Latent
from bigspatial_jax.latent.newton import Mode
from bigspatial_jax.posterior.latent import LatentModel, Prior

_STEPS, _MOST_SHRINKS = 6, 12

Places = Float[np.ndarray, "coefficients draws"]


@eqx.filter_jit
def _tilts(model: LatentModel, prior: Prior, predictor: Float[Array, "rows draws"]) -> Array:
    measured = model.measurements.at(prior.own, prior.noise)
    return measured.tilt(predictor.T + model.offset).sum(axis=1)


def _surplus(
    model: LatentModel, mode: Mode, drawn: Latent, axes: Latent, start: Places
) -> Callable[[Places], np.ndarray]:
    """The log-density of each draw over a standard normal's, along the `axes` through it."""

    def products(other: Latent) -> np.ndarray:
        innovations = np.tensordot(axes.innovations, other.innovations, ((0, 1, 2), (0, 1, 2)))
        return np.asarray(axes.weights.T @ other.weights + innovations)

    slopes, bends = products(drawn), products(axes)

    def surplus(places: Places) -> np.ndarray:
        move = places - start
        rows = np.asarray(_tilts(model, mode.prior, drawn.predictor + axes.predictor @ move))
        rest = np.sum(0.5 * places**2 - move * (slopes + 0.5 * bends @ move), axis=0)
        return np.nan_to_num(rows + rest, nan=-np.inf, neginf=-np.inf)

    return surplus


def moves(
    seed: int, sign: int, model: LatentModel, mode: Mode, drawn: Latent, axes: Latent, start: Places
) -> Places:
    """How far each draw goes along the `axes`, which are whitened, from its `start` on them.

    With one seed and either `sign`, opposite draws stay opposite while the density is symmetric.
    """
    surplus, count = _surplus(model, mode, drawn, axes, start), start.shape[1]
    rng, places, height = np.random.default_rng(seed), start, surplus(start)
    for _ in range(_STEPS):
        across, level = sign * rng.standard_normal(start.shape), height - rng.exponential(1, count)
        high = np.asarray(rng.uniform(0, 2 * np.pi, count))
        shares = rng.random((_MOST_SHRINKS, count))
        low, angle, open_ = high - 2 * np.pi, high, np.ones(count, dtype=bool)
        for share in shares:
            found = surplus(tried := places * np.cos(angle) + across * np.sin(angle))
            taken = open_ & (found > level)
            places, height = np.where(taken, tried, places), np.where(taken, found, height)
            if not (open_ := open_ & ~taken).any():
                break
            low, high = np.where(angle < 0, angle, low), np.where(angle < 0, high, angle)
            angle = low + share * (high - low)
    return places - start
