"""Whether some features give another to within their rounding, and in the simplest way."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pymc_oas._types import Array
from pymc_oas.tables.codebook.following import SLIPS
from pymc_oas.tables.guesses.relations.features import Feature
from pymc_oas.tables.relations import Relation, Term

SPARE_ROWS = 12  # beyond one for each weight
_TRIMMINGS = 3  # fits in turn, each without the rows that the last one missed most
_HOPELESS = 0.3  # of the target's spread: a median miss from which no trimming will help
# The error may be this share of the target's spread, or more if its own rounding explains it.
_ERROR = 0.1
_OWN_ERROR = 0.3
_EXACT = 1e-5  # of the same
_COPY = 2e-3  # of the same, within which a logarithm is one whatever its rounding
_ALLOWANCE = 1.2  # times the error that rounding should give
# that the target has
_FEWEST_VALUES = 5
_FEWEST_IF_EXACT = 3
_AS_GOOD = 1.15  # times the least error, for which simpler weights are taken
_LEAST_DENOMINATOR = 12
_DIGITS = (3, 6, 12)
_ARITHMETIC = 1e-11  # of the target's spread: the error of an exact relation
_REPEATS = 20  # rows that repeat another's sources, from which those show how the target varies


@dataclass(frozen=True)
class Fitted:
    """A relation among standardised features. The first is the target."""

    features: Sequence[Feature]
    weights: Array  # of the others
    rows: Array  # that keep to it
    error: float


def _trimmed_fit(design: Array, target: Array) -> tuple[Array, Array] | None:
    """Return the least-squares weights without the worst rows, and the rows that are left."""
    kept = np.arange(len(target))
    for _ in range(_TRIMMINGS):
        weights = np.linalg.lstsq(design[kept], target[kept])[0]
        misses = np.abs(design @ weights - target)
        order = np.argsort(misses)
        if misses[order[len(order) // 2]] > _HOPELESS:
            return None
        kept = order[: len(target) - int(SLIPS * len(target))]
    return weights, kept


def _error_of_rounding(widths: Array) -> float:
    """Return the largest error that terms with these widths, row by term, explain."""
    return _ALLOWANCE * float(np.sqrt(np.mean(widths**2, axis=0).sum() / 12))


def _is_another_function(sources: Array, target: Array) -> bool:
    """Return whether rows with the same sources always have the same target.

    Then the target came from those very values, and their rounding explains no miss.
    """
    distinct = len(np.unique(sources, axis=0))
    with_target = len(np.unique(np.column_stack([sources, target]), axis=0))
    return len(target) - distinct >= _REPEATS and with_target == distinct


def fit(target: Feature, sources: Sequence[Feature]) -> Fitted | None:
    """Return the relation, or None if the sources miss the target by more than rounding."""
    design = np.column_stack([np.ones(len(target.values)), *(x.values for x in sources)])
    rows = np.flatnonzero(~np.isnan(design).any(axis=1) & ~np.isnan(target.values))
    if len(rows) < len(sources) + SPARE_ROWS:
        return None
    if (trimmed := _trimmed_fit(design[rows], target.values[rows])) is None:
        return None
    weights, kept = trimmed
    rows = rows[kept]
    values = target.values[rows]
    misses = np.abs(design[rows] @ weights - values)
    error = float(np.sqrt(np.sum(misses**2) / (len(rows) - len(weights))))
    spread = values.std()
    if not error <= _OWN_ERROR * spread:
        return None
    fitted = Fitted([target, *sources], weights[1:], rows, error)
    count = len(np.unique(values))
    if error < _EXACT * spread or count < _FEWEST_VALUES:
        return fitted if error < _EXACT * spread and count >= _FEWEST_IF_EXACT else None
    # A spreadsheet gives small numbers fewer digits than the rest, which the widths do not show.
    if [x.form for x in sources] == ["log"] and misses.max() < _COPY * spread:
        return fitted

    widths = np.column_stack([x.errors[rows] for x in fitted.features])
    widths *= np.abs([1, *fitted.weights])
    if np.mean(misses > 0.55 * widths.sum(axis=1) + 0.5 * error) > SLIPS:
        return None
    if error <= _error_of_rounding(widths[:, :1]):
        return fitted
    if error > min(_error_of_rounding(widths), _ERROR * spread):
        return None
    return None if _is_another_function(design[rows, 1:], values) else fitted


def _to_digits(numbers: Array, digits: int) -> Array:
    return np.array([float(f"{x:.{digits}g}") for x in numbers])


def _simplest_weights(target: Array, sources: Array, weights: Array) -> Array:
    """Return fractions, or weights of few digits, if those fit as well."""
    denominator = max(_LEAST_DENOMINATOR, len(weights))
    fractions = np.array([float(Fraction(w).limit_denominator(denominator)) for w in weights])
    least_error = np.std(target - sources @ weights, ddof=len(weights) + 1)
    allowed = _AS_GOOD * least_error + _ARITHMETIC * target.std()
    simpler = (fractions, *(_to_digits(weights, digits) for digits in _DIGITS))
    return next((x for x in simpler if np.std(target - sources @ x) <= allowed), weights)


def _simplest_constant(misses: Array, spread: float) -> float:
    """Return 0, a whole number, or one of few digits, if that fits as well as the misses' mean."""
    mean = misses.mean(keepdims=True)
    allowed = _AS_GOOD * misses.std() + _ARITHMETIC * spread
    simpler = (0.0, *np.round(mean), *(_to_digits(mean, digits)[0] for digits in _DIGITS))
    fitting = (x for x in simpler if np.sqrt(np.mean((misses - x) ** 2)) <= allowed)
    return float(next(fitting, mean[0]))


