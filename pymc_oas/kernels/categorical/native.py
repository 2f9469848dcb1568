"""The compiled latent class model."""

import math
from typing import Any

import numpy as np

from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.draws import Random, log_gamma, uniform
from pymc_oas.engine.numerics.slicing import LogNormal, Slicer, begin, log_density_of, rejects
from pymc_oas.engine.numerics.special import INF, exp, fill, log, log_rising
from pymc_oas.engine.runtime.native import compiled, entry
from pymc_oas.engine.runtime.structs import Floats, Ints, Labels, Matrix


class Classes(interfaces.Kernel):
    """An atom holds each column's probabilities in turn, and so do the statistics after the count.

    A row holds each column's position among its own. Column c is Dirichlet(alpha[c] * shape).
    """

    starts: Ints  # of each column's categories, and the end of the last
    shape: Floats  # 0 where a column lacks a category
    alpha: Floats
    prior_counts: Floats
    totals: Floats
    alpha_prior: LogNormal
    slicer: Slicer
    # As the last part of a table's kernel, it finds its own after the other's, and adds to `out`.
    adds: bool
    first_column: int
    first_entry: int
    first_statistic: int
    logs: Floats
    _scratch = ("one_row", "logs")

    def __init__(self, sizes: Ints, shape: Floats) -> None:
        super().__init__(starts=np.append(0, np.cumsum(sizes)), shape=np.array(shape, dtype=float))
        size, columns = len(shape), len(sizes)
        self.set(alpha=np.ones(columns), totals=np.zeros(columns), prior_counts=np.zeros(size))
        self.set(alpha_prior=LogNormal(), slicer=Slicer(), logs=np.zeros(size))
        self.make_conjugate(columns, atom_size=size, statistics_size=1 + size)
        self.set(log_likelihood=_log_likelihood, accumulate=_accumulate, draw_atom=_draw_atom)
        self.set(log_marginal=_log_marginal, log_predictive=_log_predictive, digest_size=2 * size)
        self._on_demand = {"learn": _learn, "log_observed": _log_observed, "complete": _complete}
        self._on_demand |= {"digest": _digest, "log_predictive_apart": _log_predictive_apart}

    def configure(self, alpha: Any) -> None:
        """Set the hyperparameters."""
        self.alpha[:] = alpha
        _refresh(self)


@entry
def _refresh(kernel: Classes) -> None:
    for c in range(len(kernel.alpha)):
        kernel.totals[c] = 0.0
        for v in range(kernel.starts[c], kernel.starts[c + 1]):
            kernel.prior_counts[v] = kernel.alpha[c] * kernel.shape[v]
            kernel.totals[c] += kernel.prior_counts[v]


@compiled
def _look_up(kernel: Classes, block: Matrix, out: Floats) -> None:
    """Sum each row's entries of `logs`, but for its gaps."""
    if not kernel.adds:
        fill(out, 0.0)
    for c in range(len(kernel.alpha)):
        logs, codes = kernel.logs[kernel.starts[c] :], block[kernel.first_column + c]
        for b in range(len(out)):
            out[b] += logs[np.uint32(codes[b] if codes[b] > 0 else 0.0)] * (codes[b] >= 0)


@compiled
def _log_likelihood(kernel: Classes, atom: Floats, block: Matrix, out: Floats) -> None:
    logs, chances = kernel.logs, atom[kernel.first_entry :]
    for v in range(len(logs)):
        logs[v] = log(chances[v])
    _look_up(kernel, block, out)


@compiled
def _log_observed(kernel: Classes, atoms: Matrix, block: Matrix, size: int, out: Matrix) -> None:
    for j in range(len(atoms)):
        _log_likelihood(kernel, atoms[j], block, out[j][:size])


@compiled
def _accumulate(kernel: Classes, block: Matrix, labels: Labels, statistics: Matrix) -> None:
    for b in range(len(labels)):
        statistics[np.uint32(labels[b]), kernel.first_statistic] += 1
    for c in range(len(kernel.alpha)):
        first, codes = kernel.first_statistic + 1 + kernel.starts[c], block[kernel.first_column + c]
        for b in range(len(labels)):
            statistics[np.uint32(labels[b]), np.uint32(first + int(codes[b]))] += 1


