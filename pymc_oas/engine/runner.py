"""Running a list of moves, and reading off a draw."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_oas.engine.blocks import evaluate, tile_at, weigh_afresh
from pymc_oas.engine.labels import relabel
from pymc_oas.engine.native import address_of, call_address, compiled, entry
from pymc_oas.engine.special import log
from pymc_oas.engine.state import Chain, Move
from pymc_oas.engine.structs import Floats, Ints, Matrix, Struct


class Schedule(Struct):
    """The moves of one sweep, and where to write the draw that the last sweep leaves."""

    chain: Chain
    moves: Ints  # addresses
    weights: Floats
    atoms: Matrix
    written: int  # slots that are not NaN

    def __init__(self, chain: Chain, moves: Sequence[Move]) -> None:
        slots = chain.max_clusters
        super().__init__(chain=chain, moves=np.array([address_of(m) for m in moves], np.int64))
        self.weights = np.full(slots, np.nan)
        self.atoms = np.full((slots, chain.kernel.atom_size), np.nan)


@entry
def sweep(schedule: Schedule, sweeps: int) -> None:
    """Run the moves in order, several times."""
    for _ in range(sweeps):
        for address in schedule.moves:
            call_address(address, schedule.chain)


@compiled
def measure_deviance(chain: Chain) -> None:
    """The paper's D_v: -2 times the log likelihood with the clusters' shares as weights."""
    k, work, log_likelihood = chain.clusters.k, chain.work, 0.0
    log_shares = chain.slot_values[0][:k]
    for j in range(k):
        log_shares[j] = math.log(chain.clusters.counts[j] / chain.n)
    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        evaluate(work, chain.atoms[:k], block, size)
        weigh_afresh(work, log_shares, size)
        shift, total = work.shift[:size], work.total
        for b in range(len(shift)):
            shift[b] += log(total[b])
        for b in range(len(shift)):
            log_likelihood += shift[b]
    chain.deviance = -2 * log_likelihood


@entry
def draw(schedule: Schedule, sweeps: int) -> tuple[int, float, float, int]:
    """Sweep, and write the draw. Return k, m, the deviance, and how many births were refused."""
    chain, clusters = schedule.chain, schedule.chain.clusters
    chain.refused = 0
    sweep(schedule, sweeps)
    relabel(chain)
    measure_deviance(chain)
    for j in range(max(clusters.k, schedule.written)):
        occupied = j < clusters.k
        schedule.weights[j] = math.exp(clusters.log_weights[j]) if occupied else math.nan
        for c in range(chain.kernel.atom_size):
            schedule.atoms[j, c] = chain.atoms[j, c] if occupied else math.nan
    schedule.written = clusters.k
    return clusters.k, clusters.m, chain.deviance, chain.refused


@entry
def monitor(schedule: Schedule, n_clusters: Floats, deviance: Floats) -> None:
    """Sweep once for each entry of the arrays, and record k and the deviance alone."""
    for t in range(len(n_clusters)):
        sweep(schedule, 1)
        measure_deviance(schedule.chain)
        n_clusters[t], deviance[t] = schedule.chain.clusters.k, schedule.chain.deviance
