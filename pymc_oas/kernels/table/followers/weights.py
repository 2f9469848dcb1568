"""How well each particle explains a follower's value.

A sum of columns with spikes, bounds and log scales has no closed law, so particles stand for it.
Each is spread as Student's t with four degrees of freedom. Its tails keep a slip in a new row from
being impossible. A value that many particles share is an atom.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.numerics.special import copy, fill
from pymc_oas.engine.runtime.native import entry, inline, vectorised
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix, Struct
from pymc_oas.kernels.table.followers.free import FreeColumns

_ATOM_SHARE = 0.1  # of the particles, from which a value that they share is an atom
# A particle's width is this times count ** -0.2, times the narrowest range with a quarter of them.
_BANDWIDTH = 0.5
_OF_A_STEP = 0.05  # the least width on a grid. A two-thousandth of the mass then leaves its cell
_OF_THE_SPREAD = 0.02  # the least width of a smoothed particle, as a share of its set's spread
_NARROWEST = 1e-6  # of the follower's spread: the width where a relation is exact
_APART = 1e60  # between the places of spikes and bounds
_LEAST_MASS = 1e-15  # below which a difference of probabilities has no digits left
_TINY = 1e-300  # stands for 0, where that would be divided by or have its logarithm taken
# Places and widths are held within these, so that their ratios can be squared.
_FARTHEST = 1e100
_LEAST_WIDTH = 1e-40


@dataclass(frozen=True)
class Evidence:
    """One follower's particles and values, on the scale where the particles are spread."""

    locations: Array  # set by particle
    widths: Array
    lower: Array  # by pair. The two are equal for a density
    upper: Array
    log_factor: Array  # by pair: from that scale to the result's units


class Follower:
    """A column that a relation gives."""

    def __init__(self, free: FreeColumns, c: int) -> None:
        self._relation = free.relation_of[c]
        self._column = free.columns[c]
        self._jumps = free.jumps_of(c)
        # The step between its values as the model holds them, or 0 if they have no grid.
        self.step = 1.0 if self._column.levels else free.step_of(c)
        self.has_probabilities = bool(self._column.levels or self._column.scale.count)

    def _position(self, values: Array) -> tuple[Array, Array]:
        """Return the values on the scale where particles are spread, and that scale's slope."""
        if not self._column.scale.log:
            return values, np.ones(values.shape)
        shift = self.step or self._column.scale.zero  # so that a value of 0 has a logarithm
        shifted = np.maximum(values + shift, _TINY)
        return np.log(shifted), 1 / shifted

    def _set_apart(self, values: Array) -> Array:
        """Return a far place for each value at a spike or a bound, and NaN for all others.

        Such a value has a probability, to which no other particle must add.
        """
        places = np.full(values.shape, np.nan)
        for number, jump in enumerate(self._jumps, 1):
            slope = self._relation.terms[0].slope(np.array(jump), self._column)
            by_slack = self._relation.slack / max(float(slope), _TINY)
            by_grid = (_OF_A_STEP * self.step) or np.inf
            reach = min(by_slack, by_grid)
            places[np.abs(values - jump) <= reach] = number * _APART
        return places

    def _least_widths(self, values: Array) -> Array:
        """Return the spread that each particle has whatever the others, in the follower's units."""
        own = self._relation.terms[0]
        if self.step and own.form == "plain":  # its misses are among the values
            return np.full(values.shape, _OF_A_STEP * self.step)
        error = max(self._relation.error, _NARROWEST * own.spread)
        return np.maximum(error / own.slope(values, self._column), _OF_A_STEP * self.step)

    def _cells(self, values: Array, recorded: bool) -> tuple[Array, Array, Array]:
        """Return the ends of what each value stands for, and the log factor of its result."""
        step = 1.0 if self.has_probabilities else self.step
        lower, _ = self._position(values - step / 2)
        upper, _ = self._position(values + step / 2)
        log_factor: Array | float
        if step:  # a probability, over the width of its cell
            log_factor = -math.log(step)
        else:  # a density, with the Jacobian of its scale
            _, slopes = self._position(values)
            log_factor = np.log(slopes)

        place = self._set_apart(values)
        is_jump = ~np.isnan(place)
        # As for any rounded value, a recorded one has its probability over the width.
        of_a_jump = -math.log(step) if step and recorded else 0.0
        return (
            np.where(is_jump, place - _APART / 2, lower),
            np.where(is_jump, place + _APART / 2, upper),
            np.where(is_jump, of_a_jump, log_factor),
        )

    def evidence(self, particles: Array, values: Array, recorded: bool, smoothed: bool) -> Evidence:
        """Return the particles, set by particle, with the values at which to weigh them.

        Unless they are to be `smoothed`, they are all the values that the follower can have.
        """
        locations, slopes = self._position(particles)
        widths = self._least_widths(particles) * slopes
        places = self._set_apart(particles)
        is_jump = ~np.isnan(places)
        if smoothed and not self._column.levels:
            is_atom = is_jump | _common_values(locations)
            # A row is best explained by the atom that it is at. A curve would miss so thin a peak.
            stays_thin = is_atom & bool(recorded or self.step)
            widths = np.maximum(widths, _bandwidths(locations, is_atom) * ~stays_thin)
        lower, upper, log_factor = self._cells(values, recorded)
        return Evidence(np.where(is_jump, places, locations), widths, lower, upper, log_factor)


