"""Methods laplace and map for any family but the Gaussian, with the field integrated out."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.base.errors import FitError
from bigspatial_jax.data import Observations
from bigspatial_jax.fitting import direct, mode
from bigspatial_jax.fitting.information import Information
from bigspatial_jax.fitting.shrinkage import Shrinkage
from bigspatial_jax.inference import importance
from bigspatial_jax.inference.batched.evaluation import evaluate_many
from bigspatial_jax.inference.expansion import Curvature, fit_expansion
from bigspatial_jax.inference.laplace import (
    LEAST_CURVATURE,
    AbstractGaussian,
    Laplace,
)
from bigspatial_jax.inference.optimize import Evaluated, climb
from bigspatial_jax.inference.proposal import Proposal
from bigspatial_jax.inference.thinning import representatives
from bigspatial_jax.latent import draws
from bigspatial_jax.latent.marginal import Marginal
from bigspatial_jax.posterior import GaussianModel, Problem, Result, constrained
from bigspatial_jax.posterior.latent import WEIGHTS, in_units
from bigspatial_jax.runtime import announce, progress_bar
from bigspatial_jax.runtime.devices import Threads

_MOST_REHEARSED = 100_000
_ROUGH_STEPS, _ROUNDS, _STEPS = 10, 5, 25
# In posterior sds: the Newton step that may be left at a mode.
_NEAR = 0.4
_DRAWS, _EVALUATIONS, _FEWEST_EFFECTIVE = 1000, 256, 40
# Up to so many sites: the draws of the parameters that have fields, and the pairs of fields each.
_FIELDS = {direct.LARGE: (16, 16), 300_000: (8, 12), np.inf: (4, 8)}
# Where importance sampling would cost too much: the draws at which the Gaussian is checked, and in
# nats, the divergence in all that a few parameters may have. It leaves an efficiency of a tenth.
_CHECKED = 16
_WORST_DIVERGENCE = 1.15
# The share of the posterior over which solves may fail.
_MOST_UNSETTLED = 0.1
_FAILED = (
    "The Laplace approximation failed its {}, so the parameters' intervals are rough. "
    "Use method mcmc."
)
_UNSETTLED = (
    "The solves for the latent field did not converge, so its uncertainty is not to be trusted. "
    "Use a rougher covariance or more neighbors, or method mcmc."
)


def _rough(problem: Problem, marginal: Marginal, free: np.ndarray) -> Evaluated:
    # Every other guess differs only in having much noise.
    guesses = [problem.space.unconstrain(guess) for guess in problem.guesses()[::2]]
    with Threads(1) as pool:
        wanted = guesses[: len(free) > 0 and len(marginal.model.plan.coords) <= _MOST_REHEARSED]
        rehearsals = [pool.submit(marginal.rehearse, at) for at in wanted]
        starts = evaluate_many(marginal, np.array(guesses), 1)
    for each in rehearsals:
        each.result()
    start = marginal.evaluated(starts.position[starts.log_density.argmax()])
    if not np.isfinite(start[0].log_density):
        raise FitError(
            "The posterior density is zero at every starting point. Check fixed values and priors."
        )
    return climb(marginal.evaluated, start, _ROUGH_STEPS, free, enough=0.5)


def _tilted(state: Evaluated, slope: np.ndarray) -> Evaluated:
    """A point of the density that has `slope` times the position added to its logarithm."""
    point, gradient = state
    value = point.log_density + slope @ point.position
    return dataclasses.replace(point, log_density=value), gradient + slope


def _finished(marginal: Marginal, state: Evaluated) -> Laplace:
    """Quasi-Newton steps from the observed curvature, taken again until it is the mode's.

    The bound's shortfall has no gradient of its own, so within a round it is taken to be linear.
    """
    for number in range(_ROUNDS + 1):
        curvature, slope = marginal.differenced(state)
        position, gradient = state[0].position, state[1] + slope
        values, axes = np.linalg.eigh(curvature)
        bends = np.maximum(np.abs(values), LEAST_CURVATURE)
        scale = axes / np.sqrt(bends) @ axes.T
        if (near := bool(np.linalg.norm(scale @ gradient) < _NEAR)) or number == _ROUNDS:
            break

        def objective(at: np.ndarray, slope: np.ndarray = slope) -> Evaluated:
            return _tilted(marginal.evaluated(at), slope)

        factor, free = np.linalg.cholesky(axes * bends @ axes.T), np.arange(len(position))
        state = _tilted(climb(objective, _tilted(state, slope), _STEPS, free, factor, 0.02), -slope)
        if state[0].position is position:
            # The estimates of the value and of its gradient disagree by as much as is left.
            near = bool(np.linalg.norm(scale @ gradient) < 1.0)
            break
    if near:
        state = marginal.evaluated(position + np.clip(scale @ scale @ gradient, -0.5, 0.5))
    return Laplace(state[0], scale, np.asarray(near & np.all(values > -LEAST_CURVATURE)))


def _curvature(problem: Problem, marginal: Marginal) -> Curvature:
    """The information in Gaussian rows that are as precise as these are at the mode."""

    def information(position: np.ndarray, seed: int) -> np.ndarray:
        found, rows = marginal.gaussian(position), problem.data.rows
        curvature = np.zeros(len(rows.sites)) if found is None else found.mode.top.precision
        rows = dataclasses.replace(rows, known_variance=1 / np.maximum(np.asarray(curvature), 1e-6))
        data = Observations(rows, problem.data.response)
        model = GaussianModel(
            problem.space, problem.covariance, problem.trend, data, marginal.model.plan
        )
        return Information(model)(position, seed)

    return mode.with_other_parameters(problem, marginal, information)


def find_mode(problem: Problem, plan: Plan) -> tuple[Marginal, AbstractGaussian]:
    """The Gaussian approximation to the posterior of the parameters."""
    model = problem.model(plan)
    model = eqx.tree_at(lambda own: own.schedule, model, model.schedule.seldom(model.plan))
    marginal = Marginal(model, problem.options.seed)
    shrinkage = Shrinkage(problem.space, problem.covariance.shrunk())
    state = _rough(problem, marginal, shrinkage.inner[~shrinkage.is_weight])
    if not shrinkage.is_weight.any():
        return marginal, _finished(marginal, state)
    start = mode.escaped(problem, marginal, shrinkage, state[0].position)
    return marginal, fit_expansion(marginal, shrinkage, _curvature(problem, marginal), start)


class _Parameters(NamedTuple):
    """Draws of the parameters, with the figures and the warnings of their check."""

    positions: np.ndarray
    checks: dict[str, float]
    warnings: list[str]


def _by_importance(
    problem: Problem, marginal: Marginal, gaussian: Laplace, show: bool
) -> _Parameters:
    """The Gaussian's draws, corrected by importance sampling if enough of them have weight."""
    with progress_bar(show, "importance sampling", "evaluations") as bar:
        key, first = direct.key_for(problem, 0), Proposal.around(gaussian)
        proposal, last = importance.adapt_proposal(key, marginal, first, 1, bar.update, 2)
        key, count = direct.key_for(problem, 1), problem.options.draws or _EVALUATIONS
        sample = importance.importance_sample(
            key, marginal, proposal, count, devices=1, tick=bar.update, ready=last.points
        )
    checks = {"pareto_k": sample.pareto_k, "importance_ess": sample.effective_size}
    warnings = [_UNSETTLED] * bool(sample.weights @ ~sample.points.extras > _MOST_UNSETTLED)
    if sample.effective_size >= _FEWEST_EFFECTIVE:
        rng = np.random.default_rng([problem.options.seed, 1])
        drawn = sample.resample(rng, problem.options.draws or _DRAWS)
        return _Parameters(drawn.position, checks, warnings)
    failure = _FAILED.format(f"importance-sampling check (ESS {sample.effective_size:.0f})")
    return _Parameters(_placed(problem, gaussian)[1], checks, [*warnings, failure])


