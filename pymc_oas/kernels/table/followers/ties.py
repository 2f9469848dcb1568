"""What a follower says of its sources in the rows where several of them are missing.

A follower counts to within a window about its value, so that proposals can meet it. The window is
a quarter of the spread of the missing part at most, which adds a two-hundredth to that variance.
A label counts exactly, and so do a spike and a sum of a few whole numbers.

The engine knows nothing of scales or formulas. So each relation reaches it as a *check*: a sum that
must lie between two bounds in each row. Each term of that sum is a *lookup*, a table that gives the
term from one of the engine's cells.

Columns go by four numberings here:

- `c`, `place` and a term's `column` are places in a widened row.
- `in_core` is a place among the free columns.
- The core's wide row has those, and then the hidden labels of their spikes.
- A `cell` is a place in the engine's row.
"""

from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.ties import Lookup, Ties
from pymc_oas.kernels.table.followers.free import FreeColumns
from pymc_oas.kernels.table.spikes import Spiked
from pymc_oas.tables.completing import deduce, reconcile
from pymc_oas.tables.entries import LOWER, SIDES, UPPER
from pymc_oas.tables.relations import Relation, Term

_KNOTS = 2000  # in each of a table's three layers
_REACH = 1.5  # times the range of the values, on either side of it
_TRIMMED = 0.05  # of the values at each end, which one layer leaves out to be safe from outliers
_WINDOW = 0.25  # of the standard deviation of the terms that are missing
_WINDOW_SHARE = 1 / 16  # and at most this share of the follower's values, which may be skewed


def _knots_for(seen: Array) -> Array:
    """Return ascending knots that are close where values were seen, and reach well beyond.

    One layer follows the values' quantiles. Two are even: about most values, and about them all.
    """
    seen = seen[np.isfinite(seen)]
    layers = [np.quantile(seen, np.linspace(0, 1, _KNOTS))]
    for trimmed in (_TRIMMED, 0):
        low, high = np.quantile(seen, [trimmed, 1 - trimmed])
        width = (high - low) or 1.0
        reach = _REACH * width
        layers.append(np.linspace(low - reach, high + reach, _KNOTS))
    return np.unique(layers)


def _neighbourhoods(values: Array) -> tuple[Array, Array]:
    """Return the ends of a range about each value, which holds `_WINDOW_SHARE` of them all."""
    ascending = np.sort(values[np.isfinite(values)])
    ranks = np.arange(len(ascending)) + 0.5
    # Values that are equal all take their middle rank.
    own = (ascending.searchsorted(values, "left") + ascending.searchsorted(values, "right")) / 2
    reach = _WINDOW_SHARE * len(ascending) / 2
    low = np.interp(own - reach, ranks, ascending)
    high = np.interp(own + reach, ranks, ascending)
    return low, high


@dataclass(frozen=True)
class _Check:
    """A sum of lookups, and its bounds in each row."""

    lookups: list[Lookup]
    is_open: Array  # row by lookup: whether the row lacks that term
    known: Array  # the sum of the terms that each row has
    lower: Array  # the bounds are infinite in a row that the check does not bind
    upper: Array


