"""Latent classes: independent categorical columns, each with a Dirichlet base."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_oas.inputs.data import (
    NO_GAPS_IN_DATA,
    Array,
    Table,
    check_whole,
    read_numbers,
    read_table,
    storable,
)
from pymc_oas.inputs.frames import as_pandas
from pymc_oas.inputs.hyperpriors import LogNormalAbove
from pymc_oas.inputs.parameters import Values
from pymc_oas.kernels.categorical.family import CategoricalFamily, encode, in_order, warn_of_twins

_MOST_CATEGORIES = 1000


def _columns(table: Table) -> list[Array]:
    """Each column on its own, with numbers as integers, so that True, 1 and 1.0 are one label."""
    columns = []
    for column in table.values.reshape(len(table.values), -1).T:
        values = pd.Series(column).infer_objects().to_numpy()
        if values.dtype.kind in "biuf":
            remedy = "CategoricalKernel needs labels or whole numbers. Bin the column first."
            whole = check_whole("observed", np.where(np.isinf(values), 0.5, values), remedy)
            gaps = np.isnan(whole)
            values = np.where(gaps, 0, values if values.dtype.kind != "f" else whole).astype(
                np.int64
            )
            values = np.where(gaps, None, values) if gaps.any() else values  # type: ignore[call-overload]
        columns.append(values)
    return columns


class CategoricalKernel(CategoricalFamily):
    """Latent classes: within a cluster, the columns are independent and categorical.

    The data may be booleans, whole numbers, strings or pandas categoricals. The atom ``p`` holds
    each column's probabilities over all columns' categories, with 0 for those that it lacks. In
    the model, the variable holds each value's position in the category coordinate.

    Parameters
    ----------
    alpha : float, one per column, or PyMC variable, default 1
        Each column's probabilities are Dirichlet(alpha, ..., alpha).
    categories : sequence, or mapping from column name to sequence, optional
        The possible values. By default those of a pandas categorical, else those seen in the
        column; a column of 0s and 1s always has both. With `pm.Data` they must be 0, 1, 2, ...
    learn : bool, default False
        If true, and alpha is left out, each column's gets a weak prior and is sampled.
    """

    _dtype = "int64"

    def __init__(self, alpha: Any = None, categories: Any = None, *, learn: bool = False) -> None:
        alpha = 1.0 if alpha is None and not learn else alpha
        super().__init__(alpha=alpha, categories=categories, learn=learn)
        self._accept_given(alpha=1)
        if isinstance(categories, str) or not (categories is None or np.iterable(categories)):
            raise TypeError("`categories` must list the possible values, such as range(3).")
        self._labels: list[Any] = []

    def _settle(self, by_column: list[list[Any]]) -> None:
        """Fix the categories for good."""
        self._labels = list(dict.fromkeys(label for labels in by_column for label in labels))
        if len(self._labels) > _MOST_CATEGORIES:
            raise ValueError(
                f"`observed` has {len(self._labels)} categories, and the limit is "
                f"{_MOST_CATEGORIES}. Drop columns of identifiers, and bin numeric ones."
            )
        if all(isinstance(label, int | np.integer) for label in self._labels):
            self._labels.sort()
        self._allowed = np.array([[v in own for v in self._labels] for own in map(set, by_column)])
        self._sizes = np.full(len(by_column), len(self._labels))
        self._shape = self._allowed.ravel().astype(float)
        self._coords = {"category": storable(self._labels)}

    def _categories_of(self, data: Any, table: Table, c: int, seen: Array) -> list[Any]:
        given, column = self._arguments["categories"], data
        if isinstance(data, pd.DataFrame):
            column = data.iloc[:, c]
        if isinstance(given, Mapping):
            given = given.get(getattr(column, "name", c))
        if given is not None:
            return list(given)
        if isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
            return list(column.dtype.categories)
        if table.source is not None:
            return list(range(min(max(seen.max() + 1, 2), _MOST_CATEGORIES + 1)))
        labels = in_order(pd.factorize(seen)[1].tolist())
        warn_of_twins(getattr(column, "name", c), labels)
        return [0, 1] if set(labels) <= {0, 1} else labels

    def _read(self, argument: str, data: Any) -> Table:
        data = as_pandas(argument, data)
        table = read_table(argument, data, no_gaps="")
        columns = _columns(table)
        if not self._labels:
            self._settle([self._categories_of(data, table, *pair) for pair in enumerate(columns)])
        if len(columns) != len(self._allowed):
            raise ValueError(
                f"`{argument}` must have {len(self._allowed)} column(s), as the data do."
            )
        names = range(len(columns)) if table.labels[1] is None else table.labels[1].tolist()
        remedy = "Set it to NaN, or list it in CategoricalKernel(categories=...) and sample again."
        coded = []
        for name, column, allowed in zip(names, columns, self._allowed, strict=True):
            # A label that only other columns have must be unknown here.
            levels = [
                x if known else object for x, known in zip(self._labels, allowed, strict=True)
            ]
            coded.append(encode(argument, name, column, levels, remedy))
        codes = np.column_stack(coded).reshape(table.values.shape)
        codes = codes if np.isnan(codes).any() else codes.astype(np.int64)
        if table.source is not None and not np.array_equal(codes, table.values):
            raise ValueError("With `pm.Data`, `categories` must be 0, 1, 2, ... Recode the data.")
        return replace(table, values=codes)

    def _check_rows(self, rows: Array) -> Array:
        codes = read_numbers("observed", rows, "" if self._incomplete else NO_GAPS_IN_DATA).values
        if codes.shape[1:] != self._row_shape:
            raise ValueError(f"`observed` must keep its {len(self._allowed)} column(s).")
        return self._check_codes(codes).reshape(codes.shape).astype(self._dtype)

    def _check(self, values: Values) -> None:
        super()._check(values)
        if hasattr(self, "_row_shape") and np.shape(values.get("alpha", 1)) not in (
            (),
            self._row_shape,
        ):
            raise ValueError("`alpha` must be a scalar, or have one value for each column.")

    def _levels(self, c: int) -> list[Any]:
        return [
            x if known else None for x, known in zip(self._labels, self._allowed[c], strict=True)
        ]

    def _decode(self, rows: Array) -> Array:
        mixed = len({isinstance(label, str) for label in self._labels}) > 1
        if rows.dtype.kind == "f" and np.isnan(rows).any():
            return np.array([*self._labels, np.nan], dtype=object)[
                np.nan_to_num(rows, nan=-1).astype(int)
            ]
        return np.array(self._labels, dtype=object if mixed else None)[rows.astype(int)]

    def _complete(self, table: Table | None, n: int) -> None:
        if table is None:
            given = self._arguments["categories"]
            if given is None or isinstance(given, Mapping):
                raise ValueError("With no observed data, give `categories` as one list, by name.")
            self._settle([list(given)] * int(np.prod(self._row_shape)))
        self._atom_dims = {"p": ("column",) * len(self._row_shape) + ("category",)}
        dims = ("column",) * len(self._row_shape)
        self._learn("alpha", LogNormalAbove(1.0, dims=dims, shape=self._row_shape))
