"""The compiled table with effects.

A row holds, in this order:

- the *residuals*, which are the numbers less their shift, and any latent cells of their kernel;
- the labels, from `first_code` on;
- the numbers themselves, from `first_number` on;
- a *level* for each label, from `first_level` on. That is a point of the label's share of (0, 1),
  by its cluster's chances.

The moves see only the first two.
"""

from collections.abc import Callable

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.numerics.linalg import square
from pymc_oas.engine.numerics.slicing import LogNormal
from pymc_oas.engine.runtime.lanes import WIDE, padded
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import inline
from pymc_oas.engine.runtime.structs import Floats, Matrix
from pymc_oas.engine.state import BLOCK_ROWS
from pymc_oas.kernels.categorical.native import Classes
from pymc_oas.kernels.normal.independent import IndependentNormals
from pymc_oas.kernels.normal.wishart_gaps import IncompleteNormals
from pymc_oas.kernels.table.directions.native import Measured
from pymc_oas.kernels.table.native import SideBySide

_ROWS_AT_ONCE = 1024  # whose numbers are drawn together, through the scratch


class Shifted(SideBySide):
    """A normal block and latent classes, whose labels shift the numbers.

    A category has normal effects on a column, whose spread is `scales` times `units`.
    """

    is_full: bool
    full: IncompleteNormals  # the normal block again, as whichever of three types it has
    diagonal: IndependentNormals
    measured: Measured
    # If the clusters' means are tied to each other, the effects are drawn given them. Otherwise
    # they are integrated out.
    holds_means: bool
    first_code: int  # in a row, as are the next two
    first_number: int
    first_level: int
    mu0: Floats
    effects: Matrix  # level by numeric column. A category's average 0, by its frequencies
    scales: Matrix  # category by numeric column
    units: Matrix
    scale_prior: LogNormal
    # `log_observed` of the normal block, once `common` is set
    log_numbers: Callable[[Matrix, Matrix, int, Matrix], None]
    # (atom, mean, precision): write those of the numbers
    describe: Callable[[Floats, Floats, Matrix], None]

    # For a block of rows.
    common: Matrix  # the numbers less the shifts of the labels that are known
    own: Matrix  # and of the rest, under one cluster
    low: Matrix  # bounds on the residuals, for the normal block to draw within
    high: Matrix
    numbers: Matrix  # and the residuals that it draws
    # For the clusters.
    means: Matrix
    precisions: Matrix  # one after another
    sizes: Floats  # their numbers of rows
    totals: Matrix  # of the residuals, about the means if those are held, or else mu0
    counts: Matrix  # cluster by level of one category
    sums: Matrix  # `totals` likewise, with a row for each cluster and level
    # For one level.
    raw: Matrix  # one category's effects, before they are centred
    curvature: Matrix
    spare: Matrix
    pull: Floats
    step: Floats
    drift: Floats
    logs: Floats

    def __init__(
        self, normals: IncompleteNormals | IndependentNormals | Measured, classes: Classes
    ) -> None:
        super().__init__(normals, classes)
        d = len(normals.mu0)
        categories = len(classes.alpha)
        if isinstance(normals, IncompleteNormals):
            self.full = normals
            self.is_full = True
        elif isinstance(normals, Measured):
            self.measured = normals
        else:
            self.diagonal = normals
        self.holds_means = normals.has_common_factor
        self.mu0 = normals.mu0
        self.restates = True

        self.first_code = classes.first_column
        self.first_number = self.first_code + categories
        self.first_level = self.first_number + d
        self.one_row = np.zeros((self.first_level + categories, WIDE))
        self.scanned_columns = d  # a missing label would take the numbers along

        self.effects = np.zeros((len(classes.shape), d))
        self.scales = np.ones((categories, d))
        self.units = np.ones((categories, d))
        self.scale_prior = LogNormal()

        self.common = np.zeros((d, BLOCK_ROWS))
        self.own = np.zeros((d, BLOCK_ROWS))
        self.low = np.zeros((_ROWS_AT_ONCE, self.first_code))
        self.high = np.zeros((_ROWS_AT_ONCE, self.first_code))
        self.numbers = np.zeros((_ROWS_AT_ONCE, self.first_code))

        most_levels = np.diff(classes.starts).max()
        self.raw = np.zeros((most_levels, d))
        self.logs = np.zeros(most_levels)
        self.set(curvature=square(d), spare=square(d))
        self.set(pull=np.zeros(d), step=np.zeros(d), drift=np.zeros(d))

    def make_room(self, slots: int) -> None:
        super().make_room(slots)
        most_levels, d = self.raw.shape
        self.means = reserve((slots, d))
        self.precisions = reserve((slots * d, padded(d)))
        self.sizes = np.zeros(slots)
        self.totals = reserve((slots, d))
        self.counts = reserve((slots, most_levels))
        self.sums = reserve((slots * most_levels, d))

    def configure(self, effects: Array, scales: Array, units: Array) -> None:
        """Set the hyperparameters that the two parts lack."""
        self.effects[:] = effects
        self.scales[:] = scales
        self.units[:] = units


@inline
def precision_of(kernel: Shifted, j: int) -> Matrix:
    """Return the precision matrix of the numbers in cluster j."""
    d = len(kernel.mu0)
    return kernel.precisions[j * d : j * d + d]
