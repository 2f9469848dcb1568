"""`pm.Data` keeps only a table's numbers, so its columns' names are noted on the way."""

from typing import Any

import pandas as pd
from pymc import data

from pymc_oas.graph.column_names import remember
from pymc_oas.steps.hooks.wrapping import Hook, locals_of


def _convert(original: Any, **arguments: Any) -> Any:
    table = arguments["data"]
    if isinstance(table, pd.DataFrame):
        columns = table.columns.tolist()
        caller = locals_of(data.Data)
        if caller.get("value") is table and caller.get("model") is not None:
            remember(caller["model"], caller["name"], columns)
    return original(**arguments)


HOOKS = [Hook(data, "convert_data", _convert, ("data",))]
