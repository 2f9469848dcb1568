"""A table of estimates at a glance: one line for each column of the data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.analysis.display import rounded, shortened
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.responsibilities import obstacle_to_weighing
from pymc_oas.kernels.regression.curves import Curves
from pymc_oas.tables.columns import Column

# So much is printed, to fit on a screen.
_MOST_CLUSTERS = 12
_MOST_LINES = 24
_TITLE_WIDTH = 22  # characters
_LABEL_WIDTH = 14  # characters


def _are_numbers(labels: Sequence[object]) -> bool:
    return all(isinstance(label, int | float) for label in labels)


def caption(labels: Sequence[object], shares: Array) -> tuple[str, int | None]:
    """Return a short text for a group's shares of some labels, and the label that it names, if any.

    A rating gives its mean. Yes or no gives the share of yes in every group, so that they can be
    compared. Other labels give the commonest.
    """
    if not _are_numbers(labels):
        named = int(shares.argmax())
    elif len(labels) <= 2:  # yes or no
        named = len(labels) - 1
    else:
        mean = np.average(np.array(labels), weights=shares)
        return f"{mean:.2f}", None
    label = labels[named]
    is_digits = _are_numbers([label]) and not isinstance(label, bool)
    name = f"{label:g}:" if is_digits else shortened(label, _LABEL_WIDTH)
    return f"{name} {shares[named]:.0%}", named


@dataclass(frozen=True)
class Line:
    """A line of a printed table: one column of the data, or one parameter."""

    title: str
    sources: tuple[str, ...]  # in the table of estimates: a centre, or each label's probability
    labels: tuple[object, ...] = ()
    importance: float = np.nan

    def _cell(self, values: pd.Series) -> str:
        """Return the text for one group, from its estimates of `sources`."""
        if values.isna().any():
            return ""
        has_each_labels_share = len(self.sources) == len(self.labels)
        if has_each_labels_share:
            return caption(self.labels, values.to_numpy(float))[0]
        is_ordinal_text = bool(self.labels) and not _are_numbers(self.labels)
        if is_ordinal_text:  # whose centre is a position among the labels
            return shortened(self.labels[round(values.iloc[0])], _LABEL_WIDTH)
        return rounded(values.tolist()[0])

    def cells(self, table: pd.DataFrame) -> list[str]:
        """Return the text for each group of a table of estimates."""
        return [self._cell(values) for _, values in table[list(self.sources)].iterrows()]


def _labels_of(column: Column) -> tuple[object, ...]:
    """Return a column's own labels, without the placeholders for those of other columns."""
    return tuple(label for label in column.levels if label is not None)


def _sources(name: object, title: object, column: Column, estimates: set[str]) -> tuple[str, ...]:
    """Return the estimates that stand for a column, under whichever names its kernel gives them."""
    labels = _labels_of(column)
    forms = [
        tuple(f"p[{name}={label}]" for label in labels),
        tuple(f"p[{title}, {label}]" for label in labels),
        tuple(f"p[{label}]" for label in labels),
        (f"mu[{name}]",),
        (f"mu[{title}]",),
    ]
    for form in forms:
        if form and estimates.issuperset(form):
            return form
    return ()


def _lines_of_columns(grouping: Grouping, estimates: set[str]) -> tuple[Line, ...]:
    """Return a line for each column that has estimates of its own, the most important first."""
    schema = grouping.fit.schema
    names = schema.labels
    titles = schema.titles
    # Without the rows, nothing ranks the columns, and they keep their order.
    has_rows = obstacle_to_weighing(grouping.fit) is None
    importance = grouping.importance if has_rows else np.full(len(names), np.nan)
    lines = []
    for c in np.argsort(-importance, kind="stable").tolist():
        column = schema.kept[c]
        if sources := _sources(names[c], titles[c], column, estimates):
            title = shortened(titles[c], _TITLE_WIDTH)
            lines.append(Line(title, sources, _labels_of(column), importance[c]))
    return tuple(lines)


def lines_of(grouping: Grouping, estimates: list[str]) -> tuple[Line, ...]:
    """Return a line for each column, the most important first, or else one for each estimate."""
    if lines := _lines_of_columns(grouping, set(estimates)):
        return lines
    if isinstance(grouping.fit.kernel, Curves):  # whose covariances would crowd the lines out
        parameters = [name for name in estimates if name.startswith("beta[")]
    else:
        parameters = [name for name in estimates if name != "weight"]
    return tuple(Line(shortened(name, _TITLE_WIDTH), (name,)) for name in parameters)


def largest(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """Return the rows of the largest groups, in their own order."""
    by_size = np.argsort(-table["size"].to_numpy(), kind="stable")
    return table.iloc[np.sort(by_size[:most])]


@dataclass(frozen=True)
class Glance:
    """The maker of what `cluster_summary` prints."""

    lines: tuple[Line, ...]
    noun: str = "row"  # of what the sizes count

    def __call__(self, table: pd.DataFrame) -> tuple[str, pd.DataFrame]:
        """Return a headline, and a small table of text with a column for each group."""
        shown = largest(table, _MOST_CLUSTERS)
        lines = self.lines[:_MOST_LINES]
        noun = "cluster" if len(table) == 1 else "clusters"
        headline = f"{len(table)} {noun} of {table['size'].sum():,} {self.noun}s"
        if len(shown) < len(table):
            headline += f", and here the {len(shown)} largest"
        if len(lines) < len(self.lines):
            headline += f", in {len(lines)} of {len(self.lines)} columns"
        sizes = [f"{size:,}" for size in shown["size"]]
        cells = [sizes, *(line.cells(shown) for line in lines)]
        titles = ["size", *(line.title for line in lines)]
        names = pd.Index([shortened(name, _LABEL_WIDTH) for name in shown.index], name="cluster")
        return f"{headline}.", pd.DataFrame(cells, titles, names)
