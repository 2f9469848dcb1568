"""Imputation."""

from typing import Any, Self

import joblib
import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning

from pymc_oas._types import Array
from pymc_oas.analysis.densities.gaps import Gaps
from pymc_oas.analysis.densities.imputation import impute
from pymc_oas.analysis.diagnostics.agreement import LEAST_AGREEMENT, imputation_agreement
from pymc_oas.analysis.fit.covariates import observed_covariates, read_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.inputs.parameters import warn
from pymc_oas.kernels.table.kernel import KernelForImputing
from pymc_oas.sklearn.base import MixtureEstimator
from pymc_oas.tables.frames import read_frame
from pymc_oas.tables.writing import fill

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
        By default ``TableKernel(effects=True)``, but with no effects if the table is too wide.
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
        self.sample_posterior = sample_posterior
        self.prior = prior
        self.kernel = kernel
        self.draws = draws
        self.tune = tune
        self.chains = chains
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.non_deterministic = bool(self.sample_posterior)
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior. `y` is ignored."""
        self._sample(X, KernelForImputing() if self.kernel is None else self.kernel)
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
        """Fill the gaps, and change nothing else. A fitted row is filled from its own cluster."""
        strangers = self._new_rows(X)
        rows = strangers.as_gaps()
        with self._as_verbose_as_asked():
            filled = self._with_draws(rows) if self.sample_posterior else self._with_means(rows)
        cells = strangers.put_back(read_frame("X", filled).cells.set_axis(rows.index))
        wanted = getattr(self, "_sklearn_output_config", {}).get("transform")
        is_array = (wanted or get_config()["transform_output"]) == "default"
        return np.array(cells) if is_array else cells

    def _with_draws(self, table: pd.DataFrame) -> Any:
        idata = self._thinned(_DRAWS)
        is_fitted_table = _fingerprint(table) == self._fitted_table
        if is_fitted_table:  # one table would always come from the middle draw
            sizes = idata.posterior.sizes
            at = {dim: [self._random.randint(sizes[dim])] for dim in ("chain", "draw")}
            idata = idata.isel(**at, missing_dims="ignore")
        new = None if is_fitted_table else table
        return impute(idata, new, draws=1, random_seed=self._seed(), progressbar=self.verbose)[0]

    def _with_means(self, table: pd.DataFrame) -> Any:
        """A row that equals a fitted one gets that one's values, wherever it stands."""
        fit = Fit(self._thinned(_DRAWS), None, None)
        frame, rows = fit.read("new", table)
        twin = _twins(rows, fit.rows)
        has_gaps = np.isnan(rows).any(axis=1)
        is_known = has_gaps & (twin >= 0)
        is_new = has_gaps & (twin < 0)
        filled = rows.copy()
        if is_known.any():
            fitted = Gaps(fit, fit.rows, observed_covariates(fit), are_fitted=True)
            filled[is_known] = fitted.with_means(self.verbose)[twin[is_known]]
        if is_new.any():
            new = Gaps(fit, rows[is_new], read_covariates(fit, None, None), are_fitted=False)
            filled[is_new] = new.with_means(self.verbose)
        return fill(fit.schema, frame, filled)


def _twins(rows: Array, fitted: Array) -> Array:
    """Return, for each row, the position of the first fitted one that equals it, or else -1."""
    both = np.nan_to_num(np.vstack([fitted, rows]), nan=np.inf)
    _, firsts, kinds = np.unique(both, axis=0, return_index=True, return_inverse=True)
    first = firsts[kinds.ravel()[len(fitted) :]]
    return np.where(first < len(fitted), first, -1)


def _fingerprint(cells: Any) -> str:
    """Of the values alone. A pickle would also tell which strings are one object."""
    columns = (x.to_numpy() if x.dtype.kind == "f" else str(x.tolist()) for _, x in cells.items())
    return str(joblib.hash(list(columns)))
