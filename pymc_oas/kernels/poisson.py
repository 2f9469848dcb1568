"""Poisson components with a gamma base."""

import math
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy.special import gammaln

from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.draws import Random, gamma
from pymc_oas.engine.numerics.special import log_rising
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.inputs.data import Array, Table, check_whole, name_rows, read_numbers
from pymc_oas.inputs.parameters import POSITIVE, Values
from pymc_oas.kernels.base import Kernel

_LARGEST_COUNT = 1e11  # y log(mu) - log(y!) cancels, and beyond this loses too many digits


class _Poissons(interfaces.Kernel):
    """A row is y and log(y!). The statistics are the count and the sum."""

    a0: float
    b0: float


@compiled
def _log_likelihood(kernel: _Poissons, atom: Floats, block: Matrix, out: Floats) -> None:
    mu, log_mu, y, log_factorial = atom[0], math.log(atom[0]), block[0], block[1]
    for b in range(len(out)):
        out[b] = y[b] * log_mu - mu - log_factorial[b]


@compiled
def _accumulate(kernel: _Poissons, block: Matrix, labels: Labels, statistics: Matrix) -> None:
    for b in range(len(labels)):
        statistics[labels[b], 0] += 1
        statistics[labels[b], 1] += block[0, b]


@compiled
def _draw_atom(kernel: _Poissons, rng: Random, statistics: Floats, atom: Floats) -> None:
    atom[0] = gamma(rng, kernel.a0 + statistics[1]) / (kernel.b0 + statistics[0])


@compiled
def _log_marginal(kernel: _Poissons, statistics: Floats) -> float:
    count, total = statistics[0], statistics[1]
    shrinkage = kernel.a0 * math.log1p(count / kernel.b0)
    return log_rising(kernel.a0, total) - shrinkage - total * math.log(kernel.b0 + count)


@compiled
def _log_predictive(kernel: _Poissons, statistics: Floats, block: Matrix, out: Floats) -> None:
    """A negative binomial."""
    shape, rate = kernel.a0 + statistics[1], kernel.b0 + statistics[0]
    constant, slope = -shape * math.log1p(1 / rate), math.log1p(rate)
    for b in range(len(out)):
        out[b] = constant + log_rising(shape, block[0, b]) - block[0, b] * slope - block[1, b]


class PoissonKernel(Kernel):
    """Poisson components for counts. The atom is the mean, ``mu`` ~ Gamma(a0, b0).

    Parameters
    ----------
    a0 : float or PyMC variable, optional
        The shape. By default 1.
    b0 : float or PyMC variable, optional
        The rate. By default a0 over the mean count, which centres the base on the data.
    """

    _ranges: ClassVar = {"a0": POSITIVE, "b0": POSITIVE}
    _atom_dims = {"mu": ()}
    _positive_atoms = ("mu",)
    _dtype = "int64"

    def __init__(self, a0: Any = None, b0: Any = None) -> None:
        super().__init__(a0=a0, b0=b0)
        self._accept("a0", 1.0 if a0 is None else a0)
        if b0 is not None:
            self._accept("b0", b0)

    def _read(self, argument: str, data: Any) -> Table:
        remedy = "PoissonKernel needs counts. For other data, use NormalKernel or CustomKernel."
        table = read_numbers(argument, data).as_vector(argument, remedy)
        if (negative := table.values < 0).any():
            raise ValueError(f"`{argument}` has negative values in {name_rows(negative)}. {remedy}")
        check_whole(argument, table.values, remedy)
        if table.values.max() > _LARGEST_COUNT:
            raise ValueError(f"`{argument}` has counts above {_LARGEST_COUNT:g}. Use NormalKernel.")
        return table

    def _complete(self, table: Table | None, n: int) -> None:
        self._require_row_ndim(0)
        if "b0" not in self._parameters:
            self._use_defaults(table, lambda y: {"b0": 1 / max(y.mean(), 1 / len(y))}, "b0")
            self._parameters["b0"] = self._parameters["a0"] * self._parameters["b0"]

    def _atom_logp(self, values: Values, atoms: Values) -> Any:
        a0, b0, mu = values["a0"], values["b0"], atoms["mu"]
        logp = a0 * pt.log(b0) - pt.gammaln(a0) + (a0 - 1) * pt.log(mu) - b0 * mu
        return self._within_range(logp, values)

    def _row_logp(self, values: Values, rows: Any, atoms: Values) -> Any:
        logp = rows * pt.log(atoms["mu"]) - atoms["mu"] - pt.gammaln(rows + 1.0)
        return pt.switch(rows < 0, -np.inf, logp)

    def _draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        return np.asarray(rng.poisson(atoms["mu"]))

    def _build(self) -> _Poissons:
        native = _Poissons(log_likelihood=_log_likelihood, accumulate=_accumulate)
        native.set(draw_atom=_draw_atom, log_marginal=_log_marginal, log_predictive=_log_predictive)
        native.make_conjugate(2, atom_size=1, statistics_size=2)
        return native

    def _configure(self, native: Any, values: Values) -> None:
        self._check(values)
        native.set(a0=values["a0"], b0=values["b0"])

    def _engine_rows(self, native: Any, values: Values, rows: Array) -> Array:
        return np.column_stack([rows, gammaln(rows + 1.0)])
