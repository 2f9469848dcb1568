"""Which group each component of each draw belongs to. This is what undoes label switching."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymc_oas._types import Array
from pymc_oas.analysis.diagnostics.agreement import by_chain
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups import responsibilities
from pymc_oas.analysis.groups.responsibilities import Block
from pymc_oas.analysis.groups.row_sample import RowSample

STRAY = -1  # the piece of a component that is like none

# The draws are thinned to keep within the first two, but not below the third.
_MOST_LABELS = 16_000_000  # draws times sampled rows
_MOST_SCORES = 30_000_000  # components times pieces
_FEWEST_DRAWS = 200

_DRAWS_TO_COUNT = 10  # enough to tell about how many components a draw has
_DRAWS_FOR_MEMBERSHIPS = 200  # these vary little between draws
_LEAST_HELD = 0.5  # a stray's rows are in a piece less than this times as often as is typical
_SHRUNKEN = 0.25  # a draw lacks a group that has under this share of its usual rows there
_FEWEST_WHOLE = 0.2  # of a chain's draws must have every group, to stand in for the others


@dataclass(frozen=True)
class Pattern:
    """Some groups, in terms of the rows alone, so that any draws can be matched to them."""

    sample: RowSample
    memberships: Array  # piece by sampled row
    group_of: Array  # each piece's group


def _thinned_for_matching(fit: Fit, rows: int, pieces: int) -> Fit:
    """Return as many of the draws as can be matched to so many pieces, on so many rows."""
    components = fit.thinned(_DRAWS_TO_COUNT)["allocation"].max() + 1.0  # in a draw, at most
    by_labels = _MOST_LABELS / rows
    by_scores = _MOST_SCORES / (components * pieces)
    return fit.thinned(int(max(min(by_labels, by_scores), _FEWEST_DRAWS)))


class Assignment:
    """Each component's piece: the one whose memberships have the largest cosine with its rows."""

    def __init__(self, fit: Fit, sample: RowSample, memberships: Array) -> None:
        self.fit = _thinned_for_matching(fit, len(sample.positions), len(memberships))
        allocation = self.fit["allocation"]
        self.starts = responsibilities.component_starts(allocation)
        self.draw_of = np.repeat(np.arange(len(self.fit)), np.diff(self.starts))
        self._allocation = allocation[:, sample.positions]

        is_in = responsibilities.indicators(self._allocation, self.starts)
        masses = memberships * sample.counts
        self.shared_rows = is_in @ masses.T.astype(np.float32)  # component by piece
        self.sizes = is_in @ sample.counts.astype(np.float32)
        lengths = np.sqrt(np.sum(masses * memberships, axis=1))
        nearest = np.argmax(self.shared_rows / lengths, axis=1)
        in_a_piece = masses.sum() / sample.counts.sum()  # a typical row's probability
        is_held = self.shared_rows.sum(axis=1) > _LEAST_HELD * in_a_piece * self.sizes
        self.piece_of = np.where(is_held, nearest, STRAY)

    @functools.cached_property
    def frequencies(self) -> Array:
        """Chain by piece by sampled row: how often the row was in it. One chain counts as two."""
        pieces = self.shared_rows.shape[1]
        rows = self._allocation.shape[1]
        frequencies = []
        for draws in by_chain(self.fit, np.arange(len(self.fit))):
            piece = self.piece_of[self._allocation[draws] + self.starts[draws, None]]
            # The strays are counted first, as one more piece, and then dropped.
            cells = (piece - STRAY) * rows + np.arange(rows)
            counts = np.bincount(cells.ravel(), minlength=(pieces + 1) * rows)
            frequencies.append(counts.reshape(-1, rows)[1:] / len(draws))
        return np.array(frequencies)


