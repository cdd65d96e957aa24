"""Read a sheet of an xlsx workbook, at a cost that follows the cells that hold values."""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from gcvx.cli._cells import Cell, Kind, Uncomputed, classify
from gcvx.cli._errors import FileError, count, import_openpyxl, listing, numbered, quote
from gcvx.cli._grid import Grid, Row, is_wanted

# What a workbook may unpack to. Real sheets are compressed about 5 to 30 times.
_FREE_BYTES, _MOST_RATIO, _MOST_BYTES = 32 * 2**20, 100, 2 * 2**30
# How large the rectangle round a sheet's values may be, in cells and in cells per value.
_FREE_CELLS, _MOST_SPARSITY = 2_000_000, 100
_LAST_COLUMN = 16384
_TAG = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"


@dataclass
class _Sheet:
    """Cells by row and column, from 1. `formulas` has the same keys, and the formulas' text."""

    cells: dict[int, dict[int, Cell]] = field(default_factory=dict)
    formulas: dict[tuple[int, int], str] = field(default_factory=dict)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)

    def has_numbers(self) -> bool:
        return any(classify(c) >= Kind.PLAIN for row in self.cells.values() for c in row.values())


def sheet_grid(data: bytes, lines: Sequence[range], name: str | None, *, skip_hidden: bool) -> Grid:
    """Take the wanted rows of a workbook's only filled sheet, or of the one named."""
    with _opened(data) as (book, stale):
        name, sheet = _choose(book, name)
        notes = [f"Read sheet {quote(name)}."] if len(book.worksheets) > 1 else []
    rows = {i: row for i, row in sorted(sheet.cells.items()) if is_wanted(i, lines)}
    if skip_hidden:
        rows = _visible(sheet, rows, notes)
    notes += _mark_uncomputed(sheet, rows, stale=stale)

    # One empty column stands for each run of them, and keeps tables apart.
    filled = {j for row in rows.values() for j in row}
    gaps = {j - 1 for j in filled} - {0} - (sheet.hidden_columns if skip_hidden else set())
    columns = sorted(filled | gaps)
    values = sum(map(len, rows.values()))
    if len(rows) * len(columns) > max(_FREE_CELLS, _MOST_SPARSITY * values):
        raise FileError(
            f"the sheet's {values} values are scattered over {len(rows)} rows and {len(filled)} "
            "columns; choose the table's rows with --lines, or copy it to a sheet of its own"
        )
    return Grid(
        [Row(i, [row.get(j, "") for j in columns]) for i, row in rows.items()],
        notes=notes,
        positions=columns,
        hidden_lines=sheet.hidden_rows,
        hidden_columns=sheet.hidden_columns,
    )


@contextlib.contextmanager
def _opened(data: bytes) -> Iterator[tuple[Any, bool]]:
    """Give the workbook, and whether its writer left the formulas to be calculated later."""
    openpyxl = import_openpyxl()
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile reads no more than these sizes.
            size = sum(member.file_size for member in archive.infolist())
        if size > (most := min(max(_FREE_BYTES, _MOST_RATIO * len(data)), _MOST_BYTES)):
            raise FileError(
                f"the workbook would unpack to {size >> 20} MiB, and the limit at its size is "
                f"{most >> 20} MiB; save the sheet as CSV"
            )
        # The warnings concern styles and extensions, never values.
        with warnings.catch_warnings(action="ignore"):
            reader = openpyxl.reader.excel.ExcelReader(
                io.BytesIO(data), read_only=True, keep_links=False
            )
            reader.read()
            # Not the parsed `calculation`, which fills in fullCalcOnLoad where it is absent.
            part = reader.archive.read(reader.parser.workbook_part_name)
            stale = any(
                _is_on(node.get("fullCalcOnLoad")) or not _is_on(node.get("calcOnSave", "1"))
                for node in openpyxl.xml.functions.fromstring(part).findall(_TAG + "calcPr")
            )
            yield reader.wb, stale
    except (FileError, MemoryError):
        raise
    except Exception as error:  # A damaged archive raises many unrelated types.
        raise FileError(
            f"the file is not a readable xlsx workbook ({error}); save it as xlsx or CSV"
        ) from None


def _choose(book: Any, name: str | None) -> tuple[str, _Sheet]:
    sources = {source.title: source for source in book.worksheets}
    if name is None:
        sheets = {title: _parse(source) for title, source in sources.items()}
        filled = [title for title, sheet in sheets.items() if sheet.cells]
        # A sheet of notes is no rival to the data.
        filled = [title for title in filled if sheets[title].has_numbers()] or filled
        if len(filled) > 1:
            names = listing([quote(title) for title in filled])
            raise FileError(f"the workbook has several sheets ({names}); choose one with --sheet")
        name = next(iter(filled or sheets), "")
        return name, sheets.get(name, _Sheet())
    if name not in sources and name.isdecimal() and 0 < int(name) <= len(sources):
        name = list(sources)[int(name) - 1]
    if name not in sources:
        names = listing([quote(title) for title in sources])
        raise FileError(f"there is no sheet {quote(name)}; --sheet takes one of {names}")
    return name, _parse(sources[name])


