"""Whether some features give another to within their rounding, and in the simplest way."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pymc_oas._types import Array
from pymc_oas.tables.codebook.following import SLIPS
from pymc_oas.tables.guesses.relations.features import Feature
from pymc_oas.tables.relations import Relation, Term

SPARE_ROWS = 12  # that a fit needs, beyond one for each weight
_TRIMMINGS = 3  # fits in turn, each without the rows that the last one missed most

# Shares of the target's spread.
_HOPELESS = 0.3  # a median miss from which no trimming will help
_ERROR = 0.1  # the largest error of a relation
_OWN_ERROR = 0.3  # the largest, if the target's own rounding explains it
_EXACT = 1e-5  # the error below which no rounding need explain it
_COPY = 2e-3  # the miss within which a logarithm is one, whatever its rounding
_ARITHMETIC = 1e-11  # the error of an exact relation

_ALLOWANCE = 1.2  # times the error that rounding should give
_MISS_IN_WIDTHS = 0.55  # of a row's widths in all. Rounding gives at most a half
_MISS_IN_ERRORS = 0.5  # of the fit's error, by which a row may miss besides
_FEWEST_VALUES = 5  # distinct ones, that the target must have
_FEWEST_IF_EXACT = 3  # that it must have in an exact relation
_REPEATS = 20  # rows that repeat another's sources, from which those show how the target varies

_AS_GOOD = 1.15  # times the least error, for which simpler weights are taken
_LEAST_DENOMINATOR = 12  # up to which weights are tried as fractions. A long mean may need more
_DIGITS = (3, 6, 12)  # significant ones, that a weight is tried with


@dataclass(frozen=True)
class Fitted:
    """A relation among standardised features. The first is the target."""

    features: Sequence[Feature]
    weights: Array  # of the features after the first
    rows: Array  # the positions of those that keep to it
    error: float  # the standard deviation of their misses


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
    variance = np.mean(widths**2, axis=0).sum() / 12  # that of uniform errors
    return _ALLOWANCE * float(np.sqrt(variance))


def _is_another_function(sources: Array, target: Array) -> bool:
    """Return whether rows with the same sources always have the same target.

    Then the target came from those very values, and their rounding explains no miss.
    """
    distinct = len(np.unique(sources, axis=0))
    with_target = len(np.unique(np.column_stack([sources, target]), axis=0))
    return len(target) - distinct >= _REPEATS and with_target == distinct


def _rounding_explains(fitted: Fitted, misses: Array, target: Array, sources: Array) -> bool:
    """Return whether the features' rounding explains the misses. Arrays are of the fitted rows."""
    widths = np.column_stack([x.errors[fitted.rows] for x in fitted.features])
    widths *= np.abs([1, *fitted.weights])
    largest_misses = _MISS_IN_WIDTHS * widths.sum(axis=1) + _MISS_IN_ERRORS * fitted.error
    if np.mean(misses > largest_misses) > SLIPS:
        return False
    if fitted.error <= _error_of_rounding(widths[:, :1]):  # the target's own
        return True
    if fitted.error > min(_error_of_rounding(widths), _ERROR * target.std()):
        return False
    return not _is_another_function(sources, target)


def fit(target: Feature, sources: Sequence[Feature]) -> Fitted | None:
    """Return the relation, or None if the sources miss the target by more than rounding."""
    design = np.column_stack([np.ones(len(target.values)), *(x.values for x in sources)])
    rows = np.flatnonzero(~np.isnan(design).any(axis=1) & ~np.isnan(target.values))
    if len(rows) < len(sources) + SPARE_ROWS:
        return None
    trimmed = _trimmed_fit(design[rows], target.values[rows])
    if trimmed is None:
        return None
    weights, kept = trimmed
    rows = rows[kept]
    values = target.values[rows]
    design = design[rows]
    misses = np.abs(design @ weights - values)
    error = float(np.sqrt(np.sum(misses**2) / (len(rows) - len(weights))))
    spread = values.std()
    if not error <= _OWN_ERROR * spread:
        return None

    fitted = Fitted([target, *sources], weights[1:], rows, error)
    distinct = len(np.unique(values))
    if error < _EXACT * spread:
        return fitted if distinct >= _FEWEST_IF_EXACT else None
    if distinct < _FEWEST_VALUES:
        return None
    # A spreadsheet gives small numbers fewer digits than the rest, which the widths do not show.
    if [x.form for x in sources] == ["log"] and misses.max() < _COPY * spread:
        return fitted
    return fitted if _rounding_explains(fitted, misses, values, design[:, 1:]) else None


def _to_digits(numbers: Array, digits: int) -> Array:
    """Return the numbers rounded to so many significant digits."""
    return np.array([float(f"{x:.{digits}g}") for x in numbers])


def _simplest_weights(target: Array, sources: Array, weights: Array) -> Array:
    """Return fractions, or weights of few digits, if those fit as well."""
    denominator = max(_LEAST_DENOMINATOR, len(weights))
    fractions = np.array([float(Fraction(w).limit_denominator(denominator)) for w in weights])
    least_error = np.std(target - sources @ weights, ddof=len(weights) + 1)
    allowed = _AS_GOOD * least_error + _ARITHMETIC * target.std()
    shortened = [_to_digits(weights, digits) for digits in _DIGITS]
    for simpler in [fractions, *shortened]:
        if np.std(target - sources @ simpler) <= allowed:
            return simpler
    return weights


def _simplest_constant(misses: Array, spread: float) -> float:
    """Return 0, a whole number, or one of few digits, if that fits as well as the misses' mean."""
    mean = misses.mean(keepdims=True)
    allowed = _AS_GOOD * misses.std() + _ARITHMETIC * spread
    shortened = [_to_digits(mean, digits)[0] for digits in _DIGITS]
    for simpler in [0.0, np.round(mean)[0], *shortened]:
        if np.sqrt(np.mean((misses - simpler) ** 2)) <= allowed:
            return float(simpler)
    return float(mean[0])


def _tied_pairs(values: Array) -> int:
    """Return the number of pairs of rows that have the same value."""
    _, counts = np.unique(values, return_counts=True)
    return int(counts @ (counts - 1) // 2)


def _is_a_difference(target: Array, total: Array) -> bool:
    """Return whether the target is rather computed from the total, than a part of it.

    A sum has fewer ties than any of its parts, and is negative in places if a part is.
    """
    has_more_ties = _tied_pairs(total) > _AS_GOOD * _tied_pairs(target) + len(total)
    clearly_negative = -_EXACT * target.std()
    is_only_target_negative = target.min() < clearly_negative <= total.min()
    return bool(has_more_ties or is_only_target_negative)


def _follower_among(
    fitted: Fitted, values: Array, weights: Array, may_be_total: Collection[int]
) -> int:
    """Return the place of a feature that is the total of the rest, or else 0, the target's.

    `values` is row by feature, and the `weights` make each row's sum constant.
    """
    if len(weights) <= 2:
        return 0
    for place, feature in enumerate(fitted.features):
        is_alone_on_its_side = np.sum(weights * weights[place] > 0) == 1
        if is_alone_on_its_side and feature.form == "plain" and feature.column in may_be_total:
            return 0 if _is_a_difference(values[:, 0], values[:, place]) else place
    return 0


def as_relation(fitted: Fitted, may_be_total: Collection[int]) -> Relation:
    """Return the relation in the columns' own units, with the simplest weights that fit.

    Its follower is the target, unless a column that `may_be_total` is the sum of all the others.
    """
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
