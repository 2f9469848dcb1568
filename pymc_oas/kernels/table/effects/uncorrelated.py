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
    """What `ShiftedLaws` needs of `Elliptical`, for independent columns."""

    columns: Sequence[Elliptical]

    @property
    def scales(self) -> list[Scale]:
        """Of each."""
        return [column.scales[0] for column in self.columns]

    def shifted(self, law: Array, shifts: Array) -> Laws:
        """These of the laws, each moved."""
        return Independent(
            [([c], x.shifted(law, shifts[:, [c]])) for c, x in enumerate(self.columns)]
        )

    def widened(self, law: Array, shifts: Array, spreads: Array) -> "Uncorrelated":
        """These of the laws, each with the means and the variances of a random shift."""
        return Uncorrelated(
            [
                x.widened(law, shifts[:, [c]], spreads[:, c, c, None, None])
                for c, x in enumerate(self.columns)
            ]
        )

    def log_pairs(self, points: Cells, law: Array, point: Array, shifts: Array) -> Array:
        """The log density."""
        each = (
            x.log_pairs(points.columns([c]), law, point, shifts[:, [c]])
            for c, x in enumerate(self.columns)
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
        """One for each pair."""
        own = [self.columns[c] for c in wanted]
        df = self.columns[0].df
        mean = np.hstack([x.mean[law] for x in own]) + shifts[:, list(wanted)]
        variance = np.hstack([x.shape[law, 0] for x in own])
        logs = self.log_pairs(points, law, point, shifts)
        return Nodes(
            np.arange(len(law)),
            logs,
            mean,
            variance,
            np.full(len(law), np.inf) if df is None else df[law],
        )

    def moments(
        self, points: Cells, law: Array, point: Array, wanted: Sequence[int], shifts: Array
    ) -> Moments:
        """Return those of some gaps."""
        nodes = self.nodes(points, law, point, wanted, 1, shifts)
        return Moments(nodes.mean, nodes.variance[:, None] * np.eye(len(wanted)), nodes.df)

    def draws(
        self, points: Cells, law: Array, point: Array, rng: np.random.Generator, shifts: Array
    ) -> Array:
        """Of the gaps."""
        return np.hstack(
            [
                x.draws(points.columns([c]), law, point, rng, shifts[:, [c]])
                for c, x in enumerate(self.columns)
            ]
        )
