"""Weighted sums of a kernel's densities at chosen points."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.analysis.fit.components import Components, log_of
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.engine.evaluation import log_likelihoods
from pymc_oas.engine.numerics.log_sums import sum_logs
from pymc_oas.engine.state import BLOCK_ROWS
from pymc_oas.kernels.compiled import Compiled, CompiledKernel
from pymc_oas.kernels.laws import FEW_TERMS, Cells, Laws
from pymc_oas.model import chains
from pymc_oas.progress import progress

PAIRS_AT_ONCE = 2**19  # of a component and a point
_AFFORDABLE = 8e9  # numbers of an atom to read. A cell that is not exact costs four readings
# Of a density, below which a rough term will do. A rough sum over labels errs more: it is squared.
_LEAST_SHARE = 1e-3
# Draws from the base that stand in for a prior predictive density with no closed form: at most and
# at least in all, and for each posterior draw where the hyperparameters are random.
_MOST_BASE_ATOMS = 65_536
_FEWEST_BASE_ATOMS = 2048
_BASE_ATOMS_PER_DRAW = 128


def page_size(fit: Fit, wanted: int, has_covariates: bool) -> int:
    """How many rows to hand the kernel at once. A graph's shapes tie it to the data's number."""
    if fit.kernel.is_conjugate or (fit.n > 4096 and not has_covariates):
        return wanted
    return fit.n


def pages(count: int, size: int) -> Iterator[tuple[slice, Array]]:
    """Each page's place among `count` items, and its items, with the last repeated to fill it."""
    for start in range(0, count, size):
        where = slice(start, min(start + size, count))
        yield where, np.minimum(np.arange(start, start + size), count - 1)


