"""Find the table in a grid: its header, its rows, and the titles and footnotes round it."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from gcvx.cli._cells import Cell, Kind, classify_rows, is_number, is_text
from gcvx.cli._errors import FileError, count, numbered, quote
from gcvx.cli._grid import OPEN_END, Grid, Row, lines_without
from gcvx.cli._header import (
    column_names,
    could_be_names,
    far_from_the_data,
    find_header,
    find_known,
    heads_dates,
    is_annotation,
)


@dataclass
class Layout:
    """A rectangle of cells, with the `Kind` of each and a name, possibly empty, per column.

    `names` has every column of the file, and `stored` gives the index in the rectangle of each
    that it holds.
    """

    names: list[str]
    rows: list[Row]
    kinds: np.ndarray
    notes: list[str]
    stored: dict[int, int]


def find_table(
    grid: Grid,
    na: Collection[str],
    header: bool | None,
    lines: Sequence[range],
    known: Sequence[str] | None = None,
) -> Layout:
    """Find the one table among rows that are not blank.

    Parameters
    ----------
    grid
        The rows of the file.
    na
        More spellings of a missing value.
    header
        Whether the table has a row of names; None finds out.
    lines
        The spans that the rows were taken from, which a message's advice must keep to.
    known
        The column names of a file that this one should match. They tell the header and the
        columns that count, where a few rows cannot.
    """
    rows = grid.rows
    if not rows:
        raise FileError("there is no data: the file, or the part that --lines names, is empty")
    kinds = classify_rows([row.cells[: row.extent] for row in rows], na)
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
    named, foreign = find_known(rows, known) if known and header is not False else (None, [])
    extra = numeric & np.isin(np.arange(len(numeric)), foreign)
    if (numeric & ~extra).any():
        numeric &= ~extra
    top, start, stop = _find_numbers(rows, kinds, numeric, header, lines)
    # Numbers in the extra columns alone make a row with gaps, not a footnote.
    while stop < len(rows) and numbers[stop, extra].any():
        stop += 1
    width = _check_width(rows[start:stop])
    numeric[width:] = False

    searching = top is None and header is not False
    if searching:
        top = find_header(rows[:start], kinds, numeric, rows[start], width, lines)
    doubtful = searching and could_be_names(rows[start:stop], kinds[start:stop], numeric)
    if top is not None and doubtful:
        filled = [cell for cell in rows[top].cells if cell != ""]
        if len(filled) < numeric.sum() - 1 or len(set(filled)) == 1 < len(filled):
            top = None  # A title or group names, above a header of numbers.
    if known is not None and header is None and top is None and (doubtful or named == start):
        header = named == start
    if header is None and top is None and heads_dates(rows[start], kinds[start:stop]):
        header = True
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
    names = [] if top is None else column_names(rows[top], rows[start], width)
    width = max(width, len(names))
    body = [Row(line, (cells + [""] * width)[:width]) for line, cells in rows[start:stop]]

    notes = ["Found no header, so columns are numbered."] if top is None else []
    above = [row.line for i, row in enumerate(rows[:start]) if i != top]
    for where, left in ("above", above), ("below", [row.line for row in rows[stop:]]):
        if left:
            notes.append(f"Left out {numbered('line', left)}: text {where} the data.")
    if doubtful and top is not None and far_from_the_data(body, numeric[:width]):
        line = body[0].line
        notes.append(
            f"Kept line {line} as data, though it is far from the rest; if it belongs to the "
            f"header, use --lines {lines_without(lines, range(line, line + 1))}."
        )
    stored = {p - 1: k for k, p in enumerate((grid.positions or range(1, width + 1))[:width])}
    spread = dict(zip(stored, names, strict=False))
    names = [spread.get(j, "") for j in range(max(stored) + 1)]
    return Layout(names, body, kinds[start:stop, :width], notes, stored)


def _is_units(row: Row, kinds: np.ndarray, numeric: np.ndarray) -> bool:
    words = np.isin(kinds[numeric], (Kind.TEXT, Kind.DATE)).any()
    # A dash in every column says that none has a unit.
    dashes = set(row.cells) - {""} == {"-"}
    # Flags such as "class" may stand above the other columns alone.
    flags = all(str(cell).lower() in ("", "class", "meta", "ignore") for cell in row.cells)
    return dashes or flags or bool(words and not is_number(kinds[numeric]).any())


def _find_numbers(
    rows: Sequence[Row],
    kinds: np.ndarray,
    numeric: np.ndarray,
    header: bool | None,
    lines: Sequence[range],
) -> tuple[int | None, int, int]:
    """Give a row of numeric names set apart by text, if any, the first of data, and their end."""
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
    # A logger's title is longer than the table, and mostly words round its serial numbers.
    longer = np.array([row.extent for row in rows]) > max(rows[i].extent for i in main)
    settings |= longer & (is_text(kinds).sum(1) > is_number(kinds).sum(1))
    named = start > 0 and numbers[start - 1] < texts[start - 1]
    others = [i for i in data if i >= stop or (i < start and not (named and settings[i]))]
    before, top = [int(i) for i in others if i < start], None
    if before and header is not False and (numbers[before[:-1]] < numbers[before[-1]]).all():
        top = _numeric_names(rows, kinds, numeric, before[-1], start, header, lines)
    if others := [i for i in others if i != top]:
        breaks = np.flatnonzero((texts > numbers) | comment)
        # The advice keeps the largest block with all of the text above it, which holds its names.
        unwanted = [range(1, rows[i].line + 1) for i in before if i != top][-1:]
        i = max(breaks[breaks < start], default=start - 1)
        if others[-1] >= stop:
            i = min(breaks[breaks >= stop], default=stop)
            unwanted.append(range(rows[i].line, OPEN_END))
        # A cell among the numbers says more than the row's label.
        row, words = rows[i], np.isin(kinds[i], (Kind.TEXT, Kind.DECORATED))
        found = [*np.flatnonzero(words & numeric), *np.flatnonzero(words)]
        text = row.cells[found[0]] if found else ""
        if found and kinds[i, found[0]] == Kind.DECORATED:
            raise FileError(
                f"line {row.line} has {quote(text)}, which is not a plain number; correct it, or "
                f"if a second table begins there, use --lines {lines_without(lines, *unwanted)}"
            )
        raise FileError(
            f"line {row.line} ({quote(text)}) has text between rows of numbers, as if a second "
            f"table began; choose what to read, as in --lines {lines_without(lines, *unwanted)}, "
            "or name text that means a missing value with --na"
        )
    # A last row that holds some numbers is faulty data, which must not pass for a footnote.
    for i in range(stop, len(rows)):
        faulty = numbers[i] or (kinds[i, numeric] == Kind.DECORATED).any()
        if faulty and not comment[i] and len(rows[i].cells) == len(rows[start].cells):
            stop = i + 1
    return top, start, stop


def _numeric_names(
    rows: Sequence[Row],
    kinds: np.ndarray,
    numeric: np.ndarray,
    top: int,
    start: int,
    header: bool | None,
    lines: Sequence[range],
) -> int | None:
    """Give `top` if its numbers name the columns, above rows of types or units."""
    columns = np.flatnonzero(numeric & is_number(kinds[start]))

    def cells(i: int) -> list[Cell]:
        return [rows[i].cells[j] for j in columns if j < rows[i].extent and rows[i].cells[j] != ""]

    def is_names(i: int) -> bool:
        words = not is_number(kinds[i]).any() and not is_annotation(cells(i))
        return words and len(set(cells(i))) == len(columns)

    # With names above it, the row is data. With names below it, it belongs to a title.
    rivals = [i for i in range(max(top - 1, 0), start) if i != top and is_names(i)]
    described = any(is_annotation(cells(i)) for i in range(top + 1, start))
    faulty = all((kinds[i, columns] == Kind.DECORATED).any() for i in range(top + 1, start))
    if len(cells(top)) < len(columns) or len(rows[top].cells) > len(rows[start].cells):
        return None
    if faulty and not described:
        return None
    if rivals == [top - 1] and described:
        upper, lower = rows[top - 1].line, rows[top].line
        raise FileError(
            f"lines {upper} and {lower} could each be the column names; keep one with --lines "
            f"{lines_without(lines, range(lower, lower + 1))} or --lines "
            f"{lines_without(lines, range(1, lower))}, or name text that means missing with --na"
        )
    if rivals:
        return None
    if not (described or header):
        raise FileError(
            f"line {rows[top].line} may be column names above a line of units, or data; use "
            "--header, or name the text below it as a missing value with --na"
        )
    return top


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
