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
    """A block on the table's own columns, around the block `wide`, which has wide rows.

    It also gives the summaries of the atoms in the user's units.
    """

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
        """Return the laws of the table's own rows, from those of the wide rows."""
        spikes = self.arranged.spikes
        return SpikedLaws(spikes, wide) if spikes.at else wide

    def laws(self, atoms: Values) -> Laws:
        return self._with_spikes(self.wide.laws(atoms))

    def base_laws(self, values: Values) -> Laws:
        return self._with_spikes(self.wide.base_laws(values))


@dataclass
class _SpikedColumn(ColumnLaws):
    """The laws of a column with spikes. `other` are those of its values at no spike."""

    other: ColumnLaws
    spikes: Sequence[float]
    chances: Array  # code by law by point

    def cdf(self, values: Array) -> Array:
        of_spikes = sum(
            self.chances[code] * (values >= spike) for code, spike in enumerate(self.spikes, 1)
        )
        return self.chances[0] * self.other.cdf(values) + of_spikes

    def bracket(self, level: float) -> tuple[Array, Array]:
        low, high = self.other.bracket(level)
        return np.minimum(low, min(self.spikes)), np.maximum(high, max(self.spikes))

    def quantile(self, level: float) -> Array:
        return self.other.quantile(level)


@dataclass
class SpikedLaws(Laws):
    """The laws of a row with spikes. `wide` are those of the row with its hidden labels."""

    spikes: Spikes
    wide: Laws

    def _spread(self, points: Cells) -> Cells:
        """Return the points as wide rows."""
        return replace(points, values=self.spikes.spread(points.values))

    def log_density(self, points: Cells) -> Array:
        wide = self._spread(points)
        total = self.wide.log_density(wide)
        if points.recorded:  # as for any rounded value, the probability over the width
            is_at_a_spike = wide.values[:, len(self.spikes.columns) :] > 0
            widths = [self.spikes.columns[c].scale.width or 1.0 for c in self.spikes.at]
            total -= is_at_a_spike @ np.log(widths)
        return total

    def _hidden_place(self, c: int) -> int:
        """Return the place of column c's hidden label in a wide row."""
        return len(self.spikes.columns) + self.spikes.at.index(c)

    def _with_code(self, wide: Cells, c: int, code: int) -> Cells:
        """Return wide points in which column c's hidden label has this code."""
        values = wide.values.copy()
        values[:, self._hidden_place(c)] = code
        return replace(wide, values=values)

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        wide = self._spread(points)
        count = len(self.spikes.columns)
        found = self.wide.means(wide, law, point)
        for c, chances in zip(self.spikes.at, found[count:], strict=True):
            gaps = np.flatnonzero(np.isnan(points.values[point, c]))
            chance_of_other, of_spikes, _ = self.spikes.shares(c, chances[gaps])
            at_no_spike = self._with_code(wide, c, 0)
            mean_of_other = self.wide.means(at_no_spike, law[gaps], point[gaps])[c]
            found[c][gaps] = chance_of_other * mean_of_other + of_spikes
        return found[:count]

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        wide = self.wide.draws(self._spread(points), law, point, rng)
        return self.spikes.gather(wide, with_codes=False)

    def column(self, c: int, points: Cells) -> ColumnLaws:
        wide = self._spread(points)
        spikes = self.spikes.columns[c].spikes
        if not spikes:
            return self.wide.column(c, wide)
        # Under effects, the other cells tell of the hidden label too.
        all_needed = replace(wide, needed=True)
        by_code = [self._with_code(all_needed, c, code) for code in range(len(spikes) + 1)]
        chances = special.softmax([self.wide.log_density(cells) for cells in by_code], axis=0)
        other = self.wide.column(c, self._with_code(wide, c, 0))
        return _SpikedColumn(other, spikes, chances)

    def particles(
        self, points: Cells, law: Array, point: Array, wanted: Sequence[int], even: Quasirandom
    ) -> dict[int, Array]:
        """Return values of each wanted column, pair by particle, some of them at its spikes.

        A cell that has a code for a missing value may be wanted too, and gets a number.
        """
        columns = self.spikes.columns
        hidden = {}  # the place of each hidden label that is not known
        for c in wanted:
            if c in self.spikes.at and np.isnan(points.values[point[0], c]):
                hidden[c] = self._hidden_place(c)
        with_hidden = [*wanted, *hidden.values()]
        found = self.wide.particles(self._spread(points), law, point, with_hidden, even)
        for c, place in hidden.items():
            for code, spike in enumerate(columns[c].spikes, 1):
                if spike not in columns[c].codes:
                    found[c][found[place] == code] = spike
        return {c: found[c] for c in wanted}