def _parse(source: Any) -> _Sheet:
    # Below openpyxl's public rows, which are padded up to their last styled cell, and tell
    # neither what is hidden nor a formula together with its result.
    from openpyxl.utils import range_boundaries
    from openpyxl.worksheet._reader import WorkSheetParser
    from openpyxl.xml.functions import iterparse

    book, sheet = source.parent, _Sheet()
    parser = WorkSheetParser(
        None,
        source._shared_strings,
        data_only=True,
        epoch=book.epoch,
        date_formats=book._date_formats,
    )
    # Only the first cell of an array formula holds it: column -> its last row and its text.
    arrays: dict[int, tuple[int, str]] = {}
    with source._get_source() as xml:
        for _, node in iterparse(xml):
            if node.tag == _TAG + "col" and _is_hidden(node, "width"):
                last = min(int(node.get("max")), _LAST_COLUMN)
                sheet.hidden_columns.update(range(int(node.get("min")), last + 1))
            if node.tag != _TAG + "row":
                continue
            i, parsed = parser.parse_row(node)
            parser.row_dimensions.clear()
            for element, cell in zip(node, parsed, strict=True):
                j, value = cell["column"], _cell(cell["value"])
                # A formula whose result is empty text has been calculated.
                if (formula := element.find(_TAG + "f")) is not None and (
                    value != "" or cell["data_type"] not in ("s", "str")
                ):
                    sheet.formulas[i, j] = text = "=" + (formula.text or "")
                    if formula.get("t") == "array" and formula.get("ref"):
                        left, _, right, bottom = range_boundaries(formula.get("ref"))
                        arrays |= dict.fromkeys(range(left, right + 1), (bottom or i, text))
                elif j in arrays and i <= arrays[j][0] and value != "":
                    sheet.formulas[i, j] = arrays[j][1]
                elif value == "":
                    continue
                sheet.cells.setdefault(i, {})[j] = value
            if i in sheet.cells and _is_hidden(node, "ht"):
                sheet.hidden_rows.add(i)
            node.clear()
    return sheet


def _is_on(flag: str | None) -> bool:
    return flag in ("1", "true")


def _is_hidden(node: Any, size: str) -> bool:
    return _is_on(node.get("hidden")) or float(node.get(size, 1)) == 0


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _visible(
    sheet: _Sheet, rows: dict[int, dict[int, Cell]], notes: list[str]
) -> dict[int, dict[int, Cell]]:
    columns = sheet.hidden_columns & {j for row in rows.values() for j in row}
    for noun, hidden in ("line", sheet.hidden_rows & rows.keys()), ("column", columns):
        if hidden:
            notes.append(f"Left out {numbered(noun, list(hidden))} of the sheet: hidden.")
    return {
        i: shown
        for i, row in rows.items()
        if i not in sheet.hidden_rows and (shown := {j: row[j] for j in row.keys() - columns})
    }


def _mark_uncomputed(sheet: _Sheet, rows: dict[int, dict[int, Cell]], *, stale: bool) -> list[str]:
    """Mark the formulas in `rows` that were never calculated, and give a note on doubtful ones.

    Libraries save such a formula with no result, or like XlsxWriter with 0, and ask for the
    workbook to be calculated on loading. But their user may have supplied results, so a 0 is
    believed in a column where some formula has another.
    """
    known = {j for i, j in sheet.formulas if sheet.cells[i][j] not in ("", 0)}
    marked: dict[int, list[int]] = {}
    doubtful = []
    for i, j in sheet.formulas:
        value = rows.get(i, {}).get(j)
        if value == "" or (value == 0 and stale and j not in known):
            marked.setdefault(i, []).append(j)
        # LibreOffice saves the zeros again, and drops the request.
        elif value == 0 and (stale or not known):
            doubtful.append(i)

    numbers = {
        i
        for i, row in (rows.items() if marked else ())
        if any(classify(row[j]) >= Kind.PLAIN for j in row.keys() - marked.get(i, ()))
    }
    first, last = min(rows, default=0), max(numbers, default=0)
    for i, columns in marked.items():
        # A title, or totals below the table, are text that is left out like any other.
        totals = i > last > 0 and ":" in sheet.formulas[i, columns[0]]
        is_text = i not in numbers and (totals or i == first or len(columns) == 1 and i > last)
        for j in columns:
            rows[i][j] = sheet.formulas[i, j] if is_text else Uncomputed("nan")
    if not doubtful:
        return []
    return [
        f"The result of {count(len(doubtful), 'formula')} is 0, first on line {doubtful[0]}, as "
        "if never calculated; if so, recalculate all in a spreadsheet program and save the file."
    ]
