"""Reading what a user gives for each fitted row: labels as `partition`, or a table to relate."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_oas._types import Array, LabelsLike, TableLike
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.inputs.parameters import warn
from pymc_oas.tables.columns import check_whole
from pymc_oas.tables.frames import Frame, is_numeric, read_frame
from pymc_oas.tables.labels import in_order, is_default, positions_of, storable

_MOST_LABELS = 50  # of an outcome
_FEWEST_IDENTIFIERS = 5  # so many labels, if all differ, are taken for identifiers
_MOSTLY = 0.5  # a column of text is refused if more than this share of it reads as numbers
_DIMS = ("chain", "draw", "cluster")  # of every result


def _codes(column: pd.Series) -> tuple[Array, Array]:
    """Return the labels that occur, in order, and each cell's position among them, or -1."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = column.cat.remove_unused_categories().cat.categories.tolist()
    else:
        labels = in_order(column.dropna().unique().tolist())
    codes = pd.Index(labels, dtype=object).get_indexer(column.astype(object))
    return storable(labels), codes


def _for_each_unit(fit: Fit, frame: Frame) -> Frame | None:
    """Return the frame in the order of the units, if it has a row for each of those."""
    units = fit.units
    if units is None or len(frame) >= len(units.codes):
        return None
    if units.name in frame.names and len(frame.names) > 1:
        frame = replace(frame, cells=frame.cells.set_index(units.name), labelled=True)
    positions = positions_of(units.labels, frame.cells.index) if frame.labelled else None
    if positions is not None:
        return replace(frame, cells=frame.cells.iloc[positions])
    # Without labels, the order that is meant is clear only if the units appear in sorted order.
    is_in_order = units.labels.is_monotonic_increasing and is_default(frame.cells.index)
    if is_in_order and len(frame) == len(units):
        return frame
    raise ValueError(
        f"`{frame.argument}` has {len(frame):,} rows, and they do not match the {len(units):,} "
        f"units by label. Index it by the units' labels, or give a row for each of the "
        f"{len(units.codes):,} fitted rows."
    )


def read_labels(fit: Fit, given: LabelsLike) -> tuple[Array, Array]:
    """Return the names of a partition's groups, and each row's position among them."""
    frame = read_frame("partition", given)
    if fit.units is None:
        return _read_labels(fit, frame.in_order_of(fit.row_labels))
    by_unit = _for_each_unit(fit, frame)
    if by_unit is not None:
        return _read_labels(fit, by_unit)
    names, labels = read_labels(fit.by_row(), given)
    is_split = fit.units.vary(labels)
    if is_split.any():
        raise ValueError(
            f"`partition` splits the unit {fit.units.labels[is_split].tolist()[0]!r}, whose rows "
            "share one cluster. Give all of them one label."
        )
    return names, labels[fit.units.first_rows]


def _read_labels(fit: Fit, frame: Frame) -> tuple[Array, Array]:
    """Return the names and positions for `read_labels`, from a frame in the fitted order."""
    frame = frame.refuse_gaps()
    remedy = "Pass oas.groups(idata), or a name or a whole number for each row."
    if frame.ndim > 1 or len(frame) != len(fit.row_index):
        raise ValueError(
            f"`partition` has shape {frame.cells.shape[: frame.ndim]}, but needs a label for each "
            f"of the {len(fit.row_index):,} rows. {remedy}"
        )
    column = frame.column(0)
    if is_numeric(column) or column.dtype.kind == "b":
        numbers = check_whole("partition", frame.numbers(0), remedy).astype(np.int64)
        names, labels = np.unique(numbers, return_inverse=True)
        return names, labels
    return _codes(column)


@dataclass(frozen=True)
class Outcome:
    """A column that was not fitted."""

    name: str
    values: Array  # row by entry, with NaN in the gaps: the number, or a 0 or 1 for each label
    labels: Array | None = None

    @property
    def dim(self) -> str:
        """The name of the dim that its labels lie along, in a result."""
        return f"{self.name}_label"

    @property
    def seen(self) -> Array:
        """Which rows have a value."""
        return ~np.isnan(self.values[:, 0])

    @property
    def centre(self) -> Array:
        """The mean of each entry."""
        return np.asarray(self.values[self.seen].mean(axis=0))

    @property
    def offsets(self) -> Array:
        """The values less their centre, with 0 in the gaps."""
        return np.nan_to_num(self.values - self.centre)

    @property
    def is_binary(self) -> bool:
        """Whether every value is 0 or 1, so that a mean is a share."""
        return bool(np.isin(self.values[self.seen], (0, 1)).all())


