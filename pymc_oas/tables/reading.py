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
