"""Dates and durations as numbers of days. Dates count from 1970, as Matplotlib's do."""

import datetime as dt
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.tables.plain import read_zone

_DAY = 86_400_000_000  # microseconds
_TICKS = (_DAY, 3_600_000_000, 60_000_000, 1_000_000, 1000, 1)  # a day, an hour, a minute, ...
_FURTHEST = 106_000  # days, of what fits in nanoseconds
# A datetime is also a date, and so comes first.
_KINDS = {dt.datetime: "datetime", dt.date: "date", dt.timedelta: "duration", pd.Period: "period"}


def _first_value(cells: pd.Series) -> Any:
    """Return the first value that is no gap, or None."""
    return next(iter(cells.dropna().iloc[:1]), None)


def time_kind(cells: pd.Series) -> str | None:
    """Return the kind of time that a column's first value is, or None if it is no time."""
    if cells.dtype.kind in "biuf":
        return None
    first = _first_value(cells)
    for time_type, kind in _KINDS.items():
        if isinstance(first, time_type):
            return kind
    return None


@dataclass(frozen=True)
class Clock:
    """The type that a column of days comes back in."""

    kind: str  # "datetime", "date", "duration" or "period"
    detail: str = ""  # the time zone, or a period's frequency
    tick: int = 1  # the microseconds that every value is a multiple of
    reach: float = _FURTHEST  # the most days, either way, that are given back

    @classmethod
    def of(cls, cells: pd.Series) -> Self | None:
        """Return the clock of a column of dates or durations, or None for any other column."""
        kind = time_kind(cells)
        if kind is None:
            return None
        first = _first_value(cells)
        detail = first.freqstr if kind == "period" else str(getattr(first, "tzinfo", None) or "")
        micros = cls(kind, detail)._microseconds(cells.dropna())
        coarsest_tick = next(tick for tick in _TICKS if not np.any(micros % tick))
        reach = max(_FURTHEST, float(np.abs(micros).max() / _DAY))
        return cls(kind, detail, coarsest_tick, reach)

    def _microseconds(self, cells: pd.Series) -> Array:
        """Return cells that have no gaps as whole microseconds."""
        if self.kind == "duration":
            durations = pd.TimedeltaIndex(pd.to_timedelta(cells.astype(object)))
            return np.asarray(durations.as_unit("us").asi8)
        if time_kind(cells) == "period":
            cells = pd.PeriodIndex(cells).to_timestamp().to_series()
        has_zone = time_kind(cells) == "datetime" and next(iter(cells)).tzinfo is not None
        if cells.dtype != "M8[ns]":
            cells = cells.astype(object)
        times = pd.DatetimeIndex(pd.to_datetime(cells, utc=has_zone))
        if times.tz is None and self.kind == "datetime" and self.detail:
            times = times.tz_localize(
                read_zone(self.detail), ambiguous=True, nonexistent="shift_forward"
            )
        return np.asarray(times.as_unit("us").asi8)

    def days(self, cells: pd.Series) -> Array:
        """Return the cells as days, with NaN in the gaps. Text such as "2024-01-31" will do."""
        days = np.full(len(cells), np.nan)
        seen = cells.notna().to_numpy()
        if seen.any():
            days[seen] = self._microseconds(cells[seen]) / _DAY
        return days

    def times(self, days: Array) -> Array:
        """Return numbers of days as an array of date or duration objects, with None in the gaps."""
        gaps = np.isnan(days)
        flat = np.clip(np.nan_to_num(days), -self.reach, self.reach).ravel()
        ticks = np.round(flat * (_DAY / self.tick)).astype(np.int64)
        micros = ticks * self.tick
        index = pd.Index(micros.view("m8[us]" if self.kind == "duration" else "M8[us]"))
        if self.kind == "period":
            index = index.to_period(self.detail)
        elif self.detail:
            index = index.tz_localize("UTC").tz_convert(read_zone(self.detail))
        objects = np.asarray(index.date if self.kind == "date" else index.astype(object))
        return np.where(gaps, np.array(None), objects.reshape(days.shape))
