"""What the families with a dispersion of their own share."""

import abc
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Array

from bigspatial_jax.families.base import AbstractLogLinked, suited_family
from bigspatial_jax.io import columns
from bigspatial_jax.runtime.transforms import AnyArray


class AbstractDispersed(AbstractLogLinked):
    """The log-density is `tilt` + `normalizer`. By default the link is the logarithm."""

    takes: ClassVar[tuple[str, ...]] = ("exposure",)
    # What is wrong with a value that is not `supported`.
    unsupported: ClassVar[str] = "is not positive"

    @abc.abstractmethod
    def tilt(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        """The part of the log-density that depends on η."""

    def kernel(self, predictor: AnyArray, count: AnyArray, size: AnyArray) -> Array:
        return self.tilt(predictor, count, size) + self.normalizer(count, size)

    def log_constant(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.zeros(np.shape(count))

    def supported(self, count: np.ndarray) -> np.ndarray:
        """Which of these it can give."""
        return count > 0

    def advice(self, count: np.ndarray) -> str:
        """For responses of which some are not `supported`."""
        return suited_family(count)

    def require_support(self, series: pd.Series, count: Any, size: Any, named: str | None) -> None:
        if not (supported := self.supported(count)).all():
            advice = f"Family {self.named} cannot give that. {self.advice(count)}"
            columns.refuse_rows(series, ~supported, self.unsupported, advice)

    def empirical(self, count: np.ndarray, size: np.ndarray) -> np.ndarray:
        return self.link(count / size)

    def expected(self, predictor: np.ndarray, nugget: np.ndarray) -> np.ndarray:
        return super().expected(predictor, nugget) if nugget.any() else self.rate(predictor)
