"""Parameters of the linear model of coregionalization: for several responses, or coefficients."""

import itertools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int
from numpyro.distributions import Distribution

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance.base import AbstractCovariance, Site
from bigspatial_jax.covariance.basis import AbstractBasis
from bigspatial_jax.covariance.coregional import Coregionalized, SharedNoise
from bigspatial_jax.covariance.fields import AbstractField, ConstantField, LeadingField
from bigspatial_jax.data.observations import Scales
from bigspatial_jax.posterior import Draws, Values, priors
from bigspatial_jax.posterior.covariance_model import (
    AbstractCovarianceModel,
    AbstractWrapper,
    Factored,
    Labels,
    LevelSizes,
    Shrunk,
    level_numbers,
)
from bigspatial_jax.runtime import linalg

# The names of a covariance matrix's diagonal, of its correlations, and of the whole.
SIGNAL = ("variance", "correlation", "cross_covariance")
NOISE = ("nugget", "noise_correlation", "noise_covariance")
WEIGHTS, SPREAD = "loading_weights", "loading_spread"
_TYPICAL_SPREAD = 0.15
_OF_A_PROCESS = ("range", "smoothness", "time_range")


class MatrixForm(eqx.Module):
    """A covariance matrix by its variances and correlations, or else as a `whole`."""

    names: tuple[str, str, str] = eqx.field(static=True)
    whole: bool = eqx.field(static=True)

    def priors(self, variances: Distribution) -> dict[str, Distribution]:
        """With a prior for the diagonal. A whole matrix's prior is always the user's."""
        q = variances.shape()[0]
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
    """A variance or a correlation in scale(s) A(s) A(s)ᵀ."""

    loadings: AbstractField
    scale: AbstractField
    i: int = eqx.field(static=True)
    j: int = eqx.field(static=True)

    def __call__(self, site: Site) -> Array:
        a, b = self.loadings(site)[np.array([self.i, self.j])]
        return a @ a * self.scale(site) if self.i == self.j else a @ b / jnp.sqrt((a @ a) * (b @ b))


