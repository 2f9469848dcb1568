"""The codebook of a table as it comes: what the user stated of it, and guesses for the rest."""

from collections.abc import Mapping, Sequence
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
_LOG_FOR_A_RELATION = (
    "It is on the log scale, as it is part of a product or has its logarithm beside it."
)


class LabelledDraft(Draft):
    """The draft of a column of labels."""

    def __init__(self, frame: Frame, c: int, stated: Stated, why: str) -> None:
        super().__init__(frame, c, stated, stated.kind or "category", why)
        self.column = category_column(frame, c)
        self.codes = self.column.encode(frame, c)  # of each row's label
        self.size = len(self.column.levels)
        self.is_source = False  # whether it fixes another column's labels

    @property
    def is_unclaimed(self) -> bool:
        """Whether a guess may give it a part: it is free, follows none, and fixes no labels."""
        return self.is_free and not (self.entry.follows or self.is_source)


def _why_numeric(frame: Frame, stated: Stated) -> str:
    """Return what obliges the column to be numeric, or "" if nothing does."""
    if frame.source is not None:
        return "`observed` is pm.Data"
    if stated.is_rounded_by_name:
        return "it has a `resolution`"
    if stated.bounds is not None:
        return "it has `bounds`"
    return ""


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
    """Refuse a kind that does not go with what else the user stated of the column."""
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
    """Return the draft of a column from what it shows by itself: ignored, labelled or numeric."""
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
    """Return the drafts whose kind is "category", by their columns' positions."""
    return {
        c: draft
        for c, draft in enumerate(drafts)
        if isinstance(draft, LabelledDraft) and draft.entry.kind == "category"
    }


def _make_room(drafts: Sequence[Draft]) -> int:
    """Set the widest guessed categories aside until few levels are left. Return how many are."""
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
    """Make each category whose labels another fixes follow that one."""
    labelled = _categories_among(drafts)
    codes = {c: draft.codes for c, draft in labelled.items()}
    sizes = {c: draft.size for c, draft in labelled.items()}
    may_follow = {c for c, draft in labelled.items() if draft.is_free}
    for c, source_place in labels.guess_fixed_labels(codes, sizes, may_follow).items():
        source = labelled[source_place]
        source.is_source = True
        why = f"Its label is fixed by that of {source.name}, {_COUNTS_ONCE}"
        labelled[c].note(why, follows=formulas.name_text(source.name))


def _note_dummies(drafts: Sequence[Draft]) -> None:
    """Note in `follows` each set of two-label columns that is one category."""
    binaries = {
        c: draft.codes
        for c, draft in _categories_among(drafts).items()
        if draft.size == 2 and draft.is_unclaimed
    }
    for dummies in labels.guess_dummies(binaries):
        text = formulas.dummies_text(dummies, [draft.name for draft in drafts])
        why = f"No row has two of these {len(dummies.columns)} set, so they are one category."
        for c in dummies.columns:
            drafts[c].note(why, follows=text)


def _numbers_in(draft: Draft) -> Array | None:
    """Return the numbers with which a column can take part in a relation, or None."""
    if isinstance(draft, NumericDraft):
        return np.where(np.isin(draft.values, draft.entry.codes), np.nan, draft.values)
    if isinstance(draft, LabelledDraft) and draft.entry.kind != "ignore" and draft.column.numbers:
        return draft.column.as_numbers(draft.codes)
    return None


def _may_be_computed(draft: Draft) -> bool:
    """Return whether a column may be found to be the follower of a relation."""
    if not draft.is_free or draft.entry.follows or draft.entry.codes:
        return False
    if isinstance(draft, LabelledDraft):
        return draft.size > 2 and not draft.is_source
    return True


def _note_relations(drafts: Sequence[Draft], n: int) -> list[Relation]:
    """Note in `follows` each column that is computed from others, and return the relations.

    `n` is the number of rows.
    """
    numbers = {}
    for c, draft in enumerate(drafts):
        values = _numbers_in(draft)
        if values is not None:
            numbers[c] = values
    may_follow = {c for c in numbers if _may_be_computed(drafts[c])}
    if not may_follow:
        return []
    all_gaps = np.full(n, np.nan)
    rows = np.column_stack([numbers.get(c, all_gaps) for c in range(len(drafts))])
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


def _kinds_for_logarithms(
    free: Mapping[int, NumericDraft], kinds: Mapping[int, str], relations: Sequence[Relation]
) -> dict[int, Finding[str]]:
    """Return a kind on the log scale for each `free` column that a relation takes the log of."""
    found = {}
    terms = [term for relation in relations for term in relation.terms if term.column in free]
    for term in terms:
        values = free[term.column].ordinary
        is_never_negative = np.nanmin(values) >= 0
        if not is_never_negative:
            continue
        if term.form == "log":
            found[term.column] = Finding("positive", _LOG_FOR_A_RELATION)
        elif term.form == "log1p" and kinds[term.column] == "real":
            found[term.column] = Finding(log_kind(values[~np.isnan(values)]), _LOG_FOR_A_RELATION)
    return found


