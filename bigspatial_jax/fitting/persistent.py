"""Hamiltonian Monte Carlo for costly gradients, with momentum that outlasts a draw.

Large data leave a few curved directions far wider than any Gaussian says. Fresh momentum would only
diffuse along those, so part of it is kept (Horowitz 1991). A refusal turns the momentum round, and
so refusals are made to come together, by a uniform that drifts (Neal 2020).

The forces may be those of a cheap stand-in. Any forces give a reversible map that keeps volume, so
the test of the true energy at its end keeps the posterior exact.
"""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from blackjax.mcmc.integrators import IntegratorState
from blackjax.mcmc.proposal import nonreversible_slice_sampling
from blackjax.mcmc.trajectory import static_integration
from jaxtyping import Array, PRNGKeyArray

from bigspatial_jax.inference.chains import CHUNK, AbstractSampler, Record
from bigspatial_jax.inference.hamiltonian import MOST_STEPS, SplitHMC, split_integrator
from bigspatial_jax.inference.laplace import AbstractGaussian
from bigspatial_jax.inference.target import Point, Position, Target, evaluate
from bigspatial_jax.inference.whitened import Whitened, WhitenedTarget

# The correlation of the momentum across a refreshment, and the uniform's drift in a step.
_KEPT, _DRIFT = 0.65, 0.1
_DURATION = (1.3, 2.8)
# The first step size, the acceptance that warm-up aims at, and the gain of its first change.
_FIRST_SIZE, _ACCEPTANCE, _GAIN = 0.3, 0.86, 0.6
# Now and then the steps are shorter. A chain could otherwise stick beside a steep wall.
_CAREFUL_SHARE, _CAREFUL_SIZE = 0.1, 0.3
# In nats: a loss of energy that counts as a divergence, and one that is surely refused.
_DIVERGENT, _REFUSED = 1000.0, 100.0

# The true point, the force there and the momentum, all whitened; the uniform; the step size.
State = tuple[tuple[Point, Position, Position], Array, Array]


class PersistentHMC(AbstractSampler):
    """Steps take the true target and the one for forces; `init`, the first and a whitened point.

    `rounded` says whether the forces are to be a stand-in's.
    """

    gaussian: AbstractGaussian
    rounded: bool = eqx.field(static=True)

    name: ClassVar[str] = "hmc"
    warmup: ClassVar[int] = CHUNK

    def init(self, target: Target, point: Point) -> State:
        whitened, force = Whitened(SplitHMC(), self.gaussian).init(target, point)[0]
        return (whitened, force, jnp.zeros_like(force)), jnp.array(0.5), jnp.array(_FIRST_SIZE)

    def step(
        self, key: PRNGKeyArray, target: Any, state: State, iteration: Array
    ) -> tuple[State, Record]:
        (point, force, momentum), uniform, size = state
        true, cheap = (WhitenedTarget(each, self.gaussian) for each in target)
        momentum_key, duration_key, careful_key = jax.random.split(key, 3)
        warming = iteration < self.warmup
        kept = jnp.where(warming, 0.0, _KEPT)
        noise = jax.random.normal(momentum_key, momentum.shape)
        momentum = kept * momentum + jnp.sqrt(1 - kept**2) * noise

        duration = jax.random.uniform(duration_key, (), float, *_DURATION)
        steps = jnp.clip(jnp.round(duration / size), 1, MOST_STEPS).astype(int)
        careful = jax.random.bernoulli(careful_key, _CAREFUL_SHARE) & ~warming
        start = IntegratorState(point.position, momentum, point.log_density, (point, force))
        follow = static_integration(split_integrator(cheap, None))
        end = follow(start, jnp.where(careful, _CAREFUL_SIZE, 1.0) * size, steps)

        reached = evaluate(true, end.position)
        gain = reached.log_density - point.log_density
        gain += (momentum @ momentum - end.momentum @ end.momentum) / 2
        gain = jnp.nan_to_num(gain, nan=-_DIVERGENT)
        moved, (_, rate, uniform) = nonreversible_slice_sampling(
            (uniform + 1 + _DRIFT) % 2 - 1,
            jnp.maximum(gain, -_REFUSED),
            (point, force, -momentum),
            (reached, end.logdensity_grad[1], end.momentum),
        )
        size *= jnp.exp(warming * _GAIN / (1 + iteration / 5) * (rate - _ACCEPTANCE))
        statistics = {"acceptance_rate": rate, "diverging": gain <= -_DIVERGENT, "n_steps": steps}
        return (moved, uniform, jnp.minimum(size, math.pi / 2)), Record(moved[0].extras, statistics)
