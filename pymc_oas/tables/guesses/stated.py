"""What `kinds`, `resolution` and `bounds` say of each column."""

import contextlib
import math
from dataclasses import dataclass
from typing import Any

from pymc_oas.tables.codebook.sheet import read_value
from pymc_oas.tables.entries import KINDS, LOWER, UPPER
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.reading import read_widths
from pymc_oas.tables.schema import by_name, is_mapping
from pymc_oas.tables.times import Clock


@dataclass(frozen=True)
class Stated:
    """What the user stated of one column. None is for what is left to be guessed."""

    kind: str | None = None
    resolution: float | None = None
    is_rounded_by_name: bool = False  # which makes it numeric, as one width for all does not
    bounds: dict[int, float] | None = None  # by side


def _by_column(argument: str, given: object, frame: Frame) -> dict[int, object]:
    """Return each column's setting, from a mapping of columns or from one value for them all."""
    if is_mapping(given):
        return {c: x for c, x in by_name(argument, given, frame.names).items() if x is not None}
    return {} if given is None else dict.fromkeys(range(len(frame.names)), given)


def _read_kind(frame: Frame, c: int, given: object) -> str:
    if not isinstance(given, str) or given not in KINDS:
        raise ValueError(f"`kinds` has {given!r} for {frame.names[c]!r}. Use one of {list(KINDS)}.")
    return given


def _read_bounds(frame: Frame, c: int, given: Any) -> dict[int, float]:
    """Return the finite ends, by side, of the pair that `bounds` has for a column."""
    clock = Clock.of(frame.column(c))
    with contextlib.suppress(TypeError, ValueError):
        lower, upper = (read_value(end, clock) for end in given)
        is_reversed = lower >= upper  # never so for an open end, which is NaN
        if not (isinstance(given, str) or is_reversed):
            ends = {LOWER: lower, UPPER: upper}
            return {side: end for side, end in ends.items() if math.isfinite(end)}
    raise ValueError(
        f"`bounds` has {given!r} for {frame.names[c]!r}. Give (lower, upper) in that order, with "
        "None for an open end."
    )


def read_stated(frame: Frame, kinds: object, resolution: object, bounds: object) -> list[Stated]:
    """Return what the three arguments say of each of the table's columns."""
    own_kinds = _by_column("kinds", kinds, frame)
    widths = _by_column("resolution", resolution, frame)
    own_bounds = _by_column("bounds", bounds, frame)
    stated = []
    for c in range(len(frame.names)):
        width = read_widths(widths[c], [c])[0] if c in widths else None
        kind = _read_kind(frame, c, own_kinds[c]) if c in own_kinds else None
        ends = _read_bounds(frame, c, own_bounds[c]) if c in own_bounds else None
        is_rounded_by_name = is_mapping(resolution) and bool(width)
        stated.append(Stated(kind, width, is_rounded_by_name, ends))
    if frame.units_column is not None:
        stated[frame.units_column] = Stated("ignore")
    return stated
