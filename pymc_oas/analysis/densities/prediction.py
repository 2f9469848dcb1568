"""New observations from the posterior predictive distribution."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_oas._types import Array
from pymc_oas.analysis.densities.points import page_size, pages
from pymc_oas.analysis.fit.components import Components
from pymc_oas.analysis.fit.covariates import read_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.engine.evaluation import draw_base_atoms
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.inputs.parameters import Values, whole_number

_NUMBERS_AT_ONCE = 2**21  # of the atoms


def _pick_components(parts: Components, size: int, rng: np.random.Generator) -> Array:
    """For each draw and new row, the position of its component, or -1 for a new one."""
    picks = np.empty((len(parts.sizes), size), np.int64)
    for t, k in enumerate(parts.sizes):
        cumulative = np.cumsum(parts.weights[parts.starts[t] : parts.starts[t + 1]])
        j = cumulative.searchsorted(rng.random(size) * (cumulative[-1] + parts.leftover[t]))
        picks[t] = np.where(j < k, parts.starts[t] + j, -1)
    return picks


def draw_new_rows(fit: Fit, size: int, covariates: Values, rng: np.random.Generator) -> Array:
    """Rows as the model holds them, draw by point."""
    kernel = fit.kernel
    parts = Components(fit)
    drawn = []
    all_picks = _pick_components(parts, size, rng)
    runs = fit.runs()
    pool = parts.atoms
    if kernel.is_conjugate:
        # Only the base depends on the draw, so once the new atoms are drawn all rows go together.
        new = [pool]
        native = kernel.build()
        stream = Random().seed(rng)
        for draws, values in runs:
            if count := int(np.sum(all_picks[draws] < 0)):
                kernel.configure(native, values)
                new.append(draw_base_atoms(native, stream, count))
        is_new = all_picks < 0
        pool = np.concatenate(new)
        all_picks[is_new] = np.arange(len(parts.atoms), len(pool))
        runs = iter([(slice(None), fit.some_values())])
    for draws, values in runs:
        picks = all_picks[draws].ravel()
        at_once = min(len(picks), 1 + _NUMBERS_AT_ONCE // parts.numbers_each)
        at_once = page_size(fit, at_once, True) if covariates else at_once
        for where, items in pages(len(picks), at_once):
            atoms = pool[picks[items]]
            is_new = picks[items] < 0
            if is_new.any():
                atoms[is_new] = kernel.draw_atoms(values, int(is_new.sum()), rng.integers(2**62))
            given = {**values, **{key: rows[items % size] for key, rows in covariates.items()}}
            rows = kernel.draw_rows(
                given, {**kernel.split(atoms), **parts.shared(items // size)}, rng
            )
            drawn.append(rows[: where.stop - where.start])
    return np.concatenate(drawn).reshape(len(fit), size, -1)


def predict(
    idata: Any,
    size: int | None = None,
    *,
    covariates: Any = None,
    random_seed: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Draw new observations, which may open new clusters.

    Given a posterior draw, the rows are independent draws from its `density`. So two rows that
    both fall in the leftover mass never share their new cluster.

    Parameters
    ----------
    idata : InferenceData or DataTree
    size : int, optional
        How many for each posterior draw. By default 1, or one for each row of `covariates`.
    random_seed : int or Generator, optional
    covariates, var_name, model
        As in `density`.

    Returns
    -------
    DataArray with dims (chain, draw, point), and the data's columns if they have any
    """
    fit = Fit(idata, var_name, model)
    size = None if size is None else whole_number("size", size)
    given = read_covariates(fit, covariates, size)
    size = size or max(map(len, given.values()), default=1)
    rows = draw_new_rows(fit, size, given, np.random.default_rng(random_seed))
    coords = {"point": np.arange(size)} | fit.column_coords
    return fit.by_draw(fit.schema.decode(rows), tuple(coords), **coords)
