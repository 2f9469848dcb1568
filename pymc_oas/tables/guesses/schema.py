"""A schema for a table as it comes: what the user said of it, and guesses for the rest."""

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.inputs.parameters import warn
from pymc_oas.tables.columns import Column
from pymc_oas.tables.frames import Frame, read_frame
from pymc_oas.tables.guesses import relations, screening
from pymc_oas.tables.guesses.kinds import guess_kinds, log_kind
from pymc_oas.tables.guesses.numbers import Bounds, Draft
from pymc_oas.tables.guesses.repeats import warn_of_repeats
from pymc_oas.tables.reading import categories_of, read_widths
from pymc_oas.tables.relations import Relation
from pymc_oas.tables.scales import Steps
from pymc_oas.tables.schema import Schema, by_name, is_mapping
from pymc_oas.tables.times import Clock

KINDS = ("real", "positive", "count", "ordinal", "category", "ignore")
MOST_COLUMNS, MOST_LEVELS = 500, 1000


def check_limit(count: int, limit: int, what: str) -> None:
    """Refuse a table that is too large."""
    if count > limit:
        raise ValueError(
            f"`observed` has {count:,} {what}, and TableKernel's limit is {limit:,}. Drop or pool "
            "some, or reduce them to principal components."
        )


def _settings(argument: str, given: Any, frame: Frame) -> dict[int, Any]:
    """From a mapping of columns, or one value for them all."""
    if is_mapping(given):
        return {c: x for c, x in by_name(argument, given, frame.names).items() if x is not None}
    return {} if given is None else dict.fromkeys(range(len(frame.names)), given)


def _read_bounds(frame: Frame, c: int, given: Any) -> Bounds:
    clock, ends = Clock.of(frame.column(c)), list[float | None]()
    with contextlib.suppress(TypeError, ValueError):
        for end in () if isinstance(given, str) else given:
            cell = read_frame("bounds", pd.Series([end], dtype=object))
            value = Column(c, clock=clock).encode(cell, 0, infinite=True)[0]
            ends.append(float(value) if np.isfinite(value) else None)
    if (
        len(ends) != 2
        or len(given) != 2
        or not (ends[0] is None or ends[1] is None or ends[0] < ends[1])
    ):
        raise ValueError(
            f"`bounds` has {given!r} for {frame.names[c]!r}. Give (lower, upper) in that order, "
            "with None for an open end."
        )
    return ends[0], ends[1]


def _labelled(frame: Frame, c: int, kind: str) -> Column:
    name, cells, levels = frame.names[c], frame.column(c), tuple(categories_of(frame, c))
    if len(levels) > screening.MOST_CATEGORIES:
        problem = f"has {len(levels):,} categories, and the limit is {screening.MOST_CATEGORIES}"
        raise screening.unreadable(name, problem, "Drop it, or pool its rare ones")
    if kind == "category":
        return Column.of(frame, c, kind, levels=levels, constant=len(levels) == 1)
    if not getattr(cells.dtype, "ordered", False) and len(levels) > 2:
        try:
            if any(isinstance(label, str) for label in levels):
                raise TypeError
            levels = tuple(sorted(levels))  # type: ignore[type-var]
        except TypeError:
            remedy = "Give it one with pd.Categorical(column, categories=[...], ordered=True)"
            raise screening.unreadable(
                name, 'is "ordinal", but its labels have no order', remedy
            ) from None
    if len(levels) < 2:
        raise screening.unreadable(
            name, 'is "ordinal", but has one label', "Leave it out of `kinds`"
        )
    column = Column.of(frame, c, kind, levels=levels)
    return replace(column, scale=Steps.of_codes(column.encode(frame, c), len(levels)))


