"""Filling the gaps of a table."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_oas._types import ColumnKey, LabelsLike, Seed, TableLike, Trace
from pymc_oas.analysis.densities.gaps import Gaps
from pymc_oas.analysis.densities.unit_gaps import UnitGaps
from pymc_oas.analysis.fit.covariates import observed_covariates, read_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.fit.new_units import read_new_rows
from pymc_oas.inputs.parameters import whole_number
from pymc_oas.tables.masks import read_mask
from pymc_oas.tables.writing import fill


def _check_fitted_rows_will_do(fit: Fit, **of_new_rows: object) -> None:
    """Refuse a call without `new` if no rows were observed, or an argument is for new rows."""
    if fit.latent:
        raise ValueError("oas.impute needs the rows as `new`, since the mixture is latent.")
    for name, given in of_new_rows.items():
        if given is not None:
            raise ValueError(f"oas.impute needs the rows as `new`, since `{name}` is given.")


def impute(
    idata: Trace,
    new: TableLike | None = None,
    *,
    draws: int | None = None,
    where: TableLike | None = None,
    units: ColumnKey | LabelsLike | None = None,
    covariates: TableLike | None = None,
    random_seed: Seed = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> Any:
    """Return the observed table, or new rows, with the gaps filled.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
    new : table, optional
        Rows in the form of the data. By default the observed ones.
    draws : int, optional
        For multiple imputation: return this many tables, each completed at random under another
        posterior draw. Fit with `TableKernel(effects=True)` for that.
        By default each gap gets its posterior mean, or its likeliest category.
    where : table of booleans, optional
        A mask like the table. Only gaps where it is true are filled, so that those which do not
        apply stay empty.
    units : name or array-like, optional
        For a mixture that has units: the column that says whose each row of `new` is, or a label
        for each row. By default the column that the fitted units came from, and if `new` lacks
        that, each row is a unit of its own. A gap is filled from all rows of its unit that are in
        `new`. So to forecast for a fitted unit, pass its earlier rows too.
    covariates : array-like or dict, optional
        The covariates of the new rows, if the kernel has any: one row for each, or one for all.
        Give several covariates as a dict by name.
    random_seed : int or Generator, optional
        The seed of the random tables, if you ask for `draws`.
    var_name : str, optional
        The name of the mixture. It is needed only if the trace has several.
    model : pm.Model, optional
        The model that was sampled, by default the one in context. It is needed only for a
        `CustomKernel`, or for a trace that was saved in format 1 or 2.
    progressbar : bool, default True
        Whether a long computation shows its progress.

    Returns
    -------
    table, or list of tables
        Of the caller's own type, with its labels and dtypes. Observed cells, and columns that the
        kernel ignores, stay as they are.

    Examples
    --------
    >>> table = oas.datasets.faithful()
    >>> table.loc[:9, "waiting"] = np.nan
    >>> with pm.Model():
    ...     y = oas.Mixture("y", observed=table)
    ...     idata = pm.sample(random_seed=1)
    >>> filled = oas.impute(idata)
    >>> int(filled["waiting"].isna().sum())
    0
    >>> tables = oas.impute(idata, draws=5, random_seed=1)
    >>> len(tables)
    5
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

    gaps: Gaps | UnitGaps
    if own_units is None:
        gaps = Gaps(fit.by_row(), rows, by_key, are_fitted=new is None)
    else:
        gaps = UnitGaps(fit, rows, by_key, own_units, are_fitted=new is None)
    wanted = None if where is None else read_mask("where", where, frame, fit.schema)
    if count is None:
        return fill(fit.schema, frame, gaps.with_means(progressbar), wanted)
    completed = gaps.with_draws(count, np.random.default_rng(random_seed), progressbar)
    return [fill(fit.schema, frame, table, wanted) for table in completed]
