"""The table of clusters at a glance: their sizes, centres and likeliest labels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_oas.analysis.display import rounded, shortened
from pymc_oas.tables.schema import Schema

_MOST_CLUSTERS, _MOST_LINES = 12, 24


@dataclass(frozen=True)
class _Line:
    """One column of the data, or one parameter."""

    title: str
    sources: tuple[str, ...]  # in the table: a centre, or each label's probability
    labels: tuple[str, ...] = ()

    def cells(self, table: pd.DataFrame) -> list[str]:
        if not self.labels:
            return [rounded(x) for x in table[self.sources[0]].tolist()]
        values = table[list(self.sources)].to_numpy(float)
        if len(self.sources) < len(self.labels):  # an ordinal column's centre is a position
            return [self.labels[x] for x in np.rint(values[:, 0]).astype(int)]
        return [f"{self.labels[row.argmax()]} {row.max():.0%}" for row in values]


@dataclass(frozen=True)
class _Glance:
    lines: tuple[_Line, ...]

    def __call__(self, table: pd.DataFrame) -> tuple[str, pd.DataFrame]:
        largest = np.argsort(-table["size"].to_numpy(), kind="stable")[:_MOST_CLUSTERS]
        shown, lines = table.iloc[np.sort(largest)], self.lines[:_MOST_LINES]
        cells = [[f"{x:,}" for x in shown["size"]], *(line.cells(shown) for line in lines)]
        headline = f"{len(table)} cluster{'s' * (len(table) > 1)} of {table['size'].sum():,} rows"
        headline += f", and here the {len(shown)} largest" * (len(shown) < len(table))
        headline += f", in {len(lines)} of {len(self.lines)} columns" * (lines != self.lines)
        titles = ["size", *(shortened(line.title, 22) for line in lines)]
        return f"{headline}.", pd.DataFrame(cells, titles, shown.index)


def glance_at(schema: Schema, estimates: list[str]) -> _Glance:
    """By the data's columns where the estimates go by them, and else by the estimates."""
    lines = []
    for name, title, column in zip(schema.labels, schema.titles, schema.kept, strict=True):
        levels = [x for x in column.levels if x is not None]
        labels = tuple(shortened(x, 14) for x in levels)
        forms = [[f"p[{start}{x}]" for x in levels] for start in (f"{name}=", f"{title}, ", "")]
        forms += [[f"mu[{name}]"], [f"mu[{title}]"]]
        if sources := next((x for x in forms if x and set(x) <= set(estimates)), None):
            lines.append(_Line(str(title), tuple(sources), labels))
    return _Glance(tuple(lines or (_Line(name, (name,)) for name in estimates)))
