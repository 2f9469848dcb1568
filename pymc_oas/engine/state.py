"""One chain's data and current draw, and the base of the moves that change it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_oas.engine.interfaces import Clusters, Kernel, Prior, Sticks
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.runtime.lanes import WIDE, padded
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix, Struct
from pymc_oas.engine.ties import Ties

BLOCK_ROWS = 256  # with ten clusters, a block's work then stays in the first two levels of cache


class Tuner(Struct):
    """Step sizes for atoms without a conjugate update. They hold for a cluster of one row."""

    tuning: bool
    updates: int
    scales: Floats  # one per coordinate
    shape: Matrix  # multiplies a joint step
    _carried = ("updates", "scales", "shape")


class Chain(Struct):
    """One chain's data, model and current draw, which the moves share. It holds no scratch."""

    # The model and the data.
    kernel: Kernel
    prior: Prior
    sticks: Sticks  # the prior again, if it is indexed
    max_clusters: int
    slots: int  # one more, for a cluster that is proposed when all are taken
    n: int
    rows: Matrix  # row by cell
    tiles: Matrix  # the rows again, as one block after another, each cell by row
    block_rows: int  # how many rows a full block has
    log_prior_predictive: Floats  # per row, for a conjugate kernel, unless `varies`
    varies: bool  # whether moves change the rows or the kernel's hyperparameters
    no_statistics: Floats  # those of an empty cluster

    # If some cells are missing or rounded, `rows` holds a draw of them, between these bounds.
    incomplete: bool
    has_gaps: bool
    lower: Matrix
    upper: Matrix
    gaps: Matrix  # tiles with NaN in the gaps, and 0 elsewhere
    has_ties: bool
    ties: Ties
    log_jacobian: float  # from the user's units to those of `rows`

    # The draw.
    rng: Random
    labels: Labels
    clusters: Clusters
    atoms: Matrix
    statistics: Matrix  # current from `Summarise` until a move that does not keep them
    tuner: Tuner
    refused: int  # births refused for want of a slot

    _carried = ("rng", "labels", "clusters", "prior", "kernel", "tuner")

    def __init__(self, rows: Matrix, kernel: Kernel, prior: Prior, max_clusters: int) -> None:
        n, width = rows.shape
        slots = max_clusters + 1
        super().__init__(kernel=kernel, prior=prior, max_clusters=max_clusters, slots=slots)
        if isinstance(prior, Sticks):
            self.sticks = prior

        self.n = n
        self.rows = np.array(rows, dtype=float, order="C")
        # A kernel that is not conjugate evaluates all rows in any call, so it gets one block.
        self.block_rows = min(n, BLOCK_ROWS) if kernel.conjugate else n
        blocks = -(-n // self.block_rows)  # rounded up
        self.tiles = reserve((blocks * width, padded(self.block_rows, WIDE)))
        self.varies = kernel.learns
        self.log_prior_predictive = np.empty(n)
        statistics_size = max(kernel.statistics_size, 1)  # there is always room for the count
        self.no_statistics = np.zeros(statistics_size)

        self.rng = Random()
        self.labels = np.zeros(n, np.int32)
        self.clusters = Clusters(slots)
        self.atoms = reserve((slots, kernel.atom_size))
        self.statistics = reserve((slots, statistics_size))
        self.tuner = Tuner(scales=np.ones(kernel.free_size), shape=np.eye(kernel.free_size))

        if kernel.has_common_factor:
            kernel.require("log_observed")
            kernel.make_room(slots)

    def snapshot(self) -> dict[str, Any]:
        """Return copies of the carried fields, the occupied atoms and any cells that are drawn."""
        saved = super().snapshot()
        saved["atoms"] = self.atoms[: self.clusters.k].copy()
        if self.incomplete:
            saved |= {"rows": self.rows.copy(), "tiles": self.tiles.copy()}
        holders = self.holders_of_cells()
        if holders:
            saved["cells"] = [np.array(part.held_cells()) for part in holders]
        return saved

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore({name: value for name, value in saved.items() if name != "cells"})
        for part, cells in zip(self.holders_of_cells(), saved.get("cells", ()), strict=False):
            np.copyto(np.asarray(part.held_cells()), cells)
            part.follow_cells()

    def holders_of_cells(self) -> list[Kernel]:
        """Return the parts of the kernel that hold drawn cells themselves, as those on units do."""
        return [part for part in self.kernel.nested() if part.held_cells() is not None]

    def bound(self, lower: Matrix, upper: Matrix) -> None:
        """Declare that some cells are only known to lie between bounds.

        The bounds have the shape of `rows`. A cell with no bound on either side is a gap.
        """
        is_gap = np.isinf(lower) & np.isinf(upper)
        self.incomplete = True
        self.varies = True
        self.has_gaps = bool(is_gap.any())
        self.set(lower=np.ascontiguousarray(lower), upper=np.ascontiguousarray(upper))
        self.gaps = self._tile_gaps(is_gap)
        needed = ["log_observed", "complete"]
        if self.kernel.restates:
            needed.append("restate")
        self.kernel.require(*needed)
        self.kernel.make_room(self.slots)

    def _tile_gaps(self, is_gap: NDArray[np.bool_]) -> Matrix:
        """Return NaN for each gap and 0 for any other cell, laid out as `tiles` is."""
        gaps = np.zeros(self.tiles.shape)
        width = is_gap.shape[1]
        for number, start in enumerate(range(0, self.n, self.block_rows)):
            part = np.where(is_gap[start : start + self.block_rows].T, np.nan, 0)
            gaps[number * width : (number + 1) * width, : part.shape[1]] = part
        return gaps


class Move(Struct):
    """An update of a chain. A subclass adds its settings and its scratch, which it alone uses."""

    chain: Chain
    run: Callable[[], None]
    # Right after some moves, `log_likelihood` is that of the deviance, in the units of `rows`.
    knows_likelihood: bool
    log_likelihood: Callable[[], float]
