"""The posterior mode, the Gaussian about it, and the plan that suits it."""

from functools import partial
from typing import Any

import jax
import numpy as np

from bigspatial_jax.approximation.methods import default_fsa
from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.base.abilities import Ability
from bigspatial_jax.fitting import direct
from bigspatial_jax.fitting.information import Information
from bigspatial_jax.fitting.shrinkage import Shrinkage
from bigspatial_jax.inference import laplace
from bigspatial_jax.inference.batched.differences import Differenced
from bigspatial_jax.inference.expansion import Curvature, fit_expansion
from bigspatial_jax.inference.laplace import AbstractGaussian, Laplace
from bigspatial_jax.inference.optimize import MOST_STEPS, climb, evaluate_on_host, maximize
from bigspatial_jax.inference.target import Point
from bigspatial_jax.knots.sampler import with_typical_knots
from bigspatial_jax.posterior import GaussianModel, Problem, draws, result, suited_plan
from bigspatial_jax.posterior.padded import can_pad, for_batches

_COSTLY_EXACT = 800
# Above this many parameters, differencing the gradient costs more than the Fisher information.
_MANY_PARAMETERS = 40
_ROUGH_STEPS, _ESCAPE_STEPS = 16, 60
_PILOT_SITES, _LEAST_STRIDE = 12_000, 4
_KNOT_ROUNDS, _CLIMBS = 2, 3
_DIFFERENCE = 0.02
# Up to so many parameters, differences cost less than compiling a gradient.
_FEW_PARAMETERS = 8
# A pilot that needs no compiling of its own pays from twice this many sites.
_SMALL_PILOT = 2500
# Blocks are laid out at a rounded mode, so that they do not depend on where a search stopped.
_LAYOUT_STEP = 1 / 64


def _for_search(problem: Problem, plan: Plan) -> Plan:
    """The plan under which to look for the mode."""
    # Samplers only start from the mode, and so can do without the cubic cost of exact gradients.
    if (
        plan.exact
        and plan.system > _COSTLY_EXACT
        and problem.options.method != "map"
        and problem.space.priors
        and problem.knot_prior is None
    ):
        return default_fsa(plan.system).prepare(plan.coords, plan.metric)
    # A few dozen gradients do not repay the compile time of the lane-wise path.
    return plan.retuned()


def with_other_parameters(problem: Problem, target: Any, information: Curvature) -> Curvature:
    """With the observed curvature in the parameters of the family and the terms, which it lacks."""
    names, places = (
        {*problem.likelihood.default_priors(), *problem.trend.spreads},
        problem.space.places(),
    )
    entries = [int(k) for name in sorted(names & places.keys()) for k in places[name].ravel()]

    def curvature(position: np.ndarray, seed: int) -> np.ndarray:
        matrix = information(position, seed)
        for k in entries:
            step = _DIFFERENCE * (np.arange(len(position)) == k)
            behind, ahead = (evaluate_on_host(target, position + s * step)[1][k] for s in (-1, 1))
            matrix[k, k] = np.fmax(matrix[k, k], (behind - ahead) / (2 * _DIFFERENCE))
        return matrix

    return curvature


def escaped(
    problem: Problem, target: Any, shrinkage: Shrinkage, position: np.ndarray
) -> np.ndarray:
    """Near zero, symmetric weights have no information, so an expansion must begin elsewhere."""
    if not any(group.symmetric for group in problem.covariance.shrunk()):
        return position
    return maximize(target, [position], _ESCAPE_STEPS, shrinkage.inner)[0].position


def _curvature(problem: Problem, model: GaussianModel) -> Curvature:
    if not problem.options.lacking(Ability.NEAR_PARENT, Ability.RESIDUAL):
        return with_other_parameters(problem, model, Information(model))
    return lambda at, _: laplace.differenced_curvature(model, at, evaluate_on_host(model, at)[1])


