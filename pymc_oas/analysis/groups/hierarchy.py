"""How clusters join into groups, and how many groups the data show.

The square of two groups' overlap is sum(sqrt(n_a n_b) B_ab^2) over their clusters a and b, divided
by the lesser of their sqrt(sum(n^2)). B is the Bhattacharyya coefficient, which is thus the overlap
of two clusters of one size. Both parts grow as a group's border does, so a flat group does not fall
apart as it gains clusters, which it would under average linkage.
"""

from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.groups.joining import fewest_rows

CUT = 0.4  # the pieces of a flat group overlap by more, and most real classes by less
_WELL_APART = 0.02


@dataclass(frozen=True)
class Join:
    """Each group goes by one of its clusters. The result keeps the first one's name."""

    first: int
    second: int
    overlap: float
    is_made: bool  # by the automatic cut


def _overlaps(members: Array, sizes: Array, coefficients: Array) -> Array:
    roots, borders = members * np.sqrt(sizes), np.sqrt(members @ sizes**2)
    sums = roots @ coefficients**2 @ roots.T
    overlaps = np.sqrt(sums / np.minimum.outer(borders, borders))
    np.fill_diagonal(overlaps, -1)
    return np.asarray(overlaps)


def _is_tiny(members: Array, sizes: Array, coefficients: Array) -> Array:
    """Which groups have under the root of n rows, and no small class that lies well apart."""
    totals, least = members @ sizes, np.sqrt(sizes.sum())
    is_large = totals >= min(least, totals.max())
    largest = (members * sizes).max(axis=1) @ members  # in each cluster's group
    is_core = (is_large @ members) & (sizes >= np.minimum(least, largest))
    is_apart = coefficients[:, is_core].max(axis=1, initial=0) < _WELL_APART
    return np.asarray(~is_large & ~(members @ (is_apart & (sizes >= fewest_rows(sizes)))))


def joins_of(sizes: Array, affinity: Array) -> list[Join]:
    """Down to one group: first those that overlap, then the tiny ones, and then the rest."""
    coefficients = np.maximum(affinity / np.sqrt(np.outer(*[np.diag(affinity)] * 2)), 1e-150)
    groups, joins, is_made = np.arange(len(sizes)), [], True
    while len(names := np.unique(groups)) > 1:
        members = groups == names[:, None]
        overlaps = _overlaps(members, sizes, coefficients)
        if is_made and overlaps.max() < CUT:
            is_tiny = _is_tiny(members, sizes, coefficients)
            if is_made := bool(is_tiny.any()):
                overlaps[~is_tiny] = -1
        pair = np.unravel_index(overlaps.argmax(), overlaps.shape)
        first, second = sorted(pair, key=lambda group: -sizes[members[group]].sum())
        joins.append(Join(int(names[first]), int(names[second]), overlaps[pair], is_made))
        groups[members[second]] = names[first]
    return joins


def automatic_groups(joins: list[Join]) -> Array:
    """A group for each cluster."""
    groups = np.arange(len(joins) + 1)
    for join in joins:
        if join.is_made:
            groups[groups == join.second] = join.first
    return groups
