"""Imputation."""

from typing import Any, Self

import joblib
import numpy as np
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning

from pymc_oas.analysis.densities.imputation import impute
from pymc_oas.analysis.diagnostics.agreement import LEAST_AGREEMENT, imputation_agreement
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.inputs.parameters import warn
from pymc_oas.kernels.table.kernel import TableKernel
from pymc_oas.sklearn.base import MixtureEstimator
from pymc_oas.tables.frames import read_frame

_DRAWS = 100


class MixtureImputer(OneToOneFeatureMixin, TransformerMixin, MixtureEstimator):
    """Fill the gaps of a table of numbers and labels.

    Columns that are no measurements, such as identifiers, pass through with any gaps that they
    have. With ``set_output(transform="pandas")``, every column keeps its dtype.

    Parameters
    ----------
    sample_posterior : bool, default False
        Whether each `transform` draws the gaps at random, for multiple imputation. Otherwise a gap
        gets its posterior mean, or its likeliest label.
    prior : optional
        As in `pymc_oas.Mixture`.
    kernel : optional
        By default ``TableKernel(effects=True)``.
    draws, tune, chains : int, default 50, 50 and 2
        As in ``pm.sample``. The chains run one after another.
    random_state : int or RandomState, optional
    verbose : bool, default False
        Whether to log how the columns are read, and to show progress.

    Attributes
    ----------
    idata_ : InferenceData or DataTree
        The trace, of a mixture named "X". Every function of `pymc_oas` takes it.

    Warns
    -----
    ConvergenceWarning
        If the chains disagree on the gaps of the fitted table.

    Examples
    --------
    >>> imputer = MixtureImputer(random_state=0).set_output(transform="pandas")
    >>> filled = imputer.fit_transform(oas.datasets.penguins())
    """

    def __init__(
        self,
        *,
        sample_posterior: bool = False,
        prior: Any = None,
        kernel: Any = None,
        draws: int = 50,
        tune: int = 50,
        chains: int = 2,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.sample_posterior, self.prior, self.kernel = sample_posterior, prior, kernel
        self.draws, self.tune, self.chains = draws, tune, chains
        self.random_state, self.verbose = random_state, verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.non_deterministic = bool(self.sample_posterior)
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior. `y` is ignored."""
        self._sample(X, TableKernel(effects=True) if self.kernel is None else self.kernel)
        self._fitted_table = _fingerprint(read_frame("X", self._table(X, reset=False)).cells)
        with self._as_verbose_as_asked():
            agreement = imputation_agreement(Fit(self.idata_, None, None))
        if agreement < LEAST_AGREEMENT and self.chains > 1:
            warn(
                f"The chains disagree on the gaps: their agreement is {agreement:.2f} out of 1. "
                "Raise `tune`, or average over more `chains`.",
                ConvergenceWarning,
            )
        return self

    def transform(self, X: Any) -> Any:
        """Fill the gaps. The rows of the fitted table itself are filled from their own clusters."""
        strangers, idata = self._new_rows(X), self._thinned(_DRAWS)
        rows = strangers.as_gaps()
        new = None if _fingerprint(rows) == self._fitted_table else rows
        with self._as_verbose_as_asked():
            if self.sample_posterior:
                if new is None:  # one table would always come from the middle draw
                    sizes = idata.posterior.sizes
                    at = {dim: [self._random.randint(sizes[dim])] for dim in ("chain", "draw")}
                    idata = idata.isel(**at, missing_dims="ignore")
                seed = self._seed()
                filled = impute(idata, new, draws=1, random_seed=seed, progressbar=self.verbose)[0]
            else:
                filled = impute(idata, new, progressbar=self.verbose)
        cells = read_frame("X", filled).cells.set_axis(rows.index)
        wanted = getattr(self, "_sklearn_output_config", {}).get("transform")
        is_array = (wanted or get_config()["transform_output"]) == "default"
        cells = strangers.with_numbers(cells)
        return np.asarray(cells) if is_array else cells


def _fingerprint(cells: Any) -> str:
    """Of the values alone. A pickle would also tell which strings are one object."""
    columns = (x.to_numpy() if x.dtype.kind == "f" else str(x.tolist()) for _, x in cells.items())
    return str(joblib.hash(list(columns)))
