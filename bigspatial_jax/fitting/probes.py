"""Whether chains agree on what users read: the local parameters, at fixed sites.

Neither a tree's regions nor a field's weights tell this, since unlike ones can give the same map.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.geometry.sphere import east_and_north
from bigspatial_jax.inference.diagnostics import convergence
from bigspatial_jax.posterior import Draws, Problem
from bigspatial_jax.posterior.local import local_traces

# The share of the sites that must converge. One on a border, say, never would.
SHARE = 0.95

_NAMES, _SITES = ("variance", "range", "nugget"), 200

# For each local parameter, its R-hat and its bulk ESS at each site.
Diagnosed = dict[str, Float[np.ndarray, "2 sites"]]


def diagnosed(problem: Problem, values: Draws) -> Diagnosed:
    """At a sample of the training sites, which depends on those alone."""
    model = problem.covariance
    if not (names := [name for name in _NAMES if name in model.probed()]):
        return {}
    sites = problem.data.distinct_sites()[0]
    sites = model.read(sites[np.random.default_rng(0).permutation(len(sites))[:_SITES]])
    frames = east_and_north(sites[:, :3]) if problem.options.lonlat else None
    traces = local_traces(model, values, sites, frames)
    found = {}
    for name in (name for name in names if name in traces):
        # A fixed parameter is constant, but for rounding.
        if not np.ptp(trace := traces[name], axis=(0, 1)).max() <= 1e-9 * np.abs(trace).max():
            found[name] = np.array([convergence(each) for each in np.moveaxis(trace, 2, 0)]).T
    return found


def _bounds(found: Float[np.ndarray, "2 sites"]) -> tuple[float, float]:
    rhat, ess = found
    worst = np.quantile(rhat, SHARE, method="higher"), np.quantile(ess, 1 - SHARE, method="lower")
    return float(worst[0]), float(worst[1])


def summarized(local: Diagnosed) -> dict[str, float]:
    """As a fit's diagnostics: the R-hat and ESS that hold at `SHARE` of the sites."""
    pairs = {name: zip(("rhat", "ess"), _bounds(each), strict=True) for name, each in local.items()}
    return {f"local_{name}_{what}": value for name, pair in pairs.items() for what, value in pair}


def unconverged(local: Diagnosed, rhat: float, ess: float) -> list[str]:
    """A phrase for each local parameter that misses these bounds at too many sites."""
    poor = {name: _bounds(each) for name, each in local.items()}
    poor = {name: (r, e) for name, (r, e) in poor.items() if not (r <= rhat and e >= ess)}
    return [f"local {name} (R-hat {r:.3f}, ESS {e:.0f})" for name, (r, e) in poor.items()]


def table(found: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each local parameter in a fit's diagnostics."""
    names = [name for name in _NAMES if f"local_{name}_rhat" in found]
    rows = {f"local {n}": [found[f"local_{n}_{what}"] for what in ("rhat", "ess")] for n in names}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["rhat", "ess_bulk"])
