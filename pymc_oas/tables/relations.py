"""Numbers that follow from others: totals, means, products, logarithms and squares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_oas._types import Array
from pymc_oas.tables.columns import Column

_TINY = 1e-300  # the least that is divided by
_ERRORS_OF_SLACK = 2  # standard deviations of the rounding, by which a relation may be off
_ARITHMETIC = 1e-9  # of the follower's spread, by which even an exact one may be


@dataclass(frozen=True)
class Form:
    """A shape in which a column can enter a sum."""

    apply: Callable[[Array], Array]
    invert: Callable[[Array], Array]
    slope: Callable[[Array], Array]


FORMS = {
    "plain": Form(np.asarray, np.asarray, np.ones_like),
    "log": Form(np.log, np.exp, lambda x: 1 / np.maximum(x, _TINY)),
    "log1p": Form(np.log1p, np.expm1, lambda x: 1 / (1 + np.abs(x))),
    "square": Form(np.square, lambda x: np.sqrt(np.maximum(x, 0)), lambda x: 2 * np.abs(x)),
}


@dataclass(frozen=True)
class Term:
    """One column's part in a relation: its weight times its form."""

    column: int  # among those that are kept
    weight: float
    form: str = "plain"  # a key of FORMS
    spread: float = 1.0  # the standard deviation of the term, with its weight
    may_vanish: bool = False  # for a product and its factors, whose logarithms are infinite at 0

    def of(self, values: Array, column: Column) -> Array:
        """Return the term for these values of its column, as the model holds them.

        It is NaN for a gap, for a code such as -999, and for a value that has no such form.
        """
        numbers = column.as_numbers(values) if column.levels else values
        with np.errstate(all="ignore"):
            term = self.weight * FORMS[self.form].apply(numbers)
        is_known = np.isfinite(term) | (self.may_vanish & (numbers == 0))
        return np.where(is_known & ~column.is_code(numbers), term, np.nan)

    def slope(self, values: Array, column: Column) -> Array:
        """Return how much the term changes for each unit of its column, at these values."""
        numbers = column.as_numbers(values) if column.levels else values
        return np.asarray(abs(self.weight) * FORMS[self.form].slope(numbers))

    def value_for(self, term: Array, column: Column, is_rounded: bool, slack: float) -> Array:
        """Return the value that the column can take whose term is nearest to this one.

        A term within `slack` of that of a spike or a bound gives that spike or bound.
        """
        with np.errstate(over="ignore"):
            numbers = FORMS[self.form].invert(term / self.weight)
        if column.levels:
            return column.nearest_codes(numbers)
        if not slack:
            return column.nearest(numbers, is_rounded, slack=0.0)
        slack_in_values = slack / np.maximum(self.slope(numbers, column), _TINY)
        if column.step:
            slack_in_values = np.minimum(slack_in_values, column.step / 2)
        return column.nearest(numbers, is_rounded, slack_in_values)


@dataclass(frozen=True)
class Relation:
    """A column that follows from others. The terms and the constant add up to 0.

    The first term is that of the follower, and has the weight -1.
    """

    terms: tuple[Term, ...]
    constant: float = 0.0
    error: float = 0.0  # the standard deviation that rounding leaves in the sum
    # Equally likely amounts by which a rounded follower differs from what its sources give.
    misses: tuple[float, ...] = ()
    # Whether a row with gaps has a follower from its other sources alone, as pandas' `sum` gives.
    skips_gaps: bool = False

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """Return the relation that `dataclasses.asdict` made this record of."""
        terms = (Term(x["column"], x["weight"], x["form"], x["spread"]) for x in record["terms"])
        # Older traces lack these fields.
        later = {name: record[name] for name in ("misses", "skips_gaps") if name in record}
        relation = cls(tuple(terms), record["constant"], record["error"], **later)
        return relation.with_vanishing_factors()

    def with_vanishing_factors(self) -> Self:
        """Return the relation, in which a factor of 0 makes a product 0."""
        follower, *sources = self.terms
        if follower.form != "log":
            return self
        sources = [replace(x, may_vanish=x.form == "log" and x.weight > 0) for x in sources]
        return replace(self, terms=(replace(follower, may_vanish=True), *sources))

    @property
    def follower(self) -> int:
        """The column that the others give."""
        return self.terms[0].column

    @property
    def is_a_name(self) -> bool:
        """Whether the follower just equals one other column."""
        is_plain = all(term.form == "plain" for term in self.terms)
        return is_plain and not self.constant and [x.weight for x in self.terms] == [-1, 1]

    @property
    def sources(self) -> list[int]:
        """The columns that give the follower."""
        return [term.column for term in self.terms[1:]]

    @property
    def columns(self) -> list[int]:
        """The follower, and then the sources."""
        return [term.column for term in self.terms]

    @property
    def slack(self) -> float:
        """How far from 0 the sum may be."""
        return _ERRORS_OF_SLACK * self.error + _ARITHMETIC * self.terms[0].spread

    def parts(self, rows: Array, columns: Sequence[Column]) -> Array:
        """Return the terms' values, as row by term, with NaN where one is not known."""
        return np.column_stack([x.of(rows[:, x.column], columns[x.column]) for x in self.terms])

    def excess(self, rows: Array, columns: Sequence[Column]) -> Array:
        """Return each row's sum of the constant and the terms. It is NaN if a term is not known."""
        parts = self.parts(rows, columns)
        with np.errstate(invalid="ignore"):
            excess = self.constant + parts.sum(axis=1)
        # A product of 0 with a factor of 0 holds, though both logarithms are infinite.
        is_zero_for_zero = np.isinf(parts[:, 0]) & np.isinf(parts[:, 1:]).any(axis=1)
        return np.where(is_zero_for_zero, 0.0, excess)

    def follow(self, total: Array, columns: Sequence[Column], is_rounded: bool = True) -> Array:
        """Return the follower's value, where the terms of its sources add up to `total`."""
        own_term = -(self.constant + total)
        return self.terms[0].value_for(own_term, columns[self.follower], is_rounded, self.slack)
