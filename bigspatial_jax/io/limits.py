"""The largest inputs that are read."""

from bigspatial_jax.base.errors import InputError

MOST_BYTES = 2 * 10**9
MOST_VALUES = 200_000_000
MOST_CELLS = 25_000_000


def require_bytes(source: object, size: int) -> None:
    """Refuse text or a workbook that is too long once unpacked."""
    if size > MOST_BYTES:
        raise InputError(
            f"{source} unpacks to more than the limit of {MOST_BYTES / 1e9:g} GB. Leave out the "
            f"columns that are not needed, or save it as Parquet."
        )


def require_values(source: object, count: int) -> None:
    """Refuse too many rows × columns."""
    if count > MOST_VALUES:
        raise InputError(
            f"{source} has {count:,} values, and the limit is {MOST_VALUES:,}. Crop it, or leave "
            f"out the columns that are not needed."
        )
