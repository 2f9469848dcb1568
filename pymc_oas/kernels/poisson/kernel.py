"""Poisson components with a gamma base."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from scipy import special

from pymc_oas._types import Array, Numeric, Parameter, TableLike, Tensor, Values
from pymc_oas.graph.column_names import column_names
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


class _ScipyLaw(Protocol):
    """A SciPy distribution whose parameters are given."""

    def cdf(self, values: Array, /) -> Array: ...

    def ppf(self, level: float, /) -> Array: ...


@dataclass
class _CountColumn(ColumnLaws):
    """The laws of one column of counts."""

    law: _ScipyLaw

    def cdf(self, values: Array) -> Array:
        return self.law.cdf(values)

    def quantile(self, level: float) -> Array:
        return self.law.ppf(level)


@dataclass
class _Counts(Laws):
    """The laws of independent counts: Poisson, or negative binomial if there is a `shape`."""

    mean: Array  # per exposure, as law by column
    shape: Array | None = None

    def _exposure(self, points: Cells) -> Array:
        """Return the exposure of each cell, as point by column."""
        exposure = points.covariates.get("exposure", np.ones(len(points)))
        return np.broadcast_to(exposure.reshape(len(points), -1), points.values.shape)

    def log_density(self, points: Cells) -> Array:
        seen = ~np.isnan(points.values)
        y = np.where(seen, points.values, 0)
        exposure = self._exposure(points) * seen  # with no count and no exposure, a gap adds 0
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
        if self.shape is not None:
            shape = self.shape[law]
            mean = rng.gamma(shape, mean / shape)
        return np.asarray(rng.poisson(mean))

    def column(self, c: int, points: Cells) -> ColumnLaws:
        mean = self.mean[:, c, None] * self._exposure(points)[:, c]
        if self.shape is None:
            return _CountColumn(scipy.stats.poisson(mean))
        a = self.shape[:, c, None]
        return _CountColumn(scipy.stats.nbinom(a, a / (a + mean)))


def _log_constant(y: Array, exposure: Array) -> Array:
    """Return the part of each row's log likelihood that is free of mu. Gaps add nothing."""
    return np.nansum(special.xlogy(y, exposure) - special.gammaln(y + 1), axis=1)


def _positive(argument: str, exposure: Array) -> Array:
    """Return the exposures, or refuse them unless all are positive and finite."""
    is_bad = ~((exposure > 0) & (exposure < np.inf))
    if is_bad.any():
        raise ValueError(
            f"`{argument}` must be positive, and is not in {name_rows(is_bad)}. Drop them."
        )
    return exposure


