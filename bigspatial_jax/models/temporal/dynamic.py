"""The dynamic model on shared knots (Banerjee et al. 2008, section 2.6), and its predictions.

y_t(s) = xᵀβ + level_t + b(s)ᵀa_t + noise, where b is the knot basis, and the level and a_t are
stationary autoregressions. The modified predictive process adds the lost variance to the noise.
Each response has a level of its own. A lasting field adds a basis whose weights never change.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from bigspatial_jax.approximation import kalman
from bigspatial_jax.approximation.gram import Gram
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.approximation.tuning import Tuning
from bigspatial_jax.base.errors import InputError
from bigspatial_jax.data import packed
from bigspatial_jax.data.observations import Observations, Rows
from bigspatial_jax.geometry import blocks
from bigspatial_jax.models.temporal.lost import LostPart
from bigspatial_jax.posterior import AbstractCovarianceModel, ParameterSpace, Trend, Values
from bigspatial_jax.posterior.gaussian import noise_floor, trend_columns
from bigspatial_jax.posterior.predictive import (
    Components,
    dealt,
    in_rounds,
    nugget_at,
    require_finite,
)
from bigspatial_jax.posterior.trend import prior_sds

_WIDEST = 512
# Of the matrices of all steps together; a gradient keeps about ten such sets.
_MOST_ENTRIES = 50_000_000


class Tiles(NamedTuple):
    """Rows in tiles that each lie within one step; a row number of −1 pads."""

    rows: Int[Array, "tiles width"]
    steps: Int[Array, " tiles"]
    sites: Float[Array, "tiles width read"]
    # Each row's weight on each level, which is that on the response's intercept.
    levels: Float[Array, "tiles width responses"]
    columns: Float[Array, "tiles width columns"]


def _steps(rows: Rows) -> Int[np.ndarray, " rows"]:
    return rows.sites[:, -1 - rows.marks].astype(int)


def _found(model: Any, name: str) -> Any:
    """An attribute of a model, or of any within it; or None."""
    while model is not None and not hasattr(model, name):
        model = getattr(model, "within", None)
    return getattr(model, name, None)


def _tiled(
    model: AbstractCovarianceModel, rows: Rows, columns: np.ndarray, first: int = 0
) -> Tiles:
    steps, sites = _steps(rows) - first, model.read(rows.sites)
    levels = rows.covariates[:, :: rows.covariates.shape[1] // rows.responses]
    typical = int(np.quantile(np.unique(steps, return_counts=True)[1], 0.9))
    members = blocks.tiles(steps, -(-typical // -(-typical // _WIDEST)))
    parts = members, steps[members[:, 0]], sites[members], levels[members], columns[members]
    return Tiles(*map(jnp.asarray, parts))


def require_room(steps: int, knots: int, trend: Trend) -> None:
    """Refuse at once more steps than the filter can hold."""
    columns = knots + len(trend.mean) + 2
    if steps * columns**2 > _MOST_ENTRIES:
        raise InputError(
            f"The times span {steps:,} steps, and with these knots the dynamic model takes "
            f"{_MOST_ENTRIES // columns**2:,}. Check the times; or use fewer knots, or time_model "
            f"separable."
        )


class DynamicModel(eqx.Module):
    """The posterior density of the parameters, with the states and β integrated out.

    The `plan` supplies the knots, and says whether the residual is kept.
    """

    space: ParameterSpace
    covariance: AbstractCovarianceModel
    plan: Plan
    tiles: Tiles
    known_variance: Float[Array, " rows"]
    steps: int = eqx.field(static=True)
    spreads: tuple[str, ...] = eqx.field(static=True)
    # Each knot's weight in the mean of each response's field, which is taken from its basis.
    centring: Float[Array, "responses knots"]

    def __init__(
        self,
        space: ParameterSpace,
        covariance: AbstractCovarianceModel,
        trend: Trend,
        data: Observations,
        plan: Plan,
    ) -> None:
        self.space, self.covariance = space, covariance
        # The filter is sequential, so the devices take whole evaluations or chains instead.
        self.plan = plan.retuned(Tuning(plan.tuning.lanes, plan.tuning.lanewise, 1))
        self.tiles = _tiled(covariance, data.rows, trend_columns(data, trend))
        self.known_variance = jnp.asarray(data.rows.known_variance + noise_floor(data))
        self.steps, self.spreads = int(_steps(data.rows).max()) + 1, trend.spreads
        rows, own = data.rows, np.ones((1, len(plan.knots)))
        if rows.marks:
            own = np.asarray(plan.knots)[:, -rows.marks :: rows.stride].T
        self.centring = jnp.asarray(
            own / own.sum(axis=1)[:, None] * bool(_found(covariance, "centred"))
        )

    def __call__(self, position: Float[Array, " dimension"]) -> tuple[Array, tuple[Array, ...]]:
        """The log posterior, and the conditional mean and precision factor of the trend's z."""
        values, log_prior = self.space.constrain(position)
        filtered = self.filter(values)
        trend = filtered.last.last(self.tiles.columns.shape[-1] - 1)
        return log_prior + filtered.log_likelihood, tuple(trend)

    def with_plan(self, plan: Plan) -> Self:
        """Itself: no tuning of a plan concerns the filter."""
        return self

    def process(self, values: Values) -> list[SplitProcess]:
        """The covariance in space, and that of any lasting field, split at the knots."""
        builders = filter(None, [self.covariance.build, _found(self.covariance, "lasting")])
        return [self.plan.process(build(values)) for build in builders]

    def features(
        self, processes: Sequence[SplitProcess], values: Values, tile: Tiles
    ) -> tuple[Float[Array, "width k"], Float[Array, " width"]]:
        """[knot basis | levels | lasting basis | columns] in a tile, and what the knots leave."""
        bases, lost = [], jnp.zeros(len(tile.sites))
        for process in processes:
            local, basis = process.at(tile.sites)
            lost += jnp.maximum(process.variance(local) - jnp.sum(basis**2, axis=1), 0.0)
            bases.append(basis)
        changing = bases[0] - tile.levels @ (self.centring @ processes[0].basis(processes[0].knots))
        level = tile.levels * jnp.sqrt(values["level_variance"])
        return jnp.hstack([changing, level, *bases[1:], tile.columns]), self.plan.residual * lost

    def filter(self, values: Values, beyond: tuple[int, int] = (0, 0)) -> kalman.Filtered:
        """Through the data's steps, and so many empty ones before and after them."""
        process = self.process(values)

        @jax.checkpoint
        def gram(tile: Tiles) -> tuple[Array, Array]:
            features, lost = self.features(process, values, tile)
            nugget = jax.vmap(self.covariance.nugget(values))(tile.sites)
            noise = lost + nugget + self.known_variance[tile.rows]
            white = features * ((tile.rows >= 0) / jnp.sqrt(noise))[:, None]
            return white.T @ white, jnp.sum(jnp.log(noise) * (tile.rows >= 0))

        grams, log_determinants = jax.lax.map(gram, self.tiles)
        grams = jax.ops.segment_sum(grams, self.tiles.steps + beyond[0], self.steps + sum(beyond))
        log_determinant = log_determinants.sum()
        if self.spreads:
            sds = jnp.asarray(prior_sds(self.spreads, values))
            first, log_determinant = Gram(grams[0], log_determinant).with_prior(sds)
            grams = grams.at[0].set(first)
        levels = jnp.full(self.tiles.levels.shape[-1], values["level_persistence"])
        persistence = jnp.append(jnp.full(len(self.plan.knots), values["persistence"]), levels)
        n = len(self.known_variance)
        return kalman.kalman_filter(grams, log_determinant, persistence, n)


