"""The one tree whose cuts are the groups.

Its pieces are joined in three stages: those that the draws cannot tell apart, then the tiles and
fringes of each cloud, and then the rest. The automatic cut lies before the last stage. So overlap
alone joins nothing there: classes that overlap, but lie in the same places in every draw, stay
apart.
"""

from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.groups.grouping import members_of
from pymc_oas.analysis.groups.joining import Join, Sets, largest_at
from pymc_oas.analysis.groups.pieces import SURELY_ENOUGH, Pieces
from pymc_oas.analysis.groups.shapes import Shape, distances_between
from pymc_oas.analysis.groups.tiles import clouds_of, is_a_fringe

# Two sets' doubt, over the root of the smaller one's size. Between classes that the data pin down
# the doubt does not grow with n, and within one class it grows as n, so the root lies between.
_MOST_DOUBT = 0.7  # above this, the draws cannot tell the sets apart
_CLOSE_CALL = 0.5  # above this, another run might not
_LEAST_PRESENCE = 0.75  # a group must be there in this share of the draws
_FEWEST_ROWS = 6  # with this many rows and √n, unless it lies well apart:
_WELL_APART = 0.02  # the cosine of its memberships with those of any other set is below this
_MOST_OFFERED = 12  # groups, in a coarser cut that a warning offers instead
_NO_OVERLAP = 1e-30  # single precision tells nothing below this


@dataclass(frozen=True)
class Tree:
    """The joins that take the pieces down to one group."""

    joins: tuple[Join, ...]
    sizes: Array  # of each piece, in rows
    distinct: int  # the most groups that the draws can tell apart
    automatic: int  # the number of groups at the automatic cut

    def cut(self, count: int) -> Array:
        """Return each piece's group, from 0, when there are this many."""
        set_of = np.arange(len(self.sizes))
        for join in self.joins[: len(self.sizes) - count]:
            set_of[set_of == join.second] = join.first
        return np.unique(set_of, return_inverse=True)[1]

    def members(self, count: int) -> Array:
        """Return, as group by piece, whether the piece is in each of so many groups."""
        return members_of(self.cut(count), count)

    def coarser_counts(self, count: int) -> range:
        """Return the numbers of groups to offer in place of this one, from the most down to two."""
        most = min(count - 1, self.distinct, _MOST_OFFERED)
        return range(most, 1, -1)


def _doubt(sets: Sets) -> Array:
    """Return each two sets' doubt, over the root of the smaller one's size."""
    return sets.per_smaller(sets.pieces.doubt, power=0.5)


def _presence(sets: Sets) -> Array:
    """Return the share of the draws in which each set is large enough to be a group."""
    overlap = sets.total(sets.pieces.overlap)
    lengths = np.sqrt(np.diag(overlap))
    cosines = overlap / np.outer(lengths, lengths)
    np.fill_diagonal(cosines, 0)
    n = sets.pieces.n
    large_enough = min(max(_FEWEST_ROWS, np.sqrt(n)), SURELY_ENOUGH * n)
    needed = np.where(cosines.max(axis=1) < _WELL_APART, 0, large_enough)
    return np.asarray(np.mean(sets.sizes_by_draw > needed, axis=0))


def _distinct_sets(pieces: Pieces) -> Sets:
    """Return what is left after joining the sets that come and go, or that the draws confuse."""
    sets = Sets(pieces)
    while len(sets) > 1:
        doubt = _doubt(sets)
        presence = _presence(sets)
        if presence.min() < _LEAST_PRESENCE:
            rarest = int(presence.argmin())
            sets.join(rarest, int(doubt[rarest].argmax()))
        elif doubt.max() > _MOST_DOUBT:
            sets.join(*largest_at(doubt))
        else:
            break
    return sets


def _separation(sets: Sets, rows: Array) -> Array:
    """Return how far apart each two sets lie, by the rows they share and by their components."""
    overlap = np.clip(sets.per_smaller(sets.pieces.overlap), _NO_OVERLAP, 1)
    # A stray row sways the contact less than the overlap.
    piece_sizes = sets.pieces.sizes.mean(axis=0)
    by_pair = sets.pieces.contact.mean(axis=0) * np.outer(piece_sizes, piece_sizes)
    contact = sets.total(by_pair) / np.outer(sets.sizes, sets.sizes)
    separation = -np.log(overlap) - np.log(np.maximum(contact**2, _NO_OVERLAP))
    # Where two sets share less than a row, both measures rest on the few rows that lie nearest.
    # So the centres have a say too.
    lie_apart = sets.total(sets.pieces.overlap) < 1
    distances = distances_between([Shape(rows, masses) for masses in sets.masses])
    return np.asarray(separation + np.where(lie_apart, distances, 0))


def _nearness(sets: Sets, rows: Array) -> Array:
    """Return how soon each two sets should be joined: the larger, the sooner."""
    # As in Ward's method, small sets are joined sooner, so that a tail uses up no group.
    sizes = sets.sizes
    joint_size = np.outer(sizes, sizes) / np.add.outer(sizes, sizes)
    nearness = -_separation(sets, rows) * np.sqrt(joint_size)
    np.fill_diagonal(nearness, -np.inf)
    return np.asarray(nearness)


def _join_within(sets: Sets, rows: Array, family_of_piece: Array) -> None:
    """Join the nearest two sets of one family, until each family is one set."""
    while len(sets) > len(np.unique(family_of_piece)):
        family = family_of_piece[sets.names]
        are_related = family[:, None] == family
        nearness = np.where(are_related, _nearness(sets, rows), -np.inf)
        sets.join(*largest_at(nearness))


def _next_pair(sets: Sets, rows: Array) -> tuple[int, int]:
    """Return the nearest two sets, or first any that another run might not tell apart.

    Runs that differ on such a close call then have the same coarser cuts.
    """
    doubt = _doubt(sets)
    if doubt.max() > _CLOSE_CALL:
        return largest_at(doubt)
    return largest_at(_nearness(sets, rows))


def grow_tree(pieces: Pieces, rows: Array) -> Tree:
    """Return the tree of these pieces. `rows` are the sampled ones, standardised."""
    distinct = _distinct_sets(pieces)
    # That says only which pieces go together. The order of their joins is by nearness throughout.
    sets = Sets(pieces)
    set_of_piece = distinct.names @ distinct.members
    _join_within(sets, rows, set_of_piece)

    cloud_of_piece = clouds_of(distinct, rows) @ distinct.members
    _join_within(sets, rows, cloud_of_piece)
    while len(sets) > 1:
        pair = _next_pair(sets, rows)
        if not is_a_fringe(sets, pair, rows):
            break
        sets.join(*pair)
    automatic = len(sets)
    while len(sets) > 1:
        sets.join(*_next_pair(sets, rows))
    return Tree(tuple(sets.joins), pieces.sizes.mean(axis=0), len(distinct), automatic)