class _Checks:
    """A maker of the checks for some widened rows. `width` is that of the engine's rows."""

    def __init__(self, free: FreeColumns, core: Spiked, widened: Array, width: int) -> None:
        self._free = free
        self._core = core
        self._rows = widened
        self._is_unknown = free.is_unknown(widened)
        self._variates = core.arranged.variates(widened[:, free.places])
        # A lookup finds the sum of each relation's check after the engine's own cells.
        self._cell_of_sum = {
            relation.follower: width + number
            for number, relation in enumerate(free.schema.relations)
        }

    # The lookups.

    def _of_category(self, place: int, by_level: Array) -> Lookup:
        """Return the lookup that gives one of these values for each level of a free category."""
        in_core = self._free.places.index(place)
        cell = self._core.engine_cells(in_core)[0]
        codes = np.arange(len(by_level), dtype=float)
        return Lookup(cell, codes, by_level)

    def _of_variate(self, term: Term) -> Lookup:
        """Return the lookup that gives the term of a free numeric column from its variate."""
        core = self._core
        column = self._free.columns[term.column]
        in_core = self._free.places.index(term.column)
        knots = _knots_for(self._variates[:, core.arranged.numeric.index(in_core)])
        terms = term.of(column.scale.value(knots), column)
        cell = core.engine_cells(in_core)[0]
        if not column.spikes:
            return Lookup(cell, knots, terms)

        # At a spike, the hidden label gives the term. Its code 0 gets NaN, and so the table's.
        hidden = len(core.schema.kept) + core.arranged.spikes.at.index(in_core)
        label_cell = core.engine_cells(hidden)[0]
        at_spikes = term.of(np.array([np.nan, *column.spikes]), column)
        return Lookup(cell, knots, terms, label_cell, at_spikes)

    def _of_follower(self, term: Term) -> Lookup:
        """Return the lookup for a source that is itself a follower.

        It reads the sum of that follower's own check, which comes earlier.
        """
        columns = self._free.columns
        column = columns[term.column]
        relation = self._free.relation_of[term.column]
        own_term = relation.terms[0].of(self._rows[:, term.column], column)
        seen_sums = -own_term - relation.constant
        knots = _knots_for(seen_sums)
        terms = term.of(relation.follow(knots, columns), column)
        return Lookup(self._cell_of_sum[term.column], knots, terms)

    def _lookup(self, term: Term) -> Lookup:
        """Return the lookup for any source's term."""
        free = self._free
        column = free.columns[term.column]
        if term.column in free.relation_of:
            return self._of_follower(term)
        if column.kind != "category":
            return self._of_variate(term)
        if term.column in free.recoded:  # the engine holds only the category that fixes it
            place, codes = free.recoded[term.column]
        else:
            place = term.column
            codes = np.arange(len(column.levels))
        return self._of_category(place, term.of(codes.astype(float), column))

    # The checks.

    def _half_windows(self, relation: Relation, wanted: Array, is_open: Array) -> Array:
        """Return how far each row's sum of the sources' terms may be from the one `wanted`.

        `is_open` says which terms are missing, as row by source.
        """
        free = self._free
        spreads = np.array([term.spread for term in relation.terms[1:]])
        by_spread = _WINDOW * np.sqrt(is_open @ spreads**2)
        low, high = _neighbourhoods(wanted)
        usual_windows = np.minimum(by_spread, high - low)

        # A common value must be met exactly, if the missing sources can give one value often.
        c = relation.follower
        is_jump = np.isin(self._rows[:, c], free.columns[c].jumps)
        is_common = is_jump | (high == low)
        is_continuous = [not free.has_atoms(source) for source in relation.sources]
        cannot_be_met = (is_open & is_continuous).any(axis=1)
        common_windows = by_spread * cannot_be_met

        windows = np.where(is_common, common_windows, usual_windows)
        return np.asarray(np.maximum(windows / 2, relation.slack))

    def of_relation(self, relation: Relation, is_tied: Array) -> _Check:
        """Return the check that the sources give about the follower's value, in the tied rows."""
        c = relation.follower
        parts = relation.parts(self._rows, self._free.columns)
        is_open = self._is_unknown[:, relation.sources]
        wanted = -parts[:, 0] - relation.constant  # what the sources' terms must add up to
        half_window = self._half_windows(relation, wanted, is_open)

        limits = {}
        for side in SIDES:  # -1 and 1
            limits[side] = np.where(is_tied, wanted + side * half_window, side * np.inf)
        # A follower at one of its bounds stands for all values beyond it.
        for side, end in self._free.columns[c].bounds.items():
            is_at_the_end = self._rows[:, c] == end.value
            limits[side][is_at_the_end] = side * np.inf

        lookups = [self._lookup(term) for term in relation.terms[1:]]
        known = np.nansum(parts[:, 1:], axis=1)
        return _Check(lookups, is_open, known, limits[LOWER], limits[UPPER])

    def of_recoded(self, c: int, is_narrowed: Array) -> _Check:
        """Return the check that a category's level gives the label that column c has.

        It binds the rows that have that label, and in which the category is only narrowed down.
        """
        place, codes = self._free.recoded[c]
        seen = self._rows[:, c]
        is_tied = is_narrowed & ~np.isnan(seen)
        return _Check(
            lookups=[self._of_category(place, codes.astype(float))],
            is_open=is_tied[:, None],
            known=np.zeros(len(seen)),
            lower=np.where(is_tied, seen, -np.inf),
            upper=np.where(is_tied, seen, np.inf),
        )


