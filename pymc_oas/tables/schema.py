"""How a table becomes the model's rows. New rows go the same way, and a trace keeps it."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_oas._types import Array, TableLike
from pymc_oas.tables.columns import Column
from pymc_oas.tables.entries import Entry
from pymc_oas.tables.frames import Frame, read_frame
from pymc_oas.tables.labels import is_default, storable
from pymc_oas.tables.recodings import Recoding
from pymc_oas.tables.relations import Relation
from pymc_oas.tables.scales import Scale

_IGNORED = -1  # in the place of a position among the kept columns
_MOST_NAMED = 10  # columns, in a message


def by_name(argument: str, given: Any, names: Sequence[Hashable]) -> dict[int, Any]:
    """Return the user's mapping from columns to settings, with positions in place of names.

    A column may also be named by the text of its name.
    """
    positions: dict[Hashable, int] = {str(name): c for c, name in enumerate(names)}
    positions |= {name: c for c, name in enumerate(names)}
    settings = dict(given)
    if unknown := [name for name in settings if name not in positions]:
        raise ValueError(f"`{argument}` names {unknown}, but the columns are {list(names)}.")
    return {positions[name]: setting for name, setting in settings.items()}


def is_mapping(given: object) -> bool:
    """Return whether an argument gives its settings by the columns' names."""
    return isinstance(given, Mapping | pd.Series)


def _listed_if_scalar(data: Any) -> TableLike:
    """Return a single number or label as a list of one, and anything else as it is."""
    is_scalar = pd.api.types.is_scalar(data) or getattr(data, "ndim", None) == 0
    if is_scalar and not isinstance(data, Variable):
        return [data.item() if hasattr(data, "ndim") else data]
    return data


def _with_copies_as_recodings(record: dict[str, Any]) -> dict[str, Any]:
    """Return a record of format 3 in today's form.

    There, a category that copied another was a relation, whose first term had the source's code
    for each of its own.
    """
    relations = []
    copies: dict[int, dict[int, list[int]]] = {}  # the codes, by source and by follower
    for relation in record.get("relations", ()):
        follower, source = relation["terms"][:2]
        if follower["numbers"]:
            codes = np.argsort(follower["numbers"]).tolist()
            copies.setdefault(source["column"], {})[follower["column"]] = codes
        else:
            relations.append(relation)
    recodings = [
        {"source": source, "followers": tuple(codes), "codes": tuple(codes.values())}
        for source, codes in copies.items()
    ]
    return record | {"relations": relations, "recodings": recodings}


