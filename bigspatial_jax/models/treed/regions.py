"""What a treed fit says about its partition: the best tree, borders, and profiles of parameters."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.inference.diagnostics import INTERVAL
from bigspatial_jax.inference.thinning import evenly_spaced
from bigspatial_jax.models.treed.covariance import TreedModel
from bigspatial_jax.models.treed.tree import Tree, charted
from bigspatial_jax.posterior import AbstractWrapper, Problem, Result, Values
from bigspatial_jax.posterior.draws import Draws, as_draws, draw_count, picked
from bigspatial_jax.runtime.devices import numerics

BOUNDARY_CHANCE = "boundary_chance"

# A split counts as passing a place within this share of the domain's width.
_NEAR = 0.01
_MOST_TREES, _SAMPLES, _PIXELS, _BANDS, _PROFILED_SITES = 200, 3, 200, 60, 6000
_PROFILED = ("variance", "range", "range_1", "range_2", "anisotropy", "nugget")

_boxes = jax.jit(Tree.boxes)
_locate = jax.jit(jax.vmap(Tree.locate, (None, 0)))


def treed(problem: Problem, wanted: str) -> TreedModel:
    """The fit's model, if it is a treed one."""
    model = problem.covariance
    while isinstance(model, AbstractWrapper):
        model = model.within
    if not isinstance(model, TreedModel):
        raise InputError(f"{wanted} is for model treed, and this fit is of another model.")
    return model


def _evenly(draws: Draws, most: int) -> list[Values]:
    return picked(draws, evenly_spaced(draw_count(draws), most))


def _counts(model: TreedModel, result: Result) -> Int[np.ndarray, "chain draw"]:
    return model.report(result.values)["n_regions"]


def best_draw(problem: Problem, result: Result) -> Values:
    """Among the draws with the most frequent number of regions, that of the highest density.

    Densities in different dimensions are not comparable. Without densities, it is the most central.
    """
    counts = _counts(treed(problem, "map_tree"), result)
    usual = counts == np.bincount(counts.ravel()).argmax()
    if (density := result.statistics.get("lp")) is None:
        free = np.concatenate(
            [each.reshape(*counts.shape, -1) for each in result.values.values()], axis=-1
        )
        density = -np.sum((free - free.mean((0, 1))) ** 2 / (free.var((0, 1)) + 1e-100), axis=-1)
    density = np.where(usual, np.nan_to_num(density), -np.inf)
    return picked(result.values, [density.argmax()])[0]


def _by_region(model: TreedModel, values: Values) -> dict[str, np.ndarray]:
    """The reported parameters that have one number for each region."""
    shown = model.regional.report(as_draws(values))
    return {n: v[0, 0] for n, v in shown.items() if model.regional.varies(n) and v.ndim == 3}


def _corners(model: TreedModel, tree: Tree) -> Float[np.ndarray, "nodes 2 axes"]:
    return np.stack(_boxes(tree, model.chart.low, model.chart.high), axis=1)


def regions_table(problem: Problem, result: Result) -> pd.DataFrame:
    """The limits, the number of sites and the parameters of each region in `best_draw`."""
    model, values = treed(problem, "regions"), best_draw(problem, result)
    tree = model.tree_of(values)
    leaves = np.flatnonzero(tree.region >= 0)
    leaves = leaves[np.argsort(leaves << (tree.max_depth - tree.depths[leaves]))]
    corners, numbers = _corners(model, tree)[leaves], tree.region[leaves]
    ends = [f"{name}_{end}" for name in problem.options.coords for end in ("from", "to")]
    table = dict(zip(ends, corners.swapaxes(1, 2).reshape(len(leaves), -1).T, strict=True))
    found = np.asarray(_locate(tree, charted(model.chart, problem.data.distinct_sites()[0])))
    table["sites"] = np.bincount(found, minlength=numbers.max() + 1)[numbers]
    table |= {name: each[numbers] for name, each in sorted(_by_region(model, values).items())}
    return pd.DataFrame(table, index=pd.RangeIndex(1, len(leaves) + 1, name="region"))


