"""The one error that files cause, and the phrases that messages share."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib import import_module
from types import ModuleType


class FileError(ValueError):
    """A file cannot be read or written. The message is one line, with a cause and a remedy."""

    def __init__(self, message: str) -> None:
        super().__init__(one_line(message))


@contextlib.contextmanager
def rephrased(wording: Callable[[str], str]) -> Iterator[None]:
    """Pass the message of a `FileError` through `wording`."""
    try:
        yield
    except FileError as error:
        raise FileError(wording(str(error))) from None


def one_line(text: str) -> str:
    """Replace the line breaks and terminal codes that a cell or a path can bring along."""
    return "".join(char if char.isprintable() else " " for char in text)


def count(number: int, noun: str) -> str:
    """Give a number with its noun, as in ``1 row`` and ``2 rows``."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def quote(cell: object) -> str:
    """Quote a cell, cut to a length that suits a message."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(items: Sequence[str], most: int = 12) -> str:
    """Join items with commas, leaving out the middle of a long list."""
    return ", ".join(items if len(items) <= most else [*items[: most - 2], "...", items[-1]])


def spans(numbers: Iterable[int]) -> list[str]:
    """Write whole numbers as the flags take them: 1, 2, 3, 7 gives ``["1-3", "7"]``."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and number <= runs[-1][1] + 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return [str(first) if first == last else f"{first}-{last}" for first, last in runs]


def numbered(noun: str, numbers: Sequence[int]) -> str:
    """Name places in a file, as in ``line 4`` and ``lines 1-3, 7``."""
    return f"{noun}{'' if len(numbers) == 1 else 's'} {listing(spans(numbers))}"


def import_openpyxl() -> ModuleType:
    """Import openpyxl, or say which extra brings it."""
    try:
        return import_module("openpyxl")
    except ImportError:
        raise FileError(
            'xlsx files need the extra "excel": run pip install ".[excel]" in the gcvx folder'
        ) from None
