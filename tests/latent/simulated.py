"""Surveys with a known field, and a response of any family from its predictor."""

import numpy as np
import pandas as pd
from scipy import special

from tests.support import gaussian_field


def _tweedie(rng, mean, dispersion=2.0, power=1.5):
    number = rng.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    return rng.gamma(number * shape, scale)


def _beta(rng, mean, concentration=20.0):
    return rng.beta(concentration * mean, concentration * (1 - mean)).clip(1e-9, 1 - 1e-9)


def _hurdle(rng, at, amount):
    return (rng.random(len(at)) < special.expit(at)) * amount


# Each has the true values of its own parameters as defaults.
RESPONSES = {
    "gaussian": lambda rng, at: rng.normal(at, 0.3),
    "binomial": lambda rng, at: rng.binomial(1, special.expit(at)),
    "poisson": lambda rng, at: rng.poisson(np.exp(at)),
    "negative-binomial": lambda rng, at, dispersion=4.0: rng.poisson(
        rng.gamma(dispersion, np.exp(at) / dispersion)
    ),
    "tweedie": lambda rng, at, **own: _tweedie(rng, np.exp(at), **own),
    "gamma": lambda rng, at, shape=5.0: rng.gamma(shape, np.exp(at) / shape),
    "beta": lambda rng, at, **own: _beta(rng, special.expit(at), **own),
    "student-t": lambda rng, at, scale=0.3, degrees_of_freedom=4.0: (
        at + scale * rng.standard_t(degrees_of_freedom, len(at))
    ),
    "hurdle-gamma": lambda rng, at: _hurdle(rng, at, rng.gamma(5.0, np.exp(at) / 5)),
    "hurdle-lognormal": lambda rng, at: _hurdle(rng, at, rng.lognormal(at - 0.08, 0.4)),
}


def survey(family, n=400, seed=0, level=0.7):
    """The predictor `eta` has a slope of 0.5 in `a`, and a field of variance 1 and range 0.3."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"])
    field = gaussian_field(rng, frame.to_numpy(), nugget=1e-9)
    frame = frame.assign(a=rng.standard_normal(n), boat=rng.integers(0, 5, n))
    frame = frame.assign(year=2001 + rng.integers(0, 3, n), eta=level + 0.5 * frame["a"] + field)
    return frame.assign(z=RESPONSES[family](rng, frame["eta"].to_numpy()))


def censored(values, limit):
    """As a laboratory writes them."""
    return np.where(values < limit, f"<{limit}", values.astype(str))
