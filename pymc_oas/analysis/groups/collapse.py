"""The warning for clusters that show tied values, and not groups."""

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.inputs.parameters import warn
from pymc_oas.tables.guesses.repeats import collapsed_columns, remedy


def warn_of_collapse(fit: Fit, labels: Array) -> None:
    """Warn if many of these clusters have a single value in some measured column."""
    try:
        measured = {} if fit.latent else fit.schema.measured(fit.rows)
    except (TypeError, ValueError):  # the trace lacks its model, or some rows
        return
    if tied := collapsed_columns(measured, labels):
        warn(
            f"Many clusters of {fit.name!r} have collapsed onto tied values of {tied}, so they "
            "show the ties and not groups. If the values are rounded, give their `resolution`. "
            f"{remedy()}"
        )
