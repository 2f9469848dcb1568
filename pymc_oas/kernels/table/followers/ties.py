"""What a follower says of its sources in the rows where several of them are missing.

A follower counts to within a window about its value, so that proposals can meet it. The window is
a quarter of the spread of the missing part at most, which adds a two-hundredth to that variance.
A label counts exactly, and so do a spike and a sum of a few whole numbers.

Columns go by four numberings here: in a widened row, among the free columns, in the core's wide
row, which adds the hidden labels of its spikes, and in the engine's row.
"""

from collections.abc import Callable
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
_WINDOW = 0.25  # of the standard deviation of the terms that are missing
_WINDOW_SHARE = 1 / 16  # and at most this share of the follower's values, which may be skewed


def _tabulated(function: Callable[[Array], Array], seen: Array) -> tuple[Array, Array]:
    """Return knots that are close where values were seen and reach well beyond, with a table."""
    seen = seen[np.isfinite(seen)]
    layers = [np.quantile(seen, np.linspace(0, 1, _KNOTS))]
    for outside in (0.05, 0):  # the first is safe from outliers
        low, high = np.quantile(seen, [outside, 1 - outside])
        reach = _REACH * ((high - low) or 1.0)
        layers.append(np.linspace(low - reach, high + reach, _KNOTS))
    knots = np.unique(layers)
    return knots, function(knots)


@dataclass(frozen=True)
class _Check:
    """A sum of lookups, and its bounds in each row."""

    lookups: list[Lookup]
    is_open: Array  # row by lookup. One that is not counts in `known`
    known: Array
    lower: Array
    upper: Array


class _Checks:
    def __init__(self, free: FreeColumns, core: Spiked, widened: Array, width: int) -> None:
        self._free = free
        self._core = core
        self._rows = widened
        self._width = width
        self._is_unknown = free.is_unknown(widened)
        self._variates = core.arranged.variates(widened[:, free.places])
        self._numbers = {x.follower: n for n, x in enumerate(free.schema.relations)}

    def _of_category(self, place: int, values: Array) -> Lookup:
        cell = self._core.engine_cells(self._free.places.index(place))[0]
        return Lookup(cell, np.arange(len(values), dtype=float), values)

    def _of_variate(self, term: Term) -> Lookup:
        core = self._core
        column = self._free.columns[term.column]
        own = self._free.places.index(term.column)
        table = _tabulated(
            lambda variates: term.of(column.scale.value(variates), column),
            self._variates[:, core.arranged.numeric.index(own)],
        )
        cell = core.engine_cells(own)[0]
        if not column.spikes:
            return Lookup(cell, *table)
        hidden = len(core.schema.kept) + core.arranged.spikes.at.index(own)
        at_spikes = term.of(np.array([np.nan, *column.spikes]), column)
        return Lookup(cell, *table, core.engine_cells(hidden)[0], at_spikes)

    def _of_follower(self, term: Term) -> Lookup:
        """It reads the sum of that follower's own check, which comes earlier."""
        columns = self._free.columns
        relation = self._free.relation_of[term.column]
        own_term = relation.terms[0].of(self._rows[:, term.column], columns[term.column])
        table = _tabulated(
            lambda total: term.of(relation.follow(total, columns), columns[term.column]),
            -own_term - relation.constant,
        )
        return Lookup(self._width + self._numbers[term.column], *table)

    def _lookup(self, term: Term) -> Lookup:
        free = self._free
        column = self._free.columns[term.column]
        if term.column in free.relation_of:
            return self._of_follower(term)
        if column.kind != "category":
            return self._of_variate(term)
        place, codes = free.recoded.get(term.column, (term.column, np.arange(len(column.levels))))
        return self._of_category(place, term.of(codes.astype(float), column))

    def _half_windows(self, relation: Relation, wanted: Array, is_open: Array) -> Array:
        free = self._free
        spreads = np.array([term.spread for term in relation.terms[1:]])
        by_spread = _WINDOW * np.sqrt(is_open @ spreads**2)
        seen = np.sort(wanted[np.isfinite(wanted)])
        rank = (seen.searchsorted(wanted, "left") + seen.searchsorted(wanted, "right")) / 2
        reach = _WINDOW_SHARE * len(seen) / 2
        low, high = (np.interp(rank + x, np.arange(len(seen)) + 0.5, seen) for x in (-reach, reach))
        # A common value must be met exactly, if the missing sources can give one value often.
        is_jump = np.isin(self._rows[:, relation.follower], free.columns[relation.follower].jumps)
        is_common = is_jump | (high == low)
        can_be_met = ~(is_open & [not free.has_atoms(c) for c in relation.sources]).any(axis=1)
        windows = np.where(is_common, by_spread * ~can_be_met, np.minimum(by_spread, high - low))
        return np.asarray(np.maximum(windows / 2, relation.slack))

    def of_relation(self, relation: Relation, is_tied: Array) -> _Check:
        parts = relation.parts(self._rows, self._free.columns)
        is_open = self._is_unknown[:, relation.sources]
        wanted = -parts[:, 0] - relation.constant
        half = self._half_windows(relation, wanted, is_open)
        limits = {side: np.where(is_tied, wanted + side * half, side * np.inf) for side in SIDES}
        for side, end in self._free.columns[relation.follower].bounds.items():
            limits[side][self._rows[:, relation.follower] == end.value] = side * np.inf
        lookups = [self._lookup(term) for term in relation.terms[1:]]
        known = np.nansum(parts[:, 1:], axis=1)
        return _Check(lookups, is_open, known, limits[LOWER], limits[UPPER])

    def of_recoded(self, c: int, is_tied: Array) -> _Check:
        place, codes = self._free.recoded[c]
        seen = self._rows[:, c]
        is_tied = is_tied & ~np.isnan(seen)
        lower, upper = np.where(is_tied, seen, -np.inf), np.where(is_tied, seen, np.inf)
        lookup = self._of_category(place, codes.astype(float))
        return _Check([lookup], is_tied[:, None], np.zeros(len(seen)), lower, upper)


