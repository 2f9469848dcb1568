"""How many sweeps make a draw. It depends on the model and on tuning, and never on the clock."""

import math
from dataclasses import dataclass, field

import numpy as np

from pymc_oas.autocorrelation import estimate
from pymc_oas.engine.schedules import LARGE, is_wide, work_of
from pymc_oas.engine.state import Chain

_WINDOW = 200  # tuning draws between looks
# The IAT to aim for, in draws. At 2, four chains of 1,000 draws pass an R-hat of 1.01.
_WHILE_TUNING, _AFTERWARDS = 12.0, 2.0
MOST_WORK = 8e6  # in a draw: some 3 ms
_MOST_SWEEPS = 100


def fixed_sweeps(n: int) -> int:
    """With this many, the rest of a draw is the smaller part: PyMC's loop, and any other step."""
    return max(1, min(10, 1000 // n))


@dataclass
class Pace:
    """What tuning has seen, and the sweeps that follow from it."""

    sweeps: int = 1
    set_for: bool | None = None  # whether they were set for tuning; None if they are due
    k: float = 0.0  # its mean in the last window, which the moves are set up for
    history: list[tuple[int, float, int]] = field(default_factory=list)  # k, deviance, sweeps
    iats: tuple[float, float] | None = None  # as last estimated
    searched: int = 0  # tuning draws whose sweeps the search for a start has spent
    resting: int = 0  # how many of those are still to come
    is_read: bool = True  # whether anything can read a tuning draw. If not, it need not be written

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

    def count_search(self, draws: int) -> None:
        """Note that the search for a start has done the work of so many tuning draws."""
        self.searched += draws
        self.resting += draws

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
        needed = math.ceil(slowest / (_WHILE_TUNING if tuning else _AFTERWARDS))
        needed = min(needed, round(MOST_WORK / work), _MOST_SWEEPS)
        needed = min(needed, round(MOST_WORK / work / 3)) if tuning else needed
        least = self.sweeps if tuning else min(max(best, 1 + (overhead > 1)), fixed_sweeps(chain.n))
        self.sweeps = max(needed, least)
