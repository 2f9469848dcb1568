"""Which directions a wide table gets: how many latent ones, and which of its own columns.

Throughout, `z` has the standardised numbers, and `unit` has the same columns with a length of 1 and
with 0 in their gaps.
"""

from collections.abc import Sequence

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.table.directions.start import (
    leading_scores,
    left_by_own,
    singular_values,
    some_rows,
)
from pymc_oas.kernels.table.standardised import CLEAR_CORRELATION
from pymc_oas.tables.humps import shapes_of, without_outliers

# Each direction adds a row and a column to every cluster's covariance.
_MOST_LATENT = 20
_MOST_LATENT_BESIDE_CANDIDATES = 10
_MOST_CANDIDATES = 24  # own columns, among which selection decides
_MOST_OWN = 6  # without selection
_MOST_EXPLAINED = 0.5  # of a column's variance by the latent directions, which then speak for it
_ROWS_PER_DIRECTION = 4  # at least
_ROWS_FOR_SHAPES = 3000  # at most, in which candidates are looked for
_LEAST_PROMISE = 4.0  # of a column that shows humps by itself
_NEARLY_THE_SAME = 0.8  # a correlation with an earlier choice, at which a column adds little
_LEAST_NOISE = 0.1  # in a column's standard deviations
_COLUMNS_AT_ONCE = 500  # whose correlations with all others are held
# Gavish and Donoho's cubic in a matrix's aspect. Times the median singular value, it is their
# threshold.
_THRESHOLD_CUBIC = (0.56, -0.95, 1.82, 1.43)
# Of the largest singular value. Where columns repeat each other, most values are rounding error.
_LEAST_SINGULAR_SHARE = 1e-3
_LEAST_LENGTH = 1e-300  # so that a column of zeros stays one


def _of_unit_length(columns: Array) -> Array:
    return np.asarray(columns / np.maximum(np.linalg.norm(columns, axis=0), _LEAST_LENGTH))


def _count_above_noise(z: Array, free_rows: int) -> int:
    """Return how many principal components stand above even noise (Gavish and Donoho, 2014)."""
    values = singular_values(z)[:free_rows]
    aspect = min(z.shape) / max(z.shape)
    of_noise = np.polyval(_THRESHOLD_CUBIC, aspect) * np.median(values)
    threshold = max(of_noise, _LEAST_SINGULAR_SHARE * values[0])
    return int(np.sum(values > threshold))


