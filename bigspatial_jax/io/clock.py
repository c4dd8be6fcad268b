"""How a fit reads its column of times."""

from typing import Self

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Float

from bigspatial_jax.base.errors import InputError
from bigspatial_jax.io import columns, times

# In steps: how far from the grid a time may be, as a rounded decimal year is.
_TOLERANCE = 0.02
# In days, less a change of the clocks.
_SHORTEST_MONTH = 27.9
_CLOCK_CHANGE = 1.01 / 24


class Clock(eqx.Module):
    """Times in a `unit` of "number", "day" or "month"; with a `step`, steps from the `origin`.

    With a `time_of_day`, in days, a stamp within an hour of that stands for its local date,
    as does the plain date. With the unit "label", a time is its place among the `levels`.
    """

    column: str
    unit: str
    origin: float = 0.0
    step: float | None = None
    time_of_day: float | None = None
    levels: tuple[str, ...] = ()

    @classmethod
    def learn(cls, frame: pd.DataFrame, name: str, discrete: bool, unordered: bool = False) -> Self:
        """For `discrete` times, the step is the least gap: of calendar months, if it is so long.

        Times that are `unordered` need only be told apart, so they may be labels.
        """
        series = columns.column(frame, name)
        clock = cls(name, "day" if times.holds_dates(series) else "number")
        if unordered and times.are_labels(series):
            clock = cls(name, "label", levels=tuple(sorted(columns.labels(series).unique())))
        seen = np.unique(clock.elapsed(frame))
        if len(seen) == 1:
            raise InputError(f"Every row has the same time in {name!r}; leave out time.")
        if clock.unit == "number" and not unordered:
            if times.look_like_dates(seen):
                clock = cls(name, "day")
                seen = np.unique(clock.elapsed(frame))
            elif times.look_like_weeks(seen):
                raise InputError(
                    f"{name!r} seems to hold a year with its week or quarter, as in {seen[0]:.0f}, "
                    f"which would leap at each new year. Write dates, as in 2020-04-03, or count "
                    f"the steps from 0."
                )
        if not discrete:
            return clock
        gaps = np.diff(seen)
        if clock.unit == "day" and gaps.min() >= _SHORTEST_MONTH and np.any(gaps % gaps.min()):
            months = np.unique(cls(name, "month").elapsed(frame))
            if len(months) == len(seen):
                clock, seen, gaps = cls(name, "month"), months, np.diff(months)
        if clock.unit == "day" and np.any(gaps % 1):
            clock = cls(name, "day", time_of_day=_daily(columns.column(frame, name)))
            gaps = np.diff(seen := np.unique(clock.elapsed(frame)))
        # The mean of the gaps is free of the rounding in any one.
        step = gaps.sum() / np.round(gaps / gaps[gaps < 1.1 * gaps.min()].mean()).sum()
        on_grid = np.abs((seen - seen[0]) / step - np.round((seen - seen[0]) / step)) <= _TOLERANCE
        step = float(step if on_grid.all() else gaps.min())
        return cls(name, clock.unit, float(seen[0]), step, clock.time_of_day)

    def elapsed(self, frame: pd.DataFrame) -> Float[np.ndarray, " n"]:
        """The times in the unit."""
        series = columns.column(frame, self.column)
        if self.levels:
            # Each label that the fit did not see is a further time.
            labels = columns.labels(series, self.levels)
            known = pd.Index([*self.levels, *sorted({*labels.unique()} - {*self.levels})])
            return known.get_indexer(pd.Index(labels)).astype(float)
        if self.time_of_day is not None:
            days = times.local_days(series)
            days = np.where(days % 1, days - self.time_of_day, days)
            return np.where(np.abs(days - np.round(days)) <= _CLOCK_CHANGE, np.round(days), days)
        if self.unit != "number":
            return (times.days if self.unit == "day" else times.months)(series)
        if times.holds_dates(series):
            raise InputError(f"The fit's times in {self.column!r} were numbers, and these are not.")
        return columns.numbers(series)

    def labels(self, seen: Float[np.ndarray, " times"]) -> list[str]:
        """Times that the model sees, as text that it would read as those."""
        elapsed = seen if self.step is None else self.origin + seen * self.step
        if self.levels:
            return [self.levels[round(each)] for each in elapsed]
        if self.unit == "number":
            return [format(each, ".15g") for each in elapsed]
        return times.written(elapsed, self.unit)

    def __call__(self, frame: pd.DataFrame) -> Float[np.ndarray, " n"]:
        """The times as the model sees them."""
        if self.step is None:
            return self.elapsed(frame)
        steps = (self.elapsed(frame) - self.origin) / self.step
        unit = "" if self.unit == "number" else f" {self.unit}(s)"
        advice = f"This time model needs times in steps of {self.step:g}{unit}."
        advice += " For irregular times, use time_model separable."
        series, off = columns.column(frame, self.column), np.abs(steps - np.round(steps))
        columns.refuse_rows(series, off > _TOLERANCE, "is between two steps", advice)
        return np.round(steps)


def _daily(series: pd.Series) -> float | None:
    """The one time of day of all the stamps, but for a change of the clocks; or else None."""
    days = np.unique(times.local_days(series))
    # Local midnight may be written in UTC, as late on the day before.
    phase = (days[0] + 0.25) % 1 - 0.25
    dates = np.round(days - phase)
    one_a_day = len(np.unique(dates)) == len(days) > 1
    return float(phase) if one_a_day and np.ptp(days - dates) <= _CLOCK_CHANGE else None
