"""Simulated fields as columns of a table: what `bigspatial simulate` writes."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from bigspatial_jax.api.fit import Fit
from bigspatial_jax.base import Ability, InputError, require_count, warn_of_data
from bigspatial_jax.cli.parser import MATERN_DEFAULTS
from bigspatial_jax.covariance.anisotropy import Transformed, rotation
from bigspatial_jax.covariance.base import AbstractCovariance, require_positive
from bigspatial_jax.covariance.stationary import Matern
from bigspatial_jax.data.design import Design
from bigspatial_jax.geometry.sphere import regional_axes
from bigspatial_jax.io.columns import with_columns
from bigspatial_jax.posterior import AbstractWrapper, Values
from bigspatial_jax.runtime import capacity
from bigspatial_jax.spectral.fields import has_spectrum, simulate


def _random_sites(count: int, design: Design, seed: int) -> pd.DataFrame:
    """Uniform on the unit cube, or on the globe."""
    sites = np.random.default_rng([seed, 1]).random((count, len(design.coords)))
    if design.lonlat:
        sites = np.c_[360 * sites[:, 0] - 180, np.degrees(np.arcsin(2 * sites[:, 1] - 1))]
    return pd.DataFrame(sites, columns=list(design.coords))


def _stretched(
    matern: Matern, sites: np.ndarray, lonlat: bool, ratio: float, angle: float
) -> AbstractCovariance:
    """With the `anisotropy` and `angle` that a fit to these sites would report."""
    require_positive("anisotropy", ratio)
    if not np.isfinite(angle):
        raise InputError(f"angle must be a finite number of degrees, not {angle}.")
    if ratio == 1:
        return matern
    if not lonlat and sites.shape[1] != 2:
        raise InputError("anisotropy needs two coordinates; in Python, use Anisotropic.")
    axes = regional_axes(sites) if lonlat else np.eye(2)
    if axes is None:
        if angle:
            raise InputError("On the whole globe the anisotropy is east-west; leave out angle.")
        return Transformed(matern, jax.numpy.diag(ratio ** np.array([-0.5, -0.5, 0.5])))
    turned = np.asarray(rotation(np.radians(angle), 2)).T @ axes
    change = turned.T * (ratio ** np.array([-0.5, 0.5]) - 1) @ turned
    return Transformed(matern, jax.numpy.asarray(np.eye(len(change)) + change))


def _without_groups(
    like: Fit, values: Values, sites: np.ndarray
) -> tuple[AbstractCovariance, np.ndarray]:
    """The fit's field alone, and the sites as it reads them. Groups are terms of the mean."""
    design, model = like.problem.design, like.problem.covariance
    if design.groups:
        spreads = ", ".join(group.spread for group in design.groups)
        warn_of_data(
            f"Only the field and its nugget are simulated, and not the effects: {spreads}."
        )
    if design.coded and isinstance(model, AbstractWrapper):
        return model.within.build(values), sites[:, : -len(design.coded)]
    return model.build(values), sites


def simulated_table(
    frame: pd.DataFrame | None,
    like: Fit | None,
    *,
    n_frequencies: int,
    seed: int,
    random: int = 0,
    draws: int | None = None,
    **model: Any,
) -> pd.DataFrame:
    """`frame`, or `random` sites, and a column z or z_1, z_2, …: a zero-mean field plus noise.

    The covariance is that of a fit, or else a Matérn whose parameters and coords are in `model`.
    """
    require_count("seed", seed, 0)
    if like is not None and (model or frame is None):
        raise InputError("like sets the coordinates and the covariance; give it only with SITES.")
    if like is None and "range" not in model:
        raise InputError("Give the range, in the units of the coordinates; or a run to be like.")
    if like and (name := like.problem.options.lacking(Ability.GAUSSIAN, Ability.ONE_FIELD)):
        raise InputError(f"like takes no fit with {name}. For maps, use predict with draws.")
    design = _design(model) if like is None else like.problem.design
    if frame is None:
        require_count("random", random, 1)
        capacity.require_simulation(sites=random, draws=draws or 1, n_frequencies=n_frequencies)
        frame = _random_sites(random, design, seed)
    sites = design.sites(frame)
    if like is None:
        model = MATERN_DEFAULTS | model
        matern = Matern(model["variance"], model["range"], model["smoothness"])
        covariance = _stretched(matern, sites, design.lonlat, model["anisotropy"], model["angle"])
    else:
        model = like.typical_values()
        covariance, sites = _without_groups(like, model, sites)
        if like.problem.options.lacking(Ability.POSTERIOR) or not has_spectrum(
            covariance, sites[0]
        ):
            raise InputError(
                "like needs a fit of model stationary or spectral, without regions or the "
                "collapsed sampler. For maps given the data, use predict with draws."
            )
    fields = simulate(jax.random.key(seed), covariance, sites, n_frequencies, draws=draws)
    if not 0 <= (nugget := float(model["nugget"])) < np.inf:
        raise InputError(f"The nugget is a variance, so it must be zero or more, not {nugget}.")
    noisy = np.atleast_2d(np.random.default_rng(seed).normal(np.asarray(fields), nugget**0.5))
    names = ["z"] if draws is None else [f"z_{k + 1}" for k in range(draws)]
    return with_columns(frame, names, noisy.T)


def _design(model: dict[str, Any]) -> Design:
    lonlat = model.get("lonlat", False)
    coords = [
        name.strip() for name in model.get("coords", "lon,lat" if lonlat else "x,y").split(",")
    ]
    if len(set(coords)) != len(coords) or len(coords) not in ((2,) if lonlat else (1, 2, 3)):
        raise InputError("coords must name one to three different columns; with lonlat, two.")
    return Design(tuple(coords), lonlat, None, (), {})
