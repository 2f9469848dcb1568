"""Making rows keep to the relations among their columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array
from pymc_oas.tables.relations import Relation, Term
from pymc_oas.tables.schema import Schema

NO_COLUMN = -1
_VAGUE = 0.3  # a source is not deduced if its error would pass this share of its spread
_ROUNDS = 8  # over relations that share a column
_TINY = 1e-300  # the least that is divided by


@dataclass(frozen=True)
class Deduction:
    """Rows in which each gap is filled that the relations leave no choice in."""

    rows: Array
    filled: Array  # row by relation: the column that it filled, or NO_COLUMN

    def is_open(self, schema: Schema) -> Array:
        """Return which cells may yet vary: the gaps, and those from a relation that rows miss."""
        is_open = np.isnan(self.rows)
        for relation, filled in zip(schema.relations, self.filled.T, strict=True):
            if relation.misses:
                rows = np.flatnonzero(filled != NO_COLUMN)
                is_open[rows, filled[rows]] = True
        return np.asarray(is_open)


def _ways_to_deduce(relations: Sequence[Relation]) -> list[tuple[int, Term]]:
    """Return each relation's number with each term that it can give, the most precise first."""
    ways = []
    for number, relation in enumerate(relations):
        for term in relation.terms:
            if term.column == relation.follower or relation.error <= _VAGUE * term.spread:
                ways.append((number, term))

    def relative_error(way: tuple[int, Term]) -> float:
        number, term = way
        return relations[number].error / term.spread

    return sorted(ways, key=relative_error)


def _deduce_term(schema: Schema, relation: Relation, term: Term, rows: Array) -> Array:
    """Fill this term's column in place where it is the only unknown, and return those rows."""
    gaps = np.flatnonzero(np.isnan(rows[:, term.column]))
    if not len(gaps):
        return gaps
    parts = relation.parts(rows[gaps], schema.kept)
    is_alone = np.isnan(parts).sum(axis=1) == 1
    if term.column != relation.follower:
        # Where a factor of 0 explains a product of 0, another factor may be anything.
        is_alone &= ~np.isinf(parts[:, 1:]).any(axis=1)
    wanted = -relation.constant - np.nansum(parts[is_alone], axis=1)
    column = schema.kept[term.column]
    deduced = gaps[is_alone]
    rows[deduced, term.column] = term.value_for(
        wanted, column, is_rounded=True, slack=relation.slack
    )
    return np.asarray(deduced)


def deduction(schema: Schema, rows: Array, recorded: bool = True) -> Deduction:
    """Return the rows with all that follows from their cells, and what gave each new cell.

    In rows that were `recorded` as the data were, a score that skipped some gaps is itself a gap.
    """
    filled = np.full((len(rows), len(schema.relations)), NO_COLUMN)
    ways = _ways_to_deduce(schema.relations)
    rows = rows.copy()
    for relation in schema.relations:
        if recorded and relation.skips_gaps:
            source_terms = relation.parts(rows, schema.kept)[:, 1:]
            rows[np.isnan(source_terms).any(axis=1), relation.follower] = np.nan
    while True:
        gaps_before = np.isnan(rows).sum()
        for recoding in schema.recodings:
            rows = recoding.filled(rows, recoding.level_in(rows))
        for number, term in ways:
            deduced = _deduce_term(schema, schema.relations[number], term, rows)
            filled[deduced, number] = term.column
        if np.isnan(rows).sum() == gaps_before:
            return Deduction(rows, filled)


def deduce(schema: Schema, rows: Array, recorded: bool = True) -> Array:
    """Return the rows, with each gap filled that the relations leave no choice in."""
    return deduction(schema, rows, recorded).rows if schema.followers else rows


