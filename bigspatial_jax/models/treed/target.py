"""A treed model as its sampler sees it, with a likelihood that recomputes only what has changed."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bigspatial_jax.approximation.partial import Labelled, PartialPass, Terms
from bigspatial_jax.approximation.process import SplitProcess
from bigspatial_jax.covariance.base import AbstractCovariance, cross, localize_all, precomputed
from bigspatial_jax.covariance.fields import RegionField
from bigspatial_jax.geometry.blocks import block_numbers, compact_blocks
from bigspatial_jax.inference.target import Point
from bigspatial_jax.models.treed.apart import region_terms
from bigspatial_jax.models.treed.covariance import SHARES, TREE_VALUES, TreedModel
from bigspatial_jax.models.treed.guide import Cells, Partition
from bigspatial_jax.models.treed.site_scores import site_scores
from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.posterior import GaussianModel, Values
from bigspatial_jax.runtime.transforms import map_batch

_FEWEST_CELLS, _MOST_CELLS = 64, 4096
# With so many blocks, a second pass for those inside a region repays its compilation.
_MANY_BLOCKS = 600


class Workings(NamedTuple):
    """The terms at a partition; the regions of the sites, then the knots; y less the trend.

    Where regions are computed alone, there is one term for each.
    """

    partition: Partition
    regions: Int[Array, " sites_and_knots"]
    terms: Terms | Float[Array, " regions"]
    residual: Float[Array, " rows"]
    known: Bool[Array, ""]


def _tree_values(tree: Tree) -> Values:
    return dict(zip(TREE_VALUES, (tree.axis, tree.cut, tree.region), strict=True))


def _between(covariance: AbstractCovariance, rows: Array, columns: Array) -> Float[Array, "n m"]:
    return cross(covariance, localize_all(covariance, rows), localize_all(covariance, columns))


class TreedTarget(eqx.Module):
    """See `sampler.TreeTarget`. The model's plan must be for one device."""

    model: GaussianModel
    partial: PartialPass
    cells: Cells
    # The sites, then the knots, in the tree's coordinates.
    points: Float[Array, "sites_and_knots axes"]
    cell_of: Int[Array, " n"]
    systems: Int[Array, "blocks system"]
    block: int = eqx.field(static=True)
    # Where a partition's parameters lie in a position.
    own: Int[Array, "regions k"]
    shared: Int[Array, " s"]

    def __init__(self, model: GaussianModel, guess: Float[Array, " dimension"]) -> None:
        self.model, self.partial = model, PartialPass(model.plan)
        plan, treed, n = model.plan, self.treed, len(model.plan.coords)
        self.points = jax.jit(jax.vmap(treed.chart.__call__))(jnp.r_[plan.coords, plan.knots])

        count, places = len(treed.regional.regions), model.space.places()
        own = [p.reshape(count, -1) for name, p in places.items() if treed.regional.varies(name)]
        self.own = jnp.asarray(np.hstack([np.zeros((count, 0), dtype=int), *own]))
        self.shared = jnp.asarray(np.setdiff1d(np.arange(model.space.dimension), self.own))

        layout = plan.small_blocks()
        self.systems, self.block = jnp.asarray(layout.systems), layout.blocks.shape[1]

        points, chart = np.asarray(self.points[:n]), treed.chart
        may_split = treed.prior.may_split if treed.prior else chart.high > chart.low
        scaled = points[:, may_split] / (chart.high - chart.low)[may_split]
        members = compact_blocks(scaled, -(-n // int(np.clip(n // 4, _FEWEST_CELLS, _MOST_CELLS))))
        real, self.cell_of = members >= 0, jnp.asarray(block_numbers(members))
        entries = np.r_[self.own[0], self.shared]
        middle, spread = model.space.moments(entries, guess) if len(entries) else np.zeros((2, 0))
        centres = points[members].mean(axis=1, where=real[..., None])
        limits = chart.low, chart.high, may_split, treed.prior.min_sites if treed.prior else 0
        self.cells = Cells(centres, real.sum(axis=1).astype(float), *limits, middle, spread**-2)

    @property
    def treed(self) -> TreedModel:
        assert isinstance(self.model.covariance, TreedModel)
        return self.model.covariance

    def partition(self, tree: Tree, position: Array) -> Partition:
        """The parameters of a position, sorted by region."""
        position = jnp.asarray(position)
        return Partition(jax.tree.map(jnp.asarray, tree), position[self.own], position[self.shared])

    def position(self, partition: Partition) -> Float[Array, " dimension"]:
        """The inverse of `partition`."""
        position = jnp.zeros(self.model.space.dimension).at[self.own].set(partition.own)
        return position.at[self.shared].set(partition.shared)

    def _values(self, partition: Partition) -> Values:
        return self.model.space.constrain(self.position(partition))[0]

    def with_knots(self, knots: Array, count: Array) -> "TreedTarget":
        """The same target, given random knots."""
        model = self.model.with_knots(knots, count)
        places = jax.vmap(self.treed.chart.__call__)(model.knots(model.space.fixed)[0])
        points = self.points.at[len(self.cell_of) :].set(places)
        return eqx.tree_at(lambda target: (target.model, target.points), self, (model, points))

    def given(self, partition: Partition, trend: Array) -> tuple[GaussianModel, Values]:
        """The model of the response less this trend, and its values at a partition."""
        model = eqx.tree_at(lambda model: model.values, self.model, self._residual(trend)[:, None])
        return model, self._values(partition) | _tree_values(partition.tree)

    def _regions(self, tree: Tree) -> Int[Array, " sites_and_knots"]:
        return jax.vmap(tree.locate)(self.points)

    def counts(self, regions: Array) -> tuple[Int[Array, " regions"], Int[Array, " regions"]]:
        """The sites and the knots in each region."""
        sites, knots = jnp.split(regions, [len(self.cell_of)])
        return jnp.bincount(sites, length=len(self.own)), jnp.bincount(knots, length=len(self.own))

    def log_prior(self, partition: Partition) -> Float[Array, ""]:
        """Of the tree and of the parameters that it uses, but for the least sites and knots."""
        treed, used = self.treed, partition.tree.used(len(self.own))
        total = jnp.zeros(())
        for name, (_, density) in self.model.space.pieces(self.position(partition)).items():
            if treed.regional.varies(name):
                density = jnp.where(used, density.reshape(len(used), -1).sum(axis=1), 0.0)
            total += density.sum()
        if treed.prior is not None:
            total += treed.prior.log_density(partition.tree, treed.chart)
        return total

    def _residual(self, trend: Array) -> Float[Array, " rows"]:
        return self.model.values @ jnp.append(-trend, 1.0)

    def blank(self, partition: Partition, trend: Array) -> Workings:
        """Workings from which the next likelihood, given this trend, is computed in full."""
        regions, residual = self._regions(partition.tree), self._residual(trend)
        plan = self.model.plan
        alone = self.treed.separate and len(plan.knots) and plan.taper is None
        terms = jnp.zeros(len(self.own)) if alone else self.partial.zeros()
        return Workings(partition, regions, terms, residual, jnp.asarray(False))

    def _altered(
        self, partition: Partition, regions: Array, old: Workings
    ) -> Bool[Array, " regions"]:
        """The regions in which every term may differ from that of the `old` workings."""
        everywhere = ~old.known | jnp.any(partition.shared != old.partition.shared)
        altered = everywhere | jnp.any(partition.own != old.partition.own, axis=1)
        if not len(self.model.plan.knots):
            return altered
        # Knots tie together all the sites of a separate region, and all of a knitted covariance.
        moved = regions != old.regions
        altered = altered.at[regions].max(moved).at[old.regions].max(moved)
        return altered | (altered.any() & (not self.treed.separate))

    def log_likelihood(self, partition: Partition, old: Workings) -> tuple[Array, Workings]:
        """Given the trend in `old`. It is −∞ if a region has too few sites or knots."""
        model, treed, tree, n = self.model, self.treed, partition.tree, len(self.cell_of)
        regions, allowed = old.regions, jnp.asarray(True)
        if (prior := treed.prior) is not None:

            def relocate() -> tuple[Array, Array]:
                sites, knots = self.counts(regions := self._regions(tree))
                enough = (sites >= prior.min_sites) & (knots >= prior.min_knots)
                return regions, jnp.all(enough | ~tree.used(len(self.own)))

            same = eqx.tree_equal(tree, old.partition.tree)
            regions, allowed = jax.lax.cond(same, lambda: (old.regions, allowed), relocate)

        values = self._values(partition)
        noise, y, within = model.pooled(treed.nuggets(values)[regions[:n]], old.residual[:, None])
        rows, homes = Labelled(regions[:n], noise, y[:, 0]), regions[n:]
        altered = self._altered(partition, regions, old) & allowed
        if isinstance(old.terms, Terms):
            changed = (altered[regions] | ((regions != old.regions) & allowed))[:n]
            terms: Any = self._block_terms(old.terms, changed, values, homes, rows)
        else:
            used = tree.used(len(self.own))
            kept = jnp.where(used, old.terms, 0.0)
            given = self.partial, treed.regional.interior(values), *model.knots(values), homes, rows
            terms = region_terms(kept, altered & used, *given)
        total = sum(part.sum() for part in jax.tree.leaves(terms))
        total -= len(old.residual) * np.log(2 * np.pi) / 2
        if within is not None:
            total -= 0.5 * (within.matrix[0, 0] + within.log_determinant)
        workings = Workings(partition, regions, terms, old.residual, jnp.asarray(True))
        return jnp.where(allowed, total, -jnp.inf), workings

    def _block_terms(
        self, old: Terms, changed: Array, values: Values, homes: Array, rows: Labelled
    ) -> Terms:
        """Away from the borders, the covariance is a region's own, which is cheaper."""
        plan, treed, (places, count) = self.model.plan, self.treed, self.model.knots(values)
        interior, knots, alike = treed.regional.interior(values), jnp.c_[places, homes], None
        if treed.separate:
            process = plan.process(treed.apart(interior, RegionField), knots, count)
        else:
            process = plan.process(treed.build(values, RegionField), knots, count)
            if not len(knots) and len(plan.layout.blocks) >= _MANY_BLOCKS:
                alike = plan.process(interior, knots)
        return self.partial.update(old, process, rows, changed, alike)

    def guide_terms(self, partition: Partition, trend: Array, stride: int = 1) -> Array:
        """Each cell's [H | h], expanded about this partition, from one block in `stride`."""
        systems = self.systems[::stride]
        terms = self.system_terms(partition, trend, systems)
        cells = self.cell_of[systems[:, -self.block :]]
        return jnp.zeros((len(self.cells.sizes), *terms.shape[2:])).at[cells].add(terms)

    def system_terms(self, partition: Partition, trend: Array, systems: Array) -> Array:
        """The same for each site of the blocks of some `systems`."""
        model, treed, k = self.model, self.treed, partition.own.shape[1]
        size, regions = k + len(partition.shared), self._regions(partition.tree)
        site_regions, knot_regions = jnp.split(regions, [len(self.cell_of)])
        residual, now = self._residual(trend)[:, None], self._values(partition)
        # Knots count only under a process of low rank, whose posterior lies far from the parent's.
        knots, count = model.knots(now)
        knots = jnp.c_[knots, knot_regions][: len(knots) * model.plan.low_rank]

        def ingredients(step: Array) -> tuple:
            own, shared = partition.own + step[:k], partition.shared + step[k:]
            values = self._values(Partition(partition.tree, own, shared))
            noise, y, _ = model.pooled(treed.nuggets(values)[site_regions], residual)
            covariance = precomputed(treed.build(values, RegionField))
            return (covariance, _between(covariance, knots, knots)), noise, y[:, 0]

        # Linearised once here, so that no block repeats the work that concerns whole regions.
        (field, noise, y), slope = jax.linearize(ingredients, jnp.zeros(size))
        fields, noises, _ = jax.vmap(slope)(jnp.eye(size))
        process = SplitProcess(treed.build(now, RegionField), knots, count)

        def block_terms(_: None, members: Array) -> Array:
            sites = jnp.c_[model.plan.coords[members], regions[members]]

            def matrix(step: Array) -> Array:
                moved, among = jax.tree.map(
                    lambda at, slopes: at + jnp.tensordot(step, slopes, 1), field, fields
                )
                found = _between(moved, sites, sites)
                if len(knots):
                    # The kriging weights are optimal, so to first order they may be held.
                    weights = process.at(sites)[1] @ process.knot_whitener
                    half = (_between(moved, sites, knots) - 0.5 * weights @ among) @ weights.T
                    lost = jnp.diagonal(found - 2 * half)
                    found = half + half.T + model.plan.residual * jnp.diag(lost)
                diagonal = noise[members] + step @ noises[:, members]
                return found + jnp.eye(len(members)) * diagonal

            score, information = site_scores(matrix, size, y[members], members >= 0, self.block)
            own = partition.own[regions[members[-self.block :]]]
            theta = jnp.c_[own, jnp.tile(partition.shared, (self.block, 1))]
            linear = score + jnp.sum(information * theta[:, None], axis=2)
            terms = jnp.concatenate([information, linear[..., None]], axis=2)
            return jnp.where(jnp.isfinite(terms).all(), terms, 0.0)

        return map_batch(block_terms, None, systems, 1)

    def own_places(self, name: str) -> tuple[int, ...]:
        """Of a parameter's entries among a region's own. A shared or fixed one has none."""
        places = self.model.space.places().get(name, -1)
        return tuple(np.flatnonzero(np.isin(self.own[0], places)).tolist())

    def range_places(self) -> tuple[int, ...]:
        """Of a region's own range, or of those along its axes."""
        return sum(map(self.own_places, ("range", "range_1", "range_2")), ())

    def nugget_place(self) -> int | None:
        """Among a region's own parameters, if the nugget is one of them."""
        return next(iter(self.own_places("nugget")), None)

    @eqx.filter_jit
    def own_prior(self, partition: Partition, place: int) -> tuple[Array, Array]:
        """A grid across the prior of one of a region's parameters, and the log density there."""
        mean, precision = self.cells.prior_mean[place], self.cells.prior_precision[place]
        grid, position = mean + np.linspace(-12, 6, 121) / precision**0.5, self.position(partition)
        positions = jax.vmap(position.at[self.own[0, place]].set)(grid)
        return grid, jax.vmap(self.model.space.constrain)(positions)[1]

    def record(self, partition: Partition) -> tuple[Point, Values]:
        """The posterior density with the trend integrated out, and what goes with the values."""
        tree, others = partition.tree, {}
        if self.treed.prior is not None:
            others = _tree_values(tree)
            others[SHARES] = self.counts(self._regions(tree))[0] / len(self.cell_of)
        log_likelihood, state = self.model.condition(self._values(partition) | others)
        trend = tuple(state.weights.last(self.model.values.shape[1] - 1))
        density = log_likelihood + self.log_prior(partition)
        return Point(self.position(partition), density, trend), others
