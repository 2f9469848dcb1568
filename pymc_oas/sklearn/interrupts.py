"""Letting Ctrl-C stop a fit. `pm.sample` swallows it, and returns whatever draws it has."""

from typing import Any

import pymc as pm
from pymc.sampling.parallel import Draw

from pymc_oas._types import Trace


class _ChainCutShort(Exception):
    """The sign of an interrupted chain. Unlike a KeyboardInterrupt, it gets past PyMC."""


class _Tally:
    """A callback of `pm.sample` that counts down each chain's iterations."""

    def __init__(self, chains: int, length: int) -> None:
        self._left = [length] * chains

    def __call__(self, trace: object, draw: Draw) -> None:
        if any(self._left[: draw.chain]):  # PyMC has gone on to the next chain
            raise _ChainCutShort
        self._left[draw.chain] -= 1

    @property
    def is_complete(self) -> bool:
        """Whether every chain has run to its end."""
        return not any(self._left)


def sample_in_turn(draws: int, tune: int, chains: int, **options: Any) -> Trace:
    """Return the trace of chains that run one after another, or raise KeyboardInterrupt."""
    tally = _Tally(chains, tune + draws)
    try:
        idata = pm.sample(draws, tune=tune, chains=chains, cores=1, callback=tally, **options)
    except _ChainCutShort:
        raise KeyboardInterrupt from None
    except ValueError as error:
        if "Not enough samples" in str(error):  # it was stopped before its first draw
            raise KeyboardInterrupt from None
        raise
    if not tally.is_complete:
        raise KeyboardInterrupt
    return idata
