"""Trees of modules, priors and arrays as JSON and NumPy arrays, with no pickle.

Decoding imports and runs no code that the file names. It only fills in classes that the
process has already defined: equinox modules, and numpyro's distributions and transforms.

A module is saved as its fields, unless it has `__stored__`. A class method `__restored__` may turn
what was saved, by this release or an earlier one, into the fields of today.
"""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import Transform

from bigspatial_jax.base.errors import RunError

Arrays = dict[str, np.ndarray]
# Each defines more of the package's own classes. The last is called when a saved one is unknown.
DEFINERS: list[Callable[[], object]] = []


def _class_name(cls: type) -> str:
    """Our own classes and numpyro's go by bare name, so that they may move between files."""
    package = cls.__module__.partition(".")[0]
    if package in ("bigspatial_jax", "numpyro"):
        return f"{package}:{cls.__name__}"
    return f"{cls.__module__}:{cls.__qualname__}"


def _subclasses(cls: type[Any]) -> Iterator[type]:
    for child in cls.__subclasses__():
        yield child
        yield from _subclasses(child)


def _find_class(name: str, *bases: type) -> type:
    defined = [cls for base in bases for cls in _subclasses(base)]
    module, _, bare = name.partition(":")
    found = [cls for cls in defined if _class_name(cls) == name]
    if not found and module == "bigspatial_jax" and DEFINERS:
        DEFINERS.pop()()
        return _find_class(name, *bases)
    if not found and module not in ("bigspatial_jax", "numpyro"):
        # A class that was defined in a script is imported under another module name later.
        found = [cls for cls in defined if _class_name(cls) == f"{cls.__module__}:{bare}"]
    if not found:
        raise RunError(
            f"This run uses the class {bare} from {module}. Open the run from Python, after "
            f"defining or importing that class."
        )
    return found[-1]


def encode(tree: Any, arrays: Arrays, where: str = "") -> Any:
    """The JSON form of `tree`. Its arrays are added to `arrays`."""

    def parts(items: Any) -> dict[str, Any]:
        return {name: encode(value, arrays, f"{where}.{name}") for name, value in items}

    if isinstance(tree, np.generic):
        return tree.item()
    if tree is None or isinstance(tree, bool | int | float | str):
        return tree
    if eqx.is_array(tree):
        arrays[key := f"array{len(arrays)}"] = np.asarray(tree)
        return {"array": key}
    if type(tree) in (tuple, list):
        return {type(tree).__name__: list(parts(enumerate(tree)).values())}
    if isinstance(tree, dict) and all(isinstance(key, str) for key in tree):
        return {"dict": parts(tree.items())}
    if isinstance(tree, eqx.Module):
        fields = {field.name: getattr(tree, field.name) for field in dataclasses.fields(tree)}
        fields = getattr(tree, "__stored__", fields.copy)()
        return {"module": _class_name(type(tree)), "fields": parts(fields.items())}
    if isinstance(tree, Distribution | Transform):
        return {"prior": _class_name(type(tree)), "arguments": parts(_arguments(tree, where))}
    raise RunError(
        f"Cannot save {where.lstrip('.')}, a {type(tree).__name__}. A saved model may hold arrays, "
        f"numbers, text, tuples, lists, dicts, equinox modules and numpyro distributions."
    )


def _arguments(prior: Any, where: str) -> Iterator[tuple[str, Any]]:
    """A prior's constructor arguments, which numpyro keeps as attributes of the same names."""
    for name, parameter in inspect.signature(type(prior).__init__).parameters.items():
        variadic = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if variadic or name in ("self", "validate_args", "domain"):
            continue
        attribute = "base_dist" if name == "base_distribution" else name
        if name.endswith("_matrix") and hasattr(prior, "scale_tril"):
            continue
        if not hasattr(prior, attribute):
            raise RunError(
                f"Cannot save {where.lstrip('.')}: {type(prior).__name__} hides its {name}."
            )
        yield name, getattr(prior, attribute)


def decode(data: Any, arrays: Arrays) -> Any:
    """The inverse of `encode`."""
    if not isinstance(data, dict):
        return data

    def parts(key: str) -> dict[str, Any]:
        return {name: decode(value, arrays) for name, value in data[key].items()}

    if "array" in data:
        return arrays[data["array"]]
    if "dict" in data:
        return parts("dict")
    if "prior" in data:
        return _find_class(data["prior"], Distribution, Transform)(**parts("arguments"))
    if "module" in data:
        cls, fields = _find_class(data["module"], eqx.Module), parts("fields")
        return _restore(cls, cls.__restored__(fields) if hasattr(cls, "__restored__") else fields)
    kind = tuple if "tuple" in data else list
    return kind(decode(item, arrays) for item in data[kind.__name__])


def _restore(cls: type, stored: dict[str, Any]) -> Any:
    """Fill a module's fields directly. One that is newer than the file takes its default."""
    module: Any = object.__new__(cls)
    for field in dataclasses.fields(module):
        value = stored.get(field.name, field.default)
        if value is dataclasses.MISSING and callable(field.default_factory):
            value = field.default_factory()
        if value is dataclasses.MISSING:
            raise RunError(
                f"The saved {cls.__name__} has no {field.name!r}: the class has changed."
            )
        object.__setattr__(module, field.name, value)
    return module
