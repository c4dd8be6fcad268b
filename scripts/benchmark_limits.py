"""What bounds the speed: this machine's arithmetic, and on a GPU, steps that wait for others."""

import argparse
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from measuring import header, repeated, row

import bigspatial_jax as bsj
from bigspatial_jax.fitting.latent import begin_latent, latent_model
from bigspatial_jax.inference.batched.evaluation import BATCH, evaluate_batch
from bigspatial_jax.inference.chains import CHUNK
from bigspatial_jax.inference.target import evaluate_with_gradient
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Problem
from bigspatial_jax.runtime import device_count, map_batch
from bigspatial_jax.runtime.devices import as_accelerator
from bigspatial_jax.runtime.planning import dependent_steps


def machine() -> None:
    """A likelihood at 100,000 sites, beside its correlations and factorisations at full speed."""
    rng, cores = np.random.default_rng(0), device_count()
    plan, y = bsj.FSA().prepare(rng.random((100_000, 2))), rng.standard_normal(100_000)
    whole = repeated(lambda: float(plan.log_likelihood(bsj.Matern(1.0, 0.05), 0.1, y)))[2]

    def decays(_: None, x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, 1000, lambda _, x: jnp.exp(-jnp.sqrt(x)), x)

    looped, x = jax.jit(lambda x: map_batch(decays, None, x, cores)), rng.random((cores, 4096))
    each = repeated(lambda: looped(x).block_until_ready())[2] / (1000 * x.size)
    square = rng.random((1000, 1000))
    flop = repeated(lambda: square @ square)[2] / (2e9 * cores)
    systems, size = len(plan.layout.blocks), plan.system
    parts = systems * size * (size - 1) / 2 * each, systems * size**3 / 3 * flop
    header(
        "likelihood, ms", "its roots and exponentials", "its factorisations", "share of the limit"
    )
    row(*(f"{1000 * v:.1f}" for v in (whole, *parts)), f"{sum(parts) / whole:.0%}")


def _steps(function: Any, *given: Any) -> int:
    return dependent_steps(eqx.filter_make_jaxpr(function)(*given)[0].jaxpr)


def launches() -> None:
    """At 100,000 sites, as planned for a GPU of 16 GB."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((100_000, 3)), columns=["x", "y", "z"])
    header("path", "dependent turns of loops")
    with as_accelerator(16 * 10**9):
        problem = Problem.pose(frame, Options("x,y", "z", smoothness=0.5))
        model, position = problem.model(problem.prepare()), np.zeros(problem.space.dimension)
        row("a gradient", _steps(evaluate_with_gradient, model, position))
        batch = np.tile(position, (BATCH, 1)), np.ones(BATCH, dtype=bool)
        row(f"{BATCH} independence proposals", _steps(evaluate_batch, model, *batch, 1))
        problem = Problem.pose(frame.round({"z": 0}), Options("x,y", "z", family="binomial"))
        chains, counts = (
            begin_latent(problem, plan := problem.prepare()),
            latent_model(problem, plan),
        )
        state, key = jax.tree.map(lambda leaf: leaf[0], chains.states), jax.random.key(0)
        row("a sweep of a latent field", counts.schedule.shape[0])
        turns = _steps(chains.sampler.chunk, key, counts, state, np.array(0))
        row("an MCMC step for counts", turns // CHUNK)


def main() -> None:
    parts = {part.__name__: part for part in (machine, launches)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    part = parser.parse_args().part
    bsj.configure(devices=1 if part == "launches" else None)
    parts[part]()


if __name__ == "__main__":
    main()
