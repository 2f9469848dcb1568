"""`oas.groups`, and the `Groups` that it returns."""

from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_oas.analysis.diagnostics.agreement import partition_agreement
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.collapse import warn_of_collapse
from pymc_oas.analysis.groups.disagreement import warn_of_disagreement
from pymc_oas.analysis.groups.grouping import Grouping, LabelledGrouping, PlainGrouping
from pymc_oas.analysis.groups.hidden import warn_of_hidden_groups
from pymc_oas.analysis.groups.outcomes import means_by_group
from pymc_oas.analysis.groups.outside import read_labels, read_outcomes
from pymc_oas.analysis.groups.pieces import find_pieces, force_pieces
from pymc_oas.analysis.groups.posterior import posterior_of
from pymc_oas.analysis.groups.report import report
from pymc_oas.analysis.groups.responsibilities import obstacle_to_weighing
from pymc_oas.analysis.groups.search import Search
from pymc_oas.inputs.parameters import warn, whole_number
from pymc_oas.model.chains import in_order_of_appearance

NONE = -1  # the name of no group
_MOSTLY = 0.5  # of the draws should have all the groups that a user asks for


def read_count(n_clusters: object) -> int | None:
    """Return the number of groups that is asked for, or None for "auto"."""
    if n_clusters is None or isinstance(n_clusters, str):
        if n_clusters != "auto":
            raise ValueError(f'`n_clusters` must be a number or "auto", not {n_clusters!r}.')
        return None
    return whole_number("n_clusters", n_clusters)


class Groups:
    """The groups of a fit, as `groups` returns them. It never changes.

    Pass it as ``partition=`` to `cluster_summary`, `classify` and the plots. Printed, it shows
    the groups' sizes, their shares with intervals, how sure the memberships are, and the columns
    that matter most. Its length is the number of groups.

    Examples
    --------
    >>> found = oas.groups(idata)
    >>> print(found)
    >>> oas.plot_profiles(idata, partition=found)
    """

    __slots__ = ("_first_search", "_grouping", "_own_search", "_posterior")

    def __init__(self, search: Search, count: int | None) -> None:
        self._first_search = search  # from which every cut starts
        is_automatic = count is None
        count = count or search.tree.automatic
        is_beyond_tree = count > len(search.pieces)
        if is_beyond_tree:
            search = Search(search.fit, force_pieces(search.fit, count, False), False)
        self._own_search = search  # the one that was cut
        self._grouping = search.cut(count)
        self._posterior: xr.Dataset | None = None
        self._warn_if_unsupported(count)
        if is_automatic and count == 1:
            warn_of_hidden_groups(search.fit)
        agreement = search.agreement(count)
        if is_automatic and count == 1 and f"{search.fit.name}_relevant" in search.fit.posterior:
            # Chains that follow different columns have no groups in common.
            agreement = partition_agreement(search.fit)
        warn_of_disagreement(search.fit, agreement, lambda: self._first_search, count)

    def _warn_if_unsupported(self, count: int) -> None:
        tree = self._first_search.tree
        whole = self._grouping.matching.whole
        if count > tree.distinct:
            warn(
                f"The data show fewer than the {count} groups that `n_clusters` asks for: the "
                f"draws tell only {tree.distinct} apart. The others change from draw to draw, so "
                "their shares and members mean little. Ask for fewer."
            )
        elif whole < _MOSTLY:
            warn(
                f"Only {whole:.0%} of the draws have all {count} groups, so the data do not settle "
                "their number, and intervals may be too narrow. Pass a smaller `n_clusters`."
            )

    def __len__(self) -> int:
        return len(self._grouping)

    def __repr__(self) -> str:
        return report(self._grouping, self._first_search.tree.distinct)

    @property
    def labels(self) -> xr.DataArray:
        """Each row's likeliest group, from 0 in order of appearance.

        Examples
        --------
        >>> table.assign(group=oas.groups(idata).labels.to_series())
        """
        return self._grouping.fit.label_rows(self._grouping.labels.copy(), "cluster")

    @property
    def probabilities(self) -> xr.DataArray:
        """Each row's posterior probability of each group, as row by ``cluster``.

        The last cluster, -1, is none of them: the row is in a tiny cluster of its own.

        Examples
        --------
        >>> doubtful = oas.groups(idata).probabilities.max("cluster") < 0.8
        """
        memberships = np.minimum(self._grouping.memberships, 1)
        of_none = np.maximum(1 - memberships.sum(axis=0), 0)
        rows = self.labels
        coords = rows.coords.assign(cluster=np.append(self._grouping.names, NONE))
        values = self._grouping.fit.for_each_row(np.vstack([memberships, of_none]).T)
        return xr.DataArray(values, coords, (*rows.dims, "cluster"), "probability")

    @property
    def posterior(self) -> xr.Dataset:
        """The groups in each draw, with no label switching, on ``chain``, ``draw`` and ``cluster``.

        ``weight`` is a group's share of the population. Under `TableKernel`, ``mean`` and ``sd``
        are in your units, for each ``column`` of numbers or numbered ratings, and ``share`` is
        for each ``label``, as in ``"sex=male"``. Other kernels give their atoms. An entry is NaN
        if none of the group's rows has that column.

        Examples
        --------
        >>> az.summary(oas.groups(idata).posterior, var_names=["weight", "mean"])
        """
        if self._posterior is None:
            self._posterior = posterior_of(self._grouping)
        return self._posterior.copy(deep=True)

    @property
    def importance(self) -> pd.Series:
        """How far each column alone tells the groups apart, from 0 to 1, the highest first.

        It is the share of the uncertainty about a row's group, as entropy, that the column removes.

        Examples
        --------
        >>> oas.groups(idata).importance.head()
        """
        grouping = self._grouping
        columns = pd.Index(grouping.fit.schema.titles, name="column", tupleize_cols=False)
        return pd.Series(grouping.importance, columns, name="importance").iloc[grouping.best_first]

    def relate(self, table: Any) -> xr.Dataset:
        """Each group's mean of columns that were not fitted, allowing for uncertain membership.

        Averaging by `labels` would shrink the differences between groups. This does not, provided
        that each column bears on the fitted ones only through the group.

        Parameters
        ----------
        table : DataFrame, Series or array-like
            A row for each fitted row, matched by row label if it has labels. It may have gaps.
            If the mixture has `units`, each counts once, by the mean of its rows. The table may
            then have one row for each unit instead, indexed by the units' labels.

        Returns
        -------
        Dataset
            A variable for each column, on ``chain``, ``draw`` and ``cluster``. Numbers and booleans
            give their mean. Text and categoricals give the share of each label, along a further
            dim such as ``sex_label``. A column with no name is called ``value``.

        Examples
        --------
        >>> income = oas.groups(idata).relate(survey[["income"]])["income"]
        >>> (income.sel(cluster=1) - income.sel(cluster=0)).quantile([0.025, 0.975])
        """
        return means_by_group(self._grouping, read_outcomes(self._grouping.fit, table))

    def cut(self, n_clusters: int | Literal["auto"]) -> "Groups":
        """The same tree, cut at another number of groups, with no new search.

        Only for more groups than the tree has leaves, which draws a warning, is another grown.

        Examples
        --------
        >>> two = oas.groups(idata).cut(2)
        """
        return Groups(self._first_search, read_count(n_clusters))


