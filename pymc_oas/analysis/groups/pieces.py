"""The pieces of a posterior: the places where its draws keep putting a component.

They are found as k-means finds centres. Each component goes to the piece that it is most like, and
each piece becomes the mean of its components. A component is known here only by its
responsibilities for the rows, so every kernel is served alike.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymc_oas._types import Array
from pymc_oas.analysis.fit.draws import evenly_spaced
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups import responsibilities
from pymc_oas.analysis.groups.row_sample import MOST_ROWS, RowSample, sample_rows

# Where two pieces are nearly one, few draws would leave it to chance whether they are joined.
# So the search takes many, as far as their responsibilities are few enough to hold and compare.
_MOST_DRAWS = 500
_MOST_RESPONSIBILITIES = 6e6
_DRAWS_OF_LARGE_FITS = 120
_DRAWS_TO_FORCE = 1000  # that are tried, when more groups are asked for than there are pieces
_DRAWS_FOR_ROWS = 8  # whose clusters the sample of rows must show
_FEWEST_ROWS = 5  # a component counts if it has this many rows,
_FEWEST_BY_ROOT = 0.25  # and this many times √n
SURELY_ENOUGH = 0.25  # no least size is above this share of the rows, or a tiny table would fail
_RICH = 0.75  # the start has as many components as this quantile of the draws, so as to miss none
_STARTS = 10  # draws that are tried as the start
_LEAST_PRESENCE = 0.25  # a piece that is in a smaller share of the draws is dropped
_MOST_ROUNDS = 20  # in which no piece is dropped
_PARTS = 4  # of the draws, which are also searched alone. Those of a default fit are its chains
# A shorter trace is not searched in parts. A longer one always is, even where costly rows leave
# each part few draws: the whole search is then noisy too, and the parts' dissent shows it.
_FEWEST_DRAWS_FOR_PARTS = 100
_NEGLIGIBLE = 1e-15  # products of smaller numbers underflow in single precision, which is slow


@dataclass(frozen=True)
class Pieces:
    """The pieces, and how the draws treat each pair of them."""

    sample: RowSample
    memberships: Array  # piece by sampled row: the posterior mean of the responsibilities
    sizes: Array  # draw by piece, in rows
    log_density: Array  # of the mixture at each sampled row, as a mean over draws
    # Piece by piece, in rows. `overlap` sums the products of two pieces' memberships. `doubt` is
    # the part of that which is there because the draws differ, and not within any one draw.
    overlap: Array
    doubt: Array
    # Draw by piece by piece: the Bhattacharyya coefficient of their two most alike components.
    contact: Array
    # What each quarter of the draws gives alone. There are none if the draws are too few.
    parts: tuple["Pieces", ...] = ()

    def __len__(self) -> int:
        return len(self.memberships)

    @property
    def n(self) -> float:
        """The number of rows in the table."""
        return float(self.sample.counts.sum())


def fewest_rows(n: float) -> float:
    """Return the size below which a component is an outlier or an accident, among n rows."""
    least = max(_FEWEST_ROWS, _FEWEST_BY_ROOT * np.sqrt(n))
    return float(min(least, SURELY_ENOUGH * n))


@dataclass(frozen=True)
class _Components:
    """The components of some draws that are large enough to count, one after another."""

    sample: RowSample
    draws: int  # how many
    draw_of: Array
    sizes: Array  # in rows
    chances: Array  # component by sampled row
    log_density: Array  # of the mixture at each sampled row, as a mean over draws
    are_labels: bool  # whether `chances` are just the sampled labels, for want of the densities

    def roots(self, chances: Array) -> Array:
        """Return unit vectors whose dot products are Bhattacharyya coefficients."""
        masses = chances * self.sample.counts.astype(np.float32)
        return np.asarray(np.sqrt(masses / masses.sum(axis=1, keepdims=True)))

    def memberships(self, piece_of: Array) -> Array:
        """Return the mean over draws of each piece's responsibilities."""
        members = piece_of == np.arange(piece_of.max() + 1)[:, None]
        return np.asarray(sparse.csr_array(members, dtype=np.float32) @ self.chances / self.draws)

    def presence(self, piece_of: Array) -> Array:
        """Return the share of the draws in which each piece has a component."""
        is_present = np.zeros((self.draws, piece_of.max() + 1), bool)
        is_present[self.draw_of, piece_of] = True
        return is_present.mean(axis=0)

    def of_draws(self, first: int, end: int) -> "_Components":
        """Return the components of the draws from `first` up to `end`."""
        own = slice(*self.draw_of.searchsorted([first, end]))
        return replace(
            self,
            draws=end - first,
            draw_of=self.draw_of[own] - first,
            sizes=self.sizes[own],
            chances=self.chances[own],
        )


