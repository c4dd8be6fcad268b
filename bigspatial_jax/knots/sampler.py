"""A Gibbs sampler: two steps of a parameter kernel, then a sweep of many moves of the knots."""

from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from bigspatial_jax.approximation.plan import Plan
from bigspatial_jax.approximation.weights import Weights
from bigspatial_jax.inference.chains import AbstractSampler, Record
from bigspatial_jax.inference.target import Point
from bigspatial_jax.knots.basis import KnotBasis
from bigspatial_jax.knots.sweep import Knots, sweep
from bigspatial_jax.posterior import GaussianModel, Problem, Values
from bigspatial_jax.runtime import to_host

# In nats. Updates that end further than this from the likelihood in full are thrown away.
_MOST_DRIFT = 0.1
# In the warm-up, how much of the record of births is kept from one step to the next.
_MEMORY = 0.95
_KERNEL_STEPS, _PILOT_SWEEPS = 2, 4


def sweep_length(plan: Plan) -> int:
    """The moves in a sweep. With neighbours the knots hardly matter, and few will do."""
    return int(np.clip((2 if plan.neighbors else 8) * len(plan.knots), 50, 1000))


def scattered(problem: Problem) -> Knots:
    """A start for each chain: at random places, and from few to many, as the prior allows."""
    prior, seed, chains = problem.knot_prior, problem.options.seed, problem.options.chains
    assert prior is not None
    rng, allowed = np.random.default_rng([seed, 4]), np.flatnonzero(np.isfinite(prior.log_mass))
    wanted = prior.cap * (np.arange(chains) + 0.5) / chains
    counts = allowed[np.abs(allowed - wanted[:, None]).argmin(axis=1)]
    return jax.vmap(Knots.anywhere)(rng.random((chains, prior.cap, len(prior.low))), counts)


def swept(
    key: PRNGKeyArray,
    model: GaussianModel,
    values: Values,
    knots: Knots,
    moves: int,
    warming: Array,
) -> tuple[Knots, dict[str, Array], tuple[Array, Weights]]:
    """A sweep at these parameters, its statistics, and the likelihood and trend at its end.

    While `warming`, it learns where births are accepted. The last result means nothing if the
    knots drifted, for then they stay where they were.
    """
    assert model.knot_prior is not None
    basis = KnotBasis.at(model, values | recorded(knots))
    moved, info = sweep(key, basis, knots, jnp.asarray(model.knot_prior.log_mass), moves)
    log_likelihood, state = model.condition(values | recorded(moved))
    afresh = log_likelihood
    if model.plan.single:
        # The updates are in double precision, and the end of the fit checks the difference.
        afresh = KnotBasis.at(model, values | recorded(moved)).log_density
    drifted = ~(jnp.abs(afresh - info.log_density) < _MOST_DRIFT)
    births = jnp.where(warming, _MEMORY * knots.births + info.born, knots.births)
    moved = _unless(drifted, Knots(moved.places, moved.count, births), knots)
    found = {"knot_acceptance_rate": info.acceptance_rate * ~drifted}
    found["at_cap"] = info.at_cap & ~drifted
    trend = state.weights.last(model.values.shape[1] - 1)
    return moved, found | {"knots_drifted": drifted}, (log_likelihood, trend)


def with_typical_knots(key: PRNGKeyArray, model: GaussianModel, position: Any) -> GaussianModel:
    """The model, with its knots moved on by a few sweeps at these parameters."""
    knots = Knots.anywhere(model.space.fixed["knots"], model.space.fixed["n_knots"])
    knots = to_host(_settled(key, model, position, knots))
    return model.with_knots(knots.places, knots.count)


@eqx.filter_jit
def _settled(key: PRNGKeyArray, model: GaussianModel, position: Array, knots: Knots) -> Knots:
    values, moves = model.space.constrain(position)[0], sweep_length(model.plan)

    def step(knots: Knots, key: PRNGKeyArray) -> tuple[Knots, None]:
        return swept(key, model, values, knots, moves, jnp.asarray(True))[0], None

    return jax.lax.scan(step, knots, jax.random.split(key, _PILOT_SWEEPS))[0]


def _unless(drifted: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(partial(jnp.where, drifted), old, new)


def recorded(knots: Knots) -> Values:
    """The knots as values of the model."""
    return {"knots": knots.places, "n_knots": knots.count}


class KnotSweeps(AbstractSampler):
    """The target is a `GaussianModel`. The extras of a starting point are its `Knots`."""

    warmup: ClassVar[int] = 75

    sampler: AbstractSampler
    moves: int = eqx.field(static=True)

    @property
    def name(self) -> str:
        return f"{self.sampler.name} + knots"

    def init(self, target: Any, point: Point) -> tuple[PyTree, Knots]:
        knots = point.extras
        return self.sampler.init(target.with_knots(knots.places, knots.count), point), knots

    def step(
        self, key: PRNGKeyArray, target: Any, state: tuple[PyTree, Knots], iteration: Array
    ) -> tuple[tuple[PyTree, Knots], Record]:
        (inner, knots), (inner_key, moves_key) = state, jax.random.split(key)
        model = target.with_knots(knots.places, knots.count)
        # The kernel goes on adapting for as long as the knots are settling.
        paced = iteration * self.sampler.warmup // self.warmup
        inner, records = jax.lax.scan(
            lambda inner, key: self.sampler.step(key, model, inner, paced),
            self.sampler.refresh(model, inner),
            jax.random.split(inner_key, _KERNEL_STEPS),
        )
        record = jax.tree.map(lambda leaf: leaf[-1], records)
        point = record.point
        values, log_prior = target.space.constrain(point.position)
        given = moves_key, target, values, knots, self.moves, iteration < self.warmup
        knots, found, (log_likelihood, trend) = swept(*given)
        ends = (log_prior + log_likelihood, tuple(trend)), (point.log_density, point.extras)
        density, extras = _unless(found["knots_drifted"], *ends)
        density += jnp.asarray(target.knot_prior.log_mass)[knots.count]
        point = Point(point.position, density, extras)
        return (inner, knots), Record(point, record.statistics | found, recorded(knots))
