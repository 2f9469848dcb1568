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
from pymc_oas.tables.entries import LOWER, UPPER
from pymc_oas.tables.frames import LARGEST, Frame
from pymc_oas.tables.labels import name_rows
from pymc_oas.tables.plain import Dtype, plain
from pymc_oas.tables.scales import End, Scale, equal
from pymc_oas.tables.times import Clock

_ROOM_BELOW = 1000  # times below its least value, that a relation may take a positive column


def check_whole(argument: str, values: Array, remedy: str) -> Array:
    """Refuse fractions, and return the values without any rounding error that they carry."""
    whole = np.round(values)
    if (fractional := np.abs(values - whole) > 1e-9 + 1e-12 * np.abs(whole)).any():
        raise ValueError(f"`{argument}` has fractional values in {name_rows(fractional)}. {remedy}")
    return whole


def decimal_places(cells: pd.Series) -> int | None:
    """The most that any value has, if the values are decimals."""
    values = cells.dropna() if cells.dtype == object else ()
    if not len(values) or not all(isinstance(x, Decimal) and x.is_finite() for x in values):
        return None
    return max(-int(x.as_tuple().exponent) for x in values)


@dataclass(frozen=True)
class Column:
    """The model holds a number as it is, and a label as its position among the levels.

    The kinds are those of `TableKernel`, and "integer" for a discrete kernel's whole numbers.
    """

    name: Hashable
    kind: str = "real"
    scale: Scale = field(default_factory=Scale)
    levels: tuple[Hashable, ...] = ()  # None where a code belongs to other columns alone
    whole: bool = False  # whether new values are to be integers
    constant: bool = False  # such a column tells nothing, so another label is no obstacle
    dtype: Dtype = field(default_factory=lambda: np.dtype(float))
    places: int | None = None  # of decimals
    clock: Clock | None = None  # for dates and durations, which the model holds as days
    spikes: tuple[float, ...] = ()  # values with a probability of their own
    codes: tuple[float, ...] = ()  # those of them that stand for a missing value

    @classmethod
    def of(cls, frame: Frame, c: int, kind: str = "real", **reading: Any) -> Self:
        """With the name and the type of a frame's column."""
        places = decimal_places(frame.column(c))
        return cls(frame.names[c], kind, dtype=frame.dtypes[c], places=places, **reading)

    @property
    def resolution(self) -> float:
        """As the argument of that name has it."""
        return 0.0 if self.scale.count else self.scale.width

    @property
    def numbers(self) -> tuple[float, ...]:
        """The levels, if they are all numbers."""
        numeric = [float(x) for x in self.levels if isinstance(x, int | float)]
        return tuple(numeric) if len(numeric) == len(self.levels) else ()

    def as_numbers(self, codes: Array) -> Array:
        """Those that these codes stand for."""
        return np.array([*self.numbers, np.nan])[np.nan_to_num(codes, nan=-1).astype(int)]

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
        """Between the numbers that the column can have. It is 0 for labels, and if all can be."""
        if self.levels:
            return 0.0
        if self.scale.finer_share:
            return self.scale.finer_width
        return self.scale.width or float(self.whole)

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

    def __str__(self) -> str:
        if self.levels:
            return "constant" if self.constant else f"{self.kind} of {len(self.levels)}"
        parts = [self.kind + " (log scale)" * self.scale.log + " (days)" * bool(self.clock)]
        parts += [f"to the nearest {self.resolution:.3g}"] * (self.resolution > 0)
        for side, end in self.bounds.items():
            extreme, beyond = ("at least", "less") if side == LOWER else ("at most", "more")
            limit = self.scale.limit_of(side, end)
            meaning = f" (read as {limit:g} or {beyond})" if end.is_atom else ""
            parts.append(f"{extreme} {end.value:g}{meaning}")
        spikes = ", ".join(f"{x:g}" for x in self.spikes)
        return ", ".join(parts + [f"with a spike at {spikes}"] * bool(spikes))

    def record(self) -> dict[str, object]:
        """For JSON."""
        own = vars(self) | {"scale": asdict(self.scale), "levels": list(self.levels)}
        own["clock"] = self.clock and asdict(self.clock)
        return own | {"resolution": self.resolution}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """The inverse of `record`."""
        own = {x.name: record[x.name] for x in fields(cls) if x.name in record}
        own["scale"], own["levels"] = Scale.from_record(own["scale"]), tuple(own["levels"])
        own["clock"] = own.get("clock") and Clock(**own["clock"])
        return cls(**own)

    def codes_in(self, frame: Frame, c: int) -> Array:
        """Of a frame's labels, with -1 for one that is not among the levels."""
        seen, labels = pd.factorize(frame.column(c))
        known = {label: code for code, label in enumerate(self.levels) if label is not None}
        return np.asarray(np.array([*(_code_of(label, known) for label in labels), np.nan])[seen])

    def encode(self, frame: Frame, c: int, infinite: bool = False) -> Array:
        """A frame's column as the model holds it, with NaN in the gaps."""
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
        if (unknown := (codes := self.codes_in(frame, c)) == -1).any() and not self.constant:
            value = frame.column(c)[unknown].tolist()[0]
            known = set(self.levels) - {None}
            near = difflib.get_close_matches(str(value), [str(level) for level in known], 1)
            raise ValueError(
                f"`{frame.argument}` has {value!r} in the column {self.name!r}, which is not among "
                f"its categories, in {name_rows(unknown)}. "
                + (f"Is it {near[0]!r}? " if near else "")
                + "Set it to NaN, or sample again with the column as a pandas categorical that "
                "lists it. If the kernel was given `categories`, add it there."
            )
        return np.where(unknown, np.nan, codes)

    def check(self, argument: str, values: Array) -> Array:
        """Refuse what the column cannot hold. A point that a density is asked `at` may be anything.

        In `new` rows a count is rounded, since it may be a mean that `impute` put there.
        """
        if self.levels:  # compiled code uses codes as positions
            used = [code for code, label in enumerate(self.levels) if label is not None]
            if (unknown := ~np.isin(values, used) & ~np.isnan(values)).any():
                raise ValueError(
                    f"`{argument}` has the code {values[unknown][0]:g}, which is not among its "
                    f"column's categories, in {name_rows(unknown)}. With `pm.Data` they are 0, 1, "
                    "2, ...: list them all in CategoricalKernel(categories=...)."
                )
        for sign, end in self.scale.ends if argument in ("observed", "new") else ():
            beyond = (sign * values > sign * end.value) & ~np.isin(values, self.codes)
            if end.is_stated and (beyond := beyond & ~self.scale.is_at(end, values)).any():
                raise ValueError(
                    f"`{argument}` has {values[beyond][0]:g} in the column {self.name!r}, beyond "
                    f"its bound of {end.value:g}, in {name_rows(beyond)}. Clip the values, or "
                    "change `bounds`."
                )
        remedy = "The kernel is discrete. For other data, use NormalKernel or TableKernel."
        if self.kind != "integer":
            remedy = (
                f"The column {self.name!r} is read as {self.kind!r}: change that with `kinds`, or "
                "in the codebook."
            )
            if self.kind not in ("positive", "count") or argument not in ("observed", "new"):
                return values
            if (negative := (values < 0) & ~np.isin(values, self.spikes)).any():
                raise ValueError(
                    f"`{argument}` has negative values in {name_rows(negative)}. {remedy}"
                )
        if self.kind == "positive":
            return values
        is_spike = np.isin(values, self.spikes)
        rest = np.where(is_spike, 0, values)
        return np.where(
            is_spike,
            values,
            np.round(rest) if argument == "new" else check_whole(argument, rest, remedy),
        )

    def check_condition(self, argument: str, values: Array) -> None:
        """Nothing can be conditioned on a value that the column never takes."""
        values = np.where(self.spike_of(values) > 0, np.nan, values)
        if self.levels or not (bad := self.scale.cells(values, False)[2] == -np.inf).any():
            return
        value = values[bad][0]
        if any(end.is_stated and sign * value > sign * end.edge for sign, end in self.scale.ends):
            cause = "it lies beyond, or rounds to, one of its `bounds`"
        elif value < 0:
            cause = "it is never negative"
        elif self.scale.count:
            cause = "it holds whole numbers"
        elif self.scale.has_zeros:
            cause = f"it has 0 for every value below {self.scale.zero:.3g}"
        else:
            cause = "it is on the log scale, and the data have no zeros"
        raise ValueError(
            f"`{argument}` has {value:g} in {name_rows(bad)}, which the column {self.name!r} "
            f"cannot take: {cause}. Change the value, or read the column otherwise with `kinds`."
        )

    @property
    def jumps(self) -> list[float]:
        """The spikes, ends and zeros, each of which has a probability."""
        return [
            *self.spikes,
            *(end.value for _, end in self.scale.ends),
            *[0.0] * (self.scale.has_zeros and not self.scale.lower),
        ]

    def spike_of(self, values: Array) -> Array:
        """Which spike each value is, from 1. It is 0 for any other value, and NaN for a gap."""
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
        """Values that the column could have. One within `slack` of a spike or an end is that."""
        phase = self.scale.phase
        step = self.step
        if is_rounded and step:
            values = phase + step * np.round((values - phase) / step)
            values = np.round(values, 9 - math.floor(math.log10(step)))
        within = np.clip(values, *self._range(is_rounded))
        for special in (x for x in self.jumps if x not in self.codes):
            is_nearer = np.abs(values - special) <= np.maximum(np.abs(values - within), slack)
            within = np.where(is_nearer, special, within)
        return np.where(np.isin(values, self.codes), values, within)

    def decode(self, values: Array) -> Array:
        """In the user's labels, as objects, or as numbers."""
        if self.levels:
            labels = np.fromiter([*self.levels, np.nan], object)
            return labels[np.nan_to_num(values, nan=-1).astype(int)]
        if self.clock:
            return self.clock.times(values)
        exact = self.whole and bool(np.all(np.abs(values) < 2**62))
        return np.round(values).astype(np.int64) if exact else values


