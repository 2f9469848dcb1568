"""The laws of independent numeric columns, for pairs of a law and a point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.laws import Cells, Independent, Laws
from pymc_oas.kernels.nodes import Nodes
from pymc_oas.kernels.normal.laws import Elliptical, Moments
from pymc_oas.tables.scales import Scale


@dataclass
class Uncorrelated:
    """Independent columns, with the methods of `Elliptical` that `ShiftedLaws` needs.

    `shifts` has a row for each entry of `law`, and moves that law's mean.
    """

    columns: Sequence[Elliptical]

    @property
    def scales(self) -> list[Scale]:
        """The scale of each column."""
        return [column.scales[0] for column in self.columns]

    def shifted(self, law: Array, shifts: Array) -> Laws:
        """Return these of the laws, each moved by its shift."""
        parts = [
            ([c], column.shifted(law, shifts[:, [c]])) for c, column in enumerate(self.columns)
        ]
        return Independent(parts)

    def widened(self, law: Array, shifts: Array, spreads: Array) -> "Uncorrelated":
        """Return these of the laws, each with the means and the variances of a random shift added.

        `spreads` has the shifts' covariances, of which only the diagonals count.
        """
        columns = []
        for c, column in enumerate(self.columns):
            columns.append(column.widened(law, shifts[:, [c]], spreads[:, c, c, None, None]))
        return Uncorrelated(columns)

    def log_pairs(self, points: Cells, law: Array, point: Array, shifts: Array) -> Array:
        """Return the log density for each pair of a law and a point."""
        each = (
            column.log_pairs(points.columns([c]), law, point, shifts[:, [c]])
            for c, column in enumerate(self.columns)
        )
        return np.asarray(sum(each))

    def nodes(
        self,
        points: Cells,
        law: Array,
        point: Array,
        wanted: Sequence[int],
        count: int,
        shifts: Array,
    ) -> Nodes:
        """Return one node of the wanted columns for each pair, whatever `count` is.

        That is exact, since the other cells say nothing of those columns.
        """
        own = [self.columns[c] for c in wanted]
        mean = np.hstack([column.mean[law] for column in own]) + shifts[:, list(wanted)]
        variance = np.hstack([column.shape[law, 0] for column in own])
        logs = self.log_pairs(points, law, point, shifts)
        df_by_law = self.columns[0].df
        df = np.full(len(law), np.inf) if df_by_law is None else df_by_law[law]
        return Nodes(np.arange(len(law)), logs, mean, variance, df)

    def moments(
        self, points: Cells, law: Array, point: Array, wanted: Sequence[int], shifts: Array
    ) -> Moments:
        """Return the moments of the wanted gaps, for each pair."""
        nodes = self.nodes(points, law, point, wanted, 1, shifts)
        return Moments(nodes.mean, nodes.variance[:, None] * np.eye(len(wanted)), nodes.df)

    def draws(
        self, points: Cells, law: Array, point: Array, rng: np.random.Generator, shifts: Array
    ) -> Array:
        """Return a draw of the gaps, as pair by column."""
        each = [
            column.draws(points.columns([c]), law, point, rng, shifts[:, [c]])
            for c, column in enumerate(self.columns)
        ]
        return np.hstack(each)
