"""The models as a scikit-learn regressor."""

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bigspatial_jax.api.runs import fit
from bigspatial_jax.base import InputError, name_list, optional
from bigspatial_jax.io.columns import column
from bigspatial_jax.options.table import MODEL_NAMES

if not TYPE_CHECKING:
    optional("sklearn", "SpatialRegressor")

from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import (
    check_is_fitted,
    check_random_state,
    column_or_1d,
    validate_data,
)


def _named(frame: pd.DataFrame, given: Any) -> str:
    if not isinstance(given, Integral):
        return str(column(frame, given).name)
    if not -frame.shape[1] <= int(given) < frame.shape[1]:
        raise InputError(f"X has {frame.shape[1]} feature(s), and so no column {given}.")
    return str(frame.columns[int(given)])


class SpatialRegressor(RegressorMixin, BaseEstimator):
    """The `coords` are the first so many columns of X, or those listed; the rest are covariates.

    `options` holds any other keywords of `fit`. After fitting, `fit_` is the `Fit`.
    """

    def __init__(
        self,
        coords: int | Sequence[str | int] = 2,
        *,
        lonlat: bool = False,
        model: Any = MODEL_NAMES[0],
        isotropic: bool = False,
        smoothness: float | str | None = None,
        method: str = "mcmc",
        random_state: int | np.random.RandomState | None = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.coords, self.lonlat, self.model, self.isotropic = coords, lonlat, model, isotropic
        self.smoothness, self.method = smoothness, method
        self.random_state, self.options = random_state, options

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model, and return the regressor."""
        frame, values = self._frame(X, reset=True), column_or_1d(y, warn=True)
        if len(values) != len(frame):
            raise InputError(f"X has {len(frame)} rows, and y has {len(values)}.")
        coords: Any = int(self.coords) if isinstance(self.coords, Integral) else self.coords
        if isinstance(coords, int) and coords > frame.shape[1]:
            raise InputError(
                f"X has {frame.shape[1]} feature(s), too few for {coords} coordinates."
            )
        if isinstance(coords, int):
            coords = list(frame.columns[:coords])
        coords = coords.split(",") if isinstance(coords, str) else coords
        coords = [_named(frame, each) for each in coords]
        seed: Any = self.random_state or 0
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        options: dict[str, Any] = {"seed": int(seed), "progress": False}
        options |= self.options or {}
        roles = [
            options.get(role)
            for role in ("time", "trials", "exposure", "noise_sd", "regions", "offset")
        ]
        roles += name_list(options.get("groups") or ())
        options.setdefault("covariates", [name for name in frame if name not in (*coords, *roles)])
        # What is left at its default must not overrule a config.
        plain = SpatialRegressor()
        for name in ("lonlat", "model", "isotropic", "smoothness", "method"):
            if getattr(self, name) != getattr(plain, name):
                options.setdefault(name, getattr(self, name))
        response = "target"
        while response in frame:
            response += "_"
        self.fit_ = fit(frame.assign(**{response: values}), coords, response, **options)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean of a new observation at each row; and its sd, with `return_std`."""
        check_is_fitted(self)
        mean, sd = self.fit_.predict(self._frame(X, reset=False))[["mean", "sd"]].to_numpy().T
        return (mean, sd) if return_std else mean

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        # A data frame keeps its text columns.
        checked = validate_data(self, X, reset=reset, skip_check_array=isinstance(X, pd.DataFrame))
        numbered = np.char.add("x", np.arange(self.n_features_in_).astype(str))
        names = list(map(str, getattr(self, "feature_names_in_", numbered)))
        return pd.DataFrame(checked).set_axis(names, axis=1)
