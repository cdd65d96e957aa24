"""What one cell holds, and which decimal mark a table's numbers use."""

import re
from collections.abc import Callable, Collection, Sequence
from enum import IntEnum

import numpy as np

from gcvx.cli._errors import FileError, quote

# A spreadsheet's own numbers stay floats: no decimal mark applies to them.
Cell = str | float


class Uncomputed(float):
    """A formula that was never calculated: a number to the layout, but an error if it is used."""


class Kind(IntEnum):
    """The content of a cell. Every kind from `PLAIN` on is a number."""

    MISSING = 0
    TEXT = 1
    DATE = 2
    DECORATED = 3  # a number with more to it: 1.2 kg, <0.1
    PLAIN = 4  # 12, 1e5
    POINT = 5  # 1.5
    COMMA = 6  # 1,5
    MAYBE_POINT = 7  # 1.234
    MAYBE_COMMA = 8  # 1,234
    GROUPED_POINT = 9  # 1,234.5 or 1,234,567
    GROUPED_COMMA = 10  # 1.234,5 or 1.234.567


_LEAD = r"[1-9]\d{0,2}"
_WHOLE = rf"(?:\d+|{_LEAD}(?:[ ']\d{{3}})+)"
_POWER = r"(?:e[+-]?\d+)?"
_FORMS = {
    Kind.MAYBE_POINT: rf"{_LEAD}\.\d{{3}}",
    Kind.MAYBE_COMMA: rf"{_LEAD},\d{{3}}",
    Kind.POINT: rf"(?:{_WHOLE}\.\d*|\.\d+){_POWER}",
    Kind.PLAIN: rf"{_WHOLE}{_POWER}|inf|infinity",
    Kind.COMMA: rf"{_WHOLE}?,\d+{_POWER}",
    Kind.GROUPED_POINT: rf"{_LEAD}(?:,\d{{3}})+(?:\.\d*)?",
    Kind.GROUPED_COMMA: rf"{_LEAD}(?:\.\d{{3}})+(?:,\d+)?",
}
_KINDS = tuple(_FORMS)
_NUMBER = re.compile("[+-]?(?:" + "|".join(f"({form})" for form in _FORMS.values()) + ")", re.I)
UNIT = re.compile("[%$€£¥₹₩₽₺₪]")
_THOUSANDS = re.compile(r"[^\d.]*000\D*")  # "($000)" is a unit.
_NEGATIVE = re.compile(r"\( *([\d.,].*?) *\)|([\d.,].*?) *-")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}(?:[ T,].*)?|\d{{4}}(?:[-/]|[- ]?[qmw])\d\d?|\d\d?/\d{{4}}"
    rf"|\d\d?:\d\d.*|\d\d?\.?[- ]?{_MONTH}(?:[-., ]*\d.*)?|{_MONTH}[-. ]+\d.*",
    re.I,
)
_DECORATED = re.compile(r"[^\w#]*\d(?:[\d\W]|e[+-]?\d)*\D{0,12}|\D{1,4}\d[\d.,]*[.,]\d+", re.I)
_MISSING = frozenset(
    {"", "-", "--", ".", "..", "?", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
# Not Unicode's own normalisation, which would turn ten squared into 102.
_TO_ASCII = str.maketrans("\u2212\u2013\uff0d\uff0e\uff0c\u2019\xa0\u202f\u2009", "---.,'   ")
_FOR_FLOAT = {".": str.maketrans("", "", " ',"), ",": str.maketrans(",", ".", " '.")}


def classify(cell: Cell, na: Collection[str] = ()) -> Kind:
    """Say what a cell holds; `na` names more spellings of a missing value."""
    if not isinstance(cell, str):
        return Kind.PLAIN
    if not cell or cell in na:
        return Kind.MISSING
    text = _ascii(cell)
    match = _NUMBER.fullmatch(text) or _NUMBER.fullmatch(_unformatted(text))
    if match and match.lastindex:
        return _KINDS[match.lastindex - 1]
    if text.lower() in _MISSING:
        return Kind.MISSING
    if _DATE.fullmatch(text):
        return Kind.DATE
    return Kind.DECORATED if len(text) < 60 and _DECORATED.fullmatch(text) else Kind.TEXT


def classify_rows(rows: Sequence[Sequence[Cell]], na: Collection[str]) -> np.ndarray:
    """Give the `Kind` of every cell. Those that only look like formatted numbers are text."""
    kinds = np.zeros((len(rows), max(map(len, rows))), np.int8)
    percentages = np.zeros(kinds.shape, bool)
    for i, cells in enumerate(rows):
        kinds[i, : len(cells)] = [classify(cell, na) for cell in cells]
        line = "".join([cell for cell in cells if isinstance(cell, str)])
        if "%" in line:
            percentages[i, : len(cells)] = ["%" in str(cell) for cell in cells]
        if "(" in line:
            # The columns' numbers (1), (2) and so on, or a subtitle such as (2024).
            found = np.flatnonzero(is_number(kinds[i])).tolist()
            alone = len(cells) == 1 < kinds.shape[1]
            if alone or all(cells[j] == f"({k})" for k, j in enumerate(found, 1)):
                kinds[i, found] = Kind.DECORATED
    # The only percentage in a column of numbers is a name, such as a quantile's, or a slip.
    percentages &= is_number(kinds)
    kinds[percentages & (percentages.sum(0) == 1) & (is_number(kinds).sum(0) > 1)] = Kind.DECORATED
    return kinds


def is_number(kinds: np.ndarray) -> np.ndarray:
    """Mark the numbers in an array of `Kind`."""
    return kinds >= Kind.PLAIN


def is_text(kinds: np.ndarray) -> np.ndarray:
    """Mark what is neither a number nor missing in an array of `Kind`."""
    return (kinds > Kind.MISSING) & (kinds < Kind.PLAIN)


def to_float(cell: Cell, decimal: str) -> float:
    """Convert a cell that holds a number written with the given decimal mark."""
    if not isinstance(cell, str):
        return cell
    text = _unformatted(_ascii(cell)).translate(_FOR_FLOAT[decimal])
    if "%" in cell and text[-1].isdigit():
        # By the exponent, since 0.7 / 100 is not 0.007.
        digits, _, power = text.lower().partition("e")
        return float(f"{digits}e{int(power or 0) - 2}")
    return float(text)


def loose_float(cell: Cell) -> float:
    """Convert a cell on its own evidence, taking a lone mark as decimal; NaN if it is no number."""
    kind = classify(cell)
    if kind < Kind.PLAIN:
        return np.nan
    commas = (Kind.COMMA, Kind.MAYBE_COMMA, Kind.GROUPED_COMMA)
    return to_float(cell, "," if kind in commas else ".")


def as_text(cell: Cell) -> str:
    """Give a cell as a column name on one line."""
    return " ".join(cell.split()) if isinstance(cell, str) else f"{cell:.15g}"


def decimal_mark(
    cells: Sequence[Sequence[Cell]],
    kinds: np.ndarray,
    *,
    given: str | None,
    sep: str | None,
    place: Callable[[int, int], str],
) -> str:
    """Find the one decimal mark that fits every number.

    Parameters
    ----------
    cells, kinds
        The rows of the columns in use, and the `Kind` of each cell.
    given
        The mark that the user named, which is checked against the cells.
    sep
        The file's separator, if it has one.
    place
        Names a cell's place in the file, from its row and column.
    """

    def example(*wanted: Kind) -> str | None:
        found = np.isin(kinds, wanted)
        if not found.any():
            return None
        i, j = divmod(int(found.argmax()), kinds.shape[1])
        return f"{quote(cells[i][j])} ({place(i, j)})"

    point = example(Kind.POINT, Kind.GROUPED_POINT)
    comma = example(Kind.COMMA, Kind.GROUPED_COMMA)
    if point and comma:
        raise FileError(
            f"{point} and {comma} use different decimal marks; correct the file, "
            "or leave a column out with --exclude"
        )
    if given:
        if clash := (comma if given == "." else point):
            raise FileError(f"{clash} does not fit --decimal {given}")
        return given

    # A mark is taken to group thousands only where some cell proves that the file groups them.
    maybe_point, maybe_comma = example(Kind.MAYBE_POINT), example(Kind.MAYBE_COMMA)
    if comma:
        doubt = None if example(Kind.GROUPED_COMMA) else maybe_point
    elif point:
        doubt = None if example(Kind.GROUPED_POINT) else maybe_comma
    else:
        # Semicolons, or 856 above 1.234, are what a country with decimal commas would write.
        mixed = ((kinds == Kind.PLAIN).any(0) & (kinds == Kind.MAYBE_POINT).any(0)).any()
        doubt = maybe_comma or (maybe_point if sep == ";" or (mixed and sep != ",") else None)
    if doubt:
        raise FileError(
            f"{doubt} may have a decimal mark or a thousands mark; "
            "name the decimal mark with --decimal . or --decimal ,"
        )
    return "," if comma else "."


def _unformatted(text: str) -> str:
    """Remove one percent or currency sign from an end, and write (0.5) and 0.5- as -0.5."""
    if not (UNIT.search(text) or text.endswith((")", "-"))) or _THOUSANDS.fullmatch(text):
        return text
    if (unit := UNIT.search(text)) and not (
        text[: unit.start()].strip("+-( ") and text[unit.end() :].strip("-) ")
    ):
        text = text[: unit.start()].rstrip() + text[unit.end() :].lstrip()
    negative = _NEGATIVE.fullmatch(text)
    return f"-{negative[1] or negative[2]}" if negative else text


def _ascii(text: str) -> str:
    return text if text.isascii() else text.translate(_TO_ASCII)
