"""How a part declares its options, once for the flags, the keywords of `fit` and the configs."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, ClassVar, NamedTuple, dataclass_transform

from bigspatial_jax.base.abilities import Traits
from bigspatial_jax.base.errors import InputError, require_count

# Keywords of `fit`.
Given = Mapping[str, Any]


class Kind(NamedTuple):
    """An option's type in a config, its arguments to argparse, and its check of (name, value)."""

    annotation: Any
    flag: Mapping[str, Any] | None = {}
    read: Callable[[str, Any], Any] = lambda _, value: value


def name_list(value: Any) -> tuple[str, ...]:
    """From a list, or from text with commas."""
    if isinstance(value, str):
        return tuple(name.strip() for name in value.split(",") if name.strip())
    return tuple(map(str, value))


def one_of(*choices: str) -> Kind:
    """One of some words."""
    return Kind(str | None, {"choices": choices})


def count(least: int) -> Kind:
    """A whole number."""

    def read(name: str, value: Any) -> Any:
        require_count(name, value, least)
        return value

    return Kind(int | None, {"type": int, "metavar": "N"}, read)


def _length(name: str, value: Any) -> Any:
    if not (isinstance(value, numbers.Real) and value is not True and 0 < float(value) < 1e308):
        raise InputError(f"{name} must be a positive length, not {value!r}.")
    return value


def read_places(name: str, value: Any) -> Any:
    """A count or a word as it is, and a list of places as an array."""
    import numpy as np

    try:
        return value if np.ndim(value) == 0 else np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"Places must be an array of numbers (m, d), not {value!r}.") from None


def are_places(value: Any) -> bool:
    """Whether an option holds a list, and not a count or a word."""
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


SWITCH = Kind(bool | None, {"action": "store_true"})
COLUMN = Kind(str | None, {"metavar": "COLUMN"})
TEXT = Kind(str | None, {}, lambda _, value: str(value))
NAMES = Kind(list[str] | None, {"metavar": "A,B"}, lambda _, value: name_list(value))
LENGTH = Kind(float | None, {"type": float, "metavar": "LENGTH"}, _length)


def option(kind: Kind, help: str = "", default: Any = None, **more: Any) -> Any:
    """A field of a `Part`. `more` may set its `metavar`, and a `config` group or None for it."""
    default = () if kind is NAMES else False if kind is SWITCH else default
    metadata = {"kind": kind, "help": help} | more
    if isinstance(default, dict):
        return dataclasses.field(default_factory=dict, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def is_set(value: Any) -> bool:
    """Whether an option says anything."""
    return bool(value) if isinstance(value, bool | tuple | list | dict) else value is not None


@dataclass_transform(frozen_default=True)
class Part:
    """A group of options, with its rules. None means "choose for me". Its file imports no JAX."""

    # Its heading in --help, and the group that has its keys in a config.
    title: ClassVar[str]
    config: ClassVar[str | None] = "covariance"

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False)  # type: ignore[call-overload]

    def __post_init__(self) -> None:
        for name, field in self.declared().items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, field.metadata["kind"].read(name, value))

    @classmethod
    def declared(cls) -> dict[str, dataclasses.Field]:
        """Its options, by name."""
        return {field.name: field for field in dataclasses.fields(cls)}  # type: ignore[arg-type]

    def check(self, given: Given) -> None:
        """Refuse what is invalid whatever the data are. `given` has every part's options."""

    def traits(self, given: Given) -> Traits:
        """What it offers to the other parts, and needs of them."""
        return ()

    def requests(self, given: Given) -> Given:
        """Its fields of `options.assembly.Requests`: what the shared stages must do for it."""
        return {}

    @classmethod
    def superseded(cls, base: Given, top: Given) -> set[str]:
        """The keywords in `base` that those in `top` rule out; "priors.NAME" for a parameter."""
        return set()


class ModelPart(Part):
    """A model's options. The rest is `MODEL` in the model.py beside it, imported when needed."""

    title = "model"
    # The options that call for it, if `model` does not name it.
    triggers: ClassVar[tuple[str, ...]] = ()
    # Its own values of `sampler`.
    samplers: ClassVar[tuple[str, ...]] = ()
    # From so many rows, cross-validation tries it unasked.
    tried_from: ClassVar[float] = float("inf")

    @classmethod
    def home(cls) -> Any:
        """Its `models.base.Model`."""
        return import_module(f"{cls.__module__.rpartition('.')[0]}.model").MODEL
