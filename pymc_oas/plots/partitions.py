"""Plots of the similarity matrix and of the number of clusters."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_oas._types import Array
from pymc_oas.analysis.diagnostics.prior_counts import prior_shares, shares_up_to
from pymc_oas.analysis.fit.draws import evenly_spaced
from pymc_oas.analysis.groups.groups import grouping_of
from pymc_oas.analysis.groups.similarity import choose_rows, co_clustering
from pymc_oas.plots.canvas import AS_TEXT, ESTIMATE, SECOND, cluster_label, set_up

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SIMILARITY_ROWS = 1000  # about a pixel each


def _order(together: Array, labels: Array) -> Array:
    """By cluster, and within one so that rows which are often together lie side by side."""
    from scipy.cluster import hierarchy

    if len(labels) < 3:
        return np.argsort(labels)
    distances = 1 - together[np.triu_indices(len(labels), 1)]
    leaves = hierarchy.leaves_list(
        hierarchy.linkage(distances, "average", optimal_ordering=len(labels) <= 400)
    )
    rank = np.argsort(leaves)
    return np.lexsort((rank, labels))


def plot_similarity(
    idata: Any,
    *,
    partition: Any = None,
    rows: Any = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot the similarity matrix, with the rows ordered by cluster.

    Parameters
    ----------
    idata : InferenceData or DataTree
    partition : Groups or array-like, optional
        The groups, or a label for each row. By default ``oas.partition(idata)``.
    rows : positions, slice or mask, optional
        By default all, or 1,000 evenly spaced ones if there are more.
    ax : matplotlib Axes, optional
    var_name, model
        As in `density`. The model is not needed.

    Returns
    -------
    matplotlib Axes
    """
    fit, ax = set_up(idata, ax, var_name, model, size=(6.4, 4.4))
    n = len(fit.row_index)
    chosen = evenly_spaced(n, _MOST_SIMILARITY_ROWS) if rows is None else choose_rows(fit, rows)
    grouping = grouping_of(fit, partition)
    together = co_clustering(fit.thinned(1000)["allocation"][:, chosen])
    order = _order(together, grouping.labels[chosen])
    image = ax.imshow(together[np.ix_(order, order)], "Blues", vmin=0, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="probability of sharing a cluster", shrink=0.85)
    labels = grouping.labels[chosen][order]
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    ends = np.append(starts[1:], len(labels))
    for low, high in zip(starts - 0.5, ends - 0.5, strict=True):
        ax.plot([low, high, high, low, low], [low, low, high, high, low], color=SECOND, linewidth=1)
    wide = ends - starts >= len(labels) / 40
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(
            (starts + ends - 1)[wide] / 2, grouping.names[labels[starts[wide]]], **AS_TEXT
        )
    ax.tick_params(axis="x", labelsize="small", labelrotation=90 * (wide.sum() > 8))
    ax.set_yticklabels(
        [cluster_label(grouping, c) for c in labels[starts[wide]]], fontsize="small", **AS_TEXT
    )
    shown = f"{fit.noun}s" if len(chosen) == n else f"{len(chosen):,} of {n:,} {fit.noun}s"
    ax.set(xlabel=f"{shown}, by cluster", xlim=(-0.5, len(labels) - 0.5))
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.spines[:].set_visible(True)
    return ax


def plot_n_clusters(
    idata: Any,
    *,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot the posterior of k beside its prior, and the same for m where it is random.

    Parameters
    ----------
    idata : InferenceData or DataTree
    ax : matplotlib Axes, optional
    var_name, model
        As in `density`.

    Returns
    -------
    matplotlib Axes
    """
    from matplotlib.ticker import MaxNLocator

    fit, ax = set_up(idata, ax, var_name, model)
    posteriors = {"k": fit["n_clusters"]}
    if f"{fit.name}_n_components" in fit.posterior:
        posteriors["m"] = fit["n_components"]
    most = int(posteriors["k"].max())
    top = int(max(most, min(np.quantile(posteriors.get("m", 0), 0.99), 3 * most))) + 2
    x = np.arange(1, top + 1)
    width = 0.8 / len(posteriors)
    priors = prior_shares(fit, top)
    for i, (name, counts) in enumerate(posteriors.items()):
        at = x + width * (i - (len(posteriors) - 1) / 2)
        colour = (ESTIMATE, SECOND)[i]
        ax.bar(
            at,
            shares_up_to(counts, top),
            width,
            color=colour,
            alpha=0.55,
            label=f"posterior of {name}",
        )
        ax.plot(at, priors[i], "o-", color=colour, ms=4, lw=1, label=f"prior of {name}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    also = ", and components m" if "m" in posteriors else ""
    ax.set(xlabel=f"occupied clusters k{also}", ylabel="probability")
    ax.legend(frameon=False)
    return ax