def boundary_chance(
    model: TreedModel, draws: Draws, points: Float[np.ndarray, "n axes"]
) -> Float[np.ndarray, " n"]:
    """The share of trees with a split near each point, which is in the chart's coordinates."""
    reach, chosen = _NEAR * (model.chart.high - model.chart.low), _evenly(draws, _MOST_TREES)
    inner, total = np.clip(points, model.chart.low, model.chart.high), np.zeros(len(points))
    for tree in map(model.tree_of, chosen):
        corners, passed = _corners(model, tree), np.zeros(len(points), dtype=bool)
        for node in np.flatnonzero(tree.axis >= 0):
            axis, (low, high) = tree.axis[node], corners[node]
            near = np.flatnonzero(np.abs(points[:, axis] - tree.cut[node]) <= reach[axis])
            passed[near] |= np.all((low <= inner[near]) & (inner[near] <= high), axis=1)
        total += passed
    return total / len(chosen)


def _plane(model: TreedModel, values: Values) -> Float[np.ndarray, "leaves 2 2"]:
    """The leaves as rectangles: for three coordinates, those halfway along the third."""
    tree = model.tree_of(values)
    corners = _corners(model, tree)[tree.region >= 0]
    if corners.shape[2] == 1:
        return np.concatenate([corners, np.broadcast_to([[0.0], [1.0]], corners.shape)], axis=2)
    middle = (model.chart.low + model.chart.high)[2:] / 2
    met = np.all((corners[:, 0, 2:] <= middle) & (middle <= corners[:, 1, 2:]), axis=1)
    return corners[met, :, :2]


def _profiles(problem: Problem, draws: Draws) -> dict[str, np.ndarray]:
    """In bands of the last coordinate, the quantiles of each parameter's geometric mean."""
    model, sites = treed(problem, "tree_maps"), problem.data.distinct_sites()[0]
    points = charted(model.chart, np.random.default_rng(0).permutation(sites)[:_PROFILED_SITES])
    edges = np.linspace(model.chart.low[-1], model.chart.high[-1], _BANDS + 1)
    bands, band = np.unique(np.digitize(points[:, -1], edges[1:-1]), return_inverse=True)
    means: dict[str, list[np.ndarray]] = {}
    for values in _evenly(draws, _MOST_TREES):
        regions, own = np.asarray(_locate(model.tree_of(values), points)), _by_region(model, values)
        for name in (name for name in _PROFILED if name in own and own[name].all()):
            logs = np.bincount(band, np.log(own[name])[regions]) / np.bincount(band)
            means.setdefault(name, []).append(np.exp(logs))
    found = {f"profile {n}": np.quantile(v, [0.5, *INTERVAL], axis=0) for n, v in means.items()}
    return found | {"bands": (edges[bands] + edges[bands + 1]) / 2}


@numerics()
def drawn(problem: Problem, result: Result) -> dict[str, np.ndarray]:
    """The arrays from which `figure.tree_figure` draws."""
    model, draws = treed(problem, "tree_maps"), result.values
    low, high = model.chart.low, model.chart.high
    steps = (np.arange(_PIXELS) + 0.5) / _PIXELS
    shares = np.array(np.meshgrid(*[steps, steps, np.array([0.5])][: len(low)]))
    pixels = low + shares.reshape(len(low), -1).T * (high - low)
    samples = _evenly(draws, _SAMPLES) if model.prior else []
    return {
        "best": _plane(model, best_draw(problem, result)),
        **{f"sample {k + 1}": _plane(model, values) for k, values in enumerate(samples)},
        "chance": boundary_chance(model, draws, pixels).reshape(-1, _PIXELS),
        "counts": _counts(model, result),
        "names": np.array(problem.options.coords),
    } | _profiles(problem, draws)
