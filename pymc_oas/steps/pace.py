"""How many sweeps make a draw. It depends on the model and on tuning, and never on the clock."""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_oas.autocorrelation import estimate
from pymc_oas.engine.schedules import LARGE, is_wide, work_of
from pymc_oas.engine.state import Chain

_WINDOW = 200  # tuning draws between looks
# The IAT to aim for, in draws. At 2, four chains of 1,000 draws pass an R-hat of 1.01.
_WHILE_TUNING = 12.0
_AFTERWARDS = 2.0
MOST_WORK = 8e6  # in a draw: some 3 ms
# A chain may take more, if its IAT would otherwise be above this. Tuning is too short to see all
# of a long IAT, so the true one is then several times as long, and R-hat is at stake.
_AT_WORST = 8.0
_MOST_WORK_IF_SLOW = 4 * MOST_WORK
_MOST_SWEEPS = 100
_QUICK = 4.0  # an IAT in sweeps, which one window is enough to measure
_LEAST_TUNING = 0.2  # the share of the tuning draws that sweep, however quick the chain is


def fixed_sweeps(n: int) -> int:
    """With this many, the rest of a draw is the smaller part: PyMC's loop, and any other step."""
    return max(1, min(10, 1000 // n))


def _sweeps_for(iat: float, aim: float, affordable: float) -> int:
    """Return the sweeps in a draw that turn an IAT in sweeps into `aim` draws, if affordable."""
    return min(math.ceil(iat / aim), round(affordable), _MOST_SWEEPS)


@dataclass
class Pace:
    """What tuning has seen, and the sweeps that follow from it."""

    sweeps: int = 1
    set_for: bool | None = None  # whether they were set for tuning; None if they are due
    k: float = 0.0  # its mean in the last window, which the moves are set up for
    history: list[tuple[int, float, int]] = field(default_factory=list)  # k, deviance, sweeps
    iats: tuple[float, float] | None = None  # as last estimated
    searched: int = 0  # tuning draws whose sweeps the search for a start has spent
    planned: int = 0  # all tuning draws, if there has been a search
    resting: int = 0  # tuning draws still to come that need no sweep

    def is_due(self) -> bool:
        """Whether a window has just ended."""
        return len(self.history) % _WINDOW == 0

    @property
    def last_deviance(self) -> float:
        """That of the last tuning draw."""
        return self.history[-1][1]

    def standing_deviance(self, chain: Chain) -> float:
        """With many rows it costs much and steers nothing, so most tuning draws repeat it."""
        return self.last_deviance if len(self.history) % 10 and chain.n >= LARGE else np.nan

    def count_search(self, draws: int, planned: int) -> None:
        """Note that the search for a start has done the work of so many of the planned draws."""
        if draws:
            self.searched = self.resting = draws
            self.planned = planned

    def _rest_if_settled(self, slowest: float) -> None:
        """End tuning early for a chain that has searched for its start, and then mixed quickly."""
        done = len(self.history)
        if self.searched and done >= _LEAST_TUNING * self.planned and 0 < slowest <= _QUICK:
            self.resting = self.planned - self.searched - done

    def _iats(self, tuning: bool) -> tuple[float, float]:
        """Return the autocorrelation times of k and of the deviance, in sweeps.

        They come from the recent draws at the present pace. If those are too few, the last
        estimates stand, and until there are any, both are NaN.
        """
        early = (self.searched + len(self.history)) // (2 if tuning else 5)
        recent = np.array(self.history[max(early - self.searched, 0) :]).reshape(-1, 3)
        if len(recent):
            self.k = float(recent[-_WINDOW:, 0].mean())
        changes_of_pace = np.flatnonzero(np.append(True, np.diff(recent[:, 2]) != 0))
        recent = recent[changes_of_pace[-1] :]
        if len(recent) >= _WINDOW // 2:
            k, deviance = (estimate(series[None])[0].tau * recent[0, 2] for series in recent.T[:2])
            self.iats = k, deviance
        return self.iats or (np.nan, np.nan)

    def adapt(self, chain: Chain, tuning: bool, alone: bool) -> None:
        """`alone` says that no other step runs between draws."""
        iat_k, iat_deviance = self._iats(tuning)
        # What the rest of a draw costs, in sweeps: PyMC's loop, or a few gradients for NUTS.
        work = work_of(chain, self.k)
        loop = (0.3 if is_wide(chain) else 1.4) * min(1, 3e5 / work)
        overhead = loop if alone else 1 + 2000 / chain.n
        # A draw of s sweeps is worth tanh(s / 2 tau) independent ones. This is near the best s.
        best = round((6 * overhead * (iat_k if iat_k > 0 else 3.0) ** 2) ** (1 / 3))
        if not alone:  # the other steps may be what is slow, so stay near their cost
            self.sweeps = max(1, min(best, round(overhead)))
            return
        slowest = np.nanmax([iat_k, iat_deviance, 0.0])
        if tuning:
            needed = _sweeps_for(slowest, _WHILE_TUNING, MOST_WORK / 3 / work)
            self.sweeps = max(needed, self.sweeps)
            self._rest_if_settled(slowest)
            return
        cheapest = 2 if overhead > 1 else 1
        efficient = min(max(best, cheapest), fixed_sweeps(chain.n))
        ample = _sweeps_for(slowest, _AFTERWARDS, MOST_WORK / work)
        usable = _sweeps_for(slowest, _AT_WORST, _MOST_WORK_IF_SLOW / work)
        self.sweeps = max(efficient, ample, usable)
