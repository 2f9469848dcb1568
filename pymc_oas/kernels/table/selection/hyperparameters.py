"""The update of all that the selected numbers learn: the subset, the base and the idle law."""

import math

from pymc_oas.engine.numerics.draws import Random, normal
from pymc_oas.engine.numerics.slicing import LogNormal
from pymc_oas.engine.numerics.special import copy, fill
from pymc_oas.engine.runtime.lanes import LANES, load, matrix_at, store
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Matrix
from pymc_oas.kernels.normal.wishart import read_covariance
from pymc_oas.kernels.table.selection.flips import add_up, update_subset
from pymc_oas.kernels.table.selection.normals import (
    SelectedNormals,
    part_for,
    pick_statistics,
    relevant_columns,
    size_of_statistics,
)


@inline
def _draw_from(rng: Random, prior: LogNormal) -> float:
    """Return a draw of a hyperparameter from its prior."""
    return prior.least + math.exp(prior.centre + prior.spread * normal(rng))


@compiled
def _update_base(kernel: SelectedNormals, rng: Random, statistics: Matrix, scratch: Matrix) -> None:
    """Update the base as for a table of the relevant columns. With none, draw it from its prior."""
    columns = relevant_columns(kernel)
    part = part_for(kernel, kernel.size)
    if kernel.size:
        width = size_of_statistics(kernel.size)
        picked = matrix_at(kernel.picked_statistics, 0, len(statistics), width)
        for j in range(len(statistics)):
            pick_statistics(kernel, statistics[j], columns, picked[j])
        part.learn(rng, picked, scratch)
    else:
        part.lam0 = _draw_from(rng, part.lam0_prior)
        part.nu0 = _draw_from(rng, part.nu0_prior)
        part.rho = _draw_from(rng, part.rho_prior)
    kernel.lam0 = part.lam0
    kernel.nu0 = part.nu0
    kernel.rho = part.rho
    for a in range(kernel.size):
        for b in range(kernel.size):
            kernel.scale[columns[a], columns[b]] = part.psi0[a, b]


@compiled
def _draw_idle_law(kernel: SelectedNormals, rng: Random) -> None:
    """Draw one normal law for all columns, and condition it on each relevant one in turn."""
    d = len(kernel.mu0)
    mean = kernel.idle_mean
    left = kernel.idle_cov
    slopes = kernel.idle_slopes
    kernel.idle_prior.draw_atom(rng, kernel.all_statistics, kernel.picked_atom)
    copy(kernel.picked_atom[:d], mean)
    read_covariance(kernel.picked_atom, left)
    for c in range(d):
        fill(slopes[c], 0.0)
    columns = relevant_columns(kernel)
    for done, c in enumerate(columns):
        for other in range(d):
            slopes[c, other] = left[c, other] / left[c, c]
        for earlier in columns[:done]:
            _take_away(slopes[earlier], slopes[earlier, c], slopes[c])
        for other in range(d):
            _take_away(left[other], left[other, c], slopes[c])
        fill(left[c], 0.0)
        offset = mean[c] - kernel.mu0[c]
        for other in range(d):
            mean[other] -= offset * slopes[c, other]


@inline
def _take_away(row: Floats, times: float, other: Floats) -> None:
    """Subtract a multiple of another row from a row."""
    for at in range(0, len(row), LANES):
        store(row, at, load(row, at) - times * load(other, at))


@compiled
def update_all(kernel: SelectedNormals, rng: Random, statistics: Matrix, scratch: Matrix) -> None:
    """Update the subset, the clusters' base and the idle law."""
    add_up(kernel, statistics)
    if not kernel.subset.is_held:
        update_subset(kernel, rng, statistics)
    _update_base(kernel, rng, statistics, scratch)
    _draw_idle_law(kernel, rng)
