"""Read a sheet of an xlsx workbook, at a cost that follows the cells that hold values."""

import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import IO, Any
from xml.etree import ElementTree

from gcvx.cli._cells import Cell, Kind, Uncomputed, classify
from gcvx.cli._errors import FileError, count, import_openpyxl, listing, numbered, quote
from gcvx.cli._grid import Grid, Row, is_wanted

# What a workbook may unpack to. Real sheets are compressed about 5 to 30 times.
_FREE_BYTES, _MOST_RATIO, _MOST_BYTES = 32 * 2**20, 100, 2 * 2**30
# How large the rectangle round a sheet's values may be, in cells and in cells per value.
_FREE_CELLS, _MOST_SPARSITY = 2_000_000, 100
_LAST_COLUMN = 16384
_TAG = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_ID = "{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"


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
    try:
        # The warnings concern styles and extensions, never values.
        with warnings.catch_warnings(action="ignore"):
            sheet, notes, stale = _read(data, name)
    except (FileError, MemoryError):
        raise
    except Exception as error:  # A damaged archive raises many unrelated types.
        raise FileError(
            f"the file is not a readable xlsx workbook ({error}); save it as xlsx or CSV"
        ) from None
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


def _read(data: bytes, name: str | None) -> tuple[_Sheet, list[str], bool]:
    """Give the sheet, a note on which it is, and whether its formulas await calculation."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if {posixpath.splitext(member)[1] for member in archive.namelist()} == {".npy"}:
        raise FileError("this is an npz archive of arrays; save the table alone with numpy.save")
    # zipfile reads no more than these sizes.
    size = sum(member.file_size for member in archive.infolist())
    if size > (most := min(max(_FREE_BYTES, _MOST_RATIO * len(data)), _MOST_BYTES)):
        raise FileError(
            f"the workbook would unpack to {size >> 20} MiB, and the limit at its size is "
            f"{most >> 20} MiB; save the sheet as CSV"
        )
    main = _links(archive, "", "officeDocument").popitem()[1]
    root = ElementTree.fromstring(archive.read(main))
    if "purl.oclc.org/ooxml" in root.tag:
        raise FileError("this is a Strict Open XML workbook; save it as an Excel Workbook or CSV")
    book = import_openpyxl().load_workbook(
        io.BytesIO(data), read_only=True, data_only=True, keep_links=False
    )
    parts = _links(archive, main, "worksheet")
    tabs = [tab for tab in root.iter(_TAG + "sheet") if tab.get("state") != "veryHidden"]
    paths = {tab.attrib["name"]: parts[tab.get(_ID)] for tab in tabs if tab.get(_ID) in parts}
    shown = [tab.attrib["name"] for tab in tabs if tab.get("state") != "hidden"]
    name, sheet = _choose(
        name, list(paths), shown, lambda title: _parse(book[title], archive.open(paths[title]))
    )
    # Not openpyxl's `calculation`, which fills in fullCalcOnLoad where it is absent.
    stale = any(
        _is_on(node.get("fullCalcOnLoad")) or not _is_on(node.get("calcOnSave", "1"))
        for node in root.iter(_TAG + "calcPr")
    )
    return sheet, [f"Read sheet {quote(name)}."] if len(tabs) > 1 else [], stale


def _links(archive: zipfile.ZipFile, part: str, kind: str) -> dict[str | None, str]:
    """Give the paths of the parts of one `kind` that `part` refers to, by their identifiers."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    return {
        link.get("Id"): posixpath.normpath(posixpath.join("/", folder, link.attrib["Target"]))[1:]
        for link in links
        if link.attrib["Type"].endswith(f"/{kind}")
    }


def _choose(
    name: str | None, titles: list[str], tabs: list[str], parse: Callable[[str], _Sheet]
) -> tuple[str, _Sheet]:
    """Choose among the worksheets' `titles`. The `tabs` include charts, but no hidden sheets."""
    if name is None:
        sheets = {title: parse(title) for title in titles}
        filled = [title for title, sheet in sheets.items() if sheet.cells]
        # A sheet of notes is no rival to the data.
        filled = [title for title in filled if sheets[title].has_numbers()] or filled
        if len(filled) > 1:
            names = listing([quote(title) for title in filled])
            raise FileError(f"the workbook has several sheets ({names}); choose one with --sheet")
        name = next(iter(filled or sheets), "")
        return name, sheets.get(name, _Sheet())
    if name not in titles + tabs and name.isdecimal() and 0 < int(name) <= len(tabs):
        name = tabs[int(name) - 1]
    if name not in titles:
        cause = f"{quote(name)} is a chart" if name in tabs else f"there is no sheet {quote(name)}"
        raise FileError(f"{cause}; --sheet takes one of {listing(list(map(quote, titles)))}")
    return name, parse(name)


def _parse(source: Any, xml: IO[bytes]) -> _Sheet:
    """Take the values from openpyxl, and from the XML what its read-only rows do not tell."""
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    source.reset_dimensions()  # The stated ones may be wrong, or reach to a far styled cell.
    sheet, rows = _Sheet(), source.values
    # Only the first cell of an array formula holds it: column -> its last row and its text.
    arrays: dict[int, tuple[int, str]] = {}
    i = 0
    for _, node in ElementTree.iterparse(xml):
        if node.tag == _TAG + "col" and _is_hidden(node, "width"):
            last = min(int(node.attrib["max"]), _LAST_COLUMN)
            sheet.hidden_columns.update(range(int(node.attrib["min"]), last + 1))
        if node.tag != _TAG + "row":
            continue
        # A row or cell with no address follows the one before it.
        previous, i, j = i, int(float(node.get("r", i + 1))), 0
        values = next(islice(rows, i - previous - 1, None))
        for cell in node:
            j = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else j + 1
            raw = "" if values[j - 1] is None else values[j - 1]
            if raw == "#VALUE!" and cell.get("t", "n") == "n":  # a number beyond the dates
                raw = float(cell.findtext(_TAG + "v", "nan"))
            value = float(raw) if type(raw) in (int, float) else _unescaped(str(raw)).strip()
            # A formula whose result is empty text has been calculated.
            if (formula := cell.find(_TAG + "f")) is not None and (
                value != "" or cell.get("t") not in ("s", "str")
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


def _unescaped(text: str) -> str:
    """Writers escape only control characters, and the underscore that would begin an escape."""
    return re.sub("_x(00[01][0-9A-Fa-f]|005F)_", lambda code: chr(int(code[1], 16)), text)


def _is_on(flag: str | None) -> bool:
    return flag in ("1", "true")


def _is_hidden(node: Any, size: str) -> bool:
    return _is_on(node.get("hidden")) or float(node.get(size, 1)) == 0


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
