"""Clustering and density estimation."""

import math
import warnings
from typing import Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from sklearn.base import ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from pymc_oas._types import Array, TableLike
from pymc_oas.analysis.densities.density import density
from pymc_oas.analysis.densities.prediction import predict
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.classify import classify
from pymc_oas.analysis.groups.disagreement import OPENING
from pymc_oas.analysis.groups.groups import Groups, groups, read_count
from pymc_oas.analysis.groups.partition import partition
from pymc_oas.inputs.parameters import warn, whole_number
from pymc_oas.kernels.base import Kernel
from pymc_oas.priors.base import Prior
from pymc_oas.sklearn.base import MixtureEstimator, RandomStateLike, draw_seed

_DRAWS = 100  # for new rows, however many, so that a row's result does not depend on its batch
_NEGLIGIBLE = 1e-300  # a probability that counts only where all the others are 0


class BayesianMixture(ClusterMixin, MixtureEstimator):
    """Find the groups of a table, and its density. It may have text and gaps, and needs no scaling.

    Parameters
    ----------
    n_clusters : int, "auto" or None, default "auto"
        How many groups to find, by `pymc_oas.groups`. "auto" finds as many as the posterior can
        tell apart. None gives the clusters of `pymc_oas.partition` instead.
    prior : prior on the weights, optional
        By default `DirichletProcess()`.
    kernel : kernel, optional
        The law of a row within its cluster. By default `TableKernel()`, which takes numbers,
        labels and gaps as they come. It cannot be a `CustomKernel`.
    draws : int, default 250
        How many draws each chain records.
    tune : int, default 250
        How many draws each chain discards first.
    chains : int, default 4
        How many chains to run, one after another.
    random_state : int or RandomState, optional
        The seed of the sampler, and of any later random draws.
    verbose : bool, default False
        Whether to log how the columns are read, and to show progress.

    Attributes
    ----------
    labels_ : ndarray
        Each row's group, from 0.
    n_clusters_ : int
        How many groups were found.
    idata_ : InferenceData or DataTree
        The trace, of a mixture named "X". Every function of `pymc_oas` takes it.

    Warns
    -----
    ConvergenceWarning
        If the chains disagree on the groups.

    Examples
    --------
    >>> from pymc_oas.sklearn import BayesianMixture
    >>> geyser = oas.datasets.faithful()
    >>> mixture = BayesianMixture(n_clusters=2, random_state=0).fit(geyser)
    >>> mixture.labels_.shape
    (272,)
    >>> mixture.predict_proba(geyser.head(3)).shape
    (3, 2)
    """

    def __init__(
        self,
        n_clusters: int | Literal["auto"] | None = "auto",
        *,
        prior: Prior | None = None,
        kernel: Kernel | None = None,
        draws: int = 250,
        tune: int = 250,
        chains: int = 4,
        random_state: RandomStateLike = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.prior = prior
        self.kernel = kernel
        self.draws = draws
        self.tune = tune
        self.chains = chains
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Sample the posterior, and find the groups.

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
        if self.n_clusters is not None:
            read_count(self.n_clusters)  # to refuse a bad one before sampling
        self._sample(X, self.kernel)
        with self._as_verbose_as_asked(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            self._partition = self._find_groups()
        found = self._partition
        labels = found.labels if isinstance(found, Groups) else found
        self.labels_ = labels.values.astype(np.int64)
        self.n_clusters_ = int(labels.max()) + 1
        # Pass the warnings on, with that of chains that disagree as scikit-learn's own kind.
        for each in caught:
            text = str(each.message)
            warn(text, ConvergenceWarning if text.startswith(OPENING) else each.category)
        return self

    def _find_groups(self) -> Groups | xr.DataArray:
        """Return the groups, or the labels of the plain partition if `n_clusters` is None."""
        if self.n_clusters is None:
            return partition(self.idata_, progressbar=self.verbose)
        return groups(self.idata_, self.n_clusters, progressbar=self.verbose)

    def predict_proba(self, X: TableLike) -> Array:
        """Return each row's probability of each group, given that it belongs to one of them.

        Parameters
        ----------
        X : array-like or table
            Rows with the columns that were fitted. They may have gaps.

        Returns
        -------
        ndarray of shape (n_rows, n_clusters_)
            Each row sums to 1.
        """
        rows = self._new_rows(X).as_gaps()
        with self._as_verbose_as_asked():
            found = classify(
                self._thinned(_DRAWS), rows, partition=self._partition, progressbar=self.verbose
            )
        of_groups = found.values[:, :-1]  # the last column is for none of them
        # A row beyond the reach of every group gets their shares.
        chances = of_groups + _NEGLIGIBLE * np.bincount(self.labels_)
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))

    def predict(self, X: TableLike) -> Array:
        """Return the likeliest group of each row.

        Parameters
        ----------
        X : array-like or table
            Rows with the columns that were fitted. They may have gaps.

        Returns
        -------
        ndarray of shape (n_rows,)
            Groups, numbered as in `labels_`.
        """
        return np.asarray(self.predict_proba(X).argmax(axis=1))

    def score_samples(self, X: TableLike) -> Array:
        """Return the log posterior predictive density of each row's known cells.

        A value that the model has no place for, such as a negative length, scores low but finite.

        Parameters
        ----------
        X : array-like or table
            Rows with the columns that were fitted. They may have gaps.

        Returns
        -------
        ndarray of shape (n_rows,)
            The log densities.
        """
        strangers = self._new_rows(X, as_points=True)
        rows = strangers.as_gaps()
        with self._as_verbose_as_asked():
            logs = density(self._thinned(_DRAWS), rows, log=True, progressbar=self.verbose).values
        draws = logs.shape[0] * logs.shape[1]
        of_familiar_cells = special.logsumexp(logs, axis=(0, 1), b=1 / draws)
        of_strange_cells = strangers.log_densities(Fit(self.idata_, None, None).rows)
        return np.asarray(of_familiar_cells + of_strange_cells)

    def score(self, X: TableLike, y: object = None) -> float:
        """Return the mean log posterior predictive density of some rows.

        Parameters
        ----------
        X : array-like or table
            Rows with the columns that were fitted. They may have gaps.
        y : None
            Ignored.

        Returns
        -------
        float
            The mean of `score_samples`.
        """
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> tuple[Array | pd.DataFrame, Array]:
        """Draw new rows from the posterior predictive law.

        Parameters
        ----------
        n_samples : int, default 1
            How many rows to draw.

        Returns
        -------
        X : ndarray, or DataFrame if the fitted columns had names
            The rows, without the columns that were left out.
        y : ndarray
            The likeliest group of each.
        """
        check_is_fitted(self, "idata_")
        count = whole_number("n_samples", n_samples)
        idata = self._thinned(_DRAWS)
        random = check_random_state(self.random_state)
        rows_per_draw = math.ceil(count / idata.posterior["X_deviance"].size)
        with self._as_verbose_as_asked():
            drawn = predict(idata, rows_per_draw, random_seed=draw_seed(random))
            rows = drawn.values.reshape(np.prod(drawn.shape[:3]), -1)  # over chain, draw and row
            chosen = random.permutation(rows)[:count]
            table = pd.DataFrame(chosen, columns=drawn[drawn.dims[-1]]).infer_objects()
            found = classify(idata, table, partition=self._partition, progressbar=self.verbose)
        labels = found.values[:, :-1].argmax(axis=1)
        if hasattr(self, "feature_names_in_"):
            return table, labels
        return table.to_numpy(), labels