def _placed(problem: Problem, gaussian: AbstractGaussian) -> tuple[np.ndarray, ...]:
    """Standard normal draws, the positions that the Gaussian gives them, and its log Jacobians."""
    rng, count = np.random.default_rng([problem.options.seed, 1]), problem.options.draws or _DRAWS
    normal = rng.standard_normal((count, problem.space.dimension))
    positions, log_jacobians = jax.device_get(jax.lax.map(gaussian.transport, normal))
    return normal, positions, log_jacobians


def _by_gaussian(problem: Problem, marginal: Marginal, gaussian: AbstractGaussian) -> _Parameters:
    """The Gaussian's own draws, checked against the density at a few of them."""
    normal, positions, log_jacobians = _placed(problem, gaussian)
    points = evaluate_many(marginal, positions[:_CHECKED], 1)
    log_weights = points.log_density + (log_jacobians + 0.5 * np.sum(normal**2, axis=1))[:_CHECKED]
    usable = np.isfinite(log_weights)
    misfit = direct.misfit(log_weights[usable], normal.shape[1]) if usable.any() else np.inf
    warnings = [_UNSETTLED] * bool(np.mean(~points.extras) > _MOST_UNSETTLED)
    if misfit > (limit := max(direct.WORST_MISFIT, _WORST_DIVERGENCE / normal.shape[1])) or (
        usable.mean() < 1 - _MOST_UNSETTLED
    ):
        counted = f"{usable.sum()} of {len(usable)} draws usable"
        warnings.append(
            _FAILED.format(f"check (misfit {misfit:.2f}, limit {limit:.2f}; {counted})")
        )
    return _Parameters(positions, {"misfit": misfit}, warnings)