def _code_of(label: Hashable, known: dict[Hashable, int]) -> int:
    if label in known:
        return known[label]
    if isinstance(label, float | np.floating) and label % 1:  # it may have been a float32
        near = (
            x for x in known if isinstance(x, float | int) and math.isclose(x, label, rel_tol=1e-7)
        )
        return known.get(next(near, None), -1)
    stored = plain(label)  # a trace keeps an object of an unknown type as text
    return known.get(stored, -1) if isinstance(stored, str) else -1


def differences(then: dict[str, Any], now: dict[str, Any]) -> list[Hashable]:
    """The columns that two records read in different ways. The first may be of format 2."""

    def meaning(column: dict[str, Any], with_scale: bool) -> list[object]:
        scale = Scale.from_record(column.get("scale", {}))
        scale = scale if with_scale else Scale(lower=scale.lower, upper=scale.upper)
        grid = round(scale.phase / (scale.width or 1) % 1, 6) % 1
        levels = [x if isinstance(x, int | float) else str(x) for x in column["levels"]]
        return [
            column["kind"],
            column["resolution"],
            levels,
            grid,
            scale.has_zeros and scale.zero,
            scale.ends,
            getattr(scale, "cuts", ()),
            tuple(column.get("spikes", ())),
        ]

    old, new = ([x for x in each["columns"] if x["kind"] != "ignore"] for each in (then, now))
    if len(old) != len(new):
        return list({x["name"] for x in old} ^ {x["name"] for x in new})
    return [
        y["name"]
        for x, y in zip(old, new, strict=True)
        if meaning(x, "scale" in x) != meaning(y, "scale" in x)
    ]
