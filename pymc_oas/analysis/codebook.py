"""How a table is read, as a table that the user can see and edit."""

from dataclasses import replace

import pandas as pd
import pymc as pm

from pymc_oas import _compat
from pymc_oas._types import ColumnKey, LabelsLike, TableLike, Trace
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.table.kernel import TableKernel
from pymc_oas.tables.codebook.recalled import entries_of
from pymc_oas.tables.codebook.sheet import as_sheet
from pymc_oas.tables.frames import read_frame
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.unit_labels import read_units


def _schema_of_table(
    data: TableLike, kernel: object, units: ColumnKey | LabelsLike | None
) -> Schema:
    """Return how a kernel would read a table. With no kernel, that is `TableKernel()`."""
    if kernel is None:
        kernel = TableKernel()
    if isinstance(kernel, pd.DataFrame):
        raise TypeError("`kernel` is a table. Pass a codebook as oas.TableKernel(codebook=...).")
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"`kernel` must be a kernel such as oas.TableKernel(), with the parentheses, not "
            f"{kernel!r}."
        )
    frame = read_frame("observed", data)
    if units is not None:
        frame = replace(frame, units=read_units(units, frame, len(frame)))
    return kernel.read_quietly(frame)


def codebook(
    data: TableLike | Trace,
    kernel: Kernel | None = None,
    *,
    units: ColumnKey | LabelsLike | None = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Return how each column of a table would be read, or how a trace's was, and why.

    It neither samples nor compiles. To overrule a guess, edit a cell and pass the result as
    `TableKernel(codebook=...)`. It survives `to_csv` and `pd.read_csv(index_col=0)`.

    Parameters
    ----------
    data : table, InferenceData or DataTree
        A table that you mean to fit, or the trace of one that was fitted.
    kernel : TableKernel, optional
        For a table: the kernel that would read it. By default `TableKernel()`.
    units : name or array-like, optional
        For a table of repeated measures: the column that says whose each row is, or a label for
        each row. A column that no unit changes then counts once for each unit.
    var_name : str, optional
        For a trace: the name of the mixture. It is needed only if the trace has several.
    model : pm.Model, optional
        For a trace: the model that was sampled, by default the one in context. It is needed only
        for a `CustomKernel`, or for a trace that was saved in format 1 or 2.

    Returns
    -------
    DataFrame
        A row for each column of the table. A cell that does not apply is NaN.

        - `kind`: "real", "positive", "count", "ordinal", "category" or "ignore".
        - `resolution`: the width that the values are rounded to.
        - `lower` and `upper`: bounds that nothing drawn or imputed passes. A value at a bound
          stands for all beyond it.
        - `spikes`: values with a probability of their own, as in `"0; 40; -999 (missing)"`.
        - `follows`: what the column is computed from, as in `"a + b"`, `"a / b ** 2"` or
          `"shop"`. Each of some dummies has `"one_of(p, q, r)"` or `"at_most_one_of(q, r)"`.
        - `why`: the reasons, which say so where a guess was a close call.

    Examples
    --------
    >>> penguins = oas.datasets.penguins()
    >>> book = oas.codebook(penguins)
    >>> book.loc["species", "kind"] = "ignore"
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=oas.TableKernel(codebook=book), observed=penguins)
    >>> book.loc[["species", "island"], "kind"].tolist()
    ['ignore', 'category']
    """
    if _compat.is_trace(data):
        for name, given in {"kernel": kernel, "units": units}.items():
            if given is not None:
                raise ValueError(
                    f"A trace's reading is settled, so it takes no `{name}`. Omit that."
                )
        schema = Fit(data, var_name, model).kernel.schema
    else:
        schema = _schema_of_table(data, kernel, units)
    return as_sheet(entries_of(schema), schema.columns)
