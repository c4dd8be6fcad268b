"""Data and helpers that several tests share."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

import bigspatial_jax as bsj
from tests import reference


def gaussian_field(rng, coords, variance=1.0, range_=0.3, smoothness=0.5, nugget=0.1):
    matrix = reference.matern(coords, coords, variance, range_, smoothness) + nugget * np.eye(
        len(coords)
    )
    return np.linalg.cholesky(matrix) @ rng.standard_normal(len(coords))


def simulated_frame(n=120, seed=0):
    rng = np.random.default_rng(seed)
    coords = rng.random((n, 2))
    elevation, soil = rng.normal(300, 50, n), rng.choice(["clay", "loam", "sand"], n)
    z = 5 + 0.02 * elevation + 1.5 * (soil == "sand") + gaussian_field(rng, coords)
    return pd.DataFrame(
        {"x": coords[:, 0], "y": coords[:, 1], "elevation": elevation, "soil": soil, "z": z}
    )


class Growing(bsj.AbstractCovariance):
    """A user's covariance: rational quadratic, an sd that grows along x, an integer label."""

    amplitude: float
    scale: float
    growth: float

    def localize(self, site):
        sd = self.amplitude * jnp.exp(self.growth * site[0])
        return {"position": site / self.scale, "sd": sd, "side": (site[0] > 0.5).astype(int)}

    def pair(self, a, b):
        shared = jnp.where(a["side"] == b["side"], 1.0, 0.8)
        return shared * a["sd"] * b["sd"] / (1 + bsj.squared_distance(a["position"], b["position"]))


def growing_reference(amplitude, scale, growth):
    def kernel(a, b):
        sd = amplitude**2 * np.exp(growth * (a[:, :1] + b[:, 0]))
        shared = np.where((a[:, :1] > 0.5) == (b[:, 0] > 0.5), 1.0, 0.8)
        return shared * sd / (1 + np.sum((a[:, None] - b) ** 2, axis=-1) / scale**2)

    return kernel


class Skewed(eqx.Module):
    """A known target: log Gamma(shape), and a normal about it. Beyond `wall` it is NaN."""

    shape: float = 0.5
    wall: float = np.inf

    def __call__(self, position):
        u, v = position
        log_density = self.shape * u - jnp.exp(u) - 0.5 * ((v - u) / 0.1) ** 2
        return jnp.where(u < self.wall, log_density, jnp.nan), 2 * position
