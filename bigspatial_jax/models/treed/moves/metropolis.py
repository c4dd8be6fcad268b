"""The Metropolis-Hastings kernel for any move on a tree or on its regions' parameters.

A move only builds a candidate, so that a choice among many moves compiles the likelihood once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc.proposal import static_binomial_sampling
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from bigspatial_jax.models.treed.guide import Guide, Partition

# The guide may doubt a move by this many nats before it holds it back.
_SLACK = 3.0


class Candidate(NamedTuple):
    """`log_ratio` is that of the reverse to the forward proposal, with the Jacobian.

    It is −∞ for a move that cannot be made. A move and its reverse must agree on `screened`.
    """

    partition: Partition
    log_ratio: Float[Array, ""]
    screened: Bool[Array, ""]


def candidate(partition: Partition, log_ratio: Any = 0.0, screened: bool = True) -> Candidate:
    """A `Candidate` whose types are the same for every move."""
    return Candidate(partition, jnp.asarray(log_ratio, dtype=float), jnp.asarray(screened))


Move = Callable[[PRNGKeyArray, Partition, Guide], Candidate]
LogPrior = Callable[[Partition], Array]
# From a partition, and the workings of an earlier evaluation, to the value and its own workings.
LogLikelihood = Callable[[Partition, Any], tuple[Array, Any]]


class PartitionState(NamedTuple):
    partition: Partition
    logprior: Float[Array, ""]
    loglikelihood: Float[Array, ""]
    workings: Any


class PartitionInfo(NamedTuple):
    is_possible: Bool[Array, ""]
    acceptance_rate: Float[Array, ""]
    is_accepted: Bool[Array, ""]


def init(
    partition: Partition, logprior_fn: LogPrior, loglikelihood_fn: LogLikelihood, workings: Any
) -> PartitionState:
    """The state at a partition."""
    return PartitionState(partition, logprior_fn(partition), *loglikelihood_fn(partition, workings))


def build_kernel(
    move: Move, screen: float = 0.0
) -> Callable[..., tuple[PartitionState, PartitionInfo]]:
    """kernel(key, state, logprior_fn, loglikelihood_fn, guide).

    With a `screen`, acceptance is delayed (Christen and Fox 2005): of the candidates that are
    hopeless by the guide, only exp(−screen) reach the likelihood. The first stage is an odd
    function of the guide's log ratio, and the second divides it out, so the posterior is exact.
    """

    def kernel(
        key: PRNGKeyArray,
        state: PartitionState,
        logprior_fn: LogPrior,
        loglikelihood_fn: LogLikelihood,
        guide: Guide,
    ) -> tuple[PartitionState, PartitionInfo]:
        move_key, screen_key, accept_key = jax.random.split(key, 3)
        partition, log_ratio, screened = move(move_key, state.partition, guide)
        possible = log_ratio > -jnp.inf
        logprior = logprior_fn(partition)
        log_ratio += logprior - state.logprior

        def doubt() -> Array:
            gain = guide.log_likelihood(partition) - guide.log_likelihood(state.partition)
            guess = jnp.nan_to_num(log_ratio + gain)
            return jnp.sign(guess) * jnp.clip(jnp.abs(guess) - _SLACK, 0.0, screen)

        first = jnp.zeros(())
        if screen:
            first = jax.lax.cond(screened & jnp.isfinite(log_ratio), doubt, lambda: first)
        passed = jnp.isfinite(log_ratio) & (jnp.log(jax.random.uniform(screen_key)) < first)

        def decide() -> tuple[PartitionState, Array, Array]:
            new = PartitionState(partition, logprior, *loglikelihood_fn(partition, state.workings))
            second = log_ratio + new.loglikelihood - state.loglikelihood - first
            second = jnp.where(jnp.isfinite(new.loglikelihood), second, -jnp.inf)
            chosen, (accepted, rate, _) = static_binomial_sampling(accept_key, second, state, new)
            return chosen, rate, accepted

        state, rate, accepted = jax.lax.cond(
            passed, decide, lambda: (state, jnp.zeros(()), jnp.asarray(False))
        )
        return state, PartitionInfo(possible, rate, accepted)

    return kernel
