"""The scheme of a treed model's Gibbs sampler: starting it, and reading its statistics."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.tuning import choose_tuning
from bigspatial_jax.base import Ability, FitError
from bigspatial_jax.inference.chains import Chains, Record, start_chains
from bigspatial_jax.inference.target import Point
from bigspatial_jax.models.treed import notation, tree_moves
from bigspatial_jax.models.treed.covariance import TreedModel
from bigspatial_jax.models.treed.guide import Guide, Partition
from bigspatial_jax.models.treed.sampler import RandomTrees
from bigspatial_jax.models.treed.target import TreedTarget
from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.posterior import MOST_DRAWS, Draws, GaussianModel, Result, Scheme
from bigspatial_jax.posterior.problem import Problem, suited_plan
from bigspatial_jax.runtime import device_count, progress, transforms

# With a fixed tree and at most this many parameters, the usual samplers are the faster.
_FEW_PARAMETERS = 16
_PILOT_BLOCKS, _PILOT_STEPS = 1500, 30
_SMALL, _LARGE = 5000, 50_000
_START_DEPTH = 3


def uses_gibbs(problem: Problem) -> bool:
    """Whether this fit is for `RandomTrees`."""
    options = problem.options
    if not isinstance(problem.covariance, TreedModel) or options.method != "mcmc":
        return False
    if not options.fixed_tree:
        return True
    if options.lacking(Ability.GAUSSIAN, Ability.FIXED_KNOTS):
        return False
    many = options.sampler == "auto" and problem.space.dimension > _FEW_PARAMETERS
    return many or (options.sampler == "gibbs" and problem.space.dimension > 0)


def most_draws(problem: Problem) -> int:
    """Where chains stop, short of the goal. On large data they seldom agree on a tree anyway."""
    return int(np.clip(2_000_000 // len(problem.data.response) // 50 * 50, 100, MOST_DRAWS))


def _guess(problem: Problem) -> Float[Array, " dimension"]:
    """A middling range, and as much noise as signal."""
    return problem.space.unconstrain(problem.covariance.guesses(problem.data.scales())[3])


def tree_target(problem: Problem, model: GaussianModel) -> TreedTarget:
    """Chains are shared among the devices, so each runs the model on one."""
    plan = model.plan
    sizes = len(plan.layout.blocks), plan.system, len(plan.knots)
    tuning = choose_tuning(*sizes, once=True, devices=1, columns=model.values.shape[1])
    return TreedTarget(model.with_plan(plan.retuned(tuning)), _guess(problem))


def begin_trees(problem: Problem, plan: Plan, show: bool = False) -> tuple[Plan, Chains]:
    """Chains at their starting trees, with a rough stationary fit in every region."""
    progress.announce(show, f"finding a start: {problem.size(plan)}")
    target = tree_target(problem, problem.model(plan))
    starts = _starting_trees(problem, target)
    values = np.asarray(target.model.values)
    products = values.T @ values
    trend = np.linalg.solve(products[:-1, :-1] + np.eye(len(products) - 1), products[:-1, -1])
    pilot = _pilot(problem, target, trend)
    n, fixed = len(plan.coords), problem.options.fixed_tree
    sampler = RandomTrees(
        moves=0 if fixed else 32 if n <= _SMALL else 64,
        sweeps=2 if n <= _LARGE else 1,
        warmup_steps=(25 if fixed else 50) * (2 if n <= _LARGE else 1),
        # Of small regions the guide is a poor judge, and their likelihood is cheap.
        screen=0.0 if n <= _SMALL else 2.5,
    )
    each = [Point(Partition(tree, pilot.own, pilot.shared), np.nan, trend) for tree in starts]
    points = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    found = transforms.to_host(problem.space.constrain(target.position(pilot))[0])
    return suited_plan(problem, plan, found), start_chains(sampler, target, points)


def _starting_trees(problem: Problem, target: TreedTarget) -> list[Tree]:
    """The user's tree; or else one region and several in turn, so that R-hat can compare them."""
    treed, options = target.treed, problem.options
    starts = [treed.tree] * options.chains
    if (prior := treed.prior) is None:
        return starts
    sites, knots = np.split(np.asarray(target.points), [len(target.cell_of)])
    if options.tree is None:
        rng, cap = np.random.default_rng([options.seed, 3]), treed.tree.max_depth
        groups = [(sites, prior.min_sites), (knots, prior.min_knots)]
        for chain in range(1, options.chains, 2):
            nested = notation.random_tree(rng, groups, prior.may_split, min(_START_DEPTH, cap))
            starts[chain] = notation.to_arrays(nested, cap)
    return starts


def _pilot(problem: Problem, target: TreedTarget, trend: Float[np.ndarray, " p"]) -> Partition:
    """Fisher scoring of the stationary model, on a sample of the blocks."""
    partition = target.partition(target.treed.tree, _guess(problem))
    stride = -(-len(target.systems) // _PILOT_BLOCKS)
    for _ in range(_PILOT_STEPS):
        partition, remaining = _scoring_step(target, partition, trend, stride)
        if not remaining > 0.5:
            break
    if not np.isfinite(remaining):
        raise FitError("No start was found for the parameters; check fixed values and priors.")
    return partition


@eqx.filter_jit
def _scoring_step(
    target: TreedTarget, partition: Partition, trend: np.ndarray, stride: int
) -> tuple[Partition, Array]:
    guide = Guide(target.cells, target.guide_terms(partition, jnp.asarray(trend), stride))
    posterior, k = guide.stationary(), partition.own.shape[1]
    now = jnp.r_[partition.own[0], partition.shared]
    step = posterior.mean - now
    # Whole steps can swing to and fro where the data say little.
    step *= 0.8 / jnp.abs(step).max(initial=1.0)
    moved = Partition(partition.tree, partition.own + step[:k], partition.shared + step[k:])
    return moved, jnp.linalg.norm(posterior.standardize(now))


def move_rates(statistics: Draws) -> dict[str, Any]:
    """For each tree move, the share accepted of those that could be tried; NaN if none could."""
    rates = {}
    for name in tree_moves.MOVES:
        if (tried := statistics.get(f"{name}_tried")) is not None:
            accepted = statistics[f"{name}_accepted"].sum()
            rates[f"{name}_acceptance_rate"] = float(
                accepted / tried.sum() if tried.any() else np.nan
            )
    return rates


def _with_rates(problem: Problem, chains: Chains, result: Result) -> Result:
    found = result.diagnostics | move_rates(result.statistics)
    return dataclasses.replace(result, diagnostics=found)


def _watched(problem: Problem, kept: Record) -> Draws:
    """Chains on unlike trees can agree in all the parameters."""
    fit = kept.statistics["log_likelihood"]
    return (
        {"log_likelihood": np.asarray(fit)} if problem.options.random_tree and np.ptp(fit) else {}
    )


_ADVICE = (
    "On large data, chains seldom agree on one tree: predictions then average over theirs, but "
    "the chances of the trees are not to be trusted."
)
SCHEME = Scheme(
    RandomTrees,
    suits=uses_gibbs,
    begin=begin_trees,
    target=lambda problem, model, _: (tree_target(problem, model), device_count()),
    most_draws=most_draws,
    finish=_with_rates,
    watched=_watched,
    advice=lambda problem: _ADVICE if problem.options.random_tree else None,
)
