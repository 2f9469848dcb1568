"""The codebook of a table as it comes: what the user stated of it, and guesses for the rest."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.tables.codebook import formulas
from pymc_oas.tables.codebook.faults import Faults
from pymc_oas.tables.codebook.labels import category_column
from pymc_oas.tables.codebook.schema import (
    MOST_COLUMNS,
    MOST_LEVELS,
    MOST_LINKED_LEVELS,
    UNREADABLE,
    check_limit,
)
from pymc_oas.tables.entries import LABELLED_KINDS, LOG_KINDS, OF_UNITS, Entry
from pymc_oas.tables.frames import Frame, is_numeric
from pymc_oas.tables.guesses import categories, labels, screening
from pymc_oas.tables.guesses.drafts import Draft, NumericDraft
from pymc_oas.tables.guesses.findings import Finding
from pymc_oas.tables.guesses.kinds import guess_kinds, log_kind
from pymc_oas.tables.guesses.relations.partial import skips_gaps
from pymc_oas.tables.guesses.relations.search import guess_relations
from pymc_oas.tables.guesses.stated import Stated
from pymc_oas.tables.misreadings import check_layout
from pymc_oas.tables.relations import Relation

LEFT_OUT = "It is no measurement: "  # how the reason begins for a column that a guess ignores
_MANY_LEVELS = 20  # from which a category may be left out to make room for the rest
_COUNTS_ONCE = "so it plays no part in the clustering."


class LabelledDraft(Draft):
    """That of a column of labels."""

    def __init__(self, frame: Frame, c: int, stated: Stated, why: str) -> None:
        super().__init__(frame, c, stated, stated.kind or "category", why)
        self.column = category_column(frame, c)
        self.codes = self.column.encode(frame, c)
        self.size = len(self.column.levels)
        self.is_source = False  # of another's labels


def _why_numeric(frame: Frame, stated: Stated) -> str:
    """Return what obliges the column to be numeric, if anything does."""
    if frame.source is not None:
        return "`observed` is pm.Data"
    if stated.is_rounded_by_name:
        return "it has a `resolution`"
    return "" if stated.bounds is None else "it has `bounds`"


def _sort_of(frame: Frame, c: int, stated: Stated) -> Finding[str]:
    """Return the stated kind, or else "ignore", "category", or "real" for any numeric kind."""
    if c == frame.units_column:
        return Finding("ignore", OF_UNITS)
    if stated.kind is not None:
        return Finding(stated.kind, "`kinds` says so.")
    if frame.units is not None:
        frame = replace(frame, cells=frame.cells[frame.counted_rows(c)])
    is_measured = bool(_why_numeric(frame, stated)) or len(frame.names) == 1
    if why := screening.why_set_aside(frame, c, is_measured):
        return Finding("ignore", f"{LEFT_OUT}{why}.")
    if not is_numeric(frame.column(c)):
        return Finding("category", "It holds labels.")
    if is_measured:
        return Finding("real", "")
    numbers = frame.numbers(c)
    found = categories.are_labels(numbers[~np.isnan(numbers)])
    return Finding("category" if found.value else "real", found.why)


def _check_stated(frame: Frame, c: int, stated: Stated, kind: str) -> None:
    name = frame.names[c]
    cause = _why_numeric(frame, stated)
    is_left_out_by_name = stated.kind == "ignore" and frame.source is None
    if cause and kind in (*LABELLED_KINDS, "ignore") and not is_left_out_by_name:
        raise ValueError(
            f"The column {name!r} must be numeric, not {kind!r}: {cause}. Give its kind in "
            "`kinds`, or omit that."
        )
    if kind == "count" and stated.is_rounded_by_name and stated.resolution != 1:
        raise ValueError(f'The counts in {name!r} take no `resolution`. Read them as "positive".')


def _first_draft(frame: Frame, c: int, stated: Stated) -> Draft:
    if stated.kind != "ignore":
        frame.refuse_empty(c)
    sort = _sort_of(frame, c, stated)
    _check_stated(frame, c, stated, sort.value)
    if sort.value == "ignore":
        return Draft(frame, c, stated, "ignore", sort.why)
    if sort.value in LABELLED_KINDS:
        return LabelledDraft(frame, c, stated, sort.why)
    return NumericDraft(frame, c, stated, sort.why)


def _categories_among(drafts: Sequence[Draft]) -> dict[int, LabelledDraft]:
    return {
        c: draft
        for c, draft in enumerate(drafts)
        if isinstance(draft, LabelledDraft) and draft.entry.kind == "category"
    }


def _make_room(drafts: Sequence[Draft]) -> int:
    """Set the widest guessed categories aside until the rest have few levels. Return how many."""
    widest_first = sorted(_categories_among(drafts).values(), key=lambda draft: -draft.size)
    levels = sum(draft.size for draft in widest_first)
    for draft in widest_first:
        if levels > MOST_LINKED_LEVELS and draft.is_free and draft.size > _MANY_LEVELS:
            levels -= draft.size
            why = f"{LEFT_OUT}{draft.size} labels, with over {MOST_LINKED_LEVELS:,} in all."
            draft.entry = Entry("ignore", why=why)
    check_limit(levels, MOST_LEVELS, "categories in all")
    return levels


def _note_fixed_labels(drafts: Sequence[Draft]) -> None:
    own = _categories_among(drafts)
    codes = {c: draft.codes for c, draft in own.items()}
    sizes = {c: draft.size for c, draft in own.items()}
    may_follow = {c for c, draft in own.items() if draft.is_free}
    for c, source in labels.guess_fixed_labels(codes, sizes, may_follow).items():
        own[source].is_source = True
        why = f"Its label is fixed by that of {own[source].name}, {_COUNTS_ONCE}"
        own[c].note(why, follows=formulas.name_text(own[source].name))


def _note_dummies(drafts: Sequence[Draft]) -> None:
    binaries = {
        c: draft.codes
        for c, draft in _categories_among(drafts).items()
        if draft.size == 2 and draft.is_free and not (draft.entry.follows or draft.is_source)
    }
    for dummies in labels.guess_dummies(binaries):
        text = formulas.dummies_text(dummies, [draft.name for draft in drafts])
        why = f"No row has two of these {len(dummies.columns)} set, so they are one category."
        for c in dummies.columns:
            drafts[c].note(why, follows=text)


def _numbers_in(draft: Draft) -> Array | None:
    """Return the numbers with which a column can take part in a relation."""
    if isinstance(draft, NumericDraft):
        return np.where(np.isin(draft.values, draft.entry.codes), np.nan, draft.values)
    if isinstance(draft, LabelledDraft) and draft.entry.kind != "ignore" and draft.column.numbers:
        return draft.column.as_numbers(draft.codes)
    return None


def _may_be_computed(draft: Draft) -> bool:
    if not draft.is_free or draft.entry.follows or draft.entry.codes:
        return False
    return not isinstance(draft, LabelledDraft) or (draft.size > 2 and not draft.is_source)


def _note_relations(drafts: Sequence[Draft], n: int) -> list[Relation]:
    numbers = {c: x for c, x in enumerate(map(_numbers_in, drafts)) if x is not None}
    may_follow = {c for c in numbers if _may_be_computed(drafts[c])}
    if not may_follow:
        return []
    rows = np.column_stack([numbers.get(c, np.full(n, np.nan)) for c in range(len(drafts))])
    are_labels = {c for c in numbers if isinstance(drafts[c], LabelledDraft)}
    relations = guess_relations(rows, may_follow, are_labels)
    for relation in relations:
        relation = replace(relation, skips_gaps=skips_gaps(relation, rows))
        text = formulas.relation_text(relation, [draft.name for draft in drafts])
        why = f"It is computed from other columns, to their rounding, {_COUNTS_ONCE}"
        if relation.skips_gaps:
            why += " Rows with gaps have it from their answers alone, so it tells nothing of those."
        drafts[relation.follower].note(why, follows=text)
    return relations


def _kinds_for_relations(
    free: dict[int, NumericDraft], kinds: dict[int, str], relations: Sequence[Relation]
) -> dict[int, Finding[str]]:
    """Return the scales on which the relations are linear, for the columns that can have them."""
    found = {}
    for term in (term for relation in relations for term in relation.terms):
        if term.column in free and np.nanmin(values := free[term.column].ordinary) >= 0:
            why = (
                "It is on the log scale, as it is part of a product or has its logarithm beside it."
            )
            if term.form == "log":
                found[term.column] = Finding("positive", why)
            elif term.form == "log1p" and kinds[term.column] == "real":
                found[term.column] = Finding(log_kind(values[~np.isnan(values)]), why)
    kinds = kinds | {c: finding.value for c, finding in found.items()}
    for relation in reversed(relations):  # which puts each after its sources
        if relation.follower in free and relation.terms[0].form == "plain":
            values = free[relation.follower].values
            parts = [x.column for x in relation.terms[1:] if x.form in ("plain", "square")]
            is_log = any(kinds.get(c) in LOG_KINDS for c in parts) and np.nanmin(values) >= 0
            kinds[relation.follower] = log_kind(values[~np.isnan(values)]) if is_log else "real"
            found[relation.follower] = Finding(kinds[relation.follower], "")
    return found


def _note_kinds(drafts: Sequence[Draft], relations: Sequence[Relation]) -> None:
    free = {
        c: draft
        for c, draft in enumerate(drafts)
        if isinstance(draft, NumericDraft) and draft.stated.kind is None
    }
    found = guess_kinds({c: draft.ordinary for c, draft in free.items()})
    kinds = {c: draft.entry.kind for c, draft in enumerate(drafts)}
    kinds |= {c: finding.value for c, finding in found.items()}
    for c, finding in (found | _kinds_for_relations(free, kinds, relations)).items():
        free[c].note(finding.why, kind=finding.value)


def _standard_ranks(columns: Sequence[Array]) -> Array:
    ranks = pd.DataFrame(np.column_stack(columns)).rank()
    return np.asarray((ranks - ranks.mean()) / ranks.std().where(ranks.std() > 0, 1))


def _note_ratings(drafts: Sequence[Draft], most_numeric: int) -> None:
    """Read ratings in their order, if all of them then fit among the correlated columns."""
    ratings = [
        (draft, found.why)
        for draft in _categories_among(drafts).values()
        if draft.is_free and not (draft.entry.follows or draft.is_source)
        if (found := categories.is_rating(draft.column)).value
    ]
    numeric = sum(draft.entry.kind not in ("category", "ignore") for draft in drafts)
    if not (ratings and 1 < numeric + len(ratings) <= most_numeric):
        for draft, _ in ratings:
            draft.note(
                'The kind "ordinal" would use their order.' if draft.column.is_ordered else ""
            )
        return
    amounts = [draft.values for draft in drafts if isinstance(draft, NumericDraft)]
    ranks = _standard_ranks([*(draft.codes for draft, _ in ratings), *amounts])
    for place, (draft, why) in enumerate(ratings):
        if not categories.keeps_order(draft.codes, np.delete(ranks, place, axis=1)):
            draft.note("Other columns do not rise or fall with it, so its order is not used.")
        else:
            why = f'{why} If they have none, make its kind "category".'
            draft.entry = replace(draft.entry, kind="ordinal", why=why)


def guess_entries(frame: Frame, stated: Sequence[Stated], most_numeric: int) -> list[Entry]:
    """Return an entry for each column.

    Ratings are read as "ordinal" if that makes no more than `most_numeric` numeric columns.
    """
    check_limit(sum(x.kind != "ignore" for x in stated), MOST_COLUMNS, "columns")
    check_layout(frame.cells.iloc[:, [x.kind is None for x in stated]])
    faults = Faults(UNREADABLE)
    drafts = []
    for c, own in enumerate(stated):
        with faults.noting():
            drafts.append(_first_draft(frame, c, own))
    faults.raise_any()
    relations = []
    if _make_room(drafts) <= MOST_LINKED_LEVELS:
        _note_fixed_labels(drafts)
        _note_dummies(drafts)
        relations = _note_relations(drafts, len(frame))
    _note_kinds(drafts, relations)
    _note_ratings(drafts, most_numeric)
    for draft in drafts:
        if isinstance(draft, NumericDraft):
            draft.finish()
    return [draft.entry for draft in drafts]
