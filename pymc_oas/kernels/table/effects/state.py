"""The compiled table with effects.

A row holds the numbers less their shift, the labels, the numbers themselves, and a level for each
label: a point of its share of (0, 1), by its cluster's chances. The moves see only the first two.
Any latent cells of the numbers' kernel come right before the labels.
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

_ROWS_AT_ONCE = 1024


class Shifted(SideBySide):
    """A category has normal effects on a column, whose spread is `scales` times `units`."""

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
    low: Matrix
    high: Matrix
    numbers: Matrix
    # For the clusters.
    means: Matrix
    precisions: Matrix  # one after another
    sizes: Floats
    totals: Matrix  # of the residuals, about the means if those are held, or else mu0
    counts: Matrix  # cluster by level of one category
    sums: Matrix  # a row for each of those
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
        widest = np.diff(classes.starts).max()
        if isinstance(normals, IncompleteNormals):
            self.set(is_full=True, full=normals)
        elif isinstance(normals, Measured):
            self.measured = normals
        else:
            self.diagonal = normals
        self.set(holds_means=normals.has_common_factor, mu0=normals.mu0, restates=True)
        self.first_code = classes.first_column
        self.first_number = self.first_code + categories
        self.first_level = self.first_number + d
        self.one_row = np.zeros((self.first_level + categories, WIDE))
        self.scanned_columns = d  # a missing label would take the numbers along

        self.set(effects=np.zeros((len(classes.shape), d)), scale_prior=LogNormal())
        self.set(scales=np.ones((categories, d)), units=np.ones((categories, d)))
        self.set(raw=np.zeros((widest, d)), logs=np.zeros(widest))
        self.set(curvature=square(d), spare=square(d))
        for name in ("common", "own"):
            self.set(**{name: np.zeros((d, BLOCK_ROWS))})
        for name in ("low", "high", "numbers"):
            self.set(**{name: np.zeros((_ROWS_AT_ONCE, self.first_code))})
        for name in ("pull", "step", "drift"):
            self.set(**{name: np.zeros(d)})

    def make_room(self, slots: int) -> None:
        super().make_room(slots)
        (widest, d) = self.raw.shape
        shape = (slots * len(self.mu0), padded(len(self.mu0)))
        self.set(precisions=reserve(shape), sizes=np.zeros(slots), totals=reserve((slots, d)))
        self.means = reserve((slots, d))
        self.set(counts=reserve((slots, widest)), sums=reserve((slots * widest, d)))

    def configure(self, effects: Array, scales: Array, units: Array) -> None:
        """Set the hyperparameters that the two parts lack."""
        self.effects[:] = effects
        self.scales[:] = scales
        self.units[:] = units


@inline
def precision_of(kernel: Shifted, j: int) -> Matrix:
    """Cluster j's."""
    d = len(kernel.mu0)
    return kernel.precisions[j * d : j * d + d]
