"""The text in a codebook's `follows`. It is parsed as arithmetic, and never evaluated."""

import ast
import difflib
import keyword
import math
import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

from pymc_oas.tables.relations import Relation, Term

EXAMPLES = '"a + b", "(a + b + c) / 3", "a / b ** 2", "log(a)", "shop" or "one_of(a, b, c)"'
_EXACTLY_ONE = "one_of"
_AT_MOST_ONE = "at_most_one_of"
_OF_ANSWERS = "of_answers"
_QUOTED = re.compile(r"`((?:[^`]|``)*)`")  # a name in backticks, within which one is doubled
_PLACEHOLDER = "column_"  # how the words begin that stand in for such names
_LARGEST_DENOMINATOR = 100  # of a weight that is written as a fraction
_PATTERNS = {"plain": "{}", "log": "log({})", "log1p": "log(1 + {})", "square": "{} ** 2"}


@dataclass(frozen=True)
class Dummies:
    """Columns of which no row has two set."""

    columns: tuple[int, ...]
    has_rest: bool  # whether a row may have none set


# Writing.


def name_text(name: Hashable) -> str:
    """Return a column's name as a formula has it: in backticks, unless it is a plain word."""
    text = str(name)
    is_plain = text.isidentifier() and text == unicodedata.normalize("NFKC", text)
    if is_plain and not keyword.iskeyword(text):
        return text
    return "`" + text.replace("`", "``") + "`"


def _number_text(number: float) -> str:
    """Return a short decimal, or a fraction where that is shorter."""
    decimal = f"{number:.12g}"
    fraction = Fraction(number).limit_denominator(_LARGEST_DENOMINATOR)
    is_exact = math.isclose(fraction, number, rel_tol=1e-12)
    is_much_shorter = len(decimal) > len(str(fraction)) + 2
    return str(fraction) if is_exact and is_much_shorter else decimal


def _sum_text(relation: Relation, names: Sequence[Hashable]) -> str:
    """Return the sources' terms and the constant as a sum, or as a mean if they are one."""
    sources = relation.terms[1:]
    parts = [_PATTERNS[x.form].format(name_text(names[x.column])) for x in sources]
    is_mean = all(math.isclose(x.weight, 1 / len(sources)) for x in sources)
    if is_mean and len(sources) > 1 and not relation.constant:
        return f"({' + '.join(parts)}) / {len(sources)}"
    weighted = []  # each part's weight, and its text without a sign
    for term, part in zip(sources, parts, strict=True):
        size = abs(term.weight)
        weighted.append((term.weight, part if size == 1 else f"{_number_text(size)} * {part}"))
    if relation.constant:
        weighted.append((relation.constant, _number_text(abs(relation.constant))))
    weighted.sort(key=lambda pair: pair[0] < 0)  # so that it reads "100 - a"
    text = " ".join(f"{'-' if weight < 0 else '+'} {part}" for weight, part in weighted)
    return text.removeprefix("+ ")


def _power_text(term: Term, names: Sequence[Hashable]) -> str:
    """Return a factor of a product: the term's column, to the size of its weight."""
    name = name_text(names[term.column])
    power = _number_text(abs(term.weight))
    if "/" in power:
        return f"{name} ** ({power})"
    return name if power == "1" else f"{name} ** {power}"


def _product_text(relation: Relation, names: Sequence[Hashable]) -> str:
    """Return a relation among logarithms as a product and quotient of powers."""
    above = [_power_text(x, names) for x in relation.terms[1:] if x.weight > 0]
    below = [_power_text(x, names) for x in relation.terms[1:] if x.weight < 0]
    if relation.constant or not above:
        above.insert(0, _number_text(math.exp(relation.constant)))
    return " / ".join([" * ".join(above), *below])


