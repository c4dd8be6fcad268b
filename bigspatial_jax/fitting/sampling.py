"""From a problem to a result: which scheme, method and kernel, and the loop that runs it."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.fitting import convergence, direct, latent, precision, sandwich, stand_in
from bigspatial_jax.fitting.mode import find_mode
from bigspatial_jax.fitting.persistent import PersistentHMC
from bigspatial_jax.inference import importance, nuts, random_knots
from bigspatial_jax.inference.batched.chart import FactorChart, MatrixPlaces
from bigspatial_jax.inference.batched.flow import Flows, adapt_flows
from bigspatial_jax.inference.chains import AbstractSampler, Chains, advance, start_chains
from bigspatial_jax.inference.expansion import Expansion
from bigspatial_jax.inference.hamiltonian import SplitHMC
from bigspatial_jax.inference.independence import Independence
from bigspatial_jax.inference.laplace import AbstractGaussian, Laplace
from bigspatial_jax.inference.optimize import evaluate_on_host
from bigspatial_jax.inference.patchwork import Patchwork
from bigspatial_jax.inference.proposal import Proposal
from bigspatial_jax.inference.target import Point
from bigspatial_jax.inference.whitened import StandardNormal, Whitened, place
from bigspatial_jax.knots.sampler import KnotSweeps, scattered, sweep_length
from bigspatial_jax.posterior import GaussianModel, Problem, Result, Scheme
from bigspatial_jax.posterior.padded import for_batches
from bigspatial_jax.runtime import announce, progress_bar, release_memory, trimming
from bigspatial_jax.runtime.placement import is_out_of_memory

# In effective draws an evaluation: below the first, a patchwork is worth its cost; below the
# second, gradients are.
_LEAST_EFFICIENCY, _LEAST_PATCHED = 0.15, 0.03
_MOST_PATCHED_PARAMETERS, _MOST_PATCHWORKS, _MOST_REFITS = 20, 3, 4
# A step of a patchwork's chain is repeated until it is worth about this many effective draws.
_WORTH_OF_A_STEP, _MOST_REPEATS = 0.7, 8
# One move in so many is a random walk: for a proposal that fits this well, any other, a patchwork.
_CLOSE_FIT, _PERIODS = 0.7, (25, 8, 3)
# With so many parameters a flow comes first: its chains in adaptation, and its least acceptance.
_WARPED_PARAMETERS, _POPULATION, _LEAST_ACCEPTED = range(9, 33), 128, 0.2
# The wait between checkpoints grows in proportion once one takes longer than this to write.
_CHECKPOINT_SECONDS, _QUICK_WRITE = 5.0, 0.25


def begin(problem: Problem, plan: Plan, show: bool) -> tuple[Plan, Chains | Result]:
    """The final plan, and either the result or the chains that will give it."""
    return next(each for each in _schemes(problem) if each.suits(problem)).begin(
        problem, plan, show
    )


def _from_mode(problem: Problem, plan: Plan, show: bool) -> tuple[Plan, Chains | Result]:
    announce(show, f"finding the mode: {problem.size(plan)}")
    plan, gaussian = find_mode(problem, plan)
    model = problem.model(precision.for_sampling(problem, plan))
    if result := without_chains(problem, model, gaussian, show):
        return plan, sandwich.widened(problem.trend, model, result)
    return plan, begin_chains(problem, model, gaussian, show)


def _target(_: Problem, model: GaussianModel, chains: Chains) -> tuple[Any, int]:
    batched = isinstance(chains.sampler, Independence) and chains.sampler.period
    return for_batches(model) if batched else (model, direct.spare_devices(model))


_FROM_MODE = Scheme(AbstractSampler, lambda _: True, _from_mode, _target)
# No new fit takes the sampler that computes every move of a knot in full, but saved chains may.
_SAVED = dataclasses.replace(_FROM_MODE, sampler=random_knots.RandomKnots, suits=lambda _: False)
_PERSISTENT = dataclasses.replace(_SAVED, sampler=PersistentHMC, target=stand_in.targets)
_SCHEMES = (latent.SCHEME, _SAVED, _PERSISTENT, _FROM_MODE)


def _schemes(problem: Problem) -> list[Scheme]:
    """The models' own, before those that serve any model."""
    return [*(each for model in problem.options.models() for each in model.schemes), *_SCHEMES]


def without_chains(
    problem: Problem, model: GaussianModel, gaussian: AbstractGaussian, show: bool
) -> Result | None:
    """The result, or None if it takes MCMC."""
    if problem.options.method == "map":
        return direct.at_mode(problem, gaussian)
    if not problem.space.priors and problem.knot_prior is None:
        return direct.all_fixed(problem, gaussian)
    if problem.options.method == "mcmc":
        return None
    if isinstance(gaussian, Laplace):
        return direct.by_importance(problem, model, gaussian, show)
    return direct.by_gaussian(problem, model, gaussian, show)