def _count_latent(z: Array, own: Sequence[int], most: int) -> int:
    """Return how many latent directions the other columns have beside the own ones."""
    left = left_by_own(some_rows(z), own)
    if not left.size:
        return 0
    free_rows = max(len(left) - 1 - len(own), 1)
    most = min(_count_above_noise(left, free_rows), most, len(z) // _ROWS_PER_DIRECTION)
    # Columns with much noise of their own pass for directions. So even out the noise that ever more
    # directions leave, until no further ones show.
    tried = 1
    evened = left
    while tried < most:
        scores = leading_scores(evened, tried)
        explained = scores @ (scores.T @ left) / len(left)
        noise = np.std(left - explained, axis=0)
        evened = left / np.maximum(noise, _LEAST_NOISE)
        count = _count_above_noise(evened, free_rows)
        if count <= tried:
            return max(count, 1)
        tried += max(tried // 2, 1)
    return most


def _closest_correlations(unit: Array) -> Array:
    """Return each column's largest correlation with another. The columns have length 1."""
    closest = []
    for start in range(0, unit.shape[1], _COLUMNS_AT_ONCE):
        correlations = np.abs(unit[:, start : start + _COLUMNS_AT_ONCE].T @ unit)
        np.fill_diagonal(correlations[:, start:], 0)
        closest.append(correlations.max(axis=1))
    return np.concatenate(closest)


def _with_humps(unit: Array, promise: Array, most: int) -> list[int]:
    """Return the most promising columns, but for any that nearly repeat an earlier one."""
    chosen: list[int] = []
    for c in np.argsort(-promise, kind="stable").tolist():
        if len(chosen) == most or promise[c] < _LEAST_PROMISE:
            break
        if np.all(np.abs(unit[:, c] @ unit[:, chosen]) < _NEARLY_THE_SAME):
            chosen.append(c)
    return chosen


def _clearly_correlated(closeness: Array, n: int) -> list[int]:
    """Return the columns whose correlation in n rows is beyond doubt, the closest first."""
    count = np.sum(closeness * np.sqrt(n) > CLEAR_CORRELATION)
    return list(np.argsort(-closeness, kind="stable")[:count].tolist())


def _partners(unit: Array, first: list[int]) -> list[int]:
    """Return the columns that are clearly correlated with any of some, the closest first."""
    closeness = np.abs(unit[:, first].T @ unit).max(axis=0, initial=0)
    return _clearly_correlated(closeness, len(unit))


def _with_labels(unit: Array, codes: Array) -> list[int]:
    """Return the columns that some category's commonest label clearly shifts, the most first."""
    closeness = np.zeros(unit.shape[1])
    for own in codes.T:
        is_seen = ~np.isnan(own)
        commonest = np.bincount(own[is_seen].astype(int), minlength=1).argmax()
        is_common = own == commonest
        share = is_common.sum() / max(is_seen.sum(), 1)
        centred = (is_common - share) * is_seen
        closeness = np.maximum(closeness, np.abs(_of_unit_length(centred) @ unit))
    return _clearly_correlated(closeness, len(unit))


def _seated(ranked: list[int], seats: int) -> list[int]:
    """Return the first so many distinct columns of a ranking, in the table's order."""
    distinct = list(dict.fromkeys(ranked))
    return sorted(distinct[:seats])


def _candidates(z: Array, codes: Array) -> list[int]:
    """Return the columns among which selection decides, in order.

    First come those that show humps. Groups make their columns go together, so next come those
    that go with a category or with the first, and last those that go with any column.
    """
    z = some_rows(z, _ROWS_FOR_SHAPES)
    codes = some_rows(codes, _ROWS_FOR_SHAPES)
    seats = max(min(_MOST_CANDIDATES, len(z) // _ROWS_PER_DIRECTION), 1)
    unit = _of_unit_length(left_by_own(z, []))
    promise = shapes_of(without_outliers(z)).promise
    # Neither of the first two kinds may take all the seats.
    with_humps = _with_humps(unit, promise, seats // 2)
    shifted = _with_labels(unit, codes)[: seats // 3]
    # Both terms are gains in log likelihood.
    worth = np.maximum(promise, 0) + len(z) / 2 * _closest_correlations(unit) ** 2
    by_worth = np.argsort(-worth, kind="stable").tolist()
    return _seated([*with_humps, *shifted, *_partners(unit, with_humps), *by_worth], seats)


def _left_out(z: Array) -> list[int]:
    """Return the columns that show groups which the other columns' directions do not explain.

    Those that are clearly correlated with them come along, if there is room.
    """
    z = some_rows(z)
    clearest = shapes_of(without_outliers(z)).with_groups[: 2 * _MOST_OWN]
    if not clearest:
        return []
    filled = left_by_own(z, [])
    unit = _of_unit_length(filled)
    others = np.delete(filled, clearest, axis=1)
    scores = leading_scores(others, _count_latent(others, [], _MOST_LATENT))
    explained = np.sum((scores.T @ unit) ** 2, axis=0) / len(z)
    first = [c for c in clearest if explained[c] < _MOST_EXPLAINED]
    seats = min(_MOST_OWN, len(z) // _ROWS_PER_DIRECTION)
    return _seated([*first, *_partners(unit, first)], seats)


def choose_directions(z: Array, codes: Array, selects: bool) -> tuple[list[int], int]:
    """Return the own columns, and how many latent directions there are.

    z has the standardised numbers, and `codes` the categories.
    """
    if selects:
        own = _candidates(z, codes)
        return own, _count_latent(z, own, _MOST_LATENT_BESIDE_CANDIDATES)
    own = _left_out(z)
    return own, _count_latent(z, own, _MOST_LATENT)
