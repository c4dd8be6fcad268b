"""From the mode to a result: which method, which kernel, for how long, and with what warnings."""

import time
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from bigspatial_jax.errors import FitError
from bigspatial_jax.evaluation import diagnostics
from bigspatial_jax.inference import importance
from bigspatial_jax.inference.chains import AbstractSampler, Chains, Record, advance, start_chains
from bigspatial_jax.inference.hamiltonian import SplitHMC
from bigspatial_jax.inference.independence import Independence
from bigspatial_jax.inference.laplace import AbstractGaussian, Laplace
from bigspatial_jax.inference.latent import LatentGibbs
from bigspatial_jax.inference.nuts import NUTS
from bigspatial_jax.inference.optimize import evaluate_on_host
from bigspatial_jax.inference.proposal import Proposal
from bigspatial_jax.inference.random_knots import RandomKnots
from bigspatial_jax.inference.random_trees import RandomTrees
from bigspatial_jax.inference.target import Point
from bigspatial_jax.inference.whitened import StandardNormal, Whitened, place
from bigspatial_jax.models.collapsed import COEFFICIENTS, LIMIT, CollapsedGibbs
from bigspatial_jax.models.covariance_model import Draws
from bigspatial_jax.models.gaussian import GaussianModel
from bigspatial_jax.runtime import device_count, trimming
from bigspatial_jax.workflow import collapsed, tree_chains
from bigspatial_jax.workflow.direct import (
    all_fixed,
    at_mode,
    by_gaussian,
    by_importance,
    key_for,
    spare_devices,
)
from bigspatial_jax.workflow.latent import kept_effects, require_same_layout
from bigspatial_jax.workflow.problem import Problem
from bigspatial_jax.workflow.progress import progress_bar
from bigspatial_jax.workflow.result import Result, free_traces, recover

# Without a number of draws, chains run to the goal of `diagnostics`, within these bounds.
_LEAST_TOTAL, _MOST_DRAWS = 800, 2000
# Below this many effective draws an evaluation, gradients are worth their cost.
_LEAST_EFFICIENCY = 0.15
_STALLED_EFFICIENCY = 0.05
_CHECKPOINT_SECONDS = 5.0


def without_chains(
    problem: Problem, model: GaussianModel, gaussian: AbstractGaussian, show: bool
) -> Result | None:
    """The result, or None if it takes MCMC."""
    if problem.options.method == "map":
        return at_mode(problem, gaussian)
    if not problem.space.priors and problem.knot_prior is None:
        return all_fixed(problem, gaussian)
    if problem.options.method == "mcmc":
        return None
    if isinstance(gaussian, Laplace):
        return by_importance(problem, model, gaussian, show)
    return by_gaussian(problem, model, gaussian, show)


def begin_chains(
    problem: Problem, model: GaussianModel, gaussian: AbstractGaussian, show: bool
) -> Chains:
    """Choose the kernel, and scatter the chains."""
    options, knots = problem.options, problem.knot_prior
    if isinstance(gaussian, Laplace) and knots is None and options.sampler != "hmc":
        sampler, points = _adapted(problem, model, gaussian, show)
    else:
        # Each chain is evaluated once here, which would not repay a long compilation.
        model = model.with_plan(model.plan.retuned())
        sampler, points = _whitened(problem, model, gaussian)
    if knots is not None:
        sampler = RandomKnots(sampler, knots.log_mass, *knots.start())
    # The least probable half of these draws may be absurd.
    density = points.log_density
    plausible = np.flatnonzero(density >= np.median(density[np.isfinite(density)]))
    return start_chains(sampler, model, points.take(np.resize(plausible, options.chains)))


def _adapted(
    problem: Problem, model: GaussianModel, laplace: Laplace, show: bool
) -> tuple[AbstractSampler, Point]:
    """For few parameters: adapt a proposal, and choose the kernel by how well it does."""
    with progress_bar(show, "adapting", "evaluations") as bar:
        proposal, sample = importance.adapt_proposal(
            key_for(problem, 0), model, Proposal.around(laplace), spare_devices(model), bar.update
        )
    wanted = problem.options.sampler
    if wanted == "independence" or (wanted == "auto" and sample.efficiency >= _LEAST_EFFICIENCY):
        return Independence(proposal), sample.points
    return NUTS(laplace.scale), sample.points


