"""Dense NumPy and SciPy versions of the mathematics. Nothing here calls the package."""

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist


def matern(a, b, variance, range_, smoothness):
    x = np.sqrt(2 * smoothness) * cdist(a, b) / range_
    safe = np.where(x > 0, x, 1.0)
    value = (
        2 ** (1 - smoothness)
        / special.gamma(smoothness)
        * safe**smoothness
        * special.kv(smoothness, safe)
    )
    return variance * np.where(x > 0, value, 1.0)


def paciorek(a, b, variances, kernels, smoothness):
    """The region-wise nonstationary Matérn, for sites whose last entry is their region."""
    left, right = a[:, -1].astype(int), b[:, -1].astype(int)
    mean = (kernels[left, None] + kernels[right]) / 2
    offset = a[:, None, :-1] - b[:, :-1]
    h = np.sqrt(np.einsum("ijk,ijkl,ijl->ij", offset, np.linalg.inv(mean), offset))
    scale = np.sqrt(variances) * np.linalg.det(kernels) ** 0.25
    correlation = matern(h.reshape(-1, 1), np.zeros((1, 1)), 1.0, 1.0, smoothness).reshape(h.shape)
    return np.outer(scale[left], scale[right]) / np.sqrt(np.linalg.det(mean)) * correlation


def low_rank(kernel, knots, a, b):
    if not len(knots):
        return np.zeros((len(a), len(b)))
    return kernel(a, knots) @ np.linalg.solve(kernel(knots, knots), kernel(knots, b))


def blocked(matrix, blocks, neighbors):
    """The covariance of the product of each block's conditional given its neighbours."""
    n = len(matrix)
    regression, innovation = np.eye(n), np.zeros((n, n))
    for block, given in zip(blocks, neighbors, strict=True):
        block, given = block[block >= 0], given[given >= 0]
        weights = np.linalg.solve(matrix[np.ix_(given, given)], matrix[np.ix_(given, block)]).T
        regression[np.ix_(block, given)] = -weights
        innovation[np.ix_(block, block)] = (
            matrix[np.ix_(block, block)] - weights @ matrix[np.ix_(given, block)]
        )
    inverse = np.linalg.inv(regression)
    return inverse @ innovation @ inverse.T


def split(kernel, noise, plan):
    """A plan's low-rank part, its whole residual with the noise, and the blocked form of that."""
    coords, knots = np.asarray(plan.coords), np.asarray(plan.knots)
    smooth = low_rank(kernel, knots, coords, coords)
    residual = plan.residual * (kernel(coords, coords) - smooth) + np.diag(
        noise * np.ones(len(coords))
    )
    return smooth, residual, blocked(residual, *plan.layout)


def log_likelihood(kernel, noise, y, plan):
    smooth, _, rough = split(kernel, noise, plan)
    return stats.multivariate_normal(cov=smooth + rough).logpdf(y)


def predict(kernel, noise, y, plan, sites, sets):
    """Condition the joint Gaussian in which a new residual is a regression on those of its set."""
    coords, knots = np.asarray(plan.coords), np.asarray(plan.knots)
    smooth, residual, rough = split(kernel, noise, plan)
    moments = []
    for site, given in zip(sites[:, None], sets, strict=True):
        smooth_cross = low_rank(kernel, knots, coords, site)[:, 0]
        smooth_own = low_rank(kernel, knots, site, site)[0, 0]
        target = (kernel(coords, site)[:, 0] - smooth_cross)[given]
        weights = np.linalg.solve(residual[np.ix_(given, given)], target)
        innovation = plan.residual * (kernel(site, site)[0, 0] - smooth_own - weights @ target)
        cross = smooth_cross + rough[:, given] @ weights
        own = smooth_own + weights @ rough[np.ix_(given, given)] @ weights + innovation
        gain = np.linalg.solve(smooth + rough, cross)
        moments.append((gain @ y, own - gain @ cross))
    return np.array(moments).T


def krige(kernel, noise, coords, y, sites, covariates=None, new_covariates=None):
    """The exact posterior mean and covariance; with covariates, under a flat prior on them."""
    inverse = np.linalg.inv(kernel(coords, coords) + np.diag(noise * np.ones(len(y))))
    gain = kernel(sites, coords) @ inverse
    mean, covariance = gain @ y, kernel(sites, sites) - gain @ kernel(coords, sites)
    if covariates is not None:
        spread = np.linalg.inv(covariates.T @ inverse @ covariates)
        excess = new_covariates - gain @ covariates
        mean = mean + excess @ spread @ covariates.T @ inverse @ y
        covariance = covariance + excess @ spread @ excess.T
    return mean, covariance


def gradient(function, x, step=1e-3):
    """Fourth-order central differences, with a relative step."""
    x = np.asarray(x, dtype=float)
    return np.array(
        [
            (8 * (function(x + h) - function(x - h)) - function(x + 2 * h) + function(x - 2 * h))
            / (12 * h.sum())
            for h in np.diag(step * x)
        ]
    )


def stein(a, b, local):
    """Stein's Matérn; `local(sites)` gives each site's variance, kernel matrix and smoothness."""
    (v, k, nu), (w, m, mu) = local(a), local(b)
    k, m, d = k / (2 * nu[:, None, None]), m / (2 * mu[:, None, None]), k.shape[1]
    mean, order, offset = (k[:, None] + m) / 2, (nu[:, None] + mu) / 2, a[:, None, :d] - b[:, :d]
    x = np.sqrt(np.einsum("ijk,ijkl,ijl->ij", offset, np.linalg.inv(mean), offset))
    safe = np.where(x > 0, x, 1.0)
    shape = np.where(
        x > 0, 2 ** (1 - order) * safe**order * special.kv(order, safe), special.gamma(order)
    )
    left = np.sqrt(v / special.gamma(nu)) * np.linalg.det(k) ** 0.25
    right = np.sqrt(w / special.gamma(mu)) * np.linalg.det(m) ** 0.25
    return np.outer(left, right) / np.sqrt(np.linalg.det(mean)) * shape


def tapered(kernel, knots, length):
    """The kernel of the predictive process plus the residual under Kanter's taper."""

    def both(a, b):
        t = np.maximum(cdist(a, b) / length, 1e-12)
        turn = 2 * np.pi * t
        taper = (1 - t) * np.sin(turn) / turn + (1 - np.cos(turn)) / (np.pi * turn)
        smooth = low_rank(kernel, knots, a, b)
        return smooth + np.where(t < 1, taper, 0) * (kernel(a, b) - smooth)

    return both


def centred(kernel, knots, a, b, means=None):
    """`low_rank` of the field less its mean over the knots, or with these weights for a and b."""
    among = kernel(knots, knots)
    means = means or [np.full((len(each), len(knots)), 1 / len(knots)) for each in (a, b)]
    left, right = (
        np.linalg.solve(among, kernel(knots, s)) - m.T for s, m in zip((a, b), means, strict=True)
    )
    return left.T @ among @ right
