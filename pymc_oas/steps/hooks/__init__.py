"""What PyMC must do differently for a model with a mixture, and has no setting for.

Each wrapper replaces a function that PyMC looks up in a module when it runs, never one that users
import. So the order of imports does not matter. For any other model, it just calls PyMC's own.
"""

from pymc_oas.steps.hooks import data, forward, recording, sampling, starting
from pymc_oas.steps.hooks.wrapping import install as _install


def install() -> None:
    """Let PyMC's own functions handle mixtures, or refuse them."""
    _install([*sampling.HOOKS, *starting.HOOKS, *recording.HOOKS, *forward.HOOKS, *data.HOOKS])
