"""The default model: a Matérn with geometric anisotropy."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from bigspatial_jax.covariance.anisotropy import Transformed
from bigspatial_jax.covariance.base import AbstractCovariance
from bigspatial_jax.covariance.stationary import Matern
from bigspatial_jax.models import priors
from bigspatial_jax.models.covariance_model import AbstractCovarianceModel, Draws, scale_guesses
from bigspatial_jax.models.parameters import Values
from bigspatial_jax.models.stretch import AbstractStretch, VolumeStretch


class StationaryModel(AbstractCovarianceModel):
    """Isotropic without a `stretch`; a `smoothness` of None is estimated."""

    stretch: AbstractStretch | None
    smoothness: float | None = eqx.field(static=True)
    axis_names: tuple[str, ...] = eqx.field(static=True)

    def default_priors(self, scales: priors.Scales) -> dict[str, Distribution]:
        chosen = {"variance": priors.variance_prior(scales), "range": priors.range_prior(scales)}
        if self.smoothness is None:
            chosen["smoothness"] = priors.smoothness_prior()
        return chosen | (self.stretch.priors() if self.stretch else {})

    def guesses(self, scales: priors.Scales) -> list[dict[str, np.ndarray]]:
        return [guess | {"smoothness": np.asarray(0.8)} for guess in scale_guesses(scales)]

    def build(self, values: Values) -> AbstractCovariance:
        smoothness = values["smoothness"] if self.smoothness is None else self.smoothness
        matern = Matern(values["variance"], values["range"], smoothness)
        return Transformed(matern, _unstretch(self.stretch, values)) if self.stretch else matern

    def describe(self) -> str:
        kind = "anisotropic" if self.stretch else "isotropic"
        return f"{kind} Matérn, smoothness {self.smoothness or 'estimated'}"

    def report(self, draws: Draws) -> Draws:
        return self.stretch.report(draws) if self.stretch else draws

    def labels(self) -> dict[str, tuple[str, ...]]:
        return {"axis_range": self.axis_names} if isinstance(self.stretch, VolumeStretch) else {}

    def metric(self, values: Values) -> Float[np.ndarray, "d d"] | None:
        return np.asarray(_unstretch(self.stretch, values)) if self.stretch else None


@eqx.filter_jit
def _unstretch(stretch: AbstractStretch, values: Values) -> Float[Array, "d d"]:
    """exp(−S), by scaling and squaring. JAX's `expm` solves with LAPACK, which `vmap` batches."""
    small = -stretch.logarithm(values) / 2**10
    identity = np.eye(len(small))
    change = small @ (identity + small @ (identity / 2 + small @ (identity / 6 + small / 24)))
    return identity + jax.lax.fori_loop(0, 10, lambda _, e: 2 * e + e @ e, change)
