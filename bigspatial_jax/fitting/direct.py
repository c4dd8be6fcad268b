"""From the mode to a result without chains, with the checks that go with each method."""

import jax
import numpy as np
import scipy

from bigspatial_jax.fitting import stand_in
from bigspatial_jax.inference import importance
from bigspatial_jax.inference.expansion import Expansion, refine_expansion
from bigspatial_jax.inference.laplace import AbstractGaussian, Laplace
from bigspatial_jax.inference.proposal import Proposal
from bigspatial_jax.inference.target import Point
from bigspatial_jax.inference.whitened import StandardNormal, WhitenedTarget
from bigspatial_jax.posterior import GaussianModel, Problem, Result, recover
from bigspatial_jax.posterior.padded import for_batches
from bigspatial_jax.runtime import announce, progress_bar

_LAPLACE_DRAWS = 1000
_LAPLACE_EVALUATIONS = 384
_GAUSSIAN_DRAWS = 128
# In nats a parameter. A shift of every parameter by a third of its sd would give about this.
WORST_MISFIT = 0.05
# In sites.
LARGE = 5000


def key_for(problem: Problem, purpose: int) -> jax.Array:
    """The fit's random key for one numbered purpose."""
    return jax.random.fold_in(jax.random.key(problem.options.seed), purpose)


def spare_devices(model: GaussianModel) -> int:
    """Those of the model's tuning."""
    return model.plan.tuning.spare_devices


def mode_warnings(laplace: AbstractGaussian) -> tuple[str, ...]:
    """If the search fell short."""
    if laplace.converged:
        return ()
    return ("The optimiser did not reach a mode. Use method mcmc, or fix a parameter.",)


def at_mode(problem: Problem, laplace: AbstractGaussian) -> Result:
    """The mode alone."""
    values, coefficients = recover(problem, laplace.mode.take((None, None)), at_mean=True)
    statistics = {"lp": np.reshape(laplace.mode.log_density, (1, 1))}
    found = {"method": "map", "converged": laplace.converged}
    return Result(values, coefficients, statistics, found, mode_warnings(laplace))


def all_fixed(problem: Problem, laplace: AbstractGaussian) -> Result:
    """With every covariance parameter fixed, the coefficients are drawn exactly."""
    shape = (problem.options.chains, problem.options.draws or _LAPLACE_DRAWS)
    points = laplace.mode.take(None).take(np.zeros(shape, dtype=int))
    return Result(*recover(problem, points), {"lp": points.log_density}, {"method": "exact"}, ())


def by_importance(problem: Problem, model: GaussianModel, laplace: Laplace, show: bool) -> Result:
    """Laplace's approximation, corrected by importance resampling where its weights allow."""
    (target, devices), draws = for_batches(model), problem.options.draws or _LAPLACE_DRAWS
    with progress_bar(show, "importance sampling", "evaluations") as bar:
        proposal, last = importance.adapt_proposal(
            key_for(problem, 0), target, Proposal.around(laplace), devices, bar.update
        )
        count = problem.options.draws or _LAPLACE_EVALUATIONS
        ready = last.points.take(slice(count))
        sample = importance.importance_sample(
            key_for(problem, 1), target, proposal, count, devices, bar.update, ready
        )
    rng = np.random.default_rng([problem.options.seed, 1])
    points = sample.resample(rng, draws)
    warnings: tuple[str, ...] = ()
    # Nearly equal weights have no tail, and the index that is fitted to it means nothing.
    heavy = sample.pareto_k > 0.7 and sample.efficiency < 0.5
    if heavy or sample.effective_size < 100:
        warnings = mode_warnings(laplace)
        warnings += (
            f"The Laplace approximation failed its importance-sampling check (Pareto k "
            f"{sample.pareto_k:.2f}, ESS {sample.effective_size:.0f} of {len(sample.weights)}). "
            f"Use method mcmc.",
        )
    if sample.effective_size < 10:
        # So few distinct draws would hide the uncertainty that the plain Gaussian does show.
        offsets = rng.standard_normal((draws, len(laplace.scale))) @ laplace.scale.T
        points = Point(laplace.mode.position + offsets, np.full(draws, np.nan), points.extras)
    size = sample.effective_size
    found = {"method": "laplace", "pareto_k": sample.pareto_k, "importance_ess": size}
    return Result(
        *recover(problem, points.take(None)), {"lp": points.log_density[None]}, found, warnings
    )