def search_of(fit: Fit, progressbar: bool) -> Search:
    """Return the pieces and the tree of a fit."""
    return Search(fit, find_pieces(fit, progressbar), progressbar)


def groups_of(fit: Fit, count: int | None, progressbar: bool) -> Groups:
    """Return so many groups, or for None as many as the data show."""
    if obstacle := obstacle_to_weighing(fit):
        warn(
            "The groups are found from the sampled labels alone, so classes that overlap may be "
            f"joined. {obstacle}"
        )
    warn_of_collapse(fit, in_order_of_appearance(fit.taking(np.array([-1]))["allocation"][0]))
    return Groups(search_of(fit, progressbar), count)


def groups(
    idata: Any,
    n_clusters: int | Literal["auto"] = "auto",
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> Groups:
    """The groups in the data: how many, how large, who is in them, and what sets them apart.

    A draw's clusters are not yet groups: their labels switch, some come and go, and a class that
    is not normal takes several. This matches the components of every draw to a few groups, so
    that shares, profiles and memberships are posterior answers. The same trace always gives the
    same result.

    Parameters
    ----------
    idata : InferenceData or DataTree
    n_clusters : int or "auto", default "auto"
        "auto" keeps apart the classes that the posterior can tell apart, even if they overlap, and
        leaves a skewed, flat, heavy-tailed or curved cloud whole. A number gives that many, with a
        warning if the draws do not have them.
    var_name, model, progressbar
        As in `density`.

    Returns
    -------
    Groups

    Examples
    --------
    >>> with pm.Model():
    ...     oas.Mixture("y", observed=oas.datasets.faithful())
    ...     idata = pm.sample()
    >>> found = oas.groups(idata)
    >>> found.posterior["weight"].quantile([0.025, 0.975], ["chain", "draw"])
    """
    count = read_count(n_clusters)
    return groups_of(Fit(idata, var_name, model), count, progressbar)


def _is_of_these_draws(found: Groups, fit: Fit) -> bool:
    own = found._grouping.fit
    return own.shape == fit.shape and np.array_equal(own["allocation"], fit["allocation"])


def grouping_of(fit: Fit, partition: Any) -> Grouping:
    """Return the groups that the argument `partition` stands for. None is the plain partition."""
    if partition is None:
        return PlainGrouping(fit)
    if not isinstance(partition, Groups):
        return LabelledGrouping(fit, *read_labels(fit, partition))
    own = partition._grouping
    # Groups that were found without the model are matched again, as this call may have it.
    if _is_of_these_draws(partition, fit) and not obstacle_to_weighing(own.fit):
        return own
    # Other draws for the same data, such as a thinned trace's, can be matched to the same pieces.
    if own.fit.name == fit.name and _has_the_same_rows(own.fit, fit):
        return Grouping(fit, own.names, own.labels, own.pattern)
    return LabelledGrouping(fit, *read_labels(fit, partition.labels))


def _has_the_same_rows(one: Fit, other: Fit) -> bool:
    if obstacle_to_weighing(one) or obstacle_to_weighing(other):
        return bool(one.row_labels.equals(other.row_labels))
    return np.array_equal(one.rows, other.rows, equal_nan=True)


def tree_of(fit: Fit, partition: Any) -> tuple[Search, Grouping]:
    """Return the search behind a fit's groups, and the groups that `partition` stands for."""
    if isinstance(partition, Groups) and _is_of_these_draws(partition, fit):
        return partition._own_search, partition._grouping
    found = groups_of(fit, None, progressbar=True)
    return found._first_search, found._grouping if partition is None else grouping_of(
        fit, partition
    )
