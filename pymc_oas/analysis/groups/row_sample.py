"""A few thousand rows that stand for all, so that the search for groups does not grow with n."""

from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array

MOST_ROWS = 3000  # about so many are picked


@dataclass(frozen=True)
class RowSample:
    """Some of the rows. A sum over them, weighted by `counts`, estimates the sum over all."""

    positions: Array
    counts: Array  # how many rows of the table each stands for

    def with_rows(self, positions: Array) -> "RowSample":
        """Return the sample with these rows added, each standing for itself."""
        counts = np.append(self.counts, np.ones(len(positions)))
        return RowSample(np.append(self.positions, positions), counts)


def sample_rows(partitions: Array) -> RowSample:
    """Return all rows if they are few, and else a sample that favours those of small clusters.

    `partitions` has a row of labels for each partition whose clusters must show in the sample.
    """
    n = partitions.shape[1]
    if n <= MOST_ROWS:
        return RowSample(np.arange(n), np.ones(n))
    by_cluster = np.mean([_equal_for_each_cluster(labels) for labels in partitions], axis=0)
    evenly = 1 / n
    chances = np.minimum(MOST_ROWS * (evenly + by_cluster) / 2, 1)
    positions = np.flatnonzero(np.random.default_rng(0).random(n) < chances)
    return RowSample(positions, 1 / chances[positions])


def _equal_for_each_cluster(labels: Array) -> Array:
    """Return a probability for each row, such that all clusters have the same total."""
    sizes = np.bincount(labels)
    return 1 / (sizes[labels] * np.count_nonzero(sizes))
