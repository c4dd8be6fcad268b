"""The errors and warnings that the package raises on purpose."""

import numbers


class BigspatialError(Exception):
    """Base of the errors whose message is written for the user."""


class InputError(BigspatialError, ValueError):
    """The data or the options cannot be used as they are."""


class RunError(BigspatialError):
    """A run folder cannot be read or written."""


class FitError(BigspatialError):
    """The computation failed for this model and data."""


class MissingExtraError(BigspatialError, ImportError):
    """An optional package is not installed."""


class DataWarning(UserWarning):
    """The data were usable, but something about them needs saying."""


class ConvergenceWarning(UserWarning):
    """The fit may not represent the posterior."""


def require_count(name: str, value: object, least: int) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
