"""A Gibbs sampler for a treed model: the tree, each region's parameters, then the trend."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bigspatial_jax.inference.chains import AbstractSampler, Record
from bigspatial_jax.inference.target import Point
from bigspatial_jax.models.treed.guide import Cells, Guide, Partition
from bigspatial_jax.models.treed.knitted import strips
from bigspatial_jax.models.treed.knitted.modes import Mirrors, reflect
from bigspatial_jax.models.treed.moves import metropolis, region_moves, roaming, tree_moves
from bigspatial_jax.models.treed.moves.metropolis import Candidate, Move, PartitionState
from bigspatial_jax.runtime import linalg

# In the order of `tree_moves.MOVES`. A move's must equal that of its reverse.
_CHANCES = np.array([0.22, 0.22, 0.08, 0.16, 0.04, 0.04, 0.08, 0.08, 0.08])
# The moves whose tries are among the statistics.
COUNTED = (*tree_moves.MOVES, "nudge", "peel", "rejoin", "stir", "reflect", "roam")
# A tree with so many regions has the sampler's `moves` in a draw, on average.
_USUAL_LEAVES = 4
# Of the warm-up: the most renewals of the guide, and the part that only seeks a higher density.
_RENEWALS, _CLIMBING = 8, 0.3
_TREND_EVERY = 5
# After a search, the sweeps that do not slide redraw. They do so less often if under half of that
# is accepted.
_LEAST_REDRAWS = 0.2
# A draw begins with so many roams for each sweep and each vague region.
_ROAMS = 2


class TreeTarget(Protocol):
    """What the sampler needs of a model. `trend` is its coefficients, standardised."""

    cells: Cells

    def log_prior(self, partition: Partition) -> Array: ...

    def blank(self, partition: Partition, trend: Array) -> Any:
        """Workings from which the next likelihood, given this trend, is computed in full."""

    def log_likelihood(self, partition: Partition, workings: Any) -> tuple[Array, Any]: ...

    def guide_terms(self, partition: Partition, trend: Array) -> Array: ...

    def record(self, partition: Partition) -> tuple[Point, dict[str, Array]]:
        """The point, whose extras are the trend's mean and precision factor; and the tree."""


class TreeChain(eqx.Module):
    """One chain. `merit` is each kind of region step's total squared jump, and its tries.

    If the chain starts from a search, a last column has the redraws that were accepted, and tried.
    """

    partition: Partition
    trend: Float[Array, " p"]
    terms: Float[Array, "cells parameters parameters_and_one"]
    merit: Float[Array, "2 kinds"]
    straightened: region_moves.Straightened | None = None
    coupled: region_moves.Coupled | None = None
    mirrors: Mirrors | None = None
    sightings: strips.Sightings | None = None


class _Loop(NamedTuple):
    """Of the `number` of steps so far, some `moved` the tree. They end when the `clock` is at 1."""

    number: Array
    clock: Array
    moved: Array
    state: PartitionState
    tried: Array
    accepted: Array
    merit: Array


