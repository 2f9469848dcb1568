"""Tables that show first what matters, and are plain DataFrames in every other way."""

import html
import textwrap
from collections.abc import Callable
from typing import Any, Self

import pandas as pd

WIDTH = 80
_NAME_WIDTH = 30


def shortened(text: object, width: int = _NAME_WIDTH) -> str:
    """With its middle left out, if it is too long."""
    whole = " ".join(str(text).split())
    return whole if len(whole) <= width else f"{whole[: width - 8]}~{whole[-7:]}"


def rounded(value: Any) -> str:
    """To about three digits."""
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d %H:%M}"
    if isinstance(value, pd.Timedelta) and abs(value) > pd.Timedelta(minutes=1):
        return str(value.round("s"))
    if not isinstance(value, float):
        return shortened(value, 20)
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


class Displayed(pd.DataFrame):
    """Anything that is computed from it is an ordinary DataFrame, but for its rounding."""

    _metadata = ["_glance", "_shown_for"]

    @classmethod
    def of(cls, table: pd.DataFrame, glance: Callable[[Any], tuple[str, Any]]) -> Self:
        """`glance` makes a headline and a small table of text from the table as it then is."""
        shown = cls(table)
        shown._glance = glance
        shown._shown_for = tuple(table.columns)
        return shown

    def round(self, *args: Any, **kwargs: Any) -> "Displayed":
        """As in pandas."""
        return self.of(super().round(*args, **kwargs), self._glance)

    def _parts(self) -> tuple[str, pd.DataFrame, str] | None:
        if tuple(self.columns) != self._shown_for or self.empty:  # the user has changed it
            return None
        footer = f"[{len(self)} rows x {self.shape[1]} columns. pd.DataFrame(table) shows them.]"
        headline, small = self._glance(self)
        return headline, small, footer

    def __repr__(self) -> str:
        if (parts := self._parts()) is None:
            return str(super().__repr__())
        headline, small, footer = parts
        body = small.to_string(line_width=WIDTH - 4).replace("\\\n", "\n", len(small.columns))
        lines = [textwrap.fill(headline, WIDTH), *map(str.rstrip, body.splitlines()), footer]
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        if (parts := self._parts()) is None:
            return super()._repr_html_()
        headline, small, footer = parts
        return f"<p>{html.escape(headline)}</p>{small.to_html(border=0)}<p>{footer}</p>"
