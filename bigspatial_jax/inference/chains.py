"""The one loop that runs parallel chains, a chunk of steps at a time."""

import abc
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from bigspatial_jax.inference.target import Point, Target
from bigspatial_jax.runtime import hosts, on_cores, on_cpu
from bigspatial_jax.runtime.transforms import AnyArray, concatenate, map_batch, to_host

CHUNK = 25


class Record(eqx.Module):
    """What is kept of a step: the point, and statistics under the names that ArviZ uses.

    `others` are the unknowns that are not in the point's position, such as random knots.
    """

    point: Point
    statistics: dict[str, Array]
    others: dict[str, Any] = eqx.field(default_factory=dict)


class AbstractSampler(eqx.Module):
    """A tuned Markov kernel. Its first `warmup` steps, a multiple of `CHUNK`, are dropped."""

    # Whether its chains forget where they were within a few draws.
    forgetful: ClassVar[bool] = False
    # Whether a CPU's threads take its chains in turn. A program for one chain compiles sooner.
    threaded: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def name(self) -> str: ...

    @property
    @abc.abstractmethod
    def warmup(self) -> int: ...

    @abc.abstractmethod
    def init(self, target: Target, point: Point) -> PyTree:
        """The state of one chain at a point."""

    def refresh(self, target: Target, state: PyTree) -> PyTree:
        """The same state under a target that another Gibbs block has changed."""
        raise NotImplementedError(f"The sampler {self.name} cannot be one block among others.")

    @abc.abstractmethod
    def step(
        self, key: PRNGKeyArray, target: Target, state: PyTree, iteration: Int[Array, ""]
    ) -> tuple[PyTree, Record]:
        """One transition of one chain."""

    def chunk(
        self, key: PRNGKeyArray, target: Target, state: PyTree, first: Int[Array, ""]
    ) -> tuple[PyTree, Record]:
        """`CHUNK` steps of one chain, from iteration `first`."""

        def step(state: PyTree, iteration: Array) -> tuple[PyTree, Record]:
            return self.step(jax.random.fold_in(key, iteration), target, state, iteration)

        return jax.lax.scan(step, state, first + np.arange(CHUNK))

    def in_threads(self) -> bool:
        """Whether threads take its chains, on this machine."""
        return self.threaded and on_cpu() and not hosts.several()

    def compile(self, target: Any, state: PyTree) -> None:
        """Ahead of a `run` in threads, of chains that are shaped like this one."""
        program: Any = _one_chunk
        program.lower(jax.random.key(0), target, self, state, np.asarray(0)).compile()

    def run(
        self, key: PRNGKeyArray, target: Target, states: PyTree, first: int, devices: int
    ) -> tuple[PyTree, Record]:
        """`CHUNK` steps of every chain from iteration `first`, as arrays on the host."""
        count, start = len(jax.tree.leaves(states)[0]), np.asarray(first)
        if not self.in_threads():
            return to_host(run_chunk(key, target, self, states, start, math.gcd(devices, count)))
        keys = jax.random.split(key, count)

        def one(chain: int) -> tuple[PyTree, Record]:
            state = jax.tree.map(lambda leaf: leaf[chain], states)
            return to_host(_one_chunk(keys[chain], target, self, state, start))

        return jax.tree.map(lambda *leaves: np.stack(leaves), *on_cores(one, range(count), devices))


class Chains(eqx.Module):
    """All that is needed to go on. `states` leads with an axis of chains; `kept`, then draws."""

    sampler: AbstractSampler
    states: PyTree
    iteration: int
    kept: Record | None

    @property
    def draws(self) -> int:
        """Draws kept so far from each chain."""
        return max(0, self.iteration - self.sampler.warmup)


def start_chains(sampler: AbstractSampler, target: Any, points: Point) -> Chains:
    """One chain at each of the points. The `target` is whatever this sampler takes."""
    count = len(jax.tree.leaves(points)[0])
    states = [sampler.init(target, points.take(chain)) for chain in range(count)]
    return Chains(sampler, jax.tree.map(lambda *leaves: np.stack(leaves), *states), 0, None)


def advance(
    key: PRNGKeyArray, target: Target, chains: Chains, devices: int = 1
) -> Iterator[Chains]:
    """Yield the chains after each further chunk, without end.

    A step's key depends only on the chain and the iteration, so chains that are restored from
    any yield go on exactly as they would have. Give `devices` if the target itself uses just one.
    """
    while True:
        states, records = chains.sampler.run(key, target, chains.states, chains.iteration, devices)
        kept = chains.kept
        if chains.iteration >= chains.sampler.warmup:
            kept = records if kept is None else _joined(kept, records)
        chains = Chains(chains.sampler, states, chains.iteration + CHUNK, kept)
        yield chains


def _joined(kept: Record, records: Record) -> Record:
    """A count that the release which saved these chains did not keep was zero."""
    shape = kept.point.log_density.shape
    zeros: dict[str, Any] = {
        name: np.zeros(shape, each.dtype) for name, each in records.statistics.items()
    }
    return concatenate([Record(kept.point, zeros | kept.statistics, kept.others), records], axis=1)


@eqx.filter_jit
def _one_chunk(
    key: PRNGKeyArray, target: Target, sampler: AbstractSampler, state: PyTree, first: Any
) -> tuple[PyTree, Record]:
    return sampler.chunk(key, target, state, first)


@eqx.filter_jit
def run_chunk(
    key: PRNGKeyArray,
    target: Target,
    sampler: AbstractSampler,
    states: PyTree,
    first: Int[AnyArray, ""],
    devices: int,
) -> tuple[PyTree, Record]:
    """`CHUNK` steps of every chain, from iteration `first`."""

    def run_chain(shared: PyTree, chain: tuple[PRNGKeyArray, PyTree]) -> tuple[PyTree, Record]:
        target, sampler, first = shared
        return sampler.chunk(chain[0], target, chain[1], first)

    keys = jax.random.split(key, len(jax.tree.leaves(states)[0]))
    return map_batch(run_chain, (target, sampler, first), (keys, states), devices)