def _kinds_for_sums(
    free: Mapping[int, NumericDraft], kinds: Mapping[int, str], relations: Sequence[Relation]
) -> dict[int, Finding[str]]:
    """Return a kind for each `free` column that is a sum: on the log scale if any part is."""
    known = dict(kinds)
    found = {}
    for relation in reversed(relations):  # which puts each after its sources
        c = relation.follower
        if c not in free or relation.terms[0].form != "plain":
            continue
        values = free[c].values
        parts = [term.column for term in relation.terms[1:] if term.form in ("plain", "square")]
        has_a_log_part = any(known.get(part) in LOG_KINDS for part in parts)
        if has_a_log_part and np.nanmin(values) >= 0:
            known[c] = log_kind(values[~np.isnan(values)])
        else:
            known[c] = "real"
        found[c] = Finding(known[c], "")
    return found


def _note_kinds(drafts: Sequence[Draft], relations: Sequence[Relation]) -> None:
    """Choose "real", "positive" or "count" for each numeric column of no stated kind.

    A column in a relation gets, if it can, the scale on which that relation is linear.
    """
    free = {
        c: draft
        for c, draft in enumerate(drafts)
        if isinstance(draft, NumericDraft) and draft.stated.kind is None
    }
    found = guess_kinds({c: draft.ordinary for c, draft in free.items()})
    kinds = {c: draft.entry.kind for c, draft in enumerate(drafts)}
    # Each of these guesses sees the kinds so far, and overrules them.
    for guess in (_kinds_for_logarithms, _kinds_for_sums):
        kinds |= {c: finding.value for c, finding in found.items()}
        found |= guess(free, kinds, relations)
    for c, finding in found.items():
        free[c].note(finding.why, kind=finding.value)


def _standard_ranks(columns: Sequence[Array]) -> Array:
    """Return the columns' ranks, standardised, as a matrix with NaN in the gaps."""
    ranks = pd.DataFrame(np.column_stack(columns)).rank()
    spreads = ranks.std()
    return np.asarray((ranks - ranks.mean()) / spreads.where(spreads > 0, 1))


def _ratings_among(drafts: Sequence[Draft]) -> list[tuple[LabelledDraft, str]]:
    """Return the categories whose labels have an order, each with the reason to think so."""
    ratings = []
    for draft in _categories_among(drafts).values():
        if draft.is_unclaimed:
            found = categories.is_rating(draft.column)
            if found.value:
                ratings.append((draft, found.why))
    return ratings


def _note_ratings(drafts: Sequence[Draft], most_numeric: int) -> None:
    """Read ratings in their order, if all of them then fit among the correlated columns."""
    ratings = _ratings_among(drafts)
    if not ratings:
        return
    numeric = sum(draft.entry.kind not in ("category", "ignore") for draft in drafts)
    if not 1 < numeric + len(ratings) <= most_numeric:
        for draft, _ in ratings:
            if draft.column.is_ordered:
                draft.note('The kind "ordinal" would use their order.')
        return

    codes = [draft.codes for draft, _ in ratings]
    amounts = [draft.values for draft in drafts if isinstance(draft, NumericDraft)]
    ranks = _standard_ranks(codes + amounts)
    for place, (draft, why) in enumerate(ratings):
        others = np.delete(ranks, place, axis=1)
        if categories.keeps_order(draft.codes, others):
            why = f'{why} If they have none, make its kind "category".'
            draft.entry = replace(draft.entry, kind="ordinal", why=why)
        else:
            draft.note("Other columns do not rise or fall with it, so its order is not used.")


def guess_entries(frame: Frame, stated: Sequence[Stated], most_numeric: int) -> list[Entry]:
    """Return an entry for each column.

    Ratings are read as "ordinal" if that makes no more than `most_numeric` numeric columns.
    """
    check_limit(sum(own.kind != "ignore" for own in stated), MOST_COLUMNS, "columns")
    is_guessed = [own.kind is None for own in stated]
    check_layout(frame.cells.iloc[:, is_guessed])

    faults = Faults(UNREADABLE)
    drafts = []
    for c, own in enumerate(stated):
        with faults.noting():
            drafts.append(_first_draft(frame, c, own))
    faults.raise_any()

    relations = []
    levels = _make_room(drafts)
    if levels <= MOST_LINKED_LEVELS:
        _note_fixed_labels(drafts)
        _note_dummies(drafts)
        relations = _note_relations(drafts, len(frame))
    _note_kinds(drafts, relations)
    _note_ratings(drafts, most_numeric)
    for draft in drafts:
        if isinstance(draft, NumericDraft):
            draft.finish()
    return [draft.entry for draft in drafts]
