"""A conditional law with no closed form, as a weighted sum of some that have one."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from pymc_oas._types import Array

_TIE_DECIMALS = 12  # errors that agree so far are tied, so that rounding does not choose a step
# These are irrational, or round numbers would put a point on the cube's edge, where an open side's
# weight has no bound.
_SCRAMBLING_FACTOR = 1e4 * math.sqrt(2)
_SCRAMBLING_SHIFT = np.euler_gamma
_LEAST_LOG_WEIGHT = -1e300  # finite, so that a pair with no weight at all gets equal ones, not NaN


@functools.cache
def lattice(count: int, dimensions: int) -> Array:
    """Return points, one per row, spread evenly over the unit cube and along each of its axes.

    Each axis takes the step that least adds to the worst error (Sloan and Reztsov, 2002).
    """
    steps = [step for step in range(1, count // 2 + 1) if math.gcd(step, count) == 1]
    axes = np.outer(steps, np.arange(count)) % count / count  # step by point
    bernoulli = axes**2 - axes + 1 / 6  # the second Bernoulli polynomial
    factors = 1 + 2 * bernoulli
    product = np.ones(count)
    chosen = []
    for _ in range(dimensions):
        errors = factors @ product / product.sum()
        best = np.argmin(np.round(errors, _TIE_DECIMALS))
        chosen.append(best)
        product *= factors[best]
    return np.ascontiguousarray(axes[chosen].T)


def scrambled(numbers: Array) -> Array:
    """Return an offset for a lattice, between 0 and 1, for each number.

    The offsets are the same in every call, but as good as random between laws.
    """
    return np.asarray((_SCRAMBLING_FACTOR * numbers + _SCRAMBLING_SHIFT) % 1)


def starts_of(pair: Array) -> Array:
    """Return the place at which each run of equal values begins, in a sorted array of indexes."""
    return np.flatnonzero(np.diff(pair, prepend=-1))


def log_sums(pair: Array, logs: Array) -> Array:
    """Return the log of each pair's sum of `exp(logs)`.

    `pair` has the pair of each entry of `logs`. It is sorted, and every pair occurs in it.
    """
    has_one_each = not len(pair) or pair[-1] + 1 == len(pair)
    if has_one_each:
        return logs
    starts = starts_of(pair)
    top = np.nan_to_num(np.maximum.reduceat(logs, starts), neginf=0.0)
    with np.errstate(divide="ignore"):
        sums = np.add.reduceat(np.exp(logs - top[pair]), starts)
        return np.asarray(top + np.log(sums))


def choose(pair: Array, logs: Array, rng: np.random.Generator) -> Array:
    """Draw one entry of each pair in proportion to `exp(logs)`, and return their places.

    `pair` has the pair of each entry of `logs`, and is sorted.
    """
    # With Gumbel noise added, the largest log weight is such a draw. It sorts first in its pair.
    order = np.lexsort((-logs - rng.gumbel(size=len(logs)), pair))
    return order[starts_of(pair)]


@dataclass(frozen=True)
class Nodes:
    """Weighted Student t laws of some variates. Each belongs to a pair of a law and a point."""

    pair: Array  # of each node, sorted
    log_weight: Array  # a pair's weights add up to the density of its point's known cells
    mean: Array  # node by column
    variance: Array
    df: Array

    def __getitem__(self, which: Array) -> Self:
        chosen = {field.name: getattr(self, field.name)[which] for field in fields(self)}
        return replace(self, **chosen)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the nodes of all these parts together, sorted by pair."""
        arrays = []
        for field in fields(cls):
            arrays.append(np.concatenate([getattr(part, field.name) for part in parts]))
        whole = cls(*arrays)
        return whole[np.argsort(whole.pair, kind="stable")]

    @functools.cached_property
    def weight(self) -> Array:
        """The weight of each node, scaled so that those of a pair add up to 1."""
        logs = np.maximum(np.nan_to_num(self.log_weight, nan=-np.inf), _LEAST_LOG_WEIGHT)
        top = np.maximum.reduceat(logs, starts_of(self.pair))
        raw = np.exp(logs - top[self.pair])
        totals = np.bincount(self.pair, raw)
        return np.asarray(raw / totals[self.pair])
