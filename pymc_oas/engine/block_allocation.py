"""Allocation of all rows at once.

Given the row at which each cluster first appears, the other rows are independent: each picks among
the clusters that appeared before it. The number of clusters stays as it is.
"""

from pymc_oas.engine.blocks import evaluate, tile_at, weigh_afresh
from pymc_oas.engine.draws import bits, fill_uniform, start_stream
from pymc_oas.engine.labels import relabel
from pymc_oas.engine.native import call_python, compiled, entry
from pymc_oas.engine.special import INF, fill
from pymc_oas.engine.state import Chain, Workspace


@compiled
def pick_clusters(work: Workspace, k: int, size: int) -> None:
    """Draw each row's `choice` in proportion to `mass`, without a branch."""
    threshold, choice = work.threshold[:size], work.choice[:size]
    fill_uniform(work.rng, threshold)
    total = work.total
    for b in range(len(threshold)):
        threshold[b] *= total[b]
    fill(choice, 0.0)
    for j in range(k - 1):
        mass = work.mass[j]
        for b in range(len(threshold)):
            threshold[b] -= mass[b]
            choice[b] += 1.0 if threshold[b] >= 0 else 0.0


@entry
def allocate_share(chain: Chain, work: Workspace, share: int, shares: int) -> None:
    """Update one share of the blocks. Each block has its own stream, so shares change nothing."""
    clusters, first_row = chain.clusters, chain.slot_map
    blocks = (chain.n + chain.block_rows - 1) // chain.block_rows
    for number in range(blocks * share // shares, blocks * (share + 1) // shares):
        start = number * chain.block_rows
        block, size = tile_at(chain, start)
        k = clusters.k
        while first_row[k - 1] >= start + size:
            k -= 1
        evaluate(work, chain.atoms[:k], block, size)
        for j in range(k):
            fill(work.log_likelihood[j][: max(first_row[j] - start, 0)], -INF)
        weigh_afresh(work, clusters.log_weights[:k], size)
        start_stream(work.rng, chain.stream_key, number)
        pick_clusters(work, k, size)
        labels, choice = chain.labels[start : start + size], work.choice
        for b in range(len(labels)):
            # Rounding can point at a cluster with no mass. The row then stays.
            j = int(choice[b])
            labels[b] = j if work.mass[j, b] > 0 else labels[b]
        for j in range(k):
            if first_row[j] >= start:
                labels[first_row[j] - start] = j


@compiled
def allocate_in_block(chain: Chain) -> None:
    """Update every row that is not the first of its cluster."""
    relabel(chain)
    labels, counts, i = chain.labels, chain.clusters.counts, 0
    for j in range(chain.clusters.k):
        while labels[i] != j:
            i += 1
        chain.slot_map[j], counts[j] = i, 0
    chain.stream_key = bits(chain.rng)
    if chain.run_in_threads:
        call_python(chain.run_in_threads, 0.0)
    else:
        allocate_share(chain, chain.work, 0, 1)
    for i in range(len(labels)):
        counts[labels[i]] += 1
