"""How few training sites, and how few draws of the parameters, give the same predictions.

Both are tried at pilot sites, among the data and in their gaps. Those depend on the training sites
alone, so that no prediction depends on what else is predicted. A divergence of δ nats raises the
expected RMSE and CRPS by about δ of themselves.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.geometry.conditioning import FAR, NEAR, Multiscale
from bigspatial_jax.geometry.sphere import EARTH_RADIUS_KM
from bigspatial_jax.posterior import Problem, Result, Values
from bigspatial_jax.posterior.gaussian import noise_floor
from bigspatial_jax.posterior.local import local_covariances
from bigspatial_jax.posterior.predictive import Economy, Tier

# The near and far sites of the sets that are tried among the data, and of those that judge them.
_SETS, _JUDGE = ((28, 12), (44, 16)), (72, 24)
_AMONG, _IN_GAPS, _SCATTERED = 128, 32, 4000
# In nats: the mean divergence over the pilots, and for draws the greatest too.
_TOLERANCE, _WORST = 1e-3, 1e-2
# The pilots vouch for gaps that are this much deeper than their own.
_BEYOND = 1.25

# The mean, the variance of the field, and that of a measurement.
Moments = Float[np.ndarray, "3 ... pilots"]


class _Pilots:
    """Ordinary kriging of the residuals from the mean trend."""

    def __init__(self, problem: Problem, plan: Plan, result: Result) -> None:
        data, self._covariance = problem.data, problem.covariance
        self.sites, self._metric = np.asarray(plan.coords), np.asarray(plan.metric)
        self._kinds = None if data.rows.responses == 1 else data.rows.marked(self.sites)
        self.search = Multiscale(self.sites @ self._metric.T, self._kinds)
        site_of, trend = data.site_numbers(), result.coefficients.mean(axis=(0, 1))
        by_row = data.response - data.rows.covariates @ trend
        self._counts, known = np.bincount(site_of), data.rows.known_variance + noise_floor(data)
        self._values, self._known = (
            np.bincount(site_of, v) / self._counts for v in (by_row, known)
        )

    def placed(self, rng: np.random.Generator, sphere: bool) -> tuple[np.ndarray, np.ndarray]:
        """Sites between neighbours, and sites that run from shallow to deep in the gaps."""
        moving, tree = self._metric.any(axis=0), self.search.tree
        anchors = rng.choice(len(self.sites), _AMONG)
        others = tree.query(tree.data[anchors], 9)[1][range(_AMONG), rng.integers(1, 9, _AMONG)]
        steps = rng.random((_AMONG, 1)) * (self.sites[others] - self.sites[anchors])
        box = self.sites.min(axis=0), self.sites.max(axis=0)
        places = rng.uniform(*box, (_SCATTERED, len(moving)))
        if sphere:
            places[:, :3] *= EARTH_RADIUS_KM / np.linalg.norm(places[:, :3], axis=1)[:, None]
        depths = self.depths(places)
        order = np.argsort(depths)[np.sum(depths == 0) :]
        places = places[
            order[np.linspace(0, len(order) - 1, min(len(order), _IN_GAPS)).astype(int)]
        ]
        nearest = self.sites[tree.query(places @ self._metric.T)[1]]
        among = self.sites[anchors] + moving * steps
        return among[self.depths(among) == 0], np.where(moving, places, nearest)

    def depths(self, sites: np.ndarray) -> np.ndarray:
        return self.search.depths(sites @ self._metric.T)

    def kriged(
        self, sites: np.ndarray, sizes: tuple[int, int], parameters: Sequence[Values]
    ) -> Moments:
        """Under each draw. All sets are padded to one size, which compiles once."""
        groups = self.search.groups(sites @ self._metric.T, *sizes)
        padding = (0, 0), (0, sum(_JUDGE) - sum(sizes))
        members = np.pad(groups.sets(groups.labels), padding, constant_values=-1)
        sets, size = np.concatenate([self.sites[members], sites[:, None]], axis=1), groups.size
        members, found = members[:, :size], []
        real = members >= 0
        for values in parameters:
            matrix, nugget = local_covariances(self._covariance, values, sets)
            # A wide prior on the level, in place of the trend's.
            if self._kinds is None:
                matrix += 100 * matrix[:, -1:, -1:]
            noise = (nugget[:, :size] + self._known[members]) / self._counts[members]
            system = matrix[:, :size, :size] * (real[:, None] & real[..., None])
            system[:, range(size), range(size)] += np.where(real, noise, 1.0)
            across = matrix[:, -1, :size] * real
            weights = np.linalg.solve(system, across[..., None])[..., 0]
            variance = matrix[:, -1, -1] - np.sum(weights * across, axis=1)
            mean = np.sum(weights * self._values[members], axis=1)
            found.append([mean, variance, variance + nugget[:, -1]])
        return np.moveaxis(np.array(found), 0, 1)


def _mixed(each: Moments) -> Moments:
    """Over the draws."""
    return each.mean(axis=1) + np.array([[0], [1], [1]]) * each[0].var(axis=0)


def _divergence(cheap: Moments, full: Moments) -> Float[np.ndarray, " pilots"]:
    """Kullback and Leibler's, of the field or of a measurement, whichever is greater."""
    with np.errstate(all="ignore"):
        ratio = full[1:] / cheap[1:]
        both = 0.5 * (ratio - 1 - np.log(ratio) + (full[0] - cheap[0]) ** 2 / cheap[1:])
    return np.where(np.isnan(both) | (cheap[1:] <= 0), np.inf, both).max(axis=0)


def _enough_draws(each: Moments) -> list[int] | None:
    """The first few, up to half of them; None if those will not do.

    The first are the most representative. Others might suit the pilots better, but be far from the
    posterior's centre in what the pilots do not see, such as a trend across a gap.
    """
    full = _mixed(each)
    for count in range(1, each.shape[1] // 2 + 1):
        losses = _divergence(_mixed(each[:, :count]), full)
        if losses.mean() <= _TOLERANCE and losses.max() <= _WORST:
            return list(range(count))
    return None


def economy(
    problem: Problem, plan: Plan, result: Result, parameters: Sequence[Values], fewer: bool
) -> Economy | None:
    """For a plan with neighbours. If `fewer`, some of the `parameters` may stand for all."""
    if not plan.neighbors or plan.views or len(plan.coords) <= NEAR + FAR:
        return None
    pilots, sizes = _Pilots(problem, plan, result), (max(NEAR, plan.system), FAR)
    among, in_gaps = pilots.placed(np.random.default_rng(0), problem.options.lonlat)
    rest = Tier(np.inf, *sizes)
    if len(among) < _AMONG // 4:
        return None
    try:
        judged = pilots.kriged(among, _JUDGE, parameters[:1])[:, 0]
        for tried in _SETS:
            cheap = pilots.kriged(among, tried, parameters[:1])[:, 0]
            if _divergence(cheap, judged).mean() <= _TOLERANCE:
                sizes = tried
                break
        tiers = [Tier(0.0, *sizes), rest]
        if fewer and len(parameters) > 1:
            draws = _enough_draws(pilots.kriged(among[: _AMONG // 2], _SETS[0], parameters))
            tiers[0] = tiers[0]._replace(draws=draws)
            if len(in_gaps):
                draws = _enough_draws(pilots.kriged(in_gaps, (48, 48), parameters))
                tiers.insert(
                    1, rest._replace(depth=_BEYOND * pilots.depths(in_gaps).max(), draws=draws)
                )
    except np.linalg.LinAlgError:
        return None
    return Economy(pilots.search, tiers if tiers[0][1:] != rest[1:] or fewer else [rest])
