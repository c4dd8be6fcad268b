"""Methods laplace and map for any family but the Gaussian: Laplace integrates the field out."""

import dataclasses
from functools import partial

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
    differenced_curvature,
)
from bigspatial_jax.inference.optimize import Evaluated, climb
from bigspatial_jax.inference.proposal import Proposal
from bigspatial_jax.inference.thinning import representatives
from bigspatial_jax.inference.whitened import place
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
# About here, on 500 simulated sites, the variance is a posterior sd too low.
_WORST_DISTORTION = 0.1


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


def _finished(marginal: Marginal, state: Evaluated) -> Laplace:
    """Quasi-Newton steps from the observed curvature, taken again until it is the mode's."""
    for number in range(_ROUNDS + 1):
        position, gradient = state[0].position, state[1]
        values, axes = np.linalg.eigh(differenced_curvature(marginal, position, gradient))
        bends = np.maximum(np.abs(values), LEAST_CURVATURE)
        scale = axes / np.sqrt(bends) @ axes.T
        if (near := bool(np.linalg.norm(scale @ gradient) < _NEAR)) or number == _ROUNDS:
            break
        factor = np.linalg.cholesky(axes * bends @ axes.T)
        state = climb(marginal.evaluated, state, _STEPS, np.arange(len(position)), factor, 0.02)
        if state[0].position is position:
            # The estimates of the value and of its gradient disagree by as much as is left.
            near = bool(np.linalg.norm(scale @ gradient) < 1.0)
            break
    if near:
        state = marginal.evaluated(position + np.clip(scale @ scale @ gradient, -0.5, 0.5), False)
    return Laplace(state[0], scale, np.asarray(near & np.all(values > -LEAST_CURVATURE)))


def _curvature(problem: Problem, marginal: Marginal) -> Curvature:
    """The information in Gaussian rows that are as precise as these are at the mode."""

    def information(position: np.ndarray, seed: int) -> np.ndarray:
        found, rows = marginal.mode(position), problem.data.rows
        curvature = np.zeros(len(rows.sites)) if found is None else np.asarray(found.top.curvature)
        rows = dataclasses.replace(rows, known_variance=1 / np.maximum(curvature, 1e-6))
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


def _parameters(
    problem: Problem, marginal: Marginal, gaussian: AbstractGaussian, show: bool
) -> tuple[np.ndarray, dict[str, float], list[str]]:
    """Draws of the parameters, and their check. Importance sampling corrects them on small data."""
    rng, count = np.random.default_rng([problem.options.seed, 1]), problem.options.draws or _DRAWS
    found: dict[str, float] = {}
    if isinstance(gaussian, Laplace) and len(marginal.model.plan.coords) <= direct.LARGE:
        with progress_bar(show, "importance sampling", "evaluations") as bar:
            key, first = direct.key_for(problem, 0), Proposal.around(gaussian)
            proposal, last = importance.adapt_proposal(key, marginal, first, 1, bar.update, 2)
            given = (
                marginal,
                proposal,
                problem.options.draws or _EVALUATIONS,
                1,
                bar.update,
                last.points,
            )
            sample = importance.importance_sample(direct.key_for(problem, 1), *given)
        found = {"pareto_k": sample.pareto_k, "importance_ess": sample.effective_size}
        if sample.effective_size >= _FEWEST_EFFECTIVE:
            return sample.resample(rng, count).position, found, []
    normal = rng.standard_normal((count, problem.space.dimension))
    positions = np.asarray(jax.lax.map(partial(place, gaussian), normal))
    if not found:
        return positions, found, []
    message = (
        f"The Laplace approximation failed its importance-sampling check (ESS "
        f"{found['importance_ess']:.0f}), so the parameters' intervals are rough. Use method mcmc."
    )
    return positions, found, [message]


def by_laplace(problem: Problem, plan: Plan, show: bool) -> Result:
    """Draws of the parameters or their mode, and of the effects at a few of those."""
    announce(show, f"finding the mode: {problem.size(plan)}")
    (marginal, gaussian), options = find_mode(problem, plan), problem.options
    kinds, pairs = next(v for most, v in _FIELDS.items() if len(plan.coords) <= most)
    positions, found = (
        np.asarray(gaussian.mode.position)[None],
        {"converged": bool(gaussian.converged)},
    )
    warnings, rng = list(direct.mode_warnings(gaussian)), np.random.default_rng([options.seed, 8])
    if options.method != "map" and problem.space.dimension:
        positions, checks, failed = _parameters(problem, marginal, gaussian, show)
        found, warnings = found | checks, warnings + failed  # type: ignore[assignment]
    announce(show, "drawing the field")
    correction = draws.correction(rng, marginal, gaussian.mode.position)
    warnings += _doubts(marginal, correction) + _biases(problem)
    chosen = positions[representatives(positions, kinds)] if len(positions) > 1 else positions
    pairs *= kinds // (2 * len(chosen)) or 1

    def fields(own: Marginal, k: int) -> dict[str, np.ndarray]:
        stream = np.random.default_rng([options.seed, 9, k])
        return draws.drawn_effects(stream, own, chosen[k], correction.spread, pairs)

    each = marginal.each(fields, range(len(chosen)))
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
    diagnostics = {"method": options.method, **found, "distortion": correction.distortion}
    return Result(
        constrained(problem, positions[None]),
        coefficients,
        {},
        diagnostics,
        tuple(warnings),
        effects,
    )


def _biases(problem: Problem) -> list[str]:
    members = map(problem.likelihood.member, range(problem.data.rows.responses))
    free = {name.partition("[")[0] for name in problem.space.priors}
    names = sorted(free & {name for each in members for name in each.biased})
    if not names or problem.options.method == "map":
        return []
    return [
        f"Laplace's method overstates {' and '.join(names)}, perhaps by more than a posterior sd. "
        f"The map is hardly affected; to report them, use method mcmc."
    ]


def _doubts(marginal: Marginal, correction: draws.Correction) -> list[str]:
    found = []
    if not marginal.settled:
        found.append(
            "The solves for the latent field did not converge, so its uncertainty is not to be "
            "trusted. Use a rougher covariance or more neighbors, or method mcmc."
        )
    if correction.distortion > _WORST_DISTORTION:
        found.append(
            f"Each row says so little that Laplace's approximation is biased (distortion "
            f"{correction.distortion:.2f}, limit {_WORST_DISTORTION}). The variance is too low, "
            f"and the map a little too smooth. To report the parameters, use method mcmc."
        )
    return found
