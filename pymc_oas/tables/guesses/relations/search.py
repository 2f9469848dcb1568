"""Which columns to try as the sources of which."""

import itertools
import math
from collections.abc import Collection, Hashable, Iterator, Sequence

import numpy as np

from pymc_oas._types import Array
from pymc_oas.inputs.parameters import warn
from pymc_oas.tables.codebook.formulas import relation_text
from pymc_oas.tables.guesses.correlations import closest_columns
from pymc_oas.tables.guesses.relations.features import Feature, features_of
from pymc_oas.tables.guesses.relations.fitting import SPARE_ROWS, Fitted, as_relation, fit
from pymc_oas.tables.relations import FORMS, Relation

_SEARCHED_ROWS = 400  # on which sources are chosen
_CHECKED_ROWS = 3000  # on which a relation must then hold
_MONOTONE = 0.85  # the least rank correlation of a copy with its source, given a few slips
_MOST_ORIGINALS = 3  # that are tried for each copy
_EXACT = 1e-9  # the error below which two copies are equally close
_POWER_HANDICAP = 2  # times its error, so that a power must be clearly closer than a line
_MOST_IN_A_SUM = 40  # sources
_MOST_IN_A_PRODUCT = 4  # factors
_MOST_FOR_PRODUCTS = 60  # columns, beyond which products are not looked for
_MOST_CLOSE = 100  # most correlated columns, among which a sum's sources are looked for
_MOST_BESIDE = 20  # columns on either side, among which they are looked for too
_FEW_ROWS_HANDICAP = 3  # a share counts 1 + this / spare rows times, as few lower it by chance
_PROMISING = 0.1  # from this gain by its last source, a sum is put to the test
_RIDGE = 1e-10  # so that sources which are collinear can still be solved for
_NOTHING_NEW = 1e-9  # a candidate's variance beside the chosen sources, below which it adds none
_TINY = 1e-300  # the least that is divided by, or has its logarithm taken
_MOST_WARNED = 100  # columns, beyond which `warn_of_relations` does not look


def _left_with_gaps(known: Array, candidates: Array) -> tuple[Array, Array, Array]:
    """Return the sums of squares of the target and of each candidate, and their products.

    They are of what is left once the chosen sources are taken out. The target is last in `known`.
    """
    is_seen = ~np.isnan(candidates)
    candidates = np.where(is_seen, candidates, 0.0)
    size = known.shape[1]

    # For each candidate, the sums of products of the known columns and itself.
    products = (known[:, :, None] * known[:, None]).reshape(len(known), size * size)
    gram = np.empty((candidates.shape[1], size + 1, size + 1))
    gram[:, :size, :size] = (is_seen.T @ products).reshape(-1, size, size)
    gram[:, size, :size] = gram[:, :size, size] = candidates.T @ known
    gram[:, size, size] = np.sum(candidates**2, axis=0)

    # Regress the last two, the target and the candidate, on the others.
    weights = np.linalg.solve(gram[:, :-2, :-2] + _RIDGE * np.eye(size - 1), gram[:, :-2, -2:])
    left = gram[:, -2:, -2:] - gram[:, -2:, :-2] @ weights
    return left[:, 0, 0], left[:, 1, 1], left[:, 0, 1]


def _left_of_complete(known: Array, candidates: Array) -> tuple[Array, Array, Array]:
    """Return what `_left_with_gaps` does, by one regression, for candidates without gaps."""
    sources = known[:, :-1]
    others = np.hstack([known[:, -1:], candidates])
    gram = sources.T @ sources + _RIDGE * np.eye(sources.shape[1])
    left = others - sources @ (np.linalg.inv(gram) @ (sources.T @ others))
    squares = np.einsum("ij,ij->j", left, left)
    return squares[0], squares[1:], left[:, 0] @ left[:, 1:]


def _count_gaps(columns: Array) -> Array:
    """Return how many gaps each column has. Most tables have none, which is quicker to see."""
    is_gap = np.isnan(columns)
    return is_gap.sum(axis=0) if is_gap.any() else np.zeros(columns.shape[1], int)


