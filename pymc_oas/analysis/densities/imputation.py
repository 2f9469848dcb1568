"""Filling the gaps of a table."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_oas.analysis.densities.gaps import Gaps
from pymc_oas.analysis.densities.unit_gaps import UnitGaps
from pymc_oas.analysis.fit.covariates import observed_covariates, read_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.fit.new_units import read_new_rows
from pymc_oas.inputs.parameters import whole_number
from pymc_oas.tables.masks import read_mask
from pymc_oas.tables.writing import fill


def _check_fitted_rows_will_do(fit: Fit, **of_new_rows: object) -> None:
    causes = ["the mixture is latent"] if fit.latent else []
    causes += [f"`{name}` is given" for name, given in of_new_rows.items() if given is not None]
    if causes:
        raise ValueError(f"oas.impute needs the rows as `new`, since {causes[0]}.")


def impute(
    idata: Any,
    new: Any = None,
    *,
    draws: int | None = None,
    where: Any = None,
    units: Any = None,
    covariates: Any = None,
    random_seed: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> Any:
    """Fill the gaps of the observed table, or of new rows.

    Parameters
    ----------
    idata : InferenceData or DataTree
    new : table, optional
        Rows in the form of the data. By default the observed ones.
    draws : int, optional
        For multiple imputation: return this many tables, each completed at random under another
        posterior draw. Fit with ``TableKernel(effects=True)`` for that.
        By default each gap gets its posterior mean, or its likeliest category.
    where : table of booleans, optional
        A mask like the table. Only gaps where it is true are filled, so that those which do not
        apply stay empty.
    units : name or array-like, optional
        Whose the rows of `new` are, as in `classify`. A gap is filled from all rows of its unit
        that are in `new`. So to forecast for a fitted unit, pass its earlier rows too.
    random_seed : int or Generator, optional
        For `draws`.
    covariates, var_name, model, progressbar
        As in `density`. The covariates are those of `new`.

    Returns
    -------
    table, or list of tables
        Of the caller's own type, with its labels and dtypes. Observed cells, and columns that the
        kernel ignores, stay as they are.

    Examples
    --------
    >>> filled = oas.impute(idata)
    >>> tables = oas.impute(idata, draws=20, random_seed=1)
    >>> some = oas.impute(idata, where=table.isna().assign(moved_at=table["has_moved"]))
    """
    fit = Fit(idata, var_name, model)
    count = None if draws is None else whole_number("draws", draws)
    if new is None:
        _check_fitted_rows_will_do(fit, covariates=covariates, units=units)
        frame = fit.table()
        rows = fit.all_rows
        own_units = fit.units
        by_key = observed_covariates(fit)
    else:
        frame, rows, own_units = read_new_rows(fit, new, units)
        by_key = read_covariates(fit, covariates, len(rows), frame)
    if own_units is None:
        gaps: Gaps | UnitGaps = Gaps(fit.by_row(), rows, by_key, are_fitted=new is None)
    else:
        gaps = UnitGaps(fit, rows, by_key, own_units, are_fitted=new is None)
    wanted = None if where is None else read_mask("where", where, frame, fit.schema)
    if count is None:
        return fill(fit.schema, frame, gaps.with_means(progressbar), wanted)
    completed = gaps.with_draws(count, np.random.default_rng(random_seed), progressbar)
    return [fill(fit.schema, frame, rows, wanted) for rows in completed]
