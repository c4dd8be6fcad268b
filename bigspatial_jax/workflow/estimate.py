"""From the mode to a result, by each method, with the checks that go with it."""

import time
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from bigspatial_jax.evaluation import diagnostics
from bigspatial_jax.inference import importance
from bigspatial_jax.inference.chains import AbstractSampler, Chains, advance, start_chains
from bigspatial_jax.inference.independence import Independence
from bigspatial_jax.inference.laplace import Laplace
from bigspatial_jax.inference.nuts import NUTS
from bigspatial_jax.inference.proposal import Proposal
from bigspatial_jax.inference.target import Point
from bigspatial_jax.models.gaussian import GaussianModel
from bigspatial_jax.runtime import device_count
from bigspatial_jax.workflow.problem import Problem
from bigspatial_jax.workflow.progress import progress_bar
from bigspatial_jax.workflow.result import Result, free_traces, recover

# Without a number of draws, chains run to the goal of `diagnostics`, within these bounds.
_LEAST_TOTAL, _MOST_DRAWS = 800, 2000
_LAPLACE_DRAWS = 1000
_LAPLACE_EVALUATIONS = 384
# Below this many effective draws an evaluation, gradients are worth their cost.
_LEAST_EFFICIENCY = 0.15
_STALLED_EFFICIENCY = 0.05
_CHECKPOINT_SECONDS = 5.0


def _key(problem: Problem, purpose: int) -> jax.Array:
    return jax.random.fold_in(jax.random.key(problem.options.seed), purpose)


def _spare_devices(model: GaussianModel) -> int:
    """Devices among which whole evaluations can be shared, when the blocks are too few to be."""
    return device_count() if model.plan.tuning.devices == 1 else 1


def _mode_warnings(laplace: Laplace) -> tuple[str, ...]:
    if laplace.converged:
        return ()
    return ("The optimiser did not reach a mode. Use method mcmc, or fix a parameter.",)


def at_mode(problem: Problem, laplace: Laplace) -> Result:
    """The mode alone."""
    values, coefficients = recover(problem, laplace.mode.take((None, None)), at_mean=True)
    statistics = {"lp": np.reshape(laplace.mode.log_density, (1, 1))}
    found = {"method": "map", "converged": laplace.converged}
    return Result(values, coefficients, statistics, found, _mode_warnings(laplace))


def all_fixed(problem: Problem, laplace: Laplace) -> Result:
    """With every covariance parameter fixed, the coefficients are drawn exactly."""
    shape = (problem.options.chains, problem.options.draws or _LAPLACE_DRAWS)
    points = laplace.mode.take(None).take(np.zeros(shape, dtype=int))
    return Result(*recover(problem, points), {"lp": points.log_density}, {"method": "exact"}, ())


def by_importance(problem: Problem, model: GaussianModel, laplace: Laplace, show: bool) -> Result:
    """Laplace's approximation, corrected by importance resampling where its weights allow."""
    devices, draws = _spare_devices(model), problem.options.draws or _LAPLACE_DRAWS
    with progress_bar(show, "importance sampling", "evaluations") as bar:
        proposal, _ = importance.adapt_proposal(
            _key(problem, 0), model, Proposal.around(laplace), devices, bar.update
        )
        count = problem.options.draws or _LAPLACE_EVALUATIONS
        sample = importance.importance_sample(
            _key(problem, 1), model, proposal, count, devices, bar.update
        )
    rng = np.random.default_rng([problem.options.seed, 1])
    points = sample.resample(rng, draws)
    warnings: tuple[str, ...] = ()
    # Nearly equal weights have no tail, and the index that is fitted to it means nothing.
    heavy = sample.pareto_k > 0.7 and sample.efficiency < 0.5
    if heavy or sample.effective_size < 100:
        warnings = _mode_warnings(laplace)
        warnings += (
            f"The Laplace approximation failed its importance-sampling check (Pareto k "
            f"{sample.pareto_k:.2f}, ESS {sample.effective_size:.0f} of {len(sample.weights)}). "
            f"Use method mcmc.",
        )
    if sample.effective_size < 10:
        # So few distinct draws would hide the uncertainty that the plain Gaussian does show.
        offsets = rng.standard_normal((draws, len(laplace.scale))) @ laplace.scale.T
        points = Point(laplace.mode.position + offsets, np.full(draws, np.nan), points.extras)
    found = {
        "method": "laplace",
        "pareto_k": sample.pareto_k,
        "importance_ess": sample.effective_size,
    }
    return Result(
        *recover(problem, points.take(None)), {"lp": points.log_density[None]}, found, warnings
    )


