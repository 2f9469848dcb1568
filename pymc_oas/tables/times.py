"""Dates and durations as numbers of days. Dates count from 1970, as Matplotlib's do."""

import datetime as dt
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.tables.plain import read_zone

_DAY = 86_400_000_000  # microseconds
_TICKS = (_DAY, 3_600_000_000, 60_000_000, 1_000_000, 1000, 1)
_FURTHEST = 106_000  # days, of what fits in nanoseconds
_KINDS = {dt.datetime: "datetime", dt.date: "date", dt.timedelta: "duration", pd.Period: "period"}


def time_kind(cells: pd.Series) -> str | None:
    """By the first value. None unless that is a date or a duration."""
    if cells.dtype.kind in "biuf":
        return None
    first = next(iter(cells.dropna().iloc[:1]), None)
    return next((name for kind, name in _KINDS.items() if isinstance(first, kind)), None)


@dataclass(frozen=True)
class Clock:
    """The type that a column of days comes back in."""

    kind: str
    detail: str = ""  # the time zone, or a period's frequency
    tick: int = 1  # the microseconds that every value is a multiple of
    reach: float = _FURTHEST

    @classmethod
    def of(cls, cells: pd.Series) -> Self | None:
        """None for a column of anything else."""
        if (kind := time_kind(cells)) is None:
            return None
        first = next(iter(cells.dropna().iloc[:1]))
        detail = first.freqstr if kind == "period" else str(getattr(first, "tzinfo", None) or "")
        micros = cls(kind, detail)._microseconds(cells.dropna())
        tick = next(tick for tick in _TICKS if not np.any(micros % tick))
        return cls(kind, detail, tick, max(_FURTHEST, float(np.abs(micros).max() / _DAY)))

    def _microseconds(self, cells: pd.Series) -> Array:
        if self.kind == "duration":
            return np.asarray(
                pd.TimedeltaIndex(pd.to_timedelta(cells.astype(object))).as_unit("us").asi8
            )
        if time_kind(cells) == "period":
            cells = pd.PeriodIndex(cells).to_timestamp().to_series()
        is_naive = time_kind(cells) != "datetime" or next(iter(cells)).tzinfo is None
        times = pd.DatetimeIndex(
            pd.to_datetime(
                cells if cells.dtype == "M8[ns]" else cells.astype(object), utc=not is_naive
            )
        )
        if times.tz is None and self.kind == "datetime" and self.detail:
            times = times.tz_localize(
                read_zone(self.detail), ambiguous=True, nonexistent="shift_forward"
            )
        return np.asarray(times.as_unit("us").asi8)

    def days(self, cells: pd.Series) -> Array:
        """With NaN in the gaps. Text such as "2024-01-31" will do."""
        days = np.full(len(cells), np.nan)
        seen = cells.notna().to_numpy()
        days[seen] = self._microseconds(cells[seen]) / _DAY if seen.any() else 0
        return days

    def times(self, days: Array) -> Array:
        """The inverse of `days`, as objects."""
        gaps = np.isnan(days)
        flat = np.clip(np.nan_to_num(days), -self.reach, self.reach).ravel()
        micros = np.round(flat * (_DAY / self.tick)).astype(np.int64) * self.tick
        index = pd.Index(micros.view("m8[us]" if self.kind == "duration" else "M8[us]"))
        if self.kind == "period":
            index = index.to_period(self.detail)
        elif self.detail:
            index = index.tz_localize("UTC").tz_convert(read_zone(self.detail))
        objects = np.asarray(index.date if self.kind == "date" else index.astype(object))
        return np.where(gaps, np.array(None), objects.reshape(days.shape))
