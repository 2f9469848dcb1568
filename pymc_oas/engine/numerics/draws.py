"""Random variates.

The generator is SFC64, bit for bit NumPy's. It is written out so that it inlines, and because
passing a `numpy.random.Generator` to compiled code costs more than a whole sweep.
"""

import math

import numpy as np

from pymc_oas.engine.numerics.special import INF, exp, log
from pymc_oas.engine.runtime.native import compiled, inline, vectorised
from pymc_oas.engine.runtime.structs import Bits, Floats, Labels, Struct

_U1, _U3, _U11, _U24, _U40 = (np.uint64(shift) for shift in (1, 3, 11, 24, 40))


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
    result = a + b + counter
    return result, b ^ (b >> _U11), c + (c << _U3), ((c << _U24) | (c >> _U40)) + result


@inline
def _to_unit(random_bits: Bits) -> float:
    return np.int64(random_bits >> _U11 | _U1) * 2.0**-53


@inline
def bits(rng: Random) -> Bits:
    """64 random bits."""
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
    for _ in range(12):
        bits(rng)


@inline
def uniform(rng: Random) -> float:
    """Uniform on the open unit interval."""
    return _to_unit(bits(rng))


@compiled
def fill_uniform(rng: Random, out: Floats) -> None:
    """`uniform` for each entry. It is faster, as the state stays in registers."""
    a = rng.a
    b = rng.b
    c = rng.c
    counter = rng.counter
    for i in range(len(out)):
        result, a, b, c = _advance(a, b, c, counter)
        out[i] = _to_unit(result)
        counter = counter + _U1
    rng.a = a
    rng.b = b
    rng.c = c
    rng.counter = counter


@inline
def integer(rng: Random, count: int) -> int:
    """Uniform on 0, ..., count - 1."""
    return int(uniform(rng) * count)


@compiled
def normal(rng: Random) -> float:
    """Standard normal, by Marsaglia's polar method."""
    spare = rng.spare_normal
    if spare != 0.0:
        rng.spare_normal = 0.0
        return spare
    while True:
        x, y = 2 * uniform(rng) - 1, 2 * uniform(rng) - 1
        radius = x * x + y * y
        if radius < 1:
            scale = math.sqrt(-2 * math.log(radius) / radius)
            rng.spare_normal = y * scale
            return x * scale


@compiled
def _gamma_from_one(rng: Random, shape: float) -> float:
    """Marsaglia and Tsang's method, for a shape of at least 1."""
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
        if v > 0 and (u < 1 - 0.0331 * x2 * x2 or math.log(u) < x2 / 2 + d * (1 - v + math.log(v))):
            return d * v


@compiled
def log_gamma(rng: Random, shape: float) -> float:
    """The logarithm of a gamma variate, which cannot underflow however small the shape."""
    if shape >= 1:
        return math.log(_gamma_from_one(rng, shape))
    return math.log(_gamma_from_one(rng, shape + 1)) + math.log(uniform(rng)) / shape


@compiled
def gamma(rng: Random, shape: float) -> float:
    """A gamma variate of unit rate, kept large enough to divide by."""
    if shape >= 1:
        return _gamma_from_one(rng, shape)
    return max(_gamma_from_one(rng, shape + 1) * exp(log(uniform(rng)) / shape), 1e-200)


@compiled
def log_beta(rng: Random, a: float, b: float) -> tuple[float, float]:
    """log v and log(1 - v) for v ~ Beta(a, b), both to full precision."""
    odds = log_gamma(rng, a) - log_gamma(rng, b)
    excess = math.log1p(math.exp(-abs(odds)))
    return min(odds, 0.0) - excess, min(-odds, 0.0) - excess


@compiled
def failures(rng: Random, log_failure: float) -> float:
    """How many trials fail before one succeeds. A float, since it can pass any integer."""
    return np.floor(math.log(uniform(rng)) / min(log_failure, -1e-200))


