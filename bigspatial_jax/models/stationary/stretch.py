"""How the stationary model parameterises anisotropy on the plane, in space and on the sphere.

Each form gives a symmetric matrix S, and the covariance is isotropic in exp(−S) s. Its entries
are regular at isotropy, where a ratio and an angle are not, so those are derived for the report.
"""

import abc
from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from bigspatial_jax.geometry.sphere import regional_axes
from bigspatial_jax.models.stationary.hot_spots import FlatTopped
from bigspatial_jax.posterior import Draws, Values, wrap_axes

Matrix = Float[Array, "d d"]

# The usual scale of the prior of an entry of S.
WIDTH = 0.3
# Beside wild sites: the multiple of that at which the prior falls away, and its least power.
_SHOULDER = 3.0
_LEAST_POWER = 4.0


class AbstractStretch(eqx.Module):
    """Parameters of the range and the anisotropy."""

    @abc.abstractmethod
    def priors(self, range_prior: Distribution, wild_gain: float) -> dict[str, Distribution]:
        """Default priors of the range and the anisotropy, centred on isotropy.

        `wild_gain` is the log-likelihood that a few wild sites could gain from a thin ellipse.
        """

    def range(self, values: Values) -> Array:
        """The geometric mean of the ranges."""
        return values["range"]

    @abc.abstractmethod
    def logarithm(self, values: Values) -> Matrix:
        """S."""

    def transform(self, values: Values) -> Matrix:
        """The map of the sites under which the covariance is isotropic, with `range`."""
        return _exponential(-self.logarithm(values))

    def shape(self, values: Values) -> Matrix:
        """(transformᵀ transform)⁻¹."""
        return _exponential(2 * self.logarithm(values))

    def axis_lengths(self) -> Float[np.ndarray, " d"] | None:
        """See `AbstractCovarianceModel.axis_lengths`."""
        return None

    def guesses(self, usual: list[dict[str, np.ndarray]]) -> list[dict[str, np.ndarray]]:
        """Starts for the search, given those of an isotropic model."""
        return usual

    def report(self, draws: Draws) -> Draws:
        """The draws, with this form's parameters made readable."""
        return draws


@jax.jit
def _exponential(matrix: Matrix) -> Matrix:
    """By scaling and squaring. JAX's `expm` solves with LAPACK, which `vmap` would batch."""
    small, identity = matrix / 2**10, jnp.eye(len(matrix))
    change = small @ (identity + small @ (identity / 2 + small @ (identity / 6 + small / 24)))
    return identity + jax.lax.fori_loop(0, 10, lambda _, e: 2 * e + e @ e, change)


def stretch_prior(widths: Float[np.ndarray, " k"], wild_gain: float) -> dict[str, Distribution]:
    """Give the prior of the entries of S, whose scales are these `widths`.

    With the usual width, ratios under 3 are common and far larger ones possible. Where some sites
    are wild, a ratio of 10 costs more than their `wild_gain`, and one of 2 still next to nothing.
    """
    if wild_gain:
        return {"log_stretch": FlatTopped(_LEAST_POWER + wild_gain, _SHOULDER * widths)}
    return {"log_stretch": dist.MultivariateStudentT(4.0, np.zeros(len(widths)), np.diag(widths))}


def _in_plane(axes: Float[Array, "2 d"], along: Array, across: Array) -> Matrix:
    return axes.T @ jnp.array([[along, across], [across, -along]]) @ axes


def _turned(axes: Float[Array, "2 d"], ratio: Array, degrees: Array) -> Matrix:
    size, twice = jnp.log(ratio) / 2, 2 * jnp.radians(degrees)
    return _in_plane(axes, size * jnp.cos(twice), size * jnp.sin(twice))


class PlaneStretch(AbstractStretch):
    """Any ellipse in the plane of two unit `axes`: x and y, or east and north."""

    axes: Float[np.ndarray, "2 d"]

    def priors(self, range_prior: Distribution, wild_gain: float) -> dict[str, Distribution]:
        return {"range": range_prior} | stretch_prior(np.full(2, WIDTH), wild_gain)

    def logarithm(self, values: Values) -> Matrix:
        return _in_plane(jnp.asarray(self.axes), *values["log_stretch"])

    def report(self, draws: Draws) -> Draws:
        others = dict(draws)
        along, across = np.moveaxis(others.pop("log_stretch"), -1, 0)
        angle = wrap_axes(np.degrees(np.arctan2(across, along)) / 2)
        return others | {"anisotropy": np.exp(2 * np.hypot(along, across)), "angle": angle}


