"""The public data sets that benchmarks and experiments use. They are not shipped."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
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


def flipped_split(
    frame: pd.DataFrame, split: str, coords: Sequence[str], flip: Sequence[str]
) -> pd.Series:
    """On a whole grid, the cells that are not for training, mirrored along each axis in `flip`.

    They become the test. A cell that was neither for training nor a test stays as it was.
    """
    if set(flip) - set(coords):
        raise InputError(f"Only the coordinates {', '.join(coords)} can be flipped.")
    places = [np.unique(frame[name].astype(float), return_inverse=True)[1] for name in coords]
    shape, labels = [place.max() + 1 for place in places], frame[split].str.strip()
    if math.prod(map(int, shape)) != len(frame):
        raise InputError("A split can be flipped only on a whole grid, with one row for each cell.")
    train = np.zeros(shape, dtype=bool)
    train[*places] = labels == "train"
    train = np.flip(train, tuple(map(list(coords).index, flip)))[*places]
    return labels.mask(labels.isin(["train", "test"]), np.where(train, "train", "test"))


def read_split(name: str, flip: Sequence[str] = ()) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The training rows and the test rows of a data set with a `split` column."""
    frame = pd.read_csv(dataset_path(f"{name}.csv.gz"))
    if flip:
        frame["split"] = flipped_split(frame, "split", ["lon", "lat"], flip)
    return frame[frame["split"] == "train"], frame[frame["split"] == "test"]
