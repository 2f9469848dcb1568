"""What the normal kernels share: their defaults, rounded values, and symbolic densities."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import special

from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI
from pymc_oas.inputs.data import Array, Table, centre_and_spread, ties_of
from pymc_oas.inputs.parameters import Values, real_number, warn
from pymc_oas.inputs.scales import Scale, by_column
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.laws import Laws
from pymc_oas.kernels.normal.hyperpriors import MEAN_SHARE, scale_floors
from pymc_oas.kernels.normal.laws import independent_columns

# A cluster's expected variance is a tenth of the data's, on a prior as weak as has a mean, and
# cluster means spread about as widely as the data do.
DEFAULT_SHAPE = 1.5
DEFAULT_VARIANCE_SHARE = 0.1
DEFAULT_PRECISION = 0.05


def normal_logp(value: Any, mu: Any, sigma: Any) -> Any:
    """The symbolic normal log density."""
    return -0.5 * ((value - mu) / sigma) ** 2 - pt.log(sigma) - HALF_LOG_TWO_PI


def scale_logp(sigma: Any, a0: Any, b0: Any) -> Any:
    """The symbolic log density of sigma, when sigma^2 is inverse gamma."""
    logp = a0 * pt.log(b0) - pt.gammaln(a0) - (2 * a0 + 1) * pt.log(sigma) - b0 / sigma**2
    return logp + math.log(2)


def scaled_defaults(rows: Array) -> dict[str, Array]:
    """The hyperparameters of the normal families that follow the data's units."""
    centre, spread = centre_and_spread(rows)
    if np.any(spread < 1e-140):
        raise ValueError("`observed` varies by less than 1e-140, too little to square. Rescale it.")
    variance = DEFAULT_VARIANCE_SHARE * spread**2
    return {"mu0": centre, "psi0": variance, "b0": variance / 2}


def learning_scales(rows: Array) -> dict[str, Array]:
    """What the prior of a learned scale takes from the data."""
    variance = scaled_defaults(rows)["psi0"] / DEFAULT_VARIANCE_SHARE
    return {"variance": variance, "floor": scale_floors(rows, variance)}


def hand_scales(native: Any, values: Values) -> None:
    """Give the compiled form the prior of its independent scales."""
    native.learns_scale, native.floor[:] = True, values["floor"]
    native.mean_scale[:] = MEAN_SHARE * values["variance"]


def _mostly_spikes(column: Array) -> bool:
    """Whether, for most rows, a cluster on their value alone would beat a smooth density."""
    counts, gaps = ties_of(column)
    if len(counts) in (1, len(column)):
        return False
    b0, halves = scaled_defaults(column)["b0"], counts / 2
    gain = special.gammaln(DEFAULT_SHAPE + halves) + halves * np.log(gaps**2 / (2 * np.pi * b0))
    gain += np.log(DEFAULT_PRECISION / counts**3) / 2
    return bool(counts[(gain > 0) & (counts >= 10)].sum() > counts.sum() / 2)


class NormalFamily(CompiledKernel):
    """Base of the kernels whose columns are normal, each on its own `Scale`."""

    _scales: Sequence[Scale] = ()

    def _read_resolution(self, table: Table | None) -> None:
        """Set the scales, unless a table's kernel has."""
        if not self._scales:
            columns = math.prod(self._row_shape)
            widths = read_widths(self._arguments["resolution"], self._column_labels, columns)
            if table is None and any(widths):
                raise ValueError(
                    "`resolution` describes observed data. Omit it for a latent mixture."
                )
            rows = np.zeros((1, columns)) if table is None else table.as_matrix().values
            self._scales = [Scale.of(x, width=w) for x, w in zip(rows.T, widths, strict=True)]
            names = range(columns) if self._column_labels is None else self._column_labels.tolist()
            tied = [
                name
                for name, x, w in zip(names, rows.T, widths, strict=True)
                if not w and _mostly_spikes(x)
            ]
            if tied and self._arguments["resolution"] is None:
                where = f" in the column(s) {tied}" if self._row_shape else ""
                warn(
                    f"The values of `observed`{where} are so tied that each could become a "
                    "cluster. If they are rounded, give the width as `resolution`. If they are "
                    "labels, use TableKernel."
                )
        self._incomplete = any(scale.width or scale.log for scale in self._scales)

    def _scale(self, c: int) -> Scale:
        return self._scales[c]

    def _on_scale(self, defaults: Callable[[Array], Any], rows: Array) -> Any:
        return defaults(by_column(self._scales, "centre", rows).reshape(rows.shape))

    def _default_from(self, table: Table | None, defaults: Any, *names: str) -> None:
        lacking = [name for name in names if self._lacks(name)]
        self._use_defaults(table, functools.partial(self._on_scale, defaults), *lacking)

    def _record(self, variates: Array) -> Array:
        return by_column(self._scales, "value", variates).reshape(variates.shape)

    def _engine_rows(self, native: Any, values: Values, rows: Array) -> Array:
        return by_column(self._scales, "centre", rows)

    def _from_engine(self, native: Any, values: Values, numbers: Array) -> Array:
        return self._record(numbers[:, : len(self._scales)])

    def _bounds(self, rows: Array) -> tuple[Array, Array, float] | None:
        if not self._incomplete:
            return None
        lower, upper, _ = by_column(self._scales, "cells", rows, True)
        return lower, upper, np.nansum(by_column(self._scales, "log_slope", rows))

    def _independent_base(self, mu0: Array, lam0: Array, a0: Array, b0: Array) -> Laws:
        size = len(a0), len(self._scales)
        mu0, b0 = (np.broadcast_to(x.reshape(len(a0), -1), size) for x in (mu0, b0))
        return independent_columns(self._scales, mu0, b0 * ((1 + 1 / lam0) / a0)[:, None], 2 * a0)


def read_widths(resolution: Any, labels: Array | None, columns: int) -> list[float]:
    """The argument `resolution`, as a width for each column, with 0 for an exact one."""
    if isinstance(resolution, Mapping | pd.Series):
        names = list(range(columns)) if labels is None else labels.tolist()
        if unknown := [name for name in dict(resolution) if name not in names]:
            raise ValueError(f"`resolution` names {unknown}, but the columns are {names}.")
        resolution = [resolution.get(name) for name in names]
    widths = list(resolution) if np.ndim(resolution) else [resolution] * columns
    widths = [0.0 if width is None else real_number("resolution", width) for width in widths]
    if len(widths) != columns or not all(0 <= width < np.inf for width in widths):
        raise ValueError(
            f"`resolution` must be a width of at least 0, or one for each of the {columns} "
            f"column(s), not {resolution!r}."
        )
    return widths
