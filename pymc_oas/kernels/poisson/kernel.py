"""Poisson components with a gamma base."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
import scipy
from scipy import special

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.inputs.hyperpriors import LogNormalAbove
from pymc_oas.inputs.parameters import POSITIVE
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.laws import Cells, ColumnLaws, Laws
from pymc_oas.kernels.poisson.native import Poissons
from pymc_oas.tables import reading
from pymc_oas.tables.frames import Frame, read_frame
from pymc_oas.tables.labels import name_rows
from pymc_oas.tables.scales import COUNTS
from pymc_oas.tables.schema import Schema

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
        y = np.where(seen, points.values, 0)
        exposure = self._exposure(points) * seen
        total = np.log(self.mean) @ y.T + _log_constant(points.values, self._exposure(points))
        if self.shape is None:
            return total - self.mean @ exposure.T
        for c in range(y.shape[1]):
            a = self.shape[:, c, None]
            mean = self.mean[:, c, None] * exposure[:, c]
            total += special.gammaln(a + y[:, c]) - special.gammaln(a)
            total -= a * np.log1p(mean / a) + y[:, c] * np.log(a + mean)
        return total

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        return list((self.mean[law] * self._exposure(points)[point]).T)

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        mean = self.mean[law] * self._exposure(points)[point]
        return np.asarray(
            rng.poisson(
                mean if self.shape is None else rng.gamma(self.shape[law], mean / self.shape[law])
            )
        )

    def column(self, c: int, points: Cells) -> ColumnLaws:
        mean = self.mean[:, c, None] * self._exposure(points)[:, c]
        if self.shape is None:
            return _CountColumn(scipy.stats.poisson(mean))
        a = self.shape[:, c, None]
        return _CountColumn(scipy.stats.nbinom(a, a / (a + mean)))


def _log_constant(y: Array, exposure: Array) -> Array:
    return np.nansum(special.xlogy(y, exposure) - special.gammaln(y + 1), axis=1)


def _positive(argument: str, exposure: Array) -> Array:
    if (bad := ~((exposure > 0) & (exposure < np.inf))).any():
        raise ValueError(
            f"`{argument}` must be positive, and is not in {name_rows(bad)}. Drop them."
        )
    return exposure


def _mean_counts(row_shape: tuple[int, ...], y: Array) -> dict[str, Array]:
    return {"typical_rate": 1 / np.maximum(np.nanmean(y, axis=0), 1 / len(y)).reshape(row_shape)}


@dataclass(frozen=True, eq=False)
class Counts(CompiledKernel[Poissons]):
    """`PoissonKernel`, bound."""

    has_exposure: bool = False

    tag = "PoissonKernel"
    ranges: ClassVar = {"a0": POSITIVE, "b0": POSITIVE}
    positive_atoms = ("mu",)

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"mu": self.column_dims}

    @property
    def likelihood_keys(self) -> tuple[str, ...]:
        return ("exposure",) * self.has_exposure

    def check(self, values: Values) -> None:
        super().check(values)
        self._check_by_column(values, "a0", "b0")

    def check_rows(self, argument: str, rows: Array) -> Array:
        if (negative := rows < 0).any():
            raise ValueError(
                f"`{argument}` has negative values in {name_rows(negative)}. PoissonKernel needs "
                "counts. For other data, use NormalKernel or CustomKernel."
            )
        if (rows > _LARGEST_COUNT).any():
            raise ValueError(f"`{argument}` has counts above {_LARGEST_COUNT:g}. Use NormalKernel.")
        return super().check_rows(argument, rows)

    def exposures(self, values: Values, n: int) -> Array:
        """For each cell."""
        exposure = values.get("exposure", np.ones(n))
        columns = len(self.schema.kept)
        if exposure.shape not in ((n,), (n, 1), (n, columns)):
            raise ValueError(
                f"`exposure` has shape {exposure.shape}, but the data have "
                f"{(n, *self.schema.row_shape)}. Give one value for each row, or for each cell."
            )
        return np.broadcast_to(_positive("exposure", exposure).reshape(n, -1), (n, columns))

    def covariate_names(self, like: Array) -> Sequence[Hashable]:
        return [column.name for column in self.schema.kept] if like[0].size > 1 else [0]

    def read_covariate(
        self, data: Any, like: Array, beside: Frame | None, **options: bool
    ) -> Array:
        return _positive("covariates", super().read_covariate(data, like, beside))

    def as_centres(self, rows: Array) -> Values:
        return {} if self.has_exposure else {"mu": rows.reshape(len(rows), *self.schema.row_shape)}

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        a0 = values["a0"]
        b0 = values["b0"]
        mu = atoms["mu"]
        logp = a0 * pt.log(b0) - pt.gammaln(a0) + (a0 - 1) * pt.log(mu) - b0 * mu
        return self._within_range(logp if self.schema.is_vector else logp.sum(-1), values)

    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        mean = atoms["mu"]
        if self.has_exposure:
            exposure = values["exposure"]
            mean = (mean.T * (exposure.T if exposure.ndim <= mean.ndim else exposure.ravel())).T
        logp = pt.switch(rows < 0, -np.inf, rows * pt.log(mean) - mean - pt.gammaln(rows + 1.0))
        return logp if self.schema.is_vector else logp.sum(-1)

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        n = len(atoms["mu"])
        return np.asarray(rng.poisson(atoms["mu"].reshape(n, -1) * self.exposures(values, n)))

    def build(self) -> Poissons:
        native = Poissons(len(self.schema.kept))
        self._hand_hyperpriors(native, a0=native.a0_prior, b0=native.rate_prior)
        return native

    def configure(self, native: Poissons, values: Values) -> None:
        self.check(values)
        native.a0[:], native.b0[:] = values["a0"], values["b0"]
        native.typical_rate[:] = values.get("typical_rate", 1.0)

    def read_learned(self, native: Poissons) -> Values:
        return {name: getattr(native, name).reshape(self.schema.row_shape) for name in self.ranges}

    def engine_rows(self, native: Poissons, values: Values, rows: Array) -> Array:
        exposure = self.exposures(values, len(rows))
        return np.column_stack([rows, exposure, _log_constant(rows, exposure)])

    def laws(self, atoms: Values) -> Laws:
        return _Counts(atoms["mu"].reshape(len(atoms["mu"]), -1))

    def base_laws(self, values: Values) -> Laws:
        size = len(values["a0"]), len(self.schema.kept)
        a0, b0 = (np.broadcast_to(values[k].reshape(size[0], -1), size) for k in self.ranges)
        return _Counts(a0 / b0, a0)


class PoissonKernel(Kernel):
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

    ranges: ClassVar = Counts.ranges

    def __init__(
        self, a0: Any = None, b0: Any = None, *, exposure: Any = None, learn: bool = False
    ) -> None:
        super().__init__(a0=a0, b0=b0, exposure=exposure, learn=learn)
        self._accept_given(a0=1, b0=1)
        self._exposure = None if exposure is None else read_frame("exposure", exposure)
        if self._exposure is not None:
            _positive("exposure", self._exposure.refuse_gaps().matrix())

    def read(self, frame: Frame) -> Schema:
        return reading.integers(frame)

    def read_latent(self, row_shape: tuple[int, ...]) -> Schema:
        return Schema.unnamed(row_shape, kind="integer", scale=COUNTS, whole=True)

    def bind(self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None) -> Counts:
        bound = Counts(schema, hyper.learned, self._exposure is not None)
        given = hyper.inputs
        dims = bound.column_dims
        shape = schema.row_shape
        if (exposure := self._exposure) is not None:
            exposure = exposure.beside(frame) if frame else exposure
            values = exposure.matrix()
            if values.shape[1] > 1 and exposure.named:
                values = values[:, np.array(schema.places_in(exposure, absent=False))]
            values = values[:, 0] if exposure.ndim == 1 else values
            bound.exposures({"exposure": values}, n)
            given["exposure"] = values if exposure.source is None else exposure.source
            if exposure.source is not None and values.shape[1:] == (1,):  # so that it broadcasts
                given["exposure"] = pt.specify_shape(exposure.source, (None, 1))
        hyper.learn("a0", LogNormalAbove(1.0, dims=dims, shape=shape))
        hyper.fix(a0=1.0)
        if "b0" not in given:
            hyper.scale(functools.partial(_mean_counts, shape), "typical_rate" if frame else "b0")
            if exposure is not None:
                mean = given["exposure"].mean(axis=0)
                given["typical_rate"] = given["typical_rate"] * (mean if dims else mean.sum())
            hyper.learn("b0", replace(_RATE_PRIOR, dims=dims, shape=shape))
            if not self.learns:
                given["b0"] = given["a0"] * given.pop("typical_rate")
        return bound
