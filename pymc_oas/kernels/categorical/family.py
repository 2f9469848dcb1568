"""What the kernels with categorical columns share. They hold each label as a code."""

import difflib
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_oas.inputs.data import Array, name_rows
from pymc_oas.inputs.parameters import POSITIVE, Values, warn
from pymc_oas.kernels.categorical.native import Classes
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.laws import Cells, Laws


@dataclass
class _Chances(Laws):
    """For each column, law by category."""

    columns: list[Array]

    def log_density(self, points: Cells) -> Array:
        total = np.zeros((len(self.columns[0]), len(points)))
        for chances, codes in zip(self.columns, points.values.T, strict=True):
            if not np.isnan(codes).all():
                with np.errstate(divide="ignore"):
                    logs = np.log(np.column_stack([chances, np.ones(len(chances))]))
                total += logs[:, np.nan_to_num(codes, nan=-1).astype(int)]
        return total

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        return [chances[law] for chances in self.columns]


def in_order(labels: Any) -> list[Any]:
    """Numbers first, then text."""
    return sorted(labels, key=lambda x: (0, x) if isinstance(x, numbers.Real) else (1, str(x)))


def warn_of_twins(name: Any, labels: Sequence[Any]) -> None:
    """Labels that differ only in case or spaces are more often slips than categories."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            spellings.setdefault("".join(label.casefold().split()), []).append(label)
    if twins := [group for group in spellings.values() if len(group) > 1]:
        warn(
            f"The column {name!r} has the categories {', '.join(map(str, twins[:5]))}, which "
            "differ only in case or spaces. If they are the same, use `.str.strip().str.lower()`."
        )


def encode(argument: str, name: Any, column: Any, levels: Sequence[Any], remedy: str) -> Array:
    """Each label's position among the levels, with NaN for a gap."""
    seen, labels = pd.factorize(column)
    position = {label: code for code, label in enumerate(levels)}
    codes = np.array([*(position.get(label, -1) for label in labels), np.nan])[seen]
    if (unknown := codes == -1).any():
        value = np.asarray(column, dtype=object)[unknown][0]
        near = difflib.get_close_matches(str(value), [str(level) for level in levels], 1)
        raise ValueError(
            f"`{argument}` has {value!r} in the column {name!r}, which is not among its "
            f"categories, in {name_rows(unknown)}. "
            + (f"Is it {near[0]!r}? " if near else "")
            + remedy
        )
    return codes


class CategoricalFamily(CompiledKernel):
    """Column c has `_sizes[c]` entries of the flat atom, which are Dirichlet(alpha[c] * shape)."""

    _ranges: ClassVar = {"alpha": POSITIVE}
    _sizes: Array
    _shape: Array

    def _columns_of(self, flat: Any) -> list[Any]:
        ends = np.cumsum(self._sizes)
        return [flat[:, end - size : end] for size, end in zip(self._sizes, ends, strict=True)]

    def _atom_logp(self, values: Values, atoms: Values) -> Any:
        used, column = self._shape > 0, np.repeat(np.arange(len(self._sizes)), self._sizes)
        alpha = values["alpha"] * np.ones(len(self._sizes))
        counts = alpha[column[used]] * self._shape[used]
        logs = pt.log(atoms["p"].reshape((-1, len(used)))[:, used])
        constant = (
            pt.gammaln(alpha * np.bincount(column, self._shape)).sum() - pt.gammaln(counts).sum()
        )
        return self._within_range(constant + ((counts - 1) * logs).sum(-1), values)

    def _complete_row_logp(self, values: Values, rows: Any, atoms: Values) -> Any:
        column = np.repeat(np.arange(len(self._sizes)), self._sizes)
        code = np.concatenate([np.arange(size) for size in self._sizes])
        chosen = pt.eq(rows.reshape((-1, len(self._sizes)))[:, column], code)
        logp = pt.log(pt.switch(chosen, atoms["p"].reshape((-1, len(code))), 1.0)).sum(-1)
        return pt.switch(pt.eq(chosen.sum(-1), len(self._sizes)), logp, -np.inf)

    def _draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        races = (atoms["p"] / rng.exponential(size=atoms["p"].shape)).reshape(len(atoms["p"]), -1)
        codes = np.column_stack([race.argmax(axis=1) for race in self._columns_of(races)])
        return codes.reshape(len(codes), *self._row_shape)

    def _build(self) -> Classes:
        native = Classes(self._sizes, self._shape)
        self._hand_hyperpriors(native, alpha="alpha_prior")
        return native

    def _configure(self, native: Any, values: Values) -> None:
        self._check(values)
        native.configure(values["alpha"])

    def _read_learned(self, native: Any) -> dict[str, Any]:
        return {"alpha": native.alpha.reshape(self._row_shape)}

    def _check_codes(self, rows: Array) -> Array:
        """Compiled code uses them as positions."""
        codes = rows.reshape(len(rows), -1)
        known = (codes >= 0) & (codes < self._sizes) & (codes == np.floor(codes))
        first = np.cumsum(self._sizes) - self._sizes
        known &= self._shape[first + np.where(known, codes, 0).astype(int)] > 0
        if (unknown := ~known & ~np.isnan(codes)).any():
            raise ValueError(
                f"`observed` has the code {codes[unknown][0]:g}, which is not among its column's "
                f"categories, in {name_rows(unknown)}. With `pm.Data` they are 0, 1, 2, ...: list "
                "them all in CategoricalKernel(categories=...)."
            )
        return codes

    def _engine_rows(self, native: Any, values: Values, rows: Array) -> Array:
        return self._check_codes(rows)

    def _laws(self, atoms: Values) -> Laws:
        return _Chances(self._columns_of(atoms["p"].reshape(len(atoms["p"]), -1)))

    def _base_laws(self, values: Values) -> Laws:
        shapes = self._columns_of(np.tile(self._shape, (len(values["alpha"]), 1)))
        return _Chances([shape / shape.sum(axis=1, keepdims=True) for shape in shapes])
