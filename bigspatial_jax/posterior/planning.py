"""From a fit's options to its plan: the kind of approximation, and where the knots go."""

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from scipy.spatial import KDTree

from bigspatial_jax.approximation import methods
from bigspatial_jax.approximation.methods import require_memory
from bigspatial_jax.approximation.options import ApproximationOptions
from bigspatial_jax.base.errors import InputError
from bigspatial_jax.data import Design, Observations
from bigspatial_jax.geometry.knots import LATTICE_DESIGNS, place_knots, place_knots_on_sphere
from bigspatial_jax.geometry.sites import as_sites
from bigspatial_jax.geometry.spacing import layered_lengths
from bigspatial_jax.io import columns, tables
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.posterior.knot_prior import KnotPrior

_EXPECTED_KNOTS = 10.0


def approximation(
    options: Options, n: int, knots: np.ndarray, smooth: bool = False, wide: bool = False
) -> methods.Approximation:
    """The approximation for n distinct sites, with `knots` in the covariance's coordinates.

    It is `wide` if a site needs neighbours of several kinds.
    """
    chosen, asked = options.of(ApproximationOptions), options.requests
    block_size, neighbors = chosen.block_size, chosen.neighbors
    if chosen.approx == "exact":
        return methods.Exact()
    if asked.unplanned:
        # It factorises nothing, so it gets the plan that costs nothing to lay out.
        return methods.FSA(0, 1, 0)
    if chosen.taper is not None:
        return methods.Tapered(knots, chosen.taper)
    if chosen.approx in ("pp", "mpp") or asked.knots:
        return methods.PredictiveProcess(knots, modified=chosen.approx != "pp")
    kind = asked.often, smooth or (options.matern_smoothness() or np.inf) > 1
    if chosen.approx == "auto" and not len(knots) and not chosen.blocked:
        return methods.automatic_latent(n, wide) if asked.latent else methods.automatic(n, *kind)
    default = methods.LATENT_FSA if asked.latent else methods.default_fsa(n, *kind)
    if neighbors is None:
        neighbors = default.neighbors if block_size is None else min(64, max(24, 2 * block_size))
    if block_size is None:
        block_size = min(default.block_size, max(1, neighbors // 2)) if neighbors else 128
    return methods.FSA(knots, block_size, neighbors)


def space_time_metric(data: Observations) -> Float[np.ndarray, "k e"]:
    """A first measure of nearness, under which the data are as dense in time as in space."""
    rows, time = data.rows, -1 - data.rows.marks
    own = rows.response_of == np.bincount(rows.response_of).argmax()
    times, dimension = rows.sites[own, time], min(2, rows.positions.shape[1])
    places, n = len(np.unique(rows.positions[own], axis=0)), len(times)
    steps = min(max(n / places, n ** (1 / (dimension + 1))), len(np.unique(times)))
    spacing = data.scales().diameter / dimension**0.5 / (n / steps) ** (1 / dimension)
    axes = np.eye(rows.sites.shape[1])
    scale = spacing * steps / np.ptp(rows.sites[:, time])
    return np.vstack([axes[: rows.positions.shape[1]], scale * axes[time]])


def with_knots_read(options: Options, design: Design, file: str) -> Options:
    """The options, with the places in their knots file for its name."""
    table = tables.as_frame(file, design.coords, options.crs)
    try:
        knots = columns.matrix(table, design.coords)
        if design.clock is not None and design.continuous:
            knots = np.c_[knots, design.clock(table)]
    except InputError as error:
        raise InputError(f"In the knots file {file}: {error}") from None
    return options.replace(knots=knots, knots_file=None)


def knot_prior(options: Options, data: Observations) -> KnotPrior | None:
    """None unless they are random."""
    if not options.random_knots:
        return None
    cap = options.knot_count(len(data.response))
    require_memory(cap, "knots")
    count = options.priors.get("n_knots", dist.Poisson(_EXPECTED_KNOTS))
    if "n_knots" in options.fix:
        fixed = options.fix["n_knots"]
        if np.ndim(fixed) or fixed not in range(1, cap + 1):
            raise InputError(f"n_knots must be fixed at a whole number from 1 to max_knots, {cap}.")
        count = dist.DiscreteUniform(int(fixed), int(fixed))
    return KnotPrior.around(data.rows.positions, options.lonlat, count, cap)


def fixed_knots(
    options: Options,
    design: Design,
    points: Float[np.ndarray, "n e"],
    metric: Float[np.ndarray, "e e"] | None = None,
) -> Float[np.ndarray, "m e"]:
    """Among some points. With a diagonal `metric`, those and the user's own end in a time."""
    chosen, given = options.of(ApproximationOptions), len(design.coords)
    if np.ndim(chosen.knots):
        own = as_sites(chosen.knots, given + (metric is not None))
        return np.unique(np.c_[design.embed(own[:, :given]), own[:, given:]], axis=0)
    count = chosen.knot_count(len(points), options.requests.knots)
    kind = chosen.knot_design or "kmeans"
    if count == 0:
        return points[:0]
    require_memory(count, "knots")
    if metric is None and design.lonlat and given > 2:
        metric = np.diag(1 / layered_lengths(points))
    if metric is None:
        return (place_knots_on_sphere if design.lonlat else place_knots)(points, count, kind)
    if design.lonlat and kind in LATTICE_DESIGNS:
        raise InputError(
            "With lonlat and a time or depth, knot_design must be kmeans or space-filling."
        )
    return place_knots(points * np.diag(metric), count, kind) / np.diag(metric)


def with_attributes(
    knots: Float[np.ndarray, "m k"],
    sites: Float[np.ndarray, "n e"],
    entries: int,
    marks: int | None = None,
    metric: Float[np.ndarray, "k e"] | None = None,
) -> Float[np.ndarray, "knots e"]:
    """Knots with all that the covariance reads of a site, for a process of so many `entries`.

    They have the columns that `metric` scales, by default the first, and the nearest site's others.
    """
    metric = np.eye(knots.shape[1], sites.shape[1]) if metric is None else metric
    marks = (sites.shape[1] - len(metric)) * bool(entries) if marks is None else marks
    full = np.zeros((len(knots), sites.shape[1]))
    if len(knots) and len(metric) + marks < sites.shape[1]:
        full = sites[KDTree(sites @ metric.T).query(knots * metric.sum(axis=1))[1]]
    full[:, metric.any(axis=0)] = knots
    if entries:
        # Each place has a knot for every entry of the process, and none has noise.
        full = np.repeat(full, entries, axis=0)
        full[:, -marks:] = np.tile(np.eye(entries, marks), (len(knots), 1))
    return full
