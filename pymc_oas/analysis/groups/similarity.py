"""How often two rows share a cluster."""

from collections.abc import Sequence
from typing import Annotated, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_oas._types import Array, Trace
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.engine.runtime.native import entry
from pymc_oas.engine.runtime.structs import Matrix
from pymc_oas.progress import progress
from pymc_oas.tables.frames import read_frame

LabelsByRow = Annotated[NDArray[np.uint16], 2]

# Some of the rows: their positions, a slice, or a mask.
RowChoice: TypeAlias = slice | Sequence[int] | Array | pd.Series | xr.DataArray

_MOST_ROWS = 16_384  # the matrix then takes 2 GiB
_SUGGESTED_ROWS = 2000  # in the error for more than that
_STRIP = 1024  # rows that are transposed at once, so that they stay in cache
_BAND = 32  # rows of the matrix that are filled at once, so that their labels stay in cache


def by_row(allocation: Array) -> LabelsByRow:
    """Return a draw by row allocation, transposed so that each row's labels lie together."""
    if allocation.min() < 0 or allocation.max() >= 2**16:
        raise ValueError("The trace's allocation must hold labels from 0 to 65,535.")
    result = np.empty(allocation.shape[::-1], np.uint16)
    for start in range(0, len(result), _STRIP):
        strip = slice(start, start + _STRIP)
        result[strip] = allocation[:, strip].T
    return result


@entry
def _fill_rows(labels: LabelsByRow, first: int, last: int, out: Matrix) -> None:
    """Fill in the similarity of the rows from `first` to `last` with each row before `last`."""
    for j in range(last):
        other = labels[j]
        for i in range(max(first, j), last):
            own = labels[i]
            # A count with no branch, kept in 32 bits, compiles to vector instructions.
            together = np.int32(0)
            for t in range(len(own)):
                together = np.int32(together + np.int32(own[t] == other[t]))
            out[i, j] = out[j, i] = together / len(own)


def co_clustering(allocation: Array, progressbar: bool = False) -> Array:
    """Return the share of draws in which each pair of rows has the same label, as row by row."""
    n = allocation.shape[1]
    if n > _MOST_ROWS:
        gibibytes = 8 * n * n / 2**30
        step = -(-n // _SUGGESTED_ROWS)  # rounded up
        raise ValueError(
            f"The similarity of {n:,} rows would take {gibibytes:,.1f} GiB. Choose at most "
            f"{_MOST_ROWS:,} with `rows`, such as rows=slice(None, None, {step})."
        )
    labels = by_row(allocation)
    result = np.empty((n, n))
    with progress("Similarity", n * n, progressbar) as advance:
        for first in range(0, n, _BAND):
            last = min(first + _BAND, n)
            _fill_rows(labels, first, last, result)
            advance(last * last - first * first)
    return result


def choose_rows(fit: Fit, rows: RowChoice) -> Array:
    """Return the positions that the argument `rows` picks. A mask with labels goes by them."""
    n = len(fit.row_index)
    is_boolean = getattr(rows, "dtype", None) == np.dtype(bool)
    if is_boolean and getattr(rows, "shape", None) == (n,):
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
    idata: Trace,
    *,
    rows: RowChoice | None = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the posterior probability that each two rows are in the same cluster.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
    rows : positions, slice or mask, optional
        A subset of the rows. More than 16,384 are refused, as the matrix would pass 2 GiB.
    var_name : str, optional
        The name of the mixture. It is needed only if the trace has several.
    model : pm.Model, optional
        The model that was sampled, by default the one in context. This function does not need it.
    progressbar : bool, default True
        Whether a long computation shows its progress.

    Returns
    -------
    DataArray
        A square matrix. The second dim is the first with `_bis` appended. If the mixture has
        `units`, it is of those, and so are the positions in `rows`.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     idata = pm.sample(random_seed=1)
    >>> oas.similarity(idata).shape
    (82, 82)
    >>> oas.similarity(idata, rows=slice(10)).shape
    (10, 10)
    """
    fit = Fit(idata, var_name, model)
    index = fit.row_index
    allocation = fit["allocation"]
    chosen = slice(None) if rows is None else choose_rows(fit, rows)
    coords = [(dim, index.values[chosen]) for dim in (index.name, f"{index.name}_bis")]
    values = co_clustering(allocation[:, chosen], progressbar)
    return xr.DataArray(values, coords, name="similarity")
