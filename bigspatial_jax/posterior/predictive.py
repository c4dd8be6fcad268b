"""The posterior predictive distribution by kriging: marginals and joint draws."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bigspatial_jax.approximation.kriging import Batch, Conditioned, Kriging
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.base.errors import FitError
from bigspatial_jax.data import packed
from bigspatial_jax.data.observations import Rows
from bigspatial_jax.geometry.conditioning import FAR, NEAR, Multiscale
from bigspatial_jax.posterior.covariance_model import AbstractCovarianceModel
from bigspatial_jax.posterior.gaussian import GaussianModel
from bigspatial_jax.posterior.padded import can_pad, padded
from bigspatial_jax.posterior.parameters import Values
from bigspatial_jax.posterior.prior_draws import prior_simulator
from bigspatial_jax.posterior.repeats import Repeats
from bigspatial_jax.posterior.trend import Trend
from bigspatial_jax.runtime.transforms import map_rows

# Of all the maps that are in memory at once.
_MOST_VALUES = 25_000_000

Components = Float[np.ndarray, "components rows"]


class Formulas(NamedTuple):
    """How a model predicts: functions with the arguments of `marginals` and `map_draws` here."""

    marginals: Callable[..., Iterator[tuple[np.ndarray, Components, Components]]]
    map_draws: Callable[..., Iterator[tuple[slice, np.ndarray]]]


class Tier(NamedTuple):
    """For sites up to this `depth` in a gap: the sizes of their sets, and any fewer draws."""

    depth: float
    near: int
    far: int
    draws: Sequence[int] | None = None


class Economy(NamedTuple):
    """How little will do, by how deep in a gap a site lies. The last tier has no bound."""

    search: Multiscale
    tiers: Sequence[Tier]


class SharedNuggets(NamedTuple):
    """For a model in which all the rows at one site have the same value of the nugget's noise.

    Each new row has the number of its `site` among the distinct ones, and that of the `fitted`
    site at which it lies, or else −1.
    """

    site: Int[np.ndarray, " rows"]
    fitted: Int[np.ndarray, " rows"]


class Conditioning(Protocol):
    """A model that can give Gaussian data for kriging."""

    plan: Plan
    covariance: AbstractCovarianceModel

    def condition(self, values: Values) -> tuple[Any, Conditioned]: ...


_condition = eqx.filter_jit(lambda model, values: model.condition(values))
_spread = eqx.filter_jit(Repeats.spread)


@eqx.filter_jit
def nugget_at(covariance: AbstractCovarianceModel, values: Values, sites: np.ndarray) -> jax.Array:
    """The nugget at sites as the covariance reads them."""
    return map_rows(lambda field, site: field(site), covariance.nugget(values), sites, 1)


def _noise(
    model: Conditioning, values: Values, new: Rows, rows: np.ndarray
) -> Float[np.ndarray, " rows"]:
    """The noise variance at `rows`, without their padding (−1), which keeps to one shape."""
    nugget = np.asarray(nugget_at(model.covariance, values, new.sites[rows]))
    return (nugget + new.known_variance[rows])[rows >= 0]


def states(model: Conditioning, parameters: Sequence[Values]) -> Iterator[Conditioned]:
    """The data under each draw of the parameters."""
    for values in parameters:
        yield _condition(model, values)[1]


def kriging_for(plan: Plan, new: Rows, near: int = NEAR, far: int = FAR) -> Kriging:
    """With sets of these sizes, and some sites of every response."""
    kinds = None if new.responses == 1 else new.marked(np.asarray(plan.coords))
    return plan.kriging(new.sites, near, far, kinds)


def _tiers(
    plan: Plan, new: Rows, economy: Economy | None, sizes: tuple[int, int] = (NEAR, FAR)
) -> Iterator[tuple[Int[np.ndarray, " rows"], Kriging, Sequence[int] | None]]:
    """Rows that are kriged alike, and the numbers of the draws that will do there; or None."""
    if economy is None:
        yield np.arange(len(new.sites)), kriging_for(plan, new, *sizes), None
        return
    points = new.sites @ np.asarray(plan.metric).T
    which = np.searchsorted([tier.depth for tier in economy.tiers], economy.search.depths(points))
    for number in np.unique(which):
        rows, tier = np.flatnonzero(which == number), economy.tiers[number]
        groups = economy.search.groups(points[rows], tier.near, tier.far)
        yield rows, Kriging(plan.coords, new.sites[rows], groups, plan.residual), tier.draws


def marginals(
    model: GaussianModel,
    trend: Trend,
    parameters: Sequence[Values],
    new: Rows,
    latent: bool,
    economy: Economy | None = None,
) -> Iterator[tuple[Int[np.ndarray, " rows"], Components, Components]]:
    """Batches of (row numbers, means, variances), with a Gaussian for each parameter draw."""
    plan, repeats = model.plan, model.repeats
    if can_pad(model) and not plan.exact:
        model = padded(model, plan.tuning.devices)

    @cache
    def kept(number: int) -> Conditioned:
        # Only the pooled repeats' values differ between draws, so no more than those are kept.
        (state,) = states(model, [parameters[number]])
        values = model.values if repeats is None else state.values[repeats.sites]
        return state._replace(values=values)

    def whole(number: int) -> Conditioned:
        if repeats is None:
            return kept(number)
        return kept(number)._replace(values=_spread(repeats, model.values, kept(number).values))

    for rows, kriging, draws in _tiers(plan, new, economy):
        numbers = draws or range(len(parameters))
        given = [parameters[k] for k in numbers], new.take(rows), latent, kriging
        for some, means, variances in kriged(model, trend, *given, partial(map, whole, numbers)):
            yield rows[some], means, variances


def kriged(
    model: Conditioning,
    trend: Trend,
    parameters: Sequence[Values],
    new: Rows,
    latent: bool,
    kriging: Kriging,
    each_state: Callable[[], Iterable[Conditioned]],
    shared: SharedNuggets | None = None,
) -> Iterator[tuple[Int[np.ndarray, " rows"], Components, Components]]:
    """`marginals`, given the batches and a way to go through the parameters' `states`.

    Each draw of a latent field is a component of its own. Their distribution is skewed where the
    data only bound it, and a Gaussian in its place would have a tail that a link blows up.
    """
    covariates, offset = packed.product(new.covariates, trend.scale), new.covariates @ trend.mean
    for batch in kriging.batches():
        rows, means, variances = batch.rows, [], []
        fitted = np.full(len(rows), -1) if shared is None or latent else shared.fitted[rows]
        for values, state in zip(parameters, each_state(), strict=True):
            mean, variance = batch.moments(state, covariates)
            mean = mean.reshape(len(rows), -1)
            require_finite(mean + variance[:, None])
            if not latent:
                variance += _noise(model, values, new, batch.members.ravel())
            if (known := fitted >= 0).any():
                mean[known] = _at_fitted_sites(state, fitted[known], covariates[rows[known]])
                variance[known] = 0.0
            means.append(mean.T)
            variances.append(np.broadcast_to(variance, mean.T.shape))
        yield rows, np.ascontiguousarray(np.vstack(means)) + offset[rows], np.vstack(variances)


def _at_fitted_sites(
    state: Conditioned, sites: Int[np.ndarray, " rows"], covariates: Float[np.ndarray, "rows p"]
) -> Float[np.ndarray, "rows fields"]:
    """The predictor in each draw of a latent field, which holds these sites' own nuggets."""
    p, weights = covariates.shape[1], np.asarray(state.weights.mean)
    return np.asarray(state.values)[sites, p:] + covariates @ weights[len(weights) - p :]


