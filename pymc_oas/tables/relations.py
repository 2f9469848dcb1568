"""Columns that follow from others: totals, means, products, logarithms and copies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pymc_oas._types import Array
from pymc_oas.tables.columns import Column

# Each form that a column can take in a relation, its inverse, and how to write it.
FORMS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array], str]] = {
    "plain": (np.asarray, np.asarray, "{}"),
    "log": (np.log, np.exp, "log({})"),
    "log1p": (np.log1p, np.expm1, "log(1 + {})"),
    "square": (np.square, lambda x: np.sqrt(np.maximum(x, 0)), "{}^2"),
}
_VAGUE = 0.3  # a cell is not deduced if its error would pass this share of its column's spread
_ROUNDS = 8  # over relations that share a column


@dataclass(frozen=True)
class Term:
    """One column's part in a relation."""

    column: int  # among those that are kept
    weight: float
    form: str = "plain"
    numbers: tuple[float, ...] = ()  # that a category's codes stand for
    spread: float = 1.0  # the standard deviation of the term, with its weight

    def of(self, rows: Array, column: Column) -> Array:
        """In each row. NaN for a gap, a code for one, or a value that has no such form."""
        values = rows[:, self.column]
        if self.numbers:
            values = np.array([*self.numbers, np.nan])[np.nan_to_num(values, nan=-1).astype(int)]
        with np.errstate(all="ignore"):
            term = self.weight * FORMS[self.form][0](values)
        return np.where(np.isfinite(term) & ~np.isin(values, column.codes), term, np.nan)

    def value_for(self, term: Array, column: Column, is_rounded: bool, slack: float) -> Array:
        """The value that the column can take whose term is nearest to this."""
        with np.errstate(over="ignore"):
            values = FORMS[self.form][1](term / self.weight)
        if self.numbers:
            return np.argmin(
                np.abs(values[:, None] - np.nan_to_num(self.numbers, nan=np.inf)), axis=1
            ).astype(float)
        return column.nearest(values, is_rounded, slack / abs(self.weight) * (self.form == "plain"))