def _weigh(fit: Fit, sample: RowSample, progressbar: bool) -> tuple[Array, Array, Array]:
    """Return each component's draw and its responsibilities, and each row's mean log density."""
    starts = responsibilities.component_starts(fit["allocation"])
    if responsibilities.obstacle_to_weighing(fit):
        blocks = responsibilities.from_allocation(fit, sample.positions)
    else:
        blocks = responsibilities.from_densities(fit, sample.positions, progressbar)
    chances = np.empty((starts[-1], len(sample.positions)), np.float32)
    log_density = np.zeros(len(sample.positions))
    for block in blocks:
        chances[block.components, block.rows] = block.chances
        log_density[block.rows] += block.log_density.sum(axis=0) / len(fit)
    chances[chances < _NEGLIGIBLE] = 0
    return np.repeat(np.arange(len(fit)), np.diff(starts)), chances, log_density


def _typical_start(components: _Components, roots: Array) -> int:
    """Return a draw that has many components, and whose components are most like the others'."""
    counts = np.bincount(components.draw_of)
    rich = np.flatnonzero(counts >= np.quantile(counts, _RICH, method="higher"))
    candidates = rich[evenly_spaced(len(rich), _STARTS)]
    firsts = np.flatnonzero(np.diff(components.draw_of, prepend=-1))

    def recurrence(draw: int) -> float:
        own = components.draw_of == draw
        nearest_in_each_draw = np.maximum.reduceat(roots @ roots[own].T, firsts)
        return float(nearest_in_each_draw.mean(axis=0) @ components.sizes[own])

    return int(max(candidates, key=recurrence))


def _settle(components: _Components, roots: Array, start: int) -> Array:
    """Return each component's piece, after matching and averaging in turn from a draw's own."""
    centres = roots[components.draw_of == start]
    piece_of = np.full(len(roots), -1)
    rounds = 0
    while rounds < _MOST_ROUNDS:
        previous = piece_of
        nearest = np.argmax(roots @ centres.T, axis=1)
        _, piece_of = np.unique(nearest, return_inverse=True)  # a centre may have drawn none
        centres = components.roots(components.memberships(piece_of))
        presence = components.presence(piece_of)
        if presence.min() < _LEAST_PRESENCE and len(centres) > 1:
            centres = np.delete(centres, presence.argmin(), axis=0)
        elif np.array_equal(piece_of, previous):
            break
        else:
            rounds += 1
    return piece_of


def _around(components: _Components, roots: Array, start: int) -> Array:
    """Return each component's piece, where the pieces are just the components of one draw."""
    own = components.draw_of == start
    piece_of = np.argmax(roots @ roots[own].T, axis=1)
    piece_of[own] = np.arange(own.sum())
    return np.asarray(piece_of)


def _measure(components: _Components, roots: Array, piece_of: Array) -> Pieces:
    """Return the pieces that these components make up."""
    count = piece_of.max() + 1
    row_counts = components.sample.counts.astype(np.float32)
    sizes = np.zeros((components.draws, count))
    np.add.at(sizes, (components.draw_of, piece_of), components.sizes)
    contact = np.zeros((components.draws, count, count), np.float32)
    overlap_within_draws = np.zeros((count, count))
    for draw in range(components.draws):
        first, end = components.draw_of.searchsorted([draw, draw + 1])
        own = slice(first, end)
        pairs = piece_of[own, None], piece_of[own]
        np.maximum.at(contact[draw], pairs, roots[own] @ roots[own].T)
        chances = components.chances[own]
        np.add.at(overlap_within_draws, pairs, (chances * row_counts) @ chances.T)

    memberships = components.memberships(piece_of).astype(float)
    masses = memberships * components.sample.counts
    overlap = masses @ memberships.T
    doubt = overlap - overlap_within_draws / components.draws
    if components.are_labels:  # which never share a row within a draw
        centres = components.roots(memberships)
        contact[:] = centres @ centres.T
    return Pieces(
        sample=components.sample,
        memberships=memberships,
        sizes=sizes,
        log_density=components.log_density,
        overlap=overlap,
        doubt=doubt,
        contact=contact,
    )


