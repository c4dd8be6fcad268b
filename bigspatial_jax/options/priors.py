"""Priors that are written as text."""

import ast
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from bigspatial_jax.base.errors import InputError


def parse_prior(name: str, text: str) -> Distribution:
    """A numpyro distribution written as a call with numbers, such as "InverseGamma(2, 1)"."""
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
