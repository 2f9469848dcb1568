"""Plots of the predictive density."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_oas._types import Array
from pymc_oas.analysis.densities.curves import Curves, rows_at
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.groups import grouping_of
from pymc_oas.inputs.parameters import tails
from pymc_oas.plots.axis import Axis
from pymc_oas.plots.canvas import (
    AS_TEXT,
    DATA,
    ESTIMATE,
    choose_columns,
    cluster_label,
    largest,
    legend_beside,
    set_up,
    styles,
)
from pymc_oas.tables.frames import read_vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONTOUR_MASSES = (0.99, 0.95, 0.8, 0.5)


def _draw_estimate(
    ax: "Axes",
    x: Array,
    values: Array,
    prob: float,
    joined: bool,
    name: str = "",
    colour: str = ESTIMATE,
) -> None:
    mean = values.mean(axis=0)
    (lower, upper) = np.quantile(values, tails(prob), axis=0)
    band = "" if name else f"{100 * prob:g}% credible {'band' if joined else 'interval'}"
    if joined:
        if len(values) > 1:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.22, linewidth=0, label=band)
        ax.plot(x, mean, color=colour, linewidth=1.8, label=name or "posterior mean")
    else:
        ax.vlines(x, lower, upper, color=colour, alpha=0.45, linewidth=3, label=band)
        ax.plot(x, mean, "o", color=colour, markersize=4, label=name or "posterior mean")
    ax.set_ylim(bottom=0, auto=True)


def _category_axis(ax: "Axes", axes: list[Axis], with_data: bool) -> None:
    """The categories of some columns side by side, with the data's share of each."""
    pairs = [(axis, int(code)) for axis in axes for code in axis.grid()]
    names = [f"{axis.name}: " * (len(axes) > 1) + str(axis.levels[v]) for axis, v in pairs]
    if with_data:
        ax.bar(
            range(len(pairs)),
            [np.mean(axis.seen == v) for axis, v in pairs],
            color=DATA,
            label="data",
        )
    ax.set_xticks(
        range(len(pairs)),
        names,
        rotation=90 if len(pairs) * max(map(len, names)) > 50 else 0,
        **AS_TEXT,
    )
    ax.set_xlabel(axes[0].name if len(axes) == 1 else "", **AS_TEXT)
    ax.set_ylabel("probability")


def _line_axis(
    ax: "Axes", fit: Fit, axes: list[Axis], at: Any, with_data: bool
) -> tuple[Array, Array, Array]:
    """Draw the data. Return where to draw a density, the rows there, and its stretch."""
    if axes[0].levels:
        _category_axis(ax, axes, with_data)
        rows = np.vstack([rows_at(fit, {axis.column: axis.grid()}) for axis in axes])
        return np.arange(len(rows)), rows, np.ones(len(rows))
    axis = axes[0]
    if with_data:
        axis.draw_data(ax, "posterior medians" if fit.latent else "data")
    axis.label(ax)
    ax.set_ylabel(
        "density per decade" if axis.log else "probability" if axis.is_discrete else "density"
    )
    x = axis.grid(250, 0.25 if fit.latent else 0.1)
    if at is not None:
        x = np.sort(read_vector("at", at))
    if len(x) > 80:
        ax.set_xlim(x[0], x[-1])
    return x, rows_at(fit, {axis.column: x}), axis.stretch(x)


def _plot_contours(ax: "Axes", curves: Curves, axes: list[Axis], with_data: bool) -> None:
    grids = [axis.grid(70, 0.15) for axis in axes]
    x, y = (mesh.ravel() for mesh in np.meshgrid(*grids, indexing="ij"))
    rows = rows_at(curves.fit, {axes[0].column: x, axes[1].column: y})
    values = curves.density(rows, 200).mean(axis=0) * axes[0].stretch(x) * axes[1].stretch(y)
    values = values.reshape(len(grids[0]), -1)
    for axis, which in zip(axes, "xy", strict=True):
        axis.label(ax, which)
    if with_data:
        rng = np.random.default_rng(0)
        size = np.clip(3000 / curves.fit.n, 1, 12)
        ax.scatter(
            axes[0].positions(rng), axes[1].positions(rng), size, "0.62", linewidths=0, zorder=0
        )
    if min(values.shape) < 2:
        return
    # Each contour encloses a stated probability.
    steps = [
        np.gradient(np.log10(grid) if axis.log else grid)
        for axis, grid in zip(axes, grids, strict=True)
    ]
    order = np.argsort(-values, axis=None)
    falling = values.ravel()[order]
    mass = np.cumsum((values * np.outer(*steps)).ravel()[order])
    levels = {falling[mass.searchsorted(p)]: f"{p:.0%}" for p in _CONTOUR_MASSES if p < mass[-1]}
    if levels:
        lines = ax.contour(*grids, values.T, sorted(levels), colors=ESTIMATE, linewidths=1.1)
        ax.clabel(lines, fmt=levels, fontsize="x-small")


def _choose_axes(
    fit: Fit, columns: Any, taken: Sequence[int], most: int, at: Any, log: bool | None
) -> list[Axis]:
    """Up to `most` numeric columns, or any number of categorical ones."""
    if columns is None:
        free = [c for c in range(len(fit.schema.titles)) if c not in taken]
        chosen = [c for c in free if not fit.schema.kept[c].levels][:most] or free
    else:
        chosen = choose_columns(fit, columns, 1000)
    if not chosen or set(chosen) & set(taken):
        raise ValueError("`given` must leave out the columns to plot. Drop them from it.")
    numeric = [c for c in chosen if not fit.schema.kept[c].levels]
    if numeric and (numeric != chosen or len(chosen) > most):
        raise ValueError(
            f"`columns` must be at most {most} numeric ones, or only categorical ones. For a curve "
            "for each category, pass those as `given`."
        )
    if log is None and at is not None and read_vector("at", at).min() <= 0:
        log = False
    return [Axis(fit.by_row(), c, log) for c in chosen]


