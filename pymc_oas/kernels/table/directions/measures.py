"""What a row's numbers say of its directions, under each of some normal laws of those.

Directions are taken about a `centre`. A row's exact cells give a precision and a pull, which add
to a law's own. Rows with the same gaps have the same precision, so its factors are kept.

The order of calls is `follow_loadings`, `hold` for each law, and then for each tile of rows:
fill `residuals` and call `project`. Then `take_row`, and `weigh` for any law. `side_by_side.py`
weighs a row under all laws at once.
"""

import math

import numpy as np

from pymc_oas.engine.numerics.linalg import cholesky, copy_matrix, dot, invert, square
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, copy, fill, log
from pymc_oas.engine.runtime.lanes import LANES, load, padded, splat, store
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, entry, inline, reordering
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix, Struct

TILE = 32  # rows at once. A multiple of four
# An own column is a measure of its direction with this share of its variance as noise. With none,
# each pattern of gaps would need algebra of its own.
_OWN_NOISE = 1e-8


class Measures(Struct):
    """The regression of the columns on the directions, some laws of those, and scratch."""

    own: Ints  # the columns that are the first directions
    own_precisions: Floats
    centre: Floats  # of the directions
    offsets: Floats
    loadings: Matrix  # column by direction
    noise: Floats  # standard deviations, which are 0 for the own columns

    # Of the other columns, which are called outer.
    precisions: Floats  # 0 for an own column, as are the next two
    log_constants: Floats
    weighted: Matrix  # the loadings times those precisions
    all_information: Matrix  # their precision for the directions, if none is a gap
    all_log_constants: float

    # By law.
    law_precisions: Matrix  # one after another
    law_pulls: Matrix  # the precision times the mean
    law_constants: Floats  # the log density at the centre, but for the factors of 2 pi
    factors: Matrix  # of the posterior precision: for complete rows, and for the last with gaps
    factored_for: Ints  # the pattern of each of those
    half_log_determinants: Floats

    # For a tile.
    residuals: Matrix  # each cell less its offset, with NaN in the gaps
    filled: Matrix  # the same with 0 there
    pulls: Matrix

    # For a row.
    row: int  # in the tile
    squares: float  # of its outer cells' residuals, each times its precision
    gaps: Ints
    n_gaps: int
    pattern: int  # 0 if it has no gaps, and otherwise a number that changes with them
    last_gaps: Ints
    n_last_gaps: int
    last_pattern: int
    information: Matrix  # for those last gaps
    log_constant: float
    own_information: Floats  # the precision that its own cells give each direction
    pull: Floats  # its cells' precision times their mean
    log_at_zero: float  # its cells' log density, if the directions are at their centre
    white: Floats  # the posterior's factor times its mean
    spare: Matrix

    def __init__(self, columns: int, directions: int, own: list[int]) -> None:
        super().__init__(own=np.array(own, np.int64), own_precisions=np.zeros(len(own)))
        width = padded(directions)
        self.centre = np.zeros(directions)
        self.offsets = np.zeros(columns)
        self.loadings = reserve((columns, width))
        self.noise = np.zeros(columns)

        self.precisions = np.zeros(columns)
        self.log_constants = np.zeros(columns)
        self.weighted = reserve((columns, width))
        self.all_information = square(directions)

        self.residuals = reserve((TILE, columns))
        self.filled = reserve((TILE, columns))
        self.pulls = reserve((TILE, width))

        self.gaps = np.zeros(columns + 1, np.int64)
        self.last_gaps = np.zeros(columns, np.int64)
        self.information = square(directions)
        self.own_information = np.zeros(directions)
        self.pull = np.zeros(width)
        self.white = np.zeros(width)
        self.spare = square(directions)
        self.make_room(1)

    def make_room(self, laws: int) -> None:
        """Size the scratch for so many laws."""
        directions, width = self.spare.shape
        self.law_precisions = reserve((laws * directions, width))
        self.law_pulls = reserve((laws, width))
        self.law_constants = np.zeros(laws)
        slots = 2 * laws  # for complete rows, and for the last pattern of gaps
        self.factors = reserve((slots * directions, width))
        self.factored_for = np.zeros(slots, np.int64)
        self.half_log_determinants = np.zeros(slots)

    def configure(
        self, offsets: Floats, loadings: Matrix, noise: Floats, variances: Floats
    ) -> None:
        """Set the regression. `variances` are those of the own columns."""
        self.offsets[:] = offsets
        self.loadings[:, : len(self.centre)] = loadings
        self.noise[:] = noise
        self.own_precisions[:] = 1 / (_OWN_NOISE * variances)
        follow_loadings(self)


