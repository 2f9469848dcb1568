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

_MOST_CLUSTERS = 12
_MOST_LINES = 24
_TITLE_WIDTH = 22
_LABEL_WIDTH = 14


def _are_numbers(labels: Sequence[object]) -> bool:
    return all(isinstance(label, int | float) for label in labels)


def caption(labels: Sequence[object], shares: Array) -> tuple[str, int | None]:
    """Return a short text for a group's shares of some labels, and the label that it names, if any.

    A rating gives its mean. Yes or no gives the share of yes in every group, so that they can be
    compared. Other labels give the commonest.
    """
    if _are_numbers(labels) and len(labels) > 2:
        return f"{np.average(np.array(labels), weights=shares):.2f}", None
    named = len(labels) - 1 if _are_numbers(labels) else int(shares.argmax())
    label = labels[named]
    is_digits = _are_numbers([label]) and not isinstance(label, bool)
    name = f"{label:g}:" if is_digits else shortened(label, _LABEL_WIDTH)
    return f"{name} {shares[named]:.0%}", named


@dataclass(frozen=True)
class Line:
    """One column of the data, or one parameter."""

    title: str
    sources: tuple[str, ...]  # in the table of estimates: a centre, or each label's probability
    labels: tuple[object, ...] = ()
    importance: float = np.nan

    def _cell(self, values: pd.Series) -> str:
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


def _sources(name: object, title: object, column: Column, estimates: set[str]) -> tuple[str, ...]:
    """Return the estimates that stand for a column, under whichever names its kernel gives them."""
    labels = [label for label in column.levels if label is not None]
    forms = [[f"p[{start}{label}]" for label in labels] for start in (f"{name}=", f"{title}, ", "")]
    forms += [[f"mu[{name}]"], [f"mu[{title}]"]]
    return next((tuple(form) for form in forms if form and set(form) <= estimates), ())


def lines_of(grouping: Grouping, estimates: list[str]) -> tuple[Line, ...]:
    """Return a line for each column, the most important first, or else one for each estimate."""
    schema = grouping.fit.schema
    known = set(estimates)
    lines = []
    names = schema.labels
    titles = schema.titles
    # Without the rows, nothing ranks the columns, and they keep their order.
    has_rows = obstacle_to_weighing(grouping.fit) is None
    importance = grouping.importance if has_rows else np.full(len(names), np.nan)
    for c in np.argsort(-importance, kind="stable").tolist():
        column = schema.kept[c]
        if sources := _sources(names[c], titles[c], column, known):
            labels = tuple(label for label in column.levels if label is not None)
            title = shortened(titles[c], _TITLE_WIDTH)
            lines.append(Line(title, sources, labels, importance[c]))
    parameters = (name for name in estimates if name != "weight")
    if isinstance(grouping.fit.kernel, Curves):  # whose covariances would crowd the lines out
        parameters = (name for name in estimates if name.startswith("beta["))
    return tuple(lines or (Line(shortened(name, _TITLE_WIDTH), (name,)) for name in parameters))


def largest(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """Return the rows of the largest groups, in their own order."""
    by_size = np.argsort(-table["size"].to_numpy(), kind="stable")
    return table.iloc[np.sort(by_size[:most])]


@dataclass(frozen=True)
class Glance:
    """Makes what `cluster_summary` prints."""

    lines: tuple[Line, ...]
    noun: str = "row"  # of what the sizes count

    def __call__(self, table: pd.DataFrame) -> tuple[str, pd.DataFrame]:
        shown = largest(table, _MOST_CLUSTERS)
        lines = self.lines[:_MOST_LINES]
        noun = "cluster" if len(table) == 1 else "clusters"
        headline = f"{len(table)} {noun} of {table['size'].sum():,} {self.noun}s"
        if len(shown) < len(table):
            headline += f", and here the {len(shown)} largest"
        if len(lines) < len(self.lines):
            headline += f", in {len(lines)} of {len(self.lines)} columns"
        cells = [[f"{size:,}" for size in shown["size"]], *(line.cells(shown) for line in lines)]
        titles = ["size", *(line.title for line in lines)]
        names = pd.Index([shortened(name, _LABEL_WIDTH) for name in shown.index], name="cluster")
        return f"{headline}.", pd.DataFrame(cells, titles, names)