def _common_values(locations: Array) -> Array:
    """Return which particles share their value with many others of their set."""
    run = math.ceil(_ATOM_SHARE * locations.shape[1])
    ordered = np.sort(locations, axis=1)
    is_common = np.zeros(locations.shape, bool)
    # Probes lie half a run apart. If one equals the next but one, a whole run has its value.
    probes = ordered[:, :: run // 2]
    for value, later in zip(probes.T, probes[:, 2:].T, strict=False):
        sets = np.flatnonzero(value == later)
        if len(sets):
            is_common[sets] |= locations[sets] == value[sets, None]
    return is_common


def _bandwidths(locations: Array, is_atom: Array) -> Array:
    """Return one width for each set, from how closely its particles outside the atoms lie."""
    ordered = np.sort(np.where(is_atom, np.inf, locations), axis=1)  # the atoms come last
    counts = np.maximum(np.sum(~is_atom, axis=1, keepdims=True), 1)
    ranks_of_eighths = (counts - 1) * np.arange(9) // 8
    eighths = np.take_along_axis(ordered, ranks_of_eighths, axis=1)
    eighths = np.nan_to_num(eighths, posinf=0.0)  # for a set that is all atoms
    narrowest_quarter = np.min(eighths[:, 2:] - eighths[:, :-2], axis=1, keepdims=True)
    widths = _BANDWIDTH * counts**-0.2 * narrowest_quarter
    return np.asarray(np.maximum(widths, _OF_THE_SPREAD * locations.std(axis=1, keepdims=True)))


class _Work(Struct):
    """The inputs and the results of `_weigh`."""

    locations: Matrix  # the sets of one follower after another
    sharpness: Matrix  # 1 over the widths
    lower: Matrix  # follower by pair
    upper: Matrix
    sets: Ints  # of each pair
    own: Floats  # one pair's weights
    means: Floats  # of each pair's weights
    weights: Matrix  # pair by particle. It may have no rows


@inline
def _centred_cdf(x: float) -> float:
    """Return the distribution function of Student's t with four degrees of freedom, less 1/2."""
    square = x * x + 4
    return 0.5 * x * (square + 2) / (square * math.sqrt(square))


@vectorised
def _times_density(at: float, locations: Floats, sharpness: Floats, weights: Floats) -> None:
    """Multiply each particle's weight by its density at one place."""
    for n in range(len(weights)):
        x = (at - locations[n]) * sharpness[n]
        square = x * x + 4
        weights[n] *= 12 * sharpness[n] / (square * square * math.sqrt(square))


@vectorised
def _times_mass(
    lower: float, upper: float, locations: Floats, sharpness: Floats, weights: Floats
) -> None:
    """Multiply each particle's weight by its probability of an interval."""
    for n in range(len(weights)):
        mass = _centred_cdf((upper - locations[n]) * sharpness[n])
        mass -= _centred_cdf((lower - locations[n]) * sharpness[n])
        weights[n] *= mass if mass > _LEAST_MASS else _LEAST_MASS


@vectorised
def _mean(values: Floats) -> float:
    total = 0.0
    for n in range(len(values)):
        total += values[n]
    return total / len(values)


@entry
def _weigh(work: _Work) -> None:
    """Fill `means`, and `weights` if that has rows."""
    followers = len(work.lower)
    for pair in range(len(work.sets)):
        fill(work.own, 1.0)
        for follower in range(followers):
            row = follower * (len(work.locations) // followers) + work.sets[pair]
            lower, upper = work.lower[follower, pair], work.upper[follower, pair]
            if lower == upper:
                _times_density(lower, work.locations[row], work.sharpness[row], work.own)
            else:
                _times_mass(lower, upper, work.locations[row], work.sharpness[row], work.own)
        work.means[pair] = _mean(work.own)
        if len(work.weights):
            copy(work.own, work.weights[pair])


def weigh(evidence: Sequence[Evidence], sets: Array, each: bool = False) -> tuple[Array, Array]:
    """Return each pair's log density of the followers' values, and the particles' weights.

    `sets` says which set of particles each pair has. The weights are pair by particle, and a
    pair's add up to 1. They have no rows unless `each` is true.
    """
    count = evidence[0].locations.shape[1]
    work = _Work(
        locations=np.concatenate([x.locations for x in evidence]).clip(-_FARTHEST, _FARTHEST),
        sharpness=1 / np.concatenate([x.widths for x in evidence]).clip(_LEAST_WIDTH, _FARTHEST),
        lower=np.array([x.lower for x in evidence]).clip(-_FARTHEST, _FARTHEST),
        upper=np.array([x.upper for x in evidence]).clip(-_FARTHEST, _FARTHEST),
        sets=np.array(sets, np.int64),
        own=np.empty(count),
        means=np.empty(len(sets)),
        weights=np.empty((len(sets) if each else 0, count)),
    )
    _weigh(work)
    log_density = np.log(np.fmax(work.means, _TINY)) + sum(x.log_factor for x in evidence)
    weights = np.fmax(work.weights, _TINY)
    return log_density, weights / weights.sum(axis=1, keepdims=True)
