"""Which columns are no measurement: identifiers, row counters, free text and dates."""

import datetime
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.inputs.parameters import warn
from pymc_oas.tables.codebook.labels import MOST_CATEGORIES
from pymc_oas.tables.frames import Frame, is_numeric
from pymc_oas.tables.guesses.categories import FEW, are_labels
from pymc_oas.tables.misreadings import refuse_numbers_as_text, refuse_whole_lines
from pymc_oas.tables.times import time_kind

# Two of the reasons to leave a column out.
DATES = "dates or times"
IDENTIFIER = "an identifier"

_MOST_TEXTS = 2000  # different ones, that are looked at
_FEWEST_NAMES = 5  # rows whose texts all differ, from which those are names
_SURELY_LABELS = 10  # different texts, up to which they are labels unless no two rows share one
_FEWEST_COUNTED = 8  # rows, for a counter
_FEWEST_IN_ORDER = 20  # rows, for a counter with some of them left out
_EARLIEST_DATE = 1900_00_00  # as a whole number of the form YYYYMMDD
_LATEST_DATE = 2100_00_00

# Text that often stands for a gap, such as "?", "--", "n/a" or a spreadsheet's "#DIV/0!".
_PLACEHOLDER = re.compile(
    r"[?*_.\-\u2013\u2014]*|#?n[/.]?a\.?|nan|null|missing|#\w+(/0)?[!?]", re.I
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# Text such as "2024-01-31", "2024-01", "9:30", "31 Jan 2024" or "Jan 2024".
_DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|(19|20)\d\d[-/](0\d|1[012])$|\d{{1,2}}:\d\d"
    rf"|\d{{1,2}}[-/ ]?{_MONTH}[-/ ,]*\d{{2,4}}|{_MONTH}[-/ ]\d{{1,4}}).*",
    re.I,
)
# A column's name such as "id", "patient", "order_nr", "id_firm" or "userId".
_IDENTIFIER = re.compile(
    r"(?i:(^|[\W_])(id|subject|subj|patient|person|participant|nr)$|^id[\W_])|[a-z](Id|ID)$"
)


def _why_too_many(labels: int, rows: int) -> str | None:
    """Return why so many different labels, in so many rows, make no category, or None."""
    all_differ = labels == rows and rows >= _FEWEST_NAMES
    most_differ = labels > max(_SURELY_LABELS, rows / 2)
    if all_differ or most_differ:
        return f"{labels:,} different texts, like an identifier or free text"
    return _why_past_the_limit(labels)


def _why_past_the_limit(labels: int) -> str | None:
    """Return the reason to leave out a column that has more labels than the limit, or None."""
    if labels > MOST_CATEGORIES:
        return f"{labels:,} labels, and the limit is {MOST_CATEGORIES}"
    return None


def _screen_categorical(column: pd.Series) -> str | None:
    """Return why a pandas categorical is no measurement, or None."""
    # The user has called these labels, so a few rows with one each are no identifier.
    rows = max(column.count(), _SURELY_LABELS + 1)
    return _why_past_the_limit(len(column.cat.categories)) or _why_too_many(column.nunique(), rows)


def _screen_text(name: Hashable, column: pd.Series) -> str | None:
    """Return why a column of text is no measurement, or None. Refuse one that was misread."""
    counts = column.value_counts(sort=False)
    refuse_whole_lines(name, len(counts), counts.sum())
    some = counts.iloc[:_MOST_TEXTS]
    is_placeholder = np.array([bool(_PLACEHOLDER.fullmatch(str(x).strip())) for x in some.index])
    placeholders = [str(label) for label in some.index[is_placeholder]]
    some = some[~is_placeholder]

    is_date = np.array([bool(_DATE.fullmatch(str(x).strip())) for x in some.index], bool)
    if some[is_date].sum() > some.sum() / 2:
        return DATES
    if len(counts) > FEW and _IDENTIFIER.search(str(name)):
        return IDENTIFIER
    refuse_numbers_as_text(name, some, placeholders)
    why = _why_too_many(len(counts), counts.sum())
    if placeholders and not why:
        warn(
            f"The column {name!r} has the category {placeholders[0]!r}. If that stands for a "
            "missing value, list it in `na_values`, or replace it with NaN."
        )
    return why


def counts_the_rows(name: Hashable, values: Array) -> bool:
    """Return whether whole numbers are all different, and consecutive or nearly so."""
    steps = np.diff(np.sort(values))
    if steps.min() != 1:
        return False
    are_consecutive = steps.max() == 1
    rises = np.all(np.diff(values) > 0) and len(values) >= _FEWEST_IN_ORDER
    skips_a_few = rises and np.median(steps) == 1
    is_saved_index = str(name).startswith("Unnamed: ")
    return bool(are_consecutive or skips_a_few or is_saved_index)


def are_dates(values: Array) -> bool:
    """Return whether whole numbers are dates such as 20240131."""
    months = values // 100 % 100
    days = values % 100
    is_in_range = values.min() > _EARLIEST_DATE and values.max() < _LATEST_DATE
    return bool(is_in_range and np.all((months <= 12) & (days <= 31)))


def _screen_numbers(name: Hashable, values: Array) -> str | None:
    """Return why numbers, which have no gaps, are no measurement, or None."""
    if len(values) < _FEWEST_COUNTED or np.any(values % 1) or are_labels(values).value:
        return None
    if counts_the_rows(name, values):
        return "it just counts the rows"
    if _IDENTIFIER.search(str(name)):
        return IDENTIFIER
    return DATES if are_dates(values) else None


def why_set_aside(frame: Frame, c: int, is_measured: bool) -> str | None:
    """Return why a column is no measurement, or None. Raise an error if it would be misread.

    `is_measured` says that numbers are to be taken as such.
    """
    name = frame.names[c]
    column = frame.column(c)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _screen_categorical(column)
    first = column.dropna().iloc[0]
    if time_kind(column) or isinstance(first, datetime.time):
        return DATES
    if not isinstance(first, Hashable) or column.dtype.kind == "c":
        return f"values such as {first!r:.30}"
    if not is_numeric(column):
        return _screen_text(name, column)
    values = frame.numbers(c)
    return None if is_measured else _screen_numbers(name, values[~np.isnan(values)])