def begin_chains(
    problem: Problem, model: GaussianModel, gaussian: AbstractGaussian, show: bool
) -> Chains:
    """Choose the kernel, and scatter the chains."""
    options, knots = problem.options, problem.knot_prior
    if isinstance(gaussian, Laplace) and knots is None and options.sampler != "hmc":
        sampler, points = _adapted(problem, model, gaussian, show)
    else:
        hamiltonian: AbstractSampler = Whitened(SplitHMC(), gaussian)
        if direct.costly(problem, model) and isinstance(gaussian, Expansion):
            gaussian, rounded = direct.refined(problem, model, gaussian, show)
            hamiltonian = PersistentHMC(gaussian, rounded)
        # Each chain is evaluated once here, which would not repay a long compilation.
        model = model.with_plan(model.plan.retuned())
        sampler = _other_than_hmc(problem, gaussian) or hamiltonian
        points = _standard_draws(problem, model, gaussian)
    # The least probable half of these draws may be absurd.
    density = points.log_density
    plausible = np.flatnonzero(density >= np.median(density[np.isfinite(density)]))
    points = points.take(np.resize(plausible, options.chains))
    if knots is not None:
        sampler = KnotSweeps(sampler, sweep_length(model.plan))
        points = Point(points.position, points.log_density, scattered(problem))
    return start_chains(sampler, model, points)


def _adapted(
    problem: Problem, model: GaussianModel, laplace: Laplace, show: bool
) -> tuple[AbstractSampler, Point]:
    """For few parameters: adapt a proposal, and choose the kernel by how well it does."""
    target, devices = for_batches(model)
    wanted, large = problem.options.sampler, len(model.plan.coords) > direct.LARGE
    # Where a flow is likely to follow, more refits would cost more than they gain.
    brief = wanted == "auto" and not large and problem.space.dimension in _WARPED_PARAMETERS
    with progress_bar(show, "adapting", "evaluations") as bar:
        given = direct.key_for(problem, 0), target, Proposal.around(laplace), devices, bar.update
        proposal, sample = importance.adapt_proposal(*given, 2 if brief else importance.ROUNDS)
    # On small data a fair efficiency can hide tails that the draws have yet to meet.
    enough = _LEAST_EFFICIENCY if large else _CLOSE_FIT
    doubtful = wanted == "auto" and sample.efficiency < enough
    if doubtful and (warped := _warped(problem, model, sample.points, show)):
        return warped
    if wanted == "independence" or (wanted == "auto" and sample.efficiency >= _LEAST_EFFICIENCY):
        period = _PERIODS[sample.efficiency < _CLOSE_FIT]
        # The chains start from the first of these, so the warm-up takes them from the last.
        return Independence(proposal, 1, period, sample.points.take(np.s_[::-1])), sample.points
    patched = _patched(problem, model, proposal, show) if wanted == "auto" else None
    return patched or (nuts.NUTS(laplace.scale), sample.points)


def _charts(problem: Problem) -> list[FactorChart]:
    """A matrix that may vanish is a funnel in its factor, so a second chart leaves it as it is."""
    places = problem.space.places()
    free = tuple(
        MatrixPlaces(places[variances], places[correlations], slopes)
        for variances, correlations, slopes in problem.covariance.factored()
        if {variances, correlations} <= places.keys() and places[variances].ndim == 1
    )
    lasting = tuple(each for each in free if each.slopes)
    return [FactorChart(free), *[FactorChart(lasting)] * (len(lasting) < len(free))]


def _warped(
    problem: Problem, model: GaussianModel, draws: Point, show: bool
) -> tuple[Independence, Point] | None:
    """A kernel that proposes from a flow, and some draws; None if that does not suit."""
    usable = np.flatnonzero(np.isfinite(draws.log_density))
    if problem.space.dimension not in _WARPED_PARAMETERS or len(usable) < _POPULATION:
        return None
    rng, (target, devices) = np.random.default_rng([problem.options.seed, 6]), for_batches(model)
    best = draws.take(usable[np.argsort(-draws.log_density[usable])[:_POPULATION]])
    with progress_bar(show, "adapting a flow", "evaluations") as bar:
        flows, points, rate = adapt_flows(rng, target, _charts(problem), best, devices, bar.update)
    if rate < _LEAST_ACCEPTED:
        return None
    # Chains linger in the tails, so they gain far less than their acceptance suggests.
    repeats = min(math.ceil(_WORTH_OF_A_STEP / rate**3), _MOST_REPEATS)
    return Independence(flows, repeats, _PERIODS[1]), points


def _patched(
    problem: Problem, model: GaussianModel, first: Proposal | Patchwork, show: bool
) -> tuple[Independence, Point] | None:
    """A kernel that proposes from a mixture, and some draws; None if gradients are better."""
    if problem.space.dimension > _MOST_PATCHED_PARAMETERS:
        return None
    target, devices = for_batches(model)
    with progress_bar(show, "adapting a mixture", "evaluations") as bar:
        patchwork, points, efficiency = importance.adapt_patchwork(
            direct.key_for(problem, 3), target, first, devices, bar.update
        )
    if efficiency < _LEAST_PATCHED:
        return None
    repeats = min(math.ceil(_WORTH_OF_A_STEP / efficiency), _MOST_REPEATS)
    return Independence(patchwork, repeats, _PERIODS[2]), points


