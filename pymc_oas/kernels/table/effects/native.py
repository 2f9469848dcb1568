"""Gaps under effects.

A missing label cannot be summed out cheaply, as it shifts the numbers. So a row takes its label's
level along when it picks a cluster, and gets the label that has this level there.

Here c is a category, v one of its labels, a a numeric column and j a cluster. A row is i among all
rows, and b within a block. `state.py` has the layout of a row.
"""

import math

from pymc_oas.engine.numerics.draws import Random, choose, uniform
from pymc_oas.engine.numerics.linalg import dot, invert
from pymc_oas.engine.numerics.special import INF, copy, fill, log
from pymc_oas.engine.runtime.lanes import LANES
from pymc_oas.engine.runtime.native import compiled, inline, vectorised
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.kernels.categorical.native import Classes
from pymc_oas.kernels.normal.independent import IndependentNormals
from pymc_oas.kernels.normal.wishart import read_covariance
from pymc_oas.kernels.normal.wishart_gaps import (
    IncompleteNormals,
    centre,
    find_gaps,
    hold_atoms,
    write_densities,
)
from pymc_oas.kernels.table.directions.native import Measured, write_moments
from pymc_oas.kernels.table.effects.state import Shifted, precision_of
from pymc_oas.kernels.table.effects.updates import draw_effects


def with_effects(
    normals: IncompleteNormals | IndependentNormals | Measured, classes: Classes
) -> Shifted:
    """Return the compiled product of the two kernels, in which the labels shift the numbers."""
    kernel = Shifted(normals, classes)
    kernel.offer(
        log_observed=_log_observed, complete=_complete, restate=_restate, draw_open=_draw_open
    )
    if isinstance(normals, IncompleteNormals):
        kernel.set(log_numbers=_log_correlated, describe=_describe_full)
    elif isinstance(normals, Measured):
        kernel.set(log_numbers=_log_one_by_one, describe=_describe_measured)
    else:
        kernel.set(log_numbers=_log_one_by_one, describe=_describe_diagonal)
    return kernel


@compiled
def _describe_full(kernel: Shifted, atom: Floats, mean: Floats, precision: Matrix) -> None:
    """Write the numbers' mean and precision under an atom with a full covariance."""
    copy(atom[: len(mean)], mean)
    read_covariance(atom, precision)
    invert(precision, kernel.spare)


@compiled
def _describe_diagonal(kernel: Shifted, atom: Floats, mean: Floats, precision: Matrix) -> None:
    """Write the numbers' mean and precision under an atom of independent columns."""
    copy(atom[: len(mean)], mean)
    for a in range(len(mean)):
        precision[a, a] = 1 / atom[len(mean) + a] ** 2


@compiled
def _describe_measured(kernel: Shifted, atom: Floats, mean: Floats, precision: Matrix) -> None:
    """Write the numbers' mean and precision under an atom of a wide table's directions."""
    write_moments(kernel.measured, atom, mean, precision)
    invert(precision, kernel.spare)


@inline
def _chances(kernel: Shifted, atom: Floats, c: int) -> Floats:
    """Return the chances of category c's labels in an atom."""
    first = kernel.classes.first_entry
    starts = kernel.classes.starts
    return atom[first + starts[c] : first + starts[c + 1]]


@inline
def _label_at(chances: Floats, level: float) -> int:
    """Return the label whose share of (0, 1) holds this level."""
    label = 0
    total = 0.0
    for v in range(len(chances) - 1):
        total += chances[v]
        label += total <= level  # a count with no branch is quicker
    return label