def _shares_left(target: Array, chosen: Array, candidates: Array) -> tuple[Array, Array]:
    """Return the share of the target's residual that each candidate leaves, and the spare rows.

    Each candidate is judged on the rows where it, the target and the chosen sources are all seen.
    """
    known = np.column_stack([np.ones(len(target)), chosen, target])
    is_complete = ~np.isnan(known).any(axis=1)
    if not is_complete.all():
        known = known[is_complete]
        candidates = candidates[is_complete]
    gaps = _count_gaps(candidates)
    left_of = _left_with_gaps if gaps.any() else _left_of_complete
    of_target, of_candidates, products = left_of(known, candidates)
    shares = 1 - products**2 / np.maximum(of_target * of_candidates, _TINY)
    spare_rows = len(known) - gaps - known.shape[1]
    is_usable = (spare_rows >= SPARE_ROWS) & (of_candidates > _NOTHING_NEW * len(known))
    return np.where(is_usable, np.clip(shares, _TINY, 1), 1.0), np.maximum(spare_rows, 0)


def _checked_fit(target: Feature, sources: Sequence[Feature]) -> Fitted | None:
    """Return the fit to all rows, if that to the first ones holds."""
    if len(target.values) > _SEARCHED_ROWS:
        first = [x.first(_SEARCHED_ROWS) for x in (target, *sources)]
        if fit(first[0], first[1:]) is None:
            return None
    return fit(target, sources)


def _without_idle(fitted: Fitted) -> Fitted:
    """Return the relation with each source dropped that it holds without."""
    target, *sources = fitted.features
    for idle in sources:
        fewer = [x for x in fitted.features[1:] if x is not idle]
        if fewer:
            fitted = _checked_fit(target, fewer) or fitted
    return fitted


def _search_sum(target: Feature, pool: Sequence[Feature], most: int) -> Fitted | None:
    """Return the target as a sum of at most `most` features of the pool, or None.

    It adds the source that explains most, until only rounding is left or none beats chance.
    """
    pool = [x for x in pool if x.column != target.column]
    if not pool:
        return None
    values = np.array([x.values[:_SEARCHED_ROWS] for x in pool]).T
    by_chance = 2 * math.log(len(pool))  # about the largest of so many chi-squares
    chosen: list[int] = []
    while len(chosen) < min(most, len(pool)):
        shares, spare_rows = _shares_left(target.values[:_SEARCHED_ROWS], values[:, chosen], values)
        if np.max(-spare_rows * np.log(shares)) <= by_chance:
            return None
        handicaps = 1 + _FEW_ROWS_HANDICAP / np.maximum(spare_rows, 1)
        best = int(np.argmin(shares * handicaps))
        chosen.append(best)
        if shares[best] < 1 - _PROMISING:
            fitted = _checked_fit(target, [pool[i] for i in chosen])
            if fitted:
                return _without_idle(fitted)
    return None


def _error_of_copy(fitted: Fitted) -> float:
    """Return the error by which copies are compared. A power can pass for a line or a square."""
    error = max(fitted.error, _EXACT)
    is_power = fitted.features[0].form == "log"
    return error * _POWER_HANDICAP if is_power else error


