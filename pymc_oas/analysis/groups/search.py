"""The search for groups: done once for a trace, and then cut at any number of them."""

import functools

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.diagnostics.agreement import least_overlap
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups import matching
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.matching import Assignment, Matching, Pattern
from pymc_oas.analysis.groups.pieces import Pieces, fewest_rows
from pymc_oas.analysis.groups.shapes import standardised_rows
from pymc_oas.analysis.groups.tree import grow_tree

# If this share of the draws has every group, leaving out the rest would change no membership by
# more than its Monte Carlo error. Those of the pieces can then be summed, which is quick.
_NEARLY_ALL = 0.99
_TIE_BREAK = 1e-300  # so small that it decides only among memberships that are 0


class Search:
    """A trace's pieces, their tree, and the piece of each component."""

    def __init__(self, fit: Fit, pieces: Pieces, progressbar: bool) -> None:
        self.fit = fit
        self.pieces = pieces
        rows = standardised_rows(fit, pieces.sample)
        self.tree = grow_tree(pieces, rows)
        self.trees_of_parts = [grow_tree(part, rows) for part in pieces.parts]
        self._assignment = Assignment(fit, pieces.sample, pieces.memberships)
        self._progressbar = progressbar

    @functools.cached_property
    def _piece_memberships(self) -> Array:
        """Each fitted row's posterior probability of each piece, as piece by row."""
        return matching.to_pieces(self._assignment).memberships(self._progressbar)

    def agreement(self, count: int) -> float:
        """Return the overlap of the chains' probabilities that each row is in each group."""
        return least_overlap(list(self.tree.members(count) @ self._assignment.frequencies))

    def _memberships(self, matched: Matching) -> Array:
        """Return each fitted row's posterior probability of each group, as group by row."""
        if matched.whole >= _NEARLY_ALL:
            return np.asarray(self.tree.members(matched.count) @ self._piece_memberships)
        return matched.memberships(self._progressbar)

    def cut(self, count: int) -> Grouping:
        """Return this many groups, numbered in order of appearance."""
        group_of = self.tree.cut(count)
        matched = matching.by_components(self._assignment, group_of, fewest_rows(self.pieces.n))
        memberships = self._memberships(matched)
        labels = _likeliest(memberships)
        _, first_rows = np.unique(labels, return_index=True)
        order = np.argsort(first_rows)  # the tree's groups, as they appear in the rows
        number = np.argsort(order)  # each one's place in that order
        pattern = Pattern(self.pieces.sample, self.pieces.memberships, number[group_of])
        grouping = Grouping(self.fit, np.arange(count), number[labels], pattern)
        # These are at hand, so the grouping need not compute them from its pattern.
        grouping.matching = matched.reordered(order)
        grouping.memberships = memberships[order]
        return grouping


def _likeliest(memberships: Array) -> Array:
    """Return each row's likeliest group. One that is no row's takes those likeliest to be in it."""
    expected_sizes = memberships.sum(axis=1)
    # A row that is far from every group goes to the largest.
    labels = np.argmax(memberships + _TIE_BREAK * expected_sizes[:, None], axis=0)
    for group in np.setdiff1d(np.arange(len(memberships)), labels):
        # Each other group keeps the surest of its own rows, so that it does not empty in turn.
        kept = [np.argmax(np.where(labels == g, memberships[g], -1)) for g in np.unique(labels)]
        spare = np.setdiff1d(np.arange(len(labels)), kept)
        ranked = spare[np.argsort(-memberships[group, spare], kind="stable")]
        size = max(round(expected_sizes[group]), 1)
        labels[ranked[:size]] = group
    return np.asarray(labels)
