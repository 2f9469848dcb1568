"""The collapsed scan under a full covariance.

A slot holds its posterior mean and the inverse of its posterior scale. A row that joins or leaves
changes that scale, and each of its margins, by a matrix of rank one.
"""

import math

import numpy as np

from pymc_oas.engine.interfaces import TRUSTED_CHANGE
from pymc_oas.engine.numerics.draws import Random, gamma
from pymc_oas.engine.numerics.linalg import gram, invert_factor
from pymc_oas.engine.numerics.special import fill, log, log_lanes, log_rising
from pymc_oas.engine.runtime.lanes import (
    LANES,
    if_above,
    load,
    padded,
    splat,
    store,
    sum_of,
    zero_but_at,
)
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, inline, vectorised
from pymc_oas.engine.runtime.structs import Floats, Matrix
from pymc_oas.kernels.normal.wishart import posterior
from pymc_oas.kernels.normal.wishart_gaps import (
    IncompleteNormals,
    centre,
    draw_eliminated,
    find_gaps,
    hold,
    lane_of,
    measure,
)

_KEPT_STEPS = 4096  # so many of the `half_steps` are computed once for each nu0
_LEAST_CHANGE = 1e-300  # of the determinant of a scale that a row leaves. It could round below 0


class ScannedNormals(IncompleteNormals):
    """Correlated normal columns, with the digests that the collapsed scan needs."""

    counts: Floats  # by slot
    # By group: the constant of a Student t law in 0 to d columns, for a stranger and for a member.
    constants: Matrix
    half_steps: Floats  # log Gamma(x + 1/2) / Gamma(x), by the degrees gained. NaN if not yet known
    steps_for: float  # the nu0 that those are of

    def __init__(self, d: int) -> None:
        super().__init__(d)
        self.scanned_columns = d
        self.half_steps = np.empty(_KEPT_STEPS)
        self.offer(digest=_digest, redigest=_redigest, weigh_row=_weigh_row, draw_gaps=_draw_gaps)

    def make_room(self, slots: int) -> None:
        super().make_room(slots)
        self.counts = reserve(padded(slots))
        groups = len(self.means)
        d = len(self.mu0)
        self.constants = reserve((groups, 2 * (d + 1) * LANES))


@inline
def _half_step(kernel: ScannedNormals, gained: int) -> float:
    """Return log Gamma(x + 1/2) / Gamma(x), where 2x is the base's t degrees plus `gained`."""
    is_kept = gained < len(kernel.half_steps)
    step = kernel.half_steps[gained] if is_kept else math.nan
    if math.isnan(step):
        step = log_rising((kernel.nu0 + 1 - len(kernel.mu0) + gained) / 2, 0.5)
        if is_kept:
            kernel.half_steps[gained] = step
    return step


@compiled
def _set_count(kernel: ScannedNormals, j: int, count: float) -> None:
    """Set slot j's count of rows, and the `constants` that follow from it."""
    constants = lane_of(kernel.constants, j)
    kernel.counts[j] = count
    kinds = 2 if count else 1  # an empty slot has no member
    for own_rows in range(kinds):  # 0 for a stranger, and 1 for a member
        others = int(count) - own_rows
        total = 0.0
        each = log((kernel.lam0 + others) / (kernel.lam0 + others + 1)) / 2
        for seen in range(1, len(kernel.mu0) + 1):
            total += each + _half_step(kernel, others + seen - 1)
            constants[(2 * seen + own_rows) * LANES] = total


@vectorised
def _digest(kernel: ScannedNormals, statistics: Floats, j: int) -> None:
    """Make a slot's digest afresh from its statistics, for the collapsed scan."""
    if kernel.steps_for != kernel.nu0:
        kernel.steps_for = kernel.nu0
        fill(kernel.half_steps, math.nan)
    half_log_determinant = posterior(kernel, statistics, kernel.mean, kernel.factor)
    invert_factor(kernel.factor, kernel.product)
    gram(kernel.product, kernel.precision, False)
    hold(kernel, j, kernel.mean, half_log_determinant)
    _set_count(kernel, j, statistics[0])


