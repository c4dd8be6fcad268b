"""The collapsed Gibbs sampler of Yang and Bradley (Algorithm 1), and what it predicts.

Z = Xβ + ν + ε, and ν = ν̃ + white noise of variance δ². Step 4 draws the smooth field ν̃ from its
prior, whatever the data are, so this is no sampler of that model's posterior, and it cannot
interpolate. It is here to reproduce the paper.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bigspatial_jax.data.observations import Observations, Rows
from bigspatial_jax.inference.chains import AbstractSampler, Record
from bigspatial_jax.inference.target import Point
from bigspatial_jax.models.spectral.collapsed_priors import (
    FINE,
    PRIOR_SCALE,
    TREND,
    Chosen,
)
from bigspatial_jax.models.spectral.covariance import SPREAD, WEIGHTS, SpectralModel
from bigspatial_jax.posterior.parameters import ParameterSpace, Values
from bigspatial_jax.posterior.trend import Trend
from bigspatial_jax.runtime import linalg
from bigspatial_jax.spectral.fields import Waves, draw_waves, evaluate

COEFFICIENTS = "coefficients"
LIMIT = (
    "The collapsed sampler draws the smooth field from its prior, so away from the observed sites "
    "it predicts the trend alone, and its draws are not a posterior. Leave out sampler for valid "
    "inference."
)
# The paper's m: the sites on which the covariance's parameters are updated.
_SUBSET = 100


class CollapsedTarget(eqx.Module):
    """The data, with XᵀX = axes diag(squares) axesᵀ so that β needs no factorisation."""

    model: SpectralModel
    sites: Float[Array, "n d"]
    site_of: Int[Array, " rows"]
    covariates: Float[Array, "rows p"]
    response: Float[Array, " rows"]
    squares: Float[Array, " p"]
    axes: Float[Array, "p p"]
    subset: Int[Array, " m"]
    variance: Float[Array, ""]
    diameter: Float[Array, ""]
    chosen: Chosen
    devices: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: SpectralModel,
        data: Observations,
        devices: int,
        chosen: Chosen | None = None,
        trend: Trend | None = None,
    ) -> Self:
        """For fields that are shared among so many `devices`. β is whitened by any `trend`."""
        sites, site_of = data.distinct_sites()[0], data.site_numbers()
        covariates, response = data.rows.covariates, data.response
        if trend is not None:
            covariates, response = covariates @ trend.scale, response - covariates @ trend.mean
        subset = np.random.default_rng(0).permutation(len(sites))[:_SUBSET]
        eigen = np.linalg.eigh(covariates.T @ covariates)
        arrays = (sites, site_of, covariates, response, *eigen, subset, *data.scales())
        chosen = chosen or Chosen(ParameterSpace({}, {}))
        return cls(model, *map(jnp.asarray, arrays), chosen, devices)  # type: ignore[call-arg, arg-type]

    def start(self) -> Values:
        """The least-squares trend, and the variance shared equally."""
        third, model = self.variance / 3, self.model
        coefficients = self.axes @ (self.response @ self.covariates @ self.axes / self.squares)
        values = {
            COEFFICIENTS: coefficients,
            TREND: jnp.mean(coefficients**2) + self.variance,
            **dict.fromkeys(("variance", "nugget", FINE), third),
            # Step 7 takes ν for a smooth field, so from a long range σ²_ν would grow without end.
            "range": self.diameter / 500,
            WEIGHTS: jnp.zeros((model.extra, model.basis.size)),
            SPREAD: jnp.full(len(model.levels), PRIOR_SCALE**0.5),
        }
        return self.chosen.start(values)

    def smooth(self, values: Values, waves: list[Waves], sites: Array, devices: int = 1) -> Array:
        """ν̃, from one draw's waves."""
        one = jax.tree.map(lambda leaf: leaf[None], waves)
        return evaluate(self.model.build(values), one, sites, devices)[0]

    def correlation_terms(self, values: Values, field: Array) -> tuple[Array, Array]:
        """ν_mᵀ R⁻¹ ν_m and log |R|, for the correlation R on the subset."""
        matrix = self.model.build(values | {"variance": 1.0}).matrix(self.sites[self.subset])
        factor = linalg.cholesky(matrix + 1e-8 * jnp.eye(len(matrix)))
        whitened = linalg.solve_lower(factor, field[self.subset, None], False)
        return jnp.sum(whitened**2), linalg.log_determinant(factor)


class CollapsedGibbs(AbstractSampler):
    """A state is the parameters and ν at the distinct sites."""

    name: ClassVar[str] = "collapsed"

    n_frequencies: int = eqx.field(static=True)
    warmup_steps: int = eqx.field(static=True)

    @property
    def warmup(self) -> int:
        return self.warmup_steps

    def init(self, target: Any, point: Point) -> tuple[Values, Array]:
        return target.start(), jnp.zeros(len(target.sites))

    def step(
        self, key: PRNGKeyArray, target: Any, state: tuple[Values, Array], iteration: Array
    ) -> tuple[tuple[Values, Array], Record]:
        keys, now, n = iter(jax.random.split(key, 12)), dict(state[0]), len(target.sites)

        # Step 3: β.
        precision = jnp.maximum(target.squares, 0) / now["nugget"] + 1 / now[TREND]
        pull = (target.response - state[1][target.site_of]) @ target.covariates @ target.axes
        noise = jax.random.normal(next(keys), precision.shape) * jnp.sqrt(precision)
        now[COEFFICIENTS] = target.axes @ ((pull / now["nugget"] + noise) / precision)
        residual = target.response - target.covariates @ now[COEFFICIENTS]

        # Steps 4 and 5: ν̃ from its prior, then ν.
        waves = draw_waves(next(keys), target.model.build(now), target.sites[0], self.n_frequencies)
        smooth = target.smooth(now, waves, target.sites, target.devices)
        precision = jnp.bincount(target.site_of, length=n) / now["nugget"] + 1 / now[FINE]
        pull = jax.ops.segment_sum(residual, target.site_of, n) / now["nugget"] + smooth / now[FINE]
        field = (pull + jax.random.normal(next(keys), (n,)) * jnp.sqrt(precision)) / precision

        errors = residual - field[target.site_of]
        now, rate = update_parameters(keys, target, now, Fields(waves, smooth, field, errors))
        misfit = errors @ errors / now["nugget"] + len(errors) * jnp.log(2 * np.pi * now["nugget"])
        point = Point(jnp.zeros(0), -0.5 * misfit, None)
        return (now, field), Record(point, {"acceptance_rate": rate}, now)