class TiedRows:
    """The rows of a table in which followers tell of gaps that they do not fill.

    `rows` has their places among all rows.
    """

    def __init__(self, free: FreeColumns, core: Spiked, rows: Array) -> None:
        self._free = free
        self._core = core
        self._widened = free.widen(deduce(free.schema, rows))
        self._is_unknown = free.is_unknown(self._widened)
        # Which rows each relation ties, as row by relation, and which each category does.
        self._by_relation = free.ties(self._widened)
        self._by_category = {
            place: recoding.is_partly_known(self._widened)
            for place, recoding in free.categories.items()
        }
        self._is_tied = self._tied_cells()
        self.rows = np.flatnonzero(self._is_tied.any(axis=1))

    def _tied_cells(self) -> Array:
        """Return which cells of the widened rows are unknown, free, and told of by a follower."""
        free = self._free
        is_told_of = np.zeros(self._widened.shape, bool)
        for relation, is_tied in zip(free.schema.relations, self._by_relation.T, strict=True):
            is_told_of[np.ix_(is_tied, free.roots[relation.follower])] = True
        for place, is_tied in self._by_category.items():
            is_told_of[is_tied, place] = True
        return np.asarray(is_told_of & self._is_unknown)

    def _filled_at_random(self, rng: np.random.Generator) -> Array:
        """Return the widened rows with a value in each unknown free cell, whatever follows."""
        free = self._free
        rows = np.where(self._is_unknown, np.nan, self._widened)
        # A category gets one of the levels that the row's labels allow.
        for place, recoding in free.categories.items():
            rows[:, place] = recoding.level_in(rows)
            has_a_choice = np.isnan(rows[:, place])
            allowed = recoding.allowed(rows[has_a_choice])
            scores = allowed * (1 + rng.random(allowed.shape))
            rows[has_a_choice, place] = np.argmax(scores, axis=1)
        # Any other gap gets the value of another row.
        for c in free.places:
            is_gap = np.isnan(rows[:, c])
            rows[is_gap, c] = rng.choice(rows[~is_gap, c], is_gap.sum())
        return rows

    def start(self) -> Array:
        """Return the core's rows, with values in the tied cells that suit their followers."""
        free = self._free
        rng = np.random.default_rng(0)
        rows = free.with_followers(self._filled_at_random(rng))
        kept = len(free.schema.kept)
        rows[:, :kept] = reconcile(free.schema, rows[:, :kept], self._is_unknown[:, :kept], rng)
        # A code such as -999 stays, since the engine knows it as a label.
        is_filled = self._is_tied & np.isnan(self._widened)
        return np.where(is_filled, rows, self._widened)[:, free.places]

    def _held_cells(self, width: int) -> Array:
        """Return which of the engine's cells only the ties may move, as tied row by cell."""
        spikes = self._core.arranged.spikes
        places = self._free.places
        # In the core's wide rows, a hidden label is tied where its column is.
        of_columns = self._is_tied[self.rows][:, places]
        is_tied = np.hstack([of_columns, of_columns[:, spikes.at]])
        is_gap = np.isnan(spikes.spread(self._widened[self.rows][:, places]))
        is_held = is_tied & is_gap

        held = np.zeros((len(self.rows), width), bool)
        for column, in_rows in enumerate(is_held.T):
            held[:, self._core.engine_cells(column)] = in_rows[:, None]
        return held

    def _checks(self, width: int) -> list[_Check]:
        """Return a check for each relation, in order, and then for each label that is recoded."""
        free = self._free
        make = _Checks(free, self._core, self._widened, width)
        checks = []
        for relation, is_tied in zip(free.schema.relations, self._by_relation.T, strict=True):
            checks.append(make.of_relation(relation, is_tied))
        for c, (place, _) in free.recoded.items():
            checks.append(make.of_recoded(c, self._by_category[place]))
        return checks

    def for_engine(self, is_gap: Array) -> Ties:
        """Return the conditions on the tied rows in the engine's form.

        `is_gap` says which of the engine's cells would be gaps if there were no ties, in all rows.
        """
        width = is_gap.shape[1]
        checks = self._checks(width)
        return Ties(
            rows=self.rows,
            is_gap=is_gap[self.rows],
            is_held=self._held_cells(width),
            first_level=self._core.first_level_column,
            lookups=[check.lookups for check in checks],
            is_open=np.hstack([check.is_open[self.rows] for check in checks]),
            known=np.column_stack([check.known[self.rows] for check in checks]),
            lower=np.column_stack([check.lower[self.rows] for check in checks]),
            upper=np.column_stack([check.upper[self.rows] for check in checks]),
        )
