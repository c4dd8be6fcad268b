"""Parameters of the linear model of coregionalization: for several responses, or coefficients."""

import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from bigspatial_jax import linalg
from bigspatial_jax.covariance.base import AbstractCovariance, Site
from bigspatial_jax.covariance.basis import AbstractBasis
from bigspatial_jax.covariance.coregional import Coregionalized, SharedNoise
from bigspatial_jax.covariance.fields import AbstractField, ConstantField
from bigspatial_jax.models import priors
from bigspatial_jax.models.covariance_model import (
    AbstractCovarianceModel,
    Labels,
    LevelSizes,
    Shrunk,
    level_numbers,
)
from bigspatial_jax.models.draws import Draws
from bigspatial_jax.models.parameters import Values
from bigspatial_jax.models.priors import Scales
from bigspatial_jax.models.stationary import StationaryModel

# The names of a covariance matrix's diagonal, of its correlations, and of the whole.
SIGNAL = ("variance", "correlation", "cross_covariance")
NOISE = ("nugget", "noise_correlation", "noise_covariance")
WEIGHTS, SPREAD = "loading_weights", "loading_spread"
_TYPICAL_SPREAD = 0.15
_OF_A_PROCESS = ("range", "smoothness")


class MatrixForm(eqx.Module):
    """A covariance matrix by its variances and correlations, or else as a `whole`."""

    names: tuple[str, str, str] = eqx.field(static=True)
    whole: bool = eqx.field(static=True)

    def priors(self, variances: Distribution) -> dict[str, Distribution]:
        """With a prior for the diagonal. A whole matrix's prior is always the user's."""
        (q,) = variances.shape()
        if self.whole:
            return {self.names[2]: dist.InverseWishart(q + 1.0, np.eye(q))}
        return {self.names[0]: variances, self.names[1]: dist.LKJ(q, 1.0)}

    def guess(self, variances: np.ndarray) -> dict[str, np.ndarray]:
        return {self.names[0]: variances, self.names[2]: np.diag(variances)}

    def factor(self, values: Values) -> Float[Array, "q q"]:
        """The lower Cholesky factor."""
        if self.whole:
            return linalg.cholesky(jnp.asarray(values[self.names[2]]))
        sds = jnp.sqrt(values[self.names[0]])
        return sds[:, None] * linalg.cholesky(jnp.asarray(values[self.names[1]]))

    def report(self, draws: Draws) -> Draws:
        """The variances, and the correlation of each pair."""
        draws = dict(draws)
        matrix = draws.pop(self.names[2 if self.whole else 1])
        diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
        i, j = np.triu_indices(diagonal.shape[-1], 1)
        draws[self.names[1]] = matrix[..., i, j] / np.sqrt(diagonal[..., i] * diagonal[..., j])
        return draws | ({self.names[0]: diagonal} if self.whole else {})


class _VaryingLoadings(AbstractField):
    """The diagonal is multiplied by exp g(s); an entry below it moves by g(s) of its row's sd."""

    baseline: Float[Array, "q q"]
    weights: Float[Array, "entries size"]
    basis: AbstractBasis

    def __call__(self, site: Site) -> Array:
        q = len(self.baseline)
        places = np.zeros((q, q), dtype=int)
        places[np.tril_indices(q)] = np.arange(len(self.weights))
        change = self.basis.combine(self.weights, site)[places]
        shift = jnp.linalg.norm(self.baseline, axis=1, keepdims=True) * change * np.tri(q, k=-1)
        return self.baseline * jnp.exp(change * np.eye(q)) + shift


class _ByResponse(AbstractField):
    """zᵀ values, where z ends the site."""

    values: Float[Array, " q"]

    def __call__(self, site: Site) -> Array:
        return jnp.sum(site[-len(self.values) :] * self.values)


class _Entry(AbstractField):
    """A variance or a correlation in A(s) A(s)ᵀ."""

    loadings: AbstractField
    i: int = eqx.field(static=True)
    j: int = eqx.field(static=True)

    def __call__(self, site: Site) -> Array:
        a, b = self.loadings(site)[np.array([self.i, self.j])]
        return a @ a if self.i == self.j else a @ b / jnp.sqrt((a @ a) * (b @ b))


