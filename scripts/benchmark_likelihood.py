"""One log-likelihood at heaton_simulated's 105,569 sites, beside GPBoost at equal accuracy.

The data come from the model that is evaluated, so a higher log-likelihood is nearer the exact one.
For each of GPBoost's, we take the first of our settings that is at least as high.
"""

import argparse
import json
import sys
import tempfile
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from measuring import header, process, repeated, row

import bigspatial_jax as bsj
from bigspatial_jax.approximation.simulation import ResidualSimulator
from bigspatial_jax.io.datasets import read_split

MEAN, NUGGET_VARIANCE_RANGE = 44.49105, np.array([0.05, 16.40771, 1 / 0.75])
# Smoothness, and GPBoost's neighbours.
CASES = [(0.5, 20), (0.5, 40), (0.8, 20)]
# Block size and neighbours.
SETTINGS = [(8, 24), (8, 32), (16, 48), (32, 64), (32, 96), (64, 128)]


def run_peer(folder: Path) -> list[tuple[float, float]]:
    """Save the data; give GPBoost's log-likelihood and seconds in each case."""
    import gpboost

    train, _ = read_split("heaton_simulated")
    coords = train[["lon", "lat"]].to_numpy()
    nugget, variance, range_ = NUGGET_VARIANCE_RANGE
    whole = bsj.FSA(0, 1, 0).prepare(coords).process(bsj.Matern(variance, range_, 0.8))
    # Under a metric that is turned a little, the draw's blocks are none of those that are timed.
    turned = np.array([[0.8, 0.6], [-0.6, 0.8]])
    smoother = ResidualSimulator(coords, turned).draw(jax.random.key(0), whole, 1)[:, 0]
    smoother += np.random.default_rng(0).normal(0, nugget**0.5, len(coords))
    responses = {0.5: train["temp"].to_numpy() - MEAN, 0.8: smoother}
    np.savez(folder / "data.npz", coords=coords, **{str(nu): y for nu, y in responses.items()})
    found = []
    for nu, neighbors in CASES:
        kind = {"cov_function": "matern", "cov_fct_shape": nu, "num_neighbors": neighbors}
        peer = gpboost.GPModel(gp_coords=coords, gp_approx="vecchia", **kind)
        call = partial(peer.neg_log_likelihood, cov_pars=NUGGET_VARIANCE_RANGE, y=responses[nu])
        value, _, seconds = repeated(call, 3)
        found.append((-value, seconds))
    return found


def run_ours(folder: Path, goals: list[float]) -> list[list[Any]]:
    """In each case: the plan, its log-likelihood, the first and later seconds, and a gradient's."""
    data, found = np.load(folder / "data.npz"), []
    prepare = cache(lambda sizes: bsj.FSA(0, *sizes).prepare(data["coords"]))

    def timed(function: Any, *arguments: Any) -> tuple[Any, float, float]:
        compiled = jax.jit(function)
        return repeated(
            lambda: jax.block_until_ready(compiled(NUGGET_VARIANCE_RANGE, *arguments)), 60
        )

    for (nu, _), goal in zip(CASES, goals, strict=True):

        def likelihood(theta: Any, plan: bsj.Plan, y: Any, nu: float = nu) -> jax.Array:
            return plan.log_likelihood(bsj.Matern(theta[1], theta[2], nu), theta[0], y)

        y = jax.numpy.asarray(data[str(nu)])
        for sizes in SETTINGS:
            if likelihood(NUGGET_VARIANCE_RANGE, prepare(sizes).retuned(), y) >= goal:
                break
        value, first, later = timed(likelihood, prepare(sizes), y)
        gradient = timed(jax.value_and_grad(likelihood), prepare(sizes), y)[2]
        name = f"JAX {jax.__version__}, blocks of {sizes[0]}, {sizes[1]} neighbours"
        found.append([name, float(value), first, later, gradient])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", nargs="+", default=[sys.executable], help="to run ours in")
    parser.add_argument("--ours", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    bsj.configure()
    if arguments.ours:
        print(json.dumps(run_ours(Path(arguments.ours[0]), list(map(float, arguments.ours[1:])))))
        return
    with tempfile.TemporaryDirectory() as folder:
        peers = run_peer(Path(folder))
        words = [__file__, "--ours", folder, *(f"{value:f}" for value, _ in peers)]
        ours = [json.loads(process([python, *words]).printed) for python in arguments.python]
    times = ("first call, s", "later calls, s", "times faster", "with gradient, in likelihoods")
    header("ν", "method", "log-likelihood", *times)
    for (nu, neighbors), (goal, peer), *mine in zip(CASES, peers, *ours, strict=True):
        row(nu, f"GPBoost, {neighbors} neighbours", f"{goal:,.0f}", "", f"{peer:.2f}", 1, "")
        for name, value, first, later, gradient in mine:
            ratios = f"{peer / later:.1f}", f"{gradient / later:.1f}"
            row("", name, f"{value:,.0f}", f"{first:.1f}", f"{later:.3f}", *ratios)


if __name__ == "__main__":
    main()
