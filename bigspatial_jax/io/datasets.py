"""The public data sets that benchmarks and experiments use. They are not shipped."""

import os
from pathlib import Path

import pandas as pd

from bigspatial_jax.base.errors import InputError


def dataset_path(file: str) -> Path:
    """A file in the folder that BIGSPATIAL_DATA names."""
    path = Path(os.environ.get("BIGSPATIAL_DATA", "../shared/data")) / file
    if not path.is_file():
        raise InputError(
            f"{path} does not exist. Set BIGSPATIAL_DATA to the folder that holds {file}; "
            f"docs/data.md says where to get it."
        )
    return path


def read_split(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The training rows and the test rows of a data set with a `split` column."""
    frame = pd.read_csv(dataset_path(f"{name}.csv.gz"))
    return frame[frame["split"] == "train"], frame[frame["split"] == "test"]
