"""The laws of a widened row, from those of its free columns.

Where a follower is asked about, or is known while several of its sources are not, particles stand
for the sources. All else has the closed forms of the free columns.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.laws import Cells, ColumnLaws, Laws
from pymc_oas.kernels.quasirandom import MOST_PARTICLES, SETS
from pymc_oas.kernels.table.followers.factors import log_factors
from pymc_oas.kernels.table.followers.free import FreeColumns
from pymc_oas.kernels.table.followers.particles import Cloud, Points
from pymc_oas.kernels.table.followers.recoded import summed, with_known_cells

# Particles for each law and point. Results for recorded rows are averaged over many draws.
FOR_ROWS = 64
FOR_DRAWS = 256
FOR_POINTS = MOST_PARTICLES
_ROUGHLY = 32  # where no result needs to be close
_PICKS = 4  # of a pair's particles, under which the means of its other gaps are taken


class _ParticleColumn(ColumnLaws):
    """A column's laws as weighted particles. Both arrays are law by point by particle."""

    def __init__(self, values: Array, weights: Array) -> None:
        self._values = values
        self._weights = weights

    def cdf(self, values: Array) -> Array:
        is_below = self._values <= np.asarray(values)[..., None]
        return np.asarray(np.einsum("lpn,lpn->lp", self._weights, is_below))

    def quantile(self, level: float) -> Array:
        order = np.argsort(self._values, axis=2)
        below = np.cumsum(np.take_along_axis(self._weights, order, axis=2), axis=2)
        rank = np.sum(below[..., :-1] < level, axis=2, keepdims=True)
        particle = np.take_along_axis(order, rank, axis=2)
        return np.take_along_axis(self._values, particle, axis=2)[..., 0]


