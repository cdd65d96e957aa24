"""Find the table in a grid: its header, its rows, and the titles and footnotes round it."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from gcvx.cli._cells import Kind, as_text, classify, is_number, is_text, loose_float
from gcvx.cli._errors import FileError, count, numbered, quote
from gcvx.cli._grid import Row

_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum(me)?|gesamt|mean|median|average):?", re.I)


@dataclass
class Layout:
    """A rectangle of cells, with the `Kind` of each and a name, possibly empty, per column."""

    names: list[str]
    rows: list[Row]
    kinds: np.ndarray
    notes: list[str]


def find_table(rows: Sequence[Row], na: Collection[str], header: bool | None) -> Layout:
    """Find the one table among rows that are not blank.

    Parameters
    ----------
    rows
        The rows of the file.
    na
        More spellings of a missing value.
    header
        Whether the table has a row of names; None finds out.
    """
    if not rows:
        raise FileError("there is no data: the file, or the part that --lines names, is empty")
    kinds = np.zeros((len(rows), max(row.extent for row in rows)), np.int8)
    for i, row in enumerate(rows):
        kinds[i, : row.extent] = [classify(cell, na) for cell in row.cells[: row.extent]]
    numbers, texts = is_number(kinds), is_text(kinds)
    if not numbers.any():
        raise FileError(
            f"found no numbers: line {rows[-1].line} ends in "
            f"{quote(rows[-1].cells[rows[-1].extent - 1])}; cells must hold plain numbers, "
            "and --sep names the separator"
        )
    # Titles and headers must not outvote the numbers of a short table.
    voting = numbers.any(1)
    numeric = numbers.any(0) & (numbers[voting].sum(0) >= texts[voting].sum(0))
    if not numeric.any():
        numeric = numbers.any(0)
    start, stop = _find_numbers(rows, kinds, numeric)
    width = _check_width(rows[start:stop])

    top = None if header is False else _find_header(rows[:start], kinds, numeric, width)
    doubtful = header is not False and _could_be_names(rows[start:stop], kinds[start:stop], numeric)
    if top is not None and doubtful:
        filled = [cell for cell in rows[top].cells if cell != ""]
        if len(filled) < numeric.sum() - 1 or len(set(filled)) == 1 < len(filled):
            top = None  # A title or group names, above a header of numbers.
    if header is not False and top is None:
        if doubtful:
            if header is None:
                raise FileError(
                    f"line {rows[start].line} may be column names or data; "
                    "say which with --header or --no-header"
                )
        # One name above two fields may head one column of decimal commas.
        elif start and sum(cell != "" for cell in rows[start - 1].cells) >= min(2, width - 1):
            raise FileError(
                f"line {rows[start - 1].line} has {count(rows[start - 1].extent, 'field')} but the "
                f"rows below have {width}; check --sep, or use --no-header if it holds no names"
            )
        if header:
            top, start = start, start + 1
    if start == stop:
        raise FileError("there are no rows below the header; if it is data, use --no-header")

    # Between the names and the first number, a row that is not units is data.
    while top is not None and start > top + 1 and len(rows[start - 1].cells) >= width:
        if _is_units(rows[start - 1], kinds[start - 1], numeric):
            break
        start -= 1
    names = [] if top is None else _names(rows[top], rows[start], width)
    width = max(width, len(names))
    body = [Row(line, (cells + [""] * width)[:width]) for line, cells in rows[start:stop]]

    notes = ["Found no header, so columns are numbered."] if top is None else []
    above = [row.line for i, row in enumerate(rows[:start]) if i != top]
    for where, lines in ("above", above), ("below", [row.line for row in rows[stop:]]):
        if lines:
            notes.append(f"Left out {numbered('line', lines)}: text {where} the data.")
    return Layout((names + [""] * width)[:width], body, kinds[start:stop, :width], notes)


def check_summaries(rows: Sequence[Row], values: np.ndarray, vouched: Sequence[range]) -> None:
    """Refuse a row of totals, unless it lies in a span of lines that the user asked for."""
    suspects = [
        row for row in rows if _SUMMARY.fullmatch(str(next(c for c in row.cells if c != "")))
    ]
    if len(rows) > 3 and np.count_nonzero(np.nan_to_num(values[-1])) > 1:
        with np.errstate(all="ignore"):
            if np.allclose(np.nansum(values[:-1], 0), values[-1], rtol=1e-6, atol=0):
                suspects.append(rows[-1])
    for line, _ in suspects:
        if not any(line in span for span in vouched):
            without = f"1-{line - 1}" + ("" if line == rows[-1].line else f",{line + 1}-")
            raise FileError(
                f"line {line} looks like a total or an average of other rows; leave it out with "
                f"--lines {without}, or keep it with --lines 1-{rows[-1].line}"
            )


def _is_units(row: Row, kinds: np.ndarray, numeric: np.ndarray) -> bool:
    words = np.isin(kinds[numeric], (Kind.TEXT, Kind.DATE)).any()
    # A dash in every column says that none has a unit.
    dashes = set(row.cells) - {""} == {"-"}
    return dashes or bool(words and not is_number(kinds[numeric]).any())


def _find_numbers(rows: Sequence[Row], kinds: np.ndarray, numeric: np.ndarray) -> tuple[int, int]:
    """Give the first row of numbers, and the row after the last."""
    numbers, texts = is_number(kinds[:, numeric]).sum(1), is_text(kinds[:, numeric]).sum(1)
    comment = np.array([str(row.cells[0]).startswith("# ") or row.cells[0] == "#" for row in rows])
    data = np.flatnonzero((numbers > 0) & (numbers >= texts) & ~comment)
    if not data.size:
        data = np.flatnonzero(numbers)
    # Each row of text starts a new block.
    block = np.cumsum((texts > numbers) | comment)[data]
    main = data[block == np.bincount(block, numbers[data]).argmax()]
    start, stop = int(main[0]), int(main[-1]) + 1

    # Above the table, a lone number after a label is a setting, such as "Year, 2024".
    settings = (numbers == 1) & (kinds[:, 0] < Kind.PLAIN) & (np.median(numbers[main]) > 1)
    named = start > 0 and numbers[start - 1] < texts[start - 1]
    others = [i for i in data if i >= stop or (i < start and not (named and settings[i]))]
    if others:
        after = others[-1] >= stop
        gap = range(stop, len(rows)) if after else range(start - 1, -1, -1)
        row = rows[next((i for i in gap if texts[i] > numbers[i] or comment[i]), gap[0])]
        text = next((c for c in row.cells if classify(c) in (Kind.TEXT, Kind.DECORATED)), "")
        raise FileError(
            f"line {row.line} ({quote(text)}) has text between rows of numbers, as if a second "
            f"table began; choose what to read, as in --lines 1-{row.line - 1} or "
            f"--lines {row.line}-, or name text that means a missing value with --na"
        )
    # A last row that holds some numbers is faulty data, which must not pass for a footnote.
    for i in range(stop, len(rows)):
        faulty = numbers[i] or (kinds[i, numeric] == Kind.DECORATED).any()
        if faulty and not comment[i] and len(rows[i].cells) == len(rows[start].cells):
            stop = i + 1
    return start, stop


def _check_width(rows: Sequence[Row]) -> int:
    """Give the number of columns. A row of another length may have its cells shifted."""
    width = max(row.extent for row in rows)
    lengths = Counter(len(row.cells) for row in rows)
    # Separators that trail on some lines only are harmless.
    if len(lengths) > 1 and not all(row.extent == width for row in rows):
        usual = lengths.most_common(1)[0][0]
        odd = next(row for row in rows if len(row.cells) != usual)
        raise FileError(
            f"line {odd.line} has {count(len(odd.cells), 'field')} where most have {usual}; "
            "correct it, name the separator with --sep, or choose the table's lines with --lines"
        )
    return width


def _find_header(
    above: Sequence[Row], kinds: np.ndarray, numeric: np.ndarray, width: int
) -> int | None:
    """Choose the row above the numbers that names the columns best."""
    scores: dict[int, int] = {}
    for i in reversed(range(len(above))):
        if scores and above[i].line + 1 < above[i + 1].line:
            break  # A blank line sets titles apart.
        cells = _uncomment(above[i]).cells
        filled = [cell for cell in cells if cell != ""]
        # Names beyond the numbers belong to empty columns, if the rows have fields for them.
        fits = len(cells) >= width - 1 and 2 * len(filled) > numeric.sum()
        if fits and is_text(kinds[i, numeric]).any():
            scores[i] = len(set(filled))
    # Numbers below a row of words alone are data, however faulty.
    wordy = min((i for i in scores if not is_number(kinds[i]).any()), default=len(above))
    scores = {i: s for i, s in scores.items() if i <= wordy or not is_number(kinds[i]).any()}
    best = sorted(i for i in scores if scores[i] == max(scores.values()))
    if len(best) > 1:
        first, last = above[best[0]].line, above[best[-1]].line
        raise FileError(
            f"lines {first} and {last} could each be the column names; keep one with "
            f"--lines {first},{last + 1}- or --lines {last}-"
        )
    return best[0] if best else None


def _uncomment(row: Row) -> Row:
    """Remove the mark that NumPy's `savetxt` puts before a header."""
    first, *rest = row.cells
    return Row(row.line, [str(first)[2:], *rest]) if str(first).startswith("# ") else row


