"""How each column of a table is read: its kind, its resolution, and its labels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_oas.inputs import guesses
from pymc_oas.inputs.data import Array, check_whole, name_rows
from pymc_oas.kernels.categorical.family import encode, in_order, warn_of_twins
from pymc_oas.kernels.normal.family import read_widths

_AGAIN = "Set it to NaN, or sample again with a pandas categorical that lists it."


@dataclass(frozen=True)
class Column:
    """One column's reading."""

    name: Any
    kind: str
    resolution: float = 0.0
    levels: tuple[Any, ...] = ()
    whole: bool = False  # whether the user's values are integers

    def __str__(self) -> str:
        if self.kind == "category":
            return "constant" if len(self.levels) == 1 else f"category of {len(self.levels)}"
        rounded = f", to the nearest {self.resolution:.3g}" * (self.resolution > 0)
        return self.kind + (" (log scale)" if self.kind in ("positive", "count") else "") + rounded

    def encode(self, argument: str, column: pd.Series, observed: bool) -> Array:
        """As the model holds it."""
        if self.kind == "category":
            if len(self.levels) == 1:  # it tells nothing, so another value is no obstacle
                return np.where(
                    column.isna() | (column != self.levels[0]).fillna(True), np.nan, 0.0
                )
            return encode(argument, self.name, column, self.levels, _AGAIN)
        values = guesses.as_numbers(argument, self.name, column)
        remedy = f"The column {self.name!r} is read as {self.kind!r}: change that with `kinds`."
        if observed and self.kind != "real" and (negative := values < 0).any():
            raise ValueError(f"`{argument}` has negative values in {name_rows(negative)}. {remedy}")
        return (
            check_whole(argument, values, remedy) if observed and self.kind == "count" else values
        )

    def decode(self, values: Array) -> Array:
        """In the user's labels and dtype."""
        if self.kind == "category":
            levels = np.array([*self.levels, np.nan], dtype=object)
            return levels[np.nan_to_num(values, nan=-1).astype(int)]
        exact = self.whole and bool(np.all(np.abs(values) < 2**62))
        return np.round(values).astype(np.int64) if exact else values


def _by_name(argument: str, given: Any, names: list[Any]) -> dict[Any, Any]:
    """A mapping from columns, or one value for them all."""
    if given is None or not isinstance(given, Mapping | pd.Series):
        return {} if given is None else dict.fromkeys(names, given)
    if unknown := [name for name in dict(given) if name not in names]:
        raise ValueError(f"`{argument}` names {unknown}, but the columns are {names}.")
    return dict(given)


def _levels_of(name: Any, column: pd.Series) -> tuple[Any, ...]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories.tolist()
    else:
        levels = in_order(column.dropna().unique().tolist())
        if all(isinstance(x, float) and x.is_integer() for x in levels):  # gaps made them floats
            levels = [int(x) for x in levels]
    if len(levels) > guesses.MOST_CATEGORIES:
        problem = f"has {len(levels):,} categories, and the limit is {guesses.MOST_CATEGORIES}"
        raise guesses.Unreadable(name, problem, "Drop it, or pool its rare ones")
    warn_of_twins(name, levels)
    return tuple(levels)


def read_columns(frame: pd.DataFrame, kinds: Any, resolution: Any, numeric: bool) -> list[Column]:
    """Follow the user's `kinds` and `resolution`, and guess the rest. `numeric` bars categories."""
    names = frame.columns.tolist()
    kinds, widths = _by_name("kinds", kinds, names), _by_name("resolution", resolution, names)
    guesses.check_layout(frame.drop(columns=list(kinds)) if kinds else frame)
    columns = []
    for c, name in enumerate(names):
        column, kind, width = frame.iloc[:, c], kinds.get(name), widths.get(name)
        if kind is not None and (not isinstance(kind, str) or kind not in guesses.KINDS):
            raise ValueError(
                f"`kinds` has {kind!r} for {name!r}. Use one of {list(guesses.KINDS)}."
            )
        if kind != "ignore" and column.isna().all():
            raise guesses.Unreadable(name, "has no observed value", "Drop it", "ignore")
        is_named = isinstance(resolution, Mapping | pd.Series) and bool(width)
        kind = kind or guesses.guess_kind(name, column, numeric or len(names) == 1, is_named)
        if kind in ("category", "ignore"):
            if numeric or (is_named and kind == "category"):
                cause = "`observed` is pm.Data" if numeric else "it has a `resolution`"
                raise ValueError(f"The column {name!r} must be numeric, not {kind!r}: {cause}.")
            columns.append(
                Column(name, kind, levels=_levels_of(name, column) if kind == "category" else ())
            )
            continue
        values = Column(name, kind).encode("observed", column, observed=True)
        if kind == "count" and is_named and width != 1:
            raise ValueError(
                f'The counts in {name!r} take no `resolution`. Read them as "positive".'
            )
        if width is None:
            width = guesses.guess_resolution(values, kind)
        width = 0.0 if kind == "count" else read_widths(width, None, 1)[0]
        whole = bool(np.all(np.isnan(values) | (values == np.round(values))))
        columns.append(
            Column(name, kind, width, whole=whole and (len(values) > 1 or kind == "count"))
        )
    return columns
