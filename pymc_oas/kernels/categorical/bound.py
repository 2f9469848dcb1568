"""Latent classes, bound to columns of codes."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.inputs.parameters import POSITIVE
from pymc_oas.kernels.categorical.native import Classes
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.laws import Cells, Laws
from pymc_oas.kernels.quasirandom import Quasirandom
from pymc_oas.tables.labels import storable


def _race(chances: Array, rng: np.random.Generator) -> Array:
    """Return random scores, of which each is the largest in proportion to its chance."""
    return chances / rng.exponential(size=chances.shape)


@dataclass
class Chances(Laws):
    """The laws of independent categorical columns."""

    columns: list[Array]  # for each column, its probabilities as law by category

    def log_density(self, points: Cells) -> Array:
        total = np.zeros((len(self.columns[0]), len(points)))
        for chances, codes in zip(self.columns, points.values.T, strict=True):
            if np.isnan(codes).all():
                continue
            # A gap takes a further, last category, whose chance is 1.
            with np.errstate(divide="ignore"):
                logs = np.log(np.column_stack([chances, np.ones(len(chances))]))
            places = np.nan_to_num(codes, nan=-1).astype(int)
            total += logs.take(places, axis=1)
        return total

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        return [chances[law] for chances in self.columns]

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        return np.column_stack(
            [_race(chances[law], rng).argmax(axis=1) for chances in self.columns]
        )

    def particles(
        self, points: Cells, law: Array, point: Array, wanted: Sequence[int], even: Quasirandom
    ) -> dict[int, Array]:
        found = {}
        for c in wanted:
            levels = even.uniform()
            # A particle's code is the number of categories that end at or below its level.
            found[c] = np.zeros(levels.shape)
            for end in np.cumsum(self.columns[c][law, :-1], axis=1).T:
                found[c] += levels >= end[:, None]
        return found


class Categories(CompiledKernel[Classes]):
    """`CategoricalKernel`, bound.

    A flat atom has an entry for each level of each column. Those of one column are
    Dirichlet(alpha * shape).
    """

    tag = "CategoricalKernel"
    ranges: ClassVar = {"alpha": POSITIVE}

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"p": (*self.column_dims, "category")}

    @property
    def coords(self) -> Mapping[str, Array]:
        by_code = zip(*(column.levels for column in self.schema.kept), strict=True)
        # A column that lacks a category has None for it, and the others agree on its label.
        labels = [next(x for x in of_code if x is not None) for of_code in by_code]
        return {"category": storable(labels)}

    @functools.cached_property
    def _sizes(self) -> Array:
        """The number of levels of each column."""
        return np.array([len(column.levels) for column in self.schema.kept])

    @functools.cached_property
    def _shape(self) -> Array:
        """The factor of alpha for each entry of a flat atom: 0 if its column lacks the category."""
        is_present = [level is not None for column in self.schema.kept for level in column.levels]
        return np.array(is_present, float)

    @property
    def _column_of_entry(self) -> Array:
        """The column that each entry of a flat atom belongs to."""
        return np.repeat(np.arange(len(self._sizes)), self._sizes)

    def check(self, values: Values) -> None:
        super().check(values)
        self._check_by_column(values, "alpha")

    def _columns_of(self, flat: Array) -> list[Array]:
        """Return each column's part of some flat atoms, as atom by level."""
        ends = np.cumsum(self._sizes)
        return [flat[:, end - size : end] for size, end in zip(self._sizes, ends, strict=True)]

    def as_centres(self, rows: Array) -> Values:
        chances = []
        for codes, size in zip(rows.T[:, :, None], self._sizes, strict=True):
            is_own_level = codes == np.arange(size)
            chances.append(np.where(codes >= 0, is_own_level, np.nan))
        return {"p": np.hstack(chances).reshape(len(rows), *self.atom_shapes["p"])}

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        used = self._shape > 0
        column = self._column_of_entry
        alpha = values["alpha"] * np.ones(len(self._sizes))
        counts = alpha[column[used]] * self._shape[used]
        totals = alpha * np.bincount(column, self._shape)
        constant = pt.gammaln(totals).sum() - pt.gammaln(counts).sum()
        logs = pt.log(atoms["p"].reshape((-1, len(used)))[:, used])
        return self._within_range(constant + ((counts - 1) * logs).sum(-1), values)

    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        columns = len(self._sizes)
        code_of_entry = np.concatenate([np.arange(size) for size in self._sizes])
        is_chosen = pt.eq(rows.reshape((-1, columns))[:, self._column_of_entry], code_of_entry)
        chances = atoms["p"].reshape((-1, len(code_of_entry)))
        logp = pt.log(pt.switch(is_chosen, chances, 1.0)).sum(-1)
        has_valid_codes = pt.eq(is_chosen.sum(-1), columns)
        return pt.switch(has_valid_codes, logp, -np.inf)

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        scores = _race(atoms["p"], rng).reshape(len(atoms["p"]), -1)
        return np.column_stack([own.argmax(axis=1) for own in self._columns_of(scores)])

    def build(self) -> Classes:
        native = Classes(self._sizes, self._shape)
        self._hand_hyperpriors(native, alpha=native.alpha_prior)
        return native

    def configure(self, native: Classes, values: Values) -> None:
        self.check(values)
        native.configure(values["alpha"])

    def read_learned(self, native: Classes) -> Values:
        return {"alpha": native.alpha.reshape(self.schema.row_shape)}

    def engine_rows(self, native: Classes, values: Values, rows: Array) -> Array:
        return self.check_rows("observed", rows)  # a latent row is whatever another step made it

    def laws(self, atoms: Values) -> Chances:
        return Chances(self._columns_of(atoms["p"].reshape(len(atoms["p"]), -1)))

    def base_laws(self, values: Values) -> Chances:
        shapes = self._columns_of(np.tile(self._shape, (len(values["alpha"]), 1)))
        return Chances([shape / shape.sum(axis=1, keepdims=True) for shape in shapes])
