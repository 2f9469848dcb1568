"""One column's reading: from the user's cells to the model's numbers, and back."""

import difflib
import math
from collections.abc import Hashable
from dataclasses import asdict, dataclass, field, fields
from decimal import Decimal
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.tables.entries import LOG_KINDS, LOWER, UPPER
from pymc_oas.tables.frames import LARGEST, Frame
from pymc_oas.tables.labels import name_rows
from pymc_oas.tables.plain import Dtype, plain
from pymc_oas.tables.scales import End, Scale, equal, tidied
from pymc_oas.tables.times import Clock

_ROOM_BELOW = 1000  # times below its least value, that a relation may take a positive column
_LARGEST_WHOLE = 2**62  # that is given back as an integer, well within 64 bits
_FLOAT32_ERROR = 1e-7  # relative, by which a label may differ from its level
_ROWS_OF_DATA = ("observed", "new")  # the arguments whose values must keep to a column's range
_DISCRETE_REMEDY = "The kernel is discrete. For other data, use NormalKernel or TableKernel."


def check_whole(argument: str, values: Array, remedy: str) -> Array:
    """Refuse fractions, and return the values without any rounding error that they carry."""
    whole = np.round(values)
    fractional = np.abs(values - whole) > 1e-9 + 1e-12 * np.abs(whole)
    if fractional.any():
        raise ValueError(f"`{argument}` has fractional values in {name_rows(fractional)}. {remedy}")
    return whole


def decimal_places(cells: pd.Series) -> int | None:
    """Return the most decimal places that any value has, or None unless all are `Decimal`s."""
    if cells.dtype != object:
        return None
    values = cells.dropna()
    if not len(values) or not all(isinstance(x, Decimal) and x.is_finite() for x in values):
        return None
    return max(-int(x.as_tuple().exponent) for x in values)


