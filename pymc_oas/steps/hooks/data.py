"""`pm.Data` keeps only a table's numbers, so its columns' names are noted on the way."""

from typing import Any

import pandas as pd
from pymc import data

from pymc_oas.graph.column_names import remember
from pymc_oas.steps.hooks.wrapping import Hook, Original, locals_of


def _convert(original: Original, **arguments: Any) -> Any:
    """Note the columns of a DataFrame that `pm.Data` is about to turn into an array."""
    table = arguments["data"]
    if isinstance(table, pd.DataFrame):
        columns = table.columns.tolist()
        caller = locals_of(data.Data)
        if caller.get("value") is table and caller.get("model") is not None:
            remember(caller["model"], caller["name"], columns)
    return original(**arguments)


HOOKS = [Hook(data, "convert_data", _convert, ("data",))]
