"""The options that all models of the covariance share."""

import argparse
import ast
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from bigspatial_jax.base import Ability, InputError, Trait, Traits
from bigspatial_jax.base.parts import SWITCH, Given, Kind, Part, one_of, option
from bigspatial_jax.options.table import MODEL_NAMES, MODELS


def read_smoothness(name: str, value: Any) -> float | str:
    """A number, "estimate" or "auto"."""
    from bigspatial_jax.covariance.bessel import MAX_SMOOTHNESS

    with suppress(TypeError, ValueError):
        if value in ("estimate", "auto"):
            return str(value)
        if 0 < float(value) <= MAX_SMOOTHNESS:
            return float(value)
    raise InputError(
        f"smoothness must be 'estimate' or a number above 0 and at most "
        f"{MAX_SMOOTHNESS:g}, or 'auto', not {value!r}."
    )


def _mapping(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"fix and priors map a parameter's name to its setting; got {value!r}.")
    return dict(value)


def parse_prior(name: str, text: str) -> Any:
    """A numpyro distribution written as a call with numbers, such as "InverseGamma(2, 1)"."""
    import numpy as np
    import numpyro.distributions as dist

    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise ValueError("it is not of the form Name(numbers)")
        if call.func.id not in dist.__all__ or not call.func.id[0].isupper():
            raise ValueError(f"numpyro has no distribution {call.func.id}")

        def number(node: ast.expr) -> np.ndarray:
            return np.asarray(ast.literal_eval(node), dtype=float)

        keywords = {str(keyword.arg): number(keyword.value) for keyword in call.keywords}
        arguments: list[Any] = list(map(number, call.args))
        if call.func.id == "LKJ" and arguments:
            arguments[0] = int(arguments[0])
        return getattr(dist, call.func.id)(*arguments, **keywords, validate_args=True)
    except (SyntaxError, ValueError, TypeError, AssertionError, AttributeError) as error:
        raise InputError(f"Cannot read the prior of {name}, {text!r}: {error}") from None


def _priors(name: str, value: Any) -> dict[str, Any]:
    given = _mapping(name, value).items()
    return {key: parse_prior(key, each) if isinstance(each, str) else each for key, each in given}


def _assignment(text: str) -> tuple[str, float | str]:
    name, _, value = text.rpartition("=")
    if (name.strip(), value.strip()) == ("nugget", "variogram"):
        return "nugget", "variogram"
    with suppress(ValueError):
        if name.strip():
            return name.strip(), float(value)
    raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, as in nugget=0.1, not {text!r}")


_SMOOTHNESS = Kind(str | None, {"metavar": "NU|estimate|auto"}, read_smoothness)
_FIX_HELP = "hold a parameter; repeatable. nugget=variogram estimates it first"
_FIX = Kind(dict[str, Any], {"type": _assignment, "action": "append"}, _mapping)


class CovarianceOptions(Part):
    """`model` is a name in the table, or a researcher's own `AbstractCovarianceModel`."""

    title = "model"

    model: Any = option(one_of(*MODEL_NAMES), "the kind of covariance", MODEL_NAMES[0])
    isotropic: bool = option(SWITCH, "the same range in every direction")
    smoothness: Any = option(
        _SMOOTHNESS, "of the Matérn (default auto: 0.5, unless smoother is better)"
    )
    priors: dict[str, Any] = option(Kind(dict[str, str], None, _priors), default={})
    fix: dict[str, Any] = option(_FIX, _FIX_HELP, {}, metavar="NAME=VALUE")

    def check(self, given: Given) -> None:
        for name in self.fix.keys() & self.priors.keys():
            raise InputError(f"{name} is both fixed and given a prior.")
        if "smoothness" in self.fix and isinstance(self.smoothness, float):
            raise InputError("smoothness is set twice, by its own option and by fix.")
        if "smoothness" in self.priors and isinstance(self.smoothness, float):
            raise InputError("smoothness has a prior, so it cannot also be set to a number.")

    def traits(self, given: Given) -> Traits:
        if isinstance(self.fix.get("nugget"), str):
            needs, nearest = (Ability.GAUSSIAN, Ability.ONE_FIELD), "to fix it at a number"
            yield Trait("a nugget from the variogram", needs=needs, nearest=nearest)

    @classmethod
    def superseded(cls, base: Given, top: Given) -> set[str]:
        named = {*(top.get("fix") or ()), *(top.get("priors") or ()), *top.keys() & {"smoothness"}}
        if top.get("isotropic"):
            named |= {"range_1", "range_2", "angle", "anisotropy"}
        gone = {f"priors.{name}" for name in named} | named & {"smoothness"}
        own = not isinstance(top.get("model", ""), str | None) or "covariance" in top
        changed = top.get("model") and base.get("model") not in (None, MODEL_NAMES[0], top["model"])
        if own or changed:
            gone |= {name for each in MODEL_NAMES for name in MODELS[each].declared()}
        return gone | ({"model", "isotropic", "smoothness", "regions"} if own else set())
