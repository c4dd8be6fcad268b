"""Progress on standard error."""

import sys
from typing import Any

from tqdm.auto import tqdm

from bigspatial_jax.runtime.hosts import leads


def progress_bar(
    show: bool, description: str, unit: str, total: int | None = None, initial: int = 0
) -> tqdm:
    """A bar that updates seldom when it is written to a log."""
    interval = 0.2 if sys.stderr.isatty() else 15.0
    pace: dict[str, Any] = {"mininterval": interval, "maxinterval": 60.0, "unit": f" {unit}"}
    return tqdm(
        desc=description, total=total, initial=initial, disable=not (show and leads()), **pace
    )


def announce(show: bool, message: str) -> None:
    """One line."""
    if show and leads():
        print(message, file=sys.stderr, flush=True)
