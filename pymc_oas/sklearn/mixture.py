"""Clustering and density estimation."""

import warnings
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from pymc_oas._types import Array
from pymc_oas.analysis.densities.density import density
from pymc_oas.analysis.densities.prediction import predict
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.classify import classify
from pymc_oas.analysis.groups.disagreement import OPENING
from pymc_oas.analysis.groups.groups import Groups, groups, read_count
from pymc_oas.analysis.groups.partition import partition
from pymc_oas.inputs.parameters import warn, whole_number
from pymc_oas.sklearn.base import MixtureEstimator

_DRAWS = 100  # for new rows, however many, so that a row's result does not depend on its batch


class BayesianMixture(ClusterMixin, MixtureEstimator):
    """Find the groups of a table, and its density. It may have text and gaps, and needs no scaling.

    Parameters
    ----------
    n_clusters : int, "auto" or None, default "auto"
        As in `pymc_oas.groups`. None gives the clusters of `pymc_oas.partition`.
    prior, kernel : optional
        As in `pymc_oas.Mixture`.
    draws, tune, chains : int, default 250, 250 and 4
        As in ``pm.sample``. The chains run one after another.
    random_state : int or RandomState, optional
    verbose : bool, default False
        Whether to log how the columns are read, and to show progress.

    Attributes
    ----------
    labels_ : ndarray
        Each row's group, from 0.
    n_clusters_ : int
    idata_ : InferenceData or DataTree
        The trace, of a mixture named "X". Every function of `pymc_oas` takes it.

    Warns
    -----
    ConvergenceWarning
        If the chains disagree on the groups.

    Examples
    --------
    >>> labels = BayesianMixture(random_state=0).fit_predict(oas.datasets.penguins())
    """

    def __init__(
        self,
        n_clusters: int | Literal["auto"] | None = "auto",
        *,
        prior: Any = None,
        kernel: Any = None,
        draws: int = 250,
        tune: int = 250,
        chains: int = 4,
        random_state: Any = None,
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Sample the posterior, and find the groups. `y` is ignored."""
        if self.n_clusters is not None:
            read_count(self.n_clusters)
        self._sample(X, self.kernel)
        with self._as_verbose_as_asked(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            self._partition = self._find_groups()
        is_plain = not isinstance(self._partition, Groups)
        labels = self._partition if is_plain else self._partition.labels
        self.labels_, self.n_clusters_ = labels.values.astype(np.int64), int(labels.max()) + 1
        for each in caught:
            text = str(each.message)
            warn(text, ConvergenceWarning if text.startswith(OPENING) else each.category)
        return self

    def _find_groups(self) -> Any:
        if self.n_clusters is None:
            return partition(self.idata_, progressbar=self.verbose)
        return groups(self.idata_, self.n_clusters, progressbar=self.verbose)

    def predict_proba(self, X: Any) -> Array:
        """For each row, the probability of each group, given that it belongs to one of them."""
        rows = self._new_rows(X).as_gaps()
        with self._as_verbose_as_asked():
            found = classify(
                self._thinned(_DRAWS), rows, partition=self._partition, progressbar=self.verbose
            )
        # A row beyond the reach of every group gets their shares.
        chances = found.values[:, :-1] + 1e-300 * np.bincount(self.labels_)
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))

    def predict(self, X: Any) -> Array:
        """The likeliest group of each row."""
        return np.asarray(self.predict_proba(X).argmax(axis=1))

    def score_samples(self, X: Any) -> Array:
        """The log posterior predictive density of each row's known cells.

        A value that the model has no place for, such as a negative length, scores low but finite.
        """
        strangers = self._new_rows(X, as_points=True)
        rows = strangers.as_gaps()
        with self._as_verbose_as_asked():
            logs = density(self._thinned(_DRAWS), rows, log=True, progressbar=self.verbose).values
        of_the_rest = special.logsumexp(logs, axis=(0, 1), b=1 / logs[..., 0].size)
        return np.asarray(of_the_rest + strangers.log_densities(Fit(self.idata_, None, None).rows))

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`. `y` is ignored."""
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> tuple[Any, Array]:
        """Draw new rows.

        Returns
        -------
        X : ndarray, or DataFrame if the fitted columns had names
            Without the columns that were left out.
        y : ndarray
            The likeliest group of each.
        """
        check_is_fitted(self, "idata_")
        count = whole_number("n_samples", n_samples)
        idata = self._thinned(_DRAWS)
        random = check_random_state(self.random_state)
        draws = idata.posterior["X_deviance"].size
        with self._as_verbose_as_asked():
            drawn = predict(idata, -(-count // draws), random_seed=random.randint(2**31 - 1))
            rows = drawn.values.reshape(np.prod(drawn.shape[:3]), -1)
            table = pd.DataFrame(random.permutation(rows)[:count], columns=drawn[drawn.dims[-1]])
            table = table.infer_objects()
            found = classify(idata, table, partition=self._partition, progressbar=self.verbose)
        labels = found.values[:, :-1].argmax(axis=1)
        return table if hasattr(self, "feature_names_in_") else table.to_numpy(), labels
