"""The default model: a Matérn with geometric anisotropy."""

from collections.abc import Collection

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution

from bigspatial_jax.covariance.anisotropy import Transformed
from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.stationary import Matern
from bigspatial_jax.data import Design, Observations, checks
from bigspatial_jax.data.contours import least_nugget
from bigspatial_jax.data.linked import linked_residuals
from bigspatial_jax.families.options import FamilyOptions
from bigspatial_jax.geometry import spacing
from bigspatial_jax.models.base import Model
from bigspatial_jax.models.stationary import smoothness
from bigspatial_jax.models.stationary.hot_spots import wild_gain
from bigspatial_jax.models.stationary.stations import with_station_effects
from bigspatial_jax.models.stationary.stretch import AbstractStretch, PlaneStretch, choose_stretch
from bigspatial_jax.models.stationary.unlike import LayeredStretch, UnlikeStretch
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.covariance import CovarianceOptions
from bigspatial_jax.posterior import Draws, Values, priors
from bigspatial_jax.posterior.covariance_model import AbstractCovarianceModel, Labels, scale_guesses


class StationaryModel(AbstractCovarianceModel):
    """Isotropic without a `stretch`; a `smoothness` of None is estimated.

    It was `validated` if held-out rows chose between ½ and an estimate. `wild_gain` shapes the
    prior of the anisotropy (see `hot_spots`), and `least_nugget` that of the nugget (`contours`).
    They are arrays so that other values need no new compilation.
    """

    stretch: AbstractStretch | None
    smoothness: float | None = eqx.field(static=True)
    axis_names: tuple[str, ...] = eqx.field(static=True)
    validated: bool = eqx.field(static=True, default=False)
    wild_gain: Float[np.ndarray, ""] | None = None
    least_nugget: Float[np.ndarray, ""] | None = None

    def default_priors(self, scales: priors.Scales) -> dict[str, Distribution]:
        range_prior = priors.range_prior(scales)
        chosen = {"variance": priors.variance_prior(scales)}
        if self.stretch is None:
            chosen["range"] = range_prior
        else:
            chosen |= self.stretch.priors(range_prior, float(self.wild_gain or 0))
        if self.least_nugget is not None:
            chosen["nugget"] = dist.Pareto(self.least_nugget, 0.5)
        if self.smoothness is None:
            chosen["smoothness"] = priors.smoothness_prior()
        return chosen

    def guesses(self, scales: priors.Scales) -> list[dict[str, np.ndarray]]:
        own, axes = {"smoothness": np.asarray(1.5 if self.validated else 0.8)}, BY_AXES[:2]
        usual = [each | dict.fromkeys(axes, each["range"]) | own for each in scale_guesses(scales)]
        if self.least_nugget is not None:
            usual = [each | {"nugget": each["nugget"] + self.least_nugget} for each in usual]
        return self.stretch.guesses(usual) if self.stretch else usual

    def axis_lengths(self) -> Float[np.ndarray, " d"] | None:
        return self.stretch.axis_lengths() if self.stretch else None

    def smooth(self) -> bool:
        return (self.smoothness or np.inf) > 1

    def smoothness_at(self, values: Values) -> ArrayLike:
        """ν: a parameter's value, or a plain number that may select a closed form."""
        return values["smoothness"] if self.smoothness is None else self.smoothness

    def build(self, values: Values) -> AbstractCovariance:
        if self.stretch is None:
            return Matern(values["variance"], values["range"], self.smoothness_at(values))
        matern = Matern(values["variance"], self.stretch.range(values), self.smoothness_at(values))
        return Transformed(matern, self.stretch.transform(values))

    def kernel(self, values: Values, dimension: int) -> Float[Array, "d d"]:
        """The same ranges as the matrix Σ in h² = (s − s′)ᵀ Σ⁻¹ (s − s′)."""
        if self.stretch is None:
            return values["range"] ** 2 * jnp.eye(dimension)
        return self.stretch.range(values) ** 2 * self.stretch.shape(values)

    def in_ranges(self, values: Values, dimension: int) -> Float[Array, "d d"]:
        """The map of the sites under which the range is one in every direction."""
        if self.stretch is None:
            return jnp.eye(dimension) / values["range"]
        return self.stretch.transform(values) / self.stretch.range(values)

    def settable(self, names: Collection[str]) -> list[str]:
        # Naming one of these would have selected a form of the model that has it.
        others = ["anisotropy", "angle", "range_1", "range_2"] * isinstance(
            self.stretch, PlaneStretch
        )
        return ["smoothness"] * ("smoothness" not in names) + others

    def describe(self) -> str:
        kind = "anisotropic" if self.stretch else "isotropic"
        how = " (chosen by held-out rows)" * self.validated
        if self.least_nugget is not None:
            how += f", nugget at least {self.least_nugget:.3g} (the rows follow contours)"
        return f"{kind} Matérn, smoothness {self.smoothness or 'estimated'}{how}"

    def report(self, draws: Draws) -> Draws:
        return self.stretch.report(draws) if self.stretch else draws

    def labels(self, name: str) -> Labels:
        return (self.axis_names,) if name == "axis_range" else ()

    def metric(self, values: Values) -> Float[np.ndarray, "d d"] | None:
        return np.asarray(self.stretch.transform(values)) if self.stretch else None


BY_AXES = ("range_1", "range_2", "angle")
_OF_THE_ANISOTROPY = {*BY_AXES, "anisotropy", "log_stretch"}


def _stretch(options: Options, design: Design, data: Observations) -> AbstractStretch | None:
    """The form of anisotropy that suits the sites, and the parameters that the user names."""
    given, positions = options.of(CovarianceOptions), data.rows.positions
    directed = not (given.isotropic or options.requests.isotropic)
    varying = {*options.keywords().get("vary", ())}
    named = [*given.fix, *given.priors, *(BY_AXES if varying & {*BY_AXES} else ())]
    if design.lonlat:
        surface = choose_stretch(positions[:, :3], True, named) if directed else None
        if positions.shape[1] == 3:
            return surface
        return LayeredStretch(surface, spacing.layered_lengths(positions))
    if not (directed and checks.spans_its_axes(positions)):
        return None
    # Whoever speaks of an angle or a ratio means it in the coordinates as they are.
    lengths = None if _OF_THE_ANISOTROPY & {*named, *varying} else spacing.unlike_lengths(positions)
    return choose_stretch(positions, False, named) if lengths is None else UnlikeStretch(lengths)


def matern_model(_: None, options: Options, design: Design, data: Observations) -> StationaryModel:
    """With the anisotropy and the smoothness that the options and the data call for."""
    stretch, given = _stretch(options, design, data), options.of(CovarianceOptions)
    chosen, smoother = options.matern_smoothness(), None
    if smoothness.is_left_open(options):
        smoother = smoothness.is_smoother(data, design.lonlat, stretch is not None)
        chosen = None if smoother else 0.5
    family = options.of(FamilyOptions).likelihood(options.responses)
    gain = max(map(wild_gain, linked_residuals(data, family))) if stretch else 0.0
    least = 0.0 if "nugget" in given.fix | given.priors else least_nugget(data)
    return StationaryModel(
        stretch,
        chosen,
        design.coords,
        validated=smoother is not None,
        wild_gain=np.asarray(gain) if gain else None,
        least_nugget=np.asarray(least) if least else None,
    )


MODEL = Model(matern_model, settled=with_station_effects)
