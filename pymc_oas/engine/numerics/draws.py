"""Random variates.

The generator is SFC64, bit for bit NumPy's. It is written out so that it inlines, and because
passing a `numpy.random.Generator` to compiled code costs more than a whole sweep.
"""

import math

import numpy as np

from pymc_oas.engine.numerics.special import INF, exp, log
from pymc_oas.engine.runtime.native import compiled, inline, vectorised
from pymc_oas.engine.runtime.structs import Bits, Floats, Labels, Struct

# These are unsigned, since in Numba an unsigned integer that meets a signed one changes its type.
_U1, _U3, _U11, _U24, _U40 = (np.uint64(shift) for shift in (1, 3, 11, 24, 40))
_WARM_UP = 12  # outputs that SFC64 discards after seeding, so that like seeds drift apart

_SMALLEST_DIVISOR = 1e-200  # a quotient by it does not overflow
_SQUEEZE = 0.0331  # of Marsaglia and Tsang's quick test, which mostly spares two logarithms

# A truncated normal law, in standard units.
_FARTHEST = 1e100  # from here on, the nearer end serves as the draw, so that no square overflows
_FLAT_ENOUGH = 3  # if the squares in an interval differ by less, a uniform proposal suits
_TAIL_FROM = 0.3  # from this lower end on, the proposal is exponential and not normal

# A Poisson variate.
_LARGEST_SMALL_MEAN = 16  # up to it, multiplying uniform variates is quick
_SHARE_SKIPPED = 0.875  # of a larger mean: the time of so many arrivals is drawn at once


class Random(Struct):
    """The state of a random number generator."""

    a: Bits
    b: Bits
    c: Bits
    counter: Bits
    spare_normal: float  # the polar method makes two at a time; 0 when used
    _carried = ("a", "b", "c", "counter", "spare_normal")

    def seed(self, source: np.random.Generator | int) -> "Random":
        """Start a new stream, from a NumPy generator or an integer."""
        entropy = np.random.default_rng(source).integers(2**63, size=2)
        self.a, self.b, self.c, self.counter = np.random.SFC64(entropy).state["state"]["state"]
        self.spare_normal = 0.0
        return self


@inline
def _advance(a: Bits, b: Bits, c: Bits, counter: Bits) -> tuple[Bits, Bits, Bits, Bits]:
    """Take one step of SFC64. Return its output, and the next a, b and c."""
    result = a + b + counter
    next_a = b ^ (b >> _U11)
    next_b = c + (c << _U3)
    next_c = ((c << _U24) | (c >> _U40)) + result
    return result, next_a, next_b, next_c


@inline
def _to_unit(random_bits: Bits) -> float:
    """Return the top 53 bits as a fraction. Its last bit is set, so it is never 0."""
    return np.int64(random_bits >> _U11 | _U1) * 2.0**-53


@inline
def bits(rng: Random) -> Bits:
    """Return 64 random bits."""
    result, rng.a, rng.b, rng.c = _advance(rng.a, rng.b, rng.c, rng.counter)
    rng.counter += _U1
    return result


@compiled
def start_stream(rng: Random, key: Bits, stream: int) -> None:
    """Seed one of many independent streams under a key."""
    rng.a = key
    rng.b = np.uint64(stream)
    rng.c = key
    rng.counter = _U1
    for _ in range(_WARM_UP):
        bits(rng)


@inline
def uniform(rng: Random) -> float:
    """Return a uniform variate on the open unit interval."""
    return _to_unit(bits(rng))


@compiled
def fill_uniform(rng: Random, out: Floats) -> None:
    """Fill an array as `uniform` would, but faster, since the state stays in registers."""
    a = rng.a
    b = rng.b
    c = rng.c
    counter = rng.counter
    for i in range(len(out)):
        result, a, b, c = _advance(a, b, c, counter)
        out[i] = _to_unit(result)
        counter += _U1
    rng.a = a
    rng.b = b
    rng.c = c
    rng.counter = counter


@inline
def integer(rng: Random, count: int) -> int:
    """Return one of 0, ..., count - 1, each with the same chance."""
    return int(uniform(rng) * count)


