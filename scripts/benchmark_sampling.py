"""Effective draws a second: 3,000 sites, 144 knots, modified predictive process, exponential."""

import argparse
import time

import jax
import numpy as np
import pandas as pd

import bigspatial_jax as bsj

# Those of Banerjee et al. (2008), section 5.1.1, with one range for both axes.
PAPERS_PRIORS = {
    "range": "Uniform(7.0711, 282.8427)",
    "variance": "InverseGamma(2, 1)",
    "nugget": "InverseGamma(2, 0.2)",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["paper", "isotropic"], nargs="?", default="paper")
    paper = parser.parse_args().case == "paper"

    bsj.configure()
    # Importing blackjax starts JAX, so these come after `configure`.
    from bigspatial_jax.experiments.banerjee_data import simulate_stationary

    from bigspatial_jax.approximation.simulation import draw_field
    from bigspatial_jax.fitting import sampling
    from bigspatial_jax.fitting.mode import find_mode
    from bigspatial_jax.options.assembly import Options
    from bigspatial_jax.posterior.problem import Problem

    if paper:
        frame = simulate_stationary(3000, seed=0)
    else:
        rng = np.random.default_rng(0)
        sites = rng.uniform(0, 1000, (3000, 2))
        field = draw_field(0, bsj.Matern(1.0, 100.0), sites, np.eye(2))
        z = 1 + field + rng.normal(0, 0.2**0.5, 3000)
        frame = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": z})
    options = Options(
        ("x", "y"),
        "z",
        isotropic=True,
        priors=PAPERS_PRIORS if paper else {},
        approx="mpp",
        knots=144,
        knot_design="lattice",
        draws=500,
    )

    start = time.perf_counter()
    problem = Problem.pose(frame, options)
    plan, laplace = find_mode(problem, problem.prepare())
    model = problem.model(plan)
    chains = sampling.begin_chains(problem, model, laplace, show=False)
    begun = time.perf_counter()
    result = sampling.by_chains(problem, model, chains, save=lambda _: None, show=False)
    end = time.perf_counter()

    summary = bsj.Fit(problem, plan, result).summary()
    ess = summary["ess_bulk"].min()
    print(f"JAX {jax.__version__}, {jax.device_count()} devices, 4 chains of {options.draws} draws")
    print(f"worst bulk ESS {ess:.0f}, worst R-hat {summary['rhat'].max():.3f}")
    print(f"sampling, with its compilation: {end - begun:.1f} s, {ess / (end - begun):.0f} ESS/s")
    print(f"whole fit: {end - start:.1f} s, {ess / (end - start):.0f} ESS/s")


if __name__ == "__main__":
    main()
