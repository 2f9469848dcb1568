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

_MOST_ROWS = 3000  # enough to show a column's shape
_MOST_NAMED = 5  # columns in the warning


def is_one_group(labels: Array) -> bool:
    """Return whether at most one of these clusters is large enough to be a group."""
    is_large = np.bincount(labels) >= fewest_rows(len(labels))
    return bool(is_large.sum() <= 1)


def warn_of_hidden_groups(fit: Fit) -> None:
    """Warn if some columns show several groups by themselves. The fit must have found just one."""
    if obstacle_to_weighing(fit):
        return
    table = fit.kernel
    if not isinstance(table, Table) or table.selects or table.has_units:
        return
    if not table.core.numeric or len(table.core.schema.kept) < 2:  # nothing can have been drowned
        return
    numbers = table.standardised_numbers(fit.rows[evenly_spaced(fit.n, _MOST_ROWS)])
    titles = table.core.numbers.titles
    shapes = shapes_of(without_outliers(numbers))
    if names := [titles[c] for c in shapes.with_groups]:
        warn(
            f"The fit of {fit.name!r} has one group, but the column(s) {names[:_MOST_NAMED]} show "
            "several by themselves. Columns that have nothing to do with the groups can drown "
            "them. Fit again with TableKernel(select=True), or ignore those columns."
        )
