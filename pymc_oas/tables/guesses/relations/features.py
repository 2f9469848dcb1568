"""A column in each form that it could have in a relation, with the error that rounding gives it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_oas._types import Array
from pymc_oas.tables.codebook.following import SLIPS
from pymc_oas.tables.relations import FORMS

_DIGITS = 7  # that a number of single precision has
_FLOAT_ERROR = 2e-7  # relative, of such a number
_OFF_A_MULTIPLE = 0.65  # of that error, by which a rounded value may miss its grid
_MOST_VALUES = 400  # from which the rounding is told


@dataclass(frozen=True)
class Feature:
    """A column in one form, standardised."""

    column: int
    form: str
    values: Array  # with NaN in the gaps
    errors: Array  # the width of each value's rounding, on the same scale
    centre: float  # the mean that was taken off
    spread: float  # the standard deviation that was divided by

    def first(self, rows: int) -> "Feature":
        """Return the feature of only the first rows."""
        return replace(self, values=self.values[:rows], errors=self.errors[:rows])


def _are_multiples(values: Array, steps: Array | float) -> bool:
    """Return whether each value is a multiple of its step, to single precision."""
    off = np.abs(values - np.round(values / steps) * steps)
    return bool(np.all(off <= _OFF_A_MULTIPLE * _FLOAT_ERROR * np.abs(values)))


def _last_place(values: Array, powers: Array) -> float:
    """Return the decimal place, such as 0.01, that the values are rounded to, or 0 if none is.

    `powers` has the power of ten of each value's first digit.
    """
    for places in range(int(_DIGITS - powers.max(initial=-300))):
        if _are_multiples(values, 10.0**-places):
            return 10.0**-places
    return 0.0


def _significant_digits(values: Array, powers: Array) -> int:
    """Return how many digits the values have, from the first at `powers`, up to a float32's."""
    for digits in range(2, _DIGITS):
        if _are_multiples(values, 10 ** (powers + 1 - digits)):
            return digits
    return _DIGITS


def rounding_widths(values: Array) -> Array:
    """Return for each value its last decimal place, or that of its last significant digit."""
    some = values[np.isfinite(values) & (values != 0)][:_MOST_VALUES]
    powers = np.floor(np.log10(np.abs(some)))
    last_place = _last_place(some, powers)
    digits = _significant_digits(some, powers)
    sizes = np.abs(np.nan_to_num(values)).clip(1e-300)
    if last_place and digits == _DIGITS:
        return np.asarray(last_place + _FLOAT_ERROR * sizes)
    last_digits = 10 ** (np.floor(np.log10(sizes)) + 1 - digits)
    return np.asarray(np.maximum(last_digits, last_place) + _FLOAT_ERROR * sizes)


def _has_form(values: Array, form: str) -> bool:
    """Return whether the values can take a form. A logarithm may fail for a few slips."""
    if form == "log":
        return bool(np.sum(values <= 0) <= SLIPS * np.sum(~np.isnan(values)))
    return form == "plain" or not np.any(values < 0)


def features_of(c: int, values: Array, forms: Sequence[str], is_exact: bool) -> Iterator[Feature]:
    """Yield column `c` in each of these forms that its values have. Exact ones have no errors."""
    widths = np.zeros(len(values)) if is_exact else rounding_widths(values)
    for form in forms:
        if not _has_form(values, form):
            continue
        usable = np.where(values > 0, values, np.nan) if form == "log" else values
        shaped = FORMS[form].apply(usable)
        seen = shaped[~np.isnan(shaped)]
        centre = float(seen.mean())
        spread = float(seen.std())
        if 0 < spread < np.inf:
            errors = FORMS[form].apply(usable + widths) - shaped
            yield Feature(c, form, (shaped - centre) / spread, errors / spread, centre, spread)
