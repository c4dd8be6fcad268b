"""The log-likelihood of heaton_simulated at its true parameters, beside GPBoost in one run."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gpboost
import jax
import numpy as np

import bigspatial_jax as bsj
from bigspatial_jax.approximation.methods import automatic
from bigspatial_jax.io.datasets import read_split

MEAN, VARIANCE, RANGE, NUGGET = 44.49105, 16.40771, 1 / 0.75, 0.05


def measure(evaluate: Callable[[], Any]) -> tuple[Any, float, float]:
    """The value, the seconds of the first call, and the median of nine more."""
    seconds = []
    for _ in range(10):
        start = time.perf_counter()
        value = jax.block_until_ready(evaluate())
        seconds.append(time.perf_counter() - start)
    return value, seconds[0], statistics.median(seconds[1:])


def main() -> None:
    bsj.configure()
    train, _ = read_split("heaton_simulated")
    coords, y = train[["lon", "lat"]].to_numpy(), train["temp"].to_numpy() - MEAN
    print(f"JAX {jax.__version__}, GPBoost {gpboost.__version__}, {jax.device_count()} devices\n")
    print("| method | log-likelihood | first call, s | later calls, s | times faster |")
    print("|---|---|---|---|---|")

    peer = gpboost.GPModel(
        gp_coords=coords, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
    )
    parameters = np.array([NUGGET, VARIANCE, RANGE])
    value, first, peer_time = measure(lambda: -peer.neg_log_likelihood(cov_pars=parameters, y=y))
    print(f"| GPBoost, Vecchia, 20 neighbours | {value:,.0f} | {first:.1f} | {peer_time:.3f} | 1 |")

    def likelihood(theta: jax.Array, plan: bsj.Plan) -> jax.Array:
        return plan.log_likelihood(bsj.Matern(theta[1], theta[2]), theta[0], y)

    default, vecchia = automatic(len(y)).prepare(coords), bsj.FSA(0, 1, 20).prepare(coords)
    cases: list[tuple[str, bsj.Plan, Callable]] = [
        (f"default: {default.describe()}", default, likelihood),
        (vecchia.describe(), vecchia, likelihood),
        ("default, with its gradient", default, jax.value_and_grad(likelihood)),
    ]
    for name, plan, function in cases:
        value, first, later = measure(partial(jax.jit(function), parameters, plan))
        print(
            f"| {name} | {jax.tree.leaves(value)[0]:,.0f} |",
            f"{first:.1f} | {later:.3f} | {peer_time / later:.1f} |",
        )


if __name__ == "__main__":
    main()
