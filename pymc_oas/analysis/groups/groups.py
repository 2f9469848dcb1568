"""`oas.groups`, and the `Groups` that it returns."""

from typing import Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_oas._types import LabelsLike, TableLike, Trace
from pymc_oas.analysis.diagnostics.agreement import partition_agreement
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.close_calls import dissenting_parts, warn_of_close_call
from pymc_oas.analysis.groups.collapse import warn_of_collapse
from pymc_oas.analysis.groups.disagreement import do_chains_disagree, warn_of_disagreement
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
    if n_clusters is not None and not isinstance(n_clusters, str):
        return whole_number("n_clusters", n_clusters)
    if n_clusters != "auto":
        raise ValueError(f'`n_clusters` must be a number or "auto", not {n_clusters!r}.')
    return None


class Groups:
    """The groups of a fit, as `groups` returns them. It never changes.

    Pass it as `partition=` to `cluster_summary`, `classify` and the plots. Printed, it shows
    the groups' sizes, their shares with intervals, how sure the memberships are, and the columns
    that matter most. Its length is the number of groups.

    Examples
    --------
    >>> penguins = oas.datasets.penguins()
    >>> fitted = penguins[["bill_length_mm", "flipper_length_mm", "island"]]
    >>> with pm.Model():
    ...     y = oas.Mixture("y", observed=fitted)
    ...     idata = pm.sample(random_seed=1)
    >>> found = oas.groups(idata)

    Who is in each group, and how surely:

    >>> penguins["group"] = found.labels.to_series()
    >>> is_doubtful = found.probabilities.max("cluster") < 0.8
    >>> is_doubtful.shape
    (344,)

    What the groups are like, and which columns set them apart:

    >>> found.posterior["mean"].dims
    ('chain', 'draw', 'cluster', 'column')
    >>> sorted(found.importance.index)
    ['bill_length_mm', 'flipper_length_mm', 'island']

    Their means of a column that was not fitted:

    >>> mass = found.relate(penguins[["body_mass_g"]])["body_mass_g"]
    >>> mass.dims
    ('chain', 'draw', 'cluster')

    The same tree, cut at another number:

    >>> len(found.cut(2))
    2
    """

    __slots__ = ("_dissenting", "_first_search", "_grouping", "_own_search", "_posterior")

    def __init__(self, search: Search, count: int | None) -> None:
        fit = search.fit
        self._first_search = search  # from which every cut starts
        is_automatic = count is None
        if count is None:
            count = search.tree.automatic
        if count > len(search.pieces):  # the tree has too few leaves, so another is grown
            pieces = force_pieces(fit, count, progressbar=False)
            search = Search(fit, pieces, progressbar=False)
        self._own_search = search  # the one that was cut
        self._grouping = search.cut(count)
        self._posterior: xr.Dataset | None = None
        self._dissenting = dissenting_parts(search, None if is_automatic else count)

        self._warn_if_unsupported(count)
        found_only_one = is_automatic and count == 1
        if found_only_one:
            warn_of_hidden_groups(fit)
        if found_only_one and fit.has("relevant"):
            # Chains that follow different columns have no groups in common.
            agreement = partition_agreement(fit)
        else:
            agreement = search.agreement(count)
        warn_of_disagreement(fit, agreement, lambda: self._first_search, count)
        # Chains that disagree, and groups that the draws cannot tell apart, were warned of above.
        if not do_chains_disagree(fit, agreement) and count <= search.tree.distinct:
            warn_of_close_call(search, self._dissenting, count)

    def _warn_if_unsupported(self, count: int) -> None:
        """Warn if the draws do not tell so many groups apart, or often lack one of them."""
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
        return report(self._grouping, self._first_search.tree.distinct, self._dissenting)

    @property
    def labels(self) -> xr.DataArray:
        """Each row's likeliest group, from 0 in order of appearance.

        Returns
        -------
        DataArray
            A group for each row, under the row labels of the data. `.to_series()` makes it a
            column for your table.
        """
        return self._grouping.fit.label_rows(self._grouping.labels.copy(), "cluster")

    @property
    def probabilities(self) -> xr.DataArray:
        """Each row's posterior probability of each group.

        Returns
        -------
        DataArray
            Row by `cluster`. The last cluster, -1, is none of them: the row is in a tiny cluster
            of its own.
        """
        memberships = np.minimum(self._grouping.memberships, 1)
        of_none = np.maximum(1 - memberships.sum(axis=0), 0)
        rows = self.labels
        coords = rows.coords.assign(cluster=np.append(self._grouping.names, NONE))
        values = self._grouping.fit.for_each_row(np.vstack([memberships, of_none]).T)
        return xr.DataArray(values, coords, (*rows.dims, "cluster"), "probability")

    @property
    def posterior(self) -> xr.Dataset:
        """The groups' shares and parameters in each draw, with no label switching.

        Returns
        -------
        Dataset
            On `chain`, `draw` and `cluster`, so ArviZ can summarise it. `weight` is a group's
            share of the population. Under `TableKernel`, `mean` and `sd` are in your units, for
            each `column` of numbers or numbered ratings, and `share` is for each `label`, as in
            `"sex=male"`. Other kernels give their atoms. An entry is NaN if none of the group's
            rows has that column.
        """
        if self._posterior is None:
            self._posterior = posterior_of(self._grouping)
        return self._posterior.copy(deep=True)

    @property
    def importance(self) -> pd.Series:
        """How far each column alone tells the groups apart, from 0 to 1.

        It is the share of the uncertainty about a row's group, as entropy, that the column removes.

        Returns
        -------
        Series
            A value for each fitted column, the highest first.
        """
        grouping = self._grouping
        columns = pd.Index(grouping.fit.schema.titles, name="column", tupleize_cols=False)
        return pd.Series(grouping.importance, columns, name="importance").iloc[grouping.best_first]

    def relate(self, table: TableLike) -> xr.Dataset:
        """Return each group's mean of columns that were not fitted, allowing for unsure members.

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
            A variable for each column, on `chain`, `draw` and `cluster`. Numbers and booleans
            give their mean. Text and categoricals give the share of each label, along a further
            dim such as `sex_label`. A column with no name is called `value`.
        """
        return means_by_group(self._grouping, read_outcomes(self._grouping.fit, table))

    def cut(self, n_clusters: int | Literal["auto"]) -> "Groups":
        """Return the same tree cut at another number of groups, with no new search.

        Only for more groups than the tree has leaves, which draws a warning, is another grown.

        Parameters
        ----------
        n_clusters : int or "auto"
            The number of groups, or "auto" for as many as the data show.

        Returns
        -------
        Groups
            The groups that `oas.groups(idata, n_clusters)` would give.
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
    last_draw = fit.taking(np.array([-1]))
    warn_of_collapse(fit, in_order_of_appearance(last_draw["allocation"][0]))
    return Groups(search_of(fit, progressbar), count)


def groups(
    idata: Trace,
    n_clusters: int | Literal["auto"] = "auto",
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> Groups:
    """Return the groups in the data: how many, how large, who is in them, and how they differ.

    A draw's clusters are not yet groups: their labels switch, some come and go, and a class that
    is not normal takes several. This matches the components of every draw to a few groups, so
    that shares, profiles and memberships are posterior answers. The same trace always gives the
    same result.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
    n_clusters : int or "auto", default "auto"
        "auto" keeps apart the classes that the posterior can tell apart, even if they overlap, and
        leaves a skewed, flat, heavy-tailed or curved cloud whole. A number gives that many, with a
        warning if the draws do not have them.
    var_name : str, optional
        The name of the mixture. It is needed only if the trace has several.
    model : pm.Model, optional
        The model that was sampled, by default the one in context. It is needed only for a
        `CustomKernel`, or for a trace that was saved in format 1 or 2.
    progressbar : bool, default True
        Whether a long computation shows its progress.

    Returns
    -------
    Groups
        Print it for an overview, or pass it as `partition=` to the other functions.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", observed=oas.datasets.faithful())
    ...     idata = pm.sample(random_seed=1)
    >>> found = oas.groups(idata)
    >>> found.labels.shape
    (272,)
    >>> shares = found.posterior["weight"].quantile([0.025, 0.975], ["chain", "draw"])
    >>> shares.dims
    ('quantile', 'cluster')
    """
    count = read_count(n_clusters)
    return groups_of(Fit(idata, var_name, model), count, progressbar)


def _is_of_these_draws(found: Groups, fit: Fit) -> bool:
    """Return whether these groups were found from the very draws of this fit."""
    own = found._grouping.fit
    return own.shape == fit.shape and np.array_equal(own["allocation"], fit["allocation"])


def grouping_of(fit: Fit, partition: Groups | LabelsLike | None) -> Grouping:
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
    """Return whether two fits are of the same rows, by their labels if either lacks the values."""
    if obstacle_to_weighing(one) or obstacle_to_weighing(other):
        return bool(one.row_labels.equals(other.row_labels))
    return np.array_equal(one.rows, other.rows, equal_nan=True)


def tree_of(fit: Fit, partition: Groups | LabelsLike | None) -> tuple[Search, Grouping]:
    """Return the search behind a fit's groups, and the groups that `partition` stands for."""
    if isinstance(partition, Groups) and _is_of_these_draws(partition, fit):
        return partition._own_search, partition._grouping
    found = groups_of(fit, None, progressbar=True)
    grouping = found._grouping if partition is None else grouping_of(fit, partition)
    return found._first_search, grouping
