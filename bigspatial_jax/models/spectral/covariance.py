"""A stationary Matérn in a space of further, learned dimensions (Yang and Bradley)."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import Distribution
from scipy.linalg import orthogonal_procrustes

from bigspatial_jax.covariance.anisotropy import Transformed
from bigspatial_jax.covariance.base import Site
from bigspatial_jax.covariance.basis import AbstractBasis
from bigspatial_jax.covariance.expansion import DimensionExpansion
from bigspatial_jax.covariance.fields import AbstractField, ConstantField
from bigspatial_jax.data.observations import Scales
from bigspatial_jax.models.stationary.model import StationaryModel
from bigspatial_jax.posterior import Draws, Values
from bigspatial_jax.posterior.covariance_model import (
    AbstractWrapper,
    Labels,
    LevelSizes,
    Shrunk,
    level_numbers,
)

WEIGHTS, SPREAD = "expansion_weights", "expansion_spread"
# The prior mode of the slope that one basis function gives an extra dimension.
TYPICAL_SPREAD = 0.4
_DRAWS_AT_ONCE = 200


class _Dimension(AbstractField):
    covariance: DimensionExpansion
    # The covariance depends on differences alone, so the level is taken out.
    mean: Float[Array, " extra"]
    number: int = eqx.field(static=True)

    def __call__(self, site: Site) -> Array:
        return (self.covariance.extra(site) - self.mean)[self.number]


class _Metric(AbstractField):
    """The inverse of the kernel matrix that the covariance has between close sites."""

    covariance: DimensionExpansion

    def __call__(self, site: Site) -> Array:
        slope = jax.jacfwd(self.covariance.localize)(site)
        return jnp.sum(slope[:, :, None] * slope[:, None], axis=0)


class SpectralModel(AbstractWrapper):
    """The parameters of `within`, and f(s) = Σ_j spread(level of j) · width_j · weight_j · b_j(s).

    The basis has named `levels` of the given sizes. `probes` holds its values at some of the
    sites, and `slopes` its gradients there along the axes in `frames`: on a sphere, east and north.
    """

    within: StationaryModel
    basis: AbstractBasis
    probes: Float[np.ndarray, "probes size"]
    slopes: Float[np.ndarray, "probes size axes"]
    frames: Float[np.ndarray, "probes axes d"]
    extra: int = eqx.field(static=True)
    levels: LevelSizes = eqx.field(static=True)

    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        return self.within.default_priors(scales) | {
            WEIGHTS: dist.Normal(np.zeros((self.extra, self.basis.size)), 1.0),
            SPREAD: dist.Gamma(np.full(len(self.levels), 2.0), 1 / TYPICAL_SPREAD),
        }

    def shrunk(self) -> list[Shrunk]:
        return [Shrunk(WEIGHTS, SPREAD, level_numbers(self.levels), symmetric=True)]

    def guesses(self, scales: Scales) -> list[dict[str, np.ndarray]]:
        # By the symmetry, zero weights are a stationary point, which no optimiser would leave.
        weights = 0.3 * np.random.default_rng(0).standard_normal((self.extra, self.basis.size))
        own = {WEIGHTS: weights, SPREAD: np.asarray(2 * TYPICAL_SPREAD)}
        return [guess | own for guess in self.within.guesses(scales)]

    def lengths(self, values: Values) -> Float[Array, "... extra size"]:
        """The paper's η: the weights in the units of the coordinates."""
        spread = values[SPREAD][..., None, level_numbers(self.levels)]
        return values[WEIGHTS] * spread * self.basis.widths

    def build(self, values: Values) -> DimensionExpansion:
        base = self.within.build(values)
        if isinstance(base, Transformed):
            both = jax.scipy.linalg.block_diag(base.transform, jnp.eye(self.extra))
            base = Transformed(base.base, both)
        return DimensionExpansion(base, self.lengths(values), self.basis)

    def fields(self, values: Values) -> dict[str, AbstractField]:
        covariance = self.build(values)
        mean = covariance.weights @ self.probes.mean(axis=0)
        plain = {"variance": ConstantField(values["variance"]), "nugget": self.nugget(values)}
        extra = {f"dimension_{k + 1}": _Dimension(covariance, mean, k) for k in range(self.extra)}
        return {**plain, "metric": _Metric(covariance), **extra}

    def aligned(self, parameters: Sequence[Values]) -> list[Values]:
        """Each draw's extra dimensions turned or flipped to lie closest to their principal axes."""
        centred = self.probes - self.probes.mean(axis=0)
        shapes = [centred @ np.asarray(self.lengths(values)).T for values in parameters]
        reference = np.linalg.svd(np.hstack(shapes), full_matrices=False)[0][:, : self.extra]
        reference *= np.where(np.sum(reference**3, axis=0) < 0, -1, 1)
        turns = [orthogonal_procrustes(shape, reference)[0] for shape in shapes]
        return [v | {WEIGHTS: t.T @ v[WEIGHTS]} for v, t in zip(parameters, turns, strict=True)]

    def describe(self) -> str:
        kind = type(self.basis).__name__.removesuffix("Basis").lower()
        through = f"{self.basis.size} {kind} basis functions"
        return f"{self.within.describe()}, {self.extra} extra dimension(s) by {through}"

    def report(self, draws: Draws) -> Draws:
        """In place of the weights, whose signs mean nothing: the sd of the log local range."""
        shape = draws[WEIGHTS].shape[:2]
        flat = {name: v.reshape(-1, *v.shape[2:]) for name, v in draws.items()}
        # Batches of one size, so that growing chains compile nothing new.
        rows = np.arange(np.prod(shape) + -np.prod(shape) % _DRAWS_AT_ONCE) % np.prod(shape)
        batches = rows.reshape(-1, _DRAWS_AT_ONCE)
        found = [self._nonstationarity({n: v[some] for n, v in flat.items()}) for some in batches]
        shown = self.within.report({name: v for name, v in draws.items() if name != WEIGHTS})
        return shown | {"nonstationarity": np.resize(found, shape)}

    def _nonstationarity(self, draws: Values) -> Float[np.ndarray, " draws"]:
        plain, expanded = (np.linalg.slogdet(each)[1] for each in self._metrics(draws))
        return np.std(expanded - plain, axis=1) / (2 * self.frames.shape[1])

    @eqx.filter_jit
    def _metrics(self, draws: Values) -> tuple[Array, Array]:
        """Each draw's metric at the probes, without the extra dimensions and with them."""

        def one(values: Values) -> tuple[Array, Array]:
            base, axes = self.within.build(values), jnp.asarray(self.frames)
            if isinstance(base, Transformed):
                axes = axes @ base.transform.T
            slopes = jnp.einsum("es,psa->pae", self.lengths(values), self.slopes)
            return axes @ axes.mT, axes @ axes.mT + slopes @ slopes.mT

        return jax.vmap(one)(draws)

    def labels(self, name: str) -> Labels:
        return (tuple(dict(self.levels)),) if name == SPREAD else self.within.labels(name)

    def metric(self, values: Values) -> Float[np.ndarray, "k d"] | None:
        return self.within.metric(values)
