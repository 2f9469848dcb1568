"""Weighted sums of a kernel's densities at chosen points.

All components at all points would not fit in memory. So the points are taken a *page* at a time,
and the draws a *run* at a time. A *term* is a component's weight times its density at a point.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.analysis.fit.components import Components
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.engine.evaluation import log_likelihoods
from pymc_oas.engine.numerics.log_sums import sum_logs
from pymc_oas.engine.state import BLOCK_ROWS, Chain
from pymc_oas.kernels.compiled import Compiled, CompiledKernel
from pymc_oas.kernels.laws import FEW_TERMS, Cells, Laws
from pymc_oas.model import chains
from pymc_oas.progress import progress

# What is held at once.
PAIRS_AT_ONCE = 2**19  # of a component and a point
_GRAPH_PAIRS_AT_ONCE = 8 * PAIRS_AT_ONCE  # under a `CustomKernel`, whose pair is just one number
_NUMBERS_PER_PAIR = 8  # so many numbers of a component's atom count as one pair
_BLOCKS_IN_A_PAGE = 4
_LONGEST_TIED_PAGE = 4096  # rows. Padding a page to the size of longer data would waste too much

_AFFORDABLE = 8e9  # readings of a number in an atom, which take a few seconds
_COST_OF_UNKNOWN = 4  # further readings of the atom, for each cell that is a gap or an interval

# A rough term will do if it is below this share of its point's density.
_LEAST_SHARE = 1e-3
_LEAST_SHARE_OVER_LABELS = _LEAST_SHARE**2  # where it sums over absent labels, and so errs more
_TINY = 1e-300  # keeps a logarithm finite

# Draws from the base stand in for a prior predictive density that has no closed form.
_BASE_ATOMS_PER_MASS = 2**20  # times the leftover mass: the less of it, the less an error matters
_FEWEST_BASE_ATOMS = 2048
_MOST_BASE_ATOMS = 65_536
_BASE_ATOMS_PER_DRAW = 128  # where the hyperparameters are random, so each draw needs its own


def page_size(fit: Fit, wanted: int, has_covariates: bool) -> int:
    """Return how many rows to hand the kernel at once.

    The shapes in a `CustomKernel`'s graph may tie that to the number of rows in the data.
    """
    if fit.kernel.is_conjugate or (fit.n > _LONGEST_TIED_PAGE and not has_covariates):
        return wanted
    return fit.n


def pages(count: int, size: int) -> Iterator[tuple[slice, Array]]:
    """Yield each page's place among `count` items, and its items.

    Every page has `size` items, since the last item is repeated to fill the last page.
    """
    for start in range(0, count, size):
        where = slice(start, min(start + size, count))
        yield where, np.minimum(np.arange(start, start + size), count - 1)


def _count_intervals(kernel: Compiled, cells: Cells) -> Array:
    """Return how many of each point's cells stand for an interval with a finite end."""
    counts = np.zeros(len(cells), int)
    for column, values in zip(kernel.schema.kept, cells.values.T, strict=True):
        if kernel.has_intervals and column.scale.has_intervals:
            lower, upper, _ = column.scale.cells(values, cells.recorded)
            counts += (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
    return counts


def affordable_draws(fit: Fit, rows: Array) -> int:
    """Return under how many draws the components can weigh these recorded rows in a few seconds."""
    kernel = fit.kernel
    if not isinstance(kernel, CompiledKernel):
        return len(fit)
    intervals = _count_intervals(kernel, Cells(rows, recorded=True))
    unknown = intervals + np.isnan(rows).sum(axis=1)
    numbers = fit.numbers_in_a_draw() * kernel.terms(rows)
    readings = numbers @ (1 + _COST_OF_UNKNOWN * unknown)
    return int(_AFFORDABLE / max(readings, 1))


class Points(ABC):
    """Rows at which to weigh the components of every draw, a page at a time.

    The methods that speak of this page, or of this run of draws, are for use within `visit`.
    """

    base_atoms: Array | None = None  # if draws from the base stand in for a new cluster
    is_careful: Array | bool = True  # where not, all of a point's terms may be rough
    _where: slice  # this page's place among the points
    # What `_base_values` reads, which a subclass that calls it sets as it turns the pages.
    _draws: slice
    _fixed: Values
    _varying: dict[str, Array]

    def __init__(self, fit: Fit, rows: Array, covariates: Values, recorded: bool) -> None:
        self.fit = fit
        self.kernel = fit.kernel
        self.parts = Components(fit)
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
        """Return the logs of the terms, as component by point of this page, and `log_new`.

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
        """Return the log of each draw's predictive density, as draw by point of this page."""
        logs, log_new = self.log_terms(draws)
        opens = self.parts.log_leftover(draws) + log_new
        return sum_logs(logs, self.parts.sizes[draws], opens)

    def _base_values(self, one_each: bool = False) -> Values:
        """Return the hyperparameters of this run, each with a first axis of draws.

        If none varies, that axis has one entry for all the draws, unless `one_each`.
        """
        count = self._draws.stop - self._draws.start if self._varying or one_each else 1
        fixed = {key: np.broadcast_to(x, (count, *np.shape(x))) for key, x in self._fixed.items()}
        varying = {key: x[self._draws] for key, x in self._varying.items()}
        return fixed | varying

    @abstractmethod
    def _turn_pages(self) -> Iterator[tuple[slice, slice]]:
        """Prepare each run of draws and each page of points in turn, and yield where they lie."""

    @abstractmethod
    def log_densities(self, which: Array | slice) -> Array:
        """Return some components' log densities, as component by point of this page.

        They may be rough at a point that has several intervals.
        """

    @abstractmethod
    def log_new(self, spare: int = 0) -> Array:
        """Return the log density of this page in a new cluster, by draw or as one row for all.

        An estimate from `base_atoms` leaves out `spare` of them.
        """


class ExactPoints(Points):
    """Points under a kernel that has exact margins."""

    kernel: Compiled
    page: Cells
    nodes_each = 1.0  # how many values the caller holds at once, for a component and a point
    _log_new: Array | None  # at this page. It serves every run, if no hyperparameter varies

    @functools.cached_property
    def intervals(self) -> Array:
        """How many of each point's cells stand for an interval."""
        return _count_intervals(self.kernel, self.cells)

    @functools.cached_property
    def _least_shares(self) -> Array:
        """The share of each point's density above which a term must be computed with care.

        It is infinite for a point at which no term needs that.
        """
        has_many_terms = self.kernel.terms(self.cells.values) > FEW_TERMS
        least = np.where(self.intervals > 1, _LEAST_SHARE, np.inf)
        least = np.where(has_many_terms, _LEAST_SHARE_OVER_LABELS, least)
        return np.where(self.is_careful, least, np.inf)

    def _turn_pages(self) -> Iterator[tuple[slice, slice]]:
        self._fixed, self._varying = self.fit.hyperparameters()
        size = min(len(self), _BLOCKS_IN_A_PAGE * BLOCK_ROWS)
        for where, _ in pages(len(self), size):
            self.page = self.cells[where]
            self._log_new = None
            for_atom = self.parts.numbers_each // _NUMBERS_PER_PAIR
            pairs_each = max(int(size * self.nodes_each), for_atom)  # of a component
            for draws in self.parts.runs(PAIRS_AT_ONCE // pairs_each):
                self._draws = draws
                yield draws, where

    def laws(self, which: Array | slice) -> Laws:
        """Return the law of a row under each of these components."""
        return self.kernel.laws(self.parts.named(which))

    def new_laws(self, one_each: bool = False) -> Laws:
        """Return the law of a row in a new cluster, for each draw of this run.

        If no hyperparameter varies, there is one law for all the draws, unless `one_each`.
        """
        return self.kernel.base_laws(self._base_values(one_each))

    def log_densities(self, which: Array | slice) -> Array:
        return self.laws(which).log_density(replace(self.page, needed=False))

    def log_new(self, spare: int = 0) -> Array:
        if self._varying or self._log_new is None:
            # One law for all draws is worth computing with care. `log_terms` refines the others.
            page = replace(self.page, needed=not self._varying)
            self._log_new = self.new_laws().log_density(page)
        return self._log_new

    def log_terms(self, draws: slice, barred: Array | None = None) -> tuple[Array, Array]:
        # Rough terms show which few matter. Those are then computed with care.
        logs, log_new = super().log_terms(draws, barred)
        least_shares = self._least_shares[self._where]
        if not np.isfinite(least_shares).any():
            return logs, log_new
        parts = self.parts
        own = parts.of(draws)
        sizes = parts.sizes[draws]
        # A barred component will give its weight, which is about one row's, to the leftover mass.
        freed = 0.0 if barred is None else 1 / self.fit.n
        opens = np.log(parts.leftover[draws, None] + freed + _TINY) + log_new
        with np.errstate(invalid="ignore"):  # an impossible point needs nothing
            least = sum_logs(logs, sizes, opens) + np.log(least_shares)

        needed = logs > least.repeat(sizes, axis=0)
        close = self.laws(own).log_density(replace(self.page, needed=needed))
        logs = np.where(needed, close + parts.log_weights[own, None], logs)
        if self._varying:
            needed = opens > least
            close = self.new_laws().log_density(replace(self.page, needed=needed))
            log_new = np.where(needed, close, log_new)
        return logs, log_new


class GraphPoints(Points):
    """Points under a `CustomKernel`. A chain of the engine holds each page, to weigh it."""

    most_base_atoms = _MOST_BASE_ATOMS
    is_observed = False  # whether the points are the observed rows
    _chain: Chain
    _log_new: dict[int, Array]  # at this page, by the number of base atoms left out

    def _count_base_atoms(self, draws: slice) -> int:
        """Return how many atoms to draw from the base, for draws that share hyperparameters."""
        if draws.stop - draws.start > 1:
            count = max(int(_BASE_ATOMS_PER_MASS * self.parts.leftover.mean()), _FEWEST_BASE_ATOMS)
        else:
            count = _BASE_ATOMS_PER_DRAW
        return min(count, self.most_base_atoms)

    def _turn_pages(self) -> Iterator[tuple[slice, slice]]:
        kernel = self.kernel
        covariates = self.cells.covariates
        size = page_size(self.fit, min(len(self), BLOCK_ROWS), bool(covariates))
        step = max(1, int(_GRAPH_PAIRS_AT_ONCE / size / self.parts.sizes.mean()))  # in draws
        has_chain = False
        for draws, values in self.fit.runs():
            self.base_atoms = kernel.draw_atoms(values, self._count_base_atoms(draws), draws.start)
            # A covariate of the observed rows may be random, and is then the draw's own.
            source = {key: values[key] for key in covariates} if self.is_observed else covariates
            for where, items in pages(len(self), size):
                given = {**values, **{key: x[items] for key, x in source.items()}}
                rows = self.cells.values[items]
                if has_chain:
                    if where.start == 0:  # the first page under these hyperparameters
                        kernel.configure(self._chain.kernel, given)
                    chains.set_rows(self._chain, kernel, given, rows)
                else:
                    self._chain = chains.new_chain(kernel, given, rows, 1)
                    has_chain = True
                self._log_new = {}
                for start in range(draws.start, draws.stop, step):
                    yield slice(start, min(start + step, draws.stop)), where

    def log_densities(self, which: Array | slice) -> Array:
        return self.log_densities_under(self.parts.atoms[which])

    def log_densities_under(self, atoms: Array) -> Array:
        """Return the log densities under any flat atoms, as atom by point of this page."""
        out = np.empty((len(atoms), self._chain.n))
        log_likelihoods(self._chain, np.ascontiguousarray(atoms), out)
        return out[:, : self._where.stop - self._where.start]  # without the page's padding

    def log_new(self, spare: int = 0) -> Array:
        assert self.base_atoms is not None
        if spare not in self._log_new:
            count = len(self.base_atoms)
            batch_count = 1 + count * self._chain.n // PAIRS_AT_ONCE
            batches = np.array_split(self.base_atoms[: count - spare], batch_count)
            sums = [sum_logs(self.log_densities_under(x), [len(x)]) for x in batches]
            self._log_new[spare] = np.logaddexp.reduce(sums, axis=0) - math.log(count)
        return self._log_new[spare]


def points_at(fit: Fit, rows: Array, covariates: Values, recorded: bool = False) -> Points:
    """Return these rows as the kind of points that suits the fit's kernel.

    `recorded` says that a rounded value stands for its interval, as in the data.
    """
    kind = ExactPoints if fit.kernel.is_conjugate else GraphPoints
    return kind(fit, rows, covariates, recorded)


def exact_points(
    call: str, fit: Fit, rows: Array, covariates: Values, recorded: bool = False
) -> ExactPoints:
    """Return these rows as points for a result that only closed forms can give.

    `call` names that result, in the error for a kernel that has none.
    """
    if not fit.kernel.is_conjugate:
        raise ValueError(
            f"{call} needs a kernel with exact margins, and CustomKernel has none. Draw rows with "
            "oas.predict, and compute it from them."
        )
    return ExactPoints(fit, rows, covariates, recorded)
