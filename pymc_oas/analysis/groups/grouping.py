"""A partition of the rows, read against the draws. Every result about groups comes from this."""

import functools

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups import matching
from pymc_oas.analysis.groups.importance import importance_of
from pymc_oas.analysis.groups.matching import Assignment, Matching, Pattern
from pymc_oas.analysis.groups.pieces import fewest_rows
from pymc_oas.analysis.groups.plain import best_partition
from pymc_oas.analysis.groups.row_sample import sample_rows
from pymc_oas.analysis.groups.salso import LOSSES

# Labels follow the clusters if the draws give them this much of the probability that they give to
# each row's likeliest label,
_LEAST_FOLLOWING = 0.9
# and if each group holds its own rows with a probability this far above that for another's.
_LEAST_MARGIN = 0.3


class Grouping:
    """Groups of the rows, with the pattern by which the draws are matched to them.

    `names` are the groups' own, and `labels` has each row's position among them. What is costly is
    computed when it is first needed, or may be assigned by whoever has it at hand.
    """

    cuts_across = False  # whether the labels split the clusters, and so no component is a group's
    noun = "group"  # what a plot calls each

    def __init__(self, fit: Fit, names: Array, labels: Array, pattern: Pattern) -> None:
        self.fit = fit
        self.names = names
        self.labels = labels
        self.pattern = pattern
        self.sizes = np.bincount(labels, minlength=len(names))

    def __len__(self) -> int:
        return len(self.names)

    @functools.cached_property
    def _assignment(self) -> Assignment:
        return Assignment(self.fit, self.pattern.sample, self.pattern.memberships)

    @functools.cached_property
    def matching(self) -> Matching:
        """The matching of the draws' components to the groups."""
        if self.cuts_across:
            return matching.by_rows(self._assignment, self.pattern.group_of)
        least = fewest_rows(len(self.labels))
        return matching.by_components(self._assignment, self.pattern.group_of, least)

    @functools.cached_property
    def memberships(self) -> Array:
        """Group by row: the posterior probability that the row's component is the group's."""
        return self.matching.memberships(progressbar=False)

    @property
    def certainty(self) -> Array:
        """Each row's membership of the group that it is labelled with."""
        return np.asarray(self.memberships[self.labels, np.arange(len(self.labels))])

    @property
    def row_weights(self) -> Array:
        """Group by row: how much each row counts in a description of the group."""
        return members_of(self.labels, len(self)) if self.cuts_across else self.memberships

    @functools.cached_property
    def importance(self) -> Array:
        """For each kept column, from 0 to 1: how far it alone tells the groups apart."""
        return importance_of(self.fit, self.row_weights)

    @property
    def best_first(self) -> list[int]:
        """The kept columns, in falling order of importance."""
        return list(np.argsort(-self.importance, kind="stable").tolist())


class LabelledGrouping(Grouping):
    """Groups that are known only by a label for each row."""

    def __init__(self, fit: Fit, names: Array, labels: Array) -> None:
        sample = sample_rows(labels[None])
        # Every group must show in the sample, whatever chance has left out.
        missed = np.setdiff1d(np.arange(len(names)), labels[sample.positions])
        _, first_rows = np.unique(labels, return_index=True)
        sample = sample.with_rows(first_rows[missed])
        memberships = members_of(labels[sample.positions], len(names))
        pattern = Pattern(sample, memberships, group_of=np.arange(len(names)))  # a piece for each
        super().__init__(fit, names, labels, pattern)

    @functools.cached_property
    def cuts_across(self) -> bool:  # type: ignore[override]
        """Whether the draws' components, matched to the labels, fail to give them back."""
        frequencies = self._assignment.frequencies.mean(axis=0)
        if self._are_likeliest(frequencies) and self._are_told_apart(frequencies):
            return False
        return self._splits_a_cluster()

    def _are_likeliest(self, frequencies: Array) -> bool:
        """Return whether rows are about as often in their own group as in their likeliest."""
        counts = self.pattern.sample.counts
        in_own = np.sum(frequencies * self.pattern.memberships, axis=0) @ counts
        in_likeliest = frequencies.max(axis=0) @ counts
        return bool(in_own >= _LEAST_FOLLOWING * in_likeliest)

    def _are_told_apart(self, frequencies: Array) -> bool:
        """Return whether each group holds its own rows far more often than any other's."""
        masses = self.pattern.memberships * self.pattern.sample.counts
        holds = frequencies @ masses.T / masses.sum(axis=1)  # group by label
        margins = np.diag(holds)[:, None] - holds
        np.fill_diagonal(margins, np.inf)
        return bool(np.all(margins >= _LEAST_MARGIN))

    def _splits_a_cluster(self) -> bool:
        """Return whether, under every loss, some plain cluster has rows with different labels."""
        for loss in LOSSES:
            clusters = best_partition(self.fit, loss, progressbar=False)
            pairs = np.unique(clusters * len(self) + self.labels)  # of a cluster and a label
            if len(pairs) == clusters.max() + 1:
                return False
        return True


class PlainGrouping(LabelledGrouping):
    """The clusters of the plain partition."""

    cuts_across = False
    noun = "cluster"

    def __init__(self, fit: Fit) -> None:
        labels = best_partition(fit)
        super().__init__(fit, np.arange(labels.max() + 1), labels)


def members_of(labels: Array, count: int) -> Array:
    """Return a matrix, group by item, that is 1 where the item has the group's label."""
    return np.asarray(labels == np.arange(count)[:, None], float)
