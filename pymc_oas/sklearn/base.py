"""What the estimators share: sampling, and reading `X` as scikit-learn does."""

import math
from contextlib import AbstractContextManager
from typing import TypeAlias

import numpy as np
import pymc as pm
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from pymc_oas._types import TableLike, Trace
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.inputs.parameters import warn, whole_number
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.custom.kernel import CustomKernel
from pymc_oas.model.mixture import Mixture
from pymc_oas.priors.base import Prior
from pymc_oas.sklearn.interrupts import sample_in_turn
from pymc_oas.sklearn.quiet import quietly
from pymc_oas.tables.frames import is_table, read_frame
from pymc_oas.tables.strangers import Strangers

RandomStateLike: TypeAlias = int | np.random.RandomState | None


def draw_seed(random: np.random.RandomState) -> int:
    """Return a seed for one of this package's functions, from scikit-learn's kind of generator."""
    return int(random.randint(2**31 - 1))


class MixtureEstimator(BaseEstimator):
    """The base of the estimators. A subclass sets the attributes below in `__init__`."""

    prior: Prior | None
    draws: int
    tune: int
    chains: int
    random_state: RandomStateLike
    verbose: bool

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        return tags

    def _as_verbose_as_asked(self) -> AbstractContextManager[None]:
        """Return a context in which PyMC's log is quiet, unless `verbose` is set."""
        return quietly(not self.verbose)

    def _table(self, X: TableLike, reset: bool) -> TableLike:
        """Return `X` after scikit-learn's checks. A frame stays one, with its dtypes.

        `reset` is true to record its columns, and false to compare them with those recorded.
        """
        if is_table(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        table = validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=False)
        if table.dtype.kind in "US":  # NumPy has turned the numbers among text into text
            return read_frame("X", X).cells.to_numpy()
        return table

    def _sample(self, X: TableLike, kernel: Kernel | None) -> None:
        """Sample a mixture of the rows of `X`, and keep its trace as `idata_`."""
        if isinstance(kernel, CustomKernel):
            raise TypeError("`kernel` cannot be a CustomKernel, which needs its model. Use PyMC.")
        table = self._table(X, reset=True)
        self._random = check_random_state(self.random_state)
        with self._as_verbose_as_asked(), pm.Model(model=None):
            Mixture("X", self.prior, kernel, observed=table)
            # scikit-learn's `n_jobs` has the other cores.
            self.idata_ = sample_in_turn(
                whole_number("draws", self.draws),
                tune=whole_number("tune", self.tune, least=0),
                chains=whole_number("chains", self.chains),
                random_seed=draw_seed(self._random),
                progressbar=bool(self.verbose),
                compute_convergence_checks=False,
            )

    def _thinned(self, most: int) -> Trace:
        """Return the trace with at most so many draws, or one of each chain.

        Pass so few that no function thins them further, by the number of rows that it gets.
        """
        sizes = self.idata_.posterior.sizes
        most_per_chain = max(most // sizes["chain"], 1)
        step = math.ceil(sizes["draw"] / most_per_chain)
        return self.idata_.isel(draw=slice(None, None, step), missing_dims="ignore")

    def _new_rows(self, X: TableLike, as_points: bool = False) -> Strangers:
        """Return the rows of `X`, with the values that `fit` never saw marked, and warn of those.

        `as_points` says that the rows' density is wanted.
        """
        check_is_fitted(self, "idata_")
        frame = read_frame("X", self._table(X, reset=False))
        schema = Fit(self.idata_, None, None).schema
        strangers = Strangers.of(schema, frame, as_points)
        if examples := strangers.examples():
            effect = "count as very unlikely" if as_points else "tell nothing of the other cells"
            warn(f"`X` has values that `fit` never saw, and they {effect}: {examples}.")
        return strangers
