"""The laws of a row under many atoms at once, for margins, conditionals and imputation.

A point is a row as the model holds it, with a column axis, and NaN in the cells to integrate out.
Results are law by point.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.kernels.quasirandom import Quasirandom

FEW_TERMS = 6  # a sum over absent labels is exact up to so many, even where a rough one would do


@dataclass(frozen=True)
class Cells:
    """Some points."""

    values: Array
    covariates: Values = field(default_factory=dict)
    recorded: bool = False  # whether a rounded value stands for its interval, as in the data
    # Which results must be close where a formula is only rough: all, none, or those of a mask, law
    # by point. Outside a mask, a density may be left out.
    needed: Array | bool = True

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Array | slice) -> "Cells":
        covariates = {key: values[rows] for key, values in self.covariates.items()}
        return Cells(self.values[rows], covariates, self.recorded)

    def is_needed(self, law: Array, point: Array) -> Array:
        """For pairs of a law and a point."""
        return (
            self.needed[law, point]
            if isinstance(self.needed, np.ndarray)
            else np.full(len(law), self.needed)
        )

    def columns(self, which: list[int]) -> "Cells":
        """Only some columns."""
        return replace(self, values=self.values[:, which])


class ColumnLaws(ABC):
    """The laws of one numeric column."""

    @abstractmethod
    def cdf(self, values: Array) -> Array:
        """The chance of at most these values, which broadcast against law by point."""

    @abstractmethod
    def quantile(self, level: float) -> Array:
        """Of each law, or near it."""

    def bracket(self, level: float) -> tuple[Array, Array]:
        """Between which each law's quantile lies."""
        return (quantile := self.quantile(level)), quantile


class Laws(ABC):
    """Laws of a row."""

    @abstractmethod
    def log_density(self, points: Cells) -> Array:
        """Of the cells that are not NaN."""

    @abstractmethod
    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        """For each column, its mean given the other cells, under these pairs of a law and a point.

        For a category it is the probabilities. `law` must be sorted.
        """

    @abstractmethod
    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        """Pair by column: the gaps, drawn together given the other cells. `law` must be sorted."""

    def column(self, c: int, points: Cells) -> ColumnLaws:
        """The laws of a numeric column, given the points' other cells. Its own must be NaN."""
        raise NotImplementedError

    def particles(
        self, points: Cells, law: Array, point: Array, wanted: Sequence[int], even: Quasirandom
    ) -> dict[int, Array]:
        """Return values of each wanted column, pair by particle, that stand for their joint law.

        The points must all lack those columns, and `law` must be sorted.
        """
        raise NotImplementedError


@dataclass
class Independent(Laws):
    """Independent groups of columns."""

    parts: list[tuple[list[int], Laws]]

    def log_density(self, points: Cells) -> Array:
        used = [p for p in self.parts if not np.isnan(points.values[:, p[0]]).all()]
        (columns, laws), *others = used or self.parts[:1]
        total = laws.log_density(points.columns(columns))
        for columns, laws in others:
            total += laws.log_density(points.columns(columns))
        return total

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        found: dict[int, Array] = {}
        for columns, laws in self.parts:
            found |= dict(
                zip(columns, laws.means(points.columns(columns), law, point), strict=True)
            )
        return [found[c] for c in range(len(found))]

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        rows = np.empty((len(law), points.values.shape[1]))
        for columns, laws in self.parts:
            rows[:, columns] = laws.draws(points.columns(columns), law, point, rng)
        return rows

    def column(self, c: int, points: Cells) -> ColumnLaws:
        columns, laws = next(part for part in self.parts if c in part[0])
        return laws.column(columns.index(c), points.columns(columns))

    def particles(
        self, points: Cells, law: Array, point: Array, wanted: Sequence[int], even: Quasirandom
    ) -> dict[int, Array]:
        found: dict[int, Array] = {}
        for columns, laws in self.parts:
            if own := [columns.index(c) for c in wanted if c in columns]:
                values = laws.particles(points.columns(columns), law, point, own, even)
                found |= {columns[c]: values[c] for c in own}
        return found