@inline
def add_outer(matrix: Matrix, times: float, left: Floats, right: Floats) -> None:
    """Add a multiple of the outer product of two vectors."""
    for a in range(len(matrix)):
        row = matrix[a]
        factor = times * left[a]
        for at in range(0, len(row), LANES):
            store(row, at, load(row, at) + factor * load(right, at))


@entry
def follow_loadings(work: Measures) -> None:
    """Derive what depends only on the regression."""
    work.all_log_constants = 0.0
    for c in range(len(work.noise)):
        if work.noise[c] > 0:
            work.precisions[c] = 1 / work.noise[c] ** 2
            work.log_constants[c] = -log(work.noise[c]) - HALF_LOG_TWO_PI
        else:  # an own column
            work.precisions[c] = 0.0
            work.log_constants[c] = 0.0
        work.all_log_constants += work.log_constants[c]
        for at in range(0, work.loadings.shape[1], LANES):
            store(work.weighted[c], at, work.precisions[c] * load(work.loadings[c], at))
    for a in range(len(work.centre)):
        fill(work.all_information[a], 0.0)
    add_products(work.loadings, len(work.centre), work.weighted, work.all_information)
    work.n_last_gaps = 0


@compiled
def add_products(left: Matrix, columns: int, right: Matrix, out: Matrix) -> None:
    """Add left' right to `out`, for the first columns of `left`. Four sums run at once."""
    in_fours = columns - columns % 4
    for at in range(0, right.shape[1], LANES):
        for c in range(0, in_fours, 4):
            first = load(out[c], at)
            second = load(out[c + 1], at)
            third = load(out[c + 2], at)
            fourth = load(out[c + 3], at)
            for i in range(len(left)):
                values = load(right[i], at)
                first += left[i, c] * values
                second += left[i, c + 1] * values
                third += left[i, c + 2] * values
                fourth += left[i, c + 3] * values
            store(out[c], at, first)
            store(out[c + 1], at, second)
            store(out[c + 2], at, third)
            store(out[c + 3], at, fourth)
        for c in range(in_fours, columns):
            total = load(out[c], at)
            for i in range(len(left)):
                total += left[i, c] * load(right[i], at)
            store(out[c], at, total)


@compiled
def multiply_in_fours(left: Matrix, right: Matrix, out: Matrix) -> None:
    """Write left times right. `left` has a multiple of four rows, whose sums run at once."""
    for i in range(0, len(left), 4):
        for at in range(0, right.shape[1], LANES):
            first = splat(0.0)
            second = splat(0.0)
            third = splat(0.0)
            fourth = splat(0.0)
            for c in range(len(right)):
                values = load(right[c], at)
                first += left[i, c] * values
                second += left[i + 1, c] * values
                third += left[i + 2, c] * values
                fourth += left[i + 3, c] * values
            store(out[i], at, first)
            store(out[i + 1], at, second)
            store(out[i + 2], at, third)
            store(out[i + 3], at, fourth)


@inline
def law_precision(work: Measures, j: int) -> Matrix:
    """Return the precision of the directions under law j."""
    size = len(work.centre)
    return work.law_precisions[j * size : (j + 1) * size]


@compiled
def hold(work: Measures, j: int, mean: Floats, covariance: Floats) -> None:
    """Store a normal law of the directions as law j. Its covariance is flat, row after row."""
    size = len(work.centre)
    precision = law_precision(work, j)
    offset = work.white
    for a in range(size):
        copy(covariance[a * size : (a + 1) * size], precision[a])
        offset[a] = mean[a] - work.centre[a]
    constant = -invert(precision, work.spare)
    for a in range(size):
        work.law_pulls[j, a] = dot(precision[a], offset[:size])
        constant -= work.law_pulls[j, a] * offset[a] / 2
    work.law_constants[j] = constant
    # Neither of the law's factors is now that of any pattern.
    work.factored_for[2 * j] = -1
    work.factored_for[2 * j + 1] = -1


@reordering
def project(work: Measures, rows: int) -> None:
    """Fill `pulls` for the first rows of `residuals`."""
    for b in range(rows):
        residuals = work.residuals[b]
        filled = work.filled[b]
        for c in range(len(filled)):
            filled[c] = 0.0 if math.isnan(residuals[c]) else residuals[c]
    in_fours = (rows + 3) & -4  # rounded up
    multiply_in_fours(work.filled[:in_fours], work.weighted, work.pulls)