@dataclass(frozen=True)
class Relation:
    """The terms and the constant add up to 0. The first term, of weight -1, follows the rest."""

    terms: tuple[Term, ...]
    constant: float = 0.0
    error: float = 0.0  # the standard deviation that rounding leaves in the sum

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`."""
        return cls(tuple(Term(**x) for x in record["terms"]), record["constant"], record["error"])

    @property
    def follower(self) -> int:
        """The column that the others give."""
        return self.terms[0].column

    @property
    def sources(self) -> list[int]:
        """Those others."""
        return [term.column for term in self.terms[1:]]

    @property
    def slack(self) -> float:
        """How far from 0 the sum may be."""
        return 2 * self.error + 1e-12 * self.terms[0].spread

    def parts(self, rows: Array, columns: Sequence[Column]) -> Array:
        """Row by term."""
        return np.column_stack([term.of(rows, columns[term.column]) for term in self.terms])

    def log_density(self, rows: Array, columns: Sequence[Column]) -> Array:
        """Of the follower given its sources, and NaN where any is a gap.

        Labels and counts that keep to the relation have probability 1. Otherwise the error has
        Student's law with four degrees of freedom, so that a slip in a new row is not impossible.
        """
        column, own = columns[self.follower], self.terms[0]
        excess = self.constant + self.parts(rows, columns).sum(axis=1)
        values = np.where(np.isnan(excess), 1.0, rows[:, self.follower])
        slope = np.abs(
            {
                "plain": 1.0,
                "log": 1 / np.maximum(values, 1e-300),
                "log1p": 1 / (1 + np.abs(values)),
                "square": 2 * values,
            }[own.form]
        )
        is_discrete = bool(column.levels or column.scale.count)
        scale = np.maximum(max(self.error, 1e-6 * own.spread), slope * column.resolution * 0.375)
        density = np.log(0.375 * np.maximum(slope, 1e-300) / scale) - 2.5 * np.log1p(
            (excess / scale) ** 2 / 4
        )
        return (
            np.where(np.abs(excess) <= self.slack, 0.0, np.minimum(density, 0))
            if is_discrete
            else density
        )

    def describe(self, names: Sequence[object]) -> str:
        """As an equation."""
        first, *others = (FORMS[x.form][2].format(names[x.column]) for x in self.terms)
        if self.terms[0].numbers:
            return f"{first} has the labels of {others[0]}"
        pairs = [*zip((x.weight for x in self.terms[1:]), others, strict=True), (self.constant, "")]
        sized = (
            (w, name if abs(abs(w) - 1) < 1e-4 and name else f"{abs(w):.4g} {name}")
            for w, name in pairs
            if w
        )
        text = " ".join(f"{'-' if w < 0 else '+'} {part.strip()}" for w, part in sized)
        is_rough = self.error > 1e-5 * self.terms[0].spread
        return f"{first} = {text.removeprefix('+ ')}" + ", to rounding" * is_rough


def deduce(relations: Sequence[Relation], columns: Sequence[Column], rows: Array) -> Array:
    """Fill each gap that is the only one in some relation, by the most precise that there is."""
    ways = [(x, term) for x in relations for term in x.terms if x.error <= _VAGUE * term.spread]
    ways.sort(key=lambda way: way[0].error / way[1].spread)
    rows, gaps = rows.copy() if ways else rows, -1
    while ways and gaps != (gaps := np.isnan(rows).sum()):
        for relation, term in ways:
            at = np.flatnonzero(np.isnan(rows[:, term.column]))
            parts = relation.parts(rows[at], columns)
            is_alone = np.isnan(parts).sum(axis=1) == 1
            wanted = -relation.constant - np.nansum(parts[is_alone], axis=1)
            rows[at[is_alone], term.column] = term.value_for(
                wanted, columns[term.column], True, relation.slack
            )
    return rows


def _adjust(
    relation: Relation, columns: Sequence[Column], rows: Array, free: Array, rounded: Sequence[bool]
) -> bool:
    """The follower gives way first. Then the others share what is left, as far as each can."""
    terms, is_free = relation.terms, free[:, [term.column for term in relation.terms]]
    variances, before = is_free * [term.spread**2 for term in terms], rows[:, relation.sources]
    shares = variances / np.maximum(np.cumsum(variances[:, ::-1], axis=1)[:, ::-1], 1e-300)
    shares[:, 0], parts = is_free[:, 0], relation.parts(rows, columns)
    for t, share in [*enumerate(shares.T), *enumerate(is_free.T)]:
        excess, c = relation.constant + parts.sum(axis=1), terms[t].column
        at = (share > 0) & (np.abs(excess) > (relation.slack if t else 0))
        wanted = parts[at, t] - share[at] * excess[at]
        rows[at, c] = terms[t].value_for(wanted, columns[c], rounded[c], relation.slack if t else 0)
        parts[:, t] = terms[t].of(rows, columns[c])
    return not np.array_equal(before, rows[:, relation.sources], equal_nan=True)


def reconcile(
    relations: Sequence[Relation],
    columns: Sequence[Column],
    rows: Array,
    free: Array,
    are_means: bool = False,
) -> Array:
    """Move the cells that are free until the relations hold, or until bounds prevent it."""
    rows = rows.copy() if relations else rows
    rounded = [not are_means or column.dtype.kind in "iu" for column in columns]
    for c in {term.column for relation in relations for term in relation.terms}:
        if not columns[c].levels:  # rounding them on the way out would break the relation
            rows[free[:, c], c] = columns[c].nearest(rows[free[:, c], c], rounded[c], 0.0)
    for _ in range(_ROUNDS):
        if not sum(_adjust(relation, columns, rows, free, rounded) for relation in relations):
            break
    return rows
