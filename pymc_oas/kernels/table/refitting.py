"""The base takes its labels' frequencies from the data, which leave-one-out must allow for."""

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.table.arrangement import PSEUDO_COUNT
from pymc_oas.tables.schema import Schema


def _of_one_column(codes: Array, levels: int, labels: Array, alpha: float) -> Array:
    """Return one column's term of `without_own_labels`. It is 0 for a row with a gap there."""
    seen = np.flatnonzero(codes >= 0)
    own = codes[seen].astype(int)
    clusters = int(labels.max()) + 2  # the last is a new one
    cells = labels[seen].astype(int) * levels + own
    table = np.bincount(cells, minlength=clusters * levels).reshape(clusters, levels)

    # A label's chance in a cluster is in proportion to its frequency plus these.
    is_member = np.arange(clusters)[:, None] == labels[seen]
    others = (table[:, own] - is_member) / alpha  # the cluster's other rows with the same label

    counts = table.sum(axis=0)[own] + PSEUDO_COUNT
    total = len(own) + PSEUDO_COUNT * levels
    frequency_with = counts / total
    frequency_without = (counts - 1) / (total - 1)
    ratios = np.zeros((clusters, len(codes)))
    ratios[:, seen] = np.log((others + frequency_without) / (others + frequency_with))
    return ratios


def without_own_labels(schema: Schema, rows: Array, labels: Array, alpha: Array) -> Array | None:
    """Return the log ratio of each row's chance without it in the frequencies, and with it.

    It is cluster by row, with a last one for a new cluster, or None if no column has labels.
    `labels` are the rows' clusters, and `alpha` has an entry for each column.
    """
    ratios = [
        _of_one_column(rows[:, c], len(column.levels), labels, alpha[c])
        for c, column in enumerate(schema.kept)
        if column.levels
    ]
    return np.sum(ratios, axis=0) if ratios else None
