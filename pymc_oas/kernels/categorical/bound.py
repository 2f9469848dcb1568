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


@dataclass
class Chances(Laws):
    """For each column, law by category."""

    columns: list[Array]

    def log_density(self, points: Cells) -> Array:
        total = np.zeros((len(self.columns[0]), len(points)))
        for chances, codes in zip(self.columns, points.values.T, strict=True):
            if not np.isnan(codes).all():
                with np.errstate(divide="ignore"):
                    logs = np.log(np.column_stack([chances, np.ones(len(chances))]))
                total += logs.take(np.nan_to_num(codes, nan=-1).astype(int), axis=1)
        return total

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        return [chances[law] for chances in self.columns]

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        races = (x[law] / rng.exponential(size=(len(law), x.shape[1])) for x in self.columns)
        return np.column_stack([race.argmax(axis=1) for race in races])

    def particles(
        self, points: Cells, law: Array, point: Array, wanted: Sequence[int], even: Quasirandom
    ) -> dict[int, Array]:
        found = {}
        for c in wanted:
            levels = even.uniform()
            found[c] = np.zeros(levels.shape)
            for end in np.cumsum(self.columns[c][law, :-1], axis=1).T:
                found[c] += levels >= end[:, None]
        return found


class Categories(CompiledKernel[Classes]):
    """A column has an entry of the flat atom for each level. They are Dirichlet(alpha * shape)."""

    tag = "CategoricalKernel"
    ranges: ClassVar = {"alpha": POSITIVE}

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"p": (*self.column_dims, "category")}

    @property
    def coords(self) -> Mapping[str, Array]:
        by_code = zip(*(column.levels for column in self.schema.kept), strict=True)
        return {"category": storable([next(x for x in own if x is not None) for own in by_code])}

    @functools.cached_property
    def _sizes(self) -> Array:
        return np.array([len(column.levels) for column in self.schema.kept])

    @functools.cached_property
    def _shape(self) -> Array:
        return np.array(
            [x is not None for column in self.schema.kept for x in column.levels], float
        )

    def check(self, values: Values) -> None:
        super().check(values)
        self._check_by_column(values, "alpha")

    def _columns_of(self, flat: Array) -> list[Array]:
        ends = np.cumsum(self._sizes)
        return [flat[:, end - size : end] for size, end in zip(self._sizes, ends, strict=True)]

    def as_centres(self, rows: Array) -> Values:
        pairs = zip(rows.T[:, :, None], self._sizes, strict=True)
        chances = [np.where(codes >= 0, codes == np.arange(size), np.nan) for codes, size in pairs]
        return {"p": np.hstack(chances).reshape(len(rows), *self.atom_shapes["p"])}

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        used = self._shape > 0
        column = np.repeat(np.arange(len(self._sizes)), self._sizes)
        alpha = values["alpha"] * np.ones(len(self._sizes))
        counts = alpha[column[used]] * self._shape[used]
        logs = pt.log(atoms["p"].reshape((-1, len(used)))[:, used])
        constant = (
            pt.gammaln(alpha * np.bincount(column, self._shape)).sum() - pt.gammaln(counts).sum()
        )
        return self._within_range(constant + ((counts - 1) * logs).sum(-1), values)

    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        column = np.repeat(np.arange(len(self._sizes)), self._sizes)
        code = np.concatenate([np.arange(size) for size in self._sizes])
        chosen = pt.eq(rows.reshape((-1, len(self._sizes)))[:, column], code)
        logp = pt.log(pt.switch(chosen, atoms["p"].reshape((-1, len(code))), 1.0)).sum(-1)
        return pt.switch(pt.eq(chosen.sum(-1), len(self._sizes)), logp, -np.inf)

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        races = (atoms["p"] / rng.exponential(size=atoms["p"].shape)).reshape(len(atoms["p"]), -1)
        return np.column_stack([race.argmax(axis=1) for race in self._columns_of(races)])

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
