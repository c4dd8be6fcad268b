"""What a repeated flag means: lists add up, and two values for one setting are refused."""

import argparse
from typing import Any

from bigspatial_jax.cli.model_options import LISTS

# The flags whose value is a list with commas.
_LISTS = {*LISTS, "missing", "keep", "noise_sd", "models", "quantiles", "by"}
# While the words are parsed, this attribute of the namespace names the flags that have been met.
_MET = "_flags_met"


class _Store(argparse.Action):
    """Store a value, or add it to the list that an earlier use of the flag began."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None
    ) -> None:
        met = vars(namespace).setdefault(_MET, set())
        if self.dest in met and (earlier := getattr(namespace, self.dest)) != values:
            if self.dest not in _LISTS:
                raise argparse.ArgumentError(self, f"given twice, as {earlier} and as {values}")
            values = f"{earlier},{values}" if isinstance(values, str) else [*earlier, *values]
        met.add(self.dest)
        setattr(namespace, self.dest, values)


class _Append(argparse.Action):
    """Collect settings of the form NAME=VALUE, as text or as tuples that begin with the name."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None
    ) -> None:
        earlier = getattr(namespace, self.dest, None) or []
        if any(_name(each) == _name(values) and each != values for each in earlier):
            raise argparse.ArgumentError(self, f"{_name(values)} is given two different values")
        setattr(namespace, self.dest, [*earlier, values])


def _name(setting: str | tuple[Any, ...]) -> str:
    return setting.partition("=")[0] if isinstance(setting, str) else setting[0]


class Parser(argparse.ArgumentParser):
    """A parser in which a later flag never silently undoes an earlier one."""

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self.register("action", None, _Store)
        self.register("action", "append", _Append)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        namespace, rest = super().parse_known_args(args, namespace)
        vars(namespace).pop(_MET, None)
        return namespace, rest
