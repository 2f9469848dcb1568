"""Which columns are no measurement, and which would be misread as they stand."""

import datetime
import re
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.inputs.parameters import warn
from pymc_oas.tables.frames import Frame, is_number
from pymc_oas.tables.guesses.categories import FEW, are_labels
from pymc_oas.tables.times import time_kind

MOST_CATEGORIES = 200
DATES = "dates or times"

_PLACEHOLDER = re.compile(
    r"[?*_.\-\u2013\u2014]*|#?n[/.]?a\.?|nan|null|missing|#\w+(/0)?[!?]", re.I
)
_SEPARATOR = re.compile(r"[;\t|]")
_NUMBER = re.compile(r"[<>(]?[-+\u2212]?[$€£]?[-+]?[\d.,']*\d\.?(e[-+]?\d+)?[-%$€£)]?", re.I)
_WITH_UNIT = re.compile(r"[-+]?[\d.,]*\d([^\W\d]{1,4})")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|(19|20)\d\d[-/](0\d|1[012])$|\d{{1,2}}:\d\d"
    rf"|\d{{1,2}}[-/ ]?{_MONTH}[-/ ,]*\d{{2,4}}|{_MONTH}[-/ ]\d{{1,4}}).*",
    re.I,
)
_IDENTIFIER = re.compile(
    r"(?i:(^|[\W_])(id|subject|subj|patient|person|participant|nr)$|^id[\W_])|[a-z](Id|ID)$"
)


def unreadable(name: Hashable, problem: str, remedy: str, kind: str = "") -> ValueError:
    """The error for a column that would be misread."""
    override = f', or pass TableKernel(kinds={{{name!r}: "{kind}"}}) if you mean it' * bool(kind)
    return ValueError(f"The column {name!r} of `observed` {problem}. {remedy}{override}.")


def is_numeric(column: pd.Series) -> bool:
    """Whether every value that is there is a number, and not a boolean or a categorical."""
    if column.dtype == object:
        values = column.dropna()
        return bool(is_number(values.to_numpy()).all()) and values.infer_objects().dtype != bool
    return column.dtype.kind in "iuf"


def _screen_text(name: Hashable, column: pd.Series) -> str | None:
    counts = column.value_counts(sort=False)
    sample = counts.iloc[:2000]
    texts = [str(label) for label in sample.index]
    real = np.array([not _PLACEHOLDER.fullmatch(text.strip()) for text in texts])

    def matching(test: Callable[[str], object]) -> Array:
        return np.array([bool(test(text)) for text in texts]) & real

    def mostly(found: Array) -> bool:
        return bool(sample[found].sum() > sample[real].sum() / 2)

    if _SEPARATOR.search(str(name)) and len(counts) > counts.sum() / 2:
        problem = "looks like whole lines of a file"
        raise unreadable(name, problem, "Read that again with the right `sep`", "category")
    if mostly(matching(lambda text: _DATE.fullmatch(text.strip()))):
        return DATES
    if len(counts) > FEW and _IDENTIFIER.search(str(name)):
        return "an identifier"
    numeric = matching(lambda text: _NUMBER.fullmatch("".join(text.split())))
    units = [
        found and found[1] for found in (_WITH_UNIT.fullmatch("".join(x.split())) for x in texts)
    ]
    unit = max(set(units) - {None}, key=units.count, default="")  # "171a" and "171b" are codes
    measured = numeric | np.array([own == unit for own in units])
    if (numeric.any() and numeric[real].all()) or (mostly(measured) and measured.sum() > FEW):
        odd = [
            text
            for text in texts
            if text != text.strip() or np.isnan(pd.to_numeric(text, errors="coerce"))
        ]
        problem = f"holds numbers as text, such as {', '.join(map(repr, (odd or texts)[:3]))}"
        remedy = (
            "Read the file with the right `decimal`, `thousands`, `na_values`, `skiprows` or "
            "`skipinitialspace`, convert it with pd.to_numeric"
        )
        if any(text.endswith("-") and text[:-1].strip("-") for text in odd):
            remedy = "Move each minus sign to the front, convert it with pd.to_numeric"
        raise unreadable(name, problem, remedy, "category")
    if not real.all() and not _too_many(len(counts), counts.sum()):
        warn(
            f"The column {name!r} has the category {texts[real.argmin()]!r}. If that stands for a "
            "missing value, list it in `na_values`, or replace it with NaN."
        )
    return _too_many(len(counts), counts.sum())