def _other_than_hmc(problem: Problem, gaussian: AbstractGaussian) -> Whitened | None:
    dimension, wanted = problem.space.dimension, problem.options.sampler
    if wanted == "independence" or not dimension:
        return Whitened(Independence(StandardNormal(dimension)), gaussian)
    return Whitened(nuts.NUTS(np.ones(dimension)), gaussian) if wanted == "nuts" else None


def _standard_draws(problem: Problem, model: GaussianModel, gaussian: AbstractGaussian) -> Point:
    rng = np.random.default_rng([problem.options.seed, 2])
    draws = rng.standard_normal((2 * problem.options.chains, problem.space.dimension))
    density = np.array([evaluate_on_host(model, place(gaussian, d))[0].log_density for d in draws])
    if not np.isfinite(density).any():
        draws, density = np.zeros_like(draws), np.zeros_like(density)
    return Point(draws, density, None)


def by_chains(
    problem: Problem,
    model: Any,
    chains: Chains,
    save: Callable[[Chains], None],
    show: bool,
) -> Result:
    """Run the chains to their end, and `save` them every few seconds and when they are stopped."""
    scheme = next(each for each in _schemes(problem) if isinstance(chains.sampler, each.sampler))
    wanted, (target, devices) = problem.options.draws, scheme.target(problem, model, chains)
    if len(problem.data.response) > direct.LARGE:
        # Compiling the chains would otherwise come on top of what compiling the search has left.
        release_memory()
    steps = advance(direct.key_for(problem, 2), target, chains, devices)
    total = None if wanted is None else chains.sampler.warmup + wanted
    description = f"sampling ({problem.options.chains} chains, {chains.sampler.name})"
    due = time.monotonic() + _CHECKPOINT_SECONDS
    with progress_bar(show, description, "steps", total, chains.iteration) as bar, trimming():
        try:
            while (verdict := convergence.verdict(problem, scheme, chains)) == "go on":
                chains = next(steps)
                bar.update(min(chains.iteration, total or chains.iteration) - bar.n)
                if (begun := time.monotonic()) > due:
                    save(chains)
                    slowness = max(1.0, (time.monotonic() - begun) / _QUICK_WRITE)
                    due = begun + _CHECKPOINT_SECONDS * slowness
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt) or is_out_of_memory(error):
                save(chains)
            raise
    if verdict == "stalled":
        return by_chains(problem, model, _restarted(problem, model, chains, show), save, show)
    save(chains)
    return sandwich.widened(problem.trend, model, _conclude(problem, scheme, chains))


def _restarted(problem: Problem, model: GaussianModel, chains: Chains, show: bool) -> Chains:
    """New chains from where these stalled: with a new proposal, or in the end with NUTS."""
    assert chains.kept is not None
    assert isinstance(chains.sampler, Independence)
    proposal, scale = chains.sampler.proposal, np.asarray(chains.sampler.proposal.scale)
    draws = chains.kept.point.position.reshape(-1, len(scale))
    if isinstance(proposal, Flows) and proposal.refits < _MOST_REFITS:
        flows = Flows.fitted(_charts(problem), draws, proposal.refits + 1)
        sampler: AbstractSampler = dataclasses.replace(chains.sampler, proposal=flows)
        return start_chains(sampler, model, chains.states)
    earlier = int(proposal.earlier) + 1 if isinstance(proposal, Patchwork) else 0
    if earlier < _MOST_PATCHWORKS:
        # The chains stayed longest where the proposal is too thin.
        places, stays = np.unique(draws, axis=0, return_counts=True)
        first = Patchwork.fitted(places, stays**0.5, earlier)
        if patched := _patched(problem, model, first, show):
            return start_chains(patched[0], model, chains.states)
    sampler = nuts.NUTS(np.linalg.cholesky(0.8 * np.cov(draws.T) + 0.2 * scale @ scale.T))
    return start_chains(sampler, model, chains.states)


def _conclude(problem: Problem, scheme: Scheme, chains: Chains) -> Result:
    kept = jax.tree.map(lambda leaf: leaf[:, : problem.options.draws], chains.kept)
    values, coefficients = scheme.draws(problem, kept)
    statistics = kept.statistics | {"lp": kept.point.log_density}
    rate = float(statistics["acceptance_rate"].mean())
    found = {"method": "mcmc", "sampler": chains.sampler.name, "acceptance_rate": rate}
    given = problem, values, coefficients, kept, scheme
    more, warnings = ({}, (scheme.caveat,)) if scheme.caveat else convergence.checked(*given)
    result = Result(values, coefficients, statistics, found | more, warnings)
    return scheme.finish(problem, chains, result)
