"""A conditional law with no closed form, as a weighted sum of some that have one."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from pymc_oas._types import Array


@functools.cache
def lattice(count: int, dimensions: int) -> Array:
    """Points spread evenly over the unit cube, and along each of its axes.

    Each axis takes the step that least adds to the worst error (Sloan and Reztsov, 2002).
    """
    steps = [step for step in range(1, count // 2 + 1) if math.gcd(step, count) == 1]
    axes = np.outer(steps, np.arange(count)) % count / count
    factors = 1 + 2 * (axes**2 - axes + 1 / 6)
    product = np.ones(count)
    chosen = []
    for _ in range(dimensions):
        chosen.append(np.argmin(np.round(factors @ product / product.sum(), 12)))
        product *= factors[chosen[-1]]
    return np.ascontiguousarray(axes[chosen].T)


def scrambled(numbers: Array) -> Array:
    """Offsets for a lattice that are the same in every call, but as good as random between laws.

    The constants are irrational, or round numbers would put a point on the cube's edge, where an
    open side's weight has no bound.
    """
    return np.asarray((1e4 * math.sqrt(2) * numbers + np.euler_gamma) % 1)


def starts_of(pair: Array) -> Array:
    """Where each run of a sorted array begins."""
    return np.flatnonzero(np.diff(pair, prepend=-1))


def log_sums(pair: Array, logs: Array) -> Array:
    """Over each run of a sorted array, in which every pair occurs."""
    if not len(pair) or pair[-1] + 1 == len(pair):
        return logs
    starts = starts_of(pair)
    top = np.nan_to_num(np.maximum.reduceat(logs, starts), neginf=0.0)
    with np.errstate(divide="ignore"):
        return np.asarray(top + np.log(np.add.reduceat(np.exp(logs - top[pair]), starts)))


def choose(pair: Array, logs: Array, rng: np.random.Generator) -> Array:
    """One place in each run, in proportion to its weight."""
    order = np.lexsort((-logs - rng.gumbel(size=len(logs)), pair))
    return order[starts_of(pair)]


@dataclass(frozen=True)
class Nodes:
    """Each is a Student t law of some variates, and belongs to a pair of a law and a point."""

    pair: Array  # sorted
    log_weight: Array  # a pair's add up to the density of its point's known cells
    mean: Array  # node by column
    variance: Array
    df: Array

    def __getitem__(self, which: Array) -> Self:
        return replace(self, **{x.name: getattr(self, x.name)[which] for x in fields(self)})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Sorted anew."""
        whole = cls(
            *(np.concatenate([getattr(part, x.name) for part in parts]) for x in fields(cls))
        )
        return whole[np.argsort(whole.pair, kind="stable")]

    @functools.cached_property
    def weight(self) -> Array:
        """A pair's add up to 1."""
        logs = np.maximum(np.nan_to_num(self.log_weight, nan=-np.inf), -1e300)
        raw = np.exp(logs - np.maximum.reduceat(logs, starts_of(self.pair))[self.pair])
        return np.asarray(raw / np.bincount(self.pair, raw)[self.pair])
