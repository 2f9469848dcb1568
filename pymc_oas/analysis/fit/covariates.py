"""The covariates of the points that a result is asked at."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from pymc_oas._types import Array, TableLike, Values
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.tables.frames import Frame, is_table, read_frame

_ALL = slice(None)


def _in_order(given: TableLike, names: Sequence[Hashable] | None) -> TableLike:
    """Return a table's columns in the order of those that `pm.Data` was given, if it has them."""
    if not names or not (is_table(given) or isinstance(given, pd.Series)):
        return given
    if isinstance(given, pd.Series):  # one row
        return given[names].to_numpy() if set(given.index) == set(names) else given
    frame = read_frame("covariates", given)
    if set(frame.names) != set(names):
        return given
    return frame.cells[names] if frame.labelled else frame.cells[names].to_numpy()


def _by_name(fit: Fit, given: object, names: list[str]) -> Mapping[str, TableLike]:
    """Return the argument `covariates` as a mapping, which must have just these names."""
    if isinstance(given, Mapping):
        if given.keys() == set(names):
            return given
    elif given is not None and len(names) == 1:
        return {names[0]: given}
    raise ValueError(
        f"The kernel of {fit.name!r} has the covariates {names}. Give their values at "
        "the new points as `covariates`: an array if there is one, else a dict by name. "
        "Declare a covariate with pm.Data to choose its name."
    )


def count_rows(covariates: Values) -> int:
    """Return the most rows that any of these covariates has, or 1 if there is none."""
    return max(map(len, covariates.values()), default=1)


def read_covariates(
    fit: Fit, given: TableLike | None, count: int | None, rows: Frame | None = None
) -> dict[str, Array]:
    """Return the user's covariates by the kernel's keys, with `count` rows of each.

    If `count` is None, it is as many rows as they have. `rows` are the points that the covariates
    go with, to which they are matched by row label.
    """
    kernel = fit.kernel
    values = fit.some_values()
    keys = kernel.covariates(values, fit.n)
    if not keys:
        if given is not None:
            raise ValueError(f"The kernel of {fit.name!r} has no covariates. Omit `covariates`.")
        return {}
    by_name = _by_name(fit, given, list(keys))
    result = {}
    for name, key in keys.items():
        ordered = _in_order(by_name[name], fit.description.data_columns.get(key))
        result[key] = kernel.read_covariate(ordered, values[key], rows)
    count = count or count_rows(result)
    for name, key in keys.items():
        if len(result[key]) not in (1, count):
            raise ValueError(
                f"`covariates` has {len(result[key])} rows of {name!r}. Give one row for each of "
                f"the {count} points, or a single row for all."
            )
    return {key: np.broadcast_to(x, (count, *x.shape[1:])) for key, x in result.items()}


def observed_covariates(fit: Fit, rows: Array | slice = _ALL) -> dict[str, Array]:
    """Return the covariates of some of the table's rows, by the kernel's keys."""
    values = fit.some_values()
    keys = fit.kernel.covariates(values, fit.n).values()
    return {key: values[key][rows] for key in keys}
