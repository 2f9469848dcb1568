"""Missing and rounded cells under a full covariance.

Both work with the precision P, so a row with m gaps needs a factor of only the m by m part of P.
A row has the same gaps under every cluster, so the clusters lie side by side in lanes: slot j is
lane j % LANES of group j // LANES.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from pymc_oas.engine.numerics.draws import Random, normal, normal_between
from pymc_oas.engine.numerics.linalg import invert, square
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, INF, log, log_lanes
from pymc_oas.engine.runtime.lanes import LANES, Lanes, if_above, load, padded, splat, store
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Ints, Labels, Matrix
from pymc_oas.kernels.normal.wishart import CorrelatedNormals, read_covariance

_IntMatrix = Annotated[NDArray[np.int64], 2]

_PIVOTS_AT_ONCE = 8  # whose product cannot leave the range of a float
_LEAST_PIVOT = 1e-15  # as a share of its diagonal entry. A smaller one is rounding error


class IncompleteNormals(CorrelatedNormals):
    """Correlated normal columns, with the scratch for gaps and rounded cells."""

    precision: Matrix
    places: _IntMatrix  # of a symmetric matrix's entries in a lower triangle of lanes
    # By group.
    means: Matrix
    triangles: Matrix  # the precisions
    half_log_determinants: Floats  # of their inverses, by slot
    # For one row, and under one group.
    known: Floats
    gaps: Ints  # their columns
    residuals: Floats
    small: Matrix  # the gaps' part of P is L D L'. This has L below, L D above, and 1 / D between
    solved: Floats
    spare: Floats

    def __init__(self, d: int) -> None:
        super().__init__(d)
        self.precision = square(d)
        rows, columns = np.indices((d, d))
        high, low = np.maximum(rows, columns), np.minimum(rows, columns)
        self.places = LANES * (high * (high + 1) // 2 + low)
        self.known = np.zeros(d)
        self.gaps = np.zeros(d + 1, np.int64)
        self.residuals = reserve(d * LANES)
        self.small = reserve((d, d * LANES))
        self.solved = reserve(d * LANES)
        self.spare = reserve(d * LANES)
        self._on_demand = {"log_observed": _log_observed, "complete": _complete}

    def make_room(self, slots: int) -> None:
        d = len(self.mu0)
        groups = padded(slots) // LANES
        self.means = reserve((groups, d * LANES))
        self.triangles = reserve((groups, d * (d + 1) // 2 * LANES))
        self.half_log_determinants = reserve(padded(slots))


@inline
def lane_of(values: Matrix, j: int) -> Floats:
    """Return a view that has slot j's entries at the multiples of `LANES`."""
    return values[j // LANES][j % LANES :]


@compiled
def hold(kernel: IncompleteNormals, j: int, mean: Floats, half_log_determinant: float) -> None:
    """Put a mean, the kernel's `precision` and half its inverse's log determinant in slot j."""
    means = lane_of(kernel.means, j)
    triangle = lane_of(kernel.triangles, j)
    at = 0
    for r in range(len(kernel.mu0)):
        means[r * LANES] = mean[r]
        row = kernel.precision[r]
        for c in range(r + 1):
            triangle[at] = row[c]
            at += LANES
    kernel.half_log_determinants[j] = half_log_determinant


@compiled
def hold_atoms(kernel: IncompleteNormals, atoms: Matrix) -> None:
    """Put the atoms' means and precisions in the first slots."""
    for j in range(len(atoms)):
        read_covariance(atoms[j], kernel.precision)
        half_log_determinant = invert(kernel.precision, kernel.factor)
        hold(kernel, j, atoms[j], half_log_determinant)


@inline
def find_gaps(kernel: IncompleteNormals, known: Floats) -> int:
    """List in `gaps` the columns where a row has NaN, and return how many there are."""
    gaps = kernel.gaps
    count = 0
    for c in range(len(kernel.mu0)):
        # For speed there is no branch: the next column overwrites one that is no gap.
        gaps[count] = c
        count += math.isnan(known[c])
    return count


@inline
def centre(kernel: IncompleteNormals, group: int, known: Floats, count: int) -> None:
    """Set a row's `residuals` about a group's means, with 0 in its `count` gaps."""
    means = kernel.means[group]
    residuals = kernel.residuals
    for c in range(len(kernel.mu0)):
        store(residuals, c * LANES, known[c] - load(means, c * LANES))
    for r in range(count):
        store(residuals, kernel.gaps[r] * LANES, splat(0.0))


@inline
def eliminate(kernel: IncompleteNormals, group: int, count: int) -> None:
    """Factor the part of P that belongs to `count` gaps into `small`, under a group of slots.

    It follows `centre`. `solved` becomes the x for which L x is the gaps' rows of P times the
    residuals.
    """
    d = len(kernel.mu0)
    gaps = kernel.gaps
    small = kernel.small
    solved = kernel.solved
    triangle = kernel.triangles[group]
    residuals = kernel.residuals
    for r in range(count):
        places = kernel.places[gaps[r]]
        pull = splat(0.0)
        for c in range(d):
            pull += load(triangle, places[c]) * load(residuals, c * LANES)
        pivot = load(triangle, places[gaps[r]])
        floor = _LEAST_PIVOT * pivot
        for c in range(r):
            value = load(triangle, places[gaps[c]])
            for i in range(c):
                value -= load(small[i], r * LANES) * load(small[c], i * LANES)
            ratio = value * load(small[c], c * LANES)
            store(small[c], r * LANES, value)
            store(small[r], c * LANES, ratio)
            pivot -= value * ratio
            pull -= ratio * load(solved, c * LANES)
        store(small[r], r * LANES, 1 / if_above(pivot, floor, pivot, floor))
        store(solved, r * LANES, pull)


@compiled
def measure(kernel: IncompleteNormals, group: int, count: int) -> tuple[Lanes, Lanes]:
    """Return the known cells' squared distance, and half the log determinant of their spread.

    It follows `centre`, for a row with `count` gaps. The second result is too large by half the log
    of psi0's diagonal over the gaps, since dividing by that keeps a product of pivots in range.
    """
    triangle = kernel.triangles[group]
    residuals = kernel.residuals
    distance = splat(0.0)
    at = 0
    for r in range(len(kernel.mu0)):
        value = load(residuals, r * LANES)
        beside = splat(0.0)
        for c in range(r):
            beside += load(triangle, at + c * LANES) * load(residuals, c * LANES)
        distance += value * (2 * beside + load(triangle, at + r * LANES) * value)
        at += (r + 1) * LANES
    # Integrate the gaps out of both.
    eliminate(kernel, group, count)
    total = load(kernel.half_log_determinants, group * LANES)
    product = splat(1.0)
    for r in range(count):
        gap = kernel.gaps[r]
        solved = load(kernel.solved, r * LANES)
        variance = load(kernel.small[r], r * LANES)
        distance -= solved * solved * variance
        product *= variance * (1 / kernel.psi0[gap, gap])
        if r == count - 1 or r % _PIVOTS_AT_ONCE == _PIVOTS_AT_ONCE - 1:
            total = total - 0.5 * log_lanes(product)
            product = splat(1.0)
    return if_above(distance, 0.0, distance, 0.0), total


@compiled
def draw_eliminated(
    kernel: IncompleteNormals, rng: Random, j: int, count: int, scale: float, row: Floats
) -> None:
    """Draw a row's `count` gaps under slot j, with their noise times `scale`, after `eliminate`."""
    lane = j % LANES
    means = lane_of(kernel.means, j)
    small = kernel.small
    solved = kernel.solved[lane:]
    for r in range(count - 1, -1, -1):
        variance = small[r, r * LANES + lane]
        value = scale * math.sqrt(variance) * normal(rng) - solved[r * LANES] * variance
        for later in range(r + 1, count):
            value -= small[later, r * LANES + lane] * solved[later * LANES]
        gap = kernel.gaps[r]
        solved[r * LANES] = value
        row[gap] = means[gap * LANES] + value


@compiled
def write_densities(kernel: IncompleteNormals, group: int, count: int, b: int, out: Matrix) -> None:
    """Write the log density of a row's known cells under a group of atoms, in column b of `out`.

    It follows `centre`, for a row with `count` gaps. Atoms beyond the rows of `out` are left out.
    """
    distance, half_log_determinant = measure(kernel, group, count)
    store(kernel.spare, 0, -0.5 * distance - half_log_determinant)
    constant = (count - len(kernel.mu0)) * HALF_LOG_TWO_PI
    for c in kernel.gaps[:count]:
        constant += log(kernel.psi0[c, c]) / 2
    for lane in range(min(LANES, len(out) - group * LANES)):
        out[group * LANES + lane, b] = kernel.spare[lane] + constant


@compiled
def _log_observed(
    kernel: IncompleteNormals, atoms: Matrix, block: Matrix, size: int, out: Matrix
) -> None:
    """Write log densities as atom by row, with the cells that are NaN integrated out."""
    hold_atoms(kernel, atoms)
    for b in range(size):
        for c in range(len(block)):
            kernel.known[c] = block[c, b]
        count = find_gaps(kernel, kernel.known)
        for group in range((len(atoms) + LANES - 1) // LANES):
            centre(kernel, group, kernel.known, count)
            write_densities(kernel, group, count, b, out[: len(atoms)])


@compiled
def _draw_rounded(
    kernel: IncompleteNormals, rng: Random, j: int, lower: Floats, upper: Floats, row: Floats
) -> None:
    """Draw each of a row's intervals in turn under slot j, given all its other cells."""
    d = len(kernel.mu0)
    means = lane_of(kernel.means, j)
    triangle = lane_of(kernel.triangles, j)
    for r in range(d):
        if lower[r] < upper[r] and (lower[r] > -INF or upper[r] < INF):
            places = kernel.places[r]
            pull = 0.0
            for c in range(d):
                pull += triangle[places[c]] * (row[c] - means[c * LANES])
            variance = 1 / triangle[places[r]]
            mean = row[r] - variance * pull
            row[r] = normal_between(rng, mean, math.sqrt(variance), lower[r], upper[r])


@compiled
def _complete(
    kernel: IncompleteNormals,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    """Draw each row's gaps at once, and then its rounded cells."""
    hold_atoms(kernel, atoms)
    for i in range(len(labels)):
        j = labels[i]
        low, high = lower[i], upper[i]
        n_gaps = 0
        n_unknown = 0
        for c in range(len(kernel.mu0)):
            kernel.gaps[n_gaps] = c
            n_gaps += (low[c] == -INF) & (high[c] == INF)
            n_unknown += low[c] < high[c]
        if n_gaps:
            centre(kernel, j // LANES, rows[i], n_gaps)
            eliminate(kernel, j // LANES, n_gaps)
            draw_eliminated(kernel, rng, j, n_gaps, 1.0, rows[i])
        if n_unknown > n_gaps:
            _draw_rounded(kernel, rng, j, low, high, rows[i])