def _prepare(fit: Fit, keeps_small: bool, progressbar: bool) -> _Components:
    """Return the components of these draws: all if `keeps_small`, and else those that count."""
    allocation = fit["allocation"]
    sample = sample_rows(allocation[evenly_spaced(len(fit), _DRAWS_FOR_ROWS)])
    draw_of, chances, log_density = _weigh(fit, sample, progressbar)
    sizes = chances @ sample.counts.astype(np.float32)
    if keeps_small:
        is_kept = sizes > 0
    else:
        # Where nearly every row is alone, the largest components must do.
        largest = np.sort(sizes)[-len(fit)]
        is_kept = np.rint(sizes) >= min(fewest_rows(allocation.shape[1]), np.rint(largest))
    return _Components(
        sample=sample,
        draws=len(fit),
        draw_of=draw_of[is_kept],
        sizes=sizes[is_kept],
        chances=chances[is_kept],
        log_density=log_density,
        are_labels=responsibilities.obstacle_to_weighing(fit) is not None,
    )


def _spread_draws(fit: Fit) -> Array:
    """Return the positions of the draws to search."""
    rows = evenly_spaced(len(fit.row_index), MOST_ROWS)
    some_draws = fit["allocation"][evenly_spaced(len(fit), _DRAWS_FOR_ROWS)]
    clusters = np.diff(responsibilities.component_starts(some_draws)).mean()
    held = _MOST_RESPONSIBILITIES / (clusters * len(rows))
    wanted = int(np.clip(held, _DRAWS_OF_LARGE_FITS, _MOST_DRAWS))
    return evenly_spaced(len(fit), responsibilities.draws_to_weigh(fit, rows, wanted))


def _common_pieces(components: _Components) -> Pieces:
    """Return the pieces into which these components settle."""
    roots = components.roots(components.chances)
    piece_of = _settle(components, roots, _typical_start(components, roots))
    return _measure(components, roots, piece_of)


def _in_parts(components: _Components) -> list[_Components]:
    """Return the components of each part of the draws, or no parts if some draw has none."""
    each_draw_has_some = len(np.unique(components.draw_of)) == components.draws
    if not each_draw_has_some:
        return []
    edges = [part * components.draws // _PARTS for part in range(_PARTS + 1)]
    return [components.of_draws(first, end) for first, end in itertools.pairwise(edges)]


def find_pieces(fit: Fit, progressbar: bool) -> Pieces:
    """Return the pieces that the draws have in common, with those of each part of the draws."""
    components = _prepare(
        fit.taking(_spread_draws(fit)), keeps_small=False, progressbar=progressbar
    )
    whole = _common_pieces(components)
    if len(fit) < _FEWEST_DRAWS_FOR_PARTS:
        return whole
    parts = tuple(_common_pieces(part) for part in _in_parts(components))
    return replace(whole, parts=parts)


def force_pieces(fit: Fit, count: int, progressbar: bool) -> Pieces:
    """Return at least so many pieces, from the one draw that has them most evenly."""
    allocation = fit["allocation"]
    clusters = np.diff(responsibilities.component_starts(allocation))
    most = clusters.max()
    if count > most:
        raise ValueError(
            f"`n_clusters` is {count}, but the posterior has at most {most} clusters. "
            "Ask for fewer."
        )
    rich = np.flatnonzero(clusters >= count)
    searched = rich[evenly_spaced(len(rich), _DRAWS_TO_FORCE)]
    # A draw is even if the smallest of its `count` largest clusters is large.
    smallest = [np.sort(np.bincount(allocation[draw]))[-count] for draw in searched]
    most_even = searched[np.argmax(smallest)]
    draws = np.append(most_even, _spread_draws(fit))
    components = _prepare(fit.taking(draws), keeps_small=True, progressbar=progressbar)
    roots = components.roots(components.chances)
    return _measure(components, roots, _around(components, roots, start=0))
