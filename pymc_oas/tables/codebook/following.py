"""The relations and the recodings that a codebook's `follows` declares, fitted to the table."""

import graphlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_oas._types import Array
from pymc_oas.tables.codebook import formulas
from pymc_oas.tables.codebook.faults import CellError, Faults
from pymc_oas.tables.codebook.formulas import Dummies, FormulaError
from pymc_oas.tables.columns import Column
from pymc_oas.tables.labels import name_rows
from pymc_oas.tables.recodings import Recoding
from pymc_oas.tables.relations import Relation
from pymc_oas.tables.schema import Schema

SLIPS = 0.02  # the share of rows that may break a relation
_LARGEST_ERROR = 0.4  # of a relation, as a share of its follower's standard deviation
_FEW_ROWS = 0.1  # at either end of the misses, which do not count toward their range
_SLIGHT = 0.01  # of the follower's standard deviation: an offset that does no harm
_OFFSET_IN_RANGES = 2  # times the range of the misses, from which their median is an offset
_OFFSET_IN_STEPS = 0.75  # of the follower's grid, as rounding always one way gives half a step
_LEAST_SPREAD = 1e-150  # of a term, so that one can divide by its square
_MISSES = 100  # quantiles that stand for the law of the misses
_LARGEST_MISS = 4  # times the error, beyond a step of the grid. A larger one is a slip


def cross_table(source: Array, follower: Array, sizes: tuple[int, int]) -> Array:
    """Return the number of rows with each pair of codes. `sizes` are the numbers of levels."""
    pairs = source * sizes[1] + follower
    pairs = pairs[~np.isnan(pairs)].astype(int)
    return np.bincount(pairs, minlength=sizes[0] * sizes[1]).reshape(sizes)


def _misses_of(relation: Relation, parts: Array, columns: Sequence[Column]) -> tuple[float, ...]:
    """Return equally likely amounts by which a rounded follower misses what its sources give.

    `parts` has the terms of the complete rows. There are no misses if the relation always holds.
    """
    follower = columns[relation.follower]
    if not len(parts) or not follower.step or relation.terms[0].form != "plain":
        return ()
    observed = -parts[:, 0]  # the follower's term has the weight -1
    misses = observed - relation.follow(parts[:, 1:].sum(axis=1), columns)
    misses = misses[np.abs(misses) <= _LARGEST_MISS * relation.error + follower.step / 2]
    if not len(misses):
        return ()
    even_shares = (np.arange(_MISSES) + 0.5) / _MISSES
    quantiles = np.quantile(misses, even_shares, method="nearest")
    steps = np.round(quantiles / follower.step)
    return tuple((steps * follower.step).tolist()) if steps.any() else ()


def _check_terms(relation: Relation, rows: Array, columns: Sequence[Column]) -> None:
    """Refuse a relation in which some column cannot play its part."""
    for term in relation.terms:
        column = columns[term.column]
        if column.levels and not column.numbers:
            raise FormulaError(f"but {column.name!r} has labels, and no numbers. Set it to None")
        values = column.as_numbers(rows[:, term.column]) if column.levels else rows[:, term.column]
        if term.form == "square" and np.any((values < 0) & ~column.is_code(values)):
            raise FormulaError(f"but {column.name!r} is negative in places. Set it to None")
    follower = columns[relation.follower]
    if follower.codes:
        raise FormulaError("but the column has codes for a missing value. Make those NaN")
    if follower.kind == "ordinal":
        raise FormulaError('but the column is "ordinal". Make it "category", or set it to None')


def _check_centred(excess: Array, spread: float, follower: Column) -> None:
    """Refuse a formula that is off by the same amount in most rows, as with a wrong constant."""
    excess = excess[np.isfinite(excess)]
    if not len(excess):
        return
    low, middle, high = np.quantile(excess, [_FEW_ROWS, 0.5, 1 - _FEW_ROWS])
    allowed = max(
        _OFFSET_IN_RANGES * (high - low), _OFFSET_IN_STEPS * follower.step, _SLIGHT * spread
    )
    if abs(middle) > allowed:
        raise FormulaError(f"which is off by {middle:.3g} in most rows. Mend it, or set it to None")


def _error_without_slips(excess: Array) -> float:
    """Return the root mean square of the rows' excess, less gaps and the worst few rows."""
    sizes = np.sort(np.abs(excess[~np.isnan(excess)]))
    kept = sizes[: round(len(sizes) * (1 - SLIPS))]
    return float(np.sqrt(np.mean(kept**2))) if len(kept) else 0.0


def _fitted(relation: Relation, rows: Array, columns: Sequence[Column]) -> Relation:
    """Return the relation with its spreads, its error and its misses in these rows."""
    _check_terms(relation, rows, columns)
    relation = relation.with_vanishing_factors()
    parts = relation.parts(rows, columns)
    parts[np.isinf(parts)] = np.nan
    if np.isnan(parts).all(axis=0).any():
        raise FormulaError("which has no value in any row. Mend it, or set it to None")
    spreads = np.maximum(np.nanstd(parts, axis=0), _LEAST_SPREAD).tolist()
    follower_spread = spreads[0]

    excess = relation.excess(rows, columns)
    error = _error_without_slips(excess)
    if error > _LARGEST_ERROR * follower_spread:
        rows_named = name_rows(np.abs(excess) >= error)
        raise FormulaError(f"which does not hold, as in {rows_named}. Mend it, or set it to None")
    _check_centred(excess, follower_spread, columns[relation.follower])

    terms = (replace(x, spread=spread) for x, spread in zip(relation.terms, spreads, strict=True))
    relation = replace(relation, terms=tuple(terms), error=error)
    complete_parts = parts[~np.isnan(excess)]
    return replace(relation, misses=_misses_of(relation, complete_parts, columns))


