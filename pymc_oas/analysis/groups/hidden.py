"""The warning for groups that a few columns show, and that the others have drowned."""

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.fit.draws import evenly_spaced
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.pieces import fewest_rows
from pymc_oas.analysis.groups.responsibilities import obstacle_to_weighing
from pymc_oas.inputs.parameters import warn
from pymc_oas.kernels.table.table import Table
from pymc_oas.tables.humps import shapes_of, without_outliers

_MOST_ROWS = 3000
_MOST_NAMED = 5


def is_one_group(labels: Array) -> bool:
    """Return whether at most one of these clusters is large enough to be a group."""
    return bool(np.sum(np.bincount(labels) >= fewest_rows(len(labels))) <= 1)


def warn_of_hidden_groups(fit: Fit) -> None:
    """For a fit that has found one group."""
    if obstacle_to_weighing(fit) or not isinstance(table := fit.kernel, Table):
        return
    if (
        table.selects
        or table.has_units
        or not table.core.numeric
        or len(table.core.schema.kept) < 2
    ):
        return
    numbers = table.standardised_numbers(fit.rows[evenly_spaced(fit.n, _MOST_ROWS)])
    titles = table.core.numbers.titles
    if names := [titles[c] for c in shapes_of(without_outliers(numbers)).with_groups]:
        warn(
            f"The fit of {fit.name!r} has one group, but the column(s) {names[:_MOST_NAMED]} show "
            "several by themselves. Columns that have nothing to do with the groups can drown "
            "them. Fit again with TableKernel(select=True), or ignore those columns."
        )
