"""Moves that are broken on purpose, to show that their tests can fail."""

import sys
import types
from pathlib import Path

from pymc_oas.engine.moves import indexes


def mutant(module, right, wrong, *users):
    """A copy of a module with one piece of its source replaced. It is never cached on disk.

    `users` are modules that import it, each from the one before. Then the last is returned.
    """
    source = Path(module.__file__).read_text("utf-8")
    assert source.count(right) == 1, f"{right!r} occurs {source.count(right)} times"
    copy = _load(module, source.replace(right, wrong))
    for user in users:
        source = Path(user.__file__).read_text("utf-8")
        module, copy = user, _load(user, source.replace(module.__name__, copy.__name__))
    return copy


def _load(original, source):
    copy = types.ModuleType(f"mutant_{len(sys.modules)}_{original.__name__.replace('.', '_')}")
    sys.modules[copy.__name__] = copy
    exec(compile(source, copy.__name__, "exec"), vars(copy))
    return copy


def swap_as_printed(chain):
    """The paper's swap with an unoccupied index has the same leftover mass on both sides."""
    return mutant(indexes, " - log_growth", "").SwapWithUnoccupied(chain)
