"""What a follower says of its sources in the rows where several of them are missing.

A follower counts to within a window about its value, so that proposals can meet it. The window is
a quarter of the spread of the missing part at most, which adds a two-hundredth to that variance.
A label counts exactly, and so do a spike and a sum of a few whole numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.ties import TABLE_SIZE, Lookup, Ties
from pymc_oas.kernels.table.bound import Mixed
from pymc_oas.kernels.table.followers.free import FreeColumns
from pymc_oas.tables.completing import deduce, reconcile
from pymc_oas.tables.relations import Relation, Term

_WINDOW = 0.25  # of the standard deviation of the terms that are missing
_WINDOW_SHARE = 1 / 16  # and at most this share of the follower's values, which may be skewed


def _tabulated(function: Callable[[Array], Array], seen: Array) -> tuple[float, float, Array]:
    """Return the start, the step and the values of a table that reaches well beyond those seen."""
    low, high = np.nanmin(seen), np.nanmax(seen)
    reach = (high - low) or 1.0
    grid = np.linspace(low - reach, high + reach, TABLE_SIZE)
    return float(grid[0]), float(grid[1] - grid[0]), function(grid)


@dataclass(frozen=True)
class _Check:
    """A sum of lookups, and its bounds in each row."""

    lookups: list[Lookup]
    is_open: Array  # row by lookup. One that is not counts in `known`
    known: Array
    lower: Array
    upper: Array


class _Checks:
    def __init__(self, free: FreeColumns, core: Mixed, widened: Array, width: int) -> None:
        self._free, self._core, self._rows, self._width = free, core, widened, width
        self._is_unknown = free.is_unknown(widened)
        self._variates = core.variates(widened[:, free.places])
        self._numbers = {x.follower: n for n, x in enumerate(free.schema.relations)}

    def _of_category(self, place: int, values: Array) -> Lookup:
        return Lookup(self._core.engine_column(self._free.places.index(place)), 0.0, 1.0, values)

    def _of_variate(self, term: Term) -> Lookup:
        core, column = self._core, self._free.columns[term.column]
        own = self._free.places.index(term.column)
        table = _tabulated(
            lambda variates: term.of(column.scale.value(variates), column),
            self._variates[:, core.numeric.index(own)],
        )
        if not column.spikes:
            return Lookup(core.engine_column(own), *table)
        hidden = len(core.schema.kept) + core.spikes.at.index(own)
        at_spikes = term.of(np.array([np.nan, *column.spikes]), column)
        return Lookup(core.engine_column(own), *table, core.engine_column(hidden), at_spikes)

    def _of_follower(self, term: Term) -> Lookup:
        """It reads the sum of that follower's own check, which comes earlier."""
        columns, relation = self._free.columns, self._free.relation_of[term.column]
        own_term = relation.terms[0].of(self._rows[:, term.column], columns[term.column])
        table = _tabulated(
            lambda total: term.of(relation.follow(total, columns), columns[term.column]),
            -own_term - relation.constant,
        )
        return Lookup(self._width + self._numbers[term.column], *table)

    def _lookup(self, term: Term) -> Lookup:
        free, column = self._free, self._free.columns[term.column]
        if term.column in free.relation_of:
            return self._of_follower(term)
        if column.kind != "category":
            return self._of_variate(term)
        place, codes = free.recoded.get(term.column, (term.column, np.arange(len(column.levels))))
        return self._of_category(place, term.of(codes.astype(float), column))

    def _half_windows(self, relation: Relation, wanted: Array, is_open: Array) -> Array:
        column = self._free.columns[relation.follower]
        spreads = np.array([term.spread for term in relation.terms[1:]])
        by_spread = _WINDOW * np.sqrt(is_open @ spreads**2)
        seen = np.sort(wanted[~np.isnan(wanted)])
        rank = (seen.searchsorted(wanted, "left") + seen.searchsorted(wanted, "right")) / 2
        reach = _WINDOW_SHARE * len(seen) / 2
        low, high = (np.interp(rank + x, np.arange(len(seen)) + 0.5, seen) for x in (-reach, reach))
        is_jump = np.isin(self._rows[:, relation.follower], column.jumps)
        half = np.where(is_jump, 0.0, np.minimum(by_spread, high - low) / 2)
        return np.asarray(np.maximum(half, relation.slack))

    def of_relation(self, relation: Relation, is_tied: Array) -> _Check:
        parts = relation.parts(self._rows, self._free.columns)
        is_open = self._is_unknown[:, relation.sources]
        wanted = -parts[:, 0] - relation.constant
        half = np.where(is_tied, self._half_windows(relation, wanted, is_open), np.inf)
        wanted = np.where(is_tied, wanted, 0.0)
        lookups = [self._lookup(term) for term in relation.terms[1:]]
        return _Check(
            lookups, is_open, np.nansum(parts[:, 1:], axis=1), wanted - half, wanted + half
        )

    def of_recoded(self, c: int, is_tied: Array) -> _Check:
        place, codes = self._free.recoded[c]
        seen = self._rows[:, c]
        is_tied = is_tied & ~np.isnan(seen)
        lower, upper = np.where(is_tied, seen, -np.inf), np.where(is_tied, seen, np.inf)
        lookup = self._of_category(place, codes.astype(float))
        return _Check([lookup], is_tied[:, None], np.zeros(len(seen)), lower, upper)


class TiedRows:
    """The rows of a table in which followers tell of gaps that they do not fill."""

    def __init__(self, free: FreeColumns, core: Mixed, rows: Array) -> None:
        self._free, self._core = free, core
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
        free, rng = self._free, np.random.default_rng(0)
        is_unknown = free.is_unknown(self._widened)
        rows = np.where(is_unknown, np.nan, self._widened)
        for place, recoding in free.categories.items():
            allowed = recoding.allowed(rows)
            rows[:, place] = np.argmax(allowed * (1 + rng.random(allowed.shape)), axis=1)
        for c in free.places:
            is_gap = np.isnan(rows[:, c])
            rows[is_gap, c] = rng.choice(rows[~is_gap, c], is_gap.sum())
        rows, kept = free.with_followers(rows), len(free.schema.kept)
        rows[:, :kept] = reconcile(free.schema, rows[:, :kept], is_unknown[:, :kept], rng)
        return np.where(self._is_tied, rows, self._widened)[:, free.places]

    def _held_cells(self, width: int) -> Array:
        """Return, for these rows, the engine's cells that only the ties may move."""
        core = self._core
        is_tied = self._is_tied[self.rows][:, self._free.places]
        is_tied = np.hstack([is_tied, is_tied[:, core.spikes.at]])
        is_tied &= np.isnan(core.spikes.spread(self._widened[self.rows][:, self._free.places]))
        held = np.zeros((len(self.rows), width), bool)
        for c, own in enumerate(is_tied.T):
            held[:, core.engine_column(c)] = own
            held[:, [*core.numeric, *core.labelled].index(c)] = own  # its residual, under effects
        return held

    def for_engine(self, is_gap: Array) -> Ties:
        """`is_gap` says which of the engine's cells would be gaps if there were no ties."""
        free, width = self._free, is_gap.shape[1]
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