class PolarPlaneStretch(AbstractStretch):
    """The same ellipse by its ratio and angle, for a user who fixes one or gives it a prior."""

    axes: Float[np.ndarray, "2 d"]
    free_angle: bool = eqx.field(static=True)

    def priors(self, range_prior: Distribution, wild_gain: float) -> dict[str, Distribution]:
        # A ratio below one is the same ellipse turned by 90°, unless the angle is held. Two whole
        # periods of the angle leave a copy of every direction far from the prior's edges.
        ratio = dist.Pareto(1.0, 1.5) if self.free_angle else dist.LogNormal(0.0, 0.7)
        return {"range": range_prior, "anisotropy": ratio, "angle": dist.Uniform(-90.0, 270.0)}

    def logarithm(self, values: Values) -> Matrix:
        return _turned(jnp.asarray(self.axes), values["anisotropy"], values["angle"])

    def report(self, draws: Draws) -> Draws:
        return draws | {"angle": wrap_axes(draws["angle"])} if self.free_angle else draws


class AxesStretch(AbstractStretch):
    """The same ellipse by `range_1` along `angle` and `range_2` across it, as papers give it."""

    axes: Float[np.ndarray, "2 d"]

    def priors(self, range_prior: Distribution, wild_gain: float) -> dict[str, Distribution]:
        return {"range_1": range_prior, "range_2": range_prior, "angle": dist.Uniform(0.0, 90.0)}

    def range(self, values: Values) -> Array:
        return jnp.sqrt(values["range_1"] * values["range_2"])

    def logarithm(self, values: Values) -> Matrix:
        ratio = values["range_1"] / values["range_2"]
        return _turned(jnp.asarray(self.axes), ratio, values["angle"])


class ZonalStretch(AbstractStretch):
    """On the globe: the east-west range over the north-south one, at the equator."""

    def priors(self, range_prior: Distribution, wild_gain: float) -> dict[str, Distribution]:
        # A ratio of 10 then costs about as much as it does under `stretch_prior`.
        precision = 0.7**-2 + wild_gain / 2
        return {"range": range_prior, "anisotropy": dist.LogNormal(0.0, precision**-0.5)}

    def logarithm(self, values: Values) -> Matrix:
        return jnp.diag(jnp.array([0.5, 0.5, -0.5]) * jnp.log(values["anisotropy"]))


class VolumeStretch(AbstractStretch):
    """Any ellipsoid in three dimensions."""

    def priors(self, range_prior: Distribution, wild_gain: float) -> dict[str, Distribution]:
        return {"range": range_prior} | stretch_prior(np.full(5, WIDTH), wild_gain)

    def logarithm(self, values: Values) -> Matrix:
        return jnp.tensordot(values["log_stretch"], traceless_basis(), 1)

    def report(self, draws: Draws) -> Draws:
        others = dict(draws)
        logs, axes = np.linalg.eigh(np.tensordot(others.pop("log_stretch"), traceless_basis(), 1))
        along = np.sum(axes**2 * np.exp(-2 * logs)[..., None, :], axis=-1) ** -0.5
        if others["range"].ndim == along.ndim:
            # Several processes have their own ranges and one stretch.
            along = along[:, :, None]
        ratio = np.exp(logs[..., -1] - logs[..., 0])
        return others | {"anisotropy": ratio, "axis_range": others["range"][..., None] * along}


def traceless_basis() -> Float[np.ndarray, "5 3 3"]:
    """Orthogonal, and of equal norm, so that a spherical prior on them has no preferred axis."""
    basis = np.zeros((5, 3, 3))
    basis[0], basis[1] = np.diag([1, -1, 0]), np.diag([1, 1, -2]) / np.sqrt(3)
    for matrix, (i, j) in zip(basis[2:], [(0, 1), (0, 2), (1, 2)], strict=True):
        matrix[i, j] = matrix[j, i] = 1
    return basis


def choose_stretch(
    sites: Float[np.ndarray, "n d"], lonlat: bool, named: Collection[str]
) -> AbstractStretch | None:
    """The form that suits the sites, and the parameters that the user has `named`."""
    dimension = sites.shape[1]
    if dimension == 1:
        return None
    if dimension == 3 and not lonlat:
        return VolumeStretch()
    axes = regional_axes(sites) if lonlat else np.eye(2)
    if axes is None:
        return ZonalStretch()
    if "range_1" in named or "range_2" in named:
        return AxesStretch(axes)
    if "angle" in named or "anisotropy" in named:
        return PolarPlaneStretch(axes, free_angle="angle" not in named)
    return PlaneStretch(axes)
