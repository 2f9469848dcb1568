"""Which sets of pieces are tiles of one cloud.

A skewed, flat, heavy-tailed or curved cloud takes several normal components, and with enough rows
the draws agree on where they lie. Such tiles touch, as classes that overlap do too. But the seam
between two tiles is arbitrary, so the draws move it about. Tiles also differ in shape to follow the
cloud, and their rows stop short of a normal law's tails. Each seam gives evidence of these things,
and touching sets are one cloud if they have enough of it.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.groups.joining import Sets
from pymc_oas.analysis.groups.shapes import Shape

_LEAST_CONTACT = 0.04  # sets with less do not touch
# Two tiles must have `_CONTACT_OF_A_PAIR`. A long chain of them is in itself a sign of a cloud, so
# the weakest of s seams needs only that over s to the power `_LENIENCY`.
_CONTACT_OF_A_PAIR = 0.5
_LENIENCY = 1.25
_EVIDENCE_OF_CLASSES = 0.1  # about the most that a seam between two normal classes gives
_ENOUGH_EVIDENCE = 0.2  # beyond that, summed over a cloud's seams
_WEIGHT_OF_FLATNESS = 1.5  # in a seam's evidence, where looseness and unlikeness have 1
_FEW_VALUES = 30  # a column with no more is too coarse for its flatness to count
_VALLEY = 0.6  # in log density. Two bodies that meet so far below both their peaks stay apart
_FRINGE_SHARE = 0.15  # a fringe has under this share of the rows,
_FRINGE_OVERLAP = 0.03  # and shares this much of them with its neighbour,
_FRINGE_SIGNS = 0.35  # and their looseness and unlikeness add up to more than this


@dataclass(frozen=True)
class _Body:
    """Sets that touch, directly or through each other."""

    sets: frozenset[int]
    peak: float  # the log density at the highest of them
    evidence: float = 0.0

    def is_cloud(self, weakest_contact: float) -> bool:
        """Return whether the sets are tiles of one cloud, given their weakest seam's contact."""
        seams = len(self.sets) - 1
        holds_together = weakest_contact >= _CONTACT_OF_A_PAIR / seams**_LENIENCY
        return holds_together and self.evidence > _ENOUGH_EVIDENCE


def _contacts(sets: Sets) -> Array:
    """Return, for each two sets, the posterior mean contact of their most alike components."""
    contact = sets.pieces.contact
    with_pieces = np.stack([contact[:, own].max(axis=1) for own in sets.members], axis=1)
    with_sets = np.stack([with_pieces[:, :, own].max(axis=2) for own in sets.members], axis=2)
    return np.asarray(with_sets.mean(axis=0))


def _seams(contacts: Array) -> list[tuple[int, int]]:
    """Return the pairs that touch, the closest first."""
    pairs = itertools.combinations(range(len(contacts)), 2)
    touching = (pair for pair in pairs if contacts[pair] >= _LEAST_CONTACT)
    return sorted(touching, key=lambda pair: -contacts[pair])


def _looseness(sets: Sets, pair: tuple[int, int]) -> float:
    """Return the share of two sets' overlap that is there because the draws move their seam."""
    return float(sets.total(sets.pieces.doubt)[pair] / sets.total(sets.pieces.overlap)[pair])


def _flatness(rows: Array, masses: Array) -> Array:
    """Return each set's flatness. Ratings are always flat, so coarse columns are left out."""
    distinct = np.array([len(np.unique(values)) for values in rows.T])
    fine = rows[:, distinct > _FEW_VALUES]
    return np.array([Shape(fine, own).flatness for own in masses])


def clouds_of(sets: Sets, rows: Array) -> Array:
    """Return a number for each set, which tiles of one cloud share. `rows` are standardised."""
    contacts = _contacts(sets)
    masses = sets.masses
    heights = masses @ sets.pieces.log_density / masses.sum(axis=1)
    shapes = [Shape(rows, own) for own in masses]
    flatness = _flatness(rows, masses)
    body_of = [_Body(frozenset([s]), height) for s, height in enumerate(heights)]
    cloud_of = np.arange(len(sets))
    for a, b in _seams(contacts):
        one, other = body_of[a], body_of[b]
        descent = min(one.peak, other.peak) - min(heights[a], heights[b])
        if one is other or descent > _VALLEY:
            continue

        looseness = _looseness(sets, (a, b))
        unlikeness = shapes[a].unlikeness(shapes[b])
        of_flatness = _WEIGHT_OF_FLATNESS * max(float(flatness[a] + flatness[b]) / 2, 0)
        signs = looseness + unlikeness + of_flatness
        of_seam = signs * np.sqrt(contacts[a, b]) - _EVIDENCE_OF_CLASSES

        evidence = one.evidence + other.evidence + of_seam
        body = _Body(one.sets | other.sets, max(one.peak, other.peak), evidence)
        for s in body.sets:
            body_of[s] = body
        # The seams come closest first, so this is the body's weakest. If the body is no cloud, the
        # clouds that were found within it stand.
        if body.is_cloud(contacts[a, b]):
            cloud_of[list(body.sets)] = min(body.sets)
    return cloud_of


def is_a_fringe(sets: Sets, pair: tuple[int, int], rows: Array) -> bool:
    """Return whether one of two sets is a small tile on the edge of the other."""
    is_small = sets.sizes[list(pair)].min() < _FRINGE_SHARE * sets.pieces.n
    if not is_small or sets.per_smaller(sets.pieces.overlap)[pair] < _FRINGE_OVERLAP:
        return False
    one, other = (Shape(rows, sets.masses[s]) for s in pair)
    return _looseness(sets, pair) + one.unlikeness(other) > _FRINGE_SIGNS