def _parameters(
    problem: Problem, marginal: Marginal, gaussian: AbstractGaussian, show: bool
) -> _Parameters:
    if isinstance(gaussian, Laplace) and len(marginal.model.plan.coords) <= direct.LARGE:
        return _by_importance(problem, marginal, gaussian, show)
    return _by_gaussian(problem, marginal, gaussian)


def by_laplace(problem: Problem, plan: Plan, show: bool) -> Result:
    """Draws of the parameters or their mode, and of the effects at a few of those."""
    announce(show, f"finding the mode: {problem.size(plan)}")
    (marginal, gaussian), options = find_mode(problem, plan), problem.options
    kinds, pairs = next(v for most, v in _FIELDS.items() if len(plan.coords) <= most)
    positions, found = (
        np.asarray(gaussian.mode.position)[None],
        {"converged": bool(gaussian.converged)},
    )
    warnings = list(direct.mode_warnings(gaussian))
    if options.method != "map" and problem.space.dimension:
        positions, checks, failed = _parameters(problem, marginal, gaussian, show)
        found, warnings = found | checks, warnings + failed  # type: ignore[assignment]
    announce(show, "drawing the field")
    chosen = positions[representatives(positions, kinds)] if len(positions) > 1 else positions
    pairs *= kinds // (2 * len(chosen)) or 1

    def fields(own: Marginal, k: int) -> tuple[dict[str, np.ndarray], bool]:
        stream = np.random.default_rng([options.seed, 9, k])
        return draws.drawn_effects(stream, own, chosen[k], pairs)

    each, settled = zip(*marginal.each(fields, range(len(chosen))), strict=True)
    warnings += [_UNSETTLED] * (not all(settled))
    drawn = {name: np.stack([own[name] for own in each])[None] for name in each[0]}
    effects = in_units(problem.trend, constrained(problem, chosen[None]) | drawn)
    z = effects[WEIGHTS][0, ..., len(plan.knots) :]
    if options.method == "map":
        z = z.mean(axis=1)
    else:
        # Each draw of the parameters takes the coefficients of a field at the nearest chosen one.
        positions = np.resize(positions, (options.draws or _DRAWS, positions.shape[1]))
        apart = (positions[:, None] - chosen) / (positions.std(axis=0) + 1e-100)
        z = z[np.sum(apart**2, axis=2).argmin(axis=1), np.arange(len(positions)) % z.shape[1]]
    coefficients = problem.trend.mean + z[None] @ problem.trend.scale.T
    diagnostics = {"method": options.method, **found}
    return Result(
        constrained(problem, positions[None]),
        coefficients,
        {},
        diagnostics,
        tuple(dict.fromkeys(warnings)),
        effects,
    )