@dataclass(frozen=True)
class Column:
    """How one column is read. The model holds a number as it is, and a label as its *code*.

    That code is the label's position among the `levels`. The kinds are those of `TableKernel`, and
    "integer" for a discrete kernel's whole numbers.
    """

    name: Hashable
    kind: str = "real"
    scale: Scale = field(default_factory=Scale)
    levels: tuple[Hashable, ...] = ()  # None where a code belongs to other columns alone
    whole: bool = False  # whether new values are to be integers
    constant: bool = False  # such a column tells nothing, so another label is no obstacle
    dtype: Dtype = field(default_factory=lambda: np.dtype(float))  # that the user gave it in
    places: int | None = None  # decimal places, if the user gave it as `Decimal`s
    clock: Clock | None = None  # for dates and durations, which the model holds as days
    spikes: tuple[float, ...] = ()  # values with a probability of their own
    codes: tuple[float, ...] = ()  # those of them that stand for a missing value

    @classmethod
    def of(cls, frame: Frame, c: int, kind: str = "real", **reading: Any) -> Self:
        """Return a column with the name and the type of the frame's, and these other fields."""
        places = decimal_places(frame.column(c))
        return cls(frame.names[c], kind, dtype=frame.dtypes[c], places=places, **reading)

    @property
    def resolution(self) -> float:
        """The width that the values are rounded to. It is 0 for exact values, and for counts."""
        return 0.0 if self.scale.count else self.scale.width

    @property
    def numbers(self) -> tuple[float, ...]:
        """The levels as floats, or none unless they are all numbers."""
        numeric = [float(x) for x in self.levels if isinstance(x, int | float)]
        return tuple(numeric) if len(numeric) == len(self.levels) else ()

    def as_numbers(self, codes: Array) -> Array:
        """Return the numbers that these codes of labels stand for, with NaN for a gap."""
        numbers = np.array([*self.numbers, np.nan])  # a gap takes the last
        return numbers[np.nan_to_num(codes, nan=-1).astype(int)]

    def nearest_codes(self, numbers: Array) -> Array:
        """Return the code of the level that is nearest to each number."""
        order = np.argsort(self.numbers)
        ascending = np.array(self.numbers)[order]
        midpoints = (ascending[1:] + ascending[:-1]) / 2
        return np.asarray(order[midpoints.searchsorted(numbers)], float)

    def is_code(self, values: Array) -> Array:
        """Return which values stand for a missing one."""
        return np.isin(values, self.codes)

    @property
    def step(self) -> float:
        """The distance between the numbers that the column can have, or 0 if there is no grid."""
        if self.levels:
            return 0.0
        if self.scale.finer_share:
            return self.scale.finer_width
        if self.scale.width:
            return self.scale.width
        return 1.0 if self.whole else 0.0

    @property
    def true_spikes(self) -> Array:
        """The spikes that are no code for a missing value."""
        return np.array([x for x in self.spikes if x not in self.codes])

    @property
    def bounds(self) -> dict[int, End]:
        """The scale's ends by side, less any that only keeps the other values from a spike."""
        found = {}
        for side, end in self.scale.ends:
            has_a_spike_beyond = np.any(side * self.true_spikes > side * end.value)
            if end.is_stated or not has_a_spike_beyond:
                found[side] = end
        return found

    @property
    def is_ordered(self) -> bool:
        """Whether the user's dtype gives the labels an order."""
        return bool(getattr(self.dtype, "ordered", False))

    def _bound_text(self, side: int, end: End) -> str:
        """Return a bound in words, such as "at least 0 (read as 0.5 or less)"."""
        extreme, beyond = ("at least", "less") if side == LOWER else ("at most", "more")
        text = f"{extreme} {end.value:g}"
        if end.is_atom:
            text += f" (read as {self.scale.limit_of(side, end):g} or {beyond})"
        return text

    def __str__(self) -> str:
        if self.levels:
            return "constant" if self.constant else f"{self.kind} of {len(self.levels)}"
        text = self.kind
        if self.scale.log:
            text += " (log scale)"
        if self.clock:
            text += " (days)"
        if self.resolution > 0:
            text += f", to the nearest {self.resolution:.3g}"
        for side, end in self.bounds.items():
            text += f", {self._bound_text(side, end)}"
        if len(self.spikes):
            text += ", with a spike at " + ", ".join(f"{x:g}" for x in self.spikes)
        return text

    def record(self) -> dict[str, object]:
        """Return the column as a record for JSON."""
        return vars(self) | {
            "scale": asdict(self.scale),
            "levels": list(self.levels),
            "clock": asdict(self.clock) if self.clock else None,
            "resolution": self.resolution,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """Return the column that `record` made this of. Older traces lack some fields."""
        own = {x.name: record[x.name] for x in fields(cls) if x.name in record}
        own["scale"] = Scale.from_record(own["scale"])
        own["levels"] = tuple(own["levels"])
        if own.get("clock"):
            own["clock"] = Clock(**own["clock"])
        return cls(**own)

    def codes_in(self, frame: Frame, c: int) -> Array:
        """Return the codes of a frame's column, with NaN for a gap and -1 for an unknown label."""
        label_of_row, labels = pd.factorize(frame.column(c))
        known = {label: code for code, label in enumerate(self.levels) if label is not None}
        codes = [_code_of(label, known) for label in labels]
        return np.asarray(np.array([*codes, np.nan])[label_of_row])  # a gap takes the last

    def _unknown_label_error(self, frame: Frame, c: int, is_unknown: Array) -> ValueError:
        """Return the error for the rows of a frame's column whose labels are not levels."""
        value = frame.column(c)[is_unknown].tolist()[0]
        known = set(self.levels) - {None}
        near = difflib.get_close_matches(str(value), [str(level) for level in known], 1)
        suggestion = f"Is it {near[0]!r}? " if near else ""
        return ValueError(
            f"`{frame.argument}` has {value!r} in the column {self.name!r}, which is not among "
            f"its categories, in {name_rows(is_unknown)}. {suggestion}"
            "Set it to NaN, or sample again with the column as a pandas categorical that "
            "lists it. If the kernel was given `categories`, add it there."
        )

    def encode(self, frame: Frame, c: int, infinite: bool = False) -> Array:
        """Return a frame's column as the model holds it, with NaN in the gaps.

        With `infinite`, a number may be of any size.
        """
        if self.clock and frame.column(c).dtype.kind not in "iuf":
            try:
                return self.clock.days(frame.column(c))
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"`{frame.argument}` must hold {self.clock.kind}s in the column {self.name!r}, "
                    f"as the data do. {error}"
                ) from None
        if not self.levels:
            return frame.numbers(c, infinite)
        codes = self.codes_in(frame, c)
        is_unknown = codes == -1
        if is_unknown.any() and not self.constant:
            raise self._unknown_label_error(frame, c, is_unknown)
        return np.where(is_unknown, np.nan, codes)

    def _refuse_unknown_codes(self, argument: str, values: Array) -> None:
        """Refuse a code that no level has, since compiled code uses codes as positions."""
        used = [code for code, label in enumerate(self.levels) if label is not None]
        is_unknown = ~np.isin(values, used) & ~np.isnan(values)
        if is_unknown.any():
            raise ValueError(
                f"`{argument}` has the code {values[is_unknown][0]:g}, which is not among its "
                f"column's categories, in {name_rows(is_unknown)}. With `pm.Data` they are 0, 1, "
                "2, ...: list them all in CategoricalKernel(categories=...)."
            )

    def _refuse_beyond_stated_bounds(self, argument: str, values: Array) -> None:
        for sign, end in self.scale.ends:
            if not end.is_stated:
                continue
            is_excused = self.is_code(values) | self.scale.is_at(end, values)
            is_beyond = (sign * values > sign * end.value) & ~is_excused
            if is_beyond.any():
                raise ValueError(
                    f"`{argument}` has {values[is_beyond][0]:g} in the column {self.name!r}, "
                    f"beyond its bound of {end.value:g}, in {name_rows(is_beyond)}. Clip the "
                    "values, or change `bounds`."
                )

    def _made_whole(self, argument: str, values: Array, remedy: str) -> Array:
        """Return the values as whole numbers, but for the spikes. Only `new` may have fractions."""
        is_spike = np.isin(values, self.spikes)
        rest = np.where(is_spike, 0, values)
        whole = np.round(rest) if argument == "new" else check_whole(argument, rest, remedy)
        return np.where(is_spike, values, whole)

    def check(self, argument: str, values: Array) -> Array:
        """Return the encoded values of an argument, and refuse any that the column cannot hold.

        A point that a density is asked `at` may lie outside the column's range. In `new` rows a
        count is rounded, since it may be a mean that `impute` put there.
        """
        is_data = argument in _ROWS_OF_DATA
        if self.levels:
            self._refuse_unknown_codes(argument, values)
        if is_data:
            self._refuse_beyond_stated_bounds(argument, values)
        if self.kind == "integer":
            return self._made_whole(argument, values, _DISCRETE_REMEDY)
        if not (is_data and self.kind in LOG_KINDS):
            return values

        remedy = (
            f"The column {self.name!r} is read as {self.kind!r}: change that with `kinds`, or "
            "in the codebook."
        )
        is_negative = (values < 0) & ~np.isin(values, self.spikes)
        if is_negative.any():
            raise ValueError(
                f"`{argument}` has negative values in {name_rows(is_negative)}. {remedy}"
            )
        return self._made_whole(argument, values, remedy) if self.kind == "count" else values

    def _why_impossible(self, value: float) -> str:
        """Return why the column never takes this value, as the end of a sentence."""
        if any(end.is_stated and sign * value > sign * end.edge for sign, end in self.scale.ends):
            return "it lies beyond, or rounds to, one of its `bounds`"
        if value < 0:
            return "it is never negative"
        if self.scale.count:
            return "it holds whole numbers"
        if self.scale.has_zeros:
            return f"it has 0 for every value below {self.scale.zero:.3g}"
        return "it is on the log scale, and the data have no zeros"

    def check_condition(self, argument: str, values: Array) -> None:
        """Refuse a value that the column never takes, as nothing can be conditioned on it."""
        if self.levels:
            return
        values = np.where(self.spike_of(values) > 0, np.nan, values)
        _, _, log_factor = self.scale.cells(values, recorded=False)
        is_impossible = log_factor == -np.inf
        if is_impossible.any():
            value = values[is_impossible][0]
            raise ValueError(
                f"`{argument}` has {value:g} in {name_rows(is_impossible)}, which the column "
                f"{self.name!r} cannot take: {self._why_impossible(value)}. Change the value, or "
                "read the column otherwise with `kinds`."
            )

    @property
    def jumps(self) -> list[float]:
        """The spikes, ends and zeros, each of which has a probability."""
        jumps = [*self.spikes, *(end.value for _, end in self.scale.ends)]
        if self.scale.has_zeros and not self.scale.lower:
            jumps.append(0.0)
        return jumps

    def spike_of(self, values: Array) -> Array:
        """Return which spike each value is, from 1, with 0 for other values and NaN for a gap."""
        found = np.where(np.isnan(values), np.nan, 0.0)
        for code, spike in enumerate(self.spikes, 1):
            found[equal(values, spike)] = code
        return found

    def _range(self, is_rounded: bool) -> tuple[float, float]:
        """Return the least and the largest value that the column can have, but for its codes."""
        scale = self.scale
        ends = {side: end.value for side, end in scale.ends}
        # An end that only keeps draws from a spike does not hold a value that a relation gives.
        for side in ends.keys() - self.bounds.keys():
            ends[side] = self.true_spikes.min() if side == LOWER else self.true_spikes.max()
        if not scale.log:
            least = -np.inf
        elif scale.has_zeros:
            least = 0.0
        elif is_rounded and self.step:
            least = self.step * math.ceil(scale.zero / self.step)
        else:
            least = scale.zero / _ROOM_BELOW
        return ends.get(LOWER, least), ends.get(UPPER, LARGEST)

    def nearest(self, values: Array, is_rounded: bool, slack: Array | float) -> Array:
        """Return the nearest values that the column could have, on its grid if `is_rounded`.

        A value within `slack` of a spike or an end becomes that spike or end.
        """
        step = self.step
        if is_rounded and step:
            phase = self.scale.phase
            values = tidied(phase + step * np.round((values - phase) / step), step)
        nearest = np.clip(values, *self._range(is_rounded))
        for jump in self.jumps:
            if jump not in self.codes:
                is_nearer = np.abs(values - jump) <= np.maximum(np.abs(values - nearest), slack)
                nearest = np.where(is_nearer, jump, nearest)
        return np.where(self.is_code(values), values, nearest)

    def decode(self, values: Array) -> Array:
        """Return the model's values as the user has them: labels, times or numbers."""
        if self.levels:
            labels = np.fromiter([*self.levels, np.nan], object)  # a gap takes the last
            return labels[np.nan_to_num(values, nan=-1).astype(int)]
        if self.clock:
            return self.clock.times(values)
        if self.whole and np.all(np.abs(values) < _LARGEST_WHOLE):
            return np.round(values).astype(np.int64)
        return values


