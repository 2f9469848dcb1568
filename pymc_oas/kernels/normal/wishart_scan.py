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


class ScannedNormals(IncompleteNormals):
    """Adds the rest of the digests."""

    counts: Floats  # by slot
    # By group: the constant of a Student t law in 0 to d columns, for a stranger and for a member.
    constants: Matrix
    half_steps: Floats  # log Gamma(x + 1/2) / Gamma(x), by the degrees gained. NaN if not yet known
    steps_for: float  # the nu0 that those are of

    def __init__(self, d: int) -> None:
        super().__init__(d)
        self.set(scanned_columns=d, half_steps=np.empty(4096))
        self.offer(digest=_digest, redigest=_redigest, weigh_row=_weigh_row, draw_gaps=_draw_gaps)

    def make_room(self, slots: int) -> None:
        super().make_room(slots)
        self.counts = reserve(padded(slots))
        self.constants = reserve((len(self.means), 2 * (len(self.mu0) + 1) * LANES))


@inline
def _half_step(kernel: ScannedNormals, gained: int) -> float:
    is_kept = gained < len(kernel.half_steps)
    step = kernel.half_steps[gained] if is_kept else math.nan
    if math.isnan(step):
        step = log_rising((kernel.nu0 + 1 - len(kernel.mu0) + gained) / 2, 0.5)
        if is_kept:
            kernel.half_steps[gained] = step
    return step


@compiled
def _set_count(kernel: ScannedNormals, j: int, count: float) -> None:
    constants = lane_of(kernel.constants, j)
    kernel.counts[j] = count
    for member in range(2 if count else 1):
        others = int(count) - member
        total = 0.0
        each = log((kernel.lam0 + others) / (kernel.lam0 + others + 1)) / 2
        for seen in range(1, len(kernel.mu0) + 1):
            total += each + _half_step(kernel, others + seen - 1)
            constants[(2 * seen + member) * LANES] = total


@vectorised
def _digest(kernel: ScannedNormals, statistics: Floats, j: int) -> None:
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
    """By Sherman and Morrison's formula."""
    d = len(kernel.mu0)
    means = lane_of(kernel.means, j)
    triangle = lane_of(kernel.triangles, j)
    residual = kernel.known
    pull = kernel.mean
    count = kernel.counts[j]
    step = sign / (kernel.lam0 + (count + sign))
    at = 0
    distance = 0.0
    for r in range(d):
        residual[r] = value = row[r] - means[r * LANES]
        means[r * LANES] += step * value
        beside = 0.0
        for c in range(r):
            beside += triangle[at] * residual[c]
            pull[c] += triangle[at] * value
            at += LANES
        pull[r] = beside + triangle[at] * value
        distance += value * (beside + pull[r])
        at += LANES
    weight = step * (kernel.lam0 + count)
    at = 0
    change = 1 + weight * distance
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
    count = find_gaps(kernel, known)
    doubts = splat(0.0)
    first = 2 * (len(kernel.mu0) - count) * LANES
    for group in range(len(out) // LANES):
        at = group * LANES
        constants = kernel.constants[group]
        centre(kernel, group, known, count)
        distance, half_log_determinant = measure(kernel, group, count)
        member = zero_but_at(splat(1.0), own - at)
        rows = load(kernel.counts, at)
        sign = 1 - 2 * member
        change = 1 + sign * distance * (rows + kernel.lam0) / (rows + sign + kernel.lam0)
        power = sign * (rows + sign + (kernel.nu0 - count))
        constant = if_above(member, 0.0, load(constants, first + LANES), load(constants, first))
        fit = constant - 0.5 * power * log_lanes(if_above(change, 1e-300, change, 1e-300))
        store(out, at, load(out, at) + (fit - half_log_determinant))
        doubts += if_above(change, 1 / TRUSTED_CHANGE, 0.0, member)
    return sum_of(doubts) == 0


@compiled
def _draw_gaps(kernel: ScannedNormals, rng: Random, known: Floats, j: int, row: Floats) -> None:
    count = find_gaps(kernel, known)
    if count:
        centre(kernel, j // LANES, known, count)
        store(kernel.spare, 0, measure(kernel, j // LANES, count)[0])
        square = 1 + 1 / (kernel.lam0 + kernel.counts[j]) + kernel.spare[j % LANES]
        degrees = kernel.nu0 + kernel.counts[j] + 1 - count
        draw_eliminated(kernel, rng, j, count, math.sqrt(square / 2 / gamma(rng, degrees / 2)), row)
