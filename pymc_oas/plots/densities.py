"""Plots of the predictive density."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pymc_oas._types import Array, ColumnKey, TableLike, Trace
from pymc_oas.analysis.densities.curves import Curves, rows_at
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.groups import grouping_of
from pymc_oas.inputs.parameters import tails
from pymc_oas.plots.axis import Axis
from pymc_oas.plots.canvas import (
    ANY_NUMBER_OF_COLUMNS,
    AS_TEXT,
    DATA,
    ESTIMATE,
    Columns,
    PartitionLike,
    choose_columns,
    cluster_label,
    colours_for,
    get_axes,
    largest,
    legend_beside,
)
from pymc_oas.plots.contours import draw_contours
from pymc_oas.plots.piles import mark_piles
from pymc_oas.tables.frames import read_vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 250
_MOST_SEPARATE_POINTS = 80  # more are joined into a curve, which then spans the axes
_MOST_LEVEL_LETTERS = 50  # in the categories' names along an axis; more are turned upright

_MOST_LABELS_READ = 4_000_000  # rows times draws, for the components' curves
_FEWEST_DRAWS = 20  # however many rows there are
_MOST_NAMED_SLOTS = 8


def _draw_estimate(
    ax: "Axes",
    x: Array,
    values: Array,
    prob: float,
    joined: bool,
    name: str = "",
    colour: str = ESTIMATE,
) -> None:
    """Draw the mean of a density and its credible band, from `values` that are draw by point.

    If not `joined`, each point stands alone with its interval. One of several estimates has a
    `name`, and its band then stays out of the legend.
    """
    mean = values.mean(axis=0)
    lower, upper = np.quantile(values, tails(prob), axis=0)
    noun = "band" if joined else "interval"
    band = "" if name else f"{100 * prob:g}% credible {noun}"
    label = name or "posterior mean"
    if joined:
        if len(values) > 1:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.22, linewidth=0, label=band)
        ax.plot(x, mean, color=colour, linewidth=1.8, label=label)
    else:
        ax.vlines(x, lower, upper, color=colour, alpha=0.45, linewidth=3, label=band)
        ax.plot(x, mean, "o", color=colour, markersize=4, label=label)
    ax.set_ylim(bottom=0, auto=True)


def _category_axis(ax: "Axes", axes: list[Axis], with_data: bool) -> None:
    """Lay the categories of some columns side by side, and draw the data's share of each."""
    categories = [(axis, int(code)) for axis in axes for code in axis.grid()]
    places = range(len(categories))
    if with_data:
        shares = [np.mean(axis.seen == code) for axis, code in categories]
        ax.bar(places, shares, color=DATA, label="data")
    names = []
    for axis, code in categories:
        level = str(axis.levels[code])
        names.append(f"{axis.name}: {level}" if len(axes) > 1 else level)
    letters = len(names) * max(map(len, names))
    ax.set_xticks(places, names, rotation=90 if letters > _MOST_LEVEL_LETTERS else 0, **AS_TEXT)
    ax.set_xlabel(axes[0].name if len(axes) == 1 else "", **AS_TEXT)
    ax.set_ylabel("probability")


def _line_axis(
    ax: "Axes", fit: Fit, axes: list[Axis], at: ArrayLike | None, with_data: bool
) -> tuple[Array, Array, Array]:
    """Set up the axes for one numeric column or for categorical ones, and draw the data.

    Return the places at which to draw a density, the model's rows that they stand for, and the
    factors that put the density on the scale of the axis.
    """
    if axes[0].levels:
        _category_axis(ax, axes, with_data)
        rows = np.vstack([rows_at(fit, {axis.column: axis.grid()}) for axis in axes])
        return np.arange(len(rows)), rows, np.ones(len(rows))
    axis = axes[0]
    if with_data:
        axis.draw_data(ax, "posterior medians" if fit.latent else "data")
    axis.label(ax)
    if axis.log:
        ax.set_ylabel("density per decade")
    elif axis.is_discrete:
        ax.set_ylabel("probability")
    else:
        ax.set_ylabel("density")
    # Posterior medians spread less than the latent rows do.
    x = axis.grid(_CURVE_POINTS, margin=0.25 if fit.latent else 0.1)
    if at is not None:
        x = np.sort(read_vector("at", at))
    if len(x) > _MOST_SEPARATE_POINTS:
        ax.set_xlim(x[0], x[-1])
    return x, rows_at(fit, {axis.column: x}), axis.stretch(x)


def _choose_axes(
    fit: Fit,
    columns: Columns | None,
    taken: Sequence[int],
    most: int,
    at: ArrayLike | None,
    log: bool | None,
) -> list[Axis]:
    """Return the columns to plot: up to `most` numeric ones, or any number of categorical ones.

    `taken` are those that the density is conditional on.
    """
    if columns is None:
        free = [c for c in range(len(fit.schema.titles)) if c not in taken]
        free_numeric = [c for c in free if not fit.schema.kept[c].levels]
        chosen = free_numeric[:most] or free
    else:
        chosen = choose_columns(fit, columns, ANY_NUMBER_OF_COLUMNS)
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


def _read_conditions(
    fit: Fit, given: TableLike | ColumnKey | None
) -> tuple[Array | None, list[int]]:
    """Return the rows to condition on, if any, and the columns in which they have values."""
    if given is None:
        return None, []
    if isinstance(given, str) or fit.schema.is_name(given):
        column = fit.schema.find("given", given)[0]
        if not fit.schema.kept[column].levels:
            raise ValueError(
                f"{given!r} is numeric, so `given` needs its values: {{{given!r}: [...]}}."
            )
        codes = Axis(fit.by_row(), column).grid()
        return rows_at(fit, {column: codes}), [column]
    _, rows = fit.read("given", given)
    has_values = ~np.isnan(rows).all(axis=0)
    return rows, np.flatnonzero(has_values).tolist()


