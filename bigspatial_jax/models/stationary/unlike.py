"""Anisotropy among axes that have no scale in common, such as kilometres across and metres down."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import block_diag
from jaxtyping import Float
from numpyro.distributions import Distribution

from bigspatial_jax.models.stationary.stretch import (
    WIDTH,
    AbstractStretch,
    Matrix,
    stretch_prior,
    traceless_basis,
)
from bigspatial_jax.posterior import Draws, Values, wrap_axes

Guesses = list[dict[str, np.ndarray]]

# Of each axis's typical length, the multiples at which a search may start.
_STARTS = (0.2, 1.0, 5.0)
_SPREAD = 1.5


class UnlikeStretch(AbstractStretch):
    """Any ellipse or ellipsoid, once each axis is measured in its own typical length.

    The sites are divided by those `lengths` before exp(−S) is applied.
    """

    lengths: Float[np.ndarray, " d"]

    @property
    def _basis(self) -> Float[np.ndarray, "k d d"]:
        if len(self.lengths) == 3:
            return traceless_basis()
        return np.array([[[1.0, 0.0], [0.0, -1.0]], [[0.0, 1.0], [1.0, 0.0]]])

    @property
    def _length(self) -> float:
        return float(np.exp(np.log(self.lengths).mean()))

    def priors(self, range_prior: Distribution, wild_gain: float) -> dict[str, Distribution]:
        # The lengths say only roughly how the axes' ranges compare, so those entries are wider.
        widths = np.where(np.einsum("kii->ki", self._basis).any(axis=1), 0.7, WIDTH)
        stretch = stretch_prior(widths, wild_gain)
        return {"range": dist.LogNormal(np.log(self._length), _SPREAD)} | stretch

    def logarithm(self, values: Values) -> Matrix:
        return jnp.tensordot(values["log_stretch"], self._basis, 1)

    def _units(self) -> jnp.ndarray:
        return self.lengths / jnp.exp(jnp.log(self.lengths).mean())

    def transform(self, values: Values) -> Matrix:
        return super().transform(values) / self._units()

    def shape(self, values: Values) -> Matrix:
        return super().shape(values) * jnp.outer(self._units(), self._units())

    def axis_lengths(self) -> Float[np.ndarray, " d"]:
        return np.asarray(self.lengths)

    def guesses(self, usual: Guesses) -> Guesses:
        kinds, found = np.unique(self.lengths, return_inverse=True)[1], []
        for multiples in itertools.product(_STARTS, repeat=len({*kinds})):
            logs = np.log(multiples)[kinds]
            own = {"range": np.asarray(self._length * np.exp(logs.mean()))}
            found.append(
                usual[0] | own | {"log_stretch": np.einsum("kii,i", self._basis, logs) / 2}
            )
        return [*found, usual[1] | {"range": np.asarray(self._length)}]

    def report(self, draws: Draws) -> Draws:
        others = dict(draws)
        logs, axes = np.linalg.eigh(np.tensordot(others.pop("log_stretch"), self._basis, 1))
        transform = (axes * np.exp(-logs)[..., None, :]) @ axes.mT * self._length / self.lengths
        _, sizes, directions = np.linalg.svd(transform)
        along = 1 / np.linalg.norm(transform, axis=-2)
        if others["range"].ndim == along.ndim:
            # Several processes have their own ranges and one stretch.
            along = along[:, :, None]
        others["anisotropy"] = sizes[..., 0] / sizes[..., -1]
        if len(self.lengths) == 2:
            longest = directions[..., -1, :]
            others["angle"] = wrap_axes(np.degrees(np.arctan2(longest[..., 1], longest[..., 0])))
        return others | {"axis_range": others["range"][..., None] * along}


class LayeredStretch(AbstractStretch):
    """The sphere's own `surface` anisotropy, if any, and a `vertical_range` along a last axis."""

    surface: AbstractStretch | None
    lengths: Float[np.ndarray, " 4"]

    def priors(self, range_prior: Distribution, wild_gain: float) -> dict[str, Distribution]:
        across, down = (dist.LogNormal(np.log(each), _SPREAD) for each in self.lengths[2:])
        own = self.surface.priors(across, wild_gain) if self.surface else {"range": across}
        return own | {"vertical_range": down}

    def range(self, values: Values) -> jnp.ndarray:
        """That along the surface."""
        return self.surface.range(values) if self.surface else values["range"]

    def logarithm(self, values: Values) -> Matrix:
        across = self.surface.logarithm(values) if self.surface else jnp.zeros((3, 3))
        return block_diag(across, jnp.log(values["vertical_range"] / self.range(values)))

    def axis_lengths(self) -> Float[np.ndarray, " 4"]:
        return np.asarray(self.lengths)

    def guesses(self, usual: Guesses) -> Guesses:
        names = ("range", "range_1", "range_2", "vertical_range")
        starts = [np.repeat(each, [3, 1]) for each in itertools.product(_STARTS, repeat=2)]
        return [usual[0] | dict(zip(names, each * self.lengths, strict=True)) for each in starts]

    def report(self, draws: Draws) -> Draws:
        return self.surface.report(draws) if self.surface else draws
