"""Which of a table's columns the mixture is on, and how the rest come from those."""

import functools
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array
from pymc_oas.tables.columns import Column
from pymc_oas.tables.completing import deduce
from pymc_oas.tables.recodings import Recoding
from pymc_oas.tables.relations import Relation
from pymc_oas.tables.schema import Schema


@dataclass(frozen=True)
class FreeColumns:
    """A table's *free* columns, which follow from no others, and how they give the rest.

    Columns go by their places in a *widened* row. That has the kept columns, and then the category
    of each set of dummies.
    """

    schema: Schema

    @functools.cached_property
    def _of_dummies(self) -> list[Recoding]:
        """The recodings whose category is no column of the table."""
        return [recoding for recoding in self.schema.recodings if recoding.source is None]

    @functools.cached_property
    def columns(self) -> tuple[Column, ...]:
        """The columns of a widened row."""
        columns = list(self.schema.kept)
        for recoding in self._of_dummies:
            name = self.schema.kept[recoding.followers[0]].name
            columns.append(Column(name, "category", levels=tuple(range(recoding.size))))
        return tuple(columns)

    @functools.cached_property
    def places(self) -> list[int]:
        """The places of the free columns in a widened row."""
        return [c for c in range(len(self.columns)) if c not in self.schema.followers]

    @functools.cached_property
    def core_schema(self) -> Schema:
        """The schema of the free columns alone."""
        return Schema(tuple(self.columns[c] for c in self.places))

    @functools.cached_property
    def categories(self) -> dict[int, Recoding]:
        """Each recoding, by the place of its category."""
        of_columns = {x.source: x for x in self.schema.recodings if x.source is not None}
        of_dummies = dict(enumerate(self._of_dummies, len(self.schema.kept)))
        return of_columns | of_dummies

    @functools.cached_property
    def recoded(self) -> dict[int, tuple[int, Array]]:
        """For each label that a category fixes: the category's place, and each level's code."""
        return {
            c: (place, np.array(codes))
            for place, recoding in self.categories.items()
            for c, codes in zip(recoding.followers, recoding.codes, strict=True)
        }

    @functools.cached_property
    def relation_of(self) -> dict[int, Relation]:
        """Each relation, by its follower."""
        return {relation.follower: relation for relation in self.schema.relations}

    @functools.cached_property
    def roots(self) -> dict[int, list[int]]:
        """The free columns that each column comes from."""
        roots = {c: [c] for c in self.places}
        for c, (category, _) in self.recoded.items():
            roots[c] = [category]
        for relation in self.schema.relations:
            of_sources = {root for source in relation.sources for root in roots[source]}
            roots[relation.follower] = sorted(of_sources)
        return roots

    def step_of(self, c: int) -> float:
        """Return the step between a column's numbers, or 0. A mean of ratings has one, too."""
        column = self.columns[c]
        if column.levels:
            return float(np.diff(np.sort(column.numbers)).min(initial=np.inf))
        relation = self.relation_of.get(c)
        if relation is None or any(term.form != "plain" for term in relation.terms):
            return column.step
        of_terms = (abs(term.weight) * self.step_of(term.column) for term in relation.terms[1:])
        return max(column.step, min(of_terms))

    def has_atoms(self, c: int) -> bool:
        """Return whether some of a column's values have a probability."""
        column = self.columns[c]
        is_cut_off = any(end.is_atom for end in column.bounds.values())
        return bool(
            column.levels or column.step or column.spikes or is_cut_off or column.scale.has_zeros
        )

    def jumps_of(self, c: int) -> list[float]:
        """Return a follower's bounds, and its spikes if its sources can give one value often."""
        column = self.columns[c]
        terms = self.relation_of[c].terms[1:]
        if all(self.has_atoms(term.column) for term in terms):
            return column.jumps
        # One factor that is often 0 is enough to make a product so.
        may_vanish = any(term.may_vanish and 0 in self.columns[term.column].jumps for term in terms)
        return [x for x in column.jumps if x not in column.spikes or (x == 0 and may_vanish)]

    def is_copy(self, c: int) -> bool:
        """Return whether a column's labels are one to one with another's."""
        if c not in self.recoded:
            return False
        place, codes = self.recoded[c]
        is_one_to_one = sorted(codes) == list(range(len(self.columns[c].levels)))
        is_a_dummy = place >= len(self.schema.kept)
        return is_one_to_one and not is_a_dummy

    def widen(self, rows: Array) -> Array:
        """Return the rows with the dummies' categories, which are NaN where they have a choice."""
        return np.column_stack([rows, *(recoding.level_in(rows) for recoding in self._of_dummies)])

    def core_rows(self, rows: Array) -> Array:
        """Return the free columns, with all that the others say for certain."""
        return self.widen(deduce(self.schema, rows))[:, self.places]

    def is_unknown(self, widened: Array) -> Array:
        """Return which cells are gaps, or codes for a missing value."""
        is_code = [column.is_code(x) for column, x in zip(self.columns, widened.T, strict=True)]
        return np.asarray(np.isnan(widened) | np.column_stack(is_code))

    def ties(self, widened: Array) -> Array:
        """Return, row by relation, whether the follower is known while some source is not.

        The rows have been through `deduce`, so the follower then tells of several gaps at once.
        """
        is_unknown = self.is_unknown(widened)
        ties = np.zeros((len(widened), len(self.schema.relations)), bool)
        for number, relation in enumerate(self.schema.relations):
            c = relation.follower
            is_known = ~np.isnan(relation.terms[0].of(widened[:, c], self.columns[c]))
            lacks_a_source = is_unknown[:, relation.sources].any(axis=1)
            ties[:, number] = is_known & lacks_a_source
        return ties

    def computed(self, c: int, values: dict[int, Array], miss: Array | float = 0.0) -> Array:
        """Return a follower from the values of its sources, which must broadcast together.

        `values` goes by column. `miss` is added to the sum of the sources' terms.
        """
        if c in self.recoded:
            place, codes = self.recoded[c]
            return np.asarray(codes[values[place].astype(int)], float)
        relation = self.relation_of[c]
        terms = (x.of(values[x.column], self.columns[x.column]) for x in relation.terms[1:])
        # Where the follower has no value, as for a divisor of 0, that source counts as 1.
        total = sum(np.where(np.isnan(term), 0.0, term) for term in terms) + miss
        return relation.follow(np.asarray(total), self.columns)

    def with_followers(self, widened: Array) -> Array:
        """Return rows whose free columns are complete, with their other gaps computed."""
        values = dict(enumerate(widened.T))
        for c in [*self.recoded, *self.relation_of]:
            values[c] = np.where(np.isnan(values[c]), self.computed(c, values), values[c])
        return np.column_stack(list(values.values()))