@dataclass
class _Reader:
    """Takes the columns through their stages, and keeps every refusal for one error."""

    frame: Frame
    kinds: dict[int, Any]
    widths: dict[int, Any]
    bounds: dict[int, Any]
    rounded: set[int]  # by name, which makes them numeric
    columns: dict[int, Column] = field(default_factory=dict)
    drafts: dict[int, Draft] = field(default_factory=dict)
    aside: dict[int, str] = field(default_factory=dict)
    errors: list[Exception] = field(default_factory=list)

    @contextlib.contextmanager
    def noting_errors(self) -> Iterator[None]:
        try:
            yield
        except (TypeError, ValueError) as error:
            self.errors.append(error)

    def raise_errors(self) -> None:
        if len(self.errors) > 1:
            lines = "".join(f"\n- {error}" for error in self.errors)
            kinds = {type(error) for error in self.errors}
            raise (TypeError if kinds == {TypeError} else ValueError)(
                f"{len(self.errors)} columns of `observed` cannot be read:{lines}"
            )
        for error in self.errors:
            raise error

    def sort(self, c: int) -> None:
        """Set a column aside, read its labels, or draft it as numbers."""
        frame, kind, name = self.frame, self.kinds.get(c), self.frame.names[c]
        if kind is not None and (not isinstance(kind, str) or kind not in KINDS):
            raise ValueError(f"`kinds` has {kind!r} for {name!r}. Use one of {list(KINDS)}.")
        if kind != "ignore":
            frame.refuse_empty(c)
        causes = {
            "`observed` is pm.Data": frame.source is not None,
            "it has a `resolution`": c in self.rounded,
            "it has `bounds`": c in self.bounds,
        }
        cause = next((text for text, holds in causes.items() if holds), "")
        is_measured = bool(cause) or len(frame.names) == 1
        if kind is None and (why := screening.why_set_aside(frame, c, is_measured)):
            kind, self.aside[c] = "ignore", why
        elif kind is None and screening.is_category(frame, c, is_measured):
            kind = "category"
        is_excused = kind == "ignore" and frame.source is None and c not in self.aside
        if cause and kind in ("category", "ordinal", "ignore") and not is_excused:
            raise ValueError(
                f"The column {name!r} must be numeric, not {kind!r}: {cause}. Give its kind in "
                "`kinds`, or omit that."
            )
        if kind == "count" and c in self.rounded and self.widths[c] != 1:
            raise ValueError(
                f'The counts in {name!r} take no `resolution`. Read them as "positive".'
            )
        if kind == "ignore":
            self.columns[c] = Column.of(frame, c, kind)
        elif kind in ("category", "ordinal"):
            self.columns[c] = _labelled(frame, c, kind)
        else:
            bounds = _read_bounds(frame, c, self.bounds[c]) if c in self.bounds else (None, None)
            self.drafts[c] = Draft.of(frame, c, bounds, kind is None and frame.source is None)

    def make_room(self) -> None:
        """Set the widest guessed categories aside, until the rest fit."""
        sizes = {c: len(x.levels) for c, x in self.columns.items() if x.kind == "category"}
        for c in sorted(sizes.keys() - self.kinds.keys(), key=sizes.__getitem__, reverse=True):
            if sum(sizes.values()) > MOST_LEVELS and sizes[c] > 20:
                self.aside[c] = f"{sizes.pop(c)} labels, and the limit is {MOST_LEVELS:,} in all"
                self.columns[c] = Column.of(self.frame, c, "ignore")
        check_limit(sum(sizes.values()), MOST_LEVELS, "categories in all")

    def find_relations(self, kept: list[int]) -> list[Relation]:
        """By the columns' places among those that are kept. One named in `kinds` never follows."""
        frame, rows = self.frame, np.full((len(self.frame), len(kept)), np.nan)
        is_free = [c not in self.kinds and frame.source is None for c in kept]
        labelled = {at: self.columns[c] for at, c in enumerate(kept) if c in self.columns}
        codes = {
            at: x.encode(frame, kept[at]) for at, x in labelled.items() if x.kind == "category"
        }
        sizes = {at: len(labelled[at].levels) for at in codes}
        copies = relations.among_labels(codes, sizes, [at for at in codes if is_free[at]])
        numbers = {
            at: labelled[at].numbers
            for at in codes.keys() - {x.follower for x in copies}
            if labelled[at].numbers
        }
        may_follow: list[int] = []
        for at, c in enumerate(kept):
            if at in numbers:
                rows[:, at] = labelled[at].as_numbers(codes[at])
            elif draft := self.drafts.get(c):
                rows[:, at] = np.where(
                    np.isin(draft.values, draft.column.codes), np.nan, draft.values
                )
                may_follow += [at] * (is_free[at] and not draft.column.codes)
        return copies + relations.among_numbers(rows, may_follow, numbers)

    def choose_kinds(self, kept: list[int], found: list[Relation]) -> dict[int, str]:
        """A relation's columns get the scales on which it is linear, as far as they can."""
        free = {c: draft for c, draft in self.drafts.items() if c not in self.kinds}
        kinds = guess_kinds({c: draft.smooth for c, draft in free.items()}) | self.kinds
        for term in (term for relation in found for term in relation.terms):
            c = kept[term.column]
            is_positive = c in free and np.nanmin(free[c].smooth) >= 0
            if is_positive and (
                term.form == "log" or (term.form == "log1p" and kinds[c] == "real")
            ):
                kinds[c] = (
                    "positive"
                    if term.form == "log"
                    else log_kind(free[c].smooth[free[c].smooth >= 0])
                )
        for relation in found:
            if (c := kept[relation.follower]) in free and relation.terms[0].form == "plain":
                plain = [
                    kinds.get(kept[x.column], "category")
                    for x in relation.terms[1:]
                    if x.form in ("plain", "square")
                ]
                is_log = {"positive", "count"} & set(plain) and np.nanmin(free[c].values) >= 0
                kinds[c] = log_kind(free[c].values[free[c].values >= 0]) if is_log else "real"
        return kinds