def _names(header: Row, first: Row, width: int) -> list[str]:
    header = _uncomment(header)
    names = [as_text(cell) for cell in header.cells[: header.extent]]
    if names[0] == "#" and len(names) == len(first.cells) + 1:
        return names[1:]
    if len(names) > len(first.cells):
        raise FileError(
            f"line {header.line} has {count(len(names), 'name')} but the rows below have "
            f"{count(len(first.cells), 'field')}; check --sep, or ignore it with --no-header"
        )
    # R writes no field above its row names.
    short = len(names) == width - 1 and len(header.cells) < len(first.cells)
    return ["", *names] if short else names


def _could_be_names(rows: Sequence[Row], kinds: np.ndarray, numeric: np.ndarray) -> bool:
    """Tell whether the first row of numbers stands apart, as wavelengths or years would."""
    if len(rows) < 2:
        return False
    # Text, or an empty corner, above a column that holds something else.
    groups = np.minimum(kinds, Kind.PLAIN)
    unlike = (groups[0] != groups[1:]).all(0)
    if unlike[0] or (unlike & is_text(kinds[0])).any():
        return True
    columns = np.flatnonzero(numeric & is_number(kinds[0]))
    sample = np.array([[loose_float(row.cells[j]) for j in columns] for row in rows[:50]])
    sample = sample[:, np.isfinite(sample[0])]
    first, rest = sample[0], sample[1:][np.isfinite(sample[1:]).all(1)]
    steps = np.diff(first)
    if not steps.size or not rest.size:
        return False
    whole = (first % 1 == 0).all() and (rest % 1 != 0).any(1).all()
    spread = np.ptp(rest, axis=0)
    apart = (abs(first - np.median(rest, 0)) > 2 * spread).all() and len(rest) > 2
    if not ((steps > 0).all() or (steps < 0).all()):
        return bool(whole and (apart or len(first) > 3))
    even = steps.size > 1 and np.allclose(steps, steps[0], rtol=0.01, atol=0)
    ordered = (np.diff(rest) * np.sign(steps) > 0).all(1)
    return bool(whole or apart or even or (steps.size > 4 and not ordered.any()))
