"""How to read a column of a table, or why it cannot be read as it stands."""

import datetime
import re
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.inputs.parameters import warn
from pymc_oas.tables.frames import Frame, is_number

KINDS = ("real", "positive", "count", "category", "ignore")
MOST_CATEGORIES = 200
_FEW = 6  # a numeric column with no more distinct values than this is a category
_LOG_GAIN = 0.1  # in log density a row, for which the log scale is worth taking
_MANY_ZEROS = 0.02  # as a share of the values
_FINE = 50  # rounding to less than the standard deviation over this is left out

_PLACEHOLDER = re.compile(
    r"[?*_.\-\u2013\u2014]*|#?n[/.]?a\.?|nan|null|missing|#\w+(/0)?[!?]", re.I
)
_NUMBER = re.compile(r"[<>(]?[-+\u2212]?[$€£]?[-+]?[\d.,']*\d\.?(e[-+]?\d+)?[-%$€£)]?", re.I)
_WITH_UNIT = re.compile(r"[-+]?[\d.,]*\d[^\W\d]{1,4}")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|(19|20)\d\d[-/](0\d|1[012])$|\d{{1,2}}:\d\d"
    rf"|\d{{1,2}}[-/ ]?{_MONTH}[-/ ,]*\d{{2,4}}|{_MONTH}[-/ ]\d{{1,4}}).*",
    re.I,
)


class Unreadable(ValueError):
    """A column that would be misread."""

    def __init__(self, name: Hashable, problem: str, remedy: str, kind: str = "") -> None:
        override = (
            f', or pass TableKernel(kinds={{{name!r}: "{kind}"}}) if you mean it' if kind else ""
        )
        super().__init__(f"The column {name!r} of `observed` {problem}. {remedy}{override}.")

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return ValueError, self.args


def is_numeric(column: pd.Series) -> bool:
    """Whether every value that is there is a number, and not a boolean or a categorical."""
    if column.dtype == object:
        values = column.dropna()
        return bool(is_number(values.to_numpy()).all()) and values.infer_objects().dtype != bool
    return column.dtype.kind in "iuf"


def _check_text(name: Hashable, column: pd.Series) -> None:
    counts = column.value_counts(sort=False)
    sample = counts.iloc[:2000]
    texts = [str(label) for label in sample.index]
    real = np.array([not _PLACEHOLDER.fullmatch(text.strip()) for text in texts])

    def matching(test: Callable[[str], object]) -> Array:
        return np.array([bool(test(text)) for text in texts]) & real

    def mostly(found: Array) -> bool:
        return bool(sample[found].sum() > sample[real].sum() / 2)

    if mostly(dates := matching(lambda text: _DATE.fullmatch(text.strip()))):
        raise Unreadable(
            name, f"holds dates or times, such as {texts[dates.argmax()]!r}", _DATES, "category"
        )
    numeric = matching(lambda text: _NUMBER.fullmatch("".join(text.split())))
    measured = numeric | matching(lambda text: _WITH_UNIT.fullmatch("".join(text.split())))
    if (numeric.any() and numeric[real].all()) or (mostly(measured) and measured.sum() > _FEW):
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
        raise Unreadable(name, problem, remedy, "category")
    if len(counts) == counts.sum() >= 5 or len(counts) > max(10, counts.sum() / 2):
        problem = f"has {len(counts):,} different texts, like an identifier or free text"
        remedy = "Drop it, make it the index"
        if re.search(r"[;\t|]", str(name)):
            remedy = "Its name suggests that the file needs another `sep`. Read it again"
        raise Unreadable(name, problem, remedy, "category")
    if not real.all():
        warn(
            f"The column {name!r} has the category {texts[real.argmin()]!r}. If that stands for a "
            "missing value, list it in `na_values`, or replace it with NaN."
        )


_DATES = "Drop it, turn it into a number such as days since the first"