def _beyond(model: DynamicModel, trend: Trend, new: Rows) -> tuple[int, int]:
    """How many steps the new rows reach before the data's first, and after their last."""
    first, last = int(_steps(new).min()), int(_steps(new).max())
    beyond = max(0, -first), max(0, last + 1 - model.steps)
    require_room(model.steps + sum(beyond), len(model.plan.knots), trend)
    return beyond


def _laid_out(
    model: DynamicModel, trend: Trend, new: Rows, beyond: tuple[int, int]
) -> Iterator[tuple[Int[np.ndarray, " rows"], Rows, Tiles]]:
    """The new rows in pieces of bounded size: their numbers, themselves, and their tiles."""
    for numbers, rows in packed.dense_pieces(new):
        yield (
            numbers,
            rows,
            _tiled(model.covariance, rows, rows.covariates @ trend.scale, -beyond[0]),
        )


def _noise(model: DynamicModel, values: Values, new: Rows) -> Float[np.ndarray, " rows"]:
    nugget = nugget_at(model.covariance, values, model.covariance.read(new.sites))
    return np.asarray(nugget) + new.known_variance


def _untiled(tiles: Tiles, found: Array | np.ndarray) -> np.ndarray:
    rows = np.asarray(tiles.rows)
    return np.asarray(found)[rows >= 0][np.argsort(rows[rows >= 0])]


