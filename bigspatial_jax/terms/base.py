"""What a term of the mean is."""

import abc
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float


def parameter_name(prefix: str, column: str) -> str:
    """That of a term's own sd. In a saved posterior, a slash would open a group."""
    return f"{prefix}_{column}".replace("/", "_")


class AbstractTerm(eqx.Module):
    """Some columns of the trend, whose coefficients have a Gaussian prior."""

    @property
    @abc.abstractmethod
    def names(self) -> tuple[str, ...]:
        """One for each column. The summary shows its coefficient as beta[NAME]."""

    @abc.abstractmethod
    def values(self, frame: pd.DataFrame, positions: np.ndarray) -> Float[np.ndarray, "n ..."]:
        """At a table's rows, whose `positions` are as the covariance sees them."""

    @property
    def spread(self) -> str | None:
        """If its coefficients are normal about zero with an estimated sd: that one's name."""
        return None

    def units(self, training: Float[np.ndarray, "n k"]) -> Float[np.ndarray, " k"]:
        """The change in each column whose effect has the prior's width. By default, its sd."""
        # By its sd, a level's prior would widen with its rarity, so a step counts whole.
        low, high = training.min(axis=0), training.max(axis=0)
        two_valued = np.all((training == low) | (training == high), axis=0)
        return np.where(two_valued, high - low, training.std(axis=0))

    def typical(self, training: Float[np.ndarray, "n k"]) -> Any:
        """A value of its table's column that stands for the training rows."""
        return float(training.mean())
