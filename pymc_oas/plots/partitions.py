"""Plots of the clustering and of the number of clusters."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_oas.analysis.clusters import Reference
from pymc_oas.analysis.prior_counts import simulate_counts
from pymc_oas.analysis.similarity import choose_rows, co_clustering
from pymc_oas.analysis.trace import Trace
from pymc_oas.inputs.data import Array, evenly_spaced
from pymc_oas.plots.canvas import (
    ESTIMATE,
    SECOND,
    choose_columns,
    colours,
    column_name,
    set_up,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SIMILARITY_ROWS = 1000  # about a pixel each


def _first_covariate(trace: Trace) -> tuple[str, Array] | None:
    """The name and values of the first covariate that varies."""
    values = next(trace.runs())[1]
    for name, key in trace.kernel._covariates(values, trace.n).items():
        for c, column in enumerate(values[key].reshape(trace.n, -1).T):
            if np.ptp(column.astype(float)) > 0:
                label = trace.kernel._coords.get("covariate", {c: c})[c]
                return (str(label) if isinstance(label, str) else name), column
    return None


def _coordinates(ax: "Axes", trace: Trace, columns: list[int]) -> list[tuple[str, Array]]:
    """One or two named axes for the rows."""
    rows, rng, axes = trace.rows().reshape(trace.n, -1).astype(float), np.random.default_rng(0), []
    if trace.kernel._dtype == "int64":  # else equal rows would hide one another
        rows = rows + rng.uniform(-0.25, 0.25, rows.shape)
    for column, axis in zip(columns, (ax.xaxis, ax.yaxis), strict=False):
        axes.append((column_name(trace, column), rows[:, column]))
        if "category" in trace.kernel._coords:
            used = np.flatnonzero(trace.kernel._allowed[column])  # type: ignore[attr-defined]
            axis.set_ticks(used, trace.kernel._coords["category"][used].astype(str))
    covariate = _first_covariate(trace) if len(axes) == 1 else None
    return [covariate, *axes] if covariate else axes


def plot_clusters(
    idata: Any,
    *,
    partition: Any = None,
    columns: Any = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot the rows, coloured by cluster, with how certain each one's cluster is.

    A row's certainty is the chance that a row picked from its sampled cluster has the same label.
    With one column it is the vertical axis. With two, or with a covariate, less certain rows are
    fainter.

    Parameters
    ----------
    idata : InferenceData or DataTree
    partition : array-like, optional
        A label for each row. By default ``oas.partition(idata)``.
    columns, ax, var_name, model
        As in `plot_density`.

    Returns
    -------
    matplotlib Axes
    """
    trace, ax = set_up(idata, ax, var_name, model)
    chosen, reference = choose_columns(trace, columns, 2), Reference(trace, partition)
    certainty = reference.certainty()
    palette, axes = colours(len(reference.names)), _coordinates(ax, trace, chosen)
    edges: Any = palette[reference.labels]
    faces, title = edges.copy(), None
    if len(axes) == 1:
        axes.append(("certainty of the cluster", certainty))
        ax.set_ylim(0, 1.04)
    else:
        faces[:, 3], title = np.clip(2 * certainty - 1, 0, 1), "hollow: uncertain"
    size = float(np.clip(8000 / trace.n, 2, 26))
    ax.scatter(
        axes[0][1], axes[1][1], size, facecolors=faces, edgecolors=edges, linewidths=size / 35
    )
    for c in np.sort(np.argsort(-reference.sizes, kind="stable")[:10]):
        label = f"cluster {reference.names[c]} (n = {reference.sizes[c]:,})"
        ax.plot([], [], "o", color=palette[c], markersize=5, label=label)
    ax.set(xlabel=axes[0][0], ylabel=axes[1][0])
    ax.legend(fontsize="small", title=title, title_fontsize="small")
    return ax


def _order(together: Array, labels: Array) -> Array:
    """By cluster, and within one so that rows which are often together lie side by side."""
    from scipy.cluster import hierarchy

    if len(labels) < 3:
        return np.argsort(labels)
    distances = 1 - together[np.triu_indices(len(labels), 1)]
    leaves = hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=True))
    rank = np.argsort(leaves)
    middle = np.bincount(labels, rank) / np.maximum(np.bincount(labels), 1)
    return np.lexsort((rank, labels, middle[labels]))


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
    partition : array-like, optional
        A label for each row. By default ``oas.partition(idata)``.
    rows : positions, slice or mask, optional
        By default all, or 1,000 evenly spaced ones if there are more.
    ax : matplotlib Axes, optional
    var_name, model
        As in `density`. The model is not needed.

    Returns
    -------
    matplotlib Axes
    """
    trace, ax = set_up(idata, ax, var_name, model, size=(5.2, 4.4))
    n = len(trace.row_index)
    chosen = evenly_spaced(n, _MOST_SIMILARITY_ROWS) if rows is None else choose_rows(rows, n)
    together, reference = co_clustering(trace["allocation"][:, chosen]), Reference(trace, partition)
    order = _order(together, reference.labels[chosen])
    image = ax.imshow(together[np.ix_(order, order)], "Blues", vmin=0, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="probability of sharing a cluster", shrink=0.85)
    labels = reference.labels[chosen][order]
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    ends = np.append(starts[1:], len(labels))
    for low, high in zip(starts - 0.5, ends - 0.5, strict=True):
        ax.plot([low, high, high, low, low], [low, low, high, high, low], color=SECOND, linewidth=1)
    wide = ends - starts >= len(labels) / 40
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks((starts + ends - 1)[wide] / 2, reference.names[labels[starts[wide]]])
    shown = "rows" if len(chosen) == n else f"{len(chosen):,} of {n:,} rows"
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

    trace, ax = set_up(idata, ax, var_name, model)
    site, posteriors = trace.site, {"k": trace["n_clusters"]}
    if site.prior._count._random:
        posteriors["m"] = trace["n_components"]
    most = int(posteriors["k"].max())
    top = int(max(most, min(np.quantile(posteriors.get("m", 0), 0.99), 3 * most))) + 2
    draws = int(np.clip(2e7 // top**2, 500, 20_000))
    priors = simulate_counts(
        site.prior, site.prior_inputs, trace.n, draws, min(top, trace.n), np.random.default_rng(0)
    )
    x, width = np.arange(1, top + 1), 0.8 / len(posteriors)

    def shares(counts: Array) -> Array:
        return np.bincount(np.minimum(counts, top + 1).astype(int), minlength=top + 2)[x] / len(
            counts
        )

    for i, (name, counts) in enumerate(posteriors.items()):
        at, colour = x + width * (i - (len(posteriors) - 1) / 2), (ESTIMATE, SECOND)[i]
        ax.bar(at, shares(counts), width, color=colour, alpha=0.55, label=f"posterior of {name}")
        ax.plot(at, shares(priors[i]), "o-", color=colour, ms=4, lw=1, label=f"prior of {name}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    also = ", and components m" if "m" in posteriors else ""
    ax.set(xlabel=f"occupied clusters k{also}", ylabel="probability")
    ax.legend(frameon=False)
    return ax