def _count_intervals(kernel: Compiled, cells: Cells) -> Array:
    counts = np.zeros(len(cells), int)
    for column, values in zip(kernel.schema.kept, cells.values.T, strict=True):
        if kernel.has_intervals and column.scale.has_intervals:
            lower, upper, _ = column.scale.cells(values, cells.recorded)
            counts += (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
    return counts


def affordable_draws(fit: Fit, rows: Array) -> int:
    """Under how many the components can weigh these recorded rows in a few seconds."""
    if not isinstance(kernel := fit.kernel, CompiledKernel):
        return len(fit)
    unknown = _count_intervals(kernel, Cells(rows, recorded=True)) + np.isnan(rows).sum(axis=1)
    work = fit.numbers_in_a_draw() * kernel.terms(rows) @ (1 + 4 * unknown)
    return int(_AFFORDABLE / max(work, 1))


class Points(ABC):
    """Rows at which to weigh the components of every draw, a page at a time."""

    base_atoms: Array | None = None  # if draws from the base stand in for a new cluster
    is_careful: Array | bool = True  # where not, all of a point's terms may be rough
    _where: slice

    def __init__(self, fit: Fit, rows: Array, covariates: Values, recorded: bool) -> None:
        self.fit, self.kernel, self.parts = fit, fit.kernel, Components(fit)
        self.cells = Cells(rows, covariates, recorded)

    def __len__(self) -> int:
        return len(self.cells)

    def visit(self, description: str, progressbar: bool = True) -> Iterator[tuple[slice, slice]]:
        """Move to each run of draws and each page of points in turn, and yield where they lie."""
        with progress(description, len(self.fit) * len(self), progressbar) as advance:
            for draws, where in self._turn_pages():
                self._where = where
                yield draws, where
                advance((draws.stop - draws.start) * (where.stop - where.start))

    def log_terms(self, draws: slice, barred: Array | None = None) -> tuple[Array, Array]:
        """At this page: each component's weight times its density, and `log_new`, as logarithms.

        `barred` gives each component a point that it does not count for, or a negative number.
        """
        own = self.parts.of(draws)
        where = self._where
        logs = self.log_densities(own) + self.parts.log_weights[own, None]
        if barred is not None:
            here = np.flatnonzero((barred >= where.start) & (barred < where.stop))
            logs[here, barred[here] - where.start] = -np.inf
        return logs, self.log_new()

    def log_mixture(self, draws: slice) -> Array:
        """Each draw's predictive density at this page."""
        logs, log_new = self.log_terms(draws)
        opens = log_of(self.parts.leftover[draws, None]) + log_new
        return sum_logs(logs, self.parts.sizes[draws], opens)

    @abstractmethod
    def _turn_pages(self) -> Iterator[tuple[slice, slice]]: ...

    @abstractmethod
    def log_densities(self, which: Array | slice) -> Array:
        """Component by point of this page. With several intervals in a point, they may be rough."""

    @abstractmethod
    def log_new(self, spare: int = 0) -> Array:
        """The density in a new cluster: for each of these draws, or one row for all.

        An estimate leaves out `spare` of its terms.
        """


class ExactPoints(Points):
    """For a kernel with exact margins."""

    kernel: Compiled
    nodes_each = 1.0  # that a caller holds for a component and a point, at once
    _log_new: Array | None

    @functools.cached_property
    def intervals(self) -> Array:
        """How many of each point's cells stand for one."""
        return _count_intervals(self.kernel, self.cells)

    @functools.cached_property
    def _least_shares(self) -> Array:
        """Of each point's density, from which a term must be close. Infinite if all of them are."""
        least = np.where(self.intervals > 1, _LEAST_SHARE, np.inf)
        least = np.where(self.kernel.terms(self.cells.values) > FEW_TERMS, _LEAST_SHARE**2, least)
        return np.where(self.is_careful, least, np.inf)

    def _turn_pages(self) -> Iterator[tuple[slice, slice]]:
        self._fixed, self._varying = self.fit.hyperparameters()
        size = min(len(self), 4 * BLOCK_ROWS)
        for where, _ in pages(len(self), size):
            self.page = self.cells[where]
            self._log_new = None
            each = max(int(size * self.nodes_each), self.parts.numbers_each // 8)
            for draws in self.parts.runs(PAIRS_AT_ONCE // each):
                self._draws = draws
                yield draws, where

    def laws(self, which: Array | slice) -> Laws:
        """Of some components."""
        return self.kernel.laws(self.parts.named(which))

    def new_laws(self, one_each: bool = False) -> Laws:
        """Of a new cluster: for each of these draws, or one for all if that will do."""
        count = self._draws.stop - self._draws.start if self._varying or one_each else 1
        values = {k: np.broadcast_to(x, (count, *np.shape(x))) for k, x in self._fixed.items()}
        return self.kernel.base_laws(values | {k: x[self._draws] for k, x in self._varying.items()})

    def log_densities(self, which: Array | slice) -> Array:
        return self.laws(which).log_density(replace(self.page, needed=False))

    def log_new(self, spare: int = 0) -> Array:
        if self._varying or self._log_new is None:
            self._log_new = self.new_laws().log_density(
                replace(self.page, needed=not self._varying)
            )
        return self._log_new

    def log_terms(self, draws: slice, barred: Array | None = None) -> tuple[Array, Array]:
        """Rough terms show which few matter. Those are then computed with care."""
        logs, log_new = super().log_terms(draws, barred)
        if not np.isfinite(self._least_shares[self._where]).any():
            return logs, log_new
        parts = self.parts
        own = self.parts.of(draws)
        sizes = self.parts.sizes[draws]
        opens = (
            np.log(parts.leftover[draws, None] + (barred is not None) / self.fit.n + 1e-300)
            + log_new
        )
        with np.errstate(invalid="ignore"):  # an impossible point needs nothing
            least = sum_logs(logs, sizes, opens) + np.log(self._least_shares[self._where])
        needed = logs > least.repeat(sizes, axis=0)
        close = self.laws(own).log_density(replace(self.page, needed=needed))
        logs = np.where(needed, close + parts.log_weights[own, None], logs)
        if self._varying:
            needed = opens > least
            close = self.new_laws().log_density(replace(self.page, needed=needed))
            log_new = np.where(needed, close, log_new)
        return logs, log_new


class GraphPoints(Points):
    """For a `CustomKernel`."""

    most_base_atoms = _MOST_BASE_ATOMS
    is_observed = False

    def _turn_pages(self) -> Iterator[tuple[slice, slice]]:
        kernel = self.kernel
        covariates = self.cells.covariates
        chain = None
        size = page_size(self.fit, min(len(self), BLOCK_ROWS), bool(covariates))
        # The less mass is left over, the less an error in its density matters.
        count = max(int(2**20 * self.parts.leftover.mean()), _FEWEST_BASE_ATOMS)
        for draws, values in self.fit.runs():
            count = count if draws.stop - draws.start > 1 else _BASE_ATOMS_PER_DRAW
            self.base_atoms = kernel.draw_atoms(
                values, min(count, self.most_base_atoms), draws.start
            )
            # A covariate of the observed rows may be random, and is then the draw's own.
            source = {key: values[key] for key in covariates} if self.is_observed else covariates
            for number, (where, items) in enumerate(pages(len(self), size)):
                given = {**values, **{key: rows[items] for key, rows in source.items()}}
                if chain is None:
                    chain = self._chain = chains.new_chain(
                        kernel, given, self.cells.values[items], 1
                    )
                else:
                    if number == 0:
                        kernel.configure(chain.kernel, given)
                    chains.set_rows(chain, kernel, given, self.cells.values[items])
                self._log_new: dict[int, Array] = {}
                step = max(1, int(8 * PAIRS_AT_ONCE / size / self.parts.sizes.mean()))
                for start in range(draws.start, draws.stop, step):
                    yield slice(start, min(start + step, draws.stop)), where

    def log_densities(self, which: Array | slice) -> Array:
        return self.log_densities_under(self.parts.atoms[which])

    def log_densities_under(self, atoms: Array) -> Array:
        """Atom by point of this page, for any flat atoms."""
        out = np.empty((len(atoms), self._chain.n))
        log_likelihoods(self._chain, np.ascontiguousarray(atoms), out)
        return out[:, : self._where.stop - self._where.start]

    def log_new(self, spare: int = 0) -> Array:
        assert self.base_atoms is not None
        if spare not in self._log_new:
            count = len(self.base_atoms)
            batches = np.array_split(
                self.base_atoms[: count - spare], 1 + count * self._chain.n // PAIRS_AT_ONCE
            )
            sums = [sum_logs(self.log_densities_under(x), [len(x)]) for x in batches]
            self._log_new[spare] = np.logaddexp.reduce(sums, axis=0) - math.log(count)
        return self._log_new[spare]


def points_at(fit: Fit, rows: Array, covariates: Values, recorded: bool = False) -> Points:
    """`recorded` says that a rounded value stands for its interval, as in the data."""
    kind = ExactPoints if fit.kernel.is_conjugate else GraphPoints
    return kind(fit, rows, covariates, recorded)


def exact_points(
    call: str, fit: Fit, rows: Array, covariates: Values, recorded: bool = False
) -> ExactPoints:
    """For a result that only closed forms can give."""
    if not fit.kernel.is_conjugate:
        raise ValueError(
            f"{call} needs a kernel with exact margins, and CustomKernel has none. Draw rows with "
            "oas.predict, and compute it from them."
        )
    return ExactPoints(fit, rows, covariates, recorded)
