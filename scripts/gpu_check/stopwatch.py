"""Timing a block, with the time that JAX spent compiling set apart from the rest."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

Span = tuple[float, float]


def covered(spans: list[Span]) -> float:
    """The length of the union of some intervals. Traces nest, and threads compile side by side."""
    total, reached = 0.0, 0.0
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total


@contextmanager
def stopwatch() -> Iterator[dict[str, Any]]:
    """A dict that gets the seconds `compiling`, with tracing and lowering, and those `running`."""
    spans: list[Span] = []
    found: dict[str, Any] = {}

    def note(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)
    start = time.perf_counter()
    try:
        yield found
    finally:
        found["compiling"] = covered(spans)
        found["running"] = time.perf_counter() - start - found["compiling"]
        jax.monitoring.unregister_event_time_span_listener(note)