@compiled
def normal(rng: Random) -> float:
    """Return a standard normal variate, by Marsaglia's polar method."""
    spare = rng.spare_normal
    if spare != 0.0:
        rng.spare_normal = 0.0
        return spare
    while True:
        x = 2 * uniform(rng) - 1
        y = 2 * uniform(rng) - 1
        radius = x * x + y * y
        if radius < 1:
            scale = math.sqrt(-2 * math.log(radius) / radius)
            rng.spare_normal = y * scale
            return x * scale


@compiled
def _gamma_from_one(rng: Random, shape: float) -> float:
    """Return a gamma variate with a shape of at least 1, by Marsaglia and Tsang's method."""
    if not shape < INF:
        raise FloatingPointError("A gamma variate's shape is not finite. Check the hyperpriors.")
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(rng)
        root = 1 + c * x
        v = root * root * root
        x2 = x * x
        u = uniform(rng)
        if v > 0 and (
            u < 1 - _SQUEEZE * x2 * x2 or math.log(u) < x2 / 2 + d * (1 - v + math.log(v))
        ):
            return d * v


@compiled
def log_gamma(rng: Random, shape: float) -> float:
    """Return the logarithm of a gamma variate, which cannot underflow however small the shape."""
    if shape >= 1:
        return math.log(_gamma_from_one(rng, shape))
    log_larger = math.log(_gamma_from_one(rng, shape + 1))
    return log_larger + math.log(uniform(rng)) / shape


@compiled
def gamma(rng: Random, shape: float) -> float:
    """Return a gamma variate of unit rate, kept large enough to divide by."""
    if shape >= 1:
        return _gamma_from_one(rng, shape)
    larger = _gamma_from_one(rng, shape + 1)
    shrinkage = exp(log(uniform(rng)) / shape)
    return max(larger * shrinkage, _SMALLEST_DIVISOR)


@compiled
def log_beta(rng: Random, a: float, b: float) -> tuple[float, float]:
    """Return log v and log(1 - v) for a draw v of Beta(a, b), both to full precision."""
    log_odds = log_gamma(rng, a) - log_gamma(rng, b)
    excess = math.log1p(math.exp(-abs(log_odds)))
    return min(log_odds, 0.0) - excess, min(-log_odds, 0.0) - excess


@compiled
def failures(rng: Random, log_failure: float) -> float:
    """Draw how many trials fail before one succeeds, given the log chance that each fails.

    The result is a float, since it can pass any integer.
    """
    return np.floor(math.log(uniform(rng)) / min(log_failure, -_SMALLEST_DIVISOR))


@compiled
def choose(rng: Random, log_weights: Floats) -> int:
    """Return an index drawn in proportion to exp(log_weights), or -1 if all weights are 0.

    The array is overwritten with the weights' partial sums.
    """
    top = -INF
    for j in range(len(log_weights)):
        top = log_weights[j] if log_weights[j] > top else top
    total = 0.0
    for j in range(len(log_weights)):
        total += exp(log_weights[j] - top)
        log_weights[j] = total
    if not total > 0:
        return -1
    threshold = uniform(rng) * total
    choice = 0
    for j in range(len(log_weights) - 1):
        choice += log_weights[j] <= threshold  # a count is quicker than a branch
    return choice


@compiled
def shuffle(rng: Random, values: Labels) -> None:
    """Put the values in a uniformly random order."""
    for i in range(1, len(values)):
        j = integer(rng, i + 1)
        values[i], values[j] = values[j], values[i]


@vectorised
def fill_normal(rng: Random, out: Floats) -> None:
    """Fill an array of even length with standard normal variates, by the polar method.

    All points are drawn before any is scaled, so that the logarithms vectorise.
    """
    half = len(out) // 2
    xs = out[:half]
    ys = out[half:]
    filled = 0
    while filled < half:
        x = 2 * uniform(rng) - 1
        y = 2 * uniform(rng) - 1
        xs[filled] = x
        ys[filled] = y
        filled += x * x + y * y < 1  # a point outside the disc is written over
    for i in range(half):
        radius = xs[i] * xs[i] + ys[i] * ys[i]
        scale = math.sqrt(-2 * log(radius) / radius)
        xs[i], ys[i] = xs[i] * scale, ys[i] * scale