@dataclass(frozen=True)
class Matching:
    """Draws, and how their components are shared among the groups.

    Readers need only `fit` and `shares`, and `places` to label a result by chain and draw. Those
    may be a thinned part of what was matched, and some draws may stand in for others.
    """

    places: Fit  # the chains and draws under which results are reported
    source: Array  # for each of them, the position among `drawn` of the draw that is used
    drawn: Fit  # all that were matched
    starts: Array  # where the components of each of `drawn` begin
    all_shares: sparse.csr_array  # those components by group. What a row lacks of 1 is no group's
    whole: float  # the share of the draws that have every group

    @property
    def count(self) -> int:
        """The number of groups."""
        return int(self.all_shares.shape[1])

    @functools.cached_property
    def fit(self) -> Fit:
        """The draws that are used."""
        return self.drawn.taking(self.source)

    @functools.cached_property
    def draw_of(self) -> Array:
        """The draw of each of `fit`'s components."""
        return np.repeat(np.arange(len(self.source)), np.diff(self.starts)[self.source])

    @functools.cached_property
    def shares(self) -> sparse.csr_array:
        """How each of `fit`'s components is shared among the groups, as component by group."""
        first_of_draw = self.draw_of.searchsorted(self.draw_of)
        slots = np.arange(len(self.draw_of)) - first_of_draw
        first_among_drawn = self.starts[self.source[self.draw_of]]
        return self.all_shares[first_among_drawn + slots]

    def thinned(self, most: int) -> "Matching":
        """Return the matching of about this many draws at most."""
        kept = self.places.positions_when_thinned(most)
        return replace(self, places=self.places.thinned(most), source=self.source[kept])

    def reordered(self, order: Array) -> "Matching":
        """Return the matching with the groups in this order."""
        return replace(self, all_shares=self.all_shares[:, order])

    def for_rows(self, progressbar: bool, wanted: int) -> tuple["Matching", Iterator[Block]]:
        """Return about so many draws, and their responsibilities for all the fitted rows."""
        rows = np.arange(len(self.drawn.row_index))
        # A latent row moves between draws, so only its sampled labels tell its memberships.
        if responsibilities.obstacle_to_weighing(self.drawn) or self.drawn.latent:
            some = self.thinned(max(wanted, _MOST_LABELS // len(rows)))
            return some, responsibilities.from_allocation(some.fit, rows)
        some = self.thinned(responsibilities.draws_to_weigh(self.drawn, rows, wanted))
        return some, responsibilities.from_densities(some.fit, rows, progressbar)

    def memberships(self, progressbar: bool) -> Array:
        """Return each fitted row's posterior probability of each group, as group by row."""
        some, blocks = self.for_rows(progressbar, _DRAWS_FOR_MEMBERSHIPS)
        total = np.zeros((self.count, len(self.drawn.row_index)))
        for block in blocks:
            total[:, block.rows] += some.shares[block.components].T @ block.chances
        return total / len(some.fit)


def _one_hot(columns: Array, count: int) -> sparse.csr_array:
    """Return a matrix with a 1 in each row's column, but for the strays."""
    rows = np.flatnonzero(columns != STRAY)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns[rows])), (len(columns), count))


def _fractions(assignment: Assignment, group_of: Array) -> Array:
    """Return the share of each component's rows that is usually in each group."""
    shared_rows = assignment.shared_rows @ _one_hot(group_of, group_of.max() + 1)
    return np.asarray(shared_rows / np.maximum(assignment.sizes, 1)[:, None])


def to_pieces(assignment: Assignment) -> Matching:
    """Return the matching in which each piece is a group, and every draw is used as it is."""
    fit = assignment.fit
    shares = _one_hot(assignment.piece_of, assignment.shared_rows.shape[1])
    return Matching(
        places=fit,
        source=np.arange(len(fit)),
        drawn=fit,
        starts=assignment.starts,
        all_shares=shares,
        whole=1.0,
    )


def by_rows(assignment: Assignment, group_of: Array) -> Matching:
    """Return the matching that shares out every component as its rows are."""
    shares = sparse.csr_array(_fractions(assignment, group_of))
    return replace(to_pieces(assignment), all_shares=shares)


def _lacking(assignment: Assignment, owners: sparse.csr_array, usual: Array) -> Array:
    """Return, as draw by group, whether the draw gives the group far less than its usual rows."""
    in_draw = _one_hot(assignment.draw_of, len(assignment.fit)).T  # draw by component
    sizes = in_draw @ (owners * assignment.sizes[:, None])
    return np.asarray(sizes.toarray() < _SHRUNKEN * usual)


def _stand_ins(fit: Fit, is_whole: Array) -> Array:
    """Return the draw to use in place of each: itself, or a whole one from its own chain.

    A chain with too few whole draws keeps its own, so that R-hat still shows how it differs.
    """
    source = np.arange(len(fit))
    for chain in by_chain(fit, np.arange(len(fit))):
        whole = chain[is_whole[chain]]
        lacking = chain[~is_whole[chain]]
        if len(whole) >= _FEWEST_WHOLE * len(chain):
            evenly = np.linspace(0, len(whole), len(lacking), endpoint=False).astype(int)
            source[lacking] = whole[evenly]
    return source


def by_components(assignment: Assignment, group_of: Array, fewest_rows: float) -> Matching:
    """Return the matching that gives each component to one group.

    A draw that lacks a group is replaced by one that has them all, so that results are given that
    the groups exist. Groups of under `fewest_rows` are too small to ask that for. Where a group is
    still lacking, it takes a part of the components that hold its rows.
    """
    as_drawn = to_pieces(assignment)
    in_group = _one_hot(group_of, group_of.max() + 1)  # piece by group
    owners = as_drawn.all_shares @ in_group  # component by group
    usual = assignment.shared_rows.sum(axis=0, dtype=float) @ in_group / len(assignment.fit)
    is_lacking = _lacking(assignment, owners, usual)

    is_whole = np.count_nonzero(is_lacking[:, usual >= fewest_rows], axis=1) == 0
    source = _stand_ins(assignment.fit, is_whole)

    taken = _fractions(assignment, group_of) * is_lacking[assignment.draw_of]
    left = np.maximum(1 - taken.sum(axis=1), 0)
    shares = sparse.csr_array(owners * left[:, None]) + sparse.csr_array(taken)
    return replace(as_drawn, source=source, all_shares=shares, whole=float(is_whole.mean()))
