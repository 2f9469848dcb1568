"""Every fault of a table or of its codebook, gathered for one error."""

import contextlib
from collections.abc import Hashable, Iterator


class CellError(ValueError):
    """A cell of a codebook that cannot be right."""

    def __init__(self, name: Hashable, field: str, problem: str) -> None:
        super().__init__(f"`codebook.loc[{name!r}, {field!r}]` {problem}.")


class Faults:
    """A list of errors, to be raised as one.

    Where there are several, the message starts with their number and then the `heading`.
    """

    def __init__(self, heading: str) -> None:
        self._heading = heading
        self._errors: list[Exception] = []

    def add(self, error: Exception) -> None:
        """Note an error, to be raised later."""
        self._errors.append(error)

    @contextlib.contextmanager
    def noting(self) -> Iterator[None]:
        """Note an error that the block raises, and go on."""
        try:
            yield
        except (TypeError, ValueError) as error:
            self.add(error)

    def raise_any(self) -> None:
        """Raise one error that lists all that were noted, if there are any."""
        if not self._errors:
            return
        are_all_of_type = all(isinstance(error, TypeError) for error in self._errors)
        kind = TypeError if are_all_of_type else ValueError
        if len(self._errors) == 1:
            raise kind(str(self._errors[0]))
        lines = "".join(f"\n- {error}" for error in self._errors)
        raise kind(f"{len(self._errors)} {self._heading}:{lines}")
