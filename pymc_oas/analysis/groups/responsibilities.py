"""A row's responsibilities: in one draw, its probability of coming from each component.

The components of all draws lie one after another, as in `Components`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_oas._types import Array
from pymc_oas.analysis.densities.points import affordable_draws
from pymc_oas.analysis.densities.unit_points import fitted_points
from pymc_oas.analysis.fit.draws import evenly_spaced
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.fit.from_model import declaration_of
from pymc_oas.engine.numerics.log_sums import sum_logs

_MOST_PAIRS = 2e8  # of a component and a row, to weigh for one result
_FEWEST_DRAWS = 24  # are weighed, however costly the rows are
_ROWS_FOR_COST = 1000  # enough to tell what a typical row costs
_LABELS_AT_ONCE = 2**19  # draws times rows


@dataclass(frozen=True)
class Block:
    """The responsibilities of a run of draws for a run of rows."""

    draws: slice
    components: slice  # those of these draws
    rows: slice  # among the rows that were asked for
    chances: Array  # component by row
    log_density: Array  # draw by row, of the whole mixture


def obstacle_to_weighing(fit: Fit) -> str | None:
    """Return why the components' densities cannot be evaluated at the rows, or None if they can."""
    try:  # to read the rows, and then the weights and the kernel
        len(fit.rows)
        fit.thinned(1).numbers_in_a_draw()
    except (TypeError, ValueError) as error:
        if declaration_of(fit) is not None:  # the model is at hand, so the trace is at fault
            raise
        return str(error)
    return None


def draws_to_weigh(fit: Fit, rows: Array, wanted: int) -> int:
    """Return the wanted number of draws, or fewer if these rows would take many seconds."""
    if obstacle_to_weighing(fit):
        return wanted
    some = rows[evenly_spaced(len(rows), _ROWS_FOR_COST)]
    rows_each = len(fit.all_rows) / fit.n  # in a unit, on average
    by_cells = affordable_draws(fit, fit.rows[some]) * len(some) / (len(rows) * rows_each)
    components = fit.numbers_in_a_draw() / fit.kernel.atom_size
    by_pairs = _MOST_PAIRS / (components * len(rows) * rows_each)
    return int(min(wanted, max(min(by_cells, by_pairs), _FEWEST_DRAWS)))


def component_starts(allocation: Array) -> Array:
    """Return where each draw's components begin, and last how many there are in all."""
    counts = allocation.max(axis=1).astype(np.int64) + 1
    return np.append(0, np.cumsum(counts))


def indicators(allocation: Array, starts: Array) -> sparse.csc_array:
    """Return a matrix, component by row, that is 1 where the row was sampled in the component."""
    draws, rows = allocation.shape
    components = (allocation.T + starts[:-1].astype(np.int32)).ravel()
    column_starts = np.arange(rows + 1, dtype=np.int32) * draws
    ones = np.ones(len(components), np.float32)
    return sparse.csc_array((ones, components, column_starts), (starts[-1], rows))


def from_densities(fit: Fit, rows: Array, progressbar: bool) -> Iterator[Block]:
    """Yield the responsibilities for the rows at these positions, by Bayes' rule."""
    points = fitted_points(fit, rows)
    parts = points.parts
    for draws, where in points.visit("Groups", progressbar):
        own = parts.of(draws)
        logs = points.log_densities(own)
        logs += parts.log_weights[own, None]
        log_density = sum_logs(logs, parts.sizes[draws])
        # Under a latent mixture, no component need be able to hold a row's median.
        log_density[~np.isfinite(log_density)] = 0.0
        logs -= log_density.repeat(parts.sizes[draws], axis=0)
        yield Block(draws, own, where, np.exp(logs, out=logs), log_density)


def from_allocation(fit: Fit, rows: Array) -> Iterator[Block]:
    """Yield stand-ins of 0 and 1 from the sampled labels, which have the same posterior mean."""
    allocation = fit["allocation"]
    starts = component_starts(allocation)
    step = max(_LABELS_AT_ONCE // len(rows), 1)
    for first in range(0, len(fit), step):
        last = min(first + step, len(fit))
        own_starts = starts[first : last + 1] - starts[first]
        chances = indicators(allocation[first:last, rows], own_starts).toarray()
        components = slice(starts[first], starts[last])
        no_density = np.zeros((last - first, len(rows)))
        yield Block(slice(first, last), components, slice(0, len(rows)), chances, no_density)
