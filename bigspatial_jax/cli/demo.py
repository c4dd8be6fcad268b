"""A whole analysis of a simulated field with a gap in it."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

from bigspatial_jax.api.fit import Fit
from bigspatial_jax.api.runs import fit
from bigspatial_jax.covariance.anisotropy import Anisotropic
from bigspatial_jax.covariance.stationary import Matern
from bigspatial_jax.io.atomic import deliver
from bigspatial_jax.io.runs import RunFolder
from bigspatial_jax.io.writing import write_table
from bigspatial_jax.plots.maps import grid_maps
from bigspatial_jax.plots.saving import figure_bytes
from bigspatial_jax.runtime.devices import numerics
from bigspatial_jax.spectral.fields import simulate

TRUTH = {"variance": 4.0, "range": 15.0, "nugget": 0.1}
TRUTH |= {"angle": 30.0, "anisotropy": 2.5, "intercept": 10.0}
_SIDE, _EXTENT, _FREQUENCIES = 80, 100.0, 20_000


def _simulate(seed: int) -> pd.DataFrame:
    axis = (np.arange(_SIDE) + 0.5) * _EXTENT / _SIDE
    x, y = (grid.ravel() for grid in np.meshgrid(axis, axis))
    with numerics():
        stretch = TRUTH["anisotropy"] ** np.array([0.5, -0.5])
        matern = Matern(TRUTH["variance"], TRUTH["range"])
        covariance = Anisotropic(matern, stretch, np.radians(TRUTH["angle"]))
        field = np.asarray(simulate(jax.random.key(seed), covariance, np.c_[x, y], _FREQUENCIES))
    rng = np.random.default_rng(seed)
    field = field + TRUTH["intercept"]
    z = field + rng.normal(0.0, TRUTH["nugget"] ** 0.5, len(field))
    seen = (rng.random(len(z)) < 0.6) & (np.hypot((x - 60) / 22, (y - 45) / 14) > 1)
    return pd.DataFrame({"x": x, "y": y, "z": z, "field": field, "seen": seen})


def run_demo(
    out: Path, overwrite: bool = False, progress: bool = True
) -> tuple[Fit, dict[str, float]]:
    """Fit and score. Besides the run, `out` gets train.csv, test.csv and map.png."""
    RunFolder(out).require_free(overwrite)
    frame = _simulate(seed=0)
    train, test = (frame.loc[rows, ["x", "y", "z"]] for rows in (frame["seen"], ~frame["seen"]))
    fitted = fit(train, ["x", "y"], "z", out=out, overwrite=overwrite, progress=progress)
    write_table(train, out / "train.csv")
    write_table(test, out / "test.csv")

    predicted = fitted.predict(frame, latent=True, parameter_draws=16)

    def grid(values: pd.Series) -> np.ndarray:
        return values.to_numpy().reshape(_SIDE, _SIDE)

    fields = {"Observed": grid(frame["z"].where(frame["seen"])), "True field": grid(frame["field"])}
    fields["Posterior mean"] = grid(predicted["mean"])
    figure = grid_maps(fields, {"Posterior sd": grid(predicted["sd"])}, (0, _EXTENT, 0, _EXTENT))
    deliver(out / "map.png", figure_bytes(figure, out / "map.png", fitted.map_warnings, dpi=120))
    return fitted, fitted.score(test, parameter_draws=16)
