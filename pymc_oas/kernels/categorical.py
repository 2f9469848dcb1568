"""Latent classes: independent categorical columns, each with a Dirichlet base."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.draws import Random, log_gamma
from pymc_oas.engine.numerics.special import INF, exp, fill, log
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.inputs.data import (
    Array,
    Table,
    check_whole,
    name_rows,
    read_numbers,
    read_table,
    storable,
)
from pymc_oas.inputs.parameters import POSITIVE, Values
from pymc_oas.kernels.base import Kernel

_MOST_CATEGORIES = 1000


class _Classes(interfaces.Kernel):
    """An atom is column by category, and so are the statistics after the count."""

    alpha: Matrix  # 0 where a column lacks the category
    totals: Floats
    logs: Floats
    _scratch = ("one_row", "logs")


@compiled
def _look_up(kernel: _Classes, codes: Floats, out: Floats) -> None:
    logs = kernel.logs
    for b in range(len(out)):
        out[b] += logs[np.uint32(codes[b])]


@compiled
def _log_likelihood(kernel: _Classes, atom: Floats, block: Matrix, out: Floats) -> None:
    logs = kernel.logs
    fill(out, 0.0)
    for c in range(len(block)):
        for v in range(len(logs)):
            logs[v] = log(atom[c * len(logs) + v])
        _look_up(kernel, block[c], out)


@compiled
def _accumulate(kernel: _Classes, block: Matrix, labels: Labels, statistics: Matrix) -> None:
    for b in range(len(labels)):
        target = statistics[labels[b]]
        target[0] += 1
        for c in range(len(block)):
            target[1 + c * len(kernel.logs) + int(block[c, b])] += 1


@compiled
def _draw_atom(kernel: _Classes, rng: Random, statistics: Floats, atom: Floats) -> None:
    logs, width = kernel.logs, len(kernel.logs)
    for c in range(len(kernel.alpha)):
        alpha, top, total = kernel.alpha[c], -INF, 0.0
        for v in range(width):
            logs[v] = log_gamma(rng, alpha[v] + statistics[1 + c * width + v]) if alpha[v] else -INF
            top = max(top, logs[v])
        for v in range(width):
            logs[v] = exp(logs[v] - top)
            total += logs[v]
        for v in range(width):
            atom[c * width + v] = max(logs[v] / total, 1e-300) if alpha[v] else 0.0


@compiled
def _log_marginal(kernel: _Classes, statistics: Floats) -> float:
    total, width = 0.0, len(kernel.logs)
    for c in range(len(kernel.alpha)):
        total += math.lgamma(kernel.totals[c]) - math.lgamma(kernel.totals[c] + statistics[0])
        for v in range(width):
            alpha, count = kernel.alpha[c, v], statistics[1 + c * width + v]
            if count > 0:
                total += math.lgamma(alpha + count) - math.lgamma(alpha)
    return total


@compiled
def _log_predictive(kernel: _Classes, statistics: Floats, block: Matrix, out: Floats) -> None:
    logs = kernel.logs
    fill(out, 0.0)
    for c in range(len(block)):
        scale = 1 / (kernel.totals[c] + statistics[0])
        for v in range(len(logs)):
            logs[v] = log((kernel.alpha[c, v] + statistics[1 + c * len(logs) + v]) * scale)
        _look_up(kernel, block[c], out)


def _in_order(labels: Any) -> list[Any]:
    return sorted(labels, key=lambda label: (isinstance(label, str), label))


def _columns(table: Table) -> list[Array]:
    """Each column on its own, with numbers as integers, so that True, 1 and 1.0 are one label."""
    columns = []
    for column in table.values.reshape(len(table.values), -1).T:
        values = pd.Series(column).infer_objects().to_numpy()
        if values.dtype.kind in "biuf":
            remedy = "CategoricalKernel needs labels or whole numbers. Bin the column first."
            check_whole("observed", np.where(np.isinf(values), 0.5, values), remedy)
            values = values.astype(np.int64)
        columns.append(values)
    return columns


class CategoricalKernel(Kernel):
    """Latent classes: within a cluster, the columns are independent and categorical.

    The data may be booleans, whole numbers, strings or pandas categoricals. The atom ``p`` holds
    each column's probabilities over all columns' categories, with 0 for those that it lacks. In
    the model, the variable holds each value's position in the category coordinate.

    Parameters
    ----------
    alpha : float or PyMC variable, default 1
        Each column's probabilities are Dirichlet(alpha, ..., alpha).
    categories : sequence, or mapping from column name to sequence, optional
        The possible values. By default those of a pandas categorical, else those seen in the
        column; a column of 0s and 1s always has both. With `pm.Data` they must be 0, 1, 2, ...
    """

    _ranges: ClassVar = {"alpha": POSITIVE}
    _dtype = "int64"

    def __init__(self, alpha: Any = 1.0, categories: Any = None) -> None:
        super().__init__(alpha=alpha, categories=categories)
        self._accept("alpha", alpha)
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
        labels = _in_order(pd.unique(seen).tolist())
        return [0, 1] if set(labels) <= {0, 1} else labels

    def _read(self, argument: str, data: Any) -> Table:
        table = read_table(argument, data)
        columns = _columns(table)
        if not self._labels:
            self._settle([self._categories_of(data, table, *pair) for pair in enumerate(columns)])
        if len(columns) != len(self._allowed):
            raise ValueError(
                f"`{argument}` must have {len(self._allowed)} column(s), as the data do."
            )
        position = {label: code for code, label in enumerate(self._labels)}
        codes = np.column_stack([pd.Series(c).map(position).fillna(-1) for c in columns])
        codes = codes.astype(np.int64)
        self._check_codes(argument, codes)
        codes = codes.reshape(table.values.shape)
        if table.source is not None and not np.array_equal(codes, table.values):
            raise ValueError("With `pm.Data`, `categories` must be 0, 1, 2, ... Recode the data.")
        return replace(table, values=codes)

    def _check_codes(self, argument: str, codes: Array) -> None:
        known = (codes >= 0) & (codes < len(self._labels))
        known &= self._allowed[np.arange(codes.shape[1]), np.where(known, codes, 0)]
        if not known.all():
            raise ValueError(
                f"`{argument}` has a value that is not among its column's categories, in "
                f"{name_rows(~known)}. List it in CategoricalKernel(categories=...)."
            )

    def _check_rows(self, rows: Array) -> Array:
        codes = read_numbers("observed", rows).values
        check_whole("observed", codes, "With `pm.Data`, the categories are 0, 1, 2, ...")
        if codes.shape[1:] != self._row_shape:
            raise ValueError(f"`observed` must keep its {len(self._allowed)} column(s).")
        self._check_codes("observed", codes.reshape(len(codes), -1).astype(np.int64))
        return codes.astype(np.int64)

    def _decode(self, rows: Array) -> Array:
        mixed = len({isinstance(label, str) for label in self._labels}) > 1
        return np.array(self._labels, dtype=object if mixed else None)[rows]

    def _complete(self, table: Table | None, n: int) -> None:
        if table is None:
            given = self._arguments["categories"]
            if given is None or isinstance(given, Mapping):
                raise ValueError("With no observed data, give `categories` as one list, by name.")
            self._settle([list(given)] * int(np.prod(self._row_shape)))
        self._atom_dims = {"p": ("column",) * len(self._row_shape) + ("category",)}

    def _atom_logp(self, values: Values, atoms: Values) -> Any:
        alpha, sizes = values["alpha"], self._allowed.sum(axis=1)
        logs = pt.log(atoms["p"].reshape((-1, self._allowed.size))[:, self._allowed.ravel()])
        normaliser = (pt.gammaln(alpha * sizes) - sizes * pt.gammaln(alpha)).sum()
        return self._within_range(normaliser + (alpha - 1) * logs.sum(-1), values)

    def _row_logp(self, values: Values, rows: Any, atoms: Values) -> Any:
        chosen = pt.eq(rows[..., None], np.arange(len(self._labels)))
        logp = pt.log((atoms["p"] * chosen).sum(-1))
        return logp.sum(-1) if self._row_shape else logp

    def _draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        return (atoms["p"] / rng.exponential(size=atoms["p"].shape)).argmax(axis=-1)

    def _build(self) -> _Classes:
        columns, width = self._allowed.shape
        native = _Classes(log_likelihood=_log_likelihood, accumulate=_accumulate)
        native.set(draw_atom=_draw_atom, log_marginal=_log_marginal, log_predictive=_log_predictive)
        native.make_conjugate(columns, atom_size=columns * width, logs=np.zeros(width))
        native.statistics_size = 1 + columns * width
        return native

    def _configure(self, native: Any, values: Values) -> None:
        self._check(values)
        alpha = values["alpha"] * self._allowed
        native.set(alpha=alpha, totals=alpha.sum(axis=1))

    def _engine_rows(self, native: Any, values: Values, rows: Array) -> Array:
        codes = rows.reshape(len(rows), -1).astype(np.int64)
        self._check_codes("observed", codes)  # compiled code uses them as positions
        return codes
