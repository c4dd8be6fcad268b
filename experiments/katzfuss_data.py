"""The simulations of Katzfuss (2013), section 4.1. Its formulas are recalled; see the docs."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

SITES = np.arange(1.0, 513.0)
NOISE = {1: 0.004, 2: 0.45, 3: 0.45}
GROUPS = ("OBS", "MAR", "MBD")

_GAP_STARTS, _GAP_LENGTH = np.array([70, 198, 326, 454]), 25


def _test_function(s: np.ndarray) -> np.ndarray:
    slow, fast = ((s - 306) / 512) ** 2, ((s - 50) / 512) ** 2
    return 1 + np.sin(2 * np.pi * slow) * np.sin(20 * np.pi * fast)


@cache
def true_covariance(study: int) -> np.ndarray:
    """That of study 2 or 3, in Stein's form. By SciPy, independently of the model."""
    sd, scale, smoothness = np.outer([3.0, 600.0, 1.0], np.ones(len(SITES)))
    if study == 2:
        wave = np.sin(2 * np.pi * SITES / 256)
        sd = 3 * np.exp(0.5 * np.sin((1 - np.abs(SITES / 256 - 1)) * 2 * np.pi))
        scale, smoothness = 600 * np.exp(-2 * wave) * SITES / 256, 3 * special.ndtr(-wave)
    kernel = scale / (4 * smoothness)
    mean, nu = (kernel + kernel[:, None]) / 2, (smoothness + smoothness[:, None]) / 2
    x = np.maximum(np.abs(SITES - SITES[:, None]) / np.sqrt(mean), 1e-30)
    own = sd * kernel**0.25 / np.sqrt(special.gamma(smoothness))
    return np.outer(own, own) / np.sqrt(mean) * 2 ** (1 - nu) * x**nu * special.kv(nu, x)


def simulate(study: int, seed: int) -> pd.DataFrame:
    """All 512 sites, with the `truth`, a noisy `z` and a `group`; only OBS may be fitted."""
    rng = np.random.default_rng([study, seed])
    truth = _test_function(SITES)
    if study > 1:
        variances, vectors = np.linalg.eigh(true_covariance(study))
        # The symmetric root does not depend on the signs of the eigenvectors.
        white = vectors.T @ rng.standard_normal(len(SITES))
        truth = 1 + vectors @ (np.sqrt(np.maximum(variances, 0)) * white)
    group = np.full(len(SITES), "OBS")
    group[(_GAP_STARTS[:, None] - 1 + np.arange(_GAP_LENGTH)).ravel()] = "MBD"
    others = np.flatnonzero(group == "OBS")
    group[rng.choice(others, len(others) // 3, replace=False)] = "MAR"
    z = truth + rng.normal(0, NOISE[study] ** 0.5, len(SITES))
    return pd.DataFrame({"s": SITES, "truth": truth, "z": z, "group": group})


def krige_with_the_truth(study: int, frame: pd.DataFrame) -> pd.DataFrame:
    """The mean and 95% interval under the true mean and covariance: a floor for every score."""
    seen, covariance = (frame["group"] == "OBS").to_numpy(), true_covariance(study)
    data = covariance[np.ix_(seen, seen)] + NOISE[study] * np.eye(seen.sum())
    gain = np.linalg.solve(data, covariance[seen]).T
    mean = 1 + gain @ (frame["z"].to_numpy()[seen] - 1)
    reach = special.ndtri(0.975) * np.sqrt(np.diag(covariance - gain @ covariance[seen]))
    return frame.assign(mean=mean, lower=mean - reach, upper=mean + reach)
