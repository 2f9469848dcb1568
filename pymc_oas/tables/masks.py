"""A table of booleans that picks cells of another."""

import numpy as np

from pymc_oas._types import Array, TableLike
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.schema import Schema


def read_mask(argument: str, data: TableLike, table: Frame, schema: Schema) -> Array:
    """Return the mask as row by kept column. It is matched to the table as new rows are."""
    mask = schema.frame(argument, data)
    if mask.labelled and table.labelled:
        mask = mask.in_order_of(table.cells.index)
    remedy = "Pass a table like the one to fill, of True and False, such as `table.isna()`."
    if len(mask) != len(table):
        raise ValueError(f"`{argument}` has {len(mask):,} rows, but needs {len(table):,}. {remedy}")
    picks = np.zeros((len(table), len(schema.kept)), bool)
    places = zip(schema.places_in(table), schema.places_in(mask), strict=True)
    for c, (in_table, in_mask) in enumerate(places):
        if in_table is None:
            continue
        name = schema.kept[c].name
        if in_mask is None:
            raise ValueError(f"`{argument}` lacks the column {name!r}. {remedy}")
        column = mask.column(in_mask)
        if column.dtype.kind != "b" or column.hasnans:
            raise ValueError(
                f"`{argument}` is not all True or False in the column {name!r}. {remedy}"
            )
        picks[:, c] = column.to_numpy(bool)
    return picks
