"""When chains may stop, and what to warn of once they have."""

from typing import Any, Literal

import numpy as np

from bigspatial_jax.base.errors import FitError
from bigspatial_jax.fitting import probes
from bigspatial_jax.fitting.direct import LARGE
from bigspatial_jax.inference import diagnostics
from bigspatial_jax.inference.batched.flow import Flows
from bigspatial_jax.inference.chains import Chains, Record
from bigspatial_jax.inference.independence import Independence
from bigspatial_jax.inference.patchwork import Patchwork
from bigspatial_jax.posterior import Draws, Problem, Scheme, free_traces

# Without a number of draws, chains run to a goal, and each at least this far.
_LEAST_EACH = 100
# In draws for each effective one: the least that are taken, and the most if a goal was asked for.
_LEAST_RATIO, _MOST_RATIO = 2, 100
# In effective draws an evaluation.
_STALLED_EFFICIENCY = 0.05
_MOST_DRIFTED = 0.02


def _goal(problem: Problem) -> int:
    """The ESS that chains run to."""
    # Where a draw takes seconds, it is enough that nothing would be warned of.
    costly = problem.covariance.probed() and len(problem.data.response) > LARGE
    return problem.options.ess or (diagnostics.POOR_ESS if costly else diagnostics.GOAL_ESS)


def _bounds(ess: int) -> tuple[float, int]:
    """The greatest R-hat that goes with an ESS, and that ESS."""
    return max(diagnostics.GOAL_RHAT, 1 + 4 / ess), ess


def _most_draws(problem: Problem, scheme: Scheme) -> int:
    options = problem.options
    if options.ess is None or scheme.caveat:
        return scheme.most_draws(problem)
    return max(scheme.most_draws(problem), _MOST_RATIO * options.ess // options.chains)


def verdict(
    problem: Problem, scheme: Scheme, chains: Chains
) -> Literal["go on", "done", "stalled"]:
    """Independence chains have stalled if another proposal or kernel would do better."""
    options, draws, kept = problem.options, chains.draws, chains.kept
    if kept is None:
        return "go on"
    if not np.isfinite(kept.point.log_density[:, -1]).all():
        raise FitError(
            "A chain found no parameters at which the covariance is positive definite. "
            "Check fixed values and priors, and allow a nugget."
        )
    most = options.draws or _most_draws(problem, scheme)
    plain: Literal["go on", "done"] = "done" if draws >= most else "go on"
    goal = _goal(problem)
    least = _LEAST_RATIO * goal
    # On large data a check costs less than a chunk.
    often = len(problem.data.response) > LARGE
    if often and chains.sampler.forgetful:
        least = 3 * least // 4
    early = draws < max(_LEAST_EACH, least // options.chains)
    if options.draws or scheme.caveat or early or (draws % 50 and not often):
        return plain
    values, coefficients = scheme.draws(problem, kept)
    traces = free_traces(problem, values, coefficients) | scheme.watched(problem, kept)
    short = diagnostics.unconverged(traces, *_bounds(goal))
    short = short or diagnostics.short_in_the_tails(traces, goal)
    if not short and not _unconverged_weights(problem, values):
        local = probes.diagnosed(problem, values)
        if not probes.unconverged(local, *_bounds(min(goal, diagnostics.POOR_ESS))):
            return "done"
    # The proposal may have missed a shoulder of the posterior, on which chains then stick.
    if options.sampler == "auto" and isinstance(chains.sampler, Independence):
        # Flows cost little to refit, and so are given less time.
        if draws % (250 if isinstance(chains.sampler.proposal, Flows) else 500):
            return plain
        bounds = np.inf, _STALLED_EFFICIENCY * draws * options.chains
        if draws >= most:
            # Beyond a patchwork, only a result that would be warned of repays another start.
            if not isinstance(chains.sampler.proposal, Patchwork):
                return "stalled"
            bounds = diagnostics.POOR_RHAT, diagnostics.POOR_ESS
        if diagnostics.unconverged(traces, *bounds):
            return "stalled"
    return plain


def checked(
    problem: Problem,
    values: Draws,
    coefficients: np.ndarray,
    kept: Record,
    scheme: Scheme | None = None,
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The further diagnostics of finished chains, and their warnings."""
    local = probes.diagnosed(problem, values)
    found: dict[str, Any] = probes.summarized(local)
    warnings, statistics = [], kept.statistics
    traces = free_traces(problem, values, coefficients)
    traces |= scheme.watched(problem, kept) if scheme else {}
    least = problem.options.ess or diagnostics.POOR_ESS
    poor = diagnostics.unconverged(traces, *_bounds(least))
    poor += diagnostics.short_in_the_tails(traces, least)
    if traces:
        found["ess_tail"] = min(map(diagnostics.tail_ess, traces.values()))
    poor = probes.unconverged(local, diagnostics.WEIGHT_RHAT, diagnostics.WEIGHT_ESS) + poor
    if poor := _unconverged_weights(problem, values) + poor:
        advice = "A parameter that the data cannot tell from another may need to be fixed."
        advice = (scheme and scheme.advice(problem)) or advice
        warnings.append(
            f"The chains have not converged, or are too short: {'; '.join(poor[:8])}. "
            f"Ask for more draws, as with bigspatial resume RUN --draws N. {advice}"
        )
    if "diverging" in statistics:
        found["divergences"] = int(statistics["diverging"].sum())
        if found["divergences"] > 0.01 * statistics["diverging"].size:
            warnings.append(f"{found['divergences']} steps diverged; the tails may be missed.")
    if problem.knot_prior is not None:
        found["knot_acceptance_rate"] = float(statistics["knot_acceptance_rate"].mean())
        if (
            drifted := np.mean(statistics.get("knots_drifted", [0]), axis=-1).max()
        ) > _MOST_DRIFTED:
            warnings.append(
                f"{drifted:.0%} of one chain's sweeps of the knots lost their precision and "
                f"were thrown away, which may distort the posterior. Allow a nugget, or a rougher "
                f"field."
            )
        capped = np.flatnonzero(statistics["at_cap"].any(axis=1))
        if len(capped) and "n_knots" not in problem.options.fix:
            warnings.append(
                f"{len(capped)} of {len(coefficients)} chains reached the cap of "
                f"{problem.knot_prior.cap} knots, which cuts off the posterior. Raise max_knots."
            )
    return found, tuple(warnings)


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
