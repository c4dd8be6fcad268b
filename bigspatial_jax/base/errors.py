"""The errors and warnings that the package raises on purpose."""

import numbers
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bigspatial_jax.base.terminal import printable


class BigspatialError(Exception):
    """Base of the errors whose message is written for the user."""

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(BigspatialError, ValueError):
    """The data or the options cannot be used as they are."""


class RunError(BigspatialError):
    """A run folder cannot be read or written."""


class WriteError(RunError, OSError):
    """A run cannot be written, as on a full disk."""


class FitError(BigspatialError):
    """The computation failed for this model and data."""


class MissingExtraError(BigspatialError, ImportError):
    """An optional package is not installed."""


class DataWarning(UserWarning):
    """The data were usable, but something about them needs saying."""


class ConvergenceWarning(UserWarning):
    """The fit may not represent the posterior."""


_NOTES: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def warn_of_data(message: str) -> None:
    """Issue a `DataWarning`, and note it for whoever is `noting`."""
    message = printable(message)
    if (notes := _NOTES.get()) is not None:
        notes.append(message)
    warnings.warn(message, DataWarning, stacklevel=2)


@contextmanager
def noting() -> Iterator[list[str]]:
    """Collect this thread's warnings about the data, which are issued all the same."""
    notes: list[str] = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def require_count(name: str, value: object, least: int) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