def _check_numbers(name: Hashable, values: Array) -> None:
    if len(values) < 8 or np.any(values != np.round(values)):
        return
    steps = np.diff(np.sort(values))
    in_order = np.all(np.diff(values) > 0) and len(values) >= 20 and np.median(steps) == 1
    if steps.min() == 1 and (steps.max() == 1 or in_order or str(name).startswith("Unnamed: ")):
        remedy = "Drop it, make it the index (`index_col` of pd.read_csv)"
        raise Unreadable(name, "just counts the rows", remedy, "real")
    if (
        values.min() > 19e6
        and values.max() < 21e6
        and np.all((values // 100 % 100 <= 12) & (values % 100 <= 31))
    ):
        raise Unreadable(name, f"holds dates, such as {values[0]:.0f}", _DATES, "real")


def check_layout(frame: pd.DataFrame) -> None:
    """Signs that a file's header or its last line was taken for something else."""
    index, numeric = frame.index, frame.loc[:, [x.kind in "iuf" for x in frame.dtypes]]
    # Where the first line has too few fields, pandas puts all but the last ones in the index.
    if index.nlevels > 1 and not any(index.names) and 0 < frame.shape[1] <= 2 and numeric.empty:
        problem = f"stands beside an unnamed index of {index.nlevels} levels, as in a misread file"
        remedy = "Read it with the right `sep`, `decimal` or `skiprows`"
        raise Unreadable(frame.columns[0], problem, remedy, "category")
    for name, column in numeric.items():
        values = column.to_numpy(float, na_value=np.nan)
        above = values[:-1][np.isfinite(values[:-1]) & (values[:-1] != 0)]
        if len(above) >= 8 and above.min() > 0 and abs(values[-1] / above.sum() - 1) < 1e-6:
            warn(f"The last row of {name!r} is the sum of the others. If it is a total, drop it.")
            break


def skewness(values: Array) -> float:
    """The third standardised moment."""
    return float(np.mean((values - values.mean()) ** 3) / values.std() ** 3)


def _log_gain(values: Array) -> float:
    """How much better a log-normal law fits than a normal one."""
    return float(np.log(values.std() / np.log(values).std()) - np.log(values).mean())


def _numeric_kind(values: Array) -> str:
    least = values.min()
    if least < 0 or least == values.max():
        return "real"
    whole, skew = np.all(np.abs(values - np.round(values)) < 1e-9), skewness(values)
    shifted = values + 1 if whole else values[values > 0]
    gain = _log_gain(shifted) if np.ptp(shifted) > 0 else 0.0
    piles_up = np.mean(values == 0) > _MANY_ZEROS and skew > 0.3
    if not (gain > _LOG_GAIN or (skew > 1 and gain > 0) or piles_up):
        return "real"
    return "count" if whole and (least + 1) * np.log(shifted).std() < _FINE / 5 else "positive"


def guess_kind(frame: Frame, c: int, is_measured: bool) -> str:
    """`is_measured` says that numbers are to be taken as such, however few their values."""
    name, column = frame.names[c], frame.column(c)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    first = column.dropna().iloc[0]
    if column.dtype.kind in "mM" or isinstance(
        first, datetime.date | datetime.time | datetime.timedelta | pd.Period
    ):
        raise Unreadable(name, "holds dates or times", _DATES, "category")
    if not isinstance(first, Hashable) or column.dtype.kind == "c":
        raise Unreadable(
            name, f"holds values such as {first!r}", "Give it one number or label a row"
        )
    if not is_numeric(column):
        _check_text(name, column)
        return "category"
    values = frame.numbers(c)
    values = values[~np.isnan(values)]
    distinct = len(np.unique(values))
    if not is_measured:
        if distinct == 1 or distinct <= min(_FEW, len(values) / 3):
            return "category"
        _check_numbers(name, values)
    return _numeric_kind(values)


def guess_resolution(values: Array, kind: str) -> float:
    """The step of a grid that the values lie on, if it is coarse enough to matter. Else 0."""
    values = values[~np.isnan(values)]
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-9 * np.ptp(values)]
    if not len(gaps) or len(gaps) >= len(values) / 2:
        return 0.0
    # A few values off the grid, such as means put in for gaps, do not count against it.
    step = np.quantile(gaps, 0.3, method="lower")
    on_grid = np.abs(gaps / step - np.round(gaps / step)) < 1e-3 * gaps / step
    spread = values.std()
    if kind == "positive":
        spread = np.quantile(values[values > 0], 0.1) * np.log(values[values > 0]).std()
    if on_grid.mean() < 0.8 or step < spread / _FINE:
        return 0.0
    short = float(f"{step:.3g}")
    return short if abs(short / step - 1) < 1e-4 else float(step)
