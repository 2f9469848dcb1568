"""Tables whose gaps are drawn from the posterior predictive law."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymc_oas._types import Array
from pymc_oas.analysis.densities.density import check_possible, log_density_at
from pymc_oas.analysis.densities.points import ExactPoints
from pymc_oas.analysis.fit.draws import midpoints
from pymc_oas.kernels.laws import Cells, Laws
from pymc_oas.progress import progress

_TINY = 1e-300  # keeps a total of weights above 0


def _draw(laws: Laws, cells: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
    """Return a completed row for each pair of a law and a point. The laws need not be sorted."""
    order = np.argsort(law, kind="stable")
    rows = np.empty((len(law), cells.values.shape[1]))
    if len(law):
        rows[order] = laws.draws(cells, law[order], point[order], rng)
    return rows


def observed_completions(
    points: ExactPoints, which: Array, count: int, rng: np.random.Generator, progressbar: bool
) -> Iterator[Array]:
    """Yield `count` tables of the points, in which each row is completed from its own cluster.

    `which` are the points' places in the data. The tables come from evenly spaced draws.
    """
    allocation = points.fit["allocation"]
    every_point = np.arange(len(points))
    with progress("Imputation", count, progressbar) as advance:
        for t in midpoints(len(allocation), count):
            laws = points.laws(points.parts.of(slice(t, t + 1)))
            own_cluster = allocation[t, which].astype(int)
            yield _draw(laws, points.cells, own_cluster, every_point, rng)
            advance(1)


def _choose_draws(log_density: Array, count: int, rng: np.random.Generator) -> Array:
    """Return a posterior draw for each of `count` tables and each row, as table by row.

    A draw's chance is in proportion to the density of the row's known cells, and `log_density` is
    draw by row. A table's rows keep to one draw as far as that allows, so that tables differ as
    draws do.
    """
    draws, rows = log_density.shape
    weights = special.softmax(log_density, axis=0) * draws  # each row's have a mean of 1
    evenly = ((np.arange(count) + rng.random()) * draws / count).astype(int)
    of_table = rng.permutation(evenly)
    chosen = of_table[:, None].repeat(rows, axis=1)
    # A row may leave a draw whose weight is below 1, for one whose weight is above it.
    leaves = rng.random(chosen.shape) > weights[of_table]
    for i in np.flatnonzero(leaves.any(axis=0)):
        tables = leaves[:, i]
        excess = np.cumsum(np.maximum(weights[:, i] - 1, _TINY))
        chosen[tables, i] = excess.searchsorted(excess[-1] * rng.random(tables.sum()))
    return chosen


def _complete_pairs(
    points: ExactPoints, draws: slice, t: Array, point: Array, rng: np.random.Generator
) -> Array:
    """Return a completed row for each pair of a draw `t`, among `draws`, and a point of this page.

    Each pair first picks one of the draw's clusters, or a new one, given the point's known cells.
    """
    parts = points.parts
    own = parts.of(draws)
    place = t - draws.start  # of each pair's draw in this run
    first = parts.starts[t] - own.start  # of that draw's components, among the run's
    logs, log_new = points.log_terms(draws)

    # The options are as many slots as any of these draws has, and last a new cluster.
    slots = np.arange(parts.sizes[draws].max())
    is_taken = slots < parts.sizes[t, None]
    component = np.where(is_taken, first[:, None] + slots, 0)
    joins = np.where(is_taken, logs[component, point[:, None]], -np.inf)
    opens = (parts.log_leftover(draws) + log_new)[place, point]
    options = np.column_stack([joins, opens])
    slot = np.argmax(options + rng.gumbel(size=options.shape), axis=1)

    is_new = slot == len(slots)
    is_old = ~is_new
    page = points.page
    rows = np.empty((len(t), page.values.shape[1]))
    rows[is_old] = _draw(points.laws(own), page, (first + slot)[is_old], point[is_old], rng)
    rows[is_new] = _draw(points.new_laws(one_each=True), page, place[is_new], point[is_new], rng)
    return rows


def new_completions(
    points: ExactPoints, count: int, rng: np.random.Generator, progressbar: bool
) -> Array:
    """Return `count` completed tables of new rows, as table by row by column.

    Each row comes from a draw, and from a cluster or a new one, that its known cells choose.
    """
    log_density = log_density_at(points.fit, points, progressbar)
    check_possible("new", log_density.max(axis=0)[None])
    chosen = _choose_draws(log_density, count, rng)
    tables = np.empty((count, *points.cells.values.shape))
    for draws, where in points.visit("Imputation", progressbar):
        on_page = chosen[:, where]
        table, point = np.nonzero((on_page >= draws.start) & (on_page < draws.stop))
        if len(table):
            rows = _complete_pairs(points, draws, on_page[table, point], point, rng)
            tables[table, where.start + point] = rows
    return tables
