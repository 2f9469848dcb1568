"""What every guess returns."""

from dataclasses import dataclass
from typing import Generic, TypeVar

Value = TypeVar("Value")

CLOSE_CALL = "It was a close call"


@dataclass(frozen=True)
class Finding(Generic[Value]):
    """A guess, and its reason in full sentences."""

    value: Value
    why: str
