"""How a table becomes the model's rows. New rows go the same way, and a trace keeps it."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_oas._types import Array
from pymc_oas.tables.columns import Column
from pymc_oas.tables.entries import Entry
from pymc_oas.tables.frames import Frame, read_frame
from pymc_oas.tables.labels import is_default, storable
from pymc_oas.tables.recodings import Recoding
from pymc_oas.tables.relations import Relation
from pymc_oas.tables.scales import Scale


def by_name(argument: str, given: Any, names: Sequence[Hashable]) -> dict[int, Any]:
    """An argument that maps columns to settings, by the columns' positions."""
    known = {str(name): c for c, name in enumerate(names)} | {x: c for c, x in enumerate(names)}
    if unknown := [name for name in dict(given) if name not in known]:
        raise ValueError(f"`{argument}` names {unknown}, but the columns are {list(names)}.")
    return {known[name]: setting for name, setting in dict(given).items()}


def is_mapping(given: object) -> bool:
    """Whether an argument goes by name."""
    return isinstance(given, Mapping | pd.Series)


def _with_copies_as_recodings(record: dict[str, Any]) -> dict[str, Any]:
    """Return a record of format 3 in today's form.

    There, a category that copied another was a relation, whose first term had the source's code
    for each of its own.
    """
    relations = []
    copies: dict[int, dict[int, list[int]]] = {}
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
    """Rows are matrices of the columns that are kept. Only the model's variable may be a vector."""

    columns: tuple[Column, ...]
    is_vector: bool = False
    named: bool = False  # whether the columns' names are the user's, and not positions
    index: pd.Index | None = None  # the rows' labels
    aliases: tuple[Hashable, ...] = ()  # what the model's coords call the kept columns
    relations: tuple[Relation, ...] = ()  # each after those that give its sources
    recodings: tuple[Recoding, ...] = ()
    entries: tuple[Entry, ...] = ()  # of the codebook that it was made from, if any

    @classmethod
    def of(cls, frame: Frame, columns: Sequence[Column], is_vector: bool) -> Self:
        """The frame, with its columns read so."""
        return cls(tuple(columns), is_vector, frame.named, frame.cells.index)

    @classmethod
    def unnamed(cls, row_shape: tuple[int, ...], **reading: Any) -> Self:
        """For rows that come from no table."""
        columns = tuple(Column(c, **reading) for c in range(int(np.prod(row_shape))))
        return cls(columns, not row_shape)

    @functools.cached_property
    def kept(self) -> tuple[Column, ...]:
        """The columns that the model holds."""
        return tuple(column for column in self.columns if column.kind != "ignore")

    @functools.cached_property
    def followers(self) -> frozenset[int]:
        """The kept columns that follow from others, or are dummies."""
        recoded = (c for recoding in self.recodings for c in recoding.followers)
        return frozenset([*recoded, *(relation.follower for relation in self.relations)])

    @property
    def row_shape(self) -> tuple[int, ...]:
        """Of the model's variable."""
        return () if self.is_vector else (len(self.kept),)

    @property
    def labels(self) -> Array:
        """The kept columns' names, as a trace can hold them."""
        return storable([column.name for column in self.kept])

    @property
    def coords(self) -> tuple[Array | None, Array | None]:
        """Of the rows and the columns. None where they would just be 0, 1, 2, ..."""
        rows = None if self.index is None or is_default(self.index) else storable(self.index)
        is_plain = is_default(pd.Index(self.labels)) and self.kept == self.columns
        return rows, None if is_plain else self.labels

    @property
    def titles(self) -> list[Hashable]:
        """What to call the kept columns in a message or a plot."""
        return list(self.aliases or (column.name for column in self.kept))

    def select(self, positions: Sequence[int]) -> Self:
        """Some of the kept columns."""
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
        """For other rows than the first. Only a mean on the log scale follows them."""
        pairs = zip(self.kept, rows.reshape(len(rows), -1).T, strict=True)
        scales = (
            replace(x.scale, cap=Scale.of(y, x.kind, x.scale.width).cap) if x.scale.log else x.scale
            for x, y in pairs
        )
        return replace(
            self,
            columns=tuple(replace(x, scale=s) for x, s in zip(self.kept, scales, strict=True)),
            index=None,
        )

    def record(self) -> dict[str, object]:
        """For JSON. The rows' labels have a record of their own."""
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
        """The inverse of `record`."""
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
        """Each name's place among the kept columns, or -1 for one that is ignored."""
        kept = {column.name: c for c, column in enumerate(self.kept)}
        names = {column.name: kept.get(column.name, -1) for column in self.columns}
        aliases = {alias: c for c, alias in enumerate(self.aliases)}
        places = aliases | names if self.named else names | aliases
        return {str(name): c for name, c in places.items()} | places

    def is_name(self, name: object) -> bool:
        """Whether this is the name of one column."""
        try:
            return name in self._places
        except TypeError:  # a list, or a table
            return False

    def find(self, argument: str, wanted: Any) -> list[int]:
        """The kept columns that the user gave by name, or else by position."""
        is_one = self.is_name(wanted) or not pd.api.types.is_list_like(wanted)
        names = [wanted] if is_one else list(wanted)
        known = {c: c for c in range(len(self.kept))} | self._places
        found = [known.get(name, -1) if isinstance(name, Hashable) else -1 for name in names]
        if len(set(found)) < len(found) or -1 in found:
            raise ValueError(
                f"`{argument}` must name different columns among {self.titles}, not {names}."
            )
        return found

    def frame(self, argument: str, data: Any) -> Frame:
        """New rows. One number will do for a vector, and a vector for one row of a table."""
        is_scalar = pd.api.types.is_scalar(data) or getattr(data, "ndim", None) == 0
        if is_scalar and len(self.kept) == 1 and not isinstance(data, Variable):
            data = [data.item() if hasattr(data, "ndim") else data]
        frame = read_frame(argument, data)
        if frame.ndim == 2 or len(self.columns) == 1 or self.is_vector:
            return frame
        if frame.labelled and all(map(self.is_name, frame.cells.index)):
            return frame.as_row()
        is_named = (
            frame.named and (self.named or bool(self.aliases)) and self.is_name(frame.names[0])
        )
        is_only_one = len(self.kept) == 1 and len(frame) != len(self.columns)
        return frame if is_named or is_only_one else frame.as_row()

    def places_in(self, frame: Frame, absent: bool = True) -> list[int | None]:
        """Each kept column's place in a frame: by name if any is known, and else by position.

        With `absent`, columns may be left out.
        """
        names = frame.names
        kept = [column.name for column in self.kept]
        is_numbered = is_default(frame.cells.columns)  # which may be no names at all
        found = [
            self._places.get(x, None if is_numbered else self._places.get(str(x))) for x in names
        ]
        if is_numbered:
            by_name = frame.named and None not in found
        else:
            has_names = any(column.name != c for c, column in enumerate(self.columns))
            is_table = not self.is_vector and (frame.ndim == 2 or frame.is_row)
            by_name = (has_names and is_table) or any(c is not None for c in found)
        if by_name:
            places = {c: place for place, c in enumerate(found)}
            missing = [name for c, name in enumerate(kept) if c not in places]
            unknown = [name for name, c in zip(names, found, strict=True) if c is None]
            # A misspelt name must not pass for a column that was left out.
            if missing and (unknown or not absent):
                extra = f", and has {unknown[:10]}, which the data lack" if unknown else ""
                raise ValueError(
                    f"`{frame.argument}` lacks the column(s) {missing[:10]}{extra}. "
                    "Name them as in the data."
                )
            return [places.get(c) for c in range(len(kept))]
        if len(names) == len(self.columns):
            return [c for c, column in enumerate(self.columns) if column.kind != "ignore"]
        if len(names) != len(kept):
            raise ValueError(
                f"`{frame.argument}` has {len(names)} column(s), but needs {len(self.columns)}. "
                "Pass one row per item, in a table with the data's column names."
            )
        return list(range(len(kept)))

    def encode(self, frame: Frame, absent: bool = True, infinite: bool = False) -> Array:
        """A frame's rows, with NaN in the gaps and in the columns that it lacks."""
        rows = np.full((len(frame), len(self.kept)), np.nan)
        for c, place in enumerate(self.places_in(frame, absent)):
            if place is not None:
                rows[:, c] = self.kept[c].encode(frame, place, infinite)
        return self.check(frame.argument, rows)

    def check(self, argument: str, rows: Array) -> Array:
        """Rows that are encoded already, if their columns can hold them."""
        if rows.shape[1] != len(self.kept):
            raise ValueError(f"`{argument}` must keep its {len(self.kept)} column(s).")
        pairs = zip(self.kept, rows.T, strict=True)
        return np.column_stack([column.check(argument, values) for column, values in pairs])

    def measured(self, rows: Array) -> dict[Hashable, Array]:
        """The numeric columns that follow from none, with NaN where a tie is no surprise."""
        found = {}
        for c, (column, values) in enumerate(zip(self.kept, rows.T, strict=True)):
            if not (column.levels or column.kind == "integer" or c in self.followers):
                found[column.name] = np.where(np.isin(values, column.jumps), np.nan, values)
        return found

    def decode(self, rows: Array) -> Array:
        """In the user's labels, and in the shape of the model's variable after the first axes."""
        columns = [column.decode(rows[..., c]) for c, column in enumerate(self.kept)]
        values = np.stack(columns, axis=-1)
        kinds = {type(x) for column in self.kept for x in column.levels or [0.0] if x is not None}
        if values.dtype == object and kinds in ({int}, {str}) and not np.isnan(rows).any():
            values = values.astype(kinds.pop())
        return values[..., 0] if self.is_vector else values
