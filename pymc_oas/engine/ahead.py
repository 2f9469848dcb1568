"""Compiling the usual moves on a second core, during a machine's first fit.

The fit itself compiles its kernel and its prior first, and by then finds the moves on disk.
"""

from pymc_oas.engine.moves import collapsed, completion, split_merge, unrestricted
from pymc_oas.engine.runner import draw
from pymc_oas.engine.runtime.helper import Helper, is_uncompiled

# The fit needs these in the opposite order, so the two processes meet with little done twice.
_USUAL = (
    draw,
    split_merge.attempt,
    split_merge.split_and_merge,
    collapsed.allocate_collapsed,
    completion.complete,
    unrestricted.allocate_unrestricted,
)
_HELPER = Helper()


def begin() -> None:
    """Start the helper, unless the sampler has been compiled before."""
    if is_uncompiled(draw):  # which every fit needs
        _HELPER.start(_USUAL)


def end() -> None:
    """Stop the helper, so that the chains have the cores."""
    _HELPER.stop()
