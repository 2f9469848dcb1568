"""Tables whose gaps are drawn from the posterior predictive law."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymc_oas._types import Array
from pymc_oas.analysis.densities.density import check_possible, log_density_at
from pymc_oas.analysis.densities.points import ExactPoints
from pymc_oas.analysis.fit.components import log_of
from pymc_oas.kernels.laws import Cells, Laws
from pymc_oas.progress import progress


def _draw(laws: Laws, cells: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
    """`Laws.draws`, for pairs in any order."""
    order = np.argsort(law, kind="stable")
    rows = np.empty((len(law), cells.values.shape[1]))
    if len(law):
        rows[order] = laws.draws(cells, law[order], point[order], rng)
    return rows


def observed_completions(
    points: ExactPoints, which: Array, count: int, rng: np.random.Generator, progressbar: bool
) -> Iterator[Array]:
    """Each row from its own cluster. `which` are the points' places in the data."""
    allocation = points.fit["allocation"]
    each = np.arange(len(points))
    with progress("Imputation", count, progressbar) as advance:
        for t in ((np.arange(count) + 0.5) * len(allocation) / count).astype(int):
            laws = points.laws(points.parts.of(slice(t, t + 1)))
            yield _draw(laws, points.cells, allocation[t, which].astype(int), each, rng)
            advance(1)


def _choose_draws(log_density: Array, count: int, rng: np.random.Generator) -> Array:
    """Table by row: posterior draws, in proportion to the density of the row's known cells.

    A table's rows keep to one draw as far as that allows, so that tables differ as draws do.
    """
    total = len(log_density)
    weights = special.softmax(log_density, axis=0) * total
    shared = ((np.arange(count) + rng.random()) * total / count).astype(int)
    chosen = rng.permutation(shared)[:, None].repeat(weights.shape[1], axis=1)
    leaves = rng.random(chosen.shape) > weights[chosen[:, 0]]
    for i in np.flatnonzero(leaves.any(axis=0)):
        excess = np.cumsum(np.maximum(weights[:, i] - 1, 1e-300))
        chosen[leaves[:, i], i] = excess.searchsorted(excess[-1] * rng.random(leaves[:, i].sum()))
    return chosen


def new_completions(
    points: ExactPoints, count: int, rng: np.random.Generator, progressbar: bool
) -> Array:
    """Each row from a draw, and from a cluster or a new one, that its known cells choose."""
    log_density = log_density_at(points.fit, points, progressbar)
    parts = points.parts
    check_possible("new", log_density.max(axis=0)[None])
    chosen = _choose_draws(log_density, count, rng)
    tables = np.empty((count, *points.cells.values.shape))
    for draws, where in points.visit("Imputation", progressbar):
        table, point = np.nonzero(
            (chosen[:, where] >= draws.start) & (chosen[:, where] < draws.stop)
        )
        if not len(table):
            continue
        t = chosen[:, where][table, point]
        own = parts.of(draws)
        (logs, log_new) = points.log_terms(draws)
        slots = np.arange(parts.sizes[draws].max())
        is_taken = slots < parts.sizes[t, None]
        component = np.where(is_taken, parts.starts[t, None] - own.start + slots, 0)
        opens = (log_of(parts.leftover[draws, None]) + log_new)[t - draws.start, point]
        options = np.column_stack(
            [np.where(is_taken, logs[component, point[:, None]], -np.inf), opens]
        )
        slot = np.argmax(options + rng.gumbel(size=options.shape), axis=1)
        for laws, law, these in (
            (points.laws(own), parts.starts[t] - own.start + slot, slot < len(slots)),
            (points.new_laws(one_each=True), t - draws.start, slot == len(slots)),
        ):
            found = _draw(laws, points.page, law[these], point[these], rng)
            tables[table[these], where.start + point[these]] = found
    return tables