def _typical_rate(row_shape: tuple[int, ...], y: Array) -> dict[str, Array]:
    """Return the b0 / a0 that centres the base on each column's mean count, if exposures are 1."""
    mean = np.maximum(np.nanmean(y, axis=0), 1 / len(y))  # a column may be all zeros
    return {"typical_rate": 1 / mean.reshape(row_shape)}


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
        return ("exposure",) if self.has_exposure else ()

    def check(self, values: Values) -> None:
        super().check(values)
        self._check_by_column(values, "a0", "b0")

    def check_rows(self, argument: str, rows: Array) -> Array:
        negative = rows < 0
        if negative.any():
            raise ValueError(
                f"`{argument}` has negative values in {name_rows(negative)}. PoissonKernel needs "
                "counts. For other data, use NormalKernel or CustomKernel."
            )
        if (rows > _LARGEST_COUNT).any():
            raise ValueError(f"`{argument}` has counts above {_LARGEST_COUNT:g}. Use NormalKernel.")
        return super().check_rows(argument, rows)

    def exposures(self, values: Values, n: int) -> Array:
        """Return the exposure of each cell of n rows, as row by column, or refuse a misfit."""
        exposure = values.get("exposure", np.ones(n))
        columns = len(self.schema.kept)
        if exposure.shape not in ((n,), (n, 1), (n, columns)):
            raise ValueError(
                f"`exposure` has shape {exposure.shape}, but the data have "
                f"{(n, *self.schema.row_shape)}. Give one value for each row, or for each cell."
            )
        return np.broadcast_to(_positive("exposure", exposure).reshape(n, -1), (n, columns))

    def covariate_names(self, like: Array) -> Sequence[Hashable]:
        is_by_cell = like[0].size > 1
        return [column.name for column in self.schema.kept] if is_by_cell else [0]

    def read_covariate(
        self, data: TableLike, like: Array, beside: Frame | None, **options: bool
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
            # With the rows on the last axis, a vector of exposures broadcasts over the columns.
            by_row = exposure.T if exposure.ndim <= mean.ndim else exposure.ravel()
            mean = (mean.T * by_row).T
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
        native.a0[:] = values["a0"]
        native.b0[:] = values["b0"]
        native.typical_rate[:] = values.get("typical_rate", 1.0)

    def read_learned(self, native: Poissons) -> Values:
        shape = self.schema.row_shape
        return {"a0": native.a0.reshape(shape), "b0": native.b0.reshape(shape)}

    def engine_rows(self, native: Poissons, values: Values, rows: Array) -> Array:
        exposure = self.exposures(values, len(rows))
        return np.column_stack([rows, exposure, _log_constant(rows, exposure)])

    def laws(self, atoms: Values) -> Laws:
        return _Counts(atoms["mu"].reshape(len(atoms["mu"]), -1))

    def base_laws(self, values: Values) -> Laws:
        count = len(values["a0"])
        law_by_column = (count, len(self.schema.kept))
        a0 = np.broadcast_to(values["a0"].reshape(count, -1), law_by_column)
        b0 = np.broadcast_to(values["b0"].reshape(count, -1), law_by_column)
        return _Counts(a0 / b0, a0)


class PoissonKernel(Kernel):
    """Poisson components for counts, in one column or several independent ones.

    The atom is `mu` ~ Gamma(a0, b0), and the mean of a count is its exposure times `mu`.

    Parameters
    ----------
    a0 : float, one per column, or PyMC variable, optional
        The shape of the gamma law of `mu`. A large value keeps the clusters' means close together.
        By default 1.
    b0 : float, one per column, or PyMC variable, optional
        The rate of the gamma law of `mu`. By default it centres that law on the data: `a0` over the
        mean count per exposure.
    exposure : array-like or pm.Data, optional
        Positive, such as the time at risk: one value for each row, or for each cell. By default 1.
    learn : bool, default False
        If true, those of `a0` and `b0` that are left out get weak priors, and are sampled.

    Examples
    --------
    Claims of two kinds of customer, who were insured for different lengths of time:

    >>> rng = np.random.default_rng(0)
    >>> years = rng.uniform(1, 5, 100)
    >>> claims = rng.poisson(years * rng.choice([0.5, 6.0], 100))
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=oas.PoissonKernel(exposure=years), observed=claims)
    ...     idata = pm.sample(random_seed=1)
    >>> idata.posterior["y_mu"].dims
    ('chain', 'draw', 'y_cluster')
    """

    ranges: ClassVar = Counts.ranges

    def __init__(
        self,
        a0: Parameter | None = None,
        b0: Parameter | None = None,
        *,
        exposure: TableLike | None = None,
        learn: bool = False,
    ) -> None:
        super().__init__(a0=a0, b0=b0, exposure=exposure, learn=learn)
        self._accept_given(a0=1, b0=1)
        self._exposure: Frame | None = None
        if exposure is not None:
            self._exposure = read_frame("exposure", exposure)
            _positive("exposure", self._exposure.refuse_gaps().matrix())

    def read(self, frame: Frame) -> Schema:
        return reading.integers(frame)

    def read_latent(self, row_shape: tuple[int, ...]) -> Schema:
        return Schema.unnamed(row_shape, kind="integer", scale=COUNTS, whole=True)

    def bind(self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None) -> Counts:
        bound = Counts(schema, hyper.learned, has_exposure=self._exposure is not None)
        if self._exposure is not None:
            exposure = self._exposure
            if frame:
                _check_column_order(exposure, frame)
                exposure = exposure.beside(frame)
            hyper.inputs["exposure"] = _exposure_input(bound, exposure, n)
        hyper.learn("a0", LogNormalAbove(1.0, dims=bound.column_dims, shape=schema.row_shape))
        hyper.fix(a0=1.0)
        if "b0" not in hyper.inputs:
            self._settle_rate(bound, hyper, frame)
        return bound

    def _settle_rate(self, bound: Counts, hyper: Hyperparameters, frame: Frame | None) -> None:
        """Set b0 so that the base is centred on the data, or learn it about that value."""
        given = hyper.inputs
        dims = bound.column_dims
        shape = bound.schema.row_shape
        # With no data `scale` refuses, and its message must name the argument to give.
        name = "typical_rate" if frame else "b0"
        hyper.scale(functools.partial(_typical_rate, shape), name)
        if bound.has_exposure:
            mean_exposure = given["exposure"].mean(axis=0)
            if not dims:
                mean_exposure = mean_exposure.sum()  # a scalar, also from a matrix of one column
            given["typical_rate"] = given["typical_rate"] * mean_exposure
        hyper.learn("b0", replace(_RATE_PRIOR, dims=dims, shape=shape))
        if not self.learns:
            given["b0"] = given["a0"] * given.pop("typical_rate")


def _names_of(frame: Frame) -> list[Hashable]:
    """Return the names of a table's columns, also those that `pm.Data` dropped, or else none."""
    if frame.source is None:
        return list(frame.names) if frame.named else []
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        return []
    return column_names(model, frame.source) or []


def _check_column_order(exposure: Frame, counts: Frame) -> None:
    """Refuse exposures whose columns would go with the wrong counts.

    Two tables are matched by name. But `pm.Data` can later be given a bare array, so it goes by
    position.
    """
    if exposure.source is None and counts.source is None:
        return
    own = _names_of(exposure)
    wanted = _names_of(counts)
    if own != wanted and set(own) == set(wanted):
        raise ValueError(
            f"`exposure` has the columns {own}, but the data have them as {wanted}, and pm.Data "
            "goes by position. Put them in the same order."
        )


def _exposure_input(bound: Counts, exposure: Frame, n: int) -> Numeric:
    """Return the exposures of n rows as an input of the model: an array, or their `pm.Data`."""
    values = exposure.matrix()
    if values.shape[1] > 1 and exposure.named:
        places = bound.schema.places_in(exposure, absent=False)
        values = values[:, np.array(places)]
    if exposure.ndim == 1:
        values = values[:, 0]
    bound.exposures({"exposure": values}, n)  # which refuses a wrong shape
    if exposure.source is None:
        return values
    if values.shape[1:] == (1,):
        return pt.specify_shape(exposure.source, (None, 1))  # so that it broadcasts
    return exposure.source
