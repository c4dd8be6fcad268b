"""Hamiltonian Monte Carlo for costly gradients, with momentum that outlasts a draw.

Large data leave a few curved directions far wider than any Gaussian says. Fresh momentum would only
diffuse along those, so part of it is kept. A refusal turns the momentum round, and so refusals are
made to come together, by a uniform that drifts.

The forces may be those of a cheap stand-in. Any forces give a reversible map that keeps volume, so
the test of the true energy at its end keeps the posterior exact.
"""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.integrators import IntegratorState
from blackjax.mcmc.proposal import nonreversible_slice_sampling
from blackjax.mcmc.trajectory import static_integration
from jaxtyping import Array, PRNGKeyArray

from bigspatial_jax.inference.chains import CHUNK, AbstractSampler, Record
from bigspatial_jax.inference.hamiltonian import MOST_STEPS, split_integrator
from bigspatial_jax.inference.laplace import AbstractGaussian
from bigspatial_jax.inference.target import (
    Point,
    Position,
    Target,
    evaluate,
    evaluate_with_gradient,
)
from bigspatial_jax.inference.whitened import WhitenedTarget, tangent_target
from bigspatial_jax.runtime.transforms import map_batch, to_host

# The correlation of the momentum across a refreshment, and the uniform's drift in a step.
_KEPT, _DRIFT = 0.65, 0.1
_SHORTEST, _LONGEST, _GOLDEN = 1.3, 2.8, (math.sqrt(5) - 1) / 2
# The first step size, the acceptance that warm-up aims at, and the gain of its first change.
_FIRST_SIZE, _ACCEPTANCE, _GAIN = 0.3, 0.86, 0.6
# Now and then the steps are shorter. A chain could otherwise stick beside a steep wall.
_CAREFUL_SHARE, _CAREFUL_SIZE = 0.1, 0.3
# In nats: a loss of energy that counts as a divergence, and one that is surely refused.
_DIVERGENT, _REFUSED = 1000.0, 100.0

# The true point, the force there and the momentum, all whitened; the uniform; the step size.
State = tuple[tuple[Point, Position, Position], Array, Array]
# The state with fresh momentum; the position, force and momentum at a trajectory's end; its steps.
Followed = tuple[State, tuple[Position, Position, Position], Array]


class PersistentHMC(AbstractSampler):
    """Steps take the true target and the one for forces; `init`, the first and a whitened point.

    `rounded` says whether the forces are to be a stand-in's.
    """

    gaussian: AbstractGaussian
    rounded: bool = eqx.field(static=True)

    name: ClassVar[str] = "hmc"
    warmup: ClassVar[int] = CHUNK

    def init(self, target: Target, point: Point) -> State:
        tangent = tangent_target(target, self.gaussian, point.position)
        whitened, force = evaluate_with_gradient(tangent, point.position)
        return (whitened, force, jnp.zeros_like(force)), jnp.array(0.5), jnp.array(_FIRST_SIZE)

    def step(
        self, key: PRNGKeyArray, target: Any, state: State, iteration: Array
    ) -> tuple[State, Record]:
        true, cheap = (WhitenedTarget(each, self.gaussian) for each in target)
        return _judged((true, iteration), _followed((cheap, iteration), (key, state)))

    def run(
        self, key: PRNGKeyArray, target: Any, states: State, first: int, devices: int
    ) -> tuple[State, Record]:
        """Each half of a step is a program, since compiling both in one takes far more memory."""
        true, cheap = (WhitenedTarget(each, self.gaussian) for each in target)
        keys, records = jax.random.split(key, len(states[1])), []
        devices = math.gcd(devices, len(keys))
        for iteration in map(np.asarray, range(first, first + CHUNK)):
            own = jax.vmap(jax.random.fold_in, (0, None))(keys, iteration)
            ends = _for_chains(_followed, (cheap, iteration), (own, states), devices)
            states, record = to_host(_for_chains(_judged, (true, iteration), ends, devices))
            records.append(record)
        return states, jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *records)


_for_chains = eqx.filter_jit(map_batch)


def _with_force(cheap: Target, position: Position) -> tuple[Point, Position]:
    """Where a stand-in fails the force is the Gaussian's, so that no place is out of reach."""
    point, force = evaluate_with_gradient(cheap, position)
    return point, jnp.where(jnp.isfinite(point.log_density), force, -position)


def _followed(shared: tuple[Target, Array], chain: tuple[PRNGKeyArray, State]) -> Followed:
    (cheap, iteration), (key, ((point, force, momentum), uniform, size)) = shared, chain
    momentum_key, careful_key = jax.random.split(key)
    warming = iteration < PersistentHMC.warmup
    kept = jnp.where(warming, 0.0, _KEPT)
    noise = jax.random.normal(momentum_key, momentum.shape)
    momentum = kept * momentum + jnp.sqrt(1 - kept**2) * noise
    # It varies against resonance, but alike in all chains, so that none waits for another.
    duration = _SHORTEST + (_LONGEST - _SHORTEST) * (iteration * _GOLDEN % 1)
    steps = jnp.clip(jnp.round(duration / size), 1, MOST_STEPS).astype(int)
    careful = jax.random.bernoulli(careful_key, _CAREFUL_SHARE) & ~warming
    start = IntegratorState(point.position, momentum, point.log_density, (point, force))
    follow = static_integration(split_integrator(cheap, None, _with_force))
    end = follow(start, jnp.where(careful, _CAREFUL_SIZE, 1.0) * size, steps)
    state = (point, force, momentum), uniform, size
    return state, (end.position, end.logdensity_grad[1], end.momentum), steps


def _judged(shared: tuple[Target, Array], followed: Followed) -> tuple[State, Record]:
    (true, iteration), (state, (position, last_force, last_momentum), steps) = shared, followed
    (point, force, momentum), uniform, size = state
    reached = evaluate(true, position)
    gain = reached.log_density - point.log_density
    gain += (momentum @ momentum - last_momentum @ last_momentum) / 2
    gain = jnp.nan_to_num(gain, nan=-_DIVERGENT)
    moved, (_, rate, uniform) = nonreversible_slice_sampling(
        (uniform + 1 + _DRIFT) % 2 - 1,
        jnp.maximum(gain, -_REFUSED),
        (point, force, -momentum),
        (reached, last_force, last_momentum),
    )
    change = _GAIN / (1 + iteration / 5) * (rate - _ACCEPTANCE)
    size = jnp.minimum(size * jnp.exp((iteration < PersistentHMC.warmup) * change), math.pi / 2)
    statistics = {"acceptance_rate": rate, "diverging": gain <= -_DIVERGENT, "n_steps": steps}
    return (moved, uniform, size), Record(moved[0].extras, statistics)
