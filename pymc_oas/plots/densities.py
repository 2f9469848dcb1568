"""Plots of the predictive density."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_oas.analysis.densities import density_at
from pymc_oas.analysis.points import Components, Points, log_of, read_covariates
from pymc_oas.analysis.prediction import draw_new_rows
from pymc_oas.analysis.trace import Trace
from pymc_oas.inputs.data import Array, evenly_spaced, read_numbers
from pymc_oas.inputs.parameters import Values, tails
from pymc_oas.plots.canvas import (
    DATA,
    ESTIMATE,
    choose_columns,
    colours,
    column_name,
    draw_histogram,
    grid_over,
    set_up,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 1000  # enough for the eye
_COVARIATE_ROWS = 100
_BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}  # for a legend
_CONTOUR_MASSES = (0.99, 0.95, 0.8, 0.5)


def _observed_covariates(trace: Trace) -> dict[str, Array]:
    """The covariates of evenly spaced rows."""
    values = next(trace.runs())[1]
    rows = evenly_spaced(trace.n, _COVARIATE_ROWS)
    return {key: values[key][rows] for key in trace.kernel._covariates(values, trace.n).values()}


def _covariates(trace: Trace, given: Any) -> Values:
    return _observed_covariates(trace) if given is None else read_covariates(trace, given, 1)


def _crossed(trace: Trace, grid: Array, covariates: Values) -> Points:
    """Every point of a grid with every row of the covariates, which vary fastest."""
    count = max(map(len, covariates.values()), default=1)
    tiled = {key: np.concatenate([rows] * len(grid)) for key, rows in covariates.items()}
    return Points(trace, np.repeat(grid, count, axis=0), tiled)


def _density_on(trace: Trace, grid: Array, covariates: Values, draws: int) -> Array:
    """Draw by point, averaged over the rows of the covariates."""
    trace = trace.thinned(min(draws, _DRAWS // 4) if covariates else draws)
    values = density_at(trace, _crossed(trace, grid, covariates))
    return values.reshape(len(trace), len(grid), -1).mean(axis=2)


def _draw_estimate(ax: "Axes", x: Array, values: Array, prob: float, joined: bool) -> None:
    mean, (lower, upper) = values.mean(axis=0), np.quantile(values, tails(prob), axis=0)
    band = f"{100 * prob:g}% credible {'band' if joined else 'interval'}"
    if joined:
        ax.fill_between(x, lower, upper, color=ESTIMATE, alpha=0.25, linewidth=0, label=band)
        ax.plot(x, mean, color=ESTIMATE, linewidth=1.8, label="posterior mean")
        ax.set_xlim(x[0], x[-1])
    else:
        ax.vlines(x, lower, upper, color=ESTIMATE, alpha=0.45, linewidth=3, label=band)
        ax.plot(x, mean, "o", color=ESTIMATE, markersize=4, label="posterior mean")
    ax.set_ylim(bottom=0, auto=True)
    ax.legend(frameon=False)


def _category_axis(ax: "Axes", trace: Trace, columns: Any) -> Array:
    """Draw the data's share of each category, and return the positions in a flat atom."""
    kernel: Any = trace.kernel
    codes = trace.rows().reshape(trace.n, -1)
    shown = range(codes.shape[1]) if columns is None else choose_columns(trace, columns, 1000)
    pairs = [(c, v) for c in shown for v in np.flatnonzero(kernel._allowed[c])]
    names = [str(kernel._labels[v]) for _, v in pairs]
    if kernel._row_shape:
        names = [f"{column_name(trace, c)}: {x}" for (c, _), x in zip(pairs, names, strict=True)]
    shares = [np.mean(codes[:, c] == v) for c, v in pairs]
    ax.bar(range(len(pairs)), shares, color=DATA, label="data")
    ax.set_xticks(range(len(pairs)), names, rotation=90 if len(pairs) > 6 else 0)
    ax.set_ylabel("probability")
    return np.array([c * len(kernel._labels) + v for c, v in pairs])


def _plot_categories(ax: "Axes", trace: Trace, columns: Any, prob: float) -> None:
    entries, parts = _category_axis(ax, trace, columns), Components(trace)
    allowed = trace.kernel._allowed  # type: ignore[attr-defined]
    base = (allowed / allowed.sum(axis=1, keepdims=True)).ravel()[entries]
    values = np.add.reduceat(parts.weights[:, None] * parts.atoms[:, entries], parts.starts[:-1])
    values += parts.leftover[:, None] * base
    _draw_estimate(ax, np.arange(len(entries)), values, prob, joined=False)
    ax.legend(frameon=False, **_BESIDE)