def _read_conditions(fit: Fit, given: Any) -> tuple[Array | None, list[int]]:
    """The rows to condition on, and their columns."""
    if given is None:
        return None, []
    if isinstance(given, str) or fit.schema.is_name(given):
        column = fit.schema.find("given", given)[0]
        if not fit.schema.kept[column].levels:
            raise ValueError(
                f"{given!r} is numeric, so `given` needs its values: {{{given!r}: [...]}}."
            )
        return rows_at(fit, {column: Axis(fit.by_row(), column).grid()}), [column]
    rows = fit.read("given", given)[1]
    return rows, np.flatnonzero(~np.isnan(rows).all(axis=0)).tolist()


def _name_condition(fit: Fit, row: Array) -> str:
    names = []
    for c in np.flatnonzero(~np.isnan(row)).tolist():
        levels = fit.schema.kept[c].levels
        names.append(
            f"{fit.schema.titles[c]} = {levels[int(row[c])] if levels else f'{row[c]:.4g}'}"
        )
    return ", ".join(names)


def plot_density(
    idata: Any,
    *,
    at: Any = None,
    prob: float = 0.95,
    columns: Any = None,
    given: Any = None,
    covariates: Any = None,
    log: bool | None = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot the predictive density over the data.

    One column gives a curve with its credible band, and two give contours that enclose stated
    probabilities. Further columns are integrated out: exactly, or under a `CustomKernel` from
    predictive draws, with no band. Categorical columns give each category's probability.

    Parameters
    ----------
    idata : InferenceData or DataTree
    at : array-like, optional
        Where to evaluate a curve. By default a grid over the data.
    prob : float, default 0.95
        The probability of the band at each point.
    columns : names or positions, optional
        One or two numeric columns, by default the first two, or any categorical ones.
    given : table or name, optional
        Rows of other columns to condition on, which get a curve each. The name of a categorical
        column stands for all its categories.
    covariates : array-like or dict, optional
        One row to condition on. By default the density is averaged over the observed covariates.
    log : bool, optional
        Whether the axis is logarithmic. By default it is for positive, skewed data.
    ax : matplotlib Axes, optional
    var_name, model
        As in `density`.

    Returns
    -------
    matplotlib Axes
    """
    tails(prob)
    fit, ax = set_up(idata, ax, var_name, model)
    conditions, taken = _read_conditions(fit, given)
    is_one = conditions is None or (len(conditions) == 1 and columns is not None)
    axes = _choose_axes(fit, columns, taken, 2 if is_one else 1, at, log)
    rows_given = [None] if conditions is None else list(conditions)
    with_data = covariates is None and given is None
    if len(axes) == 2 and not axes[0].levels:
        _plot_contours(ax, Curves(fit, covariates, rows_given[0]), axes, with_data)
        return ax
    x, rows, stretch = _line_axis(ax, fit, axes, at, with_data)
    joined = not axes[0].levels and (not axes[0].is_discrete or len(x) > 80 or axes[0].log)
    for condition, (colour, _) in zip(rows_given, styles(len(rows_given)), strict=True):
        values = Curves(fit, covariates, condition).density(rows) * stretch
        name = "" if condition is None else _name_condition(fit, condition)
        _draw_estimate(ax, x, values, prob, joined, name, colour if name else ESTIMATE)
    if axes[0].levels or given is not None:
        legend_beside(ax, None if given is None else ax.lines[-len(rows_given) :])
    else:
        ax.legend(frameon=False)
    return ax


def plot_components(
    idata: Any,
    *,
    at: Any = None,
    columns: Any = None,
    partition: Any = None,
    covariates: Any = None,
    log: bool | None = None,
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
        The column to show. By default the first numeric one.
    partition : Groups, array-like or True, optional
        Draw a curve for each of its clusters instead. True means ``oas.partition(idata)``.
    at, covariates, log, ax, var_name, model
        As in `plot_density`.

    Returns
    -------
    matplotlib Axes
    """
    fit, ax = set_up(idata, ax, var_name, model)
    axes = _choose_axes(fit, columns, [], 1, at, log)
    curves = Curves(fit, covariates)
    x, rows, stretch = _line_axis(ax, fit, axes, at, with_data=covariates is None)
    draws = int(np.clip(4_000_000 // fit.n, 20, curves.most_draws))
    if partition is None or partition is False:
        values = curves.by_slot(rows, draws) * stretch
        names = [f"slot {j}" if j < 8 else "" for j in range(len(values))]
    else:
        grouping = grouping_of(fit, None if partition is True else partition)
        values = curves.by_group(rows, grouping.matching.thinned(draws)) * stretch
        named = largest(grouping)
        names = [cluster_label(grouping, c) * (c in named) for c in range(len(values))]
    style = "o" if axes[0].levels else "-"
    ax.plot(x, values.sum(axis=0), style, color="black", linewidth=1.8, label="sum")
    for curve, name, (colour, _) in zip(values, names, styles(len(values)), strict=True):
        ax.plot(x, curve, style, color=colour, linewidth=1.2, label=name)
    ax.set_ylim(bottom=0, auto=True)
    legend_beside(ax)
    return ax