@compiled
def _log_correlated(kernel: Shifted, atoms: Matrix, block: Matrix, size: int, out: Matrix) -> None:
    """Write `log_numbers` for a full covariance. A row meets a cluster in each lane at once."""
    categories, d = kernel.scales.shape
    normals = kernel.full
    starts = kernel.classes.starts
    hold_atoms(normals, atoms)
    for b in range(size):
        for a in range(d):
            normals.known[a] = kernel.common[a, b]
        count = find_gaps(normals, normals.known)
        for first in range(0, len(atoms), LANES):
            group = first // LANES
            centre(normals, group, normals.known, count)
            for c in range(categories):
                if not math.isnan(block[kernel.first_code + c, b]):
                    continue  # the shift by a known label is in `common` already
                level = block[kernel.first_level + c, b]
                for lane in range(min(LANES, len(atoms) - first)):
                    label = _label_at(_chances(kernel, atoms[first + lane], c), level)
                    residuals = normals.residuals[lane:]
                    effect = kernel.effects[starts[c] + label]
                    for a in range(d):
                        residuals[a * LANES] -= effect[a]
            write_densities(normals, group, count, b, out[: len(atoms)])


@vectorised
def _log_one_by_one(kernel: Shifted, atoms: Matrix, block: Matrix, size: int, out: Matrix) -> None:
    """Write `log_numbers` for any normal block, one cluster after another."""
    categories, d = kernel.scales.shape
    own = kernel.own
    starts = kernel.classes.starts
    for j in range(len(atoms)):
        for a in range(d):
            copy(kernel.common[a][:size], own[a])
        for c in range(categories):
            chances = _chances(kernel, atoms[j], c)
            levels = block[kernel.first_level + c]
            for b in range(size):
                if math.isnan(block[kernel.first_code + c, b]):
                    effect = kernel.effects[starts[c] + _label_at(chances, levels[b])]
                    for a in range(d):
                        own[a, b] -= effect[a]
        kernel.normals.log_observed(atoms[j : j + 1], own, size, out[j : j + 1])


@compiled
def _log_observed(kernel: Shifted, atoms: Matrix, block: Matrix, size: int, out: Matrix) -> None:
    """Write log densities as atom by row, with the cells that are NaN integrated out."""
    categories, d = kernel.scales.shape
    common = kernel.common
    starts = kernel.classes.starts
    for a in range(d):
        copy(block[kernel.first_number + a][:size], common[a])
    for c in range(categories):
        for b in range(size):
            code = block[kernel.first_code + c, b]
            if code >= 0:  # and so not NaN
                place = starts[c] + int(code)
                for a in range(d):
                    common[a, b] -= kernel.effects[place, a]
    kernel.log_numbers(atoms, block, size, out)
    kernel.classes.log_observed(atoms, block, size, out)


@compiled
def _restate(
    kernel: Shifted, rng: Random, atoms: Matrix, labels: Labels, upper: Matrix, rows: Matrix
) -> None:
    """Draw each missing label's level, evenly within that label's share in the row's cluster."""
    for i in range(len(labels)):
        for c in range(len(kernel.scales)):
            if upper[i, kernel.first_code + c] == INF:
                chances = _chances(kernel, atoms[labels[i]], c)
                label = int(rows[i, kernel.first_code + c])
                level = uniform(rng) * chances[label]
                for v in range(label):
                    level += chances[v]
                rows[i, kernel.first_level + c] = level


@compiled
def _shift(kernel: Shifted, row: Floats) -> Floats:
    """Return the sum of the effects of a row's labels, in the scratch `step`."""
    categories, d = kernel.scales.shape
    shift = kernel.step
    fill(shift, 0.0)
    for c in range(categories):
        label = int(row[kernel.first_code + c])
        effect = kernel.effects[kernel.classes.starts[c] + label]
        for a in range(d):
            shift[a] += effect[a]
    return shift


