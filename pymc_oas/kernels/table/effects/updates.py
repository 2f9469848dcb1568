"""The draws of the effects and their scales, with the clusters' means integrated out or held.

Here c is a category and v one of its levels, a and b are numeric columns, and j is one of k
clusters. A category's effects are drawn as `raw` ones, which are independent, and then centred.
"""

import math

from pymc_oas.engine.numerics.draws import Random, normal
from pymc_oas.engine.numerics.linalg import cholesky, copy_matrix, dot
from pymc_oas.engine.numerics.slicing import begin, log_density_of, rejects
from pymc_oas.engine.numerics.special import INF, copy, fill
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.kernels.table.effects.state import Shifted, precision_of

_SLICE_WIDTH = 3.0  # of the slice sampler's first interval, for the logarithm of a scale


@inline
def _lam0(kernel: Shifted) -> float:
    """Return the precision of the means' prior. It is infinite for means that are held."""
    if kernel.holds_means:
        return INF
    return kernel.full.lam0 if kernel.is_full else kernel.diagonal.lam0


@compiled
def _solve_with_noise(rng: Random, precision: Matrix, x: Floats) -> None:
    """Replace x by a normal draw with this precision, whose mean the precision maps to x.

    The matrix is replaced by its factor U.
    """
    cholesky(precision)
    for r in range(len(x)):  # solve with U'
        for c in range(r):
            x[r] -= precision[c, r] * x[c]
        x[r] /= precision[r, r]
    for r in range(len(x) - 1, -1, -1):  # add noise, and solve with U
        noisy = x[r] + normal(rng)
        x[r] = (noisy - dot(precision[r][r + 1 :], x[r + 1 :])) / precision[r, r]


@compiled
def _tally(kernel: Shifted, k: int, labels: Labels, rows: Matrix, c: int) -> None:
    """Fill `counts` and `sums` for category c, and `sizes` and `totals` for the whole clusters."""
    widest, d = kernel.raw.shape
    levels = kernel.classes.starts[c + 1] - kernel.classes.starts[c]
    for j in range(k):
        kernel.sizes[j] = 0.0
        fill(kernel.totals[j], 0.0)
        for v in range(levels):
            kernel.counts[j, v] = 0.0
            fill(kernel.sums[j * widest + v], 0.0)
    for i in range(len(labels)):
        j = labels[i]
        v = int(rows[i, kernel.first_code + c])
        centre = kernel.means[j] if kernel.holds_means else kernel.mu0
        kernel.counts[j, v] += 1
        for a in range(d):
            kernel.sums[j * widest + v, a] += rows[i, a] - centre[a]
    for j in range(k):
        for v in range(levels):
            kernel.sizes[j] += kernel.counts[j, v]
            for a in range(d):
                kernel.totals[j, a] += kernel.sums[j * widest + v, a]


@compiled
def _stretch(kernel: Shifted, rng: Random, k: int, c: int, raw: Matrix, a: int) -> None:
    """Scale the effects on column a together with their scale, which alone is slow to reach 0."""
    widest, d = kernel.raw.shape
    # If the effects grow by a factor of 1 + gain, the log likelihood is quadratic in the gain.
    slope = 0.0
    curvature = 0.0
    vector = kernel.step  # the sum of each row's effect times its residuals
    for j in range(k):
        effect_sum = 0.0  # over the cluster's rows
        effect_squares = 0.0
        fill(vector, 0.0)
        for v in range(len(raw)):
            count = kernel.counts[j, v]
            effect = raw[v, a]
            if count > 0:
                effect_sum += count * effect
                effect_squares += count * effect**2
                for b in range(d):
                    vector[b] += effect * kernel.sums[j * widest + v, b]
        share = effect_sum / (kernel.sizes[j] + _lam0(kernel))  # that the cluster's mean takes up
        precision = precision_of(kernel, j)[a]
        slope += dot(precision, vector) - share * dot(precision, kernel.totals[j])
        curvature += precision[a] * (effect_squares - share * effect_sum)

    slicer = kernel.classes.slicer
    old = math.log(kernel.scales[c, a])
    begin(slicer, rng, old, _SLICE_WIDTH, log_density_of(kernel.scale_prior, old))
    while True:
        gain = math.expm1(slicer.x - old)
        fit = gain * (slope - gain * curvature / 2)
        if not rejects(slicer, rng, log_density_of(kernel.scale_prior, slicer.x) + fit):
            break

    kernel.scales[c, a] = math.exp(slicer.x)
    for v in range(len(raw)):
        for j in range(k):
            change = gain * raw[v, a] * kernel.counts[j, v]
            kernel.sums[j * widest + v, a] -= change
            kernel.totals[j, a] -= change
        raw[v, a] *= 1 + gain