class RandomTrees(AbstractSampler):
    """A draw is tree moves (no `moves` for a fixed tree), and `sweeps` over the parameters.

    The moves come in continuous time, at a rate in proportion to the number of regions, so that
    each part of a large tree is tried as often as that of a small one. Their ratios allow for it.
    Each chain renews its guide and learns which steps pay during the warm-up, and then keeps both.
    """

    threaded = True

    moves: int = eqx.field(static=True)
    sweeps: int = eqx.field(static=True)
    warmup_steps: int = eqx.field(static=True)
    screen: float = eqx.field(static=True)
    # Of the searches, if the chains start with guides from those, which then stay as they are.
    searches: dict[str, Any] | None = None
    # A sweep begins with so many steps of all the regions together. Of two, the first reflects.
    together: int = eqx.field(static=True, default=1)
    # If strips are peeled: the places of the ranges among a region's parameters.
    strips: tuple[int, ...] | None = eqx.field(static=True, default=None)
    # If regions roam when their data say little.
    places: roaming.Places | None = None

    @property
    def name(self) -> str:
        return "gibbs + trees" if self.moves else "gibbs"

    @property
    def warmup(self) -> int:
        return self.warmup_steps

    def init(self, target: Any, point: Point) -> TreeChain:
        """The point's position is a `Partition`, and its extras are the trend."""
        cells, size = len(target.cells.sizes), len(target.cells.prior_mean)
        merit = jnp.ones((2, len(region_moves.KINDS)))
        return TreeChain(point.position, point.extras, jnp.zeros((cells, size, size + 1)), merit)

    def step(
        self, key: PRNGKeyArray, target: Any, state: TreeChain, iteration: Array
    ) -> tuple[TreeChain, Record]:
        moves_key, trend_key = jax.random.split(key)
        adapting = iteration < self.warmup
        # Renewals are closer together early on, when the chain moves fastest.
        count = min(_RENEWALS, 3 + self.warmup // 12)
        renewals = (np.linspace(0, 0.93, count) ** 2 * self.warmup).astype(int)
        renewed, terms = partial(target.guide_terms, state.partition, state.trend), state.terms
        if self.searches is None:
            terms = jax.lax.cond(jnp.any(iteration == renewals), renewed, lambda: state.terms)
        end, counts = self._moved(moves_key, target, state, Guide(target.cells, terms), iteration)

        def recorded() -> tuple[Array, tuple[Point, dict[str, Array]]]:
            point, others = target.record(end.state.partition)
            trend, factor = point.extras
            if len(trend):
                noise = jax.random.normal(trend_key, (len(trend), 1))
                trend += linalg.solve_lower(factor, noise, True)[:, 0]
            return trend, (point, others)

        # With many covariates this is the costliest part, and the warm-up's records are dropped.
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(recorded)[1])
        trend, (point, others) = jax.lax.cond(
            ~adapting | (iteration % _TREND_EVERY == 1), recorded, lambda: (state.trend, blank)
        )
        statistics = {"acceptance_rate": counts["region"][1] / counts["region"][0]}
        for name in counts.keys() & COUNTED:
            statistics[f"{name}_tried"], statistics[f"{name}_accepted"] = counts[name]
        statistics["log_likelihood"] = point.log_density - end.state.logprior
        merit = jnp.where(adapting, 0.95 * end.merit + 0.01, state.merit)
        changes = {"partition": end.state.partition, "trend": trend, "terms": terms, "merit": merit}
        return replace(state, **changes), Record(point, statistics, others)

    def _tree_moves(self, chain: TreeChain) -> tuple[dict[str, Move], Float[np.ndarray, " moves"]]:
        """Those that come in continuous time, and their relative rates."""
        moves = tree_moves.MOVES if self.moves else {}
        if self.strips is None:
            return moves, _CHANCES
        rates = np.r_[_CHANCES, [*strips.RATES.values()]]
        return moves | strips.moves(self.strips, chain.sightings), rates

    def _moved(
        self,
        key: PRNGKeyArray,
        target: TreeTarget,
        chain: TreeChain,
        guide: Guide,
        iteration: Array,
    ) -> tuple[_Loop, dict[str, tuple[Array, Array]]]:
        """All the moves of one draw, in one loop, so that the likelihood is compiled once.

        The second result is how often each was tried, and accepted.
        """
        climbing = iteration < _CLIMBING * self.warmup * (self.searches is None)
        payoff, redrawn = jnp.split(chain.merit[0] / chain.merit[1], [len(region_moves.KINDS)])
        payoff, redraw_chance = payoff**2, jnp.clip(2 * redrawn.sum(), _LEAST_REDRAWS, 1.0)
        kinds = jnp.log(payoff / payoff.sum() + 0.015)

        nudges = bool(self.moves) and self.searches is not None
        slides = bool(chain.partition.own.size)
        timed, chances = self._tree_moves(chain)
        others: dict[str, Move] = {"nudge": tree_moves.nudge} if nudges else {}
        if chain.mirrors is not None:
            others["reflect"] = partial(reflect, mirrors=chain.mirrors)
        # The last of the opening steps. The first stays put, and any others roam.
        opening = jnp.asarray(0)
        if self.places is not None:
            weights = roaming.vagueness(chain.partition, guide, self.places)
            opening = jnp.round(_ROAMS * self.sweeps * weights.sum()).astype(int)
            others["roam"] = partial(roaming.roam, places=self.places, weights=weights)
        place = {name: k for k, name in enumerate([*timed, "stay", "all", "region", *others])}

        def leaves(loop: _Loop) -> Array:
            return loop.state.partition.tree.leaves

        def sweep_length(loop: _Loop) -> Array:
            return self.together + leaves(loop) + nudges * (leaves(loop) - 1)

        def swept(loop: _Loop) -> Array:
            return loop.number - 1 - opening - loop.moved

        def advance(loop: _Loop) -> _Loop:
            which_key, kind_key, kernel_key, clock_key = jax.random.split(
                jax.random.fold_in(key, loop.number), 4
            )
            before = loop.state.partition
            sweep, turn = divmod(swept(loop), sweep_length(loop))
            turn += 1 - self.together
            redrawing = jax.random.bernoulli(jax.random.fold_in(kind_key, 1), redraw_chance)
            redrawing &= (sweep % 2 == 0) & (chain.straightened is not None)
            sliding = (sweep % 2 == 1) & slides
            # In the tree's order. That of the regions' numbers would depend on the chain's past.
            region = before.tree.region[jnp.argmax(jnp.cumsum(before.tree.region >= 0) >= turn)]
            kind = jax.random.categorical(kind_key, kinds)
            phases = {"stay": loop.number == 0, "roam": loop.number <= opening}
            phases |= {"timed": loop.clock < 1, "reflect": turn < 0, "all": turn <= 0}
            phases |= {"nudge": turn > leaves(loop)}
            numbers: Any = place | {"timed": jax.random.categorical(which_key, np.log(chances))}
            due = {name: now for name, now in phases.items() if name in numbers}
            which = jnp.select([*due.values()], [numbers[name] for name in due], place["region"])

            def in_region(key: PRNGKeyArray, partition: Partition, guide: Guide) -> Candidate:
                found = region_moves.update_region(key, partition, guide, region, kind)
                if (straight := chain.straightened) is not None:
                    given = key, partition, guide, straight, region
                    redraw = partial(region_moves.redraw_region, *given)
                    found = jax.lax.cond(redrawing, redraw, lambda: found)
                if slides:
                    slide = partial(region_moves.slide_region, key, partition, guide, region)
                    found = jax.lax.cond(sliding, slide, lambda: found)
                # Far out in the guide's tail, the true ratio may refuse a step up the density.
                floor = jnp.where(climbing, 0.0, -jnp.inf)
                return found._replace(log_ratio=jnp.maximum(found.log_ratio, floor))

            def in_all(key: PRNGKeyArray, partition: Partition, guide: Guide) -> Candidate:
                if chain.coupled is None:
                    return region_moves.update_all(key, partition, guide)
                return region_moves.update_coupled(key, partition, guide, chain.coupled)

            moves = [
                *timed.values(),
                lambda key, partition, guide: metropolis.candidate(partition, screened=False),
                in_all,
                in_region,
                *others.values(),
            ]

            def move(key: PRNGKeyArray, partition: Partition, guide: Guide) -> Candidate:
                found = jax.lax.switch(which, moves, key, partition, guide)
                rates = jnp.log(found.partition.tree.leaves / partition.tree.leaves)
                return found._replace(log_ratio=found.log_ratio + rates)

            state, info = metropolis.build_kernel(move, self.screen)(
                kernel_key, loop.state, target.log_prior, target.log_likelihood, guide
            )

            def jump() -> Array:
                about = guide.regions(before).take(region)
                moved = about.root @ (state.partition.own - before.own)[region]
                length = jnp.minimum(moved @ moved, 2.0 * len(moved))
                return jnp.stack([jnp.where(redrawing, info.is_accepted, length), 1.0])

            learning = (which == place["region"]) & (iteration < self.warmup) & ~sliding
            tried = loop.tried.at[which].add(info.is_possible)
            accepted = loop.accepted.at[which].add(info.is_accepted)
            gained = jax.lax.cond(learning, jump, lambda: jnp.zeros(2))
            merit = loop.merit.at[:, jnp.where(redrawing, -1, kind)].add(gained)
            rate = self.moves * chances.sum() / _USUAL_LEAVES * state.partition.tree.leaves
            wait = jax.random.exponential(clock_key) / rate
            clock = loop.clock + jnp.where(loop.number >= opening, wait, 0.0)
            moved = loop.moved + (which < place["stay"])
            return _Loop(loop.number + 1, clock, moved, state, tried, accepted, merit)

        # The trend has changed, so the first move stays put and only computes the likelihood.
        never, blank = jnp.asarray(-np.inf, dtype=float), target.blank(chain.partition, chain.trend)
        stale = PartitionState(chain.partition, target.log_prior(chain.partition), never, blank)
        counts, none = jnp.zeros(len(place), dtype=int), jnp.asarray(0)
        end = jax.lax.while_loop(
            lambda loop: swept(loop) < self.sweeps * sweep_length(loop),
            advance,
            _Loop(none, jnp.zeros(()), none, stale, counts, counts, chain.merit),
        )
        return end, {name: (end.tried[k], end.accepted[k]) for name, k in place.items()}