def _code_of(label: Hashable, known: dict[Hashable, int]) -> int:
    """Return a label's code among the `known` ones, or -1 if it has none."""
    if label in known:
        return known[label]
    if isinstance(label, float | np.floating) and label % 1:  # it may have been a float32
        for level, code in known.items():
            if not isinstance(level, float | int):
                continue
            if math.isclose(level, label, rel_tol=_FLOAT32_ERROR):
                return code
        return -1
    stored = plain(label)  # a trace keeps an object of an unknown type as text
    return known.get(stored, -1) if isinstance(stored, str) else -1


def _meaning(column: dict[str, Any], with_scale: bool) -> list[object]:
    """Return all in a column's record that bears on what the model's numbers stand for.

    Without `with_scale`, only the scale's ends count, as format 2 recorded no scale.
    """
    scale = Scale.from_record(column.get("scale", {}))
    if not with_scale:
        scale = Scale(lower=scale.lower, upper=scale.upper)
    steps_from_zero = scale.phase / (scale.width or 1)
    grid_offset = round(steps_from_zero % 1, 6) % 1  # so 0.9999999 is 0
    levels = [x if isinstance(x, int | float) else str(x) for x in column["levels"]]
    return [
        column["kind"],
        column["resolution"],
        levels,
        grid_offset,
        scale.zero if scale.has_zeros else 0.0,
        scale.ends,
        getattr(scale, "cuts", ()),
        tuple(column.get("spikes", ())),
    ]


def differences(then: dict[str, Any], now: dict[str, Any]) -> list[Hashable]:
    """Return the names of the columns that two schemas' records read in different ways.

    The first record may be of format 2.
    """
    old_columns = [column for column in then["columns"] if column["kind"] != "ignore"]
    new_columns = [column for column in now["columns"] if column["kind"] != "ignore"]
    if len(old_columns) != len(new_columns):
        return list({x["name"] for x in old_columns} ^ {x["name"] for x in new_columns})
    changed = []
    for old, new in zip(old_columns, new_columns, strict=True):
        with_scale = "scale" in old
        if _meaning(old, with_scale) != _meaning(new, with_scale):
            changed.append(new["name"])
    return changed