def _too_many(labels: int, rows: float) -> str | None:
    if labels == rows >= 5 or labels > max(10, rows / 2):
        return f"{labels:,} different texts, like an identifier or free text"
    return (
        f"{labels:,} labels, and the limit is {MOST_CATEGORIES}"
        if labels > MOST_CATEGORIES
        else None
    )


def _screen_numbers(name: Hashable, values: Array) -> str | None:
    if len(values) < 8 or np.any(values != np.round(values)):
        return None
    steps = np.diff(np.sort(values))
    in_order = np.all(np.diff(values) > 0) and len(values) >= 20 and np.median(steps) == 1
    if steps.min() == 1 and (steps.max() == 1 or in_order or str(name).startswith("Unnamed: ")):
        return "it just counts the rows"
    if _IDENTIFIER.search(str(name)):
        return "an identifier"
    months, days = values // 100 % 100, values % 100
    is_date = values.min() > 19e6 and values.max() < 21e6 and np.all((months <= 12) & (days <= 31))
    return DATES if is_date else None


def why_set_aside(frame: Frame, c: int, is_measured: bool) -> str | None:
    """None for a measurement. It raises an error for what would be misread."""
    name, column = frame.names[c], frame.column(c)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = len(column.cat.categories)
        return _too_many(levels, np.inf) or _too_many(column.nunique(), max(column.count(), 11))
    first = column.dropna().iloc[0]
    if time_kind(column) or isinstance(first, datetime.time):
        return DATES
    if not isinstance(first, Hashable) or column.dtype.kind == "c":
        return f"values such as {first!r:.30}"
    if not is_numeric(column):
        return _screen_text(name, column)
    values = frame.numbers(c)
    values = values[~np.isnan(values)]
    return None if is_measured or are_labels(values).value else _screen_numbers(name, values)


def check_layout(frame: pd.DataFrame) -> None:
    """Signs that a file's header or its last line was taken for something else."""
    index, numeric = frame.index, frame.loc[:, [x.kind in "iuf" for x in frame.dtypes]]
    # Where the first line has too few fields, pandas puts all but the last ones in the index.
    has_unnamed_index = not any(index.names)
    # The labels that are left after dropping rows are whole numbers, and a misread file's are text.
    has_stray_fields = has_unnamed_index and index.dtype.kind not in "iuM"
    if has_stray_fields and frame.shape[1] == 1 and _SEPARATOR.search(str(frame.columns[0])):
        problem = "has a whole line of a file as its name, and the ends of lines as its cells"
        raise unreadable(
            frame.columns[0], problem, "Read it with the right `sep` and `decimal`", "real"
        )
    if index.nlevels > 1 and has_unnamed_index and 0 < frame.shape[1] <= 2 and numeric.empty:
        problem = f"stands beside an unnamed index of {index.nlevels} levels, as in a misread file"
        remedy = "Read it with the right `sep`, `decimal` or `skiprows`"
        raise unreadable(frame.columns[0], problem, remedy, "category")
    for name, column in numeric.items():
        values = column.to_numpy(float, na_value=np.nan)
        above = values[:-1][np.isfinite(values[:-1]) & (values[:-1] != 0)]
        if len(above) >= 8 and above.min() > 0 and abs(values[-1] / above.sum() - 1) < 1e-6:
            warn(f"The last row of {name!r} is the sum of the others. If it is a total, drop it.")
            break