@dataclass
class FollowerLaws(Laws):
    """The laws of a widened row. `core` are those of its free columns.

    A category that fixes other labels must be known in a point wherever any of those is.
    """

    free: FreeColumns
    core: Laws
    sets: Array  # for each law, the set of quasirandom points that it takes

    def _cloud(self, points: Points, count: int, rng: np.random.Generator | None = None) -> Cloud:
        return Cloud(self.free, self.core, self.sets, points, count, rng)

    def log_density(self, points: Cells) -> Array:
        read = Points(self.free, points)
        total = self.core.log_density(read.core)
        total = total + log_factors(self.free, read.deduced, points.recorded)

        # The followers of tied points add a density that only particles can give.
        is_wanted = np.broadcast_to(read.is_tied, total.shape)
        if isinstance(points.needed, np.ndarray):
            is_wanted = is_wanted & points.needed
        law, point = np.nonzero(is_wanted)
        if points.needed is False:
            count = _ROUGHLY
        elif points.recorded:
            count = FOR_ROWS
        else:
            count = FOR_POINTS
        cloud = self._cloud(read, count)
        for batch in cloud.batches(law, point):
            total[law[batch.pairs], point[batch.pairs]] += cloud.log_density(batch)
        return np.asarray(total)

    def _with_picks(
        self, points: Points, law: Array, point: Array, rng: np.random.Generator | None
    ) -> Array:
        """Return rows, pair by pick, in which particles fill the gaps that followers tell of.

        With `rng` there is one pick, at random.
        """
        picks = _PICKS if rng is None else 1
        count = FOR_ROWS if rng is None else FOR_DRAWS
        rows = np.repeat(points.rows[point, None], picks, axis=1)
        cloud = self._cloud(points, count, rng)
        for batch in cloud.batches(law, point):
            if rng is None:
                offsets = (self.sets[law[batch.pairs], None] + 0.5) / SETS
            else:
                offsets = rng.random((len(batch.pairs), 1))
            # The picks lie evenly along the cumulated weights of a pair's particles.
            levels = (np.arange(picks) + offsets) / picks
            ends = np.cumsum(cloud.weights(batch)[:, None, :-1], axis=2)
            picked = np.sum(ends < levels[:, :, None], axis=2)
            for c, values in batch.values.items():
                if c in self.free.places:
                    rows[batch.pairs, :, c] = values[batch.sets[:, None], picked]
        return rows

    def _merged(self, rows: Array, of_free: Array) -> Array:
        """Return the rows, completed by these values of the free columns and by what follows."""
        rows = np.where(self.free.is_unknown(rows), np.nan, rows)
        own = rows[:, self.free.places]
        rows[:, self.free.places] = np.where(np.isnan(own), of_free, own)
        return self.free.with_followers(rows)

    def _means_given(self, points: Cells, rows: Array, law: Array, point: Array) -> list[Array]:
        """Return the means under pairs of a law and one of these rows, which have no ties.

        A follower gets the value that its sources' means give it, so that they keep the relation.
        """
        free = self.free
        of_pairs = rows[point]
        known = np.where(free.is_unknown(of_pairs), np.nan, of_pairs)
        of_free = self.core.means(replace(points, values=rows[:, free.places]), law, point)
        of_free = with_known_cells(of_free, known[:, free.places])
        # A number is taken at its mean, and a category at its likeliest label.
        typical = [mean.argmax(axis=1) if mean.ndim == 2 else mean for mean in of_free]
        merged = self._merged(of_pairs, np.column_stack(typical))

        means = dict(zip(free.places, of_free, strict=True))
        for c in sorted(free.schema.followers):
            levels = np.arange(len(free.columns[c].levels))
            if c in free.recoded:
                place, codes = free.recoded[c]
                means[c] = means[place] @ (codes[:, None] == levels)
            elif len(levels):
                means[c] = (merged[:, c, None] == levels).astype(float)
            else:
                means[c] = merged[:, c]
        return [means[c] for c in range(len(free.columns))]

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        read = Points(self.free, points)
        is_tied = read.is_tied[point]
        picked = self._with_picks(read, law[is_tied], point[is_tied], None)

        # A tied pair stands for one row for each of its picks. Those come after the points' own.
        rows = np.vstack([read.rows, picked.reshape(-1, read.rows.shape[1])])
        counts = np.where(is_tied, _PICKS, 1)
        pair = np.arange(len(law)).repeat(counts)
        row = point[pair]
        row[is_tied[pair]] = np.arange(len(read.rows), len(rows))
        each = self._means_given(replace(points, needed=True), rows, law[pair], row)
        return summed(each, pair, 1 / counts[pair])

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        """Return the gaps, drawn together given the other cells, as pair by column.

        A picked particle only comes near its follower's value. `reconcile` does the rest.
        """
        read = Points(self.free, points)
        rows = read.rows[point]
        is_tied = read.is_tied[point]
        rows[is_tied] = self._with_picks(read, law[is_tied], point[is_tied], rng)[:, 0]
        cells = replace(points, values=rows[:, self.free.places], needed=True)
        of_free = self.core.draws(cells, law, np.arange(len(law)), rng)
        return self._merged(rows, of_free)

    def values_of(self, c: int, points: Cells, count: int) -> tuple[Array, Array]:
        """Return one column's particles and their weights, both law by point by particle."""
        read = Points(self.free, points)
        law, point = np.indices((len(self.sets), len(points))).reshape(2, -1)
        values = np.empty((len(law), count))
        weights = np.empty((len(law), count))
        cloud = self._cloud(read, count)
        for batch in cloud.batches(law, point, also=[c]):
            weights[batch.pairs] = cloud.weights(batch)
            if read.is_unknown[batch.points[0], c]:
                values[batch.pairs] = batch.values[c][batch.sets]
            else:  # the other cells leave it no choice
                values[batch.pairs] = read.rows[batch.points, c, None]
        shape = len(self.sets), len(points), count
        return values.reshape(shape), weights.reshape(shape)

    def column(self, c: int, points: Cells) -> ColumnLaws:
        read = Points(self.free, points)
        if c in self.free.places and read.is_unknown[:, c].all() and not read.is_tied.any():
            return self.core.column(self.free.places.index(c), read.core)
        return _ParticleColumn(*self.values_of(c, points, FOR_POINTS))