@dataclass(frozen=True, eq=False)
class Schema:
    """The reading of a whole table: its columns, and what follows from what.

    Encoded rows are matrices of the columns that are kept. Only the model's variable may be a
    vector.
    """

    columns: tuple[Column, ...]
    is_vector: bool = False  # whether the model's variable has no axis for the columns
    named: bool = False  # whether the columns' names are the user's, and not positions
    index: pd.Index | None = None  # the rows' labels
    aliases: tuple[Hashable, ...] = ()  # what the model's coords call the kept columns
    relations: tuple[Relation, ...] = ()  # each after those that give its sources
    recodings: tuple[Recoding, ...] = ()
    entries: tuple[Entry, ...] = ()  # of the codebook that it was made from, if any

    @classmethod
    def of(cls, frame: Frame, columns: Sequence[Column], is_vector: bool) -> Self:
        """Return the schema that reads the frame with these columns."""
        return cls(tuple(columns), is_vector, named=frame.named, index=frame.cells.index)

    @classmethod
    def unnamed(cls, row_shape: tuple[int, ...], **reading: Any) -> Self:
        """Return a schema for rows that come from no table. `reading` has each column's fields."""
        columns = tuple(Column(c, **reading) for c in range(int(np.prod(row_shape))))
        return cls(columns, is_vector=not row_shape)

    @functools.cached_property
    def kept(self) -> tuple[Column, ...]:
        """The columns that the model holds."""
        return tuple(column for column in self.columns if column.kind != "ignore")

    @functools.cached_property
    def followers(self) -> frozenset[int]:
        """The kept columns that follow from others, or are dummies."""
        recoded = [c for recoding in self.recodings for c in recoding.followers]
        computed = [relation.follower for relation in self.relations]
        return frozenset(recoded + computed)

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of one row of the model's variable."""
        return () if self.is_vector else (len(self.kept),)

    @property
    def labels(self) -> Array:
        """The kept columns' names, as a trace can hold them."""
        return storable([column.name for column in self.kept])

    @property
    def coords(self) -> tuple[Array | None, Array | None]:
        """The labels of the rows and of the columns, each None if it is just 0, 1, 2, ..."""
        are_rows_numbered = self.index is None or is_default(self.index)
        rows = None if are_rows_numbered else storable(self.index)
        are_columns_numbered = is_default(pd.Index(self.labels)) and self.kept == self.columns
        columns = None if are_columns_numbered else self.labels
        return rows, columns

    @property
    def titles(self) -> list[Hashable]:
        """What to call the kept columns in a message or a plot."""
        return list(self.aliases or (column.name for column in self.kept))

    def select(self, positions: Sequence[int]) -> Self:
        """Return the schema of some of the kept columns, of which none follows from another."""
        return replace(
            self,
            columns=tuple(self.kept[c] for c in positions),
            is_vector=False,
            aliases=(),
            relations=(),
            recodings=(),
            entries=(),
        )

    def capped_for(self, rows: Array) -> Self:
        """Return the schema of the kept columns, for other rows than it was made from.

        Only the cap on a mean on the log scale follows the new rows.
        """
        columns = []
        for column, values in zip(self.kept, rows.reshape(len(rows), -1).T, strict=True):
            scale = column.scale
            if scale.log:
                scale = replace(scale, cap=Scale.of(values, column.kind, scale.width).cap)
            columns.append(replace(column, scale=scale))
        return replace(self, columns=tuple(columns), index=None)

    def record(self) -> dict[str, object]:
        """Return the schema as a record for JSON. The rows' labels have a record of their own."""
        return {
            "columns": [column.record() for column in self.columns],
            "is_vector": self.is_vector,
            "named": self.named,
            "relations": [asdict(relation) for relation in self.relations],
            "recodings": [asdict(recoding) for recoding in self.recodings],
            "entries": [asdict(entry) for entry in self.entries],
        }

    @classmethod
    def from_record(cls, record: dict[str, Any], index: pd.Index | None) -> Self:
        """Return the schema that `record` made this of, with these labels for its rows."""
        if "recodings" not in record:
            record = _with_copies_as_recodings(record)
        return cls(
            columns=tuple(map(Column.from_record, record["columns"])),
            is_vector=record["is_vector"],
            named=record["named"],
            index=index,
            relations=tuple(map(Relation.from_record, record["relations"])),
            recodings=tuple(map(Recoding.from_record, record["recodings"])),
            entries=tuple(Entry(**entry) for entry in record.get("entries", ())),
        )

    @functools.cached_property
    def _places(self) -> dict[Hashable, int]:
        """The place among the kept columns of each name, alias, or text of either."""
        kept = {column.name: c for c, column in enumerate(self.kept)}
        names = {column.name: kept.get(column.name, _IGNORED) for column in self.columns}
        aliases = {alias: c for c, alias in enumerate(self.aliases)}
        # The user's own names win over the aliases, but mere positions do not.
        places = aliases | names if self.named else names | aliases
        return {str(name): c for name, c in places.items()} | places

    def is_name(self, name: object) -> bool:
        """Return whether this is the name of one column."""
        try:
            return name in self._places
        except TypeError:  # a list, or a table
            return False

    def find(self, argument: str, wanted: Any) -> list[int]:
        """Return the places of the kept columns that the user gave by name, or else by position."""
        is_one = self.is_name(wanted) or not pd.api.types.is_list_like(wanted)
        names = [wanted] if is_one else list(wanted)
        known = {c: c for c in range(len(self.kept))} | self._places
        found = [known.get(x, _IGNORED) if isinstance(x, Hashable) else _IGNORED for x in names]
        has_repeats = len(set(found)) < len(found)
        if has_repeats or _IGNORED in found:
            raise ValueError(
                f"`{argument}` must name different columns among {self.titles}, not {names}."
            )
        return found

    def _is_one_row(self, frame: Frame) -> bool:
        """Return whether a frame is a vector that stands for one row, and not for one column."""
        if frame.ndim == 2 or len(self.columns) == 1 or self.is_vector:
            return False
        if frame.labelled and all(map(self.is_name, frame.cells.index)):
            return True
        has_names = self.named or bool(self.aliases)
        is_a_named_column = frame.named and has_names and self.is_name(frame.names[0])
        is_the_only_column = len(self.kept) == 1 and len(frame) != len(self.columns)
        return not (is_a_named_column or is_the_only_column)

    def frame(self, argument: str, data: TableLike) -> Frame:
        """Return new rows as a frame. A number will do for a vector, and a vector for one row."""
        if len(self.kept) == 1:
            data = _listed_if_scalar(data)
        frame = read_frame(argument, data)
        return frame.as_row() if self._is_one_row(frame) else frame

    def _places_by_name(
        self, frame: Frame, found: Sequence[int | None], absent: bool
    ) -> list[int | None]:
        """Return `places_in`, given the kept column that each of the frame's names stands for."""
        places = {c: place for place, c in enumerate(found)}
        missing = [column.name for c, column in enumerate(self.kept) if c not in places]
        unknown = [name for name, c in zip(frame.names, found, strict=True) if c is None]
        # A misspelt name must not pass for a column that was left out.
        if missing and (unknown or not absent):
            extra = f", and has {unknown[:_MOST_NAMED]}, which the data lack" if unknown else ""
            raise ValueError(
                f"`{frame.argument}` lacks the column(s) {missing[:_MOST_NAMED]}{extra}. "
                "Name them as in the data."
            )
        return [places.get(c) for c in range(len(self.kept))]

    def _places_by_position(self, frame: Frame) -> list[int | None]:
        """Return `places_in` for a frame that has all columns in order, or just the kept ones."""
        count = len(frame.names)
        if count == len(self.columns):
            return [c for c, column in enumerate(self.columns) if column.kind != "ignore"]
        if count != len(self.kept):
            raise ValueError(
                f"`{frame.argument}` has {count} column(s), but needs {len(self.columns)}. "
                "Pass one row per item, in a table with the data's column names."
            )
        return list(range(count))

    def places_in(self, frame: Frame, absent: bool = True) -> list[int | None]:
        """Return each kept column's place in a frame: by name if any is known, else by position.

        With `absent`, the frame may leave columns out, and their place is None.
        """
        if is_default(frame.cells.columns):  # 0, 1, 2, ... may be no names at all
            found = [self._places.get(name) for name in frame.names]
            goes_by_name = frame.named and None not in found
        else:
            found = [self._places.get(name, self._places.get(str(name))) for name in frame.names]
            has_names = any(column.name != c for c, column in enumerate(self.columns))
            is_table = not self.is_vector and (frame.ndim == 2 or frame.is_row)
            goes_by_name = (has_names and is_table) or any(c is not None for c in found)
        if goes_by_name:
            return self._places_by_name(frame, found, absent)
        return self._places_by_position(frame)

    def encode(self, frame: Frame, absent: bool = True, infinite: bool = False) -> Array:
        """Return a frame's rows as the model holds them, with NaN in the gaps.

        With `absent`, the frame may leave columns out, which are then all gaps. With `infinite`, a
        number may be of any size.
        """
        rows = np.full((len(frame), len(self.kept)), np.nan)
        for c, place in enumerate(self.places_in(frame, absent)):
            if place is not None:
                rows[:, c] = self.kept[c].encode(frame, place, infinite)
        return self.check(frame.argument, rows)

    def check(self, argument: str, rows: Array) -> Array:
        """Return rows that are encoded already, and refuse any that their columns cannot hold."""
        if rows.shape[1] != len(self.kept):
            raise ValueError(f"`{argument}` must keep its {len(self.kept)} column(s).")
        pairs = zip(self.kept, rows.T, strict=True)
        return np.column_stack([column.check(argument, values) for column, values in pairs])

    def measured(self, rows: Array) -> dict[Hashable, Array]:
        """Return the numeric columns that follow from none, with NaN where a tie is no surprise."""
        found = {}
        for c, (column, values) in enumerate(zip(self.kept, rows.T, strict=True)):
            if not (column.levels or column.kind == "integer" or c in self.followers):
                found[column.name] = np.where(np.isin(values, column.jumps), np.nan, values)
        return found

    def decode(self, rows: Array) -> Array:
        """Return encoded rows in the user's labels. The last axis is dropped for a vector."""
        columns = [column.decode(rows[..., c]) for c, column in enumerate(self.kept)]
        values = np.stack(columns, axis=-1)
        types: set[type] = set()
        for column in self.kept:
            if column.levels:
                types.update(type(label) for label in column.levels if label is not None)
            else:
                types.add(float)
        # NumPy has a dtype of its own for labels that are all integers, or all text.
        if values.dtype == object and types in ({int}, {str}) and not np.isnan(rows).any():
            values = values.astype(types.pop())
        return values[..., 0] if self.is_vector else values