def _whitened(
    problem: Problem, model: GaussianModel, gaussian: AbstractGaussian
) -> tuple[AbstractSampler, Point]:
    dimension = problem.space.dimension
    sampler: AbstractSampler = SplitHMC()
    if problem.options.sampler == "independence" or not dimension:
        sampler = Independence(StandardNormal(dimension))
    elif problem.options.sampler == "nuts":
        sampler = NUTS(np.ones(dimension))
    rng = np.random.default_rng([problem.options.seed, 2])
    draws = rng.standard_normal((2 * problem.options.chains, dimension))
    density = np.array([evaluate_on_host(model, place(gaussian, d))[0].log_density for d in draws])
    if not np.isfinite(density).any():
        draws, density = np.zeros_like(draws), np.zeros_like(density)
    return Whitened(sampler, gaussian), Point(draws, density, None)


def by_chains(
    problem: Problem,
    model: Any,
    chains: Chains,
    save: Callable[[Chains], None],
    show: bool,
) -> Result:
    """Run the chains to their end, and `save` them every few seconds and when interrupted."""
    wanted = problem.options.draws
    target: Any = model
    devices = spare_devices(model)
    if isinstance(chains.sampler, RandomTrees):
        target, devices = tree_chains.tree_target(problem, model), device_count()
    elif isinstance(chains.sampler, LatentGibbs):
        require_same_layout(model, chains)
        devices = device_count()
    elif isinstance(chains.sampler, CollapsedGibbs):
        target, devices = collapsed.collapsed_target(problem)
    steps = advance(key_for(problem, 2), target, chains, devices)
    total = None if wanted is None else chains.sampler.warmup + wanted
    description = f"sampling ({problem.options.chains} chains, {chains.sampler.name})"
    saved_at = time.monotonic()
    with progress_bar(show, description, "steps", total, chains.iteration) as bar, trimming():
        try:
            while (verdict := _verdict(problem, chains)) == "go on":
                chains = next(steps)
                bar.update(min(chains.iteration, total or chains.iteration) - bar.n)
                if time.monotonic() - saved_at > _CHECKPOINT_SECONDS:
                    save(chains)
                    saved_at = time.monotonic()
        except KeyboardInterrupt:
            save(chains)
            raise
    if verdict == "stalled":
        return by_chains(problem, model, _restart_with_nuts(model, chains), save, show)
    save(chains)
    return _conclude(problem, chains)


def _draws(problem: Problem, kept: Record) -> tuple[Draws, np.ndarray]:
    if problem.options.sampler == "collapsed":
        values = dict(kept.others)
        return values, values.pop(COEFFICIENTS)
    values, coefficients = recover(problem, kept.point, at_mean=problem.family is not None)
    return values | kept.others, coefficients


def _watched(problem: Problem, values: Draws, coefficients: np.ndarray, kept: Record) -> Draws:
    """The traces that must converge. Chains on unlike trees can agree in all the parameters."""
    traces = free_traces(problem, values, coefficients)
    if problem.options.random_tree and np.ptp(fit := kept.statistics["log_likelihood"]):
        traces["log_likelihood"] = np.asarray(fit)
    return traces


def _unconverged_weights(problem: Problem, values: Draws) -> list[str]:
    """A phrase for each field whose weights, which no summary shows, have not converged."""
    phrases = []
    for group in problem.covariance.shrunk():
        draws = values[group.weights]
        draws = np.sum(draws**2, axis=2) if group.symmetric else draws.reshape(*draws.shape[:2], -1)
        traces = {str(k): draws[..., k] for k in range(draws.shape[2])}
        if poor := diagnostics.unconverged(traces, diagnostics.WEIGHT_RHAT, diagnostics.WEIGHT_ESS):
            phrases.append(f"{len(poor)} of {len(traces)} {group.weights}")
    return phrases