@compiled
def _draw_atom(kernel: Classes, rng: Random, statistics: Floats, atom: Floats) -> None:
    counts, chances = statistics[kernel.first_statistic + 1 :], atom[kernel.first_entry :]
    logs, prior_counts = kernel.logs, kernel.prior_counts
    for c in range(len(kernel.alpha)):
        first, end, top, total = kernel.starts[c], kernel.starts[c + 1], -INF, 0.0
        for v in range(first, end):
            logs[v] = log_gamma(rng, prior_counts[v] + counts[v]) if prior_counts[v] else -INF
            top = max(top, logs[v])
        for v in range(first, end):
            logs[v] = exp(logs[v] - top)
            total += logs[v]
        for v in range(first, end):
            chances[v] = max(logs[v] / total, 1e-300) if prior_counts[v] else 0.0


@compiled
def _log_column_marginal(kernel: Classes, statistics: Floats, c: int, alpha: float) -> float:
    counts, total, mass = statistics[kernel.first_statistic + 1 :], 0.0, 0.0
    for v in range(kernel.starts[c], kernel.starts[c + 1]):
        mass += kernel.shape[v]
        if counts[v] > 0:
            total += log_rising(alpha * kernel.shape[v], counts[v])
    return total - log_rising(alpha * mass, statistics[kernel.first_statistic])


@compiled
def _log_marginal(kernel: Classes, statistics: Floats) -> float:
    total = 0.0
    for c in range(len(kernel.alpha)):
        total += _log_column_marginal(kernel, statistics, c, kernel.alpha[c])
    return total


@compiled
def _log_shares(kernel: Classes, statistics: Floats, less: float, logs: Floats) -> None:
    """Each category's predictive probability, with `less` rows of it taken out."""
    own, prior_counts = statistics[kernel.first_statistic :], kernel.prior_counts
    for c in range(len(kernel.alpha)):
        scale = 1 / (kernel.totals[c] + max(own[0] - less, 0.0))
        for v in range(kernel.starts[c], kernel.starts[c + 1]):
            logs[v] = (prior_counts[v] + max(own[1 + v] - less, 0.0)) * scale
    for v in range(len(prior_counts)):
        logs[v] = log(logs[v])


@compiled
def _log_predictive(kernel: Classes, statistics: Floats, block: Matrix, out: Floats) -> None:
    _log_shares(kernel, statistics, 0.0, kernel.logs)
    _look_up(kernel, block, out)


@compiled
def _digest(kernel: Classes, statistics: Floats, digest: Floats) -> None:
    """The log shares for a stranger, then for a member."""
    _log_shares(kernel, statistics, 0.0, digest)
    _log_shares(kernel, statistics, 1.0, digest[len(kernel.logs) :])


@compiled
def _log_predictive_apart(
    kernel: Classes, digest: Floats, block: Matrix, member: Floats, out: Floats
) -> None:
    if not kernel.adds:
        fill(out, 0.0)
    for c in range(len(kernel.alpha)):
        logs, codes = digest[kernel.starts[c] :], block[kernel.first_column + c]
        for b in range(len(out)):
            out[b] += logs[np.uint32(codes[b] + member[b] * len(kernel.logs))]


@compiled
def _complete(
    kernel: Classes,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    for i in range(len(labels)):
        for c in range(len(kernel.alpha)):
            if upper[i, kernel.first_column + c] == INF:
                chances = atoms[labels[i]][kernel.first_entry + kernel.starts[c] :]
                remaining = uniform(rng)
                for v in range(kernel.starts[c + 1] - kernel.starts[c]):
                    if remaining > 0 and chances[v] > 0:
                        rows[i, kernel.first_column + c] = v
                    remaining -= chances[v]


@compiled
def _alpha_target(kernel: Classes, statistics: Matrix, c: int, u: float) -> float:
    kernel.alpha[c], total = math.exp(u), log_density_of(kernel.alpha_prior, u)
    for j in range(len(statistics)):
        total += _log_column_marginal(kernel, statistics[j], c, kernel.alpha[c])
    return total


@compiled
def _learn(kernel: Classes, rng: Random, statistics: Matrix, scratch: Matrix) -> None:
    for c in range(len(kernel.alpha)):
        u = math.log(kernel.alpha[c])
        begin(kernel.slicer, rng, u, 4.0, _alpha_target(kernel, statistics, c, u))
        while rejects(kernel.slicer, rng, _alpha_target(kernel, statistics, c, kernel.slicer.x)):
            pass
    _refresh(kernel)