class TiedRows:
    """The rows of a table in which followers tell of gaps that they do not fill."""

    def __init__(self, free: FreeColumns, core: Spiked, rows: Array) -> None:
        self._free = free
        self._core = core
        self._widened = free.widen(deduce(free.schema, rows))
        self._by_relation = free.ties(self._widened)
        self._by_category = {
            place: recoding.is_partly_known(self._widened)
            for place, recoding in free.categories.items()
        }
        self._is_tied = np.zeros(self._widened.shape, bool)  # the free cells that they tell of
        for relation, is_tied in zip(free.schema.relations, self._by_relation.T, strict=True):
            self._is_tied[np.ix_(is_tied, free.roots[relation.follower])] = True
        for place, is_tied in self._by_category.items():
            self._is_tied[is_tied, place] = True
        self._is_tied &= free.is_unknown(self._widened)
        self.rows = np.flatnonzero(self._is_tied.any(axis=1))

    def start(self) -> Array:
        """Return the core's rows, with values in the tied cells that suit their followers."""
        free = self._free
        rng = np.random.default_rng(0)
        is_unknown = free.is_unknown(self._widened)
        rows = np.where(is_unknown, np.nan, self._widened)
        for place, recoding in free.categories.items():
            rows[:, place] = recoding.level_in(rows)
            is_open = np.isnan(rows[:, place])
            allowed = recoding.allowed(rows[is_open])
            rows[is_open, place] = np.argmax(allowed * (1 + rng.random(allowed.shape)), axis=1)
        for c in free.places:
            is_gap = np.isnan(rows[:, c])
            rows[is_gap, c] = rng.choice(rows[~is_gap, c], is_gap.sum())
        rows = free.with_followers(rows)
        kept = len(free.schema.kept)
        rows[:, :kept] = reconcile(free.schema, rows[:, :kept], is_unknown[:, :kept], rng)
        # A code such as -999 stays, since the engine knows it as a label.
        is_filled = self._is_tied & np.isnan(self._widened)
        return np.where(is_filled, rows, self._widened)[:, free.places]

    def _held_cells(self, width: int) -> Array:
        """Return, for these rows, the engine's cells that only the ties may move."""
        spikes = self._core.arranged.spikes
        is_tied = self._is_tied[self.rows][:, self._free.places]
        is_tied = np.hstack([is_tied, is_tied[:, spikes.at]])
        is_tied &= np.isnan(spikes.spread(self._widened[self.rows][:, self._free.places]))
        held = np.zeros((len(self.rows), width), bool)
        for c, own in enumerate(is_tied.T):
            held[:, self._core.engine_cells(c)] = own[:, None]
        return held

    def for_engine(self, is_gap: Array) -> Ties:
        """`is_gap` says which of the engine's cells would be gaps if there were no ties."""
        free = self._free
        width = is_gap.shape[1]
        build = _Checks(free, self._core, self._widened, width)
        pairs = zip(free.schema.relations, self._by_relation.T, strict=True)
        checks = [build.of_relation(relation, is_tied) for relation, is_tied in pairs]
        checks += [build.of_recoded(c, self._by_category[x]) for c, (x, _) in free.recoded.items()]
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
