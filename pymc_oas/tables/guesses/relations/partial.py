"""Whether a score was computed from the answered items alone, in rows where some are missing."""

import numpy as np

from pymc_oas._types import Array
from pymc_oas.tables.relations import Relation

_FEWEST_ROWS = 2  # with a score and a gap among its items
_NEARLY_ALL = 0.9  # of those rows have the sum, or the mean, of their answers
_BY_CHANCE = 0.01
_CLOSE = 0.01  # of the score's standard deviation, beside its largest miss in complete rows


def skips_gaps(relation: Relation, rows: Array) -> bool:
    """Return whether the follower, in rows with gaps, tells nothing of what is missing.

    `rows` have the columns' numbers. Such a score is the answers' sum or their prorated mean. Or
    it asks of a lone missing item what no answer is, as where items were reversed before the sum.
    """
    if any(term.form != "plain" for term in relation.terms) or len(relation.sources) < 2:
        return False
    weights = np.array([term.weight for term in relation.terms[1:]])
    score = rows[:, relation.follower] - relation.constant
    parts = rows[:, relation.sources] * weights
    answered = np.sum(~np.isnan(parts), axis=1)
    left = score - np.nansum(parts, axis=1)
    is_partial = ~np.isnan(score) & (answered > 0) & (answered < len(weights))
    if is_partial.sum() < _FEWEST_ROWS:
        return False

    usual_miss = np.nanquantile(np.abs(score - parts.sum(axis=1)), _NEARLY_ALL)
    slack = 2 * usual_miss + _CLOSE * np.nanstd(score)
    prorated = np.nansum(parts, axis=1) * len(weights) / np.maximum(answered, 1)
    # A whole sum looks the same wherever the missing item is 0, or is the mean of the others.
    is_complete = ~np.isnan(left) & (answered == len(weights))
    whole = parts[is_complete]
    others_mean = (whole.sum(axis=1, keepdims=True) - whole) / (len(weights) - 1)
    for misses, gaps in ((left, whole), (score - prorated, whole - others_mean)):
        by_chance = np.mean(np.abs(gaps) <= slack)
        share = np.mean(np.abs(misses[is_partial]) <= slack)
        if share >= _NEARLY_ALL and by_chance ** (share * is_partial.sum()) < _BY_CHANCE:
            return True

    is_lone = is_partial & (answered == len(weights) - 1)
    missing = np.isnan(parts[is_lone]).argmax(axis=1)
    is_too_low = left[is_lone] < np.nanmin(parts, axis=0)[missing] - slack
    is_too_high = left[is_lone] > np.nanmax(parts, axis=0)[missing] + slack
    is_impossible = is_too_low | is_too_high
    return bool(is_impossible.sum() >= _FEWEST_ROWS and is_impossible.mean() >= _NEARLY_ALL)
