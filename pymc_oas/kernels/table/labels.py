"""The block of a table's categories: latent classes."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.inputs.hyperpriors import LogNormalAbove
from pymc_oas.kernels.categorical.bound import Categories
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.table.block import Block, OwnRows
from pymc_oas.kernels.table.refitting import without_own_labels

ALPHA_DIMS = ("categorical",)
# The log-normal prior of each column's `alpha`.
_ALPHA_MEDIAN = 2.0
_ALPHA_SPREAD = 2.0


@dataclass(frozen=True, eq=False)
class Labels(Categories, Block):
    """Categories whose chances in a cluster are Dirichlet(alpha times the column's frequencies).

    So alpha grows for a column that tells nothing, until every cluster has those frequencies.
    """

    frequencies: Sequence[float] = ()  # of each column's levels, one column after another

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"p": ("level",)}

    @property
    def coords(self) -> Mapping[str, Array]:
        levels = [f"{column.name}={x}" for column in self.schema.kept for x in column.levels]
        return {"level": np.array(levels), "categorical": self.schema.labels}

    @functools.cached_property
    def _shape(self) -> Array:
        """The Dirichlet prior's counts where alpha is 1, which are the frequencies."""
        return np.array(self.frequencies)

    def settle(self, hyper: Hyperparameters, own_rows: OwnRows) -> None:
        shape = (len(self.schema.kept),)
        law = LogNormalAbove(_ALPHA_MEDIAN, _ALPHA_SPREAD, dims=ALPHA_DIMS, shape=shape)
        hyper.learn("alpha", law)

    def refit_factors(self, values: Values, rows: Array, labels: Array) -> Array | None:
        return without_own_labels(self.schema, rows, labels, values["alpha"])
