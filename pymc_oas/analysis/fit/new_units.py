"""The units of new rows."""

from dataclasses import replace

import numpy as np

from pymc_oas._types import Array, ColumnKey, LabelsLike, TableLike
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.unit_labels import named_labels, read_units
from pymc_oas.tables.units import Units


def constant_columns(fit: Fit) -> list[int]:
    """Return the kept columns that the model counts once for each unit."""
    if fit.units is None or fit.kernel.title != "TableKernel":
        return []
    return fit.units.constant_columns(fit.all_rows)


def _check_constant(fit: Fit, rows: Array, units: Units) -> None:
    """Refuse new rows in which a unit changes a column that no fitted unit changed."""
    constant = constant_columns(fit)
    changes = np.argwhere(units.vary(rows[:, constant]))
    if len(changes):
        unit, place = changes[0]
        raise ValueError(
            f"In `new`, the column {fit.schema.titles[constant[place]]!r} changes within the unit "
            f"{units.labels.tolist()[unit]!r}, but it was fitted as one that no unit changes. "
            "Check `units`, or keep one value and make the others NaN."
        )


def _shared_units_column(fit: Fit, frame: Frame) -> ColumnKey | None:
    """Return the name of the fitted units' column, if new rows have it too."""
    if fit.units is None or fit.units.name is None:
        return None
    if named_labels(frame, fit.units.name) is None:
        return None
    return fit.units.name


def _measured(fit: Fit, frame: Frame, units: Units) -> Frame:
    """Return the frame without the units' column, where the fitted table had none such."""
    if units.name not in frame.names or fit.schema.is_name(units.name):
        return frame
    return replace(frame, cells=frame.cells.drop(columns=[units.name]))


def read_new_rows(
    fit: Fit, data: TableLike, given: ColumnKey | LabelsLike | None
) -> tuple[Frame, Array, Units | None]:
    """Return new rows as they came, as the model would hold them, and their units.

    `given` is the user's argument `units`. The units are None if each row stands alone.
    """
    frame = fit.schema.frame("new", data)
    if fit.units is None and given is not None:
        raise ValueError(
            f"`units` is given, but {fit.name!r} was fitted without any. Omit it, or sample again "
            "with oas.Mixture(..., units=...)."
        )
    if given is None:
        given = _shared_units_column(fit, frame)
    if given is None:
        return frame, fit.kernel.read_rows(fit.schema, frame), None
    units = read_units(given, frame, len(frame))
    rows = fit.kernel.read_rows(fit.schema, _measured(fit, frame, units))
    _check_constant(fit, rows, units)
    return frame, rows, units
