"""Imputation."""

from typing import Self

import joblib
import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags

from pymc_oas._types import Array, TableLike
from pymc_oas.analysis.densities.gaps import Gaps
from pymc_oas.analysis.densities.imputation import impute
from pymc_oas.analysis.diagnostics.agreement import LEAST_AGREEMENT, imputation_agreement
from pymc_oas.analysis.fit.covariates import observed_covariates, read_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.inputs.parameters import warn
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.table.kernel import KernelForImputing
from pymc_oas.priors.base import Prior
from pymc_oas.sklearn.base import MixtureEstimator, RandomStateLike, draw_seed
from pymc_oas.tables.frames import read_frame
from pymc_oas.tables.writing import fill

_DRAWS = 100  # for any number of rows, so that a row's result does not depend on its batch


class MixtureImputer(OneToOneFeatureMixin, TransformerMixin, MixtureEstimator):
    """Fill the gaps of a table of numbers and labels.

    Columns that are no measurements, such as identifiers, pass through with any gaps that they
    have. With `set_output(transform="pandas")`, every column keeps its dtype.

    Parameters
    ----------
    sample_posterior : bool, default False
        Whether each `transform` draws the gaps at random, for multiple imputation. Otherwise a gap
        gets its posterior mean, or its likeliest label.
    prior : prior on the weights, optional
        By default `DirichletProcess()`.
    kernel : kernel, optional
        The law of a row within its cluster. By default `TableKernel(effects=True)`, but with no
        effects if the table is too wide. It cannot be a `CustomKernel`.
    draws : int, default 50
        How many draws each chain records.
    tune : int, default 50
        How many draws each chain discards first.
    chains : int, default 2
        How many chains to run, one after another.
    random_state : int or RandomState, optional
        The seed of the sampler, and of any later random draws.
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
    >>> from pymc_oas.sklearn import MixtureImputer
    >>> penguins = oas.datasets.penguins()
    >>> imputer = MixtureImputer(random_state=0).set_output(transform="pandas")
    >>> filled = imputer.fit_transform(penguins)
    >>> int(penguins["sex"].isna().sum()), int(filled["sex"].isna().sum())
    (11, 0)
    """

    def __init__(
        self,
        *,
        sample_posterior: bool = False,
        prior: Prior | None = None,
        kernel: Kernel | None = None,
        draws: int = 50,
        tune: int = 50,
        chains: int = 2,
        random_state: RandomStateLike = None,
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.non_deterministic = bool(self.sample_posterior)
        return tags

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Sample the posterior.

        Parameters
        ----------
        X : array-like or table
            One row per observation. It may have text and gaps.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.
        """
        kernel = KernelForImputing() if self.kernel is None else self.kernel
        self._sample(X, kernel)
        frame = read_frame("X", self._table(X, reset=False))
        self._fitted_table = _fingerprint(frame.cells)
        with self._as_verbose_as_asked():
            agreement = imputation_agreement(Fit(self.idata_, None, None))
        if agreement < LEAST_AGREEMENT and self.chains > 1:
            warn(
                f"The chains disagree on the gaps: their agreement is {agreement:.2f} out of 1. "
                "Raise `tune`, or average over more `chains`.",
                ConvergenceWarning,
            )
        return self

    def transform(self, X: TableLike) -> Array | pd.DataFrame:
        """Fill the gaps, and change nothing else. A fitted row is filled from its own cluster.

        Parameters
        ----------
        X : array-like or table
            Rows with the columns that were fitted. They may have gaps.

        Returns
        -------
        ndarray, or the kind of table chosen by `set_output`
            The same rows, with their gaps filled.
        """
        strangers = self._new_rows(X)
        rows = strangers.as_gaps()
        with self._as_verbose_as_asked():
            filled = self._with_draws(rows) if self.sample_posterior else self._with_means(rows)
        cells = strangers.put_back(read_frame("X", filled).cells.set_axis(rows.index))
        return np.array(cells) if self._outputs_arrays() else cells

    def _outputs_arrays(self) -> bool:
        """Return whether neither `set_output` nor scikit-learn's configuration asks for tables."""
        own_choice = getattr(self, "_sklearn_output_config", {}).get("transform")
        return (own_choice or get_config()["transform_output"]) == "default"

    def _with_draws(self, table: pd.DataFrame) -> TableLike:
        """Return the table with one random draw of its gaps."""
        idata = self._thinned(_DRAWS)
        is_fitted_table = _fingerprint(table) == self._fitted_table
        if is_fitted_table:  # `impute` would always take its one table from the middle draw
            sizes = idata.posterior.sizes
            chain = self._random.randint(sizes["chain"])
            draw = self._random.randint(sizes["draw"])
            idata = idata.isel(chain=[chain], draw=[draw], missing_dims="ignore")
        new = None if is_fitted_table else table
        seed = draw_seed(self._random)
        return impute(idata, new, draws=1, random_seed=seed, progressbar=self.verbose)[0]

    def _with_means(self, table: pd.DataFrame) -> TableLike:
        """Return the table with each gap's posterior mean, or its likeliest label.

        A row that equals a fitted one gets that one's values, wherever it stands.
        """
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
    both = np.nan_to_num(np.vstack([fitted, rows]), nan=np.inf)  # so that gaps equal each other
    _, first_of_kind, kinds = np.unique(both, axis=0, return_index=True, return_inverse=True)
    first = first_of_kind[kinds.ravel()[len(fitted) :]]
    return np.where(first < len(fitted), first, -1)


def _fingerprint(cells: pd.DataFrame) -> str:
    """Return a hash of a table's values alone.

    That of its pickle would also tell which strings are one object.
    """
    columns = []
    for _, column in cells.items():
        is_float = column.dtype.kind == "f"
        columns.append(column.to_numpy() if is_float else str(column.tolist()))
    return str(joblib.hash(columns))
