"""New observations from the posterior predictive distribution."""

from collections.abc import Iterable

import numpy as np
import pymc as pm
import xarray as xr

from pymc_oas._types import Array, Seed, TableLike, Trace, Values
from pymc_oas.analysis.densities.points import page_size, pages
from pymc_oas.analysis.fit.components import Components
from pymc_oas.analysis.fit.covariates import count_rows, read_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.engine.evaluation import draw_base_atoms
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.inputs.parameters import whole_number

_NUMBERS_AT_ONCE = 2**21  # in the atoms of the rows that are drawn together
_NEW = -1  # in place of a component, for a row that opens a new cluster
_SEEDS = 2**62  # how many a seed for the engine is drawn from


def _pick_components(parts: Components, size: int, rng: np.random.Generator) -> Array:
    """Return the position of each new row's component, or `_NEW`, as draw by row."""
    picks = np.empty((len(parts.sizes), size), np.int64)
    for t, k in enumerate(parts.sizes):
        cumulative = np.cumsum(parts.weights[parts.starts[t] : parts.starts[t + 1]])
        total = cumulative[-1] + parts.leftover[t]
        slot = cumulative.searchsorted(rng.random(size) * total)
        picks[t] = np.where(slot < k, parts.starts[t] + slot, _NEW)
    return picks


def _with_new_atoms(fit: Fit, atoms: Array, picks: Array, rng: np.random.Generator) -> Array:
    """Return the atoms and one from the base for each `_NEW` pick, and point those picks there."""
    is_new = picks == _NEW
    native = fit.kernel.build()
    stream = Random().seed(rng)
    batches = [atoms]
    for draws, values in fit.runs():
        if count := int(is_new[draws].sum()):
            fit.kernel.configure(native, values)
            batches.append(draw_base_atoms(native, stream, count))
    pool = np.concatenate(batches)
    picks[is_new] = np.arange(len(atoms), len(pool))
    return pool


def draw_new_rows(fit: Fit, size: int, covariates: Values, rng: np.random.Generator) -> Array:
    """Return `size` new rows for each draw, as the model holds them: draw by point by column."""
    kernel = fit.kernel
    parts = Components(fit)
    all_picks = _pick_components(parts, size, rng)
    runs: Iterable[tuple[slice, Values]]
    if kernel.is_conjugate:
        # Only the base depends on the draw, so once the new atoms are drawn all rows go together.
        pool = _with_new_atoms(fit, parts.atoms, all_picks, rng)
        runs = [(slice(None), fit.some_values())]
    else:
        pool = parts.atoms
        runs = fit.runs()

    drawn = []
    for draws, values in runs:
        picks = all_picks[draws].ravel()
        at_once = min(len(picks), 1 + _NUMBERS_AT_ONCE // parts.numbers_each)
        if covariates:
            at_once = page_size(fit, at_once, has_covariates=True)
        for where, items in pages(len(picks), at_once):
            atoms = pool[picks[items]]
            is_new = picks[items] == _NEW
            if is_new.any():
                atoms[is_new] = kernel.draw_atoms(values, int(is_new.sum()), rng.integers(_SEEDS))
            draw, point = np.divmod(items, size)
            given = {**values, **{key: x[point] for key, x in covariates.items()}}
            named = {**kernel.split(atoms), **parts.shared(draw)}
            rows = kernel.draw_rows(given, named, rng)
            drawn.append(rows[: where.stop - where.start])  # without the page's padding
    return np.concatenate(drawn).reshape(len(fit), size, -1)


def predict(
    idata: Trace,
    size: int | None = None,
    *,
    covariates: TableLike | None = None,
    random_seed: Seed = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Draw new observations, which may open new clusters.

    Given a posterior draw, the rows are independent draws from its `density`. So two rows that
    both fall in the leftover mass never share their new cluster.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
    size : int, optional
        How many rows for each posterior draw. By default 1, or one for each row of `covariates`.
    covariates : array-like or dict, optional
        The covariates of the new rows, if the kernel has any: one row for each, or one for all.
        Give several covariates as a dict by name.
    random_seed : int or Generator, optional
        The seed of the new rows.
    var_name : str, optional
        The name of the mixture. It is needed only if the trace has several.
    model : pm.Model, optional
        The model that was sampled, by default the one in context. It is needed only for a
        `CustomKernel`, or for a trace that was saved in format 1 or 2.

    Returns
    -------
    DataArray with dims (chain, draw, point)
        The new rows. If the data have columns, those are a further dim.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     idata = pm.sample(random_seed=1)
    >>> new = oas.predict(idata, 10, random_seed=1)
    >>> new.dims
    ('chain', 'draw', 'point')
    >>> new.sizes["point"]
    10
    """
    fit = Fit(idata, var_name, model)
    if size is not None:
        size = whole_number("size", size)
    by_key = read_covariates(fit, covariates, size)
    size = size or count_rows(by_key)
    rows = draw_new_rows(fit, size, by_key, np.random.default_rng(random_seed))
    coords = {"point": np.arange(size)} | fit.column_coords
    return fit.by_draw(fit.schema.decode(rows), tuple(coords), **coords)
