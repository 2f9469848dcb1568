"""Whether a score was computed from the answered items alone, in rows where some are missing."""

import numpy as np

from pymc_oas._types import Array
from pymc_oas.tables.relations import Relation

_FEWEST_ROWS = 2  # with a score and a gap among its items
_NEARLY_ALL = 0.9  # of those rows have the sum, or the mean, of their answers
_BY_CHANCE = 0.01  # that scores of all the items would look so in as many rows
_CLOSE = 0.01  # of the score's standard deviation, beside its largest miss in complete rows


def _match_beyond_chance(misses: Array, misses_if_complete: Array, slack: float) -> bool:
    """Return whether nearly all rows with gaps miss some rule by no more than `slack`.

    `misses_if_complete` is what complete rows would miss it by, were each item in turn a gap.
    """
    by_chance = np.mean(np.abs(misses_if_complete) <= slack)
    share = np.mean(np.abs(misses) <= slack)
    return bool(share >= _NEARLY_ALL and by_chance ** (share * len(misses)) < _BY_CHANCE)


def _need_impossible_answers(parts: Array, left: Array, is_lone: Array, slack: float) -> bool:
    """Return whether, in the rows with a lone gap, what is `left` of the score is no answer."""
    missing = np.isnan(parts[is_lone]).argmax(axis=1)
    is_too_low = left[is_lone] < np.nanmin(parts, axis=0)[missing] - slack
    is_too_high = left[is_lone] > np.nanmax(parts, axis=0)[missing] + slack
    is_impossible = is_too_low | is_too_high
    return bool(is_impossible.sum() >= _FEWEST_ROWS and is_impossible.mean() >= _NEARLY_ALL)


def skips_gaps(relation: Relation, rows: Array) -> bool:
    """Return whether the follower, in rows with gaps, tells nothing of what is missing.

    `rows` have the columns' numbers. Such a score is the answers' sum or their prorated mean. Or
    it asks of a lone missing item what no answer is, as where items were reversed before the sum.
    """
    if any(term.form != "plain" for term in relation.terms) or len(relation.sources) < 2:
        return False
    weights = np.array([term.weight for term in relation.terms[1:]])
    items = len(weights)
    score = rows[:, relation.follower] - relation.constant
    parts = rows[:, relation.sources] * weights  # row by item
    answered = np.sum(~np.isnan(parts), axis=1)
    is_partial = ~np.isnan(score) & (answered > 0) & (answered < items)
    if is_partial.sum() < _FEWEST_ROWS:
        return False

    usual_miss = np.nanquantile(np.abs(score - parts.sum(axis=1)), _NEARLY_ALL)
    slack = 2 * usual_miss + _CLOSE * np.nanstd(score)
    sum_of_answers = np.nansum(parts, axis=1)
    left = score - sum_of_answers
    complete = parts[~np.isnan(left) & (answered == items)]

    # A whole sum looks like that of the answers wherever the missing item is 0.
    if _match_beyond_chance(left[is_partial], complete, slack):
        return True

    # And it looks prorated wherever the missing item is the mean of the others.
    prorated = sum_of_answers * items / np.maximum(answered, 1)
    others_mean = (complete.sum(axis=1, keepdims=True) - complete) / (items - 1)
    if _match_beyond_chance((score - prorated)[is_partial], complete - others_mean, slack):
        return True

    is_lone = is_partial & (answered == items - 1)
    return _need_impossible_answers(parts, left, is_lone, slack)
