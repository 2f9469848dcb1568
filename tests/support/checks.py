"""Comparisons of a chain with exact values, within Monte Carlo error."""

import exact
import numpy as np
from scipy import stats

BATCHES = 50
FALSE_ALARM = 1e-5  # the chance that one check fails on a correct sampler


def assert_means(series, expected, expected_error=0.0):
    """Each column's mean is as expected. Standard errors come from batch means."""
    series = np.asarray(series, dtype=float).reshape(len(series), -1)
    batches = np.array([part.mean(axis=0) for part in np.array_split(series, BATCHES)])
    assert_batches(batches, expected, expected_error)


def assert_batches(batches, expected, expected_error=0.0):
    error = np.hypot(batches.std(axis=0, ddof=1) / np.sqrt(len(batches)), expected_error)
    limit = stats.t.isf(FALSE_ALARM / 2 / batches.shape[1], len(batches) - 1)
    excess = np.abs(batches.mean(axis=0) - expected) / (limit * error + 1e-9)
    worst = np.argmax(excess)
    assert excess[worst] <= 1, (
        f"quantity {worst} is {batches.mean(axis=0)[worst]:.5f} +- {error[worst]:.5f}, "
        f"and should be {np.broadcast_to(expected, error.shape)[worst]:.5f}"
    )


def mean_and_error(series):
    batches = np.array([np.mean(part, axis=0) for part in np.array_split(series, BATCHES)])
    return batches.mean(axis=0), batches.std(axis=0, ddof=1) / np.sqrt(BATCHES)


def assert_partitions(allocations, probabilities):
    """The draws are in order of appearance, and follow the law of the partitions.

    Compares each likely partition, k, and which pairs share a cluster. `probabilities` may hold
    replicates of a simulated law.
    """
    table, powers = exact.partitions(), 6 ** np.arange(6)
    lookup = np.full(6**6, -1)
    lookup[table @ powers] = np.arange(len(table))
    drawn = lookup[np.asarray(allocations, dtype=int).reshape(-1, 6) @ powers]
    assert drawn.min() >= 0, "labels are not in order of appearance"
    replicates = np.atleast_2d(probabilities)
    law = replicates.mean(axis=0)
    assert np.all(law[drawn] > 1e-12), "an impossible partition was drawn"

    first, second = np.triu_indices(6, 1)
    k = table.max(axis=1)[:, None] == np.arange(6)
    events = np.hstack([np.eye(len(table)), k, table[:, first] == table[:, second]])
    # A rarer event is too far from normal within a batch.
    events = events[:, np.minimum(law @ events, 1 - law @ events) * len(drawn) > 40 * BATCHES]
    assert events.shape[1], "too few draws to check any event"
    counts = [np.bincount(part, minlength=len(table)) for part in np.array_split(drawn, BATCHES)]
    frequencies = counts / np.sum(counts, axis=1, keepdims=True)
    error = (replicates @ events).std(axis=0) / np.sqrt(max(len(replicates) - 1, 1))
    assert_batches(frequencies @ events, law @ events, error)
