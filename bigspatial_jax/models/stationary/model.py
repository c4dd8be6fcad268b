"""The default model: a Matérn with geometric anisotropy."""

from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution

from bigspatial_jax.covariance.anisotropy import Transformed
from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.stationary import Matern
from bigspatial_jax.data import Design, Observations, checks
from bigspatial_jax.models.base import Model
from bigspatial_jax.models.stationary.stretch import AbstractStretch, PlaneStretch, choose_stretch
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.covariance import CovarianceOptions
from bigspatial_jax.posterior import Draws, Values, priors
from bigspatial_jax.posterior.covariance_model import AbstractCovarianceModel, Labels, scale_guesses


class StationaryModel(AbstractCovarianceModel):
    """Isotropic without a `stretch`; a `smoothness` of None is estimated."""

    stretch: AbstractStretch | None
    smoothness: float | None = eqx.field(static=True)
    axis_names: tuple[str, ...] = eqx.field(static=True)

    def default_priors(self, scales: priors.Scales) -> dict[str, Distribution]:
        range_prior = priors.range_prior(scales)
        chosen = {"variance": priors.variance_prior(scales)}
        chosen |= self.stretch.priors(range_prior) if self.stretch else {"range": range_prior}
        if self.smoothness is None:
            chosen["smoothness"] = priors.smoothness_prior()
        return chosen

    def guesses(self, scales: priors.Scales) -> list[dict[str, np.ndarray]]:
        own, axes = {"smoothness": np.asarray(0.8)}, ("range_1", "range_2")
        return [each | dict.fromkeys(axes, each["range"]) | own for each in scale_guesses(scales)]

    def smoothness_at(self, values: Values) -> ArrayLike:
        """ν: a parameter's value, or a plain number that may select a closed form."""
        return values["smoothness"] if self.smoothness is None else self.smoothness

    def build(self, values: Values) -> AbstractCovariance:
        if self.stretch is None:
            return Matern(values["variance"], values["range"], self.smoothness_at(values))
        matern = Matern(values["variance"], self.stretch.range(values), self.smoothness_at(values))
        return Transformed(matern, _exponential(-self.stretch.logarithm(values)))

    def kernel(self, values: Values, dimension: int) -> Float[Array, "d d"]:
        """The same ranges as the matrix Σ in h² = (s − s′)ᵀ Σ⁻¹ (s − s′)."""
        if self.stretch is None:
            return values["range"] ** 2 * jnp.eye(dimension)
        return self.stretch.range(values) ** 2 * _exponential(2 * self.stretch.logarithm(values))

    def in_ranges(self, values: Values, dimension: int) -> Float[Array, "d d"]:
        """The map of the sites under which the range is one in every direction."""
        if self.stretch is None:
            return jnp.eye(dimension) / values["range"]
        return _exponential(-self.stretch.logarithm(values)) / self.stretch.range(values)

    def settable(self, names: Collection[str]) -> list[str]:
        # Naming one of these would have selected a form of the model that has it.
        others = ["anisotropy", "angle", "range_1", "range_2"] * isinstance(
            self.stretch, PlaneStretch
        )
        return ["smoothness"] * ("smoothness" not in names) + others

    def describe(self) -> str:
        kind = "anisotropic" if self.stretch else "isotropic"
        return f"{kind} Matérn, smoothness {self.smoothness or 'estimated'}"

    def report(self, draws: Draws) -> Draws:
        return self.stretch.report(draws) if self.stretch else draws

    def labels(self, name: str) -> Labels:
        return (self.axis_names,) if name == "axis_range" else ()

    def metric(self, values: Values) -> Float[np.ndarray, "d d"] | None:
        return np.asarray(_exponential(-self.stretch.logarithm(values))) if self.stretch else None


@jax.jit
def _exponential(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """By scaling and squaring. JAX's `expm` solves with LAPACK, which `vmap` would batch."""
    small, identity = matrix / 2**10, jnp.eye(len(matrix))
    change = small @ (identity + small @ (identity / 2 + small @ (identity / 6 + small / 24)))
    return identity + jax.lax.fori_loop(0, 10, lambda _, e: 2 * e + e @ e, change)


BY_AXES = ("range_1", "range_2", "angle")


def matern_model(_: None, options: Options, design: Design, data: Observations) -> StationaryModel:
    """With the form of anisotropy that suits the sites, and the parameters that the user names."""
    given, positions, stretch = options.of(CovarianceOptions), data.rows.positions, None
    isotropic = given.isotropic or options.requests.isotropic
    if not isotropic and (design.lonlat or checks.spans_its_axes(positions)):
        by_axes = BY_AXES if {*BY_AXES} & {*options.keywords().get("vary", ())} else ()
        stretch = choose_stretch(positions, design.lonlat, [*given.fix, *given.priors, *by_axes])
    return StationaryModel(stretch, options.matern_smoothness(), design.coords)


MODEL = Model(matern_model)