def _name_condition(fit: Fit, row: Array) -> str:
    """Return a row's known cells as text for a legend, such as "sex = male, age = 40"."""
    names = []
    for c in np.flatnonzero(~np.isnan(row)).tolist():
        levels = fit.schema.kept[c].levels
        value = levels[int(row[c])] if levels else f"{row[c]:.4g}"
        names.append(f"{fit.schema.titles[c]} = {value}")
    return ", ".join(names)


def _is_joined(axis: Axis, points: int) -> bool:
    """Return whether a density at so many points is drawn as a curve, and not as dots."""
    if axis.levels:
        return False
    return not axis.is_discrete or points > _MOST_SEPARATE_POINTS or axis.log


def plot_density(
    idata: Trace,
    *,
    at: ArrayLike | None = None,
    prob: float = 0.95,
    columns: Columns | None = None,
    given: TableLike | ColumnKey | None = None,
    covariates: TableLike | None = None,
    log: bool | None = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot the predictive density over the data.

    One column gives a curve with its credible band, and two give contours that enclose stated
    probabilities. Further columns are integrated out: exactly, or under a `CustomKernel` from
    predictive draws, with no band. Categorical columns give each category's probability.
    A spike, or a bound that rows are at, is marked with its probability. Contours leave it out.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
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
        One row of the kernel's covariates to condition on. By default the density is averaged over
        the observed ones.
    log : bool, optional
        Whether the axis is logarithmic. By default it is for positive, skewed data.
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
    >>> ax = oas.plot_density(idata, prob=0.9)
    >>> ax.get_ylabel()
    'density'
    """
    tails(prob)  # to refuse a bad one before any work
    fit = Fit(idata, var_name, model)
    ax = get_axes(ax)
    conditions, taken = _read_conditions(fit, given)
    may_be_contours = conditions is None or (len(conditions) == 1 and columns is not None)
    axes = _choose_axes(fit, columns, taken, most=2 if may_be_contours else 1, at=at, log=log)
    rows_given = [None] if conditions is None else list(conditions)
    with_data = covariates is None and given is None
    if len(axes) == 2 and not axes[0].levels:
        draw_contours(ax, Curves(fit, covariates, rows_given[0]), axes, with_data)
        return ax

    x, rows, stretch = _line_axis(ax, fit, axes, at, with_data)
    joined = _is_joined(axes[0], len(x))
    all_curves = [Curves(fit, covariates, condition) for condition in rows_given]
    colours = colours_for(len(rows_given))
    for condition, curves, colour in zip(rows_given, all_curves, colours, strict=True):
        values = curves.density(rows) * stretch
        name = "" if condition is None else _name_condition(fit, condition)
        _draw_estimate(ax, x, values, prob, joined, name, colour if name else ESTIMATE)
    mark_piles(ax, axes[0], all_curves, with_data)
    if given is not None:
        legend_beside(ax, ax.lines[-len(rows_given) :])
    elif axes[0].levels:
        legend_beside(ax)
    else:
        ax.legend(frameon=False)
    return ax


def plot_components(
    idata: Trace,
    *,
    at: ArrayLike | None = None,
    columns: Columns | None = None,
    partition: PartitionLike | bool | None = None,
    covariates: TableLike | None = None,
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
        The trace that `pm.sample` returned.
    at : array-like, optional
        Where to evaluate the curves. By default a grid over the data.
    columns : name or position, optional
        The column to show. By default the first numeric one.
    partition : Groups, array-like or True, optional
        Draw a curve for each of its clusters instead. True means `oas.partition(idata)`.
    covariates : array-like or dict, optional
        One row of the kernel's covariates to condition on. By default the density is averaged over
        the observed ones.
    log : bool, optional
        Whether the axis is logarithmic. By default it is for positive, skewed data.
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
    >>> ax = oas.plot_components(idata)
    >>> [line.get_label() for line in ax.lines[:2]]
    ['sum', 'slot 0']
    """
    fit = Fit(idata, var_name, model)
    ax = get_axes(ax)
    axes = _choose_axes(fit, columns, taken=[], most=1, at=at, log=log)
    curves = Curves(fit, covariates)
    x, rows, stretch = _line_axis(ax, fit, axes, at, with_data=covariates is None)
    draws = int(np.clip(_MOST_LABELS_READ // fit.n, _FEWEST_DRAWS, curves.most_draws))
    if partition is None or partition is False:
        values = curves.by_slot(rows, draws) * stretch
        names = [f"slot {j}" if j < _MOST_NAMED_SLOTS else "" for j in range(len(values))]
    else:
        grouping = grouping_of(fit, None if partition is True else partition)
        values = curves.by_group(rows, grouping.matching.thinned(draws)) * stretch
        named = largest(grouping)
        names = [cluster_label(grouping, c) if c in named else "" for c in range(len(values))]

    style = "o" if axes[0].levels else "-"
    ax.plot(x, values.sum(axis=0), style, color="black", linewidth=1.8, label="sum")
    for curve, name, colour in zip(values, names, colours_for(len(values)), strict=True):
        ax.plot(x, curve, style, color=colour, linewidth=1.2, label=name)
    ax.set_ylim(bottom=0, auto=True)
    mark_piles(ax, axes[0], [curves], with_data=covariates is None)
    legend_beside(ax)
    return ax
