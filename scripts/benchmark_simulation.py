"""Spectral simulation beside GSTools in one run; its memory; and conditional maps at scale."""

import argparse
import itertools
import resource
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from measuring import header, repeated, row, timed

import bigspatial_jax as bsj
from bigspatial_jax.runtime.devices import available_cores

FREQUENCIES, RANGE = 1000, 0.1


def peak() -> str:
    """The process's greatest resident memory so far."""
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB"


def ours(sites: np.ndarray) -> Callable[[], Any]:
    """A new field at each call, frequencies included."""
    covariance, keys = bsj.Matern(1.0, RANGE), map(jax.random.key, itertools.count())
    return lambda: bsj.simulate(next(keys), covariance, sites, FREQUENCIES).block_until_ready()


def speed() -> None:
    """100,000 sites. GSTools keeps its frequencies, which spares it their slow sampling."""
    import gstools

    gstools.config.NUM_THREADS = available_cores()
    sites = np.random.default_rng(0).random((100_000, 2))
    peer = gstools.SRF(gstools.Exponential(dim=2, len_scale=RANGE), mode_no=FREQUENCIES, seed=0)
    cpu = time.process_time()
    (_, _, slow), wall = timed(lambda: repeated(lambda: peer(sites.T), 3))
    cores = (time.process_time() - cpu) / wall
    if cores < 0.75 * available_cores():
        raise SystemExit(f"GSTools used only {cores:.1f} cores. Is gstools-core installed?")
    _, first, fast = repeated(ours(sites), 9)
    backend = "Rust" if gstools.config.USE_GSTOOLS_CORE else "Cython"
    header("job", "first call, s", "later calls, s", "times faster")
    row(
        f"GSTools {gstools.__version__} ({backend}), busy on {cores:.1f} cores",
        "",
        f"{slow:.3f}",
        1,
    )
    row(f"ours, JAX {jax.__version__}", f"{first:.1f}", f"{fast:.3f}", f"{slow / fast:.0f}")


def memory() -> None:
    """Ten million sites."""
    _, took = timed(ours(np.random.default_rng(0).random((10_000_000, 2))))
    print(f"10,000,000 sites: {took:.1f} s, {peak()}")


def conditional() -> None:
    """Regional means over a million sites, from 100 maps given 20,000 observations."""
    rng = np.random.default_rng(0)
    x, y = sites = rng.random((2, 20_000))
    z = np.asarray(ours(sites.T)()) + rng.normal(0, 0.2, len(x))
    frame = pd.DataFrame({"x": x, "y": y, "z": z})
    fitted = bsj.fit(frame, "x,y", "z", isotropic=True, method="map", progress=False)
    x, y = (grid.ravel() for grid in np.meshgrid(*[np.linspace(0, 1, 1000)] * 2))
    grid = pd.DataFrame({"x": x, "y": y, "half": np.where(x < 0.5, "west", "east")})
    start = time.perf_counter()
    print(fitted.aggregate(grid, "half", threshold=1.0, draws=100).round(4).to_string())
    print(f"100 maps of 1,000,000 sites: {time.perf_counter() - start:.0f} s, {peak()}")


def main() -> None:
    cases = {case.__name__: case for case in (speed, memory, conditional)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases, help="one a process, so that its memory is its own")
    case = cases[parser.parse_args().case]
    bsj.configure()
    print(f"JAX {jax.__version__}, {jax.device_count()} devices")
    case()


if __name__ == "__main__":
    main()
