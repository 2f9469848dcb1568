"""The block of a table's numeric columns, with a full covariance or a diagonal one."""

from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.kernels.base import Native
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.normal.bound import Diagonal, Full, Normals
from pymc_oas.kernels.normal.defaults import settle_matrix
from pymc_oas.kernels.normal.independent import IndependentNormals
from pymc_oas.kernels.normal.wishart_learning import LearningNormals
from pymc_oas.kernels.table.block import Block, OwnRows, Then
from pymc_oas.kernels.table.refitting import without_own_labels


@dataclass(frozen=True, eq=False)
class _Numbers(Normals[Native], Block):
    """What the two share. `smoothing` is None for the default."""

    dim: str = "numeric"
    smoothing: float | None = None

    def settle(self, hyper: Hyperparameters, own_rows: OwnRows) -> None:
        variates = Then(own_rows, self.variates)
        settle_matrix(hyper, len(self.scales), self.scale_dims, variates, self.smoothing)

    def refit_factors(self, values: Values, rows: Array, labels: Array) -> Array | None:
        # An ordinal column's cuts give every cluster its frequencies, as a vast alpha would.
        return without_own_labels(self.schema, rows, labels, np.full(rows.shape[1], np.inf))


class FullNumbers(_Numbers[LearningNormals], Full):
    """Each cluster has its own correlations."""


class DiagonalNumbers(_Numbers[IndependentNormals], Diagonal):
    """Within a cluster, the columns are independent."""
