"""Weighted sums of a kernel's densities at chosen points."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pymc_oas.analysis.trace import Trace
from pymc_oas.engine.blocks import Workspace, evaluate, tile_at, weigh
from pymc_oas.engine.numerics.special import INF, copy, exp, fill, log
from pymc_oas.engine.runtime.native import entry
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix
from pymc_oas.engine.state import BLOCK_ROWS, Chain
from pymc_oas.inputs.data import Array
from pymc_oas.inputs.parameters import Values
from pymc_oas.model import chains

_ATOMS_AT_ONCE = 16
# Draws from the base that stand in for a prior predictive density with no closed form: in all, and
# for each posterior draw where the hyperparameters are random.
_BASE_ATOMS, _BASE_ATOMS_PER_DRAW = 65_536, 128


@entry
def _log_sums(
    chain: Chain,
    work: Workspace,
    atoms: Matrix,
    log_weights: Floats,
    ends: Ints,
    barred: Ints,
    out: Matrix,
) -> None:
    """Row g of `out` sums over the atoms before `ends[g]` that no earlier row has used."""
    block, size = tile_at(chain, 0)
    first = 0
    for g in range(len(ends)):
        result = out[g]
        fill(result, -INF)
        while first < ends[g]:
            last = min(first + _ATOMS_AT_ONCE, ends[g])
            evaluate(work, atoms[first:last], block, size)
            for j in range(first, last if len(barred) else first):
                if 0 <= barred[j] < size:
                    work.log_likelihood[j - first, barred[j]] = -INF
            copy(result, work.shift)
            weigh(work, log_weights[first:last], size)
            shift, total = work.shift, work.total
            for b in range(len(result)):
                result[b] = shift[b] + log(total[b] + exp(result[b] - shift[b]))
            first = last


def log_of(weights: Array) -> Array:
    """The logarithm, with no warning at 0."""
    with np.errstate(divide="ignore"):
        return np.log(weights)


def read_covariates(trace: Trace, given: Any, count: int | None) -> dict[str, Array]:
    """The user's covariates by the kernel's keys: `count` rows of each, or as many as they have."""
    kernel, values = trace.kernel, next(trace.runs())[1]
    keys = kernel._covariates(values, trace.n)
    if not keys:
        if given is not None:
            raise ValueError(f"The kernel of {trace.name!r} has no covariates. Omit `covariates`.")
        return {}
    if given is not None and not isinstance(given, Mapping) and len(keys) == 1:
        given = dict.fromkeys(keys, given)
    if not isinstance(given, Mapping) or given.keys() != keys.keys():
        raise ValueError(
            f"The kernel of {trace.name!r} has the covariates {list(keys)}. Give their values at "
            "the new points as `covariates`: an array if there is one, else a dict by name. "
            "Declare a covariate with pm.Data to choose its name."
        )
    result = {k: kernel._read_covariate(given[name], values[k]) for name, k in keys.items()}
    count = count or max(map(len, result.values()))
    for name, key in keys.items():
        if len(result[key]) not in (1, count):
            raise ValueError(
                f"`covariates` has {len(result[key])} rows of {name!r}. Give one row for each of "
                f"the {count} points, or a single row for all."
            )
    return {key: np.broadcast_to(rows, (count, *rows.shape[1:])) for key, rows in result.items()}


def page_size(trace: Trace, wanted: int, has_covariates: bool) -> int:
    """How many rows to hand the kernel at once. A graph's shapes tie it to the data's number."""
    if trace.kernel._conjugate or (trace.n > 4096 and not has_covariates):
        return wanted
    return trace.n


def pages(count: int, size: int) -> Iterator[tuple[slice, Array]]:
    """Each page's place among `count` items, and its items, with the last repeated to fill it."""
    for start in range(0, count, size):
        where = slice(start, min(start + size, count))
        yield where, np.minimum(np.arange(start, start + size), count - 1)


class Points:
    """Rows to evaluate the kernel at. With no `covariates`, they are the observed rows."""

    def __init__(self, trace: Trace, rows: Array, covariates: Values | None) -> None:
        self._trace, self._kernel, self.rows = trace, trace.kernel, rows
        self._covariates = covariates
        self._keys = list(self._kernel._covariates(next(trace.runs())[1], trace.n).values())
        self._size = page_size(trace, min(len(rows), BLOCK_ROWS), bool(self._keys))
        self._chain: Chain | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def visit(self) -> Iterator[tuple[slice, slice]]:
        """Move to each run of draws and each page of points in turn, and yield where they lie."""
        kernel = self._kernel
        for draws, values in self._trace.runs():
            if not kernel._conjugate:
                count = _BASE_ATOMS if draws.stop - draws.start > 1 else _BASE_ATOMS_PER_DRAW
                self.base_atoms = kernel._draw_atoms(values, count, draws.start)
            source = values if self._covariates is None else self._covariates
            for number, (where, items) in enumerate(pages(len(self), self._size)):
                given = {**values, **{key: source[key][items] for key in self._keys}}
                if self._chain is None:
                    self._chain = chains.new_chain(kernel, given, self.rows[items], _ATOMS_AT_ONCE)
                    self._work = Workspace(self._chain)
                else:
                    if number == 0:
                        kernel._configure(self._chain.kernel, given)
                    chains.set_rows(self._chain, kernel, given, self.rows[items])
                self._where = where
                yield draws, where

    def log_sums(
        self, atoms: Array, log_weights: Array, sizes: Any, barred: Array | None = None
    ) -> Array:
        """log of the sum of weight times density at this page, for groups of consecutive atoms.

        `barred` gives each atom a point that it does not count for, or a negative number.
        """
        assert self._chain is not None
        ends, out = np.cumsum(sizes, dtype=np.int64), np.empty((len(sizes), self._size))
        barred = ends[:0] if barred is None else barred - self._where.start
        _log_sums(self._chain, self._work, atoms, log_weights, ends, barred, out)
        return out[:, : self._where.stop - self._where.start]

    def log_prior_predictive(self, spare: int = 0) -> Array:
        """The density of a row in a new cluster. An estimate leaves out `spare` of its terms."""
        assert self._chain is not None
        if self._kernel._conjugate:
            return self._chain.log_prior_predictive[: self._where.stop - self._where.start]
        count = len(self.base_atoms)
        log_weights = np.full(count, -math.log(count))
        return self.log_sums(self.base_atoms, log_weights, [count - spare])[0]


class Components:
    """The occupied components of all draws, one after another."""

    def __init__(self, trace: Trace) -> None:
        weights, self.leftover = trace.weights()
        self.occupied = ~np.isnan(weights)
        self.weights, self.atoms = weights[self.occupied], trace.atoms(self.occupied)
        self.log_weights, self.sizes = log_of(self.weights), self.occupied.sum(axis=1)
        self.starts = np.append(0, np.cumsum(self.sizes))

    def of(self, draws: slice) -> slice:
        """Where the components of these draws lie."""
        return slice(self.starts[draws.start], self.starts[draws.stop])
