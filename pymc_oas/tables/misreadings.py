"""Signs that a file was read with the wrong settings, so that a column is not what it seems."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.inputs.parameters import warn

_FEW_NUMBERS = 6  # different ones among other text, which may be labels such as "2a"
_FEWEST_IN_A_TOTAL = 8  # rows above it. Fewer may add up to the last by chance
_TOTAL_ERROR = 1e-6  # relative, within which the last row is the sum of the others
_MOST_EXAMPLES = 3  # in a message
_SEPARATOR = re.compile(r"[;\t|]")
# Text such as "1,234.5", "<0.01", "$12", "(300)" or "45%", without its spaces.
_NUMBER = re.compile(r"[<>(]?[-+\u2212]?[$€£]?[-+]?[\d.,']*\d\.?(e[-+]?\d+)?[-%$€£)]?", re.I)
_WITH_UNIT = re.compile(r"[-+]?[\d.,]*\d([^\W\d]{1,4})")  # such as "12kg"


def unreadable(name: Hashable, problem: str, remedy: str, kind: str = "") -> ValueError:
    """Return the error for a column that would be misread. With a `kind`, the user may insist."""
    if kind:
        remedy += f', or pass TableKernel(kinds={{{name!r}: "{kind}"}}) if you mean it'
    return ValueError(f"The column {name!r} of `observed` {problem}. {remedy}.")


def refuse_whole_lines(name: Hashable, labels: int, rows: int) -> None:
    """Refuse a column of text that has a separator in its name, and mostly different cells."""
    if _SEPARATOR.search(str(name)) and labels > rows / 2:
        problem = "looks like whole lines of a file"
        raise unreadable(name, problem, "Read that again with the right `sep`", "category")


def _have_the_commonest_unit(texts: list[str]) -> Array:
    """Return which texts are a number with the commonest unit. "171a" and "171b" are codes."""
    units = [found[1] if found else "" for found in map(_WITH_UNIT.fullmatch, texts)]
    commonest = max(sorted(set(units) - {""}), key=units.count, default=None)
    return np.array([unit == commonest for unit in units], bool)


def refuse_numbers_as_text(name: Hashable, counts: pd.Series, placeholders: list[str]) -> None:
    """Refuse a column of text that mostly holds numbers.

    `counts` has the number of rows of each text, but for the `placeholders` that stand for a gap.
    """
    texts = [str(label) for label in counts.index]
    compact = ["".join(text.split()) for text in texts]
    is_number = np.array([bool(_NUMBER.fullmatch(text)) for text in compact], bool)
    is_measured = is_number | _have_the_commonest_unit(compact)
    are_all_numbers = is_number.any() and is_number.all()
    fill_most_rows = counts[is_measured].sum() > counts.sum() / 2
    are_most = fill_most_rows and is_measured.sum() > _FEW_NUMBERS
    if not (are_all_numbers or are_most):
        return
    odd = [x for x in texts if x != x.strip() or np.isnan(pd.to_numeric(x, errors="coerce"))]
    culprits = [*placeholders, *odd] or texts
    examples = ", ".join(map(repr, culprits[:_MOST_EXAMPLES]))
    if any(text.endswith("-") for text in odd):
        remedy = "Move each minus sign to the front, convert it with pd.to_numeric"
    else:
        remedy = (
            "Read the file with the right `decimal`, `thousands`, `na_values`, `skiprows` or "
            "`skipinitialspace`, convert it with pd.to_numeric"
        )
    raise unreadable(name, f"holds numbers as text, such as {examples}", remedy, "category")


def _refuse_fields_in_the_index(table: pd.DataFrame) -> None:
    """Refuse a table whose index seems to hold some of the file's fields.

    Where the first line has too few fields, pandas puts all but the last ones in the index.
    """
    index = table.index
    count = table.shape[1]
    if any(index.names) or not count:
        return
    first = table.columns[0]
    # The labels that are left after dropping rows are whole numbers, and a misread file's are text.
    if index.dtype.kind not in "iuM" and count == 1 and _SEPARATOR.search(str(first)):
        problem = "has a whole line of a file as its name, and the ends of lines as its cells"
        raise unreadable(first, problem, "Read it with the right `sep` and `decimal`", "real")
    has_numbers = any(dtype.kind in "iuf" for dtype in table.dtypes)
    if index.nlevels > 1 and count <= 2 and not has_numbers:
        problem = f"stands beside an unnamed index of {index.nlevels} levels, as in a misread file"
        remedy = "Read it with the right `sep`, `decimal` or `skiprows`"
        raise unreadable(first, problem, remedy, "category")


def _ends_in_a_total(column: pd.Series) -> bool:
    """Return whether a column's last value is the sum of those above, none of them negative."""
    values = column.to_numpy(float, na_value=np.nan)
    above = values[:-1]
    above = above[np.isfinite(above) & (above != 0)]
    if len(above) < _FEWEST_IN_A_TOTAL or above.min() < 0:
        return False
    return bool(abs(values[-1] / above.sum() - 1) < _TOTAL_ERROR)


def check_layout(table: pd.DataFrame) -> None:
    """Refuse a table whose header was taken for something else, and warn of a row of totals."""
    _refuse_fields_in_the_index(table)
    for name, column in table.items():
        if column.dtype.kind in "iuf" and _ends_in_a_total(column):
            warn(f"The last row of {name!r} is the sum of the others. If it is a total, drop it.")
            return
