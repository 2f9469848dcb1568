"""What a `Groups` prints."""

import textwrap

import numpy as np
import pandas as pd
from scipy import special

from pymc_oas.analysis.display import TABLE_WIDTH, WIDTH
from pymc_oas.analysis.groups.close_calls import describe_close_call
from pymc_oas.analysis.groups.estimates import as_table, estimates_of
from pymc_oas.analysis.groups.glance import Line, largest, lines_of
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.responsibilities import obstacle_to_weighing

_TAILS = 0.025, 0.975  # of the 95% interval
_SURE = 0.9  # the headline counts the rows that have this membership of their group
# So much is printed, to fit on a screen.
_MOST_GROUPS = 12
_MOST_COLUMNS = 8


def _headline(grouping: Grouping) -> str:
    """Return a paragraph on how many groups there are, and how sure the memberships are."""
    count = len(grouping)
    n = len(grouping.labels)
    noun = grouping.fit.noun
    if count == 1:
        return f"1 group of {n:,} {noun}s."
    doubt = special.entr(grouping.memberships).sum() / (n * np.log(count))
    sure = np.mean(grouping.certainty >= _SURE)
    headline = (
        f"{count} groups of {n:,} {noun}s. {sure:.0%} of the {noun}s are at least {_SURE:.0%} sure "
        f"of their group, and the relative entropy is {max(1 - doubt, 0):.2f}."
    )
    if count > _MOST_GROUPS:
        headline += f" Here are the {_MOST_GROUPS} largest."
    return textwrap.fill(headline, WIDTH)


def _as_text(table: pd.DataFrame) -> str:
    """Return the table within the width, in several parts if need be."""
    text = table.to_string(line_width=TABLE_WIDTH)
    return "\n".join(line.removesuffix("\\").rstrip() for line in text.splitlines())


def _sizes(grouping: Grouping, table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of text with the size, share and certainty of each group in `table`."""
    cells = {f"{grouping.fit.noun}s": [f"{size:,}" for size in table["size"]]}
    if "weight" in table:
        ends = zip(table["weight_lower"], table["weight_upper"], strict=True)
        cells["share"] = [f"{share:.1%}" for share in table["weight"]]
        cells["95% interval"] = [f"{lower:.1%} to {upper:.1%}" for lower, upper in ends]
    certainty = np.bincount(grouping.labels, grouping.certainty) / grouping.sizes
    cells["mean certainty"] = [f"{certainty[group]:.1%}" for group in table.index]
    return pd.DataFrame(cells, table.index.to_numpy()).rename_axis(columns="group")


def _profiles(table: pd.DataFrame, lines: tuple[Line, ...]) -> pd.DataFrame:
    """Return a table of text with a row for each line, and a column for each group in `table`."""
    cells = pd.DataFrame([line.cells(table) for line in lines], columns=table.index.to_numpy())
    if len(table) > 1 and not np.isnan(lines[0].importance):
        cells.insert(0, "importance", [f"{line.importance:.2f}" for line in lines])
    return cells.set_axis([line.title for line in lines]).rename_axis(columns="group")


def report(grouping: Grouping, distinct: int, dissenting: int) -> str:
    """Return the groups' sizes, shares and certainty, and the columns that matter most.

    `distinct` is the most groups that the draws can tell apart, and `dissenting` is how many parts
    of the draws give other groups.
    """
    has_parameters = obstacle_to_weighing(grouping.fit) is None
    estimates = estimates_of(grouping, _TAILS) if has_parameters else {}
    table = largest(as_table(grouping, estimates), _MOST_GROUPS)
    parts = [_headline(grouping), _as_text(_sizes(grouping, table))]
    if has_parameters:
        lines = lines_of(grouping, list(estimates))
        parts.append(_as_text(_profiles(table, lines[:_MOST_COLUMNS])))
        if len(lines) > _MOST_COLUMNS:
            parts[-1] += f"\nand {len(lines) - _MOST_COLUMNS} more, in oas.cluster_summary."
    if distinct > len(grouping):
        parts.append(f"The draws tell up to {distinct} parts apart. `cut` gives finer groups.")
    if dissenting > 0:
        parts.append(textwrap.fill(describe_close_call(dissenting), WIDTH))
    return "\n\n".join(parts)