def _smoothed(samples: Array, axes: list[Array]) -> Array:
    """The density of many draws, on a regular grid."""
    from scipy.ndimage import gaussian_filter

    steps = [axis[1] - axis[0] for axis in axes]
    edges = [np.append(x, x[-1] + step) - step / 2 for x, step in zip(axes, steps, strict=True)]
    counts = np.histogramdd(samples, edges)[0]
    return gaussian_filter(counts, 1.2) / len(samples) / np.prod(steps)


def _predictive_draws(trace: Trace, covariates: Values, columns: list[int]) -> Array:
    """For the margins of more columns than can be drawn, which have no general formula."""
    trace = trace.thinned(_DRAWS)
    size = int(np.clip(20_000 // trace.kernel._atom_size, 10, 300))
    rows = {key: np.resize(x, (size, *x.shape[1:])) for key, x in covariates.items()}
    drawn = draw_new_rows(trace, size, rows, np.random.default_rng(0))
    return drawn[..., columns].reshape(-1, len(columns))


def _plot_contours(ax: "Axes", trace: Trace, covariates: Values, columns: list[int]) -> None:
    data = trace.rows()[:, columns].astype(float)
    axes = [grid_over(column, 70, 0.2) for column in data.T]
    if trace.kernel._row_shape == (2,) and trace.kernel._dtype == "float64" and not covariates:
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        values = _density_on(trace, grid[:, columns], {}, _DRAWS // 2).mean(axis=0).reshape(70, 70)
    else:
        values = _smoothed(_predictive_draws(trace, covariates, columns), axes)
    # Each contour encloses a stated probability.
    falling = np.sort(values.ravel())[::-1]
    mass = np.cumsum(falling) * np.prod([axis[1] - axis[0] for axis in axes])
    levels = {falling[mass.searchsorted(p)]: f"{p:.0%}" for p in _CONTOUR_MASSES if p < mass[-1]}
    ax.scatter(
        data[:, 0],
        data[:, 1],
        s=np.clip(3000 / len(data), 1, 12),
        color="0.68",
        linewidths=0,
        zorder=0,
    )
    if levels:
        lines = ax.contour(*axes, values.T, sorted(levels), colors=ESTIMATE, linewidths=1.1)
        ax.clabel(lines, fmt=levels, fontsize="x-small")
    ax.set(xlabel=column_name(trace, columns[0]), ylabel=column_name(trace, columns[1]))


def _line_axis(ax: "Axes", trace: Trace, column: int, at: Any, with_data: bool) -> Array:
    """Draw the data of one column, and return the points at which to draw a density."""
    data, discrete = trace.rows().reshape(trace.n, -1)[:, column], trace.kernel._dtype == "int64"
    if with_data:
        draw_histogram(ax, data, discrete, "posterior medians" if trace.site.latent else "data")
    ax.set(xlabel=column_name(trace, column), ylabel="probability" if discrete else "density")
    if at is not None:
        return np.sort(read_numbers("at", at).as_vector("at", "Pass a vector.").values)
    grid = grid_over(data, 250, 0.25 if trace.site.latent else 0.1)
    if discrete:
        return np.unique(grid[grid >= min(data.min(), 0)].round()).astype(np.int64)
    return grid


def plot_density(
    idata: Any,
    *,
    at: Any = None,
    prob: float = 0.95,
    columns: Any = None,
    covariates: Any = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot the predictive density over the data.

    One column gives a curve with its credible band, and two give contours that enclose stated
    probabilities. Where the data have further columns, the margin is estimated from predictive
    draws, and has no band. Categorical data give each category's probability.

    Parameters
    ----------
    idata : InferenceData or DataTree
    at : array-like, optional
        Where to evaluate a curve. By default a grid over the data.
    prob : float, default 0.95
        The probability of the band at each point.
    columns : names or positions, optional
        One or two columns. By default the first two.
    covariates : array-like or dict, optional
        One row to condition on. By default the density is averaged over the observed covariates.
    ax : matplotlib Axes, optional
    var_name, model
        As in `density`.

    Returns
    -------
    matplotlib Axes
    """
    tails(prob)
    trace, ax = set_up(idata, ax, var_name, model)
    given = _covariates(trace, covariates)
    if "category" in trace.kernel._coords:
        _plot_categories(ax, trace, columns, prob)
        return ax
    chosen = choose_columns(trace, columns, 2)
    if len(chosen) == 2:
        _plot_contours(ax, trace, given, chosen)
        return ax
    x = _line_axis(ax, trace, chosen[0], at, with_data=covariates is None)
    if trace.kernel._row_shape in ((), (1,)):
        values = _density_on(trace, x.reshape(-1, *trace.kernel._row_shape), given, _DRAWS)
        _draw_estimate(ax, x, values, prob, trace.kernel._dtype == "float64" or len(x) > 80)
    else:
        x = np.linspace(x[0], x[-1], len(x))
        values = _smoothed(_predictive_draws(trace, given, chosen), [x])
        ax.plot(x, values, color=ESTIMATE, linewidth=1.8, label="posterior mean")
        ax.legend(frameon=False)
    return ax


def _weighted_densities(trace: Trace, x: Array, column: int, covariates: Values) -> Array:
    """Slot by point: the mean over draws of the slot's share of the rows times its density."""
    parts, kernel = Components(trace), trace.kernel
    shares = np.concatenate([np.bincount(labels) for labels in trace["allocation"]]) / trace.n
    slots, count = np.nonzero(parts.occupied)[1], parts.sizes.max()
    if "category" in kernel._coords:
        weighted = shares[:, None] * parts.atoms[:, x]
        return np.array([weighted[slots == j].sum(axis=0) for j in range(count)]) / len(trace)
    if kernel._row_shape not in ((), (1,)):
        return _simulated_margins(trace, x, column, count)
    points = _crossed(trace, x.reshape(-1, *kernel._row_shape), covariates)
    total = np.zeros((count, len(points)))
    for draws, where in points.visit():
        own = parts.of(draws)
        j, sizes = own.start + np.argsort(slots[own]), np.bincount(slots[own], minlength=count)
        total[:, where] += np.exp(points.log_sums(parts.atoms[j], log_of(shares[j]), sizes))
    return total.reshape(count, len(x), -1).mean(axis=2) / len(trace)


def _simulated_margins(trace: Trace, x: Array, column: int, count: int) -> Array:
    """The same for one of several columns, from a replicate of the data in each draw."""
    kernel, rng, allocation = trace.kernel, np.random.default_rng(0), trace["allocation"]
    replicates = np.empty(allocation.shape)
    atoms = {name: trace[name] for name in kernel._atom_dims}
    for draws, values in trace.runs():
        for t in range(draws.start, draws.stop):
            own = {name: part[t, allocation[t]] for name, part in atoms.items()}
            replicates[t] = kernel._draw_rows(values, own, rng)[:, column]
    members = (allocation == j for j in range(count))
    return np.array([_smoothed(replicates[j], [x]) * j.mean() for j in members])


def plot_components(
    idata: Any,
    *,
    at: Any = None,
    columns: Any = None,
    covariates: Any = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot each slot's weighted density, and their sum (Appendix E of the paper).

    Slot j's curve is the mean over draws of n_j / n times its density. Slots are in order of
    appearance in the rows, so a curve with several modes shows labels that switch.

    Parameters
    ----------
    idata : InferenceData or DataTree
    columns : name or position, optional
        The column to show. By default the first.
    at, covariates, ax, var_name, model
        As in `plot_density`.

    Returns
    -------
    matplotlib Axes
    """
    trace, ax = set_up(idata, ax, var_name, model)
    given = _covariates(trace, covariates)
    trace = trace.thinned(int(np.clip(4_000_000 // trace.n, 20, _DRAWS // (4 if given else 1))))
    if "category" in trace.kernel._coords:
        entries = _category_axis(ax, trace, columns)
        x: Array = np.arange(len(entries))
        curves = _weighted_densities(trace, entries, 0, given)
    else:
        column = choose_columns(trace, columns, 1)[0]
        x = _line_axis(ax, trace, column, at, with_data=covariates is None)
        x = x if trace.kernel._row_shape in ((), (1,)) else np.linspace(x[0], x[-1], len(x))
        curves = _weighted_densities(trace, x, column, given)
    style = "o" if "category" in trace.kernel._coords else "-"
    ax.plot(x, curves.sum(axis=0), style, color="black", linewidth=1.8, label="sum")
    for j, (curve, colour) in enumerate(zip(curves, colours(len(curves)), strict=True)):
        ax.plot(x, curve, style, color=colour, linewidth=1.2, label=f"slot {j}" if j < 8 else None)
    ax.set_ylim(bottom=0, auto=True)
    ax.legend(frameon=False, fontsize="small", **_BESIDE)
    return ax
