"""The laws of a row under many atoms at once, for margins, conditionals and imputation.

A point is a row as the model holds it, with a column axis, and NaN in the cells to integrate out.
Results are law by point. Some methods take pairs of a law and a point instead, as two arrays of
indexes, `law` and `point`, and then give a result for each pair.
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
    """Points at which to evaluate laws, with their covariates."""

    values: Array  # point by column
    covariates: Values = field(default_factory=dict)
    recorded: bool = False  # whether a rounded value stands for its interval, as in the data
    # Which results must be close where a formula is only rough: all, none, or those of a mask, law
    # by point. Outside a mask, a density may be left out.
    needed: Array | bool = True

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Array | slice) -> "Cells":
        """Return some of the points. All their results count as needed."""
        covariates = {key: values[rows] for key, values in self.covariates.items()}
        return Cells(self.values[rows], covariates, self.recorded)

    def is_needed(self, law: Array, point: Array) -> Array:
        """Return, for each pair of a law and a point, whether its result must be close."""
        if isinstance(self.needed, np.ndarray):
            return self.needed[law, point]
        return np.full(len(law), self.needed)

    def columns(self, which: list[int]) -> "Cells":
        """Return the points with only these columns."""
        return replace(self, values=self.values[:, which])


class ColumnLaws(ABC):
    """The laws of one numeric column."""

    @abstractmethod
    def cdf(self, values: Array) -> Array:
        """Return the chance of at most these values, which broadcast against law by point."""

    @abstractmethod
    def quantile(self, level: float) -> Array:
        """Return each law's quantile at this level, or a value near it."""

    def bracket(self, level: float) -> tuple[Array, Array]:
        """Return a lower and an upper bound on each law's quantile at this level."""
        quantile = self.quantile(level)
        return quantile, quantile


class Laws(ABC):
    """The laws of a whole row, such as one for each of several atoms."""

    @abstractmethod
    def log_density(self, points: Cells) -> Array:
        """Return the log density of each point's cells that are not NaN, as law by point."""

    @abstractmethod
    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        """Return each column's mean given the other cells, for these pairs of a law and a point.

        The mean of a categorical column is the probabilities of its labels. `law` must be sorted.
        """

    @abstractmethod
    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        """Draw each pair's gaps together given its other cells, and return them as pair by column.

        `law` must be sorted.
        """

    def column(self, c: int, points: Cells) -> ColumnLaws:
        """Return the laws of numeric column c given the other cells. Its own must be NaN."""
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
    """The laws of a row that is made of independent groups of columns."""

    parts: list[tuple[list[int], Laws]]  # the columns of each group, and their laws

    def log_density(self, points: Cells) -> Array:
        used = [
            (columns, laws)
            for columns, laws in self.parts
            if not np.isnan(points.values[:, columns]).all()
        ]
        if not used:
            used = self.parts[:1]  # any part gives the result its shape
        columns, laws = used[0]
        total = laws.log_density(points.columns(columns))
        for columns, laws in used[1:]:
            total += laws.log_density(points.columns(columns))
        return total

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        found: dict[int, Array] = {}
        for columns, laws in self.parts:
            means = laws.means(points.columns(columns), law, point)
            found.update(zip(columns, means, strict=True))
        return [found[c] for c in range(len(found))]

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        rows = np.empty((len(law), points.values.shape[1]))
        for columns, laws in self.parts:
            rows[:, columns] = laws.draws(points.columns(columns), law, point, rng)
        return rows

    def column(self, c: int, points: Cells) -> ColumnLaws:
        columns, laws = next((columns, laws) for columns, laws in self.parts if c in columns)
        return laws.column(columns.index(c), points.columns(columns))

    def particles(
        self, points: Cells, law: Array, point: Array, wanted: Sequence[int], even: Quasirandom
    ) -> dict[int, Array]:
        found: dict[int, Array] = {}
        for columns, laws in self.parts:
            places = [columns.index(c) for c in wanted if c in columns]
            if places:
                values = laws.particles(points.columns(columns), law, point, places, even)
                found |= {columns[place]: values[place] for place in places}
        return found
