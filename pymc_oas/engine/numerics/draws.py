"""Random variates.

The generator is SFC64, bit for bit NumPy's. It is written out so that it inlines, and because
passing a `numpy.random.Generator` to compiled code costs more than a whole sweep.
"""

import math

import numpy as np

from pymc_oas.engine.numerics.special import INF, exp, log
from pymc_oas.engine.runtime.native import compiled, inline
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
    rng.a, rng.b, rng.c, rng.counter = key, np.uint64(stream), key, _U1
    for _ in range(12):
        bits(rng)


@inline
def uniform(rng: Random) -> float:
    """Uniform on the open unit interval."""
    return _to_unit(bits(rng))


@compiled
def fill_uniform(rng: Random, out: Floats) -> None:
    """`uniform` for each entry. It is faster, as the state stays in registers."""
    a, b, c, counter = rng.a, rng.b, rng.c, rng.counter
    for i in range(len(out)):
        result, a, b, c = _advance(a, b, c, counter)
        out[i], counter = _to_unit(result), counter + _U1
    rng.a, rng.b, rng.c, rng.counter = a, b, c, counter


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
        v, x2, u = root * root * root, x * x, uniform(rng)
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
    threshold, choice = uniform(rng) * total, 0
    for j in range(len(log_weights) - 1):
        choice += log_weights[j] <= threshold
    return choice


@compiled
def shuffle(rng: Random, values: Labels) -> None:
    """Put the values in a uniformly random order."""
    for i in range(1, len(values)):
        j = integer(rng, i + 1)
        values[i], values[j] = values[j], values[i]
