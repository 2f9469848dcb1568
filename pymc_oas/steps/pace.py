"""How many sweeps make a draw. It depends on the model and on tuning, and never on the clock."""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_oas._types import Array
from pymc_oas.autocorrelation import estimate
from pymc_oas.engine.schedules import LARGE, is_wide, work_of
from pymc_oas.engine.state import Chain

_WINDOW = 200  # tuning draws between two estimates of the pace
_FEWEST_FOR_IAT = _WINDOW // 2  # draws at one pace
_DRAWS_PER_DEVIANCE = 10  # in tuning, where there are many rows

# The IAT to aim for, in draws.
_WHILE_TUNING = 12.0
_AFTERWARDS = 2.0  # at which four chains of 1,000 draws pass an R-hat of 1.01
# A chain may take more work, if its IAT would otherwise be above this. Tuning is too short to see
# all of a long IAT, so the true one is then several times as long, and R-hat is at stake.
_AT_WORST = 15.0

# Limits on one draw. Work is in the units of `work_of`.
MOST_WORK = 8e6  # some 3 ms
_MOST_WORK_IN_TUNING = MOST_WORK / 3
_MOST_WORK_IF_SLOW = 4 * MOST_WORK
_MOST_SWEEPS = 100

# Where the pace is fixed, a draw passes over about so many rows, in at most so many sweeps.
_FIXED_ROWS = 1000
_MOST_FIXED_SWEEPS = 10

# What PyMC's loop costs at each draw, in sweeps of at most `_LIGHT_WORK`.
_LOOP_IF_NARROW = 1.4
_LOOP_IF_WIDE = 0.3
_LIGHT_WORK = 3e5
_ROWS_LIKE_NUTS = 2000  # a sweep of so many rows costs about the fixed part of a step of NUTS

_GUESSED_IAT = 3.0  # of k, in sweeps, until there is an estimate
_QUICK = 4.0  # an IAT in sweeps, which one window is enough to measure
_LEAST_TUNING = 0.2  # the share of the tuning draws that sweep, however quick the chain is


def fixed_sweeps(n: int) -> int:
    """Return the sweeps in a draw of n rows, where tuning does not choose them.

    With this many, the rest of a draw is the smaller part: PyMC's loop, and any other step.
    """
    return max(1, min(_MOST_FIXED_SWEEPS, _FIXED_ROWS // n))


def _sweeps_for(iat: float, aim: float, affordable: float) -> int:
    """Return the sweeps in a draw that turn an IAT in sweeps into `aim` draws, if affordable."""
    return min(math.ceil(iat / aim), round(affordable), _MOST_SWEEPS)


def _overhead(chain: Chain, work: float, alone: bool) -> float:
    """Return what the rest of a draw costs, in sweeps: PyMC's loop, or a few gradients for NUTS."""
    if not alone:
        return 1 + _ROWS_LIKE_NUTS / chain.n
    loop = _LOOP_IF_WIDE if is_wide(chain) else _LOOP_IF_NARROW
    return loop * min(1, _LIGHT_WORK / work)


def _most_efficient_sweeps(iat: float, overhead: float) -> int:
    """Return about the sweeps in a draw that give the most independent draws in a second.

    A draw of s sweeps costs s + `overhead`, and is worth tanh(s / 2 tau) independent ones.
    """
    tau = iat if iat > 0 else _GUESSED_IAT
    return round((6 * overhead * tau**2) ** (1 / 3))


@dataclass
class Pace:
    """What tuning has seen, and the sweeps that follow from it."""

    sweeps: int = 1
    set_for: bool | None = None  # whether the sweeps were set for tuning; None if they are due
    k: float = 0.0  # its mean in the last window, which the moves are set up for
    history: list[tuple[int, float, int]] = field(default_factory=list)  # k, deviance, sweeps
    iats: tuple[float, float] | None = None  # of k and the deviance, as last estimated
    searched: int = 0  # tuning draws whose sweeps the search for a start has spent
    planned: int = 0  # all tuning draws, if there has been a search
    resting: int = 0  # tuning draws still to come that need no sweep

    def is_due(self) -> bool:
        """Return whether a window has just ended, so that the sweeps should be set again."""
        return len(self.history) % _WINDOW == 0

    @property
    def last_deviance(self) -> float:
        """The deviance of the last tuning draw."""
        return self.history[-1][1]

    def standing_deviance(self, chain: Chain) -> float:
        """Return the deviance that the next tuning draw should repeat, or NaN to have it measured.

        With many rows it costs much and steers nothing, so most tuning draws repeat the last.
        """
        if len(self.history) % _DRAWS_PER_DEVIANCE and chain.n >= LARGE:
            return self.last_deviance
        return np.nan

    def count_search(self, draws: int, planned: int) -> None:
        """Note that the search for a start has done the work of so many of the planned draws."""
        if draws:
            self.searched = draws
            self.resting = draws
            self.planned = planned

    def _rest_if_settled(self, slowest: float) -> None:
        """End tuning early for a chain that has searched for its start, and then mixed quickly."""
        done = len(self.history)
        if self.searched and done >= _LEAST_TUNING * self.planned and 0 < slowest <= _QUICK:
            self.resting = self.planned - self.searched - done

    def _recent_history(self, tuning: bool) -> Array:
        """Return the history as a matrix, less the draws that may still show the start.

        Those are the first half while tuning goes on, and the first fifth once it has ended. The
        draws that the search stands for count among them.
        """
        spent = self.searched + len(self.history)
        early = spent // 2 if tuning else spent // 5
        first = max(early - self.searched, 0)
        return np.array(self.history[first:]).reshape(-1, 3)

    def _iats(self, tuning: bool) -> tuple[float, float]:
        """Update `k`, and return the autocorrelation times of k and of the deviance, in sweeps.

        They come from the recent draws at the present pace. If those are too few, the last
        estimates stand, and until there are any, both are NaN.
        """
        k, deviance, sweeps = self._recent_history(tuning).T
        if len(k):
            self.k = float(k[-_WINDOW:].mean())
        starts_a_pace = np.append(True, np.diff(sweeps) != 0)
        first = np.flatnonzero(starts_a_pace)[-1]
        if len(k) - first >= _FEWEST_FOR_IAT:
            iat_k, _ = estimate(k[None, first:])
            iat_deviance, _ = estimate(deviance[None, first:])
            self.iats = iat_k.tau * sweeps[first], iat_deviance.tau * sweeps[first]
        return self.iats or (np.nan, np.nan)

    def adapt(self, chain: Chain, tuning: bool, alone: bool) -> None:
        """Set the sweeps in a draw. `alone` says that no other step runs between draws."""
        iat_k, iat_deviance = self._iats(tuning)
        work = work_of(chain, self.k)
        overhead = _overhead(chain, work, alone)
        best = _most_efficient_sweeps(iat_k, overhead)
        if not alone:  # the other steps may be what is slow, so stay near their cost
            self.sweeps = max(1, min(best, round(overhead)))
            return
        slowest = np.nanmax([iat_k, iat_deviance, 0.0])
        if tuning:
            needed = _sweeps_for(slowest, _WHILE_TUNING, _MOST_WORK_IN_TUNING / work)
            self.sweeps = max(needed, self.sweeps)
            self._rest_if_settled(slowest)
            return
        fewest = 2 if overhead > 1 else 1
        efficient = min(max(best, fewest), fixed_sweeps(chain.n))
        ample = _sweeps_for(slowest, _AFTERWARDS, MOST_WORK / work)
        usable = _sweeps_for(slowest, _AT_WORST, _MOST_WORK_IF_SLOW / work)
        self.sweeps = max(efficient, ample, usable)