@eqx.filter_jit
def _moments(model: DynamicModel, values: Values, new: Tiles, beyond: tuple[int, int]) -> Array:
    means, covariances = kalman.smooth(model.filter(values, beyond))
    process = model.process(values)

    def at(tile: Tiles) -> Array:
        features, lost = model.features(process, values, tile)
        variance = jnp.sum(features @ covariances[tile.steps] * features, axis=1)
        return jnp.stack([features @ means[tile.steps], variance + lost], axis=1)

    return jax.lax.map(at, new)


@eqx.filter_jit
def _fields(
    key: PRNGKeyArray,
    model: DynamicModel,
    values: Values,
    new: Tiles,
    beyond: tuple[int, int],
    draws: int,
) -> Array:
    states = kalman.sample_backward(key, model.filter(values, beyond), draws)
    process = model.process(values)
    return jax.lax.map(
        lambda tile: model.features(process, values, tile)[0] @ states[tile.steps], new
    )


_processes = eqx.filter_jit(DynamicModel.process)


def _training_sites(model: DynamicModel) -> Float[np.ndarray, "rows e"]:
    """Each row's site as the covariance reads it, and then its step."""
    tiles = model.tiles
    steps = np.broadcast_to(np.asarray(tiles.steps)[:, None], tiles.rows.shape)
    return np.c_[_untiled(tiles, tiles.sites), _untiled(tiles, steps)]


def marginals(
    model: DynamicModel, trend: Trend, parameters: Sequence[Values], new: Rows, latent: bool
) -> Iterator[tuple[Int[np.ndarray, " rows"], Components, Components]]:
    """As `predictive.marginals`, from the smoother. Past the last step, they are forecasts."""
    beyond = _beyond(model, trend, new)
    for numbers, rows, tiles in _laid_out(model, trend, new, beyond):
        found = np.stack([_untiled(tiles, _moments(model, v, tiles, beyond)) for v in parameters])
        require_finite(found)
        means, variances = np.moveaxis(found, -1, 0)
        if not latent:
            variances += [_noise(model, each, rows) for each in parameters]
        yield numbers, means + rows.covariates @ trend.mean, variances


def map_draws(
    model: DynamicModel,
    trend: Trend,
    parameters: Sequence[Values],
    new: Rows,
    latent: bool,
    draws: int,
    seed: int,
    n_frequencies: int | None = None,
) -> Iterator[tuple[slice, Float[np.ndarray, "some rows"]]]:
    """As `predictive.map_draws`: by backward sampling, plus a draw of what the knots lose."""
    if n_frequencies is not None:
        raise InputError(
            "The dynamic model draws its maps from its knots; leave out n_frequencies."
        )
    beyond, rng = _beyond(model, trend, new), np.random.default_rng(seed)
    sites = np.c_[model.covariance.read(new.sites), _steps(new)]
    training = _training_sites(model)
    lost = LostPart(sites, training, np.asarray(model.plan.metric))
    parameters = in_rounds(parameters, draws, values_a_map=len(sites) + len(training))
    each = -(-draws // len(parameters))
    for k, values in enumerate(parameters):
        state_key, lost_key = jax.random.split(jax.random.fold_in(jax.random.key(seed), k))
        # One key gives every piece the same states.
        pieces = [
            _untiled(tiles, _fields(state_key, model, values, tiles, beyond, each))
            for _, _, tiles in _laid_out(model, trend, new, beyond)
        ]
        field = np.vstack(pieces).T + new.covariates @ trend.mean
        if model.plan.residual:
            noise = nugget_at(model.covariance, values, training[:, :-1]) + model.known_variance
            field += lost.draw(
                lost_key,
                _processes(model, values),
                persistence=values["persistence"],
                noise=np.asarray(noise),
                draws=each,
            ).T
        if not latent:
            field = rng.normal(field, np.sqrt(_noise(model, values, new)))
        yield dealt(field, k, len(parameters), draws)
