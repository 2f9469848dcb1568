"""Running a list of moves, and reading off a draw."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_oas.engine.blocks import Workspace, evaluate_known, weigh_afresh
from pymc_oas.engine.labels import Labeller, relabel
from pymc_oas.engine.numerics.special import log
from pymc_oas.engine.runtime.intrinsics import call_address
from pymc_oas.engine.runtime.native import address_of, entry
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix, Struct, addresses_of
from pymc_oas.engine.state import Chain, Move


class Schedule(Struct):
    """The moves of one sweep, and where to write the draw that the last sweep leaves."""

    chain: Chain
    functions: Ints  # the addresses of the moves' code
    moves: Ints  # and of the moves
    last: Move  # which may already know the likelihood
    labeller: Labeller
    work: Workspace
    log_shares: Floats  # scratch
    # The draw, with NaN beyond its clusters.
    weights: Floats
    atoms: Matrix
    written: int  # how many slots of those are not NaN

    def __init__(self, chain: Chain, moves: Sequence[Move]) -> None:
        super().__init__(chain=chain, labeller=Labeller(chain), work=Workspace(chain))
        self._kept_alive = list(moves)  # since the fields hold only their addresses
        self.last = moves[-1] if moves else Move()
        self.functions = np.array([address_of(move.run) for move in moves], np.int64)
        self.moves = addresses_of(moves)
        slots = chain.max_clusters
        self.log_shares = np.empty(slots)
        self.weights = np.full(slots, np.nan)
        self.atoms = np.full((slots, chain.kernel.atom_size), np.nan)


@entry
def sweep(schedule: Schedule, sweeps: int) -> None:
    """Run the moves in order, several times."""
    for _ in range(sweeps):
        for number in range(len(schedule.moves)):
            call_address(schedule.functions[number], schedule.moves[number])


@entry
def measure_deviance(schedule: Schedule) -> float:
    """Return the paper's D_v: -2 times the log likelihood with the clusters' shares as weights.

    A rounded cell counts at its draw, as its centre can lie far outside a thin cluster.
    """
    chain = schedule.chain
    work = schedule.work
    k = chain.clusters.k
    log_shares = schedule.log_shares[:k]
    for j in range(k):
        log_shares[j] = math.log(chain.clusters.counts[j] / chain.n)
    log_likelihood = chain.log_jacobian
    for start in range(0, chain.n, chain.block_rows):
        size = evaluate_known(work, chain, start)
        weigh_afresh(work, log_shares, size)
        shift = work.shift[:size]
        total = work.total
        # The logarithms vectorise only in a loop apart from their sum.
        for b in range(len(shift)):
            shift[b] += log(total[b])
        for b in range(len(shift)):
            log_likelihood += shift[b]
    return -2 * log_likelihood


@entry
def draw(schedule: Schedule, sweeps: int, deviance: float) -> tuple[int, float, float, int]:
    """Sweep, and write the draw. Return k, m, the deviance, and how many births were refused.

    Pass NaN as `deviance` to have it measured. Any other value is returned as it is.
    """
    chain = schedule.chain
    clusters = chain.clusters
    chain.refused = 0
    sweep(schedule, sweeps)
    relabel(schedule.labeller)
    for j in range(max(clusters.k, schedule.written)):
        occupied = j < clusters.k
        schedule.weights[j] = math.exp(clusters.log_weights[j]) if occupied else math.nan
        for c in range(chain.kernel.atom_size):
            schedule.atoms[j, c] = chain.atoms[j, c] if occupied else math.nan
    schedule.written = clusters.k
    if math.isnan(deviance):
        if sweeps and schedule.last.knows_likelihood:
            deviance = -2 * (schedule.last.log_likelihood() + chain.log_jacobian)
        else:
            deviance = measure_deviance(schedule)
    return clusters.k, clusters.m, deviance, chain.refused


@entry
def monitor(schedule: Schedule, n_clusters: Floats, deviances: Floats) -> None:
    """Sweep once for each entry of the arrays, and record k and the deviance alone."""
    for t in range(len(n_clusters)):
        sweep(schedule, 1)
        n_clusters[t] = schedule.chain.clusters.k
        deviances[t] = measure_deviance(schedule)
