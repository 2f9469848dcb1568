"""The block of a table's numeric columns, with a full covariance or a diagonal one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from pymc_oas._types import Array, Values
from pymc_oas.kernels.base import Native
from pymc_oas.kernels.engine_rows import CellBounds
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.nodes import scrambled
from pymc_oas.kernels.normal.bound import Diagonal, Full, Normals
from pymc_oas.kernels.normal.defaults import settle_matrix
from pymc_oas.kernels.normal.independent import IndependentNormals
from pymc_oas.kernels.normal.wishart_learning import LearningNormals
from pymc_oas.kernels.table.block import Block, OwnRows, Then
from pymc_oas.kernels.table.refitting import without_own_labels
from pymc_oas.tables.schema import Schema

_LEAST_TAIL = 1e-6  # that a quantile leaves on either side, so that it is neither 0 nor infinite


class Numbers(Block):
    """What effects need to know of any block of numbers."""

    variance_key: ClassVar[str] = "variance"  # names the input that has each column's variance

    def draw_shifted(
        self, values: Values, atoms: Values, shifts: Array, rng: np.random.Generator
    ) -> Array:
        """Return a row for each atom, whose variates are moved by these shifts."""
        return self.draw_rows(values, {**atoms, "mu": atoms["mu"] + shifts}, rng)


def stretches_of(lam0: Array, df: Array) -> Array:
    """Return a factor for each law, that makes its psi0 the covariance of a new cluster's rows.

    Their law is Student's, which is a normal one with a random factor. Each posterior draw takes
    one, always the same, so that the mean over draws is right.
    """
    levels = scrambled(np.log(lam0)).clip(_LEAST_TAIL, 1 - _LEAST_TAIL)
    chi_square = 2 * special.gammaincinv(df / 2, levels)
    return np.asarray((1 + 1 / lam0) / chi_square)


@dataclass(frozen=True, eq=False)
class _Numbers(Normals[Native], Numbers):
    """What the full block and the diagonal one share. `smoothing` is None for the default."""

    dim: str = "numeric"
    smoothing: float | Array | None = None

    def settle(self, hyper: Hyperparameters, own_rows: OwnRows) -> None:
        variates = Then(own_rows, self.variates)
        settle_matrix(hyper, len(self.scales), self.scale_dims, variates, self.smoothing)

    def refit_factors(self, values: Values, rows: Array, labels: Array) -> Array | None:
        # An ordinal column's cuts give every cluster its frequencies, as a vast alpha would.
        return without_own_labels(self.schema, rows, labels, np.full(rows.shape[1], np.inf))


class FullNumbers(_Numbers[LearningNormals], Full):
    """Numeric columns that have their own correlations in each cluster."""

    def confined(
        self, schema: Schema, rows: Array, columns: Sequence[int], bounds: CellBounds | None
    ) -> CellBounds | None:
        """Return `bounds`, with any further ones that this block needs on its gaps.

        `schema`, `rows` and `bounds` are those of all a table's numbers, and `columns` are the ones
        that this block has. Only a block that selects columns adds any.
        """
        return bounds

    def new_cluster(self, values: Values) -> tuple[Array, Array]:
        """Return the mean and the covariance of a normal law that stands for a new cluster."""
        stretches = stretches_of(values["lam0"], values["nu0"] - len(self.scales) + 1)
        return values["mu0"], values["psi0"] * stretches[:, None, None]


class DiagonalNumbers(_Numbers[IndependentNormals], Diagonal):
    """Numeric columns that are independent within a cluster."""
