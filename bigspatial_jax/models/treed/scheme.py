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
from bigspatial_jax.inference.chains import CHUNK, Chains, Record, start_chains
from bigspatial_jax.inference.target import Point
from bigspatial_jax.knots.sampler import scattered, sweep_length
from bigspatial_jax.models.treed import notation
from bigspatial_jax.models.treed.covariance import TreedModel
from bigspatial_jax.models.treed.guide import Guide, Partition
from bigspatial_jax.models.treed.moves import region_moves, roaming
from bigspatial_jax.models.treed.sampler import COUNTED, RandomTrees, TreeChain
from bigspatial_jax.models.treed.starts import settling
from bigspatial_jax.models.treed.target import TreedTarget
from bigspatial_jax.models.treed.tree import Tree
from bigspatial_jax.models.treed.with_knots import TreesAndKnots
from bigspatial_jax.posterior import MOST_DRAWS, Draws, GaussianModel, Result, Scheme
from bigspatial_jax.posterior.problem import Problem, suited_plan
from bigspatial_jax.runtime import device_count, numerics, one_device, progress, transforms
from bigspatial_jax.runtime.devices import Threads

# With a fixed tree and at most this many parameters, the usual samplers are the faster.
_FEW_PARAMETERS = 16
_PILOT_BLOCKS, _PILOT_STEPS = 1500, 30
_SMALL, _LARGE = 5000, 50_000
_LEAST_AGREEMENT = 0.9
_START_DEPTH, _SCREEN = 3, 2.5


def uses_gibbs(problem: Problem) -> bool:
    """Whether this fit is for `RandomTrees`."""
    options = problem.options
    if not isinstance(problem.covariance, TreedModel) or options.method != "mcmc":
        return False
    if not options.fixed_tree:
        return True
    if options.lacking(Ability.GAUSSIAN, Ability.FIXED_KNOTS) or problem.trend.spreads:
        return False
    many = options.sampler == "auto" and problem.space.dimension > _FEW_PARAMETERS
    return many or (options.sampler == "gibbs" and problem.space.dimension > 0)


