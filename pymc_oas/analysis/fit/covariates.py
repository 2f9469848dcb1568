"""The covariates of the points that a result is asked at."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.tables.frames import Frame, is_table, read_frame

_ALL = slice(None)


def _in_order(given: Any, names: Sequence[Hashable] | None) -> Any:
    """Return a table's columns in the order of those that `pm.Data` was given, if it has them."""
    if not names or not (is_table(given) or isinstance(given, pd.Series)):
        return given
    if isinstance(given, pd.Series):  # one row
        return given[names].to_numpy() if set(given.index) == set(names) else given
    frame = read_frame("covariates", given)
    if set(frame.names) != set(names):
        return given
    return frame.cells[names] if frame.labelled else frame.cells[names].to_numpy()


def read_covariates(
    fit: Fit, given: Any, count: int | None, rows: Frame | None = None
) -> dict[str, Array]:
    """The user's covariates by the kernel's keys: `count` rows of each, or as many as they have."""
    kernel = fit.kernel
    values = fit.some_values()
    keys = kernel.covariates(values, fit.n)
    if not keys:
        if given is not None:
            raise ValueError(f"The kernel of {fit.name!r} has no covariates. Omit `covariates`.")
        return {}
    if given is not None and not isinstance(given, Mapping) and len(keys) == 1:
        given = dict.fromkeys(keys, given)
    if not isinstance(given, Mapping) or given.keys() != keys.keys():
        raise ValueError(
            f"The kernel of {fit.name!r} has the covariates {list(keys)}. Give their values at "
            "the new points as `covariates`: an array if there is one, else a dict by name. "
            "Declare a covariate with pm.Data to choose its name."
        )
    result = {}
    for name, key in keys.items():
        ordered = _in_order(given[name], fit.description.data_columns.get(key))
        result[key] = kernel.read_covariate(ordered, values[key], rows)
    count = count or max(map(len, result.values()))
    for name, key in keys.items():
        if len(result[key]) not in (1, count):
            raise ValueError(
                f"`covariates` has {len(result[key])} rows of {name!r}. Give one row for each of "
                f"the {count} points, or a single row for all."
            )
    return {key: np.broadcast_to(x, (count, *x.shape[1:])) for key, x in result.items()}


def observed_covariates(fit: Fit, rows: Array | slice = _ALL) -> dict[str, Array]:
    """Those of the table's rows, by the kernel's keys."""
    values = fit.some_values()
    return {key: values[key][rows] for key in fit.kernel.covariates(values, fit.n).values()}