@compiled
def _draw_numbers(
    kernel: Shifted,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    """Set the missing labels by their levels, and then draw the unknown residuals.

    It takes as many rows as the scratch holds, and sets all their residuals, whatever those were.
    """
    categories, d = kernel.scales.shape
    low = kernel.low
    high = kernel.high
    numbers = kernel.numbers
    for i in range(len(labels)):
        for c in range(categories):
            if upper[i, kernel.first_code + c] == INF:
                chances = _chances(kernel, atoms[labels[i]], c)
                level = rows[i, kernel.first_level + c]
                rows[i, kernel.first_code + c] = _label_at(chances, level)
        shift = _shift(kernel, rows[i])
        for a in range(d):
            low[i, a] = lower[i, a] - shift[a]
            high[i, a] = upper[i, a] - shift[a]
            numbers[i, a] = rows[i, kernel.first_number + a] - shift[a]
    kernel.normals.complete(rng, atoms, labels, low, high, numbers)
    for i in range(len(labels)):
        copy(numbers[i], rows[i])


@compiled
def _keep_numbers(kernel: Shifted, lower: Floats, upper: Floats, row: Floats) -> None:
    """Set the numbers whose residuals were drawn."""
    shift = _shift(kernel, row)
    for a in range(len(shift)):
        if lower[a] < upper[a]:
            row[kernel.first_number + a] = row[a] + shift[a]


@compiled
def _draw_open(
    kernel: Shifted,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    """Draw the unknown cells of as many rows as the scratch holds. Levels choose the labels."""
    _draw_numbers(kernel, rng, atoms, labels, lower, upper, rows)
    for i in range(len(labels)):
        _keep_numbers(kernel, lower[i], upper[i], rows[i])


@compiled
def _draw_label(
    kernel: Shifted,
    rng: Random,
    atom: Floats,
    j: int,
    lower: Floats,
    upper: Floats,
    row: Floats,
    c: int,
) -> None:
    """Draw the missing label of category c for a row in cluster j, and update its residuals.

    A missing number moves with the label, or a large effect would hold both where they are.
    """
    d = len(kernel.mu0)
    chances = _chances(kernel, atom, c)
    mean = kernel.means[j]
    precision = precision_of(kernel, j)
    effects = kernel.effects[kernel.classes.starts[c] :]
    old_label = int(row[kernel.first_code + c])
    old = effects[old_label]

    follows = kernel.drift  # 1 for a missing number, whose residual stays as it is
    for a in range(d):
        follows[a] = (lower[a] == -INF) & (upper[a] == INF)

    residual = kernel.pull
    logs = kernel.logs[: len(chances)]
    for v in range(len(chances)):
        logs[v] = log(chances[v])
        for a in range(d):
            residual[a] = row[a] - mean[a] + (1 - follows[a]) * (old[a] - effects[v, a])
        for a in range(d):
            logs[v] -= residual[a] * dot(precision[a], residual) / 2

    label = choose(rng, logs)
    if label < 0:  # no label is possible
        label = old_label
    row[kernel.first_code + c] = label
    for a in range(d):
        row[a] += (1 - follows[a]) * (old[a] - effects[label, a])


@compiled
def _complete(
    kernel: Shifted,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    """Draw the unknown numbers, then the missing labels, and then the effects and the means."""
    for j in range(len(atoms)):
        kernel.describe(atoms[j], kernel.means[j], precision_of(kernel, j))
    at_once = len(kernel.numbers)
    for start in range(0, len(labels), at_once):
        own = slice(start, start + at_once)
        _draw_numbers(kernel, rng, atoms, labels[own], lower[own], upper[own], rows[own])
    for i in range(len(labels)):
        j = labels[i]
        for c in range(len(kernel.scales)):
            if upper[i, kernel.first_code + c] == INF:
                _draw_label(kernel, rng, atoms[j], j, lower[i], upper[i], rows[i], c)
        _keep_numbers(kernel, lower[i], upper[i], rows[i])
    draw_effects(kernel, rng, atoms, labels, rows)
    _restate(kernel, rng, atoms, labels, upper, rows)  # for the deviance
    has_latent_cells = kernel.first_code > len(kernel.mu0)
    if has_latent_cells:  # the draws of the labels and the effects integrated them out
        for start in range(0, len(labels), at_once):
            own = slice(start, start + at_once)
            _draw_open(kernel, rng, atoms, labels[own], lower[own], upper[own], rows[own])
