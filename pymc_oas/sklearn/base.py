"""What the estimators share: sampling, and reading `X` as scikit-learn does."""

import math
from contextlib import AbstractContextManager
from typing import Any

import pymc as pm
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.inputs.parameters import warn, whole_number
from pymc_oas.kernels.custom.kernel import CustomKernel
from pymc_oas.model.mixture import Mixture
from pymc_oas.sklearn.interrupts import sample_in_turn
from pymc_oas.sklearn.quiet import quietly
from pymc_oas.tables.frames import is_table, read_frame
from pymc_oas.tables.strangers import Strangers


class MixtureEstimator(BaseEstimator):
    """A subclass sets these in `__init__`."""

    prior: Any
    draws: int
    tune: int
    chains: int
    random_state: Any
    verbose: bool

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def _as_verbose_as_asked(self) -> AbstractContextManager[None]:
        return quietly(not self.verbose)

    def _table(self, X: Any, reset: bool) -> Any:
        """A frame stays one, with its dtypes."""
        if is_table(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        table = validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=False)
        # NumPy has turned the numbers among text into text.
        return read_frame("X", X).cells.to_numpy() if table.dtype.kind in "US" else table

    def _sample(self, X: Any, kernel: Any) -> None:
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
                random_seed=self._seed(),
                progressbar=bool(self.verbose),
                compute_convergence_checks=False,
            )

    def _seed(self) -> int:
        return int(self._random.randint(2**31 - 1))

    def _thinned(self, most: int) -> Any:
        """So few draws that no function thins them further, by the number of rows that it gets."""
        sizes = self.idata_.posterior.sizes
        step = math.ceil(sizes["draw"] / max(most // sizes["chain"], 1))
        return self.idata_.isel(draw=slice(None, None, step), missing_dims="ignore")

    def _new_rows(self, X: Any, as_points: bool = False) -> Strangers:
        check_is_fitted(self, "idata_")
        frame = read_frame("X", self._table(X, reset=False))
        strangers = Strangers.of(Fit(self.idata_, None, None).schema, frame, as_points)
        if examples := strangers.examples():
            effect = "count as very unlikely" if as_points else "tell nothing of the other cells"
            warn(f"`X` has values that `fit` never saw, and they {effect}: {examples}.")
        return strangers