class _Search:
    """A search for relations among a pool of features.

    Each follower leaves the pool as it is found, so that no sum is in terms of one.
    """

    def __init__(self, rows: Array, are_labels: Collection[int], forms: Sequence[str]) -> None:
        usable = np.flatnonzero(np.sum(~np.isnan(rows), axis=0) > SPARE_ROWS).tolist()
        self._are_labels = are_labels
        self._pool: dict[int, list[Feature]] = {}
        for c in usable:
            own_forms = ["plain"] if c in are_labels else forms
            self._pool[c] = list(features_of(c, rows[:, c], own_forms, is_exact=c in are_labels))
        self._closest, self._correlations = closest_columns(rows[:_SEARCHED_ROWS], _MOST_CLOSE)
        self.found: list[Relation] = []

    def _features(self, c: int, form: str) -> list[Feature]:
        """Return a column's feature of this form, as a list that is empty if the pool has none."""
        return [feature for feature in self._pool.get(c, ()) if feature.form == form]

    def _sources_for(self, c: int, form: str) -> list[Feature]:
        """Return the features of one form that a column may be a sum of."""
        beside = range(c - _MOST_BESIDE, c + _MOST_BESIDE + 1)
        near = sorted({*self._closest[c].tolist(), *beside})
        return [feature for other in near for feature in self._features(other, form)]

    def _copies(self, c: int) -> Iterator[Fitted | None]:
        """Yield the fits of a column to the single columns that it rises or falls with."""
        monotone = self._closest[c][np.abs(self._correlations[c]) > _MONOTONE].tolist()
        originals = [other for other in monotone if other != c and other in self._pool]
        for other in originals[:_MOST_ORIGINALS]:
            for source, target in itertools.product(self._pool[other], self._pool[c]):
                is_power = target.form == source.form == "log"
                if target.form == "plain" or is_power:
                    yield _checked_fit(target, [source])

    def copy(self, c: int) -> Fitted | None:
        """Return the column as a line, a logarithm, a square or a power of one other."""
        fits = [fitted for fitted in self._copies(c) if fitted]
        # A curve over a short range passes for a line, so the closest fit wins.
        return min(fits, key=_error_of_copy, default=None)

    def sum(self, c: int) -> Fitted | None:
        """Return the column as a weighted sum of others."""
        targets = self._features(c, "plain")
        if not targets:
            return None
        return _search_sum(targets[0], self._sources_for(c, "plain"), _MOST_IN_A_SUM)

    def product(self, c: int) -> Fitted | None:
        """Return the column as a product of powers of others, or as the logarithm of one."""
        if len(self._pool) > _MOST_FOR_PRODUCTS:
            return None
        for target in self._features(c, "log") + self._features(c, "plain"):
            if fitted := _search_sum(target, self._sources_for(c, "log"), _MOST_IN_A_PRODUCT):
                return fitted
        return None

    def run(self, may_follow: Collection[int]) -> None:
        """Look for copies, then sums, then products. Later columns tend to follow."""
        for search in (self.copy, self.sum, self.product):
            for c in sorted(may_follow, reverse=True):
                if c not in self._pool:
                    continue
                if fitted := search(c):
                    self._take(fitted, may_follow)

    def _take(self, fitted: Fitted, may_follow: Collection[int]) -> None:
        """Add a fit to those found and drop its follower from the pool, if that may follow so."""
        relation = as_relation(fitted, may_follow)
        # Of a label and an amount, it is the amount that is computed.
        has_amounts = any(c not in self._are_labels for c in relation.sources)
        # In a codebook, a label that follows just the name of another is fixed by it, with no slip.
        is_refused = relation.follower in self._are_labels and (has_amounts or relation.is_a_name)
        if relation.sources and not is_refused:
            self.found.append(relation)
            del self._pool[relation.follower]


def guess_relations(
    rows: Array,
    may_follow: Collection[int],
    are_labels: Collection[int] = (),
    forms: Sequence[str] = tuple(FORMS),
) -> list[Relation]:
    """Return the relations among these columns. One that can take no part is all NaN.

    Columns that `are_labels` hold their labels' numbers, which are exact and have no other form.
    """
    shuffled = rows[np.random.default_rng(0).permutation(len(rows))]
    taking_part = ~np.isnan(rows).all(axis=0)
    gaps_in_row = np.isnan(shuffled[:, taking_part]).sum(axis=1)
    fullest_first = np.argsort(gaps_in_row, kind="stable")
    search = _Search(shuffled[fullest_first[:_CHECKED_ROWS]], are_labels, forms)
    search.run(may_follow)
    return search.found


def warn_of_relations(variates: Array, names: Sequence[Hashable], remedy: str) -> None:
    """Warn of sums among columns that a full covariance will take as they are."""
    if not 1 < len(names) <= _MOST_WARNED:
        return
    for relation in guess_relations(variates, range(len(names)), forms=["plain"]):
        warn(
            f"In `observed`, {names[relation.follower]} = {relation_text(relation, names)}. The "
            f"rows have no spread along that, which can merge all clusters into one. {remedy}"
        )
