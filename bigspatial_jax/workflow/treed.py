"""The treed model that a fit's options describe."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bigspatial_jax.covariance.tree import Chart
from bigspatial_jax.errors import InputError
from bigspatial_jax.models.observations import Observations
from bigspatial_jax.models.priors import nugget_prior, resolve_priors
from bigspatial_jax.models.regional import RegionalModel
from bigspatial_jax.models.stationary import StationaryModel
from bigspatial_jax.models.tree_prior import TreePrior
from bigspatial_jax.models.treed import TreedModel
from bigspatial_jax.workflow import trees
from bigspatial_jax.workflow.design import Design
from bigspatial_jax.workflow.option_checks import BY_REGION
from bigspatial_jax.workflow.options import Options

# The paper's a and b.
_GROWTH = (0.6, 2.0)
_MAX_DEPTH, _MIN_SITES = 6, 30


def charted(chart: Chart, sites: Float[np.ndarray, "n e"]) -> Float[np.ndarray, "n axes"]:
    """Sites in the coordinates of a tree."""
    return np.asarray(jax.vmap(chart.__call__)(jnp.asarray(sites)))


def treed_model(
    within: StationaryModel, options: Options, design: Design, data: Observations
) -> TreedModel:
    """With the tree that is fixed, or the one that chains start from."""
    names, sites = options.coords, data.distinct_sites()[0]
    centre = design.central_longitude if options.lonlat else None
    points = charted(Chart(np.zeros(len(names)), np.zeros(len(names)), centre), sites)
    chart = Chart(points.min(axis=0), points.max(axis=0), centre)
    nested = trees.read_tree(options.tree, names, chart)
    depth = trees.depth_of(nested)
    prior = None if options.fixed_tree else _tree_prior(options, chart)
    if prior is not None:
        cap = max(_MAX_DEPTH, depth) if options.max_depth is None else options.max_depth
        if not depth <= cap <= trees.DEEPEST:
            raise InputError(f"max_depth must be from the tree's {depth} to {trees.DEEPEST}.")
        depth = cap
        # Regions come and go, so they cannot each have a setting of their own.
        scales = data.scales()
        single = within.default_priors(scales) | {"nugget": nugget_prior(scales)}
        resolve_priors(single, options.priors, options.fix)
    tree = trees.to_arrays(nested, depth)
    trees.require_enough(tree, points, prior.min_sites if prior else 1, "sites", names)
    if prior is not None:
        for axis in set(tree.axis[tree.axis >= 0]) - set(np.flatnonzero(prior.may_split)):
            raise InputError(f"The tree splits {names[axis]!r}, which is not in split_on.")
    count = 2**depth if prior else int(tree.region.max()) + 1
    labels = tuple(str(number + 1) for number in range(count))
    regional = RegionalModel(within, labels, options.vary or BY_REGION, sites.shape[1])
    return TreedModel(regional, chart, tree, prior, options.leaves == "separate")


def require_knots(model: TreedModel, knots: Float[np.ndarray, "m d"], names: Sequence[str]) -> None:
    """Refuse a starting tree that has too few of these knots in some region."""
    if least := model.prior.min_knots if model.prior else 0:
        if len(knots) < least:
            raise InputError(f"min_knots is {least}, but there are {len(knots)} knots.")
        trees.require_enough(model.tree, charted(model.chart, knots), least, "knots", names)


def _tree_prior(options: Options, chart: Chart) -> TreePrior:
    for name in set(options.split_on) - set(options.coords):
        raise InputError(f"split_on names {name!r}, but coords are {', '.join(options.coords)}.")
    may_split = np.isin(options.coords, options.split_on or options.coords)
    may_split &= chart.high > chart.low
    if not may_split.any():
        raise InputError(f"{', '.join(options.split_on)} never changes, so it cannot be split.")
    least = options.min_sites or _MIN_SITES
    return TreePrior(_growth(options.tree_prior), may_split, least, options.min_knots or 0)


def _growth(given: Any) -> tuple[float, float] | None:
    if given is None:
        return _GROWTH
    if isinstance(given, str) and given.strip() == "flat":
        return None
    try:
        a, b = map(float, given.split(",") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        a = b = np.nan
    if not (0 < a < 1 and 0 <= b < np.inf):
        raise InputError(
            f"tree_prior must be 'flat', or A,B with 0 < A < 1 and B ≥ 0, such as 0.6,2; "
            f"got {given!r}."
        )
    return a, b