class Fields(NamedTuple):
    """What steps 3 to 5 leave: the waves, their ν̃, ν, and each row's ε."""

    waves: list[Waves]
    smooth: Float[Array, " n"]
    field: Float[Array, " n"]
    errors: Float[Array, " rows"]


def update_parameters(
    keys: Iterator[PRNGKeyArray], target: CollapsedTarget, values: Values, given: Fields
) -> tuple[Values, Array]:
    """Steps 6 to 11, and the chance that step 6 was accepted."""
    now, field, chosen = dict(values), given.field, target.chosen

    def update(name: str, count: int, squares: Array) -> None:
        now[name] = chosen.variance(next(keys), name, now[name], target.variance, count, squares)

    # Step 6: η, by a random walk under the same waves.
    def weights_density(weights: Array) -> Array:
        moved = target.smooth(now | {WEIGHTS: weights}, given.waves, target.sites[target.subset])
        misfit = jnp.sum((field[target.subset] - moved) ** 2) / now[FINE]
        return -0.5 * (jnp.sum(weights**2) + misfit)

    step = now[WEIGHTS].size ** -0.5
    now[WEIGHTS], rate = _walk(next(keys), weights_density, now[WEIGHTS], step)

    # Steps 7 to 9: σ²_ν, σ²_β and σ²_η. The weights are η / σ_η, so they are rescaled with it.
    update("variance", len(target.subset), target.correlation_terms(now, field)[0])
    update(TREND, len(now[COEFFICIENTS]), now[COEFFICIENTS] @ now[COEFFICIENTS])
    eta = now[WEIGHTS] * now[SPREAD][0]
    spread = chosen.variance(next(keys), SPREAD, now[SPREAD][0], 1.0, eta.size, jnp.sum(eta**2))
    now[WEIGHTS], now[SPREAD] = eta / spread, jnp.full_like(now[SPREAD], spread)

    # Step 10: φ, which in the paper is uniform up to the size of the domain.
    def range_density(log_range: Array) -> Array:
        terms = target.correlation_terms(now | {"range": jnp.exp(log_range)}, field)
        density = -0.5 * (terms[0] / now["variance"] + terms[1])
        if "range" in chosen.space.priors:
            return density + chosen.log_prior("range", log_range)
        share = jnp.exp(log_range) / target.diameter
        return jnp.where((share > 1e-3) & (share < 1), density + log_range, -jnp.inf)

    if "range" not in chosen.space.fixed:
        now["range"] = jnp.exp(_walk(next(keys), range_density, jnp.log(now["range"]), 0.5)[0])

    # Step 11: δ², and σ²_ε from Appendix B.
    update(FINE, len(field), jnp.sum((field - given.smooth) ** 2))
    update("nugget", len(given.errors), given.errors @ given.errors)
    return now, rate


def _walk(key: PRNGKeyArray, log_density: Any, now: Array, step: float) -> tuple[Array, Array]:
    step_key, accept_key = jax.random.split(key)
    both = jnp.stack([now, now + step * jax.random.normal(step_key, now.shape)])
    old, new = jax.lax.map(log_density, both)
    rate = jnp.nan_to_num(jnp.exp(jnp.minimum(new - old, 0.0)))
    return jnp.where(jax.random.bernoulli(accept_key, rate), both[1], now), rate


def marginals(
    data: Observations,
    parameters: Sequence[Values],
    coefficients: Float[np.ndarray, "draws p"],
    new: Rows,
    latent: bool,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """As `predictive.marginals`: Xβ + ν, with ν̃ and β integrated out of steps 4 and 5."""
    labels = np.unique(np.r_[data.rows.sites, new.sites], axis=0, return_inverse=True)[1].ravel()
    old, wanted = np.split(labels, [len(data.response)])
    counts = np.bincount(old, minlength=labels.max() + 1)
    beta, spread = coefficients.mean(axis=0), np.atleast_2d(np.cov(coefficients.T))
    residual = np.bincount(old, data.response - data.rows.covariates @ beta, len(counts))
    drawn = [[each[name] for each in parameters] for name in ("variance", "nugget", FINE)]
    variance, nugget, fine = np.array(drawn)[..., None]
    for rows in np.array_split(np.arange(len(wanted)), -(-len(wanted) // 16_384)):
        covariates, at = new.covariates[rows], wanted[rows]
        # The share of ν that comes from ν̃, which is all of it where nothing was observed.
        prior = nugget / (nugget + fine * counts[at])
        means = covariates @ beta + prior * fine / nugget * residual[at]
        of_trend = np.sum(covariates @ spread * covariates, axis=1)
        variances = prior**2 * (variance + of_trend) + prior * fine
        yield rows, means, variances if latent else variances + nugget