def _unexplained(batches: Sequence[tuple[np.ndarray, Batch, Any]], state: Conditioned) -> float:
    """The typical variance of the field given the data, from a few of the batches."""
    some = batches[:: 1 + len(batches) // 4]
    variances = [each.moments(state, covariates)[1] for _, each, covariates in some]
    return float(np.median(np.concatenate(variances)))


def map_draws(
    model: Conditioning,
    trend: Trend,
    parameters: Sequence[Values],
    new: Rows,
    latent: bool | Bool[np.ndarray, " rows"],
    draws: int,
    seed: int,
    n_frequencies: int | None = None,
    economy: Economy | None = None,
    sizes: tuple[int, int] = (NEAR, FAR),
    shared: SharedNuggets | None = None,
) -> Iterator[tuple[slice, Float[np.ndarray, "some rows"]]]:
    """Some of the draws at a time, with their numbers. They take the parameter draws in turn.

    The knot weights and coefficients come from their posterior. The residual is a prior draw at
    old and new sites, corrected by kriging its misfit to the data. Rows that are `latent` have no
    nugget.
    """
    plan, rng, n = model.plan, np.random.default_rng(seed), len(new.sites)
    batches = []
    for rows, kriging, _ in _tiers(plan, new, economy, sizes):
        covariates = packed.product(new.take(rows).covariates, trend.scale)
        batches += [(rows[batch.rows], batch, covariates) for batch in kriging.batches()]
    used = np.unique(np.concatenate([np.unique(b.sets[b.sets >= 0]) for _, b, _ in batches]))
    sites, p = np.r_[np.asarray(plan.coords)[used], new.sites], trend.scale.shape[1]
    offset, noisy = new.covariates @ trend.mean, ~np.broadcast_to(latent, n)
    shared = shared or SharedNuggets(site=np.arange(n), fitted=np.full(n, -1))
    known = np.flatnonzero(noisy & (shared.fitted >= 0))
    turn, parameters = len(parameters), in_rounds(parameters, draws, n + len(plan.coords))
    each = -(-draws // len(parameters))

    for k, state in enumerate(states(model, parameters)):
        if not k:
            simulate = prior_simulator(
                plan,
                state.process,
                sites,
                new=n,
                unexplained=partial(_unexplained, batches, state),
                n_frequencies=n_frequencies,
                random_knots="knots" in parameters[0],
            )
        prior = simulate(jax.random.fold_in(jax.random.key(seed), k), state.process, each)
        noise = np.sqrt(np.asarray(state.noise)[used, None]) * rng.standard_normal(
            (len(used), each)
        )
        mean, factor = map(np.asarray, state.weights)
        # A latent model brings its own draws of the weights, each with its values.
        picks = (k // turn * each + np.arange(each)) % (state.values.shape[1] - p)
        misfit = np.asarray(state.values)[:, p + picks]
        misfit[used] -= prior[: len(used)] + noise
        if mean.ndim == 2:
            weights = mean[:, picks]
        else:
            weights = mean[:, None] + np.linalg.solve(
                factor.T, rng.standard_normal((len(mean), each))
            )
        field = np.array(prior[len(used) :])
        for rows, batch, covariates in batches:
            field[rows] += batch.corrected(state, covariates, weights, misfit)
        if noisy.any():
            sd = noisy * np.sqrt(_noise(model, parameters[k], new, np.arange(n)))
            field += sd[:, None] * rng.standard_normal((shared.site.max() + 1, each))[shared.site]
        if len(known):
            covariates = new.take(known).covariates @ trend.scale
            field[known] = _at_fitted_sites(state, shared.fitted[known], covariates)[:, picks]
        yield dealt(field.T + offset, k, len(parameters), draws)


def in_rounds(parameters: Sequence[Values], draws: int, values_a_map: int) -> list[Values]:
    """The parameter draws, repeated so often that each turn's share of the maps fits in memory."""
    rounds = -(-draws * values_a_map // (len(parameters) * _MOST_VALUES))
    return (list(parameters) * rounds)[:draws]


def dealt(maps: np.ndarray, turn: int, turns: int, draws: int) -> tuple[slice, np.ndarray]:
    """The numbers of the draws that fall to one turn of so many, and enough `maps` for them."""
    require_finite(maps)
    return slice(turn, None, turns), maps[: len(range(turn, draws, turns))]


def require_finite(values: np.ndarray) -> None:
    """Refuse predictions that a failed factorisation has spoilt."""
    if not np.isfinite(values).all():
        raise FitError(
            "The covariance is not positive definite among the neighbours of some new sites. "
            "Fit with a larger nugget or a rougher covariance."
        )
