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

_LEAST_TOTAL = 1e-200  # of a row's masses. Below it, some may have underflowed


class Share(Workspace):
    """The scratch with which one thread updates its part of the blocks."""

    rng: Random
    threshold: Floats  # for each row, what its running sum of masses must yet pass
    choice: Floats  # each row's cluster, as a float so that the loop vectorises

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain)
        self.rng = Random()
        self.threshold = np.empty(chain.block_rows)
        self.choice = np.empty(chain.block_rows)


class BlockAllocation(Move):
    """Update every row that is not the first of its cluster.

    If it `keeps` the rows' masses and comes last, the deviance needs no pass of its own.
    """

    masses: Matrix  # a row for each block and cluster
    shifts: Floats  # for each block, the sum of the logs that its masses were divided by
    ratios: Floats  # each cluster's share of the rows, over its weight
    labeller: Labeller
    first_row: Ints  # of each cluster
    stream_key: Bits  # seeds the blocks' random streams in this update
    share: Share  # for a run without threads
    run_in_threads: int  # the id of a Python function, or 0

    def __init__(self, chain: Chain, keeps: bool = False) -> None:
        super().__init__(chain=chain, run=allocate_in_block)
        self.labeller = Labeller(chain)
        self.first_row = np.empty(chain.slots, np.int64)
        self.share = Share(chain)
        if keeps:
            blocks = math.ceil(chain.n / chain.block_rows)
            self.masses = reserve((chain.slots * blocks, chain.block_rows))
            self.shifts = np.zeros(blocks)
            self.ratios = np.empty(chain.slots)
            self.set(knows_likelihood=True, log_likelihood=_log_likelihood)
        thread_count = threads.thread_count(chain.n) if chain.kernel.conjugate else 1
        if thread_count > 1:
            address_of(allocate_share)  # compiles it, before the threads all call it
            self._shares = [Share(chain) for _ in range(thread_count)]
            self._in_threads = self._run_in_threads  # its id holds only while it is kept alive
            self.run_in_threads = id(self._in_threads)

    def _run_in_threads(self, _: float) -> float:
        """Update each share in a thread. `call_python` needs it to take and return a float."""
        shares = self._shares
        for share in shares:
            share.kernel = self.chain.kernel.for_another_thread()

        def allocate(number: int) -> None:
            allocate_share(self, shares[number], number, len(shares))

        threads.share_out(allocate, len(shares))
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
    """Weigh the block of this number against all clusters, and keep its masses and shifts."""
    clusters = move.chain.clusters
    weigh_afresh(work, clusters.log_weights[: clusters.k], size)
    for j in range(clusters.k):
        copy(work.mass[j][:size], move.masses[number * clusters.k + j])
    total = 0.0
    for b in range(size):
        total += work.shift[b]
    move.shifts[number] = total


@vectorised
def _drop_later(move: BlockAllocation, work: Share, start: int, k: int, size: int) -> bool:
    """Take the clusters that are yet to appear out of each row's masses.

    Return whether every row has enough mass left to choose by.
    """
    total = work.total[:size]
    fill(total, 0.0)
    for j in range(k):
        mass = work.mass[j][:size]
        rows_before = max(move.first_row[j] - start, 0)
        fill(mass[:rows_before], 0.0)
        for b in range(len(total)):
            total[b] += mass[b]
    scant = 0
    for b in range(len(total)):
        scant += total[b] < _LEAST_TOTAL  # without a branch, so that the loop vectorises
    return scant == 0


@vectorised
def _log_likelihood(move: BlockAllocation) -> float:
    """Return the log likelihood from the kept masses, with clusters weighted by their counts."""
    chain = move.chain
    clusters = chain.clusters
    ratios = move.ratios[: clusters.k]
    for j in range(len(ratios)):
        ratios[j] = clusters.counts[j] / chain.n / math.exp(clusters.log_weights[j])
    result = 0.0
    for number in range(len(move.shifts)):
        size = min(chain.block_rows, chain.n - number * chain.block_rows)
        total = move.share.total[:size]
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
    """Update the blocks of one share out of `shares`.

    Each block has its own random stream, so the number of shares does not change the draws.
    """
    chain = move.chain
    first_row = move.first_row
    clusters = chain.clusters
    blocks = (chain.n + chain.block_rows - 1) // chain.block_rows
    first_block = blocks * share // shares
    end_block = blocks * (share + 1) // shares
    for number in range(first_block, end_block):
        start = number * chain.block_rows
        block, size = tile_at(chain, start)
        k = clusters.k  # of those that have appeared by the end of the block
        while first_row[k - 1] >= start + size:
            k -= 1

        # Weigh each row against the clusters that appear before it. The deviance needs them all.
        evaluated = clusters.k if move.knows_likelihood else k
        evaluate(work, chain.atoms[:evaluated], block, size)
        if move.knows_likelihood:
            _keep(move, work, number, size)
        for j in range(k):
            rows_before = max(first_row[j] - start, 0)
            fill(work.log_likelihood[j][:rows_before], -INF)
        if not move.knows_likelihood or not _drop_later(move, work, start, k, size):
            weigh_afresh(work, clusters.log_weights[:k], size)

        start_stream(work.rng, move.stream_key, number)
        pick_clusters(work, k, size)
        labels = chain.labels[start : start + size]
        choice = work.choice
        for b in range(len(labels)):
            # Rounding can point at a cluster with no mass. The row then stays.
            j = int(choice[b])
            labels[b] = j if work.mass[j, b] > 0 else labels[b]

        # The first row of each cluster goes back to it.
        for j in range(k):
            if first_row[j] >= start:
                labels[first_row[j] - start] = j


@compiled
def allocate_in_block(move: BlockAllocation) -> None:
    """Find each cluster's first row, update all the other rows, and count them again."""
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
