"""Coordinates for proposals, in which a covariance matrix is its Cholesky factor L.

Data know each process's own variance, and its slope on the earlier ones. In terms of variances
and correlations, those lie along thin and bent ridges.
"""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

Rows = Float[np.ndarray, "n dimension"]


class MatrixPlaces(eqx.Module):
    """Where a position has a matrix's log variances, and its correlations in numpyro's form.

    Those are the inverse tanh of the partial correlations, row by row. They become log L[i, i]²
    and L[i, j], or for `slopes` L[i, j] / L[j, j].
    """

    diagonal: Int[np.ndarray, " q"]
    below: Int[np.ndarray, " pairs"]
    slopes: bool = eqx.field(static=True)

    def rows(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """For each row after the first: its diagonal, the earlier ones, and its other entries."""
        return [
            (self.diagonal[i], self.diagonal[:i], self.below[i * (i - 1) // 2 :][:i])
            for i in range(1, len(self.diagonal))
        ]


def _later(terms: np.ndarray) -> np.ndarray:
    """In each row, the sum of the entries after each."""
    return terms @ np.tri(terms.shape[1], k=-1)


class FactorChart(eqx.Module):
    """It leaves all other entries as they are. It is one to one whatever the priors."""

    matrices: tuple[MatrixPlaces, ...] = ()

    def __call__(self, position: Rows) -> tuple[Rows, Float[np.ndarray, " n"]]:
        """The coordinates, and the log of their Jacobian's determinant."""
        charted, log_jacobian = np.array(position), np.zeros(len(position))
        for matrix in self.matrices:
            for own, earlier, below in matrix.rows():
                log_cosh = np.logaddexp(position[:, below], -position[:, below]) - np.log(2)
                charted[:, own] -= 2 * log_cosh.sum(axis=1)
                log_unit = (charted[:, [own]] - matrix.slopes * charted[:, earlier]) / 2
                log_unit += _later(log_cosh)
                charted[:, below] = np.sinh(position[:, below]) * np.exp(log_unit)
                log_jacobian += np.sum(log_cosh + log_unit, axis=1)
        return charted, log_jacobian

    def inverse(self, charted: Rows) -> Rows:
        """The position."""
        position = np.array(charted)
        for matrix in self.matrices:
            for own, earlier, below in matrix.rows():
                log_unit = (charted[:, [own]] - matrix.slopes * charted[:, earlier]) / 2
                ratios = charted[:, below] * np.exp(-log_unit)
                position[:, below] = np.arcsinh(ratios / np.sqrt(1 + _later(ratios**2)))
                position[:, own] += np.log1p(np.sum(ratios**2, axis=1))
        return position
