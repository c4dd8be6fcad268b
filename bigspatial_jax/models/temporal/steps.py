"""A field for each time, and perhaps one more that lasts."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution

from bigspatial_jax.covariance.base import AbstractCovariance, Site, Summand, Value, WhiteNoise
from bigspatial_jax.covariance.fields import AbstractField, LeadingField
from bigspatial_jax.covariance.spacetime import Separable
from bigspatial_jax.data import Observations, Scales
from bigspatial_jax.posterior import AbstractCovarianceModel, AbstractWrapper, Labels, Trend, Values

# The parameters that the lasting field has for itself, and how their names begin.
_OWN, _LASTING = ("variance", "range", "range_1", "range_2"), "lasting_"
# As a share of the least gap: how far a time may be from a fitted one, as a rounded one is.
_TOLERANCE = 0.02


class Autoregressive(AbstractCovariance):
    """persistence^|lag|, between whole steps."""

    persistence: ArrayLike

    def localize(self, site: Site) -> tuple[Value, Value]:
        return site[0], jnp.where(self.persistence < 0, 1 - 2 * (site[0] % 2), 1.0)  # type: ignore[operator]

    def pair(self, a: tuple[Value, Value], b: tuple[Value, Value]) -> Value:
        decay = jnp.log(jnp.maximum(jnp.abs(self.persistence), 1e-100))
        return a[1] * b[1] * jnp.exp(decay * jnp.abs(a[0] - b[0]))


class Independent(AbstractCovariance):
    """One at the same time, and zero between any others. Near one of `times` is at it."""

    times: Float[np.ndarray, " times"] | None = None

    def localize(self, site: Site) -> Site:
        if self.times is None:
            return site
        times = jnp.asarray(self.times)
        between = (times[1:] + times[:-1]) / 2
        nearest = times[jnp.searchsorted(between, site[0], method="scan_unrolled")]
        near = jnp.abs(site - nearest) <= _TOLERANCE * jnp.diff(times).min()
        return jnp.where(near, nearest, site)

    def pair(self, a: Site, b: Site) -> Value:
        return 1 - jnp.abs(jnp.sign(a[0] - b[0]))


class Walk(AbstractCovariance):
    """A variance of one at step 0, which grows by one with each step away from there."""

    def pair(self, a: Site, b: Site) -> Value:
        return 1 + (jnp.abs(a[0]) + jnp.abs(b[0]) - jnp.abs(a[0] - b[0])) / 2


class Unchanging(AbstractCovariance):
    """One between all times."""

    def pair(self, a: Site, b: Site) -> Value:
        return 1 + 0 * (a[0] + b[0])

    def summands(self, sites: Float[Array, "n 1"]) -> list[Summand]:
        return [Summand(WhiteNoise(), (), jnp.ones(len(sites)))]


class SteppedModel(AbstractWrapper):
    """`within` at each time. Its `kind` is "independent", "ar1" or "walk".

    Independent fields are at the fitted `times`. The others name their `step`, unless it is 1.
    """

    within: AbstractCovarianceModel
    kind: str = eqx.field(static=True)
    times: Float[np.ndarray, " times"] | None = None
    step: str = eqx.field(static=True, default="")

    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        own = {"persistence": dist.Uniform(-1.0, 1.0)} if self.kind == "ar1" else {}
        return self.within.default_priors(scales) | own

    def guesses(self, scales: Scales) -> list[dict[str, np.ndarray]]:
        return [guess | {"persistence": np.asarray(0.5)} for guess in self.within.guesses(scales)]

    def build(self, values: Values) -> AbstractCovariance:
        if self.kind == "ar1":
            return Separable(self.within.build(values), Autoregressive(values["persistence"]))
        return Separable(
            self.within.build(values), Walk() if self.kind == "walk" else Independent(self.times)
        )

    def nugget(self, values: Values) -> AbstractField:
        return LeadingField(self.within.nugget(values), 1)

    def fields(self, values: Values) -> dict[str, AbstractField]:
        return {name: LeadingField(each, 1) for name, each in self.within.fields(values).items()}

    def describe(self) -> str:
        return f"{self.within.describe()}, {self.kind} in {self.step or 'time'}"

    def views(self, metric: np.ndarray, sites: np.ndarray) -> list[np.ndarray]:
        """The sites of the same time first; and unless they are independent, of nearby times."""
        place = np.flatnonzero(metric[-1])[-1]
        apart = 4 * np.linalg.norm(np.ptp(sites @ metric[:-1].T, axis=0))
        apart /= metric[-1, place] * np.diff(np.unique(sites[:, place])).min()
        own = metric * np.r_[np.ones(len(metric) - 1), min(apart, 1e6)][:, None]
        return [own] if self.kind == "independent" else [own, metric]


class LastingModel(AbstractWrapper):
    """`within`, plus a field in `space` with its own variance and range. They share the rest."""

    within: AbstractCovarianceModel
    space: AbstractCovarianceModel

    def default_priors(self, scales: Scales) -> dict[str, Distribution]:
        own = self.space.default_priors(scales).items()
        return self.within.default_priors(scales) | {_LASTING + n: p for n, p in own if n in _OWN}

    def guesses(self, scales: Scales) -> list[dict[str, np.ndarray]]:
        halved = [
            guess | {"variance": guess["variance"] / 2} for guess in self.within.guesses(scales)
        ]
        return [guess | {_LASTING + n: guess[n] for n in _OWN if n in guess} for guess in halved]

    def lasting(self, values: Values) -> AbstractCovariance:
        """Its covariance in space."""
        return self.space.build(
            values | {n: values[_LASTING + n] for n in _OWN if _LASTING + n in values}
        )

    def build(self, values: Values) -> AbstractCovariance:
        changing = self.within.build(values)
        # The dynamic model sees space alone, and asks for the lasting field itself.
        return (
            changing if self.density() else changing + Separable(self.lasting(values), Unchanging())
        )

    def fields(self, values: Values) -> dict[str, AbstractField]:
        return self.within.fields(values)

    def require_knots(self, knots: np.ndarray, data: Observations, trend: Trend) -> None:
        self.within.require_knots(np.r_[knots, knots], data, trend)

    def describe(self) -> str:
        return f"{self.within.describe()}, and a lasting field"

    def labels(self, name: str) -> Labels:
        return self.within.labels(name.removeprefix(_LASTING))

    def views(self, metric: np.ndarray, sites: np.ndarray) -> list[np.ndarray]:
        """Those of the changing field, but for its nearby times; and the nearest at any time."""
        return [metric] if self.density() else [self.within.views(metric, sites)[0], metric[:-1]]
