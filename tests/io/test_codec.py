import json

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
import pytest

import bigspatial_jax as bsj
from bigspatial_jax.io.codec import _subclasses, decode, encode
from tests.support import Growing


def round_trip(tree):
    arrays = {}
    return decode(json.loads(json.dumps(encode(tree, arrays))), arrays)


@pytest.mark.parametrize(
    "prior",
    [
        dist.LogNormal(0.3, 1.2),
        dist.InverseGamma(2.0, 0.2),
        dist.HalfCauchy(3.0),
        dist.Uniform(0.0, 2.0).expand((2,)),
        dist.TruncatedNormal(0.5, 1.5, low=0.1, high=5.0),
        dist.MultivariateStudentT(4.0, np.zeros(2), 0.3 * np.eye(2)),
        dist.MultivariateNormal(np.zeros(2), np.array([[2.0, 1.0], [1.0, 2.0]])),
        dist.TransformedDistribution(dist.Normal(1.0, 2.0), dist.transforms.ExpTransform()),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_priors(prior):
    values = np.array([0.4, 1.7])
    np.testing.assert_array_equal(round_trip(prior).log_prob(values), prior.log_prob(values))


def test_composed_and_user_covariances():
    covariance = bsj.Anisotropic(bsj.Matern(2.0, 0.3, 1.5), [1.0, 2.0], 0.4) + Growing(
        1.0, 0.2, 0.5
    )
    sites = np.random.default_rng(0).random((5, 2))
    np.testing.assert_array_equal(round_trip(covariance).matrix(sites), covariance.matrix(sites))


def test_code_is_neither_saved_nor_looked_up():
    with pytest.raises(bsj.RunError, match="Cannot save growth, a function"):
        encode(Growing(1.0, 0.2, lambda x: x), {})
    with pytest.raises(bsj.RunError, match="class Fraction from fractions"):
        decode({"module": "fractions:Fraction", "fields": {}}, {})


def test_no_two_of_our_modules_share_a_name():
    """A run knows them by their bare names."""
    assert bsj.fit
    ours = {each for each in _subclasses(eqx.Module) if each.__module__.startswith("bigspatial")}
    assert (
        len({each.__name__ for each in ours})
        == len({(e.__module__, e.__name__) for e in ours})
        > 50
    )
