"""Say things on standard error, in terms of flags, column names and lines of the file."""

import re
import sys

import numpy as np

from gcvx.cli._errors import one_line, quote
from gcvx.cli._read import Table

# The library's advice, and the same for the command line. Earlier entries go first.
_PHRASES = {
    "pass `alpha`, or let `gcvx.cross_validate` choose it": (
        "give --alpha above 0, or leave it out to have it chosen"
    ),
    "the default penalty, `Sphericity`": "--penalty sphericity",
    " (`gcvx.min_alpha`)": "",
    "Pass `approximate=False`": "Leave out --approximate",
    "`approximate=True`": "--approximate",
    "leave `alphas` at None": "leave out --alphas",
    "`folds` or `alphas=None`": "leaving out --alphas",
    "give them weight 0": "leave them out with --lines",
    " to the penalty.": ".",
    'Pass alpha="auto" or a larger alpha, or use `gcvx.estimate`': "Give a larger --alpha",
    ", or work in float64": "",
    "Drop such columns, or pass `throw=False` for the last iterate": (
        "Leave such columns out with --exclude"
    ),
    "Use `gcvx.estimate`": "Use --method adaptive",
    "Drop it.": "Leave it out with --exclude.",
    "or drop it.": "or leave it out with --exclude.",
    "choose alpha yourself and call `fit`": "give --alpha",
    "Use Tyler's loss": "Use --loss tyler",
    " no `structure`,": "",
    "`x`": "The table",
}


class _Labelled(np.ndarray):
    columns: list[str]


def labelled(table: Table) -> np.ndarray:
    """The table's numbers, with column labels that `translate` finds again in a message."""
    values = table.values.view(_Labelled)
    values.columns = ["#"] * len(table.columns)
    return values


def translate(message: object, table: Table) -> str:
    """Reword a message of the library about `labelled(table)`."""
    text = str(message)
    for phrase, replacement in _PHRASES.items():
        text = text.replace(phrase, replacement)
    text = re.sub(r'`?\b(center|target|folds)="?(\w+)"?`?', r"--\1 \2", text)
    text = re.sub(r"`(alphas?|center|folds|target)`", r"--\1", text)
    text = re.sub(r"^Row (\d+)", lambda m: f"{table.unit.title()} {table.rows[int(m[1])]}", text)
    # Last, so that no name is itself reworded.
    return re.sub(r"(\d+) \(#\)", lambda m: quote(table.columns[int(m[1])]), text)


def say_notes(table: Table) -> None:
    """Print what was read, and what was left out."""
    for note in table.notes:
        say("note", note)


def say(kind: str, message: object) -> None:
    """Print one line, such as ``note: ...``."""
    print(f"{kind}: {one_line(str(message))}", file=sys.stderr, flush=True)