def _tied_pairs(values: Array) -> int:
    counts = np.unique(values, return_counts=True)[1]
    return int(counts @ (counts - 1) // 2)


def _is_a_difference(target: Array, total: Array) -> bool:
    """Return whether the target is rather computed from the total, than a part of it.

    A sum has fewer ties than any of its parts, and is negative in places if a part is.
    """
    ties_of_target, ties_of_total = (_tied_pairs(values) for values in (target, total))
    has_more_ties = ties_of_total > _AS_GOOD * ties_of_target + len(total)
    return bool(has_more_ties or target.min() < -_EXACT * target.std() <= total.min())


def _follower_among(
    fitted: Fitted, values: Array, weights: Array, may_be_total: Collection[int]
) -> int:
    """Return the place of a column that is the total of the rest, or else that of the target."""
    for place, feature in enumerate(fitted.features if len(weights) > 2 else ()):
        is_alone_on_its_side = np.sum(weights * weights[place] > 0) == 1
        if is_alone_on_its_side and feature.form == "plain" and feature.column in may_be_total:
            return 0 if _is_a_difference(values[:, 0], values[:, place]) else place
    return 0


def as_relation(fitted: Fitted, may_be_total: Collection[int]) -> Relation:
    """Return the relation in the columns' own units."""
    features = fitted.features
    values = np.column_stack([x.values[fitted.rows] * x.spread + x.centre for x in features])
    weights = np.append(-1, fitted.weights) / [x.spread for x in features]
    first = _follower_among(fitted, values, weights, may_be_total)
    others = sorted(set(range(len(features))) - {first}, key=lambda place: features[place].column)
    follower = values[:, first]
    sources = values[:, others]
    weights = _simplest_weights(follower, sources, -weights[others] / weights[first])
    constant = _simplest_constant(follower - sources @ weights, follower.std())
    terms = [
        Term(features[place].column, float(weight), features[place].form)
        for place, weight in zip(others, weights, strict=True)
        if weight != 0  # as a simple fraction, a source's weight may have come to nothing
    ]
    return Relation((Term(features[first].column, -1.0, features[first].form), *terms), constant)
