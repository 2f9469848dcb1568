"""The names of a table's columns, which `pm.Data` drops. New rows are still matched by them."""

import weakref
from collections.abc import Hashable, Sequence

import pymc as pm

from pymc_oas._types import Tensor

# For each root model, by the name of the data variable.
_REMEMBERED: weakref.WeakKeyDictionary[pm.Model, dict[str, list[Hashable]]]
_REMEMBERED = weakref.WeakKeyDictionary()


def remember(model: pm.Model, name: str, columns: Sequence[Hashable]) -> None:
    """Note the columns of the table that a data variable is being made from."""
    _REMEMBERED.setdefault(model.root, {})[name] = list(columns)


def column_names(model: pm.Model, variable: Tensor) -> list[Hashable] | None:
    """Return the names of the columns of a `pm.Data` matrix, or None if it has none.

    They are those of the table that it was made from, or else the coords of its second dim.
    """
    root = model.root
    if variable.ndim != 2 or variable not in root.data_vars:
        return None
    if names := _REMEMBERED.get(root, {}).get(variable.name):
        return names
    dims = root.named_vars_to_dims.get(variable.name, (None, None))
    labels = root.coords.get(dims[1])
    return None if labels is None else list(labels)
