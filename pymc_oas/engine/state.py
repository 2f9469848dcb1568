"""One chain: the data, the current draw, and the memory that the moves work in."""

from collections.abc import Callable

import numpy as np

from pymc_oas.engine.draws import Random
from pymc_oas.engine.interfaces import Clusters, Kernel, Prior, Sticks
from pymc_oas.engine.memory import reserve
from pymc_oas.engine.structs import Bits, Floats, Ints, Labels, Matrix, Struct

BLOCK_ROWS = 256  # with ten clusters, a block's work then stays in the first two levels of cache
SPARE_SLOTS = 4  # for auxiliary atoms and proposals, past the last cluster
AUXILIARY_ATOMS = 2  # in Algorithm 8
CACHED_ROWS = 20_000  # more do not fit the cache, so that jumping between them is slow


def _scatter(n: int) -> Labels:
    """The rows in a fixed order that owes nothing to theirs. Many stay in runs of 32."""
    run = 32 if n > CACHED_ROWS else 1
    rows = (
        np.random.default_rng(0).permutation(-(-n // run))[:, None] * run + np.arange(run)
    ).ravel()
    return rows[rows < n].astype(np.int32)


class Workspace(Struct):
    """What one thread needs to weigh a block of rows against the clusters."""

    kernel: Kernel
    rng: Random
    log_likelihood: Matrix  # slot by row
    mass: Matrix  # weight times likelihood, over exp(shift)
    shift: Floats
    total: Floats
    threshold: Floats
    choice: Floats

    def __init__(self, kernel: Kernel, slots: int, rows: int) -> None:
        super().__init__(kernel=kernel, rng=Random())
        self.set(log_likelihood=reserve((slots, rows)), mass=reserve((slots, rows)))
        self.set(**{name: np.empty(rows) for name in ("shift", "total", "threshold", "choice")})


class Tuner(Struct):
    """Step sizes for atoms without a conjugate update. They hold for a cluster of one row."""

    tuning: bool
    updates: int
    scales: Floats  # one per coordinate
    shape: Matrix  # multiplies a joint step
    _carried = ("updates", "scales", "shape")


class Chain(Struct):
    """The argument of every move."""

    n: int
    rows: Matrix
    tiles: Matrix  # the rows again, as one block after another
    block_rows: int
    log_prior_predictive: Floats  # per row, for a conjugate kernel
    kernel: Kernel
    prior: Prior
    sticks: Sticks  # the prior again, if it is indexed

    rng: Random
    labels: Labels
    clusters: Clusters
    atoms: Matrix
    statistics: Matrix
    tuner: Tuner
    deviance: float
    refused: int  # births refused for want of a slot

    max_clusters: int
    shuffle: bool
    enumerate_up_to: int  # with no more clusters than this, their permutation is drawn exactly
    split_merges: int  # attempts per move
    index_moves: int
    window: int  # how many blocks an unrestricted sweep visits
    run_in_threads: int  # id of a Python function that shares out a block allocation, or 0
    stream_key: Bits

    # Scratch. Pages that are never touched take no memory.
    work: Workspace
    block: Matrix
    proposal: Clusters
    scattered: Labels  # twice over, so that it can be read from any start
    shuffled: int  # how many rows of a split are drawn at random, to make up for runs
    order: Labels
    sides: Labels
    row_values: Matrix
    row_atoms: Matrix
    slot_map: Ints
    slot_values: Matrix
    spare_atoms: Matrix
    steps: Matrix
    free: Matrix
    free_moved: Matrix

    _carried = ("rng", "labels", "clusters", "prior", "kernel", "tuner")

    def __init__(self, rows: Matrix, kernel: Kernel, prior: Prior, max_clusters: int) -> None:
        n, width = rows.shape
        slots, free = max_clusters + SPARE_SLOTS, kernel.free_size
        # A kernel that is not conjugate evaluates all rows in any call, so it gets one block.
        size = min(n, BLOCK_ROWS) if kernel.conjugate else n
        super().__init__(n=n, kernel=kernel, prior=prior, block_rows=size, rng=Random())
        if isinstance(prior, Sticks):
            self.sticks = prior
        blocks = -(-n // size)
        self.set(max_clusters=max_clusters, shuffle=True, enumerate_up_to=4, window=blocks)
        self.set(
            rows=np.empty((n, width)),
            tiles=np.zeros((blocks * width, size)),
            log_prior_predictive=np.empty(n),
            labels=np.zeros(n, np.int32),
            clusters=Clusters(slots),
            atoms=np.zeros((slots, kernel.atom_size)),
            statistics=np.zeros((slots, max(kernel.statistics_size, 1))),
            tuner=Tuner(scales=np.ones(free), shape=np.eye(free)),
            work=Workspace(kernel, slots, size),
            block=np.zeros((width, size)),
            proposal=Clusters(slots),
            scattered=np.tile(_scatter(n), 2),
            shuffled=256 * (n > CACHED_ROWS),
            order=np.empty(n + 1, np.int32),
            sides=np.empty(n, np.int32),
            row_values=np.empty((4, n)),
            row_atoms=reserve((max(n, AUXILIARY_ATOMS * size), kernel.atom_size)),
            slot_map=np.empty(slots, np.int64),
            slot_values=np.empty((3, slots + 24)),  # 24 permutations of four
            spare_atoms=np.zeros((slots, kernel.atom_size)),
            steps=np.zeros((slots, free)),
            free=np.zeros((slots, free + 1)),
            free_moved=np.zeros((slots, free + 1)),
        )

    def snapshot(self) -> dict[str, object]:
        return super().snapshot() | {"atoms": self.atoms[: self.clusters.k].copy()}


Move = Callable[[Chain], None]
