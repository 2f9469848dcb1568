"""What every guess returns."""

from dataclasses import dataclass
from typing import Generic, TypeVar

Value = TypeVar("Value")

CLOSE_CALL = "It was a close call"  # how a reason begins to say that the guess may well be wrong


@dataclass(frozen=True)
class Finding(Generic[Value]):
    """A guess, and its reason in full sentences."""

    value: Value
    why: str
