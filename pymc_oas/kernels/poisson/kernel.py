"""Poisson components with a gamma base."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
import scipy
from scipy import special

from pymc_oas.inputs.data import Array, Table, check_whole, in_column_order, name_rows, read_numbers
from pymc_oas.inputs.hyperpriors import LogNormalAbove
from pymc_oas.inputs.parameters import POSITIVE, Values
from pymc_oas.inputs.scales import Scale
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.laws import Cells, ColumnLaws, Laws
from pymc_oas.kernels.poisson.native import Poissons

_LARGEST_COUNT = 1e11  # y log(mu) - log(y!) cancels, and beyond this loses too many digits
_RATE_PRIOR = LogNormalAbove(1.0, per=("a0", "typical_rate"))


@dataclass
class _CountColumn(ColumnLaws):
    law: Any  # SciPy's

    def cdf(self, values: Array) -> Array:
        return self.law.cdf(values)

    def quantile(self, level: float) -> Array:
        return self.law.ppf(level)


@dataclass
class _Counts(Laws):
    """Law by column: Poisson, or negative binomial if there is a `shape`."""

    mean: Array
    shape: Array | None = None

    def _exposure(self, points: Cells) -> Array:
        exposure = points.covariates.get("exposure", np.ones(len(points)))
        return np.broadcast_to(exposure.reshape(len(points), -1), points.values.shape)

    def log_density(self, points: Cells) -> Array:
        seen = ~np.isnan(points.values)
        y, exposure = np.where(seen, points.values, 0), self._exposure(points) * seen
        total = np.log(self.mean) @ y.T + _log_constant(points.values, self._exposure(points))
        if self.shape is None:
            return total - self.mean @ exposure.T
        for c in range(y.shape[1]):
            a, mean = self.shape[:, c, None], self.mean[:, c, None] * exposure[:, c]
            total += special.gammaln(a + y[:, c]) - special.gammaln(a)
            total -= a * np.log1p(mean / a) + y[:, c] * np.log(a + mean)
        return total

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        return list((self.mean[law] * self._exposure(points)[point]).T)

    def column(self, c: int, points: Cells) -> ColumnLaws:
        mean = self.mean[:, c, None] * self._exposure(points)[:, c]
        if self.shape is None:
            return _CountColumn(scipy.stats.poisson(mean))
        a = self.shape[:, c, None]
        return _CountColumn(scipy.stats.nbinom(a, a / (a + mean)))


def _log_constant(y: Array, exposure: Array) -> Array:
    return np.nansum(special.xlogy(y, exposure) - special.gammaln(y + 1), axis=1)


def _read_exposure(argument: str, data: Any) -> Table:
    table = read_numbers(argument, data)
    if (bad := table.values <= 0).any():
        raise ValueError(
            f"`{argument}` must be positive, and is not in {name_rows(bad)}. Drop them."
        )
    return table


def _mean_counts(y: Array) -> dict[str, Array]:
    return {"typical_rate": 1 / np.maximum(np.nanmean(y, axis=0), 1 / len(y))}


class PoissonKernel(CompiledKernel):
    """Poisson components for counts, in one column or several independent ones.

    The atom is ``mu`` ~ Gamma(a0, b0), and the mean of a count is its exposure times mu.

    Parameters
    ----------
    a0 : float, one per column, or PyMC variable, optional
        The shape. By default 1.
    b0 : float, one per column, or PyMC variable, optional
        The rate. By default it centres the base on the data: a0 over the mean count per exposure.
    exposure : array-like or pm.Data, optional
        Positive, such as the time at risk: one value for each row, or for each cell.
    learn : bool, default False
        If true, those of a0 and b0 that are left out get weak priors, and are sampled.
    """

    _ranges: ClassVar = {"a0": POSITIVE, "b0": POSITIVE}
    _positive_atoms = ("mu",)
    _dtype = "int64"

    def __init__(
        self, a0: Any = None, b0: Any = None, *, exposure: Any = None, learn: bool = False
    ) -> None:
        super().__init__(a0=a0, b0=b0, exposure=exposure, learn=learn)
        self._accept_given(a0=1, b0=1)
        self._exposure = None if exposure is None else _read_exposure("exposure", exposure)

    def _read(self, argument: str, data: Any) -> Table:
        remedy = "PoissonKernel needs counts. For other data, use NormalKernel or CustomKernel."
        table = read_numbers(argument, data, no_gaps="")
        if table.values.shape[1:] == (1,) and getattr(self, "_row_shape", ()) == ():
            table = table.as_vector(argument, remedy)
        table = replace(table, values=check_whole(argument, table.values, remedy))
        if (negative := table.values < 0).any():
            raise ValueError(f"`{argument}` has negative values in {name_rows(negative)}. {remedy}")
        if (table.values > _LARGEST_COUNT).any():
            raise ValueError(f"`{argument}` has counts above {_LARGEST_COUNT:g}. Use NormalKernel.")
        return table

    def _complete(self, table: Table | None, n: int) -> None:
        dims = ("column",) * len(self._row_shape)
        self._atom_dims, given = {"mu": dims}, self._parameters
        if (exposure := self._exposure) is not None:
            if exposure.values.ndim == 2 and exposure.source is None:
                ordered = in_column_order(
                    "exposure", self._arguments["exposure"], self._column_labels
                )
                exposure = self._exposure = _read_exposure("exposure", ordered)
            given["exposure"] = exposure.values if exposure.source is None else exposure.source
            self._likelihood_keys = ("exposure",)
            self._exposures({"exposure": exposure.values}, n)
        self._learn("a0", LogNormalAbove(1.0, dims=dims, shape=self._row_shape))
        self._fix(a0=1.0)
        if "b0" in given:
            return
        if table is None:
            self._use_defaults(table, _mean_counts, "b0")
        self._use_defaults(table, _mean_counts, "typical_rate")
        if exposure is not None:
            mean = given["exposure"].mean(axis=0)
            given["typical_rate"] = given["typical_rate"] * (mean if dims else mean.sum())
        self._learn("b0", replace(_RATE_PRIOR, dims=dims, shape=self._row_shape))
        if not self._learns:
            given["b0"] = given["a0"] * given.pop("typical_rate")

    def _check(self, values: Values) -> None:
        super()._check(values)
        for name in self._ranges if hasattr(self, "_row_shape") else ():
            if np.shape(values.get(name, 1)) not in ((), self._row_shape):
                raise ValueError(f"`{name}` must be a scalar, or have one value for each column.")

    def _scale(self, c: int) -> Scale:
        return Scale(width=1.0, count=True)

    def _exposures(self, values: Values, n: int) -> Array:
        """For each cell."""
        columns = math.prod(self._row_shape)
        exposure = _read_exposure("exposure", values.get("exposure", np.ones(n))).as_matrix().values
        if exposure.shape not in ((n, 1), (n, columns)):
            raise ValueError(
                f"`exposure` has shape {np.shape(values['exposure'])}, but the data have "
                f"{(n, *self._row_shape)}. Give one value for each row, or for each cell."
            )
        return np.broadcast_to(exposure, (n, columns))

    def _covariates(self, values: Values, n: int) -> dict[str, str]:
        return {key: key for key in self._likelihood_keys}

    def _read_covariate(self, data: Any, like: Array) -> Array:
        data = in_column_order("covariates", data, self._column_labels) if like.ndim > 1 else data
        return _read_exposure(
            "covariates", super()._read_covariate(data, like.astype(float))
        ).values

    def _atom_logp(self, values: Values, atoms: Values) -> Any:
        a0, b0, mu = values["a0"], values["b0"], atoms["mu"]
        logp = a0 * pt.log(b0) - pt.gammaln(a0) + (a0 - 1) * pt.log(mu) - b0 * mu
        return self._within_range(logp.sum(-1) if self._row_shape else logp, values)

    def _complete_row_logp(self, values: Values, rows: Any, atoms: Values) -> Any:
        mean = atoms["mu"]
        if "exposure" in values:
            exposure = values["exposure"]
            if self._exposure is not None and self._exposure.values.shape[1:] != self._row_shape:
                exposure = pt.shape_padright(exposure.ravel(), len(self._row_shape))
            mean = mean * exposure
        logp = pt.switch(rows < 0, -np.inf, rows * pt.log(mean) - mean - pt.gammaln(rows + 1.0))
        return logp.sum(-1) if self._row_shape else logp

    def _draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        mu = atoms["mu"]
        return np.asarray(rng.poisson(mu * self._exposures(values, len(mu)).reshape(mu.shape)))

    def _build(self) -> Poissons:
        native = Poissons(math.prod(self._row_shape))
        self._hand_hyperpriors(native, a0="a0_prior", b0="rate_prior")
        return native

    def _configure(self, native: Any, values: Values) -> None:
        self._check(values)
        native.a0[:], native.b0[:] = values["a0"], values["b0"]
        native.typical_rate[:] = values.get("typical_rate", 1.0)

    def _read_learned(self, native: Any) -> dict[str, Any]:
        return {k: v.reshape(self._row_shape) for k, v in super()._read_learned(native).items()}

    def _engine_rows(self, native: Any, values: Values, rows: Array) -> Array:
        y, exposure = rows.reshape(len(rows), -1), self._exposures(values, len(rows))
        return np.column_stack([y, exposure, _log_constant(y, exposure)])

    def _laws(self, atoms: Values) -> Laws:
        return _Counts(atoms["mu"].reshape(len(atoms["mu"]), -1))

    def _base_laws(self, values: Values) -> Laws:
        size = len(values["a0"]), math.prod(self._row_shape)
        a0, b0 = (np.broadcast_to(values[k].reshape(size[0], -1), size) for k in self._ranges)
        return _Counts(a0 / b0, a0)
