"""One column's entry, while the guesses add to it."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_oas._types import Array
from pymc_oas.tables.codebook.numbers import ordinary_values, unread_numbers
from pymc_oas.tables.entries import LOG_KINDS, LOWER, SIDES, UPPER, Entry
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.guesses import bounds, spikes
from pymc_oas.tables.guesses.findings import Finding
from pymc_oas.tables.guesses.rounding import guess_resolution
from pymc_oas.tables.guesses.stated import Stated


class Draft:
    """An entry, with the reasons for it so far."""

    def __init__(self, frame: Frame, c: int, stated: Stated, kind: str, why: str) -> None:
        self.name = frame.names[c]
        self.stated = stated
        # Only such a column gets guessed spikes and bounds, or is found to follow from others.
        self.is_free = stated.kind is None and frame.source is None
        self.entry = Entry(kind, why=why)

    def note(self, why: str, /, **cells: Any) -> None:
        """Set some of the entry's fields, and add the reason, if any, to the others."""
        self.entry = replace(self.entry, why=f"{self.entry.why} {why}".strip(), **cells)

    def note_bound(self, why: str, side: int, bound: float) -> None:
        """Set the bound on one side, and add the reason to the others."""
        self.entry = self.entry.with_bound(side, bound)
        self.note(why)


class NumericDraft(Draft):
    """The draft of a numeric column. It is "real" until its scale is chosen."""

    def __init__(self, frame: Frame, c: int, stated: Stated, why: str) -> None:
        super().__init__(frame, c, stated, stated.kind or "real", why)
        self.column, self.values = unread_numbers(frame, c)
        self._counted = np.where(frame.counted_rows(c), self.values, np.nan)
        self._seen = self._counted[~np.isnan(self._counted)]
        self._spike_reason = ""  # noted last, as a spike may yet turn out to be a bound
        if stated.bounds:
            lower, upper = stated.bounds.get(LOWER), stated.bounds.get(UPPER)
            self.note("`bounds` gives its range.", lower=lower, upper=upper)
        if self.is_free:
            self._guess_spikes()
        replace(self.column, kind=self.entry.kind).check("observed", self.ordinary)

    @property
    def ordinary(self) -> Array:
        """The values, with gaps for the spikes and for what lies at a bound."""
        return ordinary_values(self._counted, self.entry)

    def _guess_spikes(self) -> None:
        """Note the codes for a missing value, and then the spikes among the other values."""
        if codes := spikes.guess_codes(self._seen):
            self.note(codes.why, spikes=codes.value, codes=codes.value)
        found = spikes.guess_spikes(self._seen[~np.isin(self._seen, self.entry.codes)])
        if not found:
            return
        # A pile at a stated bound is that bound's, and so are zeros below a detection limit.
        explained = [self.entry.lower, self.entry.upper]
        if self.entry.lower is not None and self.entry.lower > 0:
            explained.append(0)
        self._spike_reason = found.why
        own = [x for x in found.value if x not in explained]
        self.note("", spikes=tuple(sorted([*self.entry.codes, *own])))

    def _guess_atoms(self) -> None:
        """Give a follower, as its spikes, the values that its sources often give it."""
        if atoms := spikes.guess_atoms(self._seen):
            self.note("", spikes=atoms.value)
            self._spike_reason = atoms.why

    def _guess_heaps_of_counts(self, ordinary: Array) -> None:
        """Read heaped counts as rounded amounts on the log scale, as counts take no resolution."""
        if self.stated.kind is not None or self.stated.resolution is not None:
            return
        found = guess_resolution(ordinary, "count")
        if found and found.value > 1:
            self.note(found.why, kind="positive", resolution=found.value)

    def _guess_resolution(self, ordinary: Array) -> None:
        """Note the width that the values are rounded to: the stated one, or else a guess."""
        if self.entry.kind == "count":
            self._guess_heaps_of_counts(ordinary)
        elif self.stated.resolution is not None:
            self.note("`resolution` gives its rounding.", resolution=self.stated.resolution)
        elif found := guess_resolution(ordinary, self.entry.kind):
            self.note(found.why, resolution=found.value)

    def _guess_limit(self, ordinary: Array, side: int, pile: float) -> None:
        """Turn a lone spike beyond all other values into a bound, if it is their tail, cut off."""
        is_log = self.entry.kind in LOG_KINDS
        step = 1.0 if self.entry.kind == "count" else self.entry.resolution
        rows = int(np.sum(self._seen == pile))
        found = bounds.guess_limit(ordinary, side, pile, rows, is_log, step)
        if found:
            others = tuple(x for x in self.entry.spikes if x != pile)
            self.note("", spikes=others)
            self.note_bound(found.why, side, found.value)

    def _guess_end(self, ordinary: Array, side: int) -> Finding[float] | None:
        """Return the bound, if any, on a side that has no spike beyond the other values."""
        # A follower ends where its sources make it end, unless it would pass a natural bound.
        if not self.entry.follows:
            abrupt = bounds.guess_abrupt_end(ordinary, side)
            if abrupt:
                return abrupt
        if side == LOWER:
            return bounds.guess_never_negative(ordinary)
        return bounds.guess_whole(self.name, ordinary)

    def _guess_bound(self, ordinary: Array, side: int) -> None:
        """Note a bound on this side, if the values show one."""
        extreme = np.max(side * ordinary)
        piles = [x for x in self.entry.spikes if side * x > extreme and x not in self.entry.codes]
        if piles:
            if len(piles) == 1 and not self.entry.follows:
                self._guess_limit(ordinary, side, piles[0])
            return
        found = self._guess_end(ordinary, side)
        if not found:
            return
        is_the_scales_own = self.entry.kind in LOG_KINDS and found.value <= 0
        if not is_the_scales_own:
            self.note_bound(found.why, side, found.value)

    def finish(self) -> None:
        """Guess what depends on the kind: the resolution, and then the bounds."""
        if self.entry.follows:
            self._guess_atoms()
        ordinary = self.ordinary
        ordinary = ordinary[~np.isnan(ordinary)]
        self._guess_resolution(ordinary)
        if not self.is_free:
            return
        for side in SIDES:
            if self.entry.bound(side) is None:
                self._guess_bound(ordinary, side)
        if self.entry.spikes != self.entry.codes:
            self.note(self._spike_reason)