@reordering
def _sum_squares(work: Measures, b: int) -> bool:
    """Set `squares`, and return whether the row has a gap."""
    residuals = work.residuals[b]
    filled = work.filled[b]
    precisions = work.precisions
    squares = 0.0
    gaps = 0.0
    for c in range(len(filled)):
        squares += filled[c] * filled[c] * precisions[c]
        gaps += 1.0 if math.isnan(residuals[c]) else 0.0  # counts with no branch vectorise
    work.squares = squares
    return gaps > 0


@inline
def _has_last_gaps(work: Measures) -> bool:
    """Return whether this row has the same gaps as the last one that had any."""
    if work.n_gaps != work.n_last_gaps:
        return False
    differing = 0
    for place in range(work.n_gaps):
        differing += work.gaps[place] != work.last_gaps[place]
    return differing == 0


@compiled
def _follow_gaps(work: Measures, b: int) -> None:
    """List the gaps of row b. If they are new, take their part out of what all cells would say."""
    count = 0
    for c in range(len(work.noise)):
        work.gaps[count] = c  # the next column writes over it, unless this is a gap
        count += math.isnan(work.residuals[b, c])
    work.n_gaps = count
    if not _has_last_gaps(work):
        work.n_last_gaps = count
        work.last_pattern += 1
        work.log_constant = work.all_log_constants
        copy_matrix(work.all_information, work.information)
        for place, c in enumerate(work.gaps[:count]):
            work.last_gaps[place] = c
            work.log_constant -= work.log_constants[c]
            add_outer(work.information, -1.0, work.loadings[c], work.weighted[c])
    work.pattern = work.last_pattern


@compiled
def _set_pull(work: Measures) -> float:
    """Set `pull` and `own_information` by this row's cells. Return its log density where x is 0."""
    copy(work.pulls[work.row], work.pull)
    total = work.log_constant if work.pattern else work.all_log_constants
    total -= work.squares / 2
    for a, c in enumerate(work.own):
        value = work.residuals[work.row, c]
        precision = work.own_precisions[a]
        work.own_information[a] = 0.0
        if not math.isnan(value):
            work.own_information[a] = precision
            work.pull[a] += precision * value
            total += (log(precision) - precision * value * value) / 2 - HALF_LOG_TWO_PI
    return total


@compiled
def take_row(work: Measures, b: int) -> None:
    """Make row b of the tile the current one, and derive what its cells say of the directions."""
    work.row = b
    work.pattern = 0
    if _sum_squares(work, b):
        _follow_gaps(work, b)
    work.log_at_zero = _set_pull(work)


@inline
def outer_information(work: Measures) -> Matrix:
    """Return the precision that this row's outer cells give its directions."""
    return work.information if work.pattern else work.all_information


@inline
def _slot_of(work: Measures, j: int) -> int:
    """Return the place of law j's factor for this row."""
    return 2 * j + 1 if work.pattern else 2 * j


@inline
def factor_of(work: Measures, j: int) -> Matrix:
    """Return the factor of this row's posterior precision under law j, after `weigh`."""
    size = len(work.centre)
    slot = _slot_of(work, j)
    return work.factors[slot * size : (slot + 1) * size]


@compiled
def _factorise(work: Measures, j: int) -> None:
    """Compute the factor of this row's posterior precision under law j."""
    factor = factor_of(work, j)
    prior = law_precision(work, j)
    information = outer_information(work)
    for a in range(len(factor)):
        for at in range(0, factor.shape[1], LANES):
            store(factor[a], at, load(prior[a], at) + load(information[a], at))
    for a in range(len(factor)):
        factor[a, a] += work.own_information[a]
    work.half_log_determinants[_slot_of(work, j)] = cholesky(factor)
    work.factored_for[_slot_of(work, j)] = work.pattern


@compiled
def weigh(work: Measures, j: int) -> float:
    """Return the log density of this row's known cells under law j, and set `white`."""
    if work.factored_for[_slot_of(work, j)] != work.pattern:
        _factorise(work, j)
    factor = factor_of(work, j)
    white = work.white
    total = work.log_at_zero + work.law_constants[j] - work.half_log_determinants[_slot_of(work, j)]
    for at in range(0, len(white), LANES):
        store(white, at, load(work.pull, at) + load(work.law_pulls[j], at))
    for a in range(len(factor)):
        value = white[a] / factor[a, a]
        for at in range(a - a % LANES, len(white), LANES):
            store(white, at, load(white, at) - value * load(factor[a], at))
        white[a] = value
        total += value * value / 2
    return total


@compiled
def solve_back(factor: Matrix, values: Floats) -> None:
    """Replace a vector by the inverse of a factor times it."""
    size = len(factor)
    for a in range(size - 1, -1, -1):
        values[a] = (values[a] - dot(factor[a][a + 1 :], values[a + 1 : size])) / factor[a, a]
