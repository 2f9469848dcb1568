"""Allocation of all rows at once.

Given the row at which each cluster first appears, the other rows are independent: each picks among
the clusters that appeared before it. The number of clusters stays as it is.
"""

import math

import numpy as np

from pymc_oas.engine.blocks import Workspace, evaluate, tile_at, weigh_afresh
from pymc_oas.engine.labels import Labeller, relabel
from pymc_oas.engine.numerics.draws import Random, bits, fill_uniform, start_stream
from pymc_oas.engine.numerics.special import INF, copy, fill, log
from pymc_oas.engine.runtime import threads
from pymc_oas.engine.runtime.intrinsics import call_python
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import address_of, compiled, entry, vectorised
from pymc_oas.engine.runtime.structs import Bits, Floats, Ints, Matrix
from pymc_oas.engine.state import Chain, Move


class Share(Workspace):
    """One thread's part of the blocks."""

    rng: Random
    threshold: Floats
    choice: Floats

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain)
        self.set(rng=Random(), threshold=np.empty(chain.block_rows))
        self.choice = np.empty(chain.block_rows)


class BlockAllocation(Move):
    """Update every row that is not the first of its cluster.

    If it `keeps` the rows' masses and comes last, the deviance needs no pass of its own.
    """

    masses: Matrix  # a row for each block and cluster
    shifts: Floats  # their sum over each block
    ratios: Floats
    labeller: Labeller
    first_row: Ints
    stream_key: Bits
    share: Share
    run_in_threads: int  # the id of a Python function, or 0

    def __init__(self, chain: Chain, keeps: bool = False) -> None:
        super().__init__(chain=chain, run=allocate_in_block, labeller=Labeller(chain))
        blocks = -(-chain.n // chain.block_rows)
        if keeps:
            self.set(
                masses=reserve((chain.slots * blocks, chain.block_rows)), shifts=np.zeros(blocks)
            )
            self.set(
                ratios=np.empty(chain.slots), knows_likelihood=True, log_likelihood=_log_likelihood
            )
        self.set(first_row=np.empty(chain.slots, np.int64), share=Share(chain))
        count = threads.thread_count(chain.n) if chain.kernel.conjugate else 1
        if count > 1:
            address_of(allocate_share)
            self._shares = [Share(chain) for _ in range(count)]
            self._in_threads = self._run_in_threads
            self.run_in_threads = id(self._in_threads)

    def _run_in_threads(self, _: float) -> float:
        shares = self._shares
        for share in shares:
            share.kernel = self.chain.kernel.for_another_thread()
        threads.share_out(lambda i: allocate_share(self, shares[i], i, len(shares)), len(shares))
        return 0.0


@vectorised
def pick_clusters(work: Share, k: int, size: int) -> None:
    """Draw each row's `choice` in proportion to `mass`, without a branch."""
    threshold = work.threshold[:size]
    choice = work.choice[:size]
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


@vectorised
def _keep(move: BlockAllocation, work: Share, number: int, size: int) -> None:
    clusters = move.chain.clusters
    total = 0.0
    weigh_afresh(work, clusters.log_weights[: clusters.k], size)
    for j in range(clusters.k):
        copy(work.mass[j][:size], move.masses[number * clusters.k + j])
    for b in range(size):
        total += work.shift[b]
    move.shifts[number] = total


@vectorised
def _drop_later(move: BlockAllocation, work: Share, start: int, k: int, size: int) -> bool:
    """From the masses, the clusters that are yet to appear. False if too little is left."""
    total = work.total[:size]
    scant = 0
    fill(total, 0.0)
    for j in range(k):
        mass = work.mass[j][:size]
        fill(mass[: max(move.first_row[j] - start, 0)], 0.0)
        for b in range(len(total)):
            total[b] += mass[b]
    for b in range(len(total)):
        scant += total[b] < 1e-200
    return scant == 0


@vectorised
def _log_likelihood(move: BlockAllocation) -> float:
    chain = move.chain
    clusters = move.chain.clusters
    result = 0.0
    ratios = move.ratios[: clusters.k]
    for j in range(len(ratios)):
        ratios[j] = clusters.counts[j] / chain.n / math.exp(clusters.log_weights[j])
    for number in range(len(move.shifts)):
        total = move.share.total[: min(chain.block_rows, chain.n - number * chain.block_rows)]
        fill(total, 0.0)
        for j in range(len(ratios)):
            mass = move.masses[number * len(ratios) + j]
            ratio = ratios[j]
            for b in range(len(total)):
                total[b] += ratio * mass[b]
        result += move.shifts[number]
        for b in range(len(total)):
            result += log(total[b])
    return result


@entry
def allocate_share(move: BlockAllocation, work: Share, share: int, shares: int) -> None:
    """Update one share of the blocks. Each block has its own stream, so shares change nothing."""
    chain = move.chain
    first_row = move.first_row
    clusters = chain.clusters
    blocks = (chain.n + chain.block_rows - 1) // chain.block_rows
    for number in range(blocks * share // shares, blocks * (share + 1) // shares):
        start = number * chain.block_rows
        block, size = tile_at(chain, start)
        k = clusters.k
        while first_row[k - 1] >= start + size:
            k -= 1
        evaluate(work, chain.atoms[: clusters.k if move.knows_likelihood else k], block, size)
        if move.knows_likelihood:
            _keep(move, work, number, size)
        for j in range(k):
            fill(work.log_likelihood[j][: max(first_row[j] - start, 0)], -INF)
        if not (move.knows_likelihood and _drop_later(move, work, start, k, size)):
            weigh_afresh(work, clusters.log_weights[:k], size)
        start_stream(work.rng, move.stream_key, number)
        pick_clusters(work, k, size)
        labels = chain.labels[start : start + size]
        choice = work.choice
        for b in range(len(labels)):
            # Rounding can point at a cluster with no mass. The row then stays.
            j = int(choice[b])
            labels[b] = j if work.mass[j, b] > 0 else labels[b]
        for j in range(k):
            if first_row[j] >= start:
                labels[first_row[j] - start] = j


@compiled
def allocate_in_block(move: BlockAllocation) -> None:
    chain = move.chain
    relabel(move.labeller)
    labels = chain.labels
    counts = chain.clusters.counts
    i = 0
    for j in range(chain.clusters.k):
        while labels[i] != j:
            i += 1
        move.first_row[j] = i
        counts[j] = 0
    move.stream_key = bits(chain.rng)
    if move.run_in_threads:
        call_python(move.run_in_threads, 0.0)
    else:
        allocate_share(move, move.share, 0, 1)
    for i in range(len(labels)):
        counts[labels[i]] += 1
