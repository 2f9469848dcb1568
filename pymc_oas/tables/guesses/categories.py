"""Whether a column holds labels, and whether those have an order."""

import numpy as np
from scipy import special

from pymc_oas._types import Array
from pymc_oas.tables.columns import Column
from pymc_oas.tables.guesses.findings import CLOSE_CALL, Finding

FEW = 6  # distinct numbers, up to which a column is a category
_ROWS_FOR_EACH = 3  # on average, or the numbers are few only because the rows are
_MOST_CODES = 15  # consecutive whole numbers, up to which they may well be codes for labels
_FEWEST_STEPS = 3  # of a rating. Two labels have no order to keep
_CODE_STEPS = 2  # from a scale's end, at which a number may be a code for no answer
_BEYOND_CHANCE = 3  # standard errors, by which other columns must show a trend along a rating
_OF_THE_TREND = 0.5  # the most that they may differ between its labels besides, as a share of that


def _may_be_codes(distinct: Array) -> bool:
    """Return whether these are the whole numbers from 0 or 1 on, with at most one left out."""
    are_whole = not np.any(distinct % 1)
    are_consecutive = np.ptp(distinct) <= len(distinct)
    return bool(are_whole and are_consecutive and distinct[0] in (0, 1))


def are_labels(numbers: Array) -> Finding[bool]:
    """Return whether numbers, which have no gaps, are so few that they are a category."""
    distinct = np.unique(numbers)
    count = len(distinct)
    if count == 1:
        return Finding(True, "It is constant, and so changes nothing.")
    if count > min(FEW, len(numbers) / _ROWS_FOR_EACH):
        is_close = _FEWEST_STEPS <= count <= _MOST_CODES and _may_be_codes(distinct)
        if not is_close:
            return Finding(False, "")
        return Finding(
            False,
            f"{CLOSE_CALL}: its {count} whole values are taken as amounts. If they are codes, as "
            'of regions, make its kind "category".',
        )
    if count == FEW:
        return Finding(
            True,
            f"{CLOSE_CALL}: with {count} different numbers it is a category, and with one more it "
            'would not be. If they are amounts, make its kind "real" or "count".',
        )
    return Finding(True, f"It has only {count} different numbers.")


def _has_a_code(numbers: Array) -> bool:
    """Return whether evenly spaced numbers have another far beyond them, such as 9 or -1."""
    steps = np.diff(numbers)
    is_far = steps >= _CODE_STEPS * steps.min()
    has_one_far_end = is_far.sum() == 1 and (is_far[0] or is_far[-1])
    return bool(has_one_far_end and np.ptp(steps[~is_far]) == 0)


def is_rating(column: Column) -> Finding[bool]:
    """Return whether a category's labels have an order, which a normal variate could carry."""
    if len(column.levels) < _FEWEST_STEPS:
        return Finding(False, "")
    if column.is_ordered:
        return Finding(True, "Its labels have an order.")
    if column.numbers and column.dtype != "category":
        if _has_a_code(np.sort(column.numbers)):
            return Finding(False, "")
        return Finding(True, "Its numbers are taken to have an order, as ratings do.")
    return Finding(False, "")


def keeps_order(codes: Array, others: Array) -> bool:
    """Return whether other columns rise or fall along these labels, and do little else with them.

    `others` are standardised, with NaN in their gaps. Regions that are coded 1 to 5 fail this.
    """
    seen_codes = np.unique(codes[codes >= 0])
    members = (codes == seen_codes[:, None]).astype(float)  # label by row
    counts = members @ ~np.isnan(others)  # label by column
    sums = members @ np.nan_to_num(others)  # label by column
    totals = np.maximum(counts.sum(axis=0), 1)

    # Each label's normal score, centred on the rows that each column has.
    shares = members.sum(axis=1) / members.sum()
    scores = special.ndtri(np.cumsum(shares) - shares / 2)[:, None]
    scores = scores - (counts * scores).sum(axis=0) / totals

    # Chi-squares for each column: of all differences between the labels, and of a trend alone.
    between = np.sum(sums**2 / np.maximum(counts, 1), axis=0) - sums.sum(axis=0) ** 2 / totals
    score_squares = np.maximum((counts * scores**2).sum(axis=0), 1e-9)
    trend = np.sum(scores * sums, axis=0) ** 2 / score_squares

    # By chance, each would be about its degrees of freedom.
    degrees_beyond_trend = np.maximum(np.count_nonzero(counts, axis=0) - 2, 0)
    of_trend = np.sum(trend - 1)
    beyond_trend = np.sum(between - trend - degrees_beyond_trend)
    is_real = of_trend > _BEYOND_CHANCE * np.sqrt(2 * len(trend))
    return bool(is_real and beyond_trend < _OF_THE_TREND * of_trend)