def by_gaussian(
    problem: Problem, model: GaussianModel, gaussian: AbstractGaussian, show: bool
) -> Result:
    """Draws of the approximation itself, for more parameters than importance sampling can correct.

    One that fits poorly is refined, and the better of the two is kept.
    """
    first = _drawn(problem, model, gaussian, show)
    # On large data a smaller misfit already narrows the intervals of local parameters.
    limit = WORST_MISFIT / (2 if len(model.plan.coords) > LARGE else 1)
    if first.diagnostics["misfit"] <= limit or not isinstance(gaussian, Expansion):
        return first
    second = _drawn(problem, model, refined(problem, model, gaussian, show)[0], show)
    return min(first, second, key=lambda each: (len(each.warnings), each.diagnostics["misfit"]))


def refined(
    problem: Problem, model: GaussianModel, expansion: Expansion, show: bool
) -> tuple[Expansion, bool]:
    """With the observed curvature, and whether a stand-in could give the gradients for it."""
    announce(show, f"refining the approximation: {model.space.dimension} parameters")
    # The search for the mode has compiled this gradient already.
    model = model.with_plan(model.plan.retuned())
    cheap = stand_in.checked(problem, model, expansion) if costly(problem, model) else None
    if cheap and (better := refine_expansion(cheap, expansion, rounded=True)) is not expansion:
        return better, True
    return refine_expansion(model, expansion, rounded=model.plan.single), False


def costly(problem: Problem, model: GaussianModel) -> bool:
    """Whether it has fields of parameters on large data, and no random knots."""
    large = len(model.plan.coords) > LARGE
    return large and bool(problem.covariance.probed()) and problem.knot_prior is None


def misfit(log_weights: np.ndarray, parameters: int) -> float:
    """An approximation's Kullback-Leibler divergence from the posterior, in nats a parameter.

    It is estimated by half the robust variance of the log weights of the approximation's draws.
    """
    return float(scipy.stats.iqr(log_weights, scale="normal") ** 2 / (2 * parameters))


def _drawn(
    problem: Problem, model: GaussianModel, gaussian: AbstractGaussian, show: bool
) -> Result:
    """Draws of the approximation, with its `misfit`."""
    count = problem.options.draws or _GAUSSIAN_DRAWS
    normal = StandardNormal(problem.space.dimension)
    if count <= _LAPLACE_EVALUATIONS:
        model = model.with_plan(model.plan.retuned())
    with progress_bar(show, "drawing", "evaluations") as bar:
        target, key = WhitenedTarget(model, gaussian), key_for(problem, 1)
        devices = spare_devices(model)
        sample = importance.importance_sample(key, target, normal, count, devices, bar.update)
    usable = np.flatnonzero(np.isfinite(sample.points.log_density))
    points = sample.points.take(usable[:count])
    log_weights = points.log_density - normal.log_density(points.position)
    found = misfit(log_weights, normal.dimension)
    warnings = mode_warnings(gaussian)
    if found > WORST_MISFIT or len(usable) < 0.9 * len(sample.weights):
        warnings += (
            f"The Laplace approximation failed its check (misfit {found:.2f}, limit "
            f"{WORST_MISFIT}; {len(usable)} of {len(sample.weights)} draws usable), so the "
            f"parameters' intervals are unreliable. Score held-out rows, or use method mcmc.",
        )
    drawn = points.extras.take(None)
    checks = {"method": "laplace", "parameters": normal.dimension, "misfit": found}
    return Result(*recover(problem, drawn), {"lp": drawn.log_density}, checks, warnings)