def relation_text(relation: Relation, names: Sequence[Hashable]) -> str:
    """Return the follower as a formula of its sources."""
    if relation.skips_gaps:
        return f"{_OF_ANSWERS}({relation_text(replace(relation, skips_gaps=False), names)})"
    if relation.terms[0].form == "plain":
        return _sum_text(relation, names)
    if all(term.form == "log" for term in relation.terms):
        return _product_text(relation, names)
    return f"exp({_sum_text(relation, names)})"


def dummies_text(dummies: Dummies, names: Sequence[Hashable]) -> str:
    """Return what each of the dummies has in `follows`."""
    function = _AT_MOST_ONE if dummies.has_rest else _EXACTLY_ONE
    return f"{function}({', '.join(name_text(names[c]) for c in dummies.columns)})"


# Parsing.


class FormulaError(ValueError):
    """What is wrong with a formula, as the rest of a sentence that begins with its text."""


class _OtherShapeError(Exception):
    """An expression does not have the shape that it was tried for."""


@dataclass(frozen=True)
class _Sum:
    """A constant, plus a weight for each of some pairs of a column and a form."""

    constant: float = 0.0
    weights: dict[tuple[int, str], float] = field(default_factory=dict)

    def plus(self, other: "_Sum") -> "_Sum":
        keys = [*self.weights, *other.weights]
        weights = {key: self.weights.get(key, 0) + other.weights.get(key, 0) for key in keys}
        return _Sum(self.constant + other.constant, weights)

    def times(self, factor: float) -> "_Sum":
        return _Sum(factor * self.constant, {k: factor * x for k, x in self.weights.items()})

    def as_number(self) -> float:
        """Return the constant, if the sum has no column."""
        if self.weights:
            raise _OtherShapeError
        return self.constant

    def as_column(self, plus: float = 0.0) -> int:
        """Return the column, if the sum is just one column and this constant."""
        match list(self.weights.items()):
            case [((column, "plain"), 1)] if self.constant == plus:
                return column
        raise _OtherShapeError