def _pilot_stride(model: GaussianModel, differenced: bool) -> int:
    """On large data, a share of the blocks leads most of the way to the mode."""
    if not isinstance(model, GaussianModel) or not model.space.priors:
        return 1
    n, blocks = len(model.plan.coords), len(model.plan.layout.blocks)
    stride = min(n // _PILOT_SITES, blocks // 100)
    if stride >= _LEAST_STRIDE:
        return stride
    return max(1, min(_LEAST_STRIDE, n // _SMALL_PILOT, blocks // 50)) if differenced else 1


def _takes_differences(problem: Problem, model: GaussianModel) -> bool:
    """Whether the search can do with the one program that the sampler needs anyway."""
    plan, few = model.plan, 0 < problem.space.dimension <= _FEW_PARAMETERS
    cheap = not len(plan.knots) and plan.system <= _COSTLY_EXACT
    # A smooth field's likelihood can be too ill-conditioned to difference.
    plain = not (problem.covariance.shrunk() or problem.covariance.smooth())
    return few and cheap and plain and can_pad(model) and problem.options.precision == "float64"


def _climbed(model: GaussianModel, differenced: bool, stride: int = 1) -> Any:
    """What the optimiser sees, of one block in `stride`."""
    if differenced:
        # The error of truncation grows with the data, and must stay small beside a ridge's bend.
        return Differenced(*for_batches(model, stride), 0.015 / len(model.values) ** 0.25)
    return model.with_plan(model.plan.thinned(stride)) if stride > 1 else model


def _from_pilot(model: Any, pilot: Laplace, stride: int) -> Point:
    """Climb the rest of the way, with the pilot's curvature as a guess."""
    start = maximize(model, [pilot.mode.position], 0)
    factor = np.linalg.cholesky(stride * np.linalg.inv(pilot.scale @ pilot.scale.T))
    free = np.arange(len(factor))
    return climb(partial(evaluate_on_host, model), start, MOST_STEPS, free, factor)[0]


def find_mode(problem: Problem, plan: Plan) -> tuple[Plan, AbstractGaussian]:
    """The Laplace fit, under the plan that suits it. Random knots are at a typical draw."""
    if _takes_differences(problem, model := problem.model(plan)):
        suited, _, gaussian = _fitted(problem, plan, model, differenced=True)
        if gaussian.converged:
            return suited, gaussian
    model = problem.model(_for_search(problem, plan))
    plan, model, gaussian = _fitted(problem, plan, model)
    if problem.knot_prior is not None and problem.space.dimension:
        for number in range(_KNOT_ROUNDS):
            key = jax.random.fold_in(direct.key_for(problem, 4), number)
            model = with_typical_knots(key, model, gaussian.mode.position)
            plan, model, gaussian = _fitted(problem, plan, model)
    return plan, gaussian


def _tried(model: Any, starts: list[np.ndarray], free: np.ndarray) -> list[np.ndarray]:
    """Where short climbs from the best few starts end. The best start may be by a false mode."""
    heights = np.array([evaluate_on_host(model, each)[0].log_density for each in starts])
    best = [k for k in np.argsort(-heights)[:_CLIMBS] if np.isfinite(heights[k])]
    return [maximize(model, [starts[k]], _ROUGH_STEPS, free)[0].position for k in best] or starts


def _fitted(
    problem: Problem, plan: Plan, model: GaussianModel, differenced: bool = False
) -> tuple[Plan, GaussianModel, AbstractGaussian]:
    shrinkage = Shrinkage(problem.space, problem.covariance.shrunk())
    shrunk = shrinkage.is_weight.any()
    expand = shrunk and (len(shrinkage.outer) or len(shrinkage.inner) > _MANY_PARAMETERS)
    starts = [np.asarray(problem.space.unconstrain(guess)) for guess in problem.guesses()]
    # Shrunk weights stay as guessed until the other parameters have roughly found their level.
    plain = shrinkage.inner[~shrinkage.is_weight]
    stride = 1 if shrunk else _pilot_stride(model, differenced)
    pilot = _climbed(model, differenced, stride)
    if problem.covariance.axis_lengths() is not None:
        starts = _tried(pilot, starts, plain)
    mode = maximize(pilot, starts, _ROUGH_STEPS if expand else MOST_STEPS, plain)[0]
    rounded = Point(
        np.round(mode.position / _LAYOUT_STEP) * _LAYOUT_STEP, mode.log_density, mode.extras
    )
    values = result.recover(problem, rounded.take((None, None)), at_mean=True)[0]
    suited = suited_plan(problem, plan, draws.picked(values, [0])[0])
    if relaid := suited is not plan:
        plan, model = suited, model.with_plan(suited if differenced else suited.retuned())
    if expand:
        start, curvature = (
            escaped(problem, model, shrinkage, mode.position),
            _curvature(problem, model),
        )
        return plan, model, fit_expansion(model, shrinkage, curvature, start)
    target = _climbed(model, differenced)
    if stride > 1:
        mode = _from_pilot(target, laplace.fit_laplace(pilot, mode.position, 1), stride)
    elif shrunk or relaid:
        mode = maximize(target, [mode.position])[0]
    return plan, model, laplace.fit_laplace(target, mode.position)
