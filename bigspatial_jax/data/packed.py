"""Covariates at many new sites, kept without the zeros of a factor's or a group's columns."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from bigspatial_jax.data.design import Design
from bigspatial_jax.data.observations import Rows
from bigspatial_jax.terms.factor import Factor
from bigspatial_jax.terms.group import Group

# The most entries in a dense table of covariates at new sites.
MOST_DENSE_ENTRIES = 25_000_000


class PackedMatrix(eqx.Module):
    """A matrix of this `width`, whose row i has values[i] in columns[i] and zeros elsewhere.

    Both leaves have an entry for each row, so `Rows` can be taken and joined as usual. Indexing
    and multiplying give NumPy arrays.
    """

    values: Float[np.ndarray, "n k"]
    columns: Int[np.ndarray, "n k"]
    width: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), self.width

    def compressed(self, rows: Any = slice(None)) -> sparse.csr_array:
        """Some of the rows, in SciPy's form."""
        values, columns = self.values[rows], self.columns[rows]
        starts = values.shape[1] * np.arange(len(values) + 1)
        entries = values.ravel(), columns.ravel(), starts
        return sparse.csr_array(entries, shape=(len(values), self.width), copy=True)

    def __getitem__(self, index: Any) -> np.ndarray:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        return self.compressed(rows)[:, columns].toarray()

    def __matmul__(self, other: np.ndarray) -> np.ndarray:
        return self.compressed() @ other


@dataclasses.dataclass(frozen=True)
class LazyProduct:
    """left @ right, of which only the rows that are indexed are computed."""

    left: PackedMatrix
    right: Float[np.ndarray, "width p"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    def __getitem__(self, rows: Int[np.ndarray, "..."]) -> Float[np.ndarray, "... p"]:
        found = self.left.compressed(rows.ravel()) @ self.right
        return found.reshape(*rows.shape, self.right.shape[1])


def product(covariates: Any, right: Float[np.ndarray, "width p"]) -> Any:
    """covariates @ right, to be indexed by rows. If they are packed, it is never held whole."""
    if isinstance(covariates, PackedMatrix):
        return LazyProduct(covariates, right)
    return covariates @ right


def new_rows(
    design: Design, frame: pd.DataFrame, *, with_noise: bool, response: int, sample: int
) -> Rows:
    """As `Design.rows`, but the covariates are packed if a dense table of them would be large."""
    labelled = any(isinstance(term, Factor | Group) and term.names for term in design.terms)
    width = len(design.coefficient_names)
    dense = not labelled or len(frame) * width <= MOST_DENSE_ENTRIES
    rows = design.rows(
        frame, with_noise=with_noise, response=response, sample=sample, with_terms=dense
    )
    if dense:
        return rows
    first = response * width // rows.responses
    values: list[np.ndarray] = [np.ones((len(frame), 1))]
    columns: list[np.ndarray] = [np.full((len(frame), 1), first)]
    for term in (term for term in design.terms if term.names):
        count = len(term.names)
        if isinstance(term, Factor | Group):
            # The codes that have a column run from one. A baseline or a new level has none.
            codes = term.codes(frame)[:, None]
            values.append(1.0 * ((codes >= 1) & (codes <= count)))
            columns.append(first + np.clip(codes, 1, count))
        else:
            values.append(np.reshape(term.values(frame, rows.positions), (len(frame), count)))
            columns.append(np.broadcast_to(first + 1 + np.arange(count), (len(frame), count)))
        first += count
    packed: Any = PackedMatrix(np.hstack(values), np.hstack(columns, dtype=np.int32), width)
    return dataclasses.replace(rows, covariates=packed)


def shifted(rows: Rows, steps: int) -> Rows:
    """As `Rows.shifted`, whether or not the covariates are packed."""
    packed: Any = rows.covariates
    if not isinstance(packed, PackedMatrix):
        return rows.shifted(steps)
    columns = packed.columns + steps * packed.width // rows.responses
    moved = dataclasses.replace(rows, covariates=packed.values[:, :0]).shifted(steps)
    covariates: Any = dataclasses.replace(packed, columns=columns)
    return dataclasses.replace(moved, covariates=covariates)


def dense_pieces(rows: Rows) -> Iterator[tuple[Int[np.ndarray, " some"], Rows]]:
    """The rows in order, some at a time: their numbers, and themselves with dense covariates."""
    count, width = rows.covariates.shape
    for numbers in np.array_split(np.arange(count), -(-count * width // MOST_DENSE_ENTRIES)):
        yield numbers, dataclasses.replace(rows.take(numbers), covariates=rows.covariates[numbers])