@compiled
def _draw_level(kernel: Shifted, rng: Random, k: int, c: int, v: int) -> None:
    """Draw one level's raw effects on all columns, as a normal step from those that it has.

    The step moves the level's own rows, and by the centring all rows a little. `drift` adds up the
    second part, which `sums` leaves out.
    """
    widest, d = kernel.raw.shape
    frequency = kernel.classes.shape[kernel.classes.starts[c] + v]
    # The step's precision, and that times its mean. The prior comes first, and then each cluster.
    curvature = kernel.curvature
    step = kernel.step
    for a in range(d):
        fill(curvature[a], 0.0)
        curvature[a, a] = 1 / (kernel.scales[c, a] * kernel.units[c, a]) ** 2
        step[a] = -kernel.raw[v, a] * curvature[a, a]
    vector = kernel.pull
    for j in range(k):
        size = kernel.sizes[j]
        count = kernel.counts[j, v]
        precision = precision_of(kernel, j)
        excess = count - frequency * size  # of the level's rows, over those that it would have
        share = excess / (size + _lam0(kernel))  # of the step, that the cluster's mean takes up
        weight = count * (1 - 2 * frequency) + frequency**2 * size - share * excess
        for a in range(d):
            vector[a] = kernel.sums[j * widest + v, a] + count * kernel.drift[a]
            vector[a] -= (frequency + share) * kernel.totals[j, a]
        for a in range(d):
            step[a] += dot(precision[a], vector)
            for b in range(curvature.shape[1]):
                curvature[a, b] += weight * precision[a, b]

    _solve_with_noise(rng, curvature, step)
    for a in range(d):
        kernel.raw[v, a] += step[a]
        kernel.drift[a] += frequency * step[a]
        for j in range(k):
            kernel.totals[j, a] -= (kernel.counts[j, v] - frequency * kernel.sizes[j]) * step[a]


@inline
def _scale_target(kernel: Shifted, levels: int, squares: float, u: float) -> float:
    """Return the log posterior of a log scale u, given the sum of squares of the contrasts."""
    return log_density_of(kernel.scale_prior, u) - (levels - 1) * u - squares * math.exp(-2 * u) / 2


@compiled
def _draw_scale(kernel: Shifted, rng: Random, c: int, raw: Matrix, a: int) -> None:
    """Draw the scale of the effects on column a, given the contrasts between them.

    Then the effects' common part, of which the rows know nothing, is drawn from its prior.
    """
    levels = len(raw)
    mean = 0.0
    for v in range(levels):
        mean += raw[v, a] / levels
    squares = 0.0
    for v in range(levels):
        squares += ((raw[v, a] - mean) / kernel.units[c, a]) ** 2

    slicer = kernel.classes.slicer
    u = math.log(kernel.scales[c, a])
    begin(slicer, rng, u, _SLICE_WIDTH, _scale_target(kernel, levels, squares, u))
    if squares:  # they are 0 only at the start, and the scale then stays
        while rejects(slicer, rng, _scale_target(kernel, levels, squares, slicer.x)):
            pass
        u = slicer.x
    kernel.scales[c, a] = math.exp(u)

    common = kernel.scales[c, a] * kernel.units[c, a] * normal(rng) / math.sqrt(levels)
    for v in range(levels):
        raw[v, a] += common - mean


@compiled
def _draw_category(
    kernel: Shifted, rng: Random, k: int, labels: Labels, rows: Matrix, c: int
) -> None:
    """Draw category c's effects and their scales, and update the rows' residuals."""
    d = len(kernel.mu0)
    first = kernel.classes.starts[c]
    end = kernel.classes.starts[c + 1]
    raw = kernel.raw[: end - first]
    effects = kernel.effects[first:end]
    _tally(kernel, k, labels, rows, c)
    for v in range(len(raw)):
        copy(effects[v], raw[v])
    for a in range(d):
        _stretch(kernel, rng, k, c, raw, a)
        _draw_scale(kernel, rng, c, raw, a)
    fill(kernel.drift, 0.0)
    for v in range(len(raw)):
        _draw_level(kernel, rng, k, c, v)

    # Centre the new effects. `raw` is left with their change, which the residuals then lose.
    for a in range(d):
        centre = 0.0
        for v in range(len(raw)):
            centre += kernel.classes.shape[first + v] * raw[v, a]
        for v in range(len(raw)):
            centred = raw[v, a] - centre
            raw[v, a] = centred - effects[v, a]
            effects[v, a] = centred
    for i in range(len(labels)):
        change = raw[int(rows[i, kernel.first_code + c])]
        for a in range(d):
            rows[i, a] -= change[a]


@compiled
def draw_effects(kernel: Shifted, rng: Random, atoms: Matrix, labels: Labels, rows: Matrix) -> None:
    """Draw the effects of one category at a time, and then the clusters' means, unless held.

    The kernel's `precisions` and `means` must be those of the atoms.
    """
    for c in range(len(kernel.scales)):
        _draw_category(kernel, rng, len(atoms), labels, rows, c)
    if kernel.holds_means:
        return
    noise = kernel.step
    for j in range(len(atoms)):
        weight = kernel.sizes[j] + _lam0(kernel)
        copy_matrix(precision_of(kernel, j), kernel.curvature)
        fill(noise, 0.0)
        _solve_with_noise(rng, kernel.curvature, noise)
        for a in range(len(kernel.mu0)):
            expected = kernel.mu0[a] + kernel.totals[j, a] / weight
            atoms[j, a] = expected + noise[a] / math.sqrt(weight)
