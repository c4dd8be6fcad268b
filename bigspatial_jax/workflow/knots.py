"""The knots that a fit's options ask for: where fixed ones go, and the prior of random ones."""

import dataclasses

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from scipy.spatial import KDTree

from bigspatial_jax.approximation.methods import require_memory
from bigspatial_jax.errors import InputError
from bigspatial_jax.geometry.knots import LATTICE_DESIGNS, place_knots, place_knots_on_sphere
from bigspatial_jax.geometry.sites import as_sites
from bigspatial_jax.io import columns
from bigspatial_jax.io.tables import as_frame
from bigspatial_jax.models.knots import KnotPrior
from bigspatial_jax.models.observations import Observations
from bigspatial_jax.workflow.design import Design
from bigspatial_jax.workflow.options import Options

_EXPECTED_KNOTS = 10.0


def with_knots_read(options: Options, design: Design, file: str) -> Options:
    """The options, with the places in their knots file for its name."""
    table = as_frame(file, options.coords, options.crs)
    try:
        knots = columns.matrix(table, options.coords)
        if design.clock is not None and not options.dynamic:
            knots = np.c_[knots, design.clock(table)]
    except InputError as error:
        raise InputError(f"In the knots file {file}: {error}") from None
    return dataclasses.replace(options, knots=knots, knots_file=None)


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
    given = len(options.coords)
    if np.ndim(options.knots):
        own = as_sites(options.knots, given + (metric is not None))
        return np.unique(np.c_[design.embed(own[:, :given]), own[:, given:]], axis=0)
    count, kind = options.knot_count(len(points)), options.knot_design or "kmeans"
    if count == 0:
        return points[:0]
    require_memory(count, "knots")
    if metric is None:
        return (place_knots_on_sphere if options.lonlat else place_knots)(points, count, kind)
    if options.lonlat and kind in LATTICE_DESIGNS:
        raise InputError("With lonlat and time, knot_design must be kmeans or space-filling.")
    return place_knots(points * np.diag(metric), count, kind) / np.diag(metric)


def with_attributes(
    knots: Float[np.ndarray, "m d"], sites: Float[np.ndarray, "n e"], entries: int
) -> Float[np.ndarray, "knots e"]:
    """Knots with all that the covariance reads of a site, for a process of so many `entries`."""
    dimension = knots.shape[1]
    if entries:
        # Each place has a knot for every entry of the process, and none has noise.
        marks = np.tile(np.eye(entries, sites.shape[1] - dimension), (len(knots), 1))
        return np.c_[np.repeat(knots, entries, axis=0), marks]
    if dimension == sites.shape[1]:
        return knots
    return np.c_[knots, sites[KDTree(sites[:, :dimension]).query(knots)[1], dimension:]]