@compiled
def _redigest(kernel: ScannedNormals, row: Floats, j: int, sign: float) -> bool:
    """Add a row to slot j or take it out, by Sherman and Morrison's formula.

    Return False if too many digits were lost.
    """
    d = len(kernel.mu0)
    means = lane_of(kernel.means, j)
    triangle = lane_of(kernel.triangles, j)
    residual = kernel.known
    pull = kernel.mean
    count = kernel.counts[j]
    step = sign / (kernel.lam0 + (count + sign))
    # Move the mean. With P the precision and x the residual, `pull` is Px and `distance` is x'Px.
    at = 0
    distance = 0.0
    for r in range(d):
        value = row[r] - means[r * LANES]
        residual[r] = value
        means[r * LANES] += step * value
        beside = 0.0
        for c in range(r):
            beside += triangle[at] * residual[c]
            pull[c] += triangle[at] * value
            at += LANES
        pull[r] = beside + triangle[at] * value
        distance += value * (beside + pull[r])
        at += LANES
    # Update the precision.
    weight = step * (kernel.lam0 + count)
    change = 1 + weight * distance  # the ratio of the scale's new determinant to its old one
    at = 0
    for r in range(d):
        value = pull[r] * (weight / change)
        for c in range(r + 1):
            triangle[at] -= value * pull[c]
            at += LANES
    kernel.half_log_determinants[j] += log(change) / 2
    _set_count(kernel, j, count + sign)
    return 1 / TRUSTED_CHANGE < change < TRUSTED_CHANGE


@compiled
def _weigh_row(kernel: ScannedNormals, known: Floats, own: int, out: Floats) -> bool:
    """Add to each slot's entry of `out` the row's log density given the other rows there.

    Return False if the entry of its `own` slot has lost too many digits.
    """
    n_gaps = find_gaps(kernel, known)
    doubts = splat(0.0)  # above 0 if the row's own slot loses too many digits
    first = 2 * (len(kernel.mu0) - n_gaps) * LANES  # of the constants for so many known cells
    for group in range(len(out) // LANES):
        at = group * LANES
        constants = kernel.constants[group]
        centre(kernel, group, known, n_gaps)
        distance, half_log_determinant = measure(kernel, group, n_gaps)
        member = zero_but_at(splat(1.0), own - at)  # 1 in the lane of the row's own slot
        rows = load(kernel.counts, at)
        sign = 1 - 2 * member  # the row leaves that slot, and would join any other
        change = 1 + sign * distance * (rows + kernel.lam0) / (rows + sign + kernel.lam0)
        power = sign * (rows + sign + (kernel.nu0 - n_gaps))
        of_member = load(constants, first + LANES)
        of_stranger = load(constants, first)
        constant = if_above(member, 0.0, of_member, of_stranger)
        positive_change = if_above(change, _LEAST_CHANGE, change, _LEAST_CHANGE)
        fit = constant - 0.5 * power * log_lanes(positive_change)
        store(out, at, load(out, at) + (fit - half_log_determinant))
        doubts += if_above(change, 1 / TRUSTED_CHANGE, 0.0, member)
    return sum_of(doubts) == 0


@compiled
def _draw_gaps(kernel: ScannedNormals, rng: Random, known: Floats, j: int, row: Floats) -> None:
    """Draw a row's gaps from their Student t law under slot j, given its known cells."""
    n_gaps = find_gaps(kernel, known)
    if n_gaps:
        group = j // LANES
        centre(kernel, group, known, n_gaps)
        distances, _ = measure(kernel, group, n_gaps)
        store(kernel.spare, 0, distances)
        square = 1 + 1 / (kernel.lam0 + kernel.counts[j]) + kernel.spare[j % LANES]
        degrees = kernel.nu0 + kernel.counts[j] + 1 - n_gaps
        scale = math.sqrt(square / 2 / gamma(rng, degrees / 2))
        draw_eliminated(kernel, rng, j, n_gaps, scale, row)
