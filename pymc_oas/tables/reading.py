"""Schemas that need no guess: all numbers, or all labels."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_oas.inputs.parameters import real_number
from pymc_oas.tables.columns import Column, check_whole
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.labels import in_order, warn_of_twins
from pymc_oas.tables.scales import COUNTS, Scale
from pymc_oas.tables.schema import Schema, by_name, is_mapping


def read_widths(resolution: Any, names: Sequence[Hashable]) -> list[float]:
    """Return the argument `resolution` as a width for each column, with 0 for an exact one."""
    if is_mapping(resolution):
        by_position = by_name("resolution", resolution, names)
        resolution = [by_position.get(c) for c in range(len(names))]
    given = list(resolution) if np.ndim(resolution) else [resolution] * len(names)
    widths = [0.0 if width is None else real_number("resolution", width) for width in given]
    if len(widths) != len(names) or not all(0 <= width < np.inf for width in widths):
        raise ValueError(
            f"`resolution` must be a width of at least 0, or one for each of the {len(names)} "
            f"column(s), not {resolution!r}."
        )
    return widths


def refuse_several(frame: Frame, remedy: str) -> None:
    """Refuse a frame of several columns, for a kernel that takes one number per row."""
    if frame.cells.shape[1] > 1:
        raise ValueError(
            f"`{frame.argument}` has shape {frame.cells.shape}, but needs one number per row. "
            + remedy
        )


def numbers(frame: Frame, resolution: object = None, as_table: bool = False) -> Schema:
    """Return a schema of real numbers. Unless `as_table`, a single column makes a vector."""
    columns = []
    for c, width in enumerate(read_widths(resolution, frame.names)):
        frame.refuse_empty(c)
        columns.append(Column.of(frame, c, scale=Scale.of(frame.numbers(c), width=width)))
    return Schema.of(frame, columns, is_vector=len(columns) == 1 and not as_table)


def integers(frame: Frame) -> Schema:
    """Return a schema of whole numbers. A single column makes a vector."""
    columns = []
    for c in range(len(frame.names)):
        frame.refuse_empty(c)
        columns.append(Column.of(frame, c, "integer", scale=COUNTS, whole=True))
    return Schema.of(frame, columns, is_vector=len(columns) == 1)


def categories_of(frame: Frame, c: int, only_whole: str = "") -> list[Hashable]:
    """Return a column's labels: the categories of a pandas categorical, or its values in order.

    If `only_whole` is given, a fraction is refused with that as the remedy, and True is the
    label 1.
    """
    column = frame.column(c)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.categories.tolist())
    labels: list[Any] = column.dropna().unique().tolist()
    if only_whole and column.dropna().infer_objects().dtype.kind in "bf":
        values = column.to_numpy(float, na_value=np.nan)
        values = np.where(np.isinf(values), 0.5, values)  # so that these are refused as fractions
        whole = check_whole(frame.argument, values, only_whole)
        labels = np.unique(whole[~np.isnan(whole)]).tolist()
    if all(isinstance(x, float) and x.is_integer() for x in labels):  # gaps made them floats
        labels = [int(x) for x in labels]
    labels = in_order(labels)
    warn_of_twins(frame.names[c], labels)
    return labels
