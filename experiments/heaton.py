"""The case study of Heaton et al. (2019): satellite temperatures and a simulation, with gaps."""

import pandas as pd

from bigspatial_jax.harness.study import Cell, Estimate, Outcome, Published, Study
from bigspatial_jax.io.datasets import dataset_path

from . import common

# Our name for each score, and its column in the published table.
_SCORES = {
    "mae": "mae",
    "rmse": "rmse",
    "crps": "crps",
    "interval_score": "int95",
    "coverage": "cvg95",
}


def measure(cell: Cell) -> Outcome:
    """The scores on the study's test sites."""
    fitted, test = common.fit_cell(cell)
    return common.outcome(fitted, fitted.score(test), common.mapped(fitted, test))


def published() -> Published:
    """The study's Table 3, for the satellite data."""
    table = pd.read_csv(dataset_path("heaton_published_satellite.csv"))
    return {
        f"satellite, {line['method']}": {
            ours: Estimate(line[theirs]) for ours, theirs in _SCORES.items()
        }
        for _, line in table.iterrows()
    }


STUDY = Study(
    "Heaton et al. (2019): prediction across gaps",
    measure,
    common.check_fit,
    common.prediction_maps,
    published,
    models_as_rows=True,
)