class CoregionalModel(AbstractWrapper):
    """w(s) = A v(s), with A Aᵀ the covariance of the `entries` of w at one site.

    Each process in v is the model `within`, with its own ranges and smoothness; all share the rest.
    `typical` is the scale of each entry's variance. `responses` have `stride` entries each, and a
    nugget, or their `noise` is a full matrix. With a `basis` in `levels` of these sizes, A varies
    over space. If `within` has a variance for each region, so has each entry. The responses that
    are numbered in `without_nugget` have none, since their families have noise of their own.
    """

    within: AbstractCovarianceModel
    entries: tuple[str, ...] = eqx.field(static=True)
    typical: Float[np.ndarray, " q"]
    signal: MatrixForm
    responses: bool = eqx.field(static=True)
    noise: MatrixForm | None = None
    basis: AbstractBasis | None = None
    levels: LevelSizes = eqx.field(static=True, default=())
    stride: int = eqx.field(static=True, default=1)
    without_nugget: tuple[int, ...] = eqx.field(static=True, default=())

    @property
    def _with_nugget(self) -> Int[np.ndarray, " nuggets"]:
        """The numbers of the responses that the entries of `nugget` belong to."""
        return np.setdiff1d(np.arange(len(self.entries) // self.stride), self.without_nugget)

    @property
    def _of_responses(self) -> Float[np.ndarray, " responses"]:
        """The scale of each response's variance."""
        return self.stride * self.typical[:: self.stride]

    @property
    def _regions(self) -> tuple[int, ...]:
        """The shape of the variance of `within`."""
        return tuple(map(len, self.within.labels("variance")))

    def _by_region(self, each: np.ndarray) -> np.ndarray:
        return np.multiply.outer(each, np.ones(self._regions))

    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        q, given = len(self.entries), self.within.default_priors(scales)
        if self._regions and self.signal.whole:
            raise InputError(f"Each region has its own variances, so there is no one {SIGNAL[2]}.")
        variances: Any = self._by_region(self.typical)
        chosen = {
            name: prior.expand((q, *prior.batch_shape)) if name in _OF_A_PROCESS else prior
            for name, prior in given.items()
            if name not in ("variance", "nugget")
        } | self.signal.priors(priors.variance_prior(scales._replace(variance=variances)))
        variances = self._of_responses[self._with_nugget] if self.responses else scales.variance
        nugget = priors.nugget_prior(scales._replace(variance=variances))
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
            guess["variance"] = self._by_region(guess["variance"])
            if self.responses:
                guess |= MatrixForm(NOISE, False).guess(
                    noise * self._of_responses[self._with_nugget]
                )
            found.append(guess)
        return found

    def shrunk(self) -> list[Shrunk]:
        own = [] if self.basis is None else [Shrunk(WEIGHTS, SPREAD, level_numbers(self.levels))]
        return own + self.within.shrunk()

    def factored(self) -> list[Factored]:
        return [Factored(*SIGNAL[:2], slopes=True), Factored(*NOISE[:2], slopes=False)]

    def _loadings(self, values: Values) -> AbstractField:
        if self._regions:
            correlations = self.signal.factor(values | {"variance": jnp.ones(len(self.entries))})
            by_region = jnp.sqrt(values["variance"]).T[..., None] * correlations
            return self.within.by_site("variance", by_region)
        baseline = self.signal.factor(values)
        if self.basis is None:
            return ConstantField(baseline)
        weights = values[WEIGHTS] * jnp.asarray(values[SPREAD])[level_numbers(self.levels)]
        return _VaryingLoadings(baseline, weights, self.basis)

    def _process(self, values: Values, k: int) -> Values:
        """The values under which `within` is one of the processes."""
        own = {name: values[name][k] for name in _OF_A_PROCESS if name in values}
        return values | own | {"variance": np.ones(self._regions) if self._regions else 1.0}

    def build(self, values: Values) -> AbstractCovariance:
        processes = [self.within.build(self._process(values, k)) for k in range(len(self.entries))]
        signal = Coregionalized(processes, self._loadings(values))
        return (
            SharedNoise(signal, self._spaced(self.noise.factor(values))) if self.noise else signal
        )

    def _spaced(self, by_response: Array) -> Array:
        """A row for each entry, which is zero but for the responses' levels."""
        if self.stride == 1:
            return by_response
        return jnp.eye(len(self.entries))[:, :: self.stride] @ by_response

    def nugget(self, values: Values) -> AbstractField:
        if self.noise:
            return ConstantField(jnp.zeros(()))
        if self.responses:
            places = self.stride * self._with_nugget
            return _ByResponse(jnp.zeros(len(self.entries)).at[places].set(values["nugget"]))
        return LeadingField(self.within.nugget(values), len(self.entries))

    def fields(self, values: Values) -> dict[str, AbstractField]:
        """The entries' variances and correlations; and what varies in the first process."""
        loadings, names = self._loadings(values), list(enumerate(self.entries))
        inner = self.within.fields({"nugget": 0.0} | self._process(values, 0))
        marks = len(self.entries) + bool(self.noise)
        found: dict[str, AbstractField] = {n: LeadingField(f, marks) for n, f in inner.items()}
        if self.responses or len(found) == 1:
            del found["nugget"]
        scale = found.pop("variance", ConstantField(1.0))
        found |= {f"variance[{a}]": _Entry(loadings, scale, i, i) for i, a in names}
        for (i, a), (j, b) in itertools.combinations(names, 2):
            found[f"correlation[{a},{b}]"] = _Entry(loadings, scale, i, j)
        return found

    def describe(self) -> str:
        what = ["coregionalized"] * self.responses
        what += ["varying coefficients"] * (self.stride > 1 or not self.responses)
        more = ["full noise"] * bool(self.noise) + ["varying loadings"] * bool(self.levels)
        return ", ".join([*what, *more, self.within.describe()])

    def report(self, draws: Draws) -> Draws:
        draws = self.signal.report({name: v for name, v in draws.items() if name != WEIGHTS})
        return self.within.report(self.noise.report(draws) if self.noise else draws)

    def labels(self, name: str) -> Labels:
        responses = self.entries
        if self.stride > 1:
            responses = tuple(each.rpartition(":")[0] for each in self.entries[:: self.stride])
        if name in (SIGNAL[1], NOISE[1]):
            paired = self.entries if name == SIGNAL[1] else responses
            return (tuple(map(",".join, itertools.combinations(paired, 2))),)
        if name == SPREAD:
            return (tuple(name for name, _ in self.levels),)
        if name == "nugget" and self.responses:
            return (tuple(responses[k] for k in self._with_nugget),)
        by_entry = name in ("variance", "axis_range", *_OF_A_PROCESS)
        return (self.entries,) * by_entry + self.within.labels(name)

    def metric(self, values: Values) -> Float[np.ndarray, "k d"] | None:
        own = values.keys() & {*_OF_A_PROCESS}
        return self.within.metric(values | {n: np.exp(np.log(values[n]).mean(axis=0)) for n in own})