def _verdict(problem: Problem, chains: Chains) -> Literal["go on", "done", "stalled"]:
    options, draws = problem.options, chains.draws
    if isinstance(chains.sampler, RandomTrees | LatentGibbs) and chains.kept is not None:
        if not np.isfinite(chains.kept.point.log_density[:, -1]).all():
            raise FitError(
                "A chain found no parameters at which the covariance is positive definite. "
                "Check fixed values and priors, and allow a nugget."
            )
        trees = isinstance(chains.sampler, RandomTrees)
        if trees and options.draws is None and draws >= tree_chains.most_draws(problem):
            return "done"
    if wanted := options.draws or collapsed.DEFAULT_DRAWS * (options.sampler == "collapsed"):
        return "done" if draws >= wanted else "go on"
    if chains.kept is None or draws < max(100, _LEAST_TOTAL // options.chains) or draws % 50:
        return "go on"
    values, coefficients = _draws(problem, chains.kept)
    traces = _watched(problem, values, coefficients, chains.kept)
    short = diagnostics.unconverged(traces, diagnostics.GOAL_RHAT, diagnostics.GOAL_ESS)
    if not short and not _unconverged_weights(problem, values):
        return "done"
    # The proposal may have missed a shoulder of the posterior, on which chains then stick.
    if options.sampler == "auto" and isinstance(chains.sampler, Independence) and draws % 500 == 0:
        least_ess = _STALLED_EFFICIENCY * draws * options.chains
        if draws >= _MOST_DRAWS or diagnostics.unconverged(traces, np.inf, least_ess):
            return "stalled"
    return "done" if draws >= _MOST_DRAWS else "go on"


def _restart_with_nuts(model: GaussianModel, chains: Chains) -> Chains:
    """New chains from where these are, with the covariance of their draws in the metric."""
    assert chains.kept is not None
    assert isinstance(chains.sampler, Independence)
    scale = np.asarray(chains.sampler.proposal.scale)
    spread = np.cov(chains.kept.point.position.reshape(-1, len(scale)).T)
    sampler = NUTS(np.linalg.cholesky(0.8 * spread + 0.2 * scale @ scale.T))
    return start_chains(sampler, model, chains.states)


def _conclude(problem: Problem, chains: Chains) -> Result:
    kept = jax.tree.map(lambda leaf: leaf[:, : problem.options.draws], chains.kept)
    values, coefficients = _draws(problem, kept)
    statistics = kept.statistics | {"lp": kept.point.log_density}
    found: dict[str, Any] = {
        "method": "mcmc",
        "sampler": chains.sampler.name,
        "acceptance_rate": float(statistics["acceptance_rate"].mean()),
    } | tree_chains.move_rates(statistics)
    if problem.options.sampler == "collapsed":
        return Result(values, coefficients, statistics, found, (LIMIT,))
    warnings = []
    traces = _watched(problem, values, coefficients, kept)
    poor = diagnostics.unconverged(traces, diagnostics.POOR_RHAT, diagnostics.POOR_ESS)
    if poor := _unconverged_weights(problem, values) + poor:
        advice = "Ask for more draws, or fix a parameter that the data cannot tell from another."
        if problem.options.random_tree:
            advice = (
                "Ask for more draws. On large data, chains seldom agree on one tree: predictions "
                "then average over theirs, but the chances of the trees are not to be trusted."
            )
        warnings.append(
            f"The chains have not converged, or are too short: {'; '.join(poor[:8])}. {advice}"
        )
    if "diverging" in statistics:
        found["divergences"] = int(statistics["diverging"].sum())
        if found["divergences"] > 0.01 * statistics["diverging"].size:
            warnings.append(f"{found['divergences']} steps diverged; the tails may be missed.")
    if problem.knot_prior is not None:
        found["knot_acceptance_rate"] = float(statistics["knot_acceptance_rate"].mean())
        capped = np.flatnonzero(statistics["at_cap"].any(axis=1))
        if len(capped) and "n_knots" not in problem.options.fix:
            warnings.append(
                f"{len(capped)} of {len(coefficients)} chains reached the cap of "
                f"{problem.knot_prior.cap} knots, which cuts off the posterior. Raise max_knots."
            )
    effects = {} if problem.family is None else kept_effects(problem, chains)
    return Result(values, coefficients, statistics, found, tuple(warnings), effects)