def _warn_of_what_is_left(reader: _Reader, schema: Schema) -> None:
    names = reader.frame.names
    if reader.aside:
        listed = "; ".join(f"{names[c]!r} ({why})" for c, why in sorted(reader.aside.items()))
        dates = ' "real" uses a date as a number of days, once it has a type for dates.'
        if not schema.kept:
            raise ValueError(
                f"No column of `observed` is a measurement: {listed}. To use one, give its kind in "
                "`kinds`."
            )
        warn(
            f"These columns are no measurements, and are left out: {listed}. To use one, or to "
            "leave "
            "it out with no warning, name it in TableKernel(kinds={...})."
            + dates
            * (screening.DATES in reader.aside.values())
        )
    elif not schema.kept:
        raise ValueError('`kinds` says "ignore" for every column. Keep at least one.')
    rows, keys = schema.encode(reader.frame), dict[Hashable, Array]()
    for c, column in enumerate(schema.columns):
        if column.levels or c in reader.aside:
            with contextlib.suppress(TypeError):  # lists are no keys
                keys[column.name] = pd.factorize(reader.frame.column(c))[0]
    warn_of_repeats(schema.measured(rows), keys)


def guess_schema(
    frame: Frame, kinds: Any = None, resolution: Any = None, bounds: Any = None
) -> Schema:
    """Follow the user's arguments, and guess the rest. `pm.Data` is all numbers."""
    given = {"kinds": kinds, "resolution": resolution, "bounds": bounds}
    kinds, widths, bounds = (_settings(*pair, frame) for pair in given.items())
    check_limit(len(frame.names) - list(kinds.values()).count("ignore"), MOST_COLUMNS, "columns")
    screening.check_layout(
        frame.cells.iloc[:, [c for c in range(len(frame.names)) if c not in kinds]]
    )
    rounded = {c for c, width in widths.items() if is_mapping(resolution) and width}
    reader = _Reader(frame, kinds, widths, bounds, rounded)
    for c in range(len(frame.names)):
        with reader.noting_errors():
            reader.sort(c)
    reader.raise_errors()
    reader.make_room()
    kept = [
        c
        for c in range(len(frame.names))
        if c in reader.drafts or reader.columns[c].kind != "ignore"
    ]
    found = reader.find_relations(kept)
    followers, chosen = {kept[x.follower] for x in found}, reader.choose_kinds(kept, found)
    for c, draft in reader.drafts.items():
        with reader.noting_errors():
            width = read_widths(widths[c], [c])[0] if c in widths else None
            reader.columns[c] = (draft.as_follower() if c in followers else draft).finish(
                chosen[c], width
            )
            reader.columns[c].check(frame.argument, draft.values)
    reader.raise_errors()
    schema = Schema.of(frame, [reader.columns[c] for c in range(len(frame.names))], frame.ndim == 1)
    _warn_of_what_is_left(reader, schema := replace(schema, relations=tuple(found)))
    return schema