class CoregionalModel(AbstractCovarianceModel):
    """w(s) = A v(s), with A Aᵀ the covariance of the `entries` of w at one site.

    Each process in v has its own range and smoothness, and all have the anisotropy of `within`.
    `typical` is the scale of each entry's variance. For `responses` each entry has a nugget, or
    their `noise` is a full matrix. With a `basis` in `levels` of these sizes, A varies over space.
    """

    within: StationaryModel
    entries: tuple[str, ...] = eqx.field(static=True)
    typical: Float[np.ndarray, " q"]
    signal: MatrixForm
    responses: bool = eqx.field(static=True)
    noise: MatrixForm | None = None
    basis: AbstractBasis | None = None
    levels: LevelSizes = eqx.field(static=True, default=())

    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        q, each = len(self.entries), scales._replace(variance=self.typical)  # type: ignore[arg-type]
        chosen = {
            name: prior.expand((q,)) if name in _OF_A_PROCESS else prior
            for name, prior in self.within.default_priors(scales).items()
            if name != "variance"
        } | self.signal.priors(priors.variance_prior(each))
        nugget = priors.nugget_prior(each if self.responses else scales)
        chosen |= self.noise.priors(nugget) if self.noise else {"nugget": nugget}
        if self.basis is not None:
            chosen[WEIGHTS] = dist.Normal(np.zeros((q * (q + 1) // 2, self.basis.size)), 1.0)
            chosen[SPREAD] = dist.Gamma(np.full(len(self.levels), 2.0), 1 / _TYPICAL_SPREAD)
        return chosen

    def guesses(self, scales: Scales) -> list[dict[str, np.ndarray]]:
        found = []
        for guess in self.within.guesses(scales):
            signal, noise = (guess[name] / scales.variance for name in ("variance", "nugget"))
            guess |= self.signal.guess(signal * self.typical) | {SPREAD: np.array(_TYPICAL_SPREAD)}
            if self.responses:
                guess |= MatrixForm(NOISE, False).guess(noise * self.typical)
            found.append(guess)
        return found

    def shrunk(self) -> list[Shrunk]:
        return [] if self.basis is None else [Shrunk(WEIGHTS, SPREAD, level_numbers(self.levels))]

    def _loadings(self, values: Values) -> AbstractField:
        baseline = self.signal.factor(values)
        if self.basis is None:
            return ConstantField(baseline)
        weights = values[WEIGHTS] * jnp.asarray(values[SPREAD])[level_numbers(self.levels)]
        return _VaryingLoadings(baseline, weights, self.basis)

    def build(self, values: Values) -> AbstractCovariance:
        own = [name for name in _OF_A_PROCESS if name in values]
        processes = [
            self.within.build(values | {"variance": 1.0} | {name: values[name][k] for name in own})
            for k in range(len(self.entries))
        ]
        signal = Coregionalized(processes, self._loadings(values))
        return SharedNoise(signal, self.noise.factor(values)) if self.noise else signal

    def nugget(self, values: Values) -> AbstractField:
        if self.noise:
            return ConstantField(jnp.zeros(()))
        return (_ByResponse if self.responses else ConstantField)(jnp.asarray(values["nugget"]))

    def fields(self, values: Values) -> dict[str, AbstractField]:
        loadings, names = self._loadings(values), list(enumerate(self.entries))
        return {f"variance[{a}]": _Entry(loadings, i, i) for i, a in names} | {
            f"correlation[{a},{b}]": _Entry(loadings, i, j)
            for (i, a), (j, b) in itertools.combinations(names, 2)
        }

    def describe(self) -> str:
        what = "coregionalized" if self.responses else "varying coefficients"
        more = ["full noise"] * bool(self.noise) + ["varying loadings"] * bool(self.levels)
        return ", ".join([what, *more, self.within.describe()])

    def report(self, draws: Draws) -> Draws:
        draws = self.signal.report({name: v for name, v in draws.items() if name != WEIGHTS})
        return self.within.report(self.noise.report(draws) if self.noise else draws)

    def labels(self, name: str) -> Labels:
        if name in (SIGNAL[1], NOISE[1]):
            return (tuple(map(",".join, itertools.combinations(self.entries, 2))),)
        if name == SPREAD:
            return (tuple(name for name, _ in self.levels),)
        by_entry = ("variance", "axis_range", *_OF_A_PROCESS, *["nugget"] * self.responses)
        return (self.entries,) * (name in by_entry) + self.within.labels(name)

    def metric(self, values: Values) -> Float[np.ndarray, "k d"] | None:
        return self.within.metric(values)