@compiled
def gamma_above(rng: Random, shape: float, floor: float) -> float:
    """Return a gamma variate of unit rate, given that it exceeds a floor.

    The shape must be 1/2 or more.
    """
    if not floor > shape + math.sqrt(shape):  # the bulk of the law is in reach
        value = gamma(rng, shape)
        while value < floor:
            value = gamma(rng, shape)
        return value
    slope = max(shape - 1, 0.0) / floor  # of the tangent to the log of x^(shape - 1)
    while True:
        excess = -math.log(uniform(rng)) / (1 - slope)
        log_level = math.log(uniform(rng))
        if not log_level > (shape - 1) * math.log1p(excess / floor) - slope * excess:
            return floor + excess


@compiled
def gamma_below(rng: Random, shape: float, ceiling: float) -> float:
    """Return a gamma variate of unit rate, given that it is under a ceiling.

    The shape must be 1/2 or more.
    """
    if not ceiling < shape - math.sqrt(shape) / 2:  # the bulk of the law is in reach
        value = gamma(rng, shape)
        while value > ceiling:
            value = gamma(rng, shape)
        return value
    slope = shape - ceiling  # of the tangent to the log density of its logarithm
    while True:
        offset = math.log(uniform(rng)) / slope
        log_level = math.log(uniform(rng))
        if not log_level > ceiling * (offset - math.expm1(offset)):
            return ceiling * math.exp(offset)


@compiled
def normal_between(rng: Random, mu: float, sigma: float, lower: float, upper: float) -> float:
    """Return a truncated normal variate, by rejection from whichever law suits (Robert, 1995)."""
    low, high = (lower - mu) / sigma, (upper - mu) / sigma
    if -low > high:  # mirror it, so that its middle is not negative
        low, high = -high, -low
        sigma = -sigma
    nearest = max(low, 0.0)  # the interval's point that is nearest to 0
    z = nearest
    while low < high and nearest < _FARTHEST:
        if high * high - nearest * nearest < _FLAT_ENOUGH:
            z = low + uniform(rng) * (high - low)
            chance = exp((nearest - z) * (nearest + z) / 2)
        elif low < _TAIL_FROM:
            z = normal(rng)
            chance = 1.0
        else:
            excess = 2 / (low + math.sqrt(low * low + 4))  # of the best rate over `low`
            step = -log(uniform(rng)) / (low + excess)
            z = low + step
            chance = exp(-((step - excess) ** 2) / 2)
        if low <= z <= high and uniform(rng) < chance:
            break
    return min(max(mu + sigma * z, lower), upper)


@compiled
def poisson(rng: Random, mean: float) -> float:
    """Return a Poisson variate, as a float.

    It counts the arrivals of a unit-rate process up to the time `mean`. A large mean is cut down
    by drawing the time of a late arrival.
    """
    count = 0.0
    while mean > _LARGEST_SMALL_MEAN:
        arrivals = np.floor(_SHARE_SKIPPED * mean)
        time = gamma(rng, arrivals)
        if time > mean:
            return count + _binomial(rng, arrivals - 1, mean / time)
        count += arrivals
        mean -= time
    product = uniform(rng)
    level = math.exp(-mean)
    while product > level:
        count += 1
        product *= uniform(rng)
    return count


@compiled
def _binomial(rng: Random, trials: float, chance: float) -> float:
    """Return a binomial variate, as a float.

    Each step halves the trials, since the middle one of their uniform variates is a beta variate.
    """
    count = 0.0
    while trials > 0:
        rank = np.floor((trials + 1) / 2)
        middle = math.exp(log_beta(rng, rank, trials + 1 - rank)[0])
        if middle < chance:
            count += rank
            trials -= rank
            chance = (chance - middle) / (1 - middle)
        else:
            trials = rank - 1
            chance /= middle
    return count