def most_draws(problem: Problem) -> int:
    """Where chains stop, short of the goal."""
    rows = len(problem.data.response)
    work = 2_000_000 if rows <= _SMALL else 4_000_000
    return int(np.clip(work // rows // 50 * 50, 100, MOST_DRAWS))


def _guess(problem: Problem) -> Float[Array, " dimension"]:
    """A middling range, and as much noise as signal."""
    return problem.space.unconstrain(problem.covariance.guesses(problem.data.scales())[3])


def tree_target(problem: Problem, model: GaussianModel) -> TreedTarget:
    """Chains are shared among the devices, so each runs the model on one."""
    plan = model.plan
    sizes = len(plan.layout.blocks), plan.system, len(plan.knots)
    tuning = choose_tuning(*sizes, devices=1, columns=model.values.shape[1])
    return TreedTarget(model.with_plan(plan.retuned(tuning)), _guess(problem))


def begin_trees(problem: Problem, plan: Plan, show: bool = False) -> tuple[Plan, Chains]:
    """Chains at their starting trees, and any random knots."""
    plan, chains = _with_trees(problem, plan, show)
    if problem.knot_prior is not None:
        assert isinstance(chains.sampler, RandomTrees)
        states = chains.states, transforms.to_host(scattered(problem))
        chains = Chains(TreesAndKnots(chains.sampler, sweep_length(plan)), states, 0, None)
    return plan, chains


def _with_trees(problem: Problem, plan: Plan, show: bool) -> tuple[Plan, Chains]:
    """On small data, every region starts from a rough stationary fit."""
    progress.announce(show, f"finding a start: {problem.size(plan)}")
    target = tree_target(problem, problem.model(plan))
    values = np.asarray(target.model.values)
    products = values.T @ values
    trend = np.linalg.solve(products[:-1, :-1] + np.eye(len(products) - 1), products[:-1, -1])
    n, fixed = len(plan.coords), problem.options.fixed_tree
    if n > _SMALL and target.own.size:
        return _from_searches(problem, plan, target, trend, show)
    starts, pilot = _starting_trees(problem, target), _pilot(problem, target, trend)
    # Of small regions the guide is a poor judge, and without knots their likelihood is cheap.
    screened = n > _SMALL or (len(plan.knots) and not plan.low_rank)
    sampler = RandomTrees(
        moves=0 if fixed else 48,
        sweeps=1 if n > _LARGE else 2 if len(plan.knots) else 4,
        warmup_steps=(25 if fixed else 50) * (2 if n <= _LARGE else 1),
        screen=_SCREEN if screened else 0.0,
        places=roaming.places_in(target),
    )
    each = [Point(Partition(tree, pilot.own, pilot.shared), np.nan, trend) for tree in starts]
    points = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    return _suited(problem, plan, target, pilot), start_chains(sampler, target, points)


def _suited(problem: Problem, plan: Plan, target: TreedTarget, pilot: Partition) -> Plan:
    found = transforms.to_host(problem.space.constrain(target.position(pilot))[0])
    return suited_plan(problem, plan, found)


def _from_searches(
    problem: Problem, plan: Plan, target: TreedTarget, trend: np.ndarray, show: bool
) -> tuple[Plan, Chains]:
    """Each chain at the end of a search, or at the user's tree, with the guide about it."""
    options, treed = problem.options, target.treed
    pilot = settling.pilot(target, target.partition(treed.tree, _guess(problem)), trend)
    if (suited := _suited(problem, plan, target, pilot)) is not plan:
        target = tree_target(problem, problem.model(suited))
    searching = treed.prior is not None and options.tree is None
    progress.announce(show and searching, f"searching for trees, from {options.chains} starts")
    trees = _starting_trees(problem, target)

    def compile_ahead() -> None:
        with one_device(), numerics():
            sampler, (state,) = _settled_chains(target, settling.foreseen(target, pilot), searching)
            if sampler.in_threads():
                sampler.compile(target, state)

    # Much of compiling takes one core, and so does much of a search. If the former fails, the
    # chains compile for themselves, and report any error.
    with Threads(1) as pool:
        if searching and device_count() > 1 and len(plan.coords) <= _LARGE:
            pool.submit(compile_ahead)
        settled = settling.settle(target, pilot, trees, trend, options.seed, searching)
    sampler, each = _settled_chains(target, settled, searching)
    return suited, Chains(sampler, jax.tree.map(lambda *leaves: np.stack(leaves), *each), 0, None)


def _settled_chains(
    target: TreedTarget, settled: settling.Settled, searched: bool
) -> tuple[RandomTrees, list[TreeChain]]:
    found = {"searches_kept": settled.kept, "search_agreement": settled.agreement}
    # As arrays, they are no part of the compiled program.
    searches = jax.tree.map(np.asarray, found) if searched else {}
    starts: list[Any] = settled.starts
    *_, mirrors, seen, ranges = settled.knitting
    together = (starts[0].coupled is not None) + (mirrors is not None)
    moves, places = 0 if target.treed.prior is None else 16, roaming.places_in(target)
    merit: Any = np.ones((2, len(region_moves.KINDS) + 1))
    return RandomTrees(moves, 4, CHUNK, _SCREEN, searches, together, ranges, places), [
        TreeChain(s.partition, s.trend, s.terms, merit, s.straightened, s.coupled, mirrors, seen)
        for s in starts
    ]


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
        raise FitError(settling.NO_START)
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
    """For each move, the share accepted of those that could be tried; NaN if none could."""
    rates = {}
    for name in COUNTED:
        if (tried := statistics.get(f"{name}_tried")) is not None:
            accepted = statistics[f"{name}_accepted"].sum()
            rates[f"{name}_acceptance_rate"] = float(
                accepted / tried.sum() if tried.any() else np.nan
            )
    return rates


def _with_rates(problem: Problem, chains: Chains, result: Result) -> Result:
    sampler = chains.sampler.trees if isinstance(chains.sampler, TreesAndKnots) else chains.sampler
    assert isinstance(sampler, RandomTrees)
    searches = {name: np.asarray(each).item() for name, each in (sampler.searches or {}).items()}
    found = result.diagnostics | move_rates(result.statistics) | searches
    warnings = result.warnings
    if (share := found.get("search_agreement", 1.0)) < _LEAST_AGREEMENT:
        warnings += (
            f"Searches from different starts ended on different trees, and agree on the local "
            f"parameters at only {share:.0%} of the sites. The chains describe the best of those "
            f"trees, and a better one may exist: boundaries and the intervals of local parameters "
            f"are less certain than they look. If the field changes gradually, try model varying.",
        )
    return dataclasses.replace(result, diagnostics=found, warnings=warnings)


def _watched(problem: Problem, kept: Record) -> Draws:
    """Chains on unlike trees can agree in all the parameters."""
    fit = kept.statistics["log_likelihood"]
    return (
        {"log_likelihood": np.asarray(fit)} if problem.options.random_tree and np.ptp(fit) else {}
    )


_ADVICE = (
    "If the chains keep to different trees, predictions average over those, but the chances of "
    "the trees are not to be trusted."
)
SCHEME = Scheme(
    (RandomTrees, TreesAndKnots),
    suits=uses_gibbs,
    begin=begin_trees,
    target=lambda problem, model, _: (tree_target(problem, model), device_count()),
    most_draws=most_draws,
    finish=_with_rates,
    watched=_watched,
    advice=lambda problem: _ADVICE if problem.options.random_tree else None,
)
