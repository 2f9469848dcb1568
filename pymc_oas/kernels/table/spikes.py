"""To the engine, a column with spikes is a hidden label, and a number with a gap at each spike."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_oas._types import Array
from pymc_oas.kernels.laws import Cells, ColumnLaws, Laws
from pymc_oas.kernels.quasirandom import Quasirandom
from pymc_oas.tables.columns import Column


@dataclass(frozen=True)
class Spikes:
    """The hidden labels follow all the table's own columns. Their code 0 is any other value."""

    columns: Sequence[Column]

    @property
    def at(self) -> list[int]:
        """The columns that have spikes."""
        return [c for c, column in enumerate(self.columns) if column.spikes]

    @property
    def hidden(self) -> list[Column]:
        """A category for each."""
        own = (self.columns[c] for c in self.at)
        return [
            Column(x.name, "category", levels=("other", *(f"{s:.12g}" for s in x.spikes)))
            for x in own
        ]

    def spread(self, rows: Array) -> Array:
        """With the hidden labels."""
        codes = [self.columns[c].spike_of(rows[:, c]) for c in self.at]
        wide = np.column_stack([rows, *codes]).astype(float)
        for c, own in zip(self.at, codes, strict=True):
            wide[own > 0, c] = np.nan
        return wide

    def gather(self, wide: Array, with_codes: bool) -> Array:
        """The inverse, of complete rows. Without codes for a missing value, the number is shown."""
        rows = wide[:, : len(self.columns)].copy()
        for c, codes in zip(self.at, wide[:, len(self.columns) :].T, strict=True):
            for code, spike in enumerate(self.columns[c].spikes, 1):
                if with_codes or spike not in self.columns[c].codes:
                    rows[codes == code, c] = spike
        return rows

    def shares(self, c: int, chances: Array) -> tuple[Array, Array, Array]:
        """That of the other values, and what the spikes add to the mean and to the mean square.

        A code for a missing value counts among the other values, as in `gather`.
        """
        spikes = np.array(self.columns[c].spikes)
        own = chances[:, 1:] * ~np.isin(spikes, self.columns[c].codes)
        return 1 - own.sum(axis=1), own @ spikes, own @ spikes**2


@dataclass
class _SpikedColumn(ColumnLaws):
    other: ColumnLaws
    spikes: Sequence[float]
    chances: Array  # code by law by point

    def cdf(self, values: Array) -> Array:
        steps = (self.chances[code] * (values >= x) for code, x in enumerate(self.spikes, 1))
        return self.chances[0] * self.other.cdf(values) + sum(steps)

    def bracket(self, level: float) -> tuple[Array, Array]:
        low, high = self.other.bracket(level)
        return np.minimum(low, min(self.spikes)), np.maximum(high, max(self.spikes))

    def quantile(self, level: float) -> Array:
        return self.other.quantile(level)


@dataclass
class SpikedLaws(Laws):
    """`wide` are the laws of the rows with their hidden labels."""

    spikes: Spikes
    wide: Laws

    def _spread(self, points: Cells) -> Cells:
        return replace(points, values=self.spikes.spread(points.values))

    def log_density(self, points: Cells) -> Array:
        wide = self._spread(points)
        total, codes = self.wide.log_density(wide), wide.values[:, len(self.spikes.columns) :]
        if points.recorded:  # as for any rounded value, the probability over the width
            scales = (self.spikes.columns[c].scale for c in self.spikes.at)
            total -= (codes > 0) @ np.log([scale.width or 1.0 for scale in scales])
        return total

    def _with_code(self, wide: Cells, c: int, code: int) -> Cells:
        values = wide.values.copy()
        values[:, len(self.spikes.columns) + self.spikes.at.index(c)] = code
        return replace(wide, values=values)

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        wide, count = self._spread(points), len(self.spikes.columns)
        found = self.wide.means(wide, law, point)
        for c, chances in zip(self.spikes.at, found[count:], strict=True):
            gaps = np.flatnonzero(np.isnan(points.values[point, c]))
            other, added, _ = self.spikes.shares(c, chances[gaps])
            mean = self.wide.means(self._with_code(wide, c, 0), law[gaps], point[gaps])[c]
            found[c][gaps] = other * mean + added
        return found[:count]

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        return self.spikes.gather(
            self.wide.draws(self._spread(points), law, point, rng), with_codes=False
        )

    def column(self, c: int, points: Cells) -> ColumnLaws:
        wide, spikes = self._spread(points), self.spikes.columns[c].spikes
        if not spikes:
            return self.wide.column(c, wide)
        # Under effects, the other cells tell of the hidden label too.
        each = [
            self._with_code(replace(wide, needed=True), c, code) for code in range(len(spikes) + 1)
        ]
        chances = special.softmax([self.wide.log_density(x) for x in each], axis=0)
        return _SpikedColumn(self.wide.column(c, self._with_code(wide, c, 0)), spikes, chances)

    def particles(
        self, points: Cells, law: Array, point: Array, wanted: Sequence[int], even: Quasirandom
    ) -> dict[int, Array]:
        """A column that is a code for a missing value may be wanted too, and gets a number."""
        columns = self.spikes.columns
        places = {c: place for place, c in enumerate(self.spikes.at, len(columns))}
        hidden = {
            c: places[c] for c in wanted if c in places and np.isnan(points.values[point[0], c])
        }
        found = self.wide.particles(
            self._spread(points), law, point, [*wanted, *hidden.values()], even
        )
        for c, place in hidden.items():
            for code, spike in enumerate(columns[c].spikes, 1):
                if spike not in columns[c].codes:
                    found[c][found[place] == code] = spike
        return {c: found[c] for c in wanted}
