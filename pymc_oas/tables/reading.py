"""Schemas for the user's table: all numbers, all labels, or as `kinds` and the guesses have it."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_oas.inputs.parameters import real_number
from pymc_oas.tables import guesses
from pymc_oas.tables.columns import Column, check_whole
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.labels import in_order, warn_of_twins
from pymc_oas.tables.scales import COUNTS, Scale
from pymc_oas.tables.schema import Schema, by_name, is_mapping


def read_widths(resolution: Any, names: Sequence[Hashable]) -> list[float]:
    """The argument `resolution`, as a width for each column, with 0 for an exact one."""
    if is_mapping(resolution):
        resolution = list(map(by_name("resolution", resolution, names).get, range(len(names))))
    widths = list(resolution) if np.ndim(resolution) else [resolution] * len(names)
    widths = [0.0 if width is None else real_number("resolution", width) for width in widths]
    if len(widths) != len(names) or not all(0 <= width < np.inf for width in widths):
        raise ValueError(
            f"`resolution` must be a width of at least 0, or one for each of the {len(names)} "
            f"column(s), not {resolution!r}."
        )
    return widths


def refuse_several(frame: Frame, remedy: str) -> None:
    """For a kernel of one number per row. A single column will do."""
    if frame.cells.shape[1] > 1:
        raise ValueError(
            f"`{frame.argument}` has shape {frame.cells.shape}, but needs one number per row. "
            + remedy
        )


def numbers(frame: Frame, resolution: Any = None, as_table: bool = False) -> Schema:
    """Real numbers. Unless `as_table`, a single column makes a vector."""
    columns = []
    for c, width in enumerate(read_widths(resolution, frame.names)):
        frame.refuse_empty(c)
        columns.append(Column.of(frame, c, scale=Scale.of(frame.numbers(c), width=width)))
    return Schema.of(frame, columns, len(columns) == 1 and not as_table)


def integers(frame: Frame) -> Schema:
    """Whole numbers. A single column makes a vector."""
    for c in range(len(frame.names)):
        frame.refuse_empty(c)
    columns = [
        Column.of(frame, c, "integer", scale=COUNTS, whole=True) for c in range(len(frame.names))
    ]
    return Schema.of(frame, columns, len(columns) == 1)


def categories_of(frame: Frame, c: int, only_whole: str = "") -> list[Hashable]:
    """Those of a pandas categorical, or else the values in order.

    `only_whole` is the remedy for a fraction, if that is no label. True is then the label 1.
    """
    column = frame.column(c)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.categories.tolist())
    labels = column.dropna().unique().tolist()
    if only_whole and column.dropna().infer_objects().dtype.kind in "bf":
        values = column.to_numpy(float, na_value=np.nan)
        whole = check_whole(frame.argument, np.where(np.isinf(values), 0.5, values), only_whole)
        labels = np.unique(whole[~np.isnan(whole)]).tolist()
    if all(isinstance(x, float) and x.is_integer() for x in labels):  # gaps made them floats
        labels = [int(x) for x in labels]
    warn_of_twins(frame.names[c], labels := in_order(labels))
    return labels


def _settings(argument: str, given: Any, frame: Frame) -> dict[int, Any]:
    """From a mapping of columns, or one value for them all."""
    if is_mapping(given):
        return by_name(argument, given, frame.names)
    return {} if given is None else dict.fromkeys(range(len(frame.names)), given)


def _category(frame: Frame, c: int) -> Column:
    levels = tuple(categories_of(frame, c))
    if len(levels) > guesses.MOST_CATEGORIES:
        problem = f"has {len(levels):,} categories, and the limit is {guesses.MOST_CATEGORIES}"
        raise guesses.Unreadable(frame.names[c], problem, "Drop it, or pool its rare ones")
    return Column.of(frame, c, "category", levels=levels, constant=len(levels) == 1)


def _number(frame: Frame, c: int, kind: str, width: Any) -> Column:
    values = Column(frame.names[c], kind).check(frame.argument, frame.numbers(c))
    width = guesses.guess_resolution(values, kind) if width is None else read_widths(width, [c])[0]
    width = 0.0 if kind == "count" else width
    whole = bool(np.all(np.isnan(values) | (values == np.round(values))))
    whole &= len(values) > 1 or kind == "count"
    return Column.of(frame, c, kind, scale=Scale.of(values, kind, width), whole=whole)


def guessed(frame: Frame, kinds: Any, resolution: Any) -> Schema:
    """Follow the user's `kinds` and `resolution`, and guess the rest. `pm.Data` is all numbers."""
    kinds, widths = _settings("kinds", kinds, frame), _settings("resolution", resolution, frame)
    is_data, columns = frame.source is not None, []
    guesses.check_layout(
        frame.cells.iloc[:, [c for c in range(len(frame.names)) if c not in kinds]]
    )
    for c, name in enumerate(frame.names):
        kind, is_rounded = kinds.get(c), is_mapping(resolution) and bool(widths.get(c))
        if kind is not None and (not isinstance(kind, str) or kind not in guesses.KINDS):
            raise ValueError(
                f"`kinds` has {kind!r} for {name!r}. Use one of {list(guesses.KINDS)}."
            )
        if kind != "ignore":
            frame.refuse_empty(c)
        kind = kind or guesses.guess_kind(frame, c, is_data or is_rounded or len(frame.names) == 1)
        if (is_data and kind in ("category", "ignore")) or (is_rounded and kind == "category"):
            cause = "`observed` is pm.Data" if is_data else "it has a `resolution`"
            raise ValueError(f"The column {name!r} must be numeric, not {kind!r}: {cause}.")
        if kind == "count" and is_rounded and widths[c] != 1:
            raise ValueError(
                f'The counts in {name!r} take no `resolution`. Read them as "positive".'
            )
        if kind == "ignore":
            columns.append(Column.of(frame, c, kind))
        else:
            columns.append(
                _category(frame, c)
                if kind == "category"
                else _number(frame, c, kind, widths.get(c))
            )
    return Schema.of(frame, columns, frame.ndim == 1)