def _codes_by_level(source: int, follower: int, rows: Array, columns: Sequence[Column]) -> Array:
    """Return the follower's code at each level. A level that never shows it gets the commonest."""
    sizes = len(columns[source].levels), len(columns[follower].levels)
    counts = cross_table(rows[:, source], rows[:, follower], sizes)
    unfixed = np.flatnonzero(np.count_nonzero(counts, axis=1) > 1)
    if len(unfixed):
        label = columns[source].levels[unfixed[0]]
        raise FormulaError(
            f"but rows where {columns[source].name!r} is {label!r} differ in this column. Mend "
            "them, or set it to None"
        )
    commonest = counts.sum(axis=0).argmax()
    return np.where(counts.any(axis=1), counts.argmax(axis=1), commonest)


class Following:
    """A reader of the cells of `follows`, whose `texts` are by kept column.

    A formula that is at fault is noted in `faults`, and left out.
    """

    def __init__(self, texts: dict[int, str], rows: Array, schema: Schema, faults: Faults) -> None:
        self._texts = texts
        self._rows = rows
        self._columns = schema.kept
        self._faults = faults

        names = [column.name for column in schema.kept]
        ignored = [column.name for column in schema.columns if column.kind == "ignore"]
        self._parsed: dict[int, Relation | Dummies] = {}
        for c, text in texts.items():
            try:
                self._parsed[c] = formulas.parse(text, c, names, ignored)
            except FormulaError as error:
                self._note(c, error)
        self._order = self._sources_first()

    def _note(self, c: int, problem: object) -> None:
        """Note a fault in the formula of a kept column."""
        problem = f"is {self._texts[c]!r}, {problem}"
        self._faults.add(CellError(self._columns[c].name, "follows", problem))

    def _sources_first(self) -> dict[int, Relation]:
        """Return each follower's formula, after those of its sources. Note and break any circle."""
        found = {c: x for c, x in self._parsed.items() if isinstance(x, Relation)}
        while True:
            try:
                graph = {c: relation.sources for c, relation in found.items()}
                order = list(graphlib.TopologicalSorter(graph).static_order())
                return {c: found[c] for c in order if c in found}
            except graphlib.CycleError as error:
                circle = error.args[1][:-1]
                names = [self._columns[c].name for c in circle]
                self._note(circle[0], f"so {names} follow each other. Set one to None")
                del found[circle[0]]

    def _is_recoded(self, relation: Relation) -> bool:
        """Return whether a category follows just the name of another."""
        are_categories = all(self._columns[c].kind == "category" for c in relation.columns)
        return relation.is_a_name and are_categories

    def relations(self) -> tuple[Relation, ...]:
        """Return the sums and the products, each after those that give its sources."""
        found = []
        for c, relation in self._order.items():
            try:
                if not self._is_recoded(relation):
                    found.append(_fitted(relation, self._rows, self._columns))
            except FormulaError as error:
                self._note(c, error)
        return tuple(found)

    def _fixed_labels(self) -> list[Recoding]:
        """Return a recoding for each category that fixes the labels of others."""
        # A follower's root is the source that follows none: a shop fixes its city's country too.
        roots: dict[int, int] = {}
        by_root: dict[int, dict[int, tuple[int, ...]]] = {}
        for c, relation in self._order.items():
            if not self._is_recoded(relation):
                continue
            source = relation.sources[0]
            root = roots.get(source, source)
            try:
                if root in self._parsed:
                    raise FormulaError("but that is a dummy or a sum. Set it to None")
                codes = _codes_by_level(root, c, self._rows, self._columns)
            except FormulaError as error:
                self._note(c, error)
                continue
            roots[c] = root
            by_root.setdefault(root, {})[c] = tuple(codes.tolist())
        return [
            Recoding(root, followers=tuple(own), codes=tuple(own.values()))
            for root, own in by_root.items()
        ]

    def _check_dummies(self, c: int, dummies: Dummies) -> None:
        """Refuse a column's formula unless its dummies are one category in all rows."""
        members = list(dummies.columns)
        if c not in members or len(members) < 2:
            raise FormulaError("but must list the column itself, with the other dummies. Add them")
        for member in members:
            column = self._columns[member]
            if column.kind != "category" or len(column.levels) != 2:
                raise FormulaError(f"but {column.name!r} is no category of two labels. Drop it")
            if self._parsed.get(member) != dummies:
                raise FormulaError(f"but that of {column.name!r} differs. Give all the same text")
        has_several = np.nansum(self._rows[:, members], axis=1) > 1
        if has_several.any():
            raise FormulaError(
                f"but several are set in {name_rows(has_several)}. Set theirs to None"
            )
        has_none = self._rows[:, members].sum(axis=1) == 0
        if has_none.any() and not dummies.has_rest:
            raise FormulaError(f"but none is set in {name_rows(has_none)}. Use at_most_one_of")

    def _dummies(self) -> list[Recoding]:
        """Return a recoding for each set of dummies."""
        found: dict[Dummies, Recoding] = {}
        for c, dummies in self._parsed.items():
            try:
                if isinstance(dummies, Dummies) and dummies not in found:
                    self._check_dummies(c, dummies)
                    found[dummies] = Recoding.of_dummies(dummies.columns, dummies.has_rest)
            except FormulaError as error:
                self._note(c, error)
        return list(found.values())

    def recodings(self) -> tuple[Recoding, ...]:
        """Return the labels that another column fixes, and then the dummies."""
        return (*self._fixed_labels(), *self._dummies())
