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
_MISSES = 100  # quantiles that stand for their law
_LARGEST_MISS = 4  # times the error, beyond a step of the grid. A larger one is a slip


def cross_table(source: Array, follower: Array, sizes: tuple[int, int]) -> Array:
    """Return the number of rows with each pair of codes."""
    pairs = source * sizes[1] + follower
    pairs = pairs[~np.isnan(pairs)].astype(int)
    return np.bincount(pairs, minlength=sizes[0] * sizes[1]).reshape(sizes)


def _misses_of(relation: Relation, parts: Array, columns: Sequence[Column]) -> tuple[float, ...]:
    follower = columns[relation.follower]
    if not len(parts) or not follower.step or relation.terms[0].form != "plain":
        return ()
    misses = -parts[:, 0] - relation.follow(parts[:, 1:].sum(axis=1), columns)
    misses = misses[np.abs(misses) <= _LARGEST_MISS * relation.error + follower.step / 2]
    if not len(misses):
        return ()
    quantiles = np.quantile(misses, (np.arange(_MISSES) + 0.5) / _MISSES, method="nearest")
    steps = np.round(quantiles / follower.step)
    return tuple((steps * follower.step).tolist()) if steps.any() else ()


def _check_terms(relation: Relation, rows: Array, columns: Sequence[Column]) -> None:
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
    if not len(excess := excess[np.isfinite(excess)]):
        return
    low, middle, high = np.quantile(excess, [_FEW_ROWS, 0.5, 1 - _FEW_ROWS])
    if abs(middle) > max(2 * (high - low), 0.75 * follower.step, _SLIGHT * spread):
        raise FormulaError(f"which is off by {middle:.3g} in most rows. Mend it, or set it to None")


def _fitted(relation: Relation, rows: Array, columns: Sequence[Column]) -> Relation:
    """Return the relation with its spreads, its error and its misses in these rows."""
    _check_terms(relation, rows, columns)
    relation = relation.with_vanishing_factors()
    parts = relation.parts(rows, columns)
    parts[np.isinf(parts)] = np.nan
    if np.isnan(parts).all(axis=0).any():
        raise FormulaError("which has no value in any row. Mend it, or set it to None")
    spreads = np.maximum(np.nanstd(parts, axis=0), 1e-150).tolist()
    terms = (replace(x, spread=spread) for x, spread in zip(relation.terms, spreads, strict=True))
    excess = np.abs(relation.excess(rows, columns))
    is_complete = ~np.isnan(excess)
    kept = np.sort(excess[is_complete])[: round(is_complete.sum() * (1 - SLIPS))]
    error = float(np.sqrt(np.mean(kept**2))) if len(kept) else 0.0
    if error > _LARGEST_ERROR * spreads[0]:
        rows_named = name_rows(excess >= error)
        raise FormulaError(f"which does not hold, as in {rows_named}. Mend it, or set it to None")
    _check_centred(relation.excess(rows, columns), spreads[0], columns[relation.follower])
    relation = replace(relation, terms=tuple(terms), error=error)
    return replace(relation, misses=_misses_of(relation, parts[is_complete], columns))


def _codes_by_level(source: int, follower: int, rows: Array, columns: Sequence[Column]) -> Array:
    """Return the follower's code at each level. A level that never shows it gets the commonest."""
    sizes = len(columns[source].levels), len(columns[follower].levels)
    counts = cross_table(rows[:, source], rows[:, follower], sizes)
    if len(unfixed := np.flatnonzero(np.count_nonzero(counts, axis=1) > 1)):
        label = columns[source].levels[unfixed[0]]
        raise FormulaError(
            f"but rows where {columns[source].name!r} is {label!r} differ in this column. Mend "
            "them, or set it to None"
        )
    return np.where(counts.any(axis=1), counts.argmax(axis=1), counts.sum(axis=0).argmax())


class Following:
    """Reads `follows`, whose texts are by kept column. Faults are noted, and left out."""

    def __init__(self, texts: dict[int, str], rows: Array, schema: Schema, faults: Faults) -> None:
        columns = schema.kept
        ignored = [column.name for column in schema.columns if column.kind == "ignore"]
        self._texts = texts
        self._rows = rows
        self._columns = columns
        self._faults = faults
        self._parsed: dict[int, Relation | Dummies] = {}
        names = [column.name for column in columns]
        for c, text in texts.items():
            try:
                self._parsed[c] = formulas.parse(text, c, names, ignored)
            except FormulaError as error:
                self._note(c, error)
        self._order = self._sources_first()

    def _note(self, c: int, problem: object) -> None:
        problem = f"is {self._texts[c]!r}, {problem}"
        self._faults.add(CellError(self._columns[c].name, "follows", problem))

    def _sources_first(self) -> dict[int, Relation]:
        """Return each follower's formula, after those of its sources."""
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
        roots: dict[int, int] = {}  # a shop fixes its city's country too
        by_root: dict[int, dict[int, tuple[int, ...]]] = {}
        for c, relation in self._order.items():
            if not self._is_recoded(relation):
                continue
            root = roots.get(relation.sources[0], relation.sources[0])
            try:
                if root in self._parsed:
                    raise FormulaError("but that is a dummy or a sum. Set it to None")
                codes = _codes_by_level(root, c, self._rows, self._columns)
            except FormulaError as error:
                self._note(c, error)
                continue
            roots[c] = root
            by_root.setdefault(root, {})[c] = tuple(codes.tolist())
        return [Recoding(root, tuple(x), tuple(x.values())) for root, x in by_root.items()]

    def _check_dummies(self, c: int, dummies: Dummies) -> None:
        members = list(dummies.columns)
        if c not in members or len(members) < 2:
            raise FormulaError("but must list the column itself, with the other dummies. Add them")
        for member in members:
            column = self._columns[member]
            if column.kind != "category" or len(column.levels) != 2:
                raise FormulaError(f"but {column.name!r} is no category of two labels. Drop it")
            if self._parsed.get(member) != dummies:
                raise FormulaError(f"but that of {column.name!r} differs. Give all the same text")
        number_set = np.nansum(self._rows[:, members], axis=1)
        if (number_set > 1).any():
            raise FormulaError(
                f"but several are set in {name_rows(number_set > 1)}. Set theirs to None"
            )
        has_none = self._rows[:, members].sum(axis=1) == 0
        if has_none.any() and not dummies.has_rest:
            raise FormulaError(f"but none is set in {name_rows(has_none)}. Use at_most_one_of")

    def _dummies(self) -> list[Recoding]:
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
