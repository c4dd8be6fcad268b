"""The treed model that a fit's options describe."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from bigspatial_jax.approximation.options import ApproximationOptions
from bigspatial_jax.base.errors import InputError
from bigspatial_jax.data import Design, Observations
from bigspatial_jax.models.base import Model
from bigspatial_jax.models.regional.model import RegionalModel
from bigspatial_jax.models.stationary.model import StationaryModel
from bigspatial_jax.models.treed import notation, regions, scheme, working
from bigspatial_jax.models.treed.covariance import TreedModel
from bigspatial_jax.models.treed.options import BY_REGION, TreeOptions
from bigspatial_jax.models.treed.prior import TreePrior
from bigspatial_jax.models.treed.tree import Chart, charted
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior import Draws, Problem, Result, nugget_prior, resolve_priors

# The paper's a and b.
_GROWTH = (0.6, 2.0)
_MAX_DEPTH, _MIN_SITES = 6, 30


def _figure(problem: Problem, result: Result) -> Any:
    from bigspatial_jax.models.treed.figure import tree_figure

    return tree_figure(regions.drawn(problem, result))


def _is_drawn_at_knots(problem: Problem) -> bool:
    """Say whether the draws hold weights of knots, which mean nothing under other leaves."""
    knots = problem.options.of(ApproximationOptions).knot_count(len(problem.data.response))
    return problem.family is not None and bool(np.any(knots))


def _knitted(problem: Problem) -> Problem:
    """However the leaves were fitted, they are knitted together in prediction if they can be."""
    return problem if _is_drawn_at_knots(problem) else _with_leaves(problem, False)


def _with_leaves(problem: Problem, separate: bool) -> Problem:
    def changed(model: Any) -> Any:
        if isinstance(model, TreedModel):
            if model.separate != separate and _is_drawn_at_knots(problem):
                raise InputError(
                    "A latent field with knots predicts with the leaves that it was fitted with. "
                    "Leave out separate_leaves, or fit it again with leaves separate."
                )
            return dataclasses.replace(model, separate=separate)
        return dataclasses.replace(model, within=changed(model.within))

    return dataclasses.replace(problem, covariance=changed(problem.covariance))


def treed_model(
    within: StationaryModel, options: Options, design: Design, data: Observations
) -> TreedModel:
    """With the tree that is fixed, or the one that chains start from."""
    own, names = options.of(TreeOptions), design.coords
    sites = data.distinct_sites()[0][:, : data.rows.positions.shape[1]]
    centre = design.central_longitude if design.lonlat else None
    points = charted(Chart(np.zeros(len(names)), np.zeros(len(names)), centre), sites)
    chart = Chart(points.min(axis=0), points.max(axis=0), centre)
    nested = notation.read_tree(own.tree, names, chart)
    depth = notation.depth_of(nested)
    prior = None if own.fixed_tree else _tree_prior(own, names, chart)
    if prior is not None:
        cap = max(_MAX_DEPTH, depth) if own.max_depth is None else own.max_depth
        if not depth <= cap <= notation.DEEPEST:
            raise InputError(f"max_depth must be from the tree's {depth} to {notation.DEEPEST}.")
        depth = cap
        # Regions come and go, so they cannot each have a setting of their own.
        scales = data.scales()
        single = within.default_priors(scales) | {"nugget": nugget_prior(scales)}
        resolve_priors(single, options.priors, options.fix)
    tree = notation.to_arrays(nested, depth)
    notation.require_enough(tree, points, prior.min_sites if prior else 1, "sites", names)
    if prior is not None:
        for axis in set(tree.axis[tree.axis >= 0]) - set(np.flatnonzero(prior.may_split)):
            raise InputError(f"The tree splits {names[axis]!r}, which is not in split_on.")
    count = 2**depth if prior else int(tree.region.max()) + 1
    labels = tuple(str(number + 1) for number in range(count))
    regional = RegionalModel(within, labels, own.vary or BY_REGION, sites.shape[1])
    return TreedModel(regional, chart, tree, prior, own.leaves != "joint")


def _tree_prior(own: TreeOptions, coords: Sequence[str], chart: Chart) -> TreePrior:
    for name in set(own.split_on) - set(coords):
        raise InputError(f"split_on names {name!r}, but coords are {', '.join(coords)}.")
    may_split = np.isin(coords, own.split_on or coords)
    may_split &= chart.high > chart.low
    if not may_split.any():
        raise InputError(f"{', '.join(own.split_on)} never changes, so it cannot be split.")
    least = own.min_sites or _MIN_SITES
    return TreePrior(_growth(own.tree_prior), may_split, least, own.min_knots or 0)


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


def _boundaries(problem: Problem, draws: Draws, sites: np.ndarray) -> Draws:
    if (model := regions.treed(problem, "A boundary")).prior is None:
        return {}
    points = charted(model.chart, sites)
    return {regions.BOUNDARY_CHANCE: regions.boundary_chance(model, draws, points)}


def _figures(problem: Problem, result: Result) -> dict[str, Any]:
    random = problem.options.random_tree
    return {"The regions that were found": _figure(problem, result)} if random else {}


MODEL = Model(
    treed_model,
    schemes=[scheme.SCHEME],
    predicting=_knitted,
    settled=working.with_tree_found,
    local_columns=_boundaries,
    figures=_figures,
    views={"regions": regions.regions_table, "map_tree": regions.best_draw}
    | {"tree_maps": _figure, "tree_arrays": regions.drawn}
    | {"separate_leaves": lambda problem, _: _with_leaves(problem, True)},
)