def begin_chains(problem: Problem, model: GaussianModel, laplace: Laplace, show: bool) -> Chains:
    """Adapt a proposal, choose the kernel by how well it does, and scatter the chains."""
    with progress_bar(show, "adapting", "evaluations") as bar:
        proposal, sample = importance.adapt_proposal(
            _key(problem, 0), model, Proposal.around(laplace), _spare_devices(model), bar.update
        )
    wanted = problem.options.sampler
    sampler: AbstractSampler = NUTS(laplace.scale)
    if wanted == "independence" or (wanted == "auto" and sample.efficiency >= _LEAST_EFFICIENCY):
        sampler = Independence(proposal)
    # Unweighted draws are overdispersed, as R-hat wants; the least probable half may be absurd.
    density = sample.points.log_density
    plausible = np.flatnonzero(density >= np.median(density[np.isfinite(density)]))
    return start_chains(
        sampler, model, sample.points.take(np.resize(plausible, problem.options.chains))
    )


def by_chains(
    problem: Problem,
    model: GaussianModel,
    chains: Chains,
    save: Callable[[Chains], None],
    show: bool,
) -> Result:
    """Run the chains to their end, and `save` them every few seconds and when interrupted."""
    wanted = problem.options.draws
    steps = advance(_key(problem, 2), model, chains, _spare_devices(model))
    total = None if wanted is None else chains.sampler.warmup + wanted
    description = f"sampling ({problem.options.chains} chains, {chains.sampler.name})"
    saved_at = time.monotonic()
    with progress_bar(show, description, "steps", total, chains.iteration) as bar:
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
    return _conclude(problem, chains)


def _verdict(problem: Problem, chains: Chains) -> Literal["go on", "done", "stalled"]:
    options, draws = problem.options, chains.draws
    if options.draws is not None:
        return "done" if draws >= options.draws else "go on"
    if chains.kept is None or draws < max(100, _LEAST_TOTAL // options.chains) or draws % 50:
        return "go on"
    traces = free_traces(problem, *recover(problem, chains.kept.point))
    if not diagnostics.unconverged(traces, diagnostics.GOAL_RHAT, diagnostics.GOAL_ESS):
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
    values, coefficients = recover(problem, kept.point)
    statistics = kept.statistics | {"lp": kept.point.log_density}
    found: dict[str, Any] = {
        "method": "mcmc",
        "sampler": chains.sampler.name,
        "acceptance_rate": float(statistics["acceptance_rate"].mean()),
    }
    warnings = []
    traces = free_traces(problem, values, coefficients)
    if poor := diagnostics.unconverged(traces, diagnostics.POOR_RHAT, diagnostics.POOR_ESS):
        warnings.append(
            f"The chains have not converged, or are too short: {'; '.join(poor[:8])}. Ask for more "
            f"draws, or fix a parameter that the data cannot tell from another."
        )
    if "diverging" in statistics:
        found["divergences"] = int(statistics["diverging"].sum())
        if found["divergences"] > 0.01 * statistics["diverging"].size:
            warnings.append(f"{found['divergences']} NUTS steps diverged; the tails may be missed.")
    return Result(values, coefficients, statistics, found, tuple(warnings))
