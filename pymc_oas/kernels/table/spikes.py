"""The block of a table whose columns may have spikes, and the laws of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_oas._types import Array, Values
from pymc_oas.kernels.laws import Cells, ColumnLaws, Laws
from pymc_oas.kernels.profiles import Profile
from pymc_oas.kernels.quasirandom import Quasirandom
from pymc_oas.kernels.table import summaries
from pymc_oas.kernels.table.arrangement import Arrangement, Spikes
from pymc_oas.kernels.table.block import Around, Block
from pymc_oas.kernels.table.profiles import Margins, profile_of


@dataclass(frozen=True, eq=False, kw_only=True)
class Spiked(Around):
    """It has the table's own columns, and answers in the user's units. `wide` has wide rows."""

    arranged: Arrangement
    wide: Block

    @property
    def inner(self) -> Block:
        return self.wide

    def inner_rows(self, rows: Array) -> Array:
        return self.arranged.spikes.spread(rows)

    def margins(self, atoms: Values) -> Margins:
        """Return each column's moments, or the chances of its labels."""
        return summaries.margins(self.arranged, self.moments(atoms))

    def profile(self, atoms: Values) -> Profile:
        return profile_of(self.schema.kept, self.margins(atoms))

    def in_user_units(self, atoms: Values) -> Values:
        return summaries.in_user_units(self.arranged, self.moments(atoms))

    def as_centres(self, rows: Array) -> Values:
        return summaries.as_centres(self.arranged, rows)

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        wide = self.wide.draw_rows(values, atoms, rng)
        return self.arranged.spikes.gather(wide, with_codes=True)

    def _with_spikes(self, wide: Laws) -> Laws:
        spikes = self.arranged.spikes
        return SpikedLaws(spikes, wide) if spikes.at else wide

    def laws(self, atoms: Values) -> Laws:
        return self._with_spikes(self.wide.laws(atoms))

    def base_laws(self, values: Values) -> Laws:
        return self._with_spikes(self.wide.base_laws(values))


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
        total = self.wide.log_density(wide)
        codes = wide.values[:, len(self.spikes.columns) :]
        if points.recorded:  # as for any rounded value, the probability over the width
            scales = (self.spikes.columns[c].scale for c in self.spikes.at)
            total -= (codes > 0) @ np.log([scale.width or 1.0 for scale in scales])
        return total

    def _with_code(self, wide: Cells, c: int, code: int) -> Cells:
        values = wide.values.copy()
        values[:, len(self.spikes.columns) + self.spikes.at.index(c)] = code
        return replace(wide, values=values)

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        wide = self._spread(points)
        count = len(self.spikes.columns)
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
        wide = self._spread(points)
        spikes = self.spikes.columns[c].spikes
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