class _Parser:
    """A formula's syntax tree, and the ways to read its nodes.

    `names` are those of the kept columns. A method raises `_OtherShapeError` for a node that it
    cannot read.
    """

    def __init__(self, text: str, names: Sequence[Hashable], ignored: Sequence[Hashable]) -> None:
        self._ignored = [str(name) for name in ignored]
        self._places = {str(name): c for c, name in enumerate(names)}
        self._quoted: dict[str, str] = {}
        self._prefix = _PLACEHOLDER
        while self._prefix in text:
            self._prefix += "_"
        source = _QUOTED.sub(self._stand_in_for, text).replace("^", "**")
        source = re.sub(r"\b(np\.log|ln)\(", "log(", source)
        self.tree = ast.parse(source.strip(), mode="eval").body

    def _stand_in_for(self, quoted: re.Match[str]) -> str:
        """Return a word that Python can parse in the place of a name in backticks, and note it."""
        word = f"{self._prefix}{len(self._quoted)}"
        self._quoted[word] = quoted[1].replace("``", "`")
        return word

    def column(self, node: ast.expr) -> int:
        """Return the place of the column that the node names."""
        if not isinstance(node, ast.Name):
            raise _OtherShapeError
        name = self._quoted.get(node.id, node.id)
        if name in self._ignored:
            raise FormulaError(f'but the kind of {name!r} is "ignore". Set this cell to None')
        if name not in self._places:
            near = difflib.get_close_matches(name, self._places, 1)
            remedy = f"Is it {near[0]!r}? " if near else ""
            raise FormulaError(
                f"but {name!r} is no column. {remedy}Put a name with spaces or signs in backticks"
            )
        return self._places[name]

    def sum(self, node: ast.expr) -> _Sum:
        """Return the expression as a sum."""
        match node:
            case ast.Constant(int() | float() as number):
                return _Sum(float(number))
            case ast.Name():
                return _Sum(0.0, {(self.column(node), "plain"): 1.0})
            case ast.UnaryOp(ast.USub(), operand):
                return self.sum(operand).times(-1)
            case ast.BinOp(left, ast.Add(), right):
                return self.sum(left).plus(self.sum(right))
            case ast.BinOp(left, ast.Sub(), right):
                return self.sum(left).plus(self.sum(right).times(-1))
            case ast.BinOp(left, ast.Mult(), right):
                sides = [self.sum(left), self.sum(right)]
                factor, other = sorted(sides, key=lambda side: len(side.weights))
                return other.times(factor.as_number())
            case ast.BinOp(left, ast.Div(), right):
                return self.sum(left).times(1 / self.sum(right).as_number())
            case ast.BinOp(left, ast.Pow(), ast.Constant(2)):
                return _Sum(0.0, {(self.sum(left).as_column(), "square"): 1.0})
            case ast.Call(ast.Name("log"), [argument], []):
                return self._logarithm_in_a_sum(argument)
        raise _OtherShapeError

    def _logarithm_in_a_sum(self, argument: ast.expr) -> _Sum:
        """Return `log(argument)` as a sum, in which `log(1 + a)` is one term."""
        try:
            return _Sum(0.0, {(self.sum(argument).as_column(plus=1), "log1p"): 1.0})
        except _OtherShapeError:
            return self.logarithm(argument)

    def logarithm(self, node: ast.expr) -> _Sum:
        """Return the logarithm of the expression as a sum."""
        match node:
            case ast.Constant(int() | float() as number) if number > 0:
                return _Sum(math.log(number))
            case ast.Name():
                return _Sum(0.0, {(self.column(node), "log"): 1.0})
            case ast.BinOp(left, ast.Mult(), right):
                return self.logarithm(left).plus(self.logarithm(right))
            case ast.BinOp(left, ast.Div(), right):
                return self.logarithm(left).plus(self.logarithm(right).times(-1))
            case ast.BinOp(left, ast.Pow(), right):
                return self.logarithm(left).times(self.sum(right).as_number())
            case ast.Call(ast.Name("exp"), [argument], []):
                return self.sum(argument)
        raise _OtherShapeError


def _as_relation(parser: _Parser, node: ast.expr, follower: int) -> Relation:
    """Return the relation in which the follower equals the node: a sum, or else a product."""
    try:
        form = "plain"
        total = parser.sum(node)
    except _OtherShapeError:
        form = "log"
        total = parser.logarithm(node)
    sources = [Term(c, weight, shape) for (c, shape), weight in total.weights.items() if weight]
    are_finite = all(map(math.isfinite, [total.constant, *total.weights.values()]))
    if not (sources and are_finite):
        raise _OtherShapeError
    relation = Relation((Term(follower, -1.0, form), *sources), total.constant)
    if len(set(relation.columns)) < len(relation.columns):
        raise FormulaError("which has the column itself, or another in two forms. Name each once")
    return relation


def parse(
    text: str, follower: int, names: Sequence[Hashable], ignored: Sequence[Hashable]
) -> Relation | Dummies:
    """Return what a formula says of a column. The name of one other is a relation of one term."""
    if text in map(str, names):
        text = name_text(text)
    try:
        parser = _Parser(text, names, ignored)
        match parser.tree:
            case ast.Call(ast.Name(name), columns, []) if name in (_EXACTLY_ONE, _AT_MOST_ONE):
                members = sorted({parser.column(column) for column in columns})
                return Dummies(tuple(members), has_rest=name == _AT_MOST_ONE)
            case ast.Call(ast.Name(name), [formula], []) if name == _OF_ANSWERS:
                return replace(_as_relation(parser, formula, follower), skips_gaps=True)
        return _as_relation(parser, parser.tree, follower)
    except FormulaError:
        raise
    except (_OtherShapeError, ArithmeticError, RecursionError, SyntaxError, ValueError):
        raise FormulaError(
            f"which is no formula that can be read. Write it as {EXAMPLES}"
        ) from None