def _unreadable(name: str, problem: str) -> ValueError:
    """Return the error for a column of `table` that has this problem."""
    return ValueError(f"The column {name!r} of `table` {problem}.")


def _check_text(name: str, cells: pd.Series) -> None:
    """Refuse cells that are not text, or are numbers written as text. They must have no gaps."""
    kind = pd.api.types.infer_dtype(cells)
    if kind not in ("string", "mixed-integer", "mixed") or not all(map(np.isscalar, cells)):
        raise _unreadable(name, f"holds {kind} values. Convert it to numbers or to labels")
    as_numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
    if as_numbers.notna().mean() > _MOSTLY:
        raise _unreadable(
            name,
            'holds numbers as text. Convert it with pd.to_numeric, or with .astype("category") '
            "if they are labels",
        )


def _read_outcome(frame: Frame, c: int, name: str) -> Outcome:
    """Return the frame's column c as an outcome of numbers or of labels."""
    column = frame.column(c)
    cells = column.dropna()
    if cells.empty:
        raise _unreadable(name, "has no value in the fitted rows. Drop it")
    if is_numeric(column) or cells.infer_objects().dtype.kind == "b":
        return Outcome(name, frame.numbers(c)[:, None])
    if not isinstance(column.dtype, pd.CategoricalDtype):
        _check_text(name, cells)
    labels, codes = _codes(column)
    is_identifier = len(labels) == len(cells) and len(cells) >= _FEWEST_IDENTIFIERS
    if len(labels) > _MOST_LABELS or is_identifier:
        raise _unreadable(
            name,
            f"has {len(labels):,} different labels, like an identifier or free text. Drop it, or "
            f"pool them into at most {_MOST_LABELS}",
        )
    is_label = codes[:, None] == np.arange(len(labels))
    return Outcome(name, np.where(codes[:, None] < 0, np.nan, is_label), labels)


def _in_the_fitted_order(fit: Fit, table: TableLike) -> Frame:
    """Return the table's row for each fitted row, in their order."""
    given = read_frame("table", table)
    frame = given.in_order_of(fit.row_labels)
    n = len(fit.row_index)
    if len(frame) != n:
        raise ValueError(
            f"`table` has {len(frame):,} rows, but {n:,} were fitted. Give one for each, with NaN "
            "where a value is not known, as `reindex` does."
        )
    if len(given) > n:
        warn(
            f"`table` has {len(given):,} rows, but {n:,} were fitted. Those with the fitted rows' "
            "labels are used. To confirm that they are the same rows, select them first."
        )
    return frame


def _warn_of_fitted_columns(fit: Fit, frame: Frame) -> None:
    """Warn if the frame has columns that the groups were found from."""
    try:
        schema = fit.schema
    except TypeError:  # the trace lacks its model
        return
    if not (schema.named and frame.named):
        return
    fitted = [column.name for column in schema.kept]
    if again := [name for name in frame.names if name in fitted]:
        warn(
            f"`table` has {again}, which the groups were found from, so `relate` is not sound for "
            "them. Read those from the groups' `posterior`."
        )


def read_outcomes(fit: Fit, table: TableLike) -> list[Outcome]:
    """Return the columns of a table that has a row for each fitted one."""
    by_unit = _for_each_unit(fit, read_frame("table", table))
    frame = _in_the_fitted_order(fit.by_row(), table) if by_unit is None else by_unit
    _warn_of_fitted_columns(fit, frame)
    is_nameless = frame.ndim == 1 and not frame.named
    names = ["value"] if is_nameless else [str(name) for name in frame.names]
    outcomes = [_read_outcome(frame, c, name) for c, name in enumerate(names)]
    dims = {*_DIMS, *(outcome.dim for outcome in outcomes if outcome.labels is not None)}
    if clashes := dims.intersection(names):
        raise _unreadable(next(iter(clashes)), "has the name of a dim of the result. Rename it")
    if fit.units is not None and by_unit is None:
        return [replace(x, values=fit.units.means(x.values)) for x in outcomes]
    return outcomes
