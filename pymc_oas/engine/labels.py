"""Bookkeeping of slots: opening, closing, and naming clusters in order of appearance."""

import numpy as np

from pymc_oas.engine.interfaces import VACANT, Clusters
from pymc_oas.engine.numerics.special import INF, copy, log_add
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, inline, vectorised
from pymc_oas.engine.runtime.structs import Ints, Labels, Matrix, Struct
from pymc_oas.engine.state import Chain


@inline
def copy_slot(source: Clusters, j: int, target: Clusters, into: int) -> None:
    """Copy the count, index and weight of slot j of `source` to slot `into` of `target`."""
    target.counts[into] = source.counts[j]
    target.index[into] = source.index[j]
    target.log_weights[into] = source.log_weights[j]


@compiled
def copy_clusters(source: Clusters, target: Clusters) -> None:
    """Make `target` equal `source`."""
    target.k = source.k
    target.m = source.m
    target.log_leftover = source.log_leftover
    for j in range(source.k):
        copy_slot(source, j, target, j)


@compiled
def vacant_slot(clusters: Clusters) -> int:
    """Return the first vacant slot. If there is none, add one to the clusters."""
    for j in range(clusters.k):
        if clusters.index[j] == VACANT:
            return j
    j = clusters.k
    clusters.k += 1
    clusters.counts[j] = 0
    clusters.index[j] = VACANT
    clusters.log_weights[j] = -INF
    return j


@compiled
def vacate(clusters: Clusters, j: int) -> None:
    """Empty slot j, and give its weight back to the leftover mass."""
    clusters.log_leftover = log_add(clusters.log_leftover, clusters.log_weights[j])
    clusters.counts[j] = 0
    clusters.index[j] = VACANT
    clusters.log_weights[j] = -INF


class Labeller(Struct):
    """The scratch of `relabel`."""

    chain: Chain
    new_label: Ints  # by slot, or -1 until one of its rows appears
    old_clusters: Clusters
    old_atoms: Matrix

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain)
        self.new_label = np.empty(chain.slots, np.int64)
        self.old_clusters = Clusters(chain.slots)
        self.old_atoms = reserve(chain.atoms.shape)


@vectorised
def relabel_along(labeller: Labeller, order: Labels) -> None:
    """Number the clusters as they appear along `order`, or along the rows if it is empty.

    Weights, indexes and atoms go with their clusters. Slots without rows are dropped.
    """
    chain = labeller.chain
    new_label = labeller.new_label
    clusters = chain.clusters
    labels = chain.labels

    # Count the slots that have rows, and vacate the others.
    occupied = 0
    for j in range(clusters.k):
        new_label[j] = -1
        if clusters.counts[j] > 0:
            occupied += 1
        elif clusters.index[j] != VACANT:
            vacate(clusters, j)

    # Go along the rows until each of those slots has appeared.
    seen = 0
    position = 0
    changed = False
    while seen < occupied:
        row = order[position] if len(order) else position
        j = labels[row]
        position += 1
        if new_label[j] < 0:
            new_label[j] = seen
            changed |= j != seen
            seen += 1

    # Move each cluster to its new slot, by way of a copy.
    if changed:
        for i in range(len(labels)):
            labels[i] = new_label[labels[i]]
        copy_clusters(clusters, labeller.old_clusters)
        for j in range(clusters.k):
            copy(chain.atoms[j], labeller.old_atoms[j])
        for j in range(clusters.k):
            if new_label[j] >= 0:
                copy_slot(labeller.old_clusters, j, clusters, new_label[j])
                copy(labeller.old_atoms[j], chain.atoms[new_label[j]])
    clusters.k = occupied


@inline
def relabel(labeller: Labeller) -> None:
    """Number the clusters in order of appearance in the user's rows."""
    no_order = labeller.chain.labels[:0]  # compiled code cannot allocate even an empty array
    relabel_along(labeller, no_order)
