"""Tables that show first what matters, and are plain DataFrames in every other way."""

import html
import textwrap
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import pandas as pd

# In characters.
WIDTH = 80  # of a printed result
TABLE_WIDTH = WIDTH - 4  # leaves room for the mark that pandas puts on a table that goes on below
_NAME_WIDTH = 30
_CELL_WIDTH = 20
_ENDING = 7  # is kept of a shortened text, since long names often differ only there

# Makes a headline and a small table of text from a full table.
_Glance: TypeAlias = Callable[[pd.DataFrame], tuple[str, pd.DataFrame]]


def shortened(text: object, width: int = _NAME_WIDTH) -> str:
    """Return a text on one line, with its middle left out if it is longer than `width`."""
    whole = " ".join(str(text).split())
    if len(whole) <= width:
        return whole
    return f"{whole[: width - _ENDING - 1]}~{whole[-_ENDING:]}"


def rounded(value: object) -> str:
    """Return a short text for a cell, in which a number has about three digits."""
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d %H:%M}"
    if isinstance(value, pd.Timedelta) and abs(value) > pd.Timedelta(minutes=1):
        return str(value.round("s"))
    if not isinstance(value, float):
        return shortened(value, _CELL_WIDTH)
    reads_well_in_full = 100 <= abs(value) < 1e9
    return f"{value:,.0f}" if reads_well_in_full else f"{value:.3g}"


class Displayed(pd.DataFrame):
    """A DataFrame that prints as a headline and a small table.

    Anything that is computed from it is an ordinary DataFrame, except the result of `round`.
    """

    _metadata = ["_glance", "_shown_for"]

    @classmethod
    def of(cls, table: pd.DataFrame, glance: _Glance) -> Self:
        """Return the table, to be shown as what `glance` makes of it at the time of printing."""
        shown = cls(table)
        shown._glance = glance
        shown._shown_for = tuple(table.columns)
        return shown

    def round(self, *args: Any, **kwargs: Any) -> "Displayed":
        """Return the table rounded as in pandas, and still shown at a glance."""
        return self.of(super().round(*args, **kwargs), self._glance)

    def _parts(self) -> tuple[str, pd.DataFrame, str] | None:
        """Return the headline, the small table and the footer, or None to print as pandas does."""
        if tuple(self.columns) != self._shown_for or self.empty:  # the user has changed it
            return None
        footer = f"[{len(self)} rows x {self.shape[1]} columns. pd.DataFrame(...) shows them all.]"
        headline, small = self._glance(self)
        return headline, small, footer

    def __repr__(self) -> str:
        if (parts := self._parts()) is None:
            return str(super().__repr__())
        headline, small, footer = parts
        body = small.to_string(line_width=TABLE_WIDTH)
        # pandas ends each part of a wrapped table's header with a backslash.
        body = body.replace("\\\n", "\n", len(small.columns))
        lines = [textwrap.fill(headline, WIDTH), *map(str.rstrip, body.splitlines()), footer]
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        if (parts := self._parts()) is None:
            return super()._repr_html_()
        headline, small, footer = parts
        return f"<p>{html.escape(headline)}</p>{small.to_html(border=0)}<p>{footer}</p>"