@compiled
def choose(rng: Random, log_weights: Floats) -> int:
    """An index drawn in proportion to exp(log_weights), or -1 if all are 0. Spoils the array."""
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
        choice += log_weights[j] <= threshold
    return choice


@compiled
def shuffle(rng: Random, values: Labels) -> None:
    """Put the values in a uniformly random order."""
    for i in range(1, len(values)):
        j = integer(rng, i + 1)
        values[i], values[j] = values[j], values[i]


@vectorised
def fill_normal(rng: Random, out: Floats) -> None:
    """`normal` for each entry of an array of even length. The logarithms vectorise."""
    half = len(out) // 2
    filled = 0
    xs = out[:half]
    ys = out[half:]
    while filled < half:
        x, y = 2 * uniform(rng) - 1, 2 * uniform(rng) - 1
        xs[filled] = x
        ys[filled] = y
        filled += x * x + y * y < 1
    for i in range(half):
        radius = xs[i] * xs[i] + ys[i] * ys[i]
        scale = math.sqrt(-2 * log(radius) / radius)
        xs[i], ys[i] = xs[i] * scale, ys[i] * scale


@compiled
def gamma_above(rng: Random, shape: float, floor: float) -> float:
    """A gamma variate of unit rate and a shape of 1/2 or more, given that it exceeds a floor."""
    if not floor > shape + math.sqrt(shape):
        value = gamma(rng, shape)
        while value < floor:
            value = gamma(rng, shape)
        return value
    slope = max(shape - 1, 0.0) / floor  # of the tangent to the log of x^(shape - 1)
    while True:
        excess = -math.log(uniform(rng)) / (1 - slope)
        if not math.log(uniform(rng)) > (shape - 1) * math.log1p(excess / floor) - slope * excess:
            return floor + excess


@compiled
def gamma_below(rng: Random, shape: float, ceiling: float) -> float:
    """A gamma variate of unit rate and a shape of 1/2 or more, given that it is under a ceiling."""
    if not ceiling < shape - math.sqrt(shape) / 2:
        value = gamma(rng, shape)
        while value > ceiling:
            value = gamma(rng, shape)
        return value
    slope = shape - ceiling  # of the tangent to the log density of its logarithm
    while True:
        offset = math.log(uniform(rng)) / slope
        if not math.log(uniform(rng)) > ceiling * (offset - math.expm1(offset)):
            return ceiling * math.exp(offset)


@compiled
def normal_between(rng: Random, mu: float, sigma: float, lower: float, upper: float) -> float:
    """A truncated normal variate, by rejection from whichever law suits (Robert, 1995)."""
    low, high = (lower - mu) / sigma, (upper - mu) / sigma
    if -low > high:
        low, high, sigma = -high, -low, -sigma
    nearest = z = max(low, 0.0)
    while low < high and nearest < 1e100:
        if high * high - nearest * nearest < 3:
            z = low + uniform(rng) * (high - low)
            chance = exp((nearest - z) * (nearest + z) / 2)
        elif low < 0.3:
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
    """A Poisson variate. A large mean is cut down through the time of a late arrival."""
    count = 0.0
    while mean > 16:
        arrivals = np.floor(0.875 * mean)
        time = gamma(rng, arrivals)
        if time > mean:
            return count + _binomial(rng, arrivals - 1, mean / time)
        count = count + arrivals
        mean = mean - time
    product = uniform(rng)
    level = math.exp(-mean)
    while product > level:
        count = count + 1
        product = product * uniform(rng)
    return count


@compiled
def _binomial(rng: Random, trials: float, chance: float) -> float:
    """By halving: the middle one of the trials' uniform variates is a beta variate."""
    count = 0.0
    while trials > 0:
        rank = np.floor((trials + 1) / 2)
        middle = math.exp(log_beta(rng, rank, trials + 1 - rank)[0])
        if middle < chance:
            count = count + rank
            trials = trials - rank
            chance = (chance - middle) / (1 - middle)
        else:
            trials = rank - 1
            chance = chance / middle
    return count