class _Reconciler:
    """Moves the free cells of complete rows, in place."""

    def __init__(
        self, schema: Schema, rows: Array, is_free: Array, rng: np.random.Generator | None
    ) -> None:
        self._columns = schema.kept
        self._relations = schema.relations
        self._rows = rows
        self._are_draws = rng is not None
        self._is_free = is_free.copy()
        for recoding in schema.recodings:  # to move one of these would break the recoding
            self._is_free[:, recoding.members] = False
        # By follower, how far each drawn row is to miss its relation.
        self._misses: dict[int, Array] = {}
        if rng is not None:
            for relation in schema.relations:
                if relation.misses:
                    self._misses[relation.follower] = rng.choice(relation.misses, len(rows))

    def _is_rounded(self, c: int) -> bool:
        """Return whether the column's values lie on its grid. A mean need not, if it is a float."""
        return self._are_draws or self._columns[c].dtype.kind in "iu"

    def round_members(self) -> None:
        """Round the free cells, since rounding later to a dtype would break a relation."""
        for c in {c for relation in self._relations for c in relation.columns}:
            if not self._columns[c].levels:
                is_free = self._is_free[:, c]
                values = self._rows[is_free, c]
                rounded = self._columns[c].nearest(values, self._is_rounded(c), slack=0.0)
                self._rows[is_free, c] = rounded

    def _compute_follower(self, relation: Relation, may_move: Array) -> None:
        """Give the follower the value that its sources have for it, in the rows that `may_move`."""
        c = relation.follower
        total = relation.parts(self._rows, self._columns)[:, 1:].sum(axis=1)
        total += self._misses.get(c, 0.0)
        at = may_move & ~np.isnan(total)
        self._rows[at, c] = relation.follow(total[at], self._columns, self._is_rounded(c))

    def compute_followers(self) -> None:
        """Give each follower that is free the value that its sources have for it."""
        for relation in self._relations:
            self._compute_follower(relation, self._is_free[:, relation.follower])

    def _excess(self, relation: Relation) -> Array:
        """Return each row's sum of the terms, or 0 where that is near enough."""
        excess = relation.excess(self._rows, self._columns)
        slack = relation.slack
        if relation.follower in self._misses:
            excess += self._misses[relation.follower]
            slack = self._columns[relation.follower].step / 2
        return np.where(np.isfinite(excess) & (np.abs(excess) > slack), excess, 0.0)

    def _make_a_factor_vanish(self, relation: Relation) -> None:
        """Where a product is 0 and no factor is, set the first free factor that can be so to 0."""
        for term in relation.terms[1:]:
            if term.may_vanish and 0 in self._columns[term.column].jumps:
                is_unexplained = relation.excess(self._rows, self._columns) == np.inf
                self._rows[is_unexplained & self._is_free[:, term.column], term.column] = 0.0

    def _share_out(self, relation: Relation, may_move: Array, is_in_turn: bool) -> None:
        """Move sources against the excess: in proportion, or each in turn by all that it can.

        `may_move` is row by source.
        """
        terms = relation.terms[1:]
        if is_in_turn:
            shares = may_move.astype(float)
        else:
            # Each takes its share of what is left for it and the later ones, by their variances.
            variances = may_move * [term.spread**2 for term in terms]
            variance_left = np.cumsum(variances[:, ::-1], axis=1)[:, ::-1]
            shares = variances / np.maximum(variance_left, _TINY)
        for term, share in zip(terms, shares.T, strict=True):
            change = share * self._excess(relation)
            at = change != 0
            if at.any():
                c = term.column
                wanted = term.of(self._rows[at, c], self._columns[c]) - change[at]
                self._rows[at, c] = term.value_for(
                    wanted, self._columns[c], self._is_rounded(c), relation.slack
                )

    def move_sources(self) -> bool:
        """Make the sources suit their followers, and return whether any cell moved."""
        before = self._rows.copy()
        for relation in reversed(self._relations):  # a source may itself follow from others
            # A free follower keeps up with its sources, unless it has just been moved as one.
            c = relation.follower
            is_unmoved = self._rows[:, c] == before[:, c]
            self._compute_follower(relation, self._is_free[:, c] & is_unmoved)
            self._make_a_factor_vanish(relation)
            if not self._excess(relation).any():
                continue
            is_free = self._is_free[:, relation.sources]
            jumps = [np.isin(self._rows[:, x], self._columns[x].jumps) for x in relation.sources]
            # A value at a spike or a bound stays there, if the others can make up the sum.
            is_ordinary = is_free & ~np.column_stack(jumps)
            self._share_out(relation, is_ordinary, is_in_turn=False)
            self._share_out(relation, is_ordinary, is_in_turn=True)
            self._share_out(relation, is_free, is_in_turn=True)
        return not np.array_equal(before, self._rows, equal_nan=True)


def reconcile(
    schema: Schema, rows: Array, is_free: Array, rng: np.random.Generator | None = None
) -> Array:
    """Return complete rows with their free cells moved until the relations hold, or cannot.

    With `rng` the rows are draws, and miss a relation as often as the data do. Without, they are
    means. Their labels must keep to the recodings already.
    """
    if not schema.relations:
        return rows
    rows = rows.copy()
    reconciler = _Reconciler(schema, rows, is_free, rng)
    reconciler.round_members()
    for _ in range(_ROUNDS):
        reconciler.compute_followers()
        if not reconciler.move_sources():
            break
    return rows
