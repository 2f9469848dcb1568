"""The distribution function and the quantiles of mixtures that each have many terms of their own.

`mixtures.py` takes eight mixtures at once. Here their lengths differ, so eight terms go together.
"""

import math

import numpy as np
from scipy import special

from pymc_oas.engine.numerics.mixtures import MOST_STEPS, RESOLUTION, TINY, TOLERANCE, Numbers
from pymc_oas.engine.numerics.special import INF
from pymc_oas.engine.numerics.tails import log_student_constant, normal_below, student_below
from pymc_oas.engine.runtime.lanes import LANES, load, splat, sum_of
from pymc_oas.engine.runtime.native import compiled, entry
from pymc_oas.engine.runtime.structs import Floats, Ints, Struct

_ERROR_OF_A_TERM = 1e-12  # relative to its own mass


class Runs(Struct):
    """Weighted laws, as one run for each mixture. A run is filled to whole lanes with no weight."""

    starts: Ints  # of each run, and the end of the last
    weights: Floats
    locations: Floats
    spreads: Floats
    dfs: Floats

    def __init__(
        self,
        count: int,
        mixture: Ints,
        weights: Numbers,
        locations: Numbers,
        spreads: Numbers,
        dfs: Numbers,
    ) -> None:
        """Sort terms into runs. `mixture` says to which of `count` mixtures each term belongs."""
        sizes = np.bincount(mixture, minlength=count)
        room = -(-sizes // LANES) * LANES  # rounded up to whole lanes
        super().__init__(starts=np.append(0, np.cumsum(room)))
        # A term's place is its rank by mixture, plus the filling of all earlier runs.
        filling = room - sizes
        filling_before = np.cumsum(filling) - filling
        places = np.empty(len(mixture), np.int64)
        places[np.argsort(mixture, kind="stable")] = np.arange(len(mixture))
        places += filling_before[mixture]

        def in_runs(values: Numbers, filler: float) -> Floats:
            placed = np.full(room.sum(), filler)
            placed[places] = values
            return placed

        self.weights = in_runs(weights, 0.0)
        self.locations = in_runs(locations, 1.0)
        self.spreads = in_runs(spreads, 1.0)
        self.dfs = in_runs(dfs, 1.0)


class LongMixtures(Struct):
    """Mixtures that each have a run of normal laws and a run of Student's t laws.

    The weights of each mixture add up to 1.
    """

    normals: Runs
    students: Runs

    def cdf(self, values: Numbers) -> Numbers:
        """Return each mixture's mass below its own value."""
        out = np.empty(len(values))
        _write_masses(self, np.array(values, dtype=float), out)
        return out

    def quantile(self, level: float) -> Numbers:
        """Return each mixture's value with this mass below it."""
        # Only a small tail can be held to many digits. An upper one is the mirror's lower one.
        sign = 1.0 if level <= 0.5 else -1.0
        tail = min(level, 1 - level)
        out = np.empty(len(self.normals.starts) - 1)
        _write_quantiles(self, sign, tail, float(special.ndtri(tail)), out)
        return sign * out


@compiled
def _mass_and_density(
    mixtures: LongMixtures, i: int, sign: float, value: float
) -> tuple[float, float]:
    """Return the mass of mixture i below a value, and its density there.

    The mixture is mirrored if the sign is -1.
    """
    mass = splat(0.0)
    density = splat(0.0)
    normals = mixtures.normals
    for at in range(normals.starts[i], normals.starts[i + 1], LANES):
        inverse = 1 / load(normals.spreads, at)
        z = (value - sign * load(normals.locations, at)) * inverse
        below, height = normal_below(z)
        mass += load(normals.weights, at) * below
        density += load(normals.weights, at) * height * inverse
    students = mixtures.students
    for at in range(students.starts[i], students.starts[i + 1], LANES):
        inverse = 1 / load(students.spreads, at)
        z = (value - sign * load(students.locations, at)) * inverse
        df = load(students.dfs, at)
        below, height = student_below(z, df, log_student_constant(df), splat(_ERROR_OF_A_TERM))
        mass += load(students.weights, at) * below
        density += load(students.weights, at) * height * inverse
    return sum_of(mass), sum_of(density)


@entry
def _write_masses(mixtures: LongMixtures, values: Floats, out: Floats) -> None:
    """Fill `out` with each mixture's mass below its own value."""
    for i in range(len(out)):
        mass = _mass_and_density(mixtures, i, 1.0, values[i])[0]
        out[i] = min(mass, 1.0)


@compiled
def _weighted_sums(runs: Runs, i: int) -> tuple[float, float]:
    """Return the weighted sums of the locations and of the spreads of one run."""
    location = splat(0.0)
    spread = splat(0.0)
    for at in range(runs.starts[i], runs.starts[i + 1], LANES):
        location += load(runs.weights, at) * load(runs.locations, at)
        spread += load(runs.weights, at) * load(runs.spreads, at)
    return sum_of(location), sum_of(spread)


@compiled
def _solve(mixtures: LongMixtures, i: int, sign: float, level: float, z: float) -> float:
    """Return one mixture's quantile, by Newton's method on the logarithm of the mass.

    z is the normal law's quantile. Each value that is tried becomes an end of a bracket.
    """
    # Start at the quantile of a normal law with the terms' mean location and mean spread.
    normal_location, normal_spread = _weighted_sums(mixtures.normals, i)
    student_location, student_spread = _weighted_sums(mixtures.students, i)
    spread = normal_spread + student_spread
    value = sign * (normal_location + student_location) + z * spread
    low, high = -INF, INF
    reach = spread
    for _ in range(MOST_STEPS):
        mass, density = _mass_and_density(mixtures, i, sign, value)
        mass = max(mass, TINY)
        excess = math.log(mass / level)
        if excess > 0:
            high = value
        else:
            low = value
        step = -excess * mass / max(density, TINY)
        # It is done once the level is met, or once floats are too coarse to come nearer.
        least_step = RESOLUTION * (abs(value) + spread)
        if abs(excess) <= TOLERANCE or not min(abs(step), high - low) > least_step:
            break
        # Within a bracket, a long step is worse than halving it.
        reach = min(2 * reach + least_step, 0.5 * (high - low))
        trial = value + min(max(step, -reach), reach)
        value = trial if low < trial < high else 0.5 * (low + high)
    return value


@entry
def _write_quantiles(
    mixtures: LongMixtures, sign: float, level: float, z: float, out: Floats
) -> None:
    """Fill `out` with each mixture's quantile, as `_solve` finds it."""
    for i in range(len(out)):
        out[i] = _solve(mixtures, i, sign, level, z)
