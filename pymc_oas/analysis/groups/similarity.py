"""How often two rows share a cluster."""

from typing import Annotated, Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.engine.runtime.native import entry
from pymc_oas.engine.runtime.structs import Matrix
from pymc_oas.progress import progress
from pymc_oas.tables.frames import read_frame

LabelsByRow = Annotated[NDArray[np.uint16], 2]

_MOST_ROWS = 16_384  # the matrix then takes 2 GiB


def by_row(allocation: Array) -> LabelsByRow:
    """A draw by row allocation, transposed so that each row's labels lie together."""
    if allocation.min() < 0 or allocation.max() >= 2**16:
        raise ValueError("The trace's allocation must hold labels from 0 to 65,535.")
    result = np.empty(allocation.shape[::-1], np.uint16)
    for start in range(0, len(result), 1024):  # in strips, which stay in cache
        result[start : start + 1024] = allocation[:, start : start + 1024].T
    return result


@entry
def _fill_rows(labels: LabelsByRow, first: int, last: int, out: Matrix) -> None:
    for j in range(last):
        other = labels[j]
        for i in range(max(first, j), last):
            own = labels[i]
            together = np.int32(0)
            for t in range(len(own)):
                together = np.int32(together + np.int32(own[t] == other[t]))
            out[i, j] = out[j, i] = together / len(own)


def co_clustering(allocation: Array, progressbar: bool = False) -> Array:
    """The share of draws in which each pair of rows has the same label."""
    n = allocation.shape[1]
    if n > _MOST_ROWS:
        raise ValueError(
            f"The similarity of {n:,} rows would take {8 * n * n / 2**30:,.1f} GiB. Choose at most "
            f"{_MOST_ROWS:,} with `rows`, such as rows=slice(None, None, {-(-n // 2000)})."
        )
    labels = by_row(allocation)
    result = np.empty((n, n))
    with progress("Similarity", n * n, progressbar) as advance:
        for first in range(0, n, 32):
            last = min(first + 32, n)
            _fill_rows(labels, first, last, result)
            advance(last * last - first * first)
    return result


def choose_rows(fit: Fit, rows: Any) -> Array:
    """The positions that the argument `rows` picks. A mask with labels goes by them."""
    n = len(fit.row_index)
    if getattr(rows, "dtype", None) == np.dtype(bool) and np.shape(rows) == (n,):
        rows = read_frame("rows", rows).in_order_of(fit.row_labels).numbers(0) > 0
    try:
        positions = np.arange(n)[rows if isinstance(rows, slice) else np.asarray(rows)]
    except (IndexError, TypeError, ValueError):
        positions = np.arange(0)
    if positions.ndim != 1 or not len(positions):
        raise ValueError(
            f"`rows` must pick some of the {n} rows: pass their positions, a slice or a mask."
        )
    return positions


def similarity(
    idata: Any,
    *,
    rows: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """The posterior probability that two rows are in the same cluster.

    Parameters
    ----------
    idata : InferenceData or DataTree
    rows : positions, slice or mask, optional
        A subset of the rows. More than 16,384 are refused, as the matrix would pass 2 GiB.
    var_name, model, progressbar
        As in `density`. The model is not needed.

    Returns
    -------
    DataArray
        Square. The second dim is the first with ``_bis`` appended. If the mixture has `units`, it
        is of those, and so are the positions in `rows`.
    """
    fit = Fit(idata, var_name, model)
    index = fit.row_index
    allocation = fit["allocation"]
    chosen = slice(None) if rows is None else choose_rows(fit, rows)
    coords = [(dim, index.values[chosen]) for dim in (index.name, f"{index.name}_bis")]
    values = co_clustering(allocation[:, chosen], progressbar)
    return xr.DataArray(values, coords, name="similarity")
