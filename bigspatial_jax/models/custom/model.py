"""Any covariance module as a model: its floating-point leaves are the parameters."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.covariance.base import SETTING, SIGNED, AbstractCovariance
from bigspatial_jax.covariance.stationary import MaternCorrelation
from bigspatial_jax.data import Design, Observations
from bigspatial_jax.models.base import Model
from bigspatial_jax.models.custom.options import CustomOptions
from bigspatial_jax.options.assembly import Options
from bigspatial_jax.options.covariance import CovarianceOptions
from bigspatial_jax.posterior import AbstractCovarianceModel, Values, priors, scale_guesses


class CustomModel(AbstractCovarianceModel):
    """A parameter is named by its path in `template`, as in `left.range`.

    Leaves called variance, range, smoothness or power get the usual priors. Any other has a wide
    prior about its value in the template: log-normal if that is positive, else normal. With a
    `span` of time, so do those of `Separable` and `Gneiting` that concern time.
    """

    template: AbstractCovariance
    span: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if "nugget" in self._leaves():
            raise InputError(
                "The model adds its own nugget; rename the covariance's 'nugget' field."
            )

    def _leaves(self) -> dict[str, Any]:
        paths, settings = jax.tree.leaves_with_path(self.template), self._marked(SETTING)
        named = {_name(path): leaf for path, leaf in paths if _is_parameter(leaf)}
        return {name: leaf for name, leaf in named.items() if name not in settings}

    def _marked(self, mark: dict[str, bool]) -> set[str]:
        """The leaves that are fields of a module with this metadata."""
        found = set()
        for path, _ in jax.tree.leaves_with_path(self.template):
            owner: Any = self.template
            for key in path[:-1]:
                owner = _child(owner, key)
            field = getattr(owner, "__dataclass_fields__", {}).get(getattr(path[-1], "name", ""))
            if field is not None and mark.items() <= field.metadata.items():
                found.add(_name(path))
        return found

    def default_priors(self, scales: priors.Scales) -> dict[str, Distribution]:
        signed = self._marked(SIGNED)
        given = {name: np.asarray(leaf, dtype=float) for name, leaf in self._leaves().items()}
        found = {n: _default_prior(_field(n), v, scales, n in signed) for n, v in given.items()}
        return found | self._in_time()

    def _in_time(self) -> dict[str, Distribution]:
        if self.span is None:
            return {}
        usual = dict.fromkeys(("time_range", "time.range"), priors.time_range_prior(self.span))
        usual |= {"time.variance": dist.LogNormal(0.0, 0.1), "interaction": dist.Uniform(0.0, 1.0)}
        ends = [(n, end) for n in self._leaves() for end in usual if f".{n}".endswith(f".{end}")]
        return {name: usual[end].expand(np.shape(self._leaves()[name])) for name, end in ends}

    def guesses(self, scales: priors.Scales) -> list[dict[str, np.ndarray]]:
        given = {name: np.asarray(leaf, dtype=float) for name, leaf in self._leaves().items()}
        scaled = scale_guesses(scales)
        return [given | {"nugget": scaled[0]["nugget"]}] + [
            {name: guess.get(_field(name), leaf) for name, leaf in given.items()}
            | {name: given[name] for name in self._in_time()}
            | {"nugget": guess["nugget"]}
            for guess in scaled
        ]

    def build(self, values: Values) -> AbstractCovariance:
        names = self._leaves()
        return jax.tree.map_with_path(
            lambda path, leaf: values[_name(path)] if _name(path) in names else leaf, self.template
        )

    def describe(self) -> str:
        return type(self.template).__name__

    def smooth(self) -> bool:
        return _may_be_smooth(self.template)


def _may_be_smooth(covariance: AbstractCovariance) -> bool:
    """Only a covariance that is made of exponentials alone is known to give a rough field."""
    if isinstance(covariance, MaternCorrelation):
        return covariance.closed_form != 0.5

    def is_part(node: Any) -> bool:
        return node is not covariance and isinstance(node, AbstractCovariance)

    parts = list(filter(is_part, jax.tree.leaves(covariance, is_leaf=is_part)))
    return not parts or any(map(_may_be_smooth, parts))


def _child(node: Any, key: Any) -> Any:
    children = jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node)
    return next(child for path, child in children if path == (key,))


def _is_parameter(leaf: Any) -> bool:
    # A plain int counts, since Matern(variance=1) surely means 1.0. Integer arrays do not.
    return type(leaf) is int or isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def _name(path: tuple) -> str:
    """Private modules on the way to a leaf are left out of its name."""
    *parents, leaf = jax.tree_util.keystr(path, simple=True, separator=".").split(".")
    return ".".join([*(parent for parent in parents if not parent.startswith("_")), leaf])


def _field(name: str) -> str:
    return name.rpartition(".")[2]


def _default_prior(
    field: str, value: np.ndarray, scales: priors.Scales, signed: bool
) -> Distribution:
    usual = {"variance": priors.variance_prior(scales), "range": priors.range_prior(scales)}
    usual |= {"smoothness": priors.smoothness_prior(), "power": dist.Uniform(0.0, 2.0)}
    if field in usual:
        return usual[field].expand(value.shape)
    if np.all(value > 0) and not signed and field not in ("angle", "transform"):
        return dist.LogNormal(np.log(value), 1.5)
    return dist.Normal(value, np.maximum(np.abs(value).max(), 1.0))


def _own(_: Any, options: Options, design: Design, data: Observations) -> AbstractCovarianceModel:
    if (covariance := options.of(CustomOptions).covariance) is None:
        return options.of(CovarianceOptions).model
    span = float(np.ptp(data.rows.sites[:, -1])) if design.continuous else None
    return CustomModel(covariance, span)


MODEL = Model(_own)
