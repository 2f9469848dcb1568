"""Reading the argument `units`, and a table of which one column has the units' labels."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_oas.tables.columns import Column
from pymc_oas.tables.frames import Frame, read_frame
from pymc_oas.tables.labels import name_rows, warn_of_twins
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.units import Units

_REMEDY = "Pass a column's name, or a label for each row."
_MOST_NAMED = 20  # columns, in a message


def named_labels(frame: Frame, name: Hashable) -> pd.Series | None:
    """Return the column or the level of the index that has this name, if there is one."""
    if name in frame.names:
        return frame.column(frame.names.index(name))
    if name is not None and name in frame.cells.index.names:
        return pd.Series(frame.cells.index.get_level_values(name))
    return None


def _by_name(name: Hashable, frame: Frame | None) -> pd.Series:
    """Return each row's unit label, where `units` names a column or a level of the index."""
    if frame is None:
        raise ValueError(f"`units` is {name!r}, but there is no table. Pass a label for each row.")
    labels = named_labels(frame, name)
    if labels is None:
        raise ValueError(
            f"`units` is {name!r}, but `{frame.argument}` has no such column. Its columns are "
            f"{frame.names[:_MOST_NAMED]}. {_REMEDY}"
        )
    if frame.source is not None:
        raise ValueError("`units` cannot name a column of pm.Data. Pass a label for each row.")
    return labels


def _by_row(given: object, frame: Frame | None, n: int) -> pd.Series:
    """Return each row's unit label, where `units` has one for each of the n rows."""
    labels = read_frame("units", given)
    if labels.source is not None:
        raise TypeError("`units` cannot be pm.Data, as the units must not change. Pass an array.")
    if labels.cells.shape != (n, 1):
        raise ValueError(
            f"`units` has shape {labels.cells.shape[: labels.ndim]}, but needs one label for each "
            f"of the {n:,} rows. {_REMEDY}"
        )
    if frame:
        labels = labels.beside(frame)
    return labels.column(0)


def _name_of_twin(labels: pd.Series, frame: Frame | None) -> Hashable | None:
    """Return the name of the table's column that these labels were taken from, if any."""
    if frame is None or not frame.named or len(frame.names) == 1:
        return None
    own = named_labels(frame, labels.name)
    if own is None or not np.array_equal(own.to_numpy(), labels.to_numpy()):
        return None
    name: Hashable = labels.name
    return name


def _numbered(labels: pd.Series) -> Units:
    """Return the units that have these labels, one for each row. Refuse a missing label."""
    try:
        codes, distinct = pd.factorize(labels)
    except TypeError:
        raise TypeError(f"`units` holds lists or the like, and not labels. {_REMEDY}") from None
    is_missing = codes < 0
    if is_missing.any():
        raise ValueError(
            f"`units` has a missing label in {name_rows(is_missing)}. Drop those rows, or say "
            "whose they are."
        )
    index = pd.Index(distinct.tolist(), tupleize_cols=False)
    warn_of_twins(labels.name or "units", index.tolist())
    return Units(codes.astype(np.int32), index)


def read_units(given: Any, frame: Frame | None, n: int) -> Units:
    """Return the units of n rows, from a name or from a label for each row."""
    is_a_tuple_name = isinstance(given, tuple) and frame is not None and given in frame.names
    if pd.api.types.is_scalar(given) or is_a_tuple_name:
        return replace(_numbered(_by_name(given, frame)), name=given)
    labels = _by_row(given, frame, n)
    units = _numbered(labels)
    return replace(units, name=_name_of_twin(labels, frame))


def refuse_one_unit(units: Units) -> None:
    """Refuse rows that all belong to one unit, as nothing can be clustered then."""
    if len(units) == 1:
        raise ValueError(
            f"`units` gives all rows to a single unit, {units.labels[0]!r}, so there is nothing to "
            "cluster. Pass the labels of several units, or omit `units` to cluster the rows."
        )


def refuse_lone_rows(units: Units, kernel: str) -> None:
    """Refuse units of one row each, for a kernel that must learn the spread within units."""
    if units.sizes.max() == 1:
        raise ValueError(
            f"In `units`, no unit has two rows, so {kernel} cannot learn how the rows of a unit "
            "vary. Omit `units`."
        )


def read_beside_units(frame: Frame, read: Callable[[Frame], Schema]) -> Schema:
    """Return what `read` makes of the other columns, with that of the units as an ignored one."""
    place = frame.units_column
    if place is None:
        return read(frame)
    if len(frame.names) == 1:
        raise ValueError("`observed` has no column but that of `units`. Add the measurements.")
    others = [c for c in range(len(frame.names)) if c != place]
    schema = read(replace(frame, cells=frame.cells.iloc[:, others]))
    columns = list(schema.columns)
    columns.insert(place, Column.of(frame, place, "ignore"))
    return replace(schema, columns=tuple(columns))
