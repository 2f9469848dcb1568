"""Plots of the similarity matrix and of the number of clusters."""

from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_oas._types import Array, Trace
from pymc_oas.analysis.diagnostics.prior_counts import prior_shares, shares_up_to
from pymc_oas.analysis.fit.draws import evenly_spaced
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.groups import grouping_of
from pymc_oas.analysis.groups.similarity import choose_rows, co_clustering
from pymc_oas.plots.canvas import AS_TEXT, ESTIMATE, SECOND, PartitionLike, cluster_label, get_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SIMILARITY_ROWS = 1000  # about a pixel each
_DRAWS = 1000  # enough for the eye
_MOST_OPTIMALLY_ORDERED = 400  # rows; the best order of a tree's leaves is slow to find
_MOST_TICKS = 40  # so a cluster is named if it has one in so many of the rows
_MOST_LEVEL_NAMES = 8  # more along the bottom are turned upright


def _order(together: Array, labels: Array) -> Array:
    """Return an order of the rows: by cluster, and within one with similar rows side by side.

    `together` is their similarity matrix.
    """
    from scipy.cluster import hierarchy

    n = len(labels)
    if n < 3:
        return np.argsort(labels)
    distances = 1 - together[np.triu_indices(n, 1)]
    tree = hierarchy.linkage(distances, "average", optimal_ordering=n <= _MOST_OPTIMALLY_ORDERED)
    rank = np.argsort(hierarchy.leaves_list(tree))
    return np.lexsort((rank, labels))


def _mark_clusters(ax: "Axes", grouping: Grouping, labels: Array) -> None:
    """Frame each cluster's block of the matrix, and name the wide ones. `labels` are sorted."""
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    ends = np.append(starts[1:], len(labels))
    for low, high in zip(starts - 0.5, ends - 0.5, strict=True):
        ax.plot([low, high, high, low, low], [low, low, high, high, low], color=SECOND, linewidth=1)

    is_wide = ends - starts >= len(labels) / _MOST_TICKS
    middles = (starts + ends - 1)[is_wide] / 2
    named = labels[starts[is_wide]]
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(middles, grouping.names[named], **AS_TEXT)
    rotation = 90 if len(named) > _MOST_LEVEL_NAMES else 0
    ax.tick_params(axis="x", labelsize="small", labelrotation=rotation)
    ax.set_yticklabels([cluster_label(grouping, c) for c in named], fontsize="small", **AS_TEXT)


def plot_similarity(
    idata: Trace,
    *,
    partition: PartitionLike | None = None,
    rows: ArrayLike | slice | None = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot how often each two rows share a cluster, with the rows ordered by cluster.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
    partition : Groups or array-like, optional
        The groups, or a label for each row. By default `oas.partition(idata)`.
    rows : positions, slice or mask, optional
        The rows to show. By default all, or 1,000 evenly spaced ones if there are more.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.
    var_name : str, optional
        The name of the mixture. By default the only one.
    model : pm.Model, optional
        The model that was sampled. This plot does not need it.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     idata = pm.sample(random_seed=1)
    >>> ax = oas.plot_similarity(idata)
    >>> ax.get_xlabel()
    'rows, by cluster'
    """
    fit = Fit(idata, var_name, model)
    ax = get_axes(ax, size=(6.4, 4.4))
    n = len(fit.row_index)
    chosen = evenly_spaced(n, _MOST_SIMILARITY_ROWS) if rows is None else choose_rows(fit, rows)
    grouping = grouping_of(fit, partition)
    labels = grouping.labels[chosen]
    together = co_clustering(fit.thinned(_DRAWS)["allocation"][:, chosen])
    order = _order(together, labels)

    image = ax.imshow(together[np.ix_(order, order)], "Blues", vmin=0, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="probability of sharing a cluster", shrink=0.85)
    _mark_clusters(ax, grouping, labels[order])
    shown = f"{fit.noun}s" if len(chosen) == n else f"{len(chosen):,} of {n:,} {fit.noun}s"
    ax.set(xlabel=f"{shown}, by cluster", xlim=(-0.5, len(labels) - 0.5))
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.spines[:].set_visible(True)
    return ax


def _highest_count(posteriors: dict[str, Array]) -> int:
    """Return where the axis ends: just past every draw of k, and past most draws of m."""
    most_clusters = int(posteriors["k"].max())
    highest = most_clusters
    if "m" in posteriors:
        # The tail of m can be so long that it would squeeze k into a corner.
        most_components = min(np.quantile(posteriors["m"], 0.99), 3 * most_clusters)
        highest = int(max(most_clusters, most_components))
    return highest + 2


def plot_n_clusters(
    idata: Trace,
    *,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot the posterior of the number of clusters k beside its prior.

    Where the number of components m is random, it is shown in the same way.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.
    var_name : str, optional
        The name of the mixture. By default the only one.
    model : pm.Model, optional
        The model that was sampled. By default the one in context. Only a `CustomKernel` needs it,
        or a trace in format 1 or 2.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     idata = pm.sample(random_seed=1)
    >>> ax = oas.plot_n_clusters(idata)
    >>> ax.get_xlabel()
    'occupied clusters k'
    """
    from matplotlib.ticker import MaxNLocator

    fit = Fit(idata, var_name, model)
    ax = get_axes(ax)
    posteriors = {"k": fit["n_clusters"]}
    xlabel = "occupied clusters k"
    if f"{fit.name}_n_components" in fit.posterior:
        posteriors["m"] = fit["n_components"]
        xlabel += ", and components m"
    top = _highest_count(posteriors)
    priors = prior_shares(fit, top)

    width = 0.8 / len(posteriors)
    for i, (name, counts) in enumerate(posteriors.items()):
        offset = width * (i - (len(posteriors) - 1) / 2)  # so that the bars stand side by side
        at = np.arange(1, top + 1) + offset
        colour = ESTIMATE if name == "k" else SECOND
        shares = shares_up_to(counts, top)
        ax.bar(at, shares, width, color=colour, alpha=0.55, label=f"posterior of {name}")
        ax.plot(at, priors[i], "o-", color=colour, ms=4, lw=1, label=f"prior of {name}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=xlabel, ylabel="probability")
    ax.legend(frameon=False)
    return ax
