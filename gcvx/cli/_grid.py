"""Turn the bytes of a text file or a workbook into rows of cells."""

import codecs
import csv
import io
import re
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gcvx.cli._cells import Cell, Kind, classify
from gcvx.cli._errors import FileError, import_openpyxl, listing, quote

# In order of preference; a space stands for any run of blanks.
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
OPEN_END = sys.maxsize

# The little-endian mark of UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


class Row(NamedTuple):
    """The cells of one row, and its line in the file or row in the sheet, from 1."""

    line: int
    cells: list[Cell]

    @property
    def extent(self) -> int:
        """The number of cells up to the last one that is not empty."""
        return next((j for j in range(len(self.cells), 0, -1) if self.cells[j - 1] != ""), 0)


@dataclass
class Grid:
    """The rows of a file that are not blank."""

    rows: list[Row]
    sep: str | None = None
    notes: list[str] = field(default_factory=list)


def parse_span(text: str) -> range | None:
    """Read ``3``, ``3-7`` or ``3-``, counted from 1 with both ends in; None for anything else."""
    match = re.fullmatch(r"(\d+)(-(\d*))?", text.strip())
    if not match:
        return None
    first = int(match[1])
    stop = first + 1 if not match[2] else int(match[3]) + 1 if match[3] else OPEN_END
    return range(first, stop) if 0 < first < stop else None


def text_grid(data: bytes, lines: Sequence[range], sep: str | None, encoding: str | None) -> Grid:
    """Split the wanted `lines` of a text file, finding the separator and encoding if not given."""
    text, notes = _decode(data, encoding)
    source = [line.rstrip("\n") for line in io.StringIO(text, newline=None)]
    if source and (hint := re.fullmatch(r'"?sep=(.)"?\W*', source[0], re.I)):
        sep, source[0] = sep or hint[1], ""
    # Unwanted lines are blanked, not removed, so that messages keep the file's numbering.
    source = [line if _wanted(i, lines) else "" for i, line in enumerate(source, 1)]
    sep = "\t" if sep == r"\t" else SEPARATORS.get(sep, sep) if sep else _find_separator(source)
    if len(sep) != 1 or sep in '"\r\n':
        raise FileError(f"--sep takes one character or one of {', '.join(SEPARATORS)}")
    return Grid(_split(source, sep, strict=True), sep, notes)


def sheet_grid(data: bytes, lines: Sequence[range], sheet: str | None) -> Grid:
    """Take the wanted rows of a workbook's only filled sheet, or of the one named."""
    sheets = _load_sheets(data, formulas=False)
    filled = [name for name, rows in sheets.items() if any(v is not None for r in rows for v in r)]
    if sheet is None:
        # A sheet of notes is no rival to the data.
        filled = [name for name in filled if _has_numbers(sheets[name])] or filled
        if len(filled) > 1:
            names = listing([quote(name) for name in filled])
            raise FileError(f"the workbook has several sheets ({names}); choose one with --sheet")
        sheet = next(iter(filled or sheets), "")
    elif sheet not in sheets and sheet.isdecimal() and 0 < int(sheet) <= len(sheets):
        sheet = list(sheets)[int(sheet) - 1]
    if sheet not in sheets:
        names = listing([quote(name) for name in sheets])
        raise FileError(f"there is no sheet {quote(sheet)}; --sheet takes one of {names}")

    rows = []
    formulas = _load_sheets(data, formulas=True)[sheet]
    for line, (values, sources) in enumerate(zip(sheets[sheet], formulas, strict=True), 1):
        # A formula that was never calculated shows as its text, lest it pass for an empty cell.
        cells = [_cell(s if v is None else v) for v, s in zip(values, sources, strict=True)]
        if _wanted(line, lines) and (row := Row(line, cells)).extent:
            rows.append(row)
    width = max((row.extent for row in rows), default=0)
    rows = [Row(line, (cells + [""] * width)[:width]) for line, cells in rows]
    return Grid(rows, notes=[f"Read sheet {quote(sheet)}."] if len(sheets) > 1 else [])


def _wanted(line: int, lines: Sequence[range]) -> bool:
    return not lines or any(line in span for span in lines)


def _decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    encoding = encoding or next((n for mark, n in _MARKS.items() if data.startswith(mark)), None)
    start = data[:4096]
    if encoding is None and start.count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for name in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = data.decode(name)
            break
        except UnicodeError:
            continue
        except LookupError:
            raise FileError(f"--encoding {name} is not a known text encoding") from None
    else:
        raise FileError(f"the file is not {encoding} text; name its encoding with --encoding")
    if len(_CONTROL.findall(text[:4096])) > 1 + len(text[:4096]) / 50:
        raise FileError("the file is not text, xlsx or npy; unpack it or save it as CSV")
    guessed = encoding is None and name != "utf-8"
    notes = [f"Read as {name}; if names look wrong, use --encoding."] if guessed else []
    return text.replace("\ufeff", "").rstrip("\x1a"), notes


def _split(source: Sequence[str], sep: str, *, strict: bool) -> list[Row]:
    if sep == " ":
        tidy = (line.replace("\t", " ").strip() for line in source)
    else:
        # Strict parsing, which catches a quote left open, allows no blanks after a closing one.
        padding = re.compile(rf'"[^\S{re.escape(sep)}]+(?={re.escape(sep)}|$)')
        tidy = (padding.sub('"', line) for line in source)
    reader = csv.reader(
        (line + "\n" for line in tidy), delimiter=sep, skipinitialspace=True, strict=strict
    )
    rows, line = [], 1
    try:
        for cells in reader:
            if (row := Row(line, [cell.strip() for cell in cells])).extent:
                rows.append(row)
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise FileError(
                f"line {line} cannot be split ({error}); check its quotes, name the separator "
                "with --sep, or leave the line out with --lines"
            ) from None
    return rows


def _find_separator(source: Sequence[str]) -> str:
    """Choose the separator that leaves the fewest characters outside numbers.

    Counting separators would not do: ``1,5;2,5`` has more commas than semicolons.
    """
    filled = [line for line in source if line.strip()]
    sample = filled if len(filled) <= 60 else filled[:20] + filled[20 :: len(filled) // 40]
    leftover, headed = {}, set()
    for sep in SEPARATORS.values():
        # Line by line, since sampling can cut a quoted cell in two.
        rows = [row.cells for line in sample for row in _split([line], sep, strict=False)]
        texts = [[str(c) for c in cells if classify(c) < Kind.PLAIN] for cells in rows]
        data = [i for i, cells in enumerate(rows) if len(texts[i]) < len(cells)]
        if 2 * sum(len(rows[i]) > 1 for i in data) <= len(data):
            continue
        leftover[sep] = sum(len(cell.replace(" ", "")) for i in data for cell in texts[i])
        leftover[sep] += sum(
            len(sep.strip().join(texts[i]).replace(" ", ""))
            for i in range(data[0], len(rows))
            if i not in data
        )
        leftover[sep] += sum(len(line) for line in sample[: data[0]] if re.search(r"\d", line))
        if data[0] and len(rows[data[0] - 1]) == len(rows[data[0]]):
            headed.add(sep)
    if headed - {" "}:
        # Blanks would also cut the number out of a label such as "Site 12".
        leftover.pop(" ", None)
    if leftover:
        best = min(leftover, key=lambda sep: (leftover[sep], sep not in headed))
        if best == "," and best not in headed:
            words = [word for line in sample[1:] or sample for word in line.split()]
            if all(classify(word) in (Kind.COMMA, Kind.MAYBE_COMMA) for word in words):
                raise FileError(
                    f"the commas in {quote(sample[-1])} may be separators or decimal marks; "
                    "say which with --sep comma or --sep space"
                )
        return best
    # One column, or no numbers at all, where the split only serves the message.
    return next((sep for sep in "\t;|," if sample and sep in sample[-1]), "\t")


def _load_sheets(data: bytes, *, formulas: bool) -> dict[str, list[tuple[Any, ...]]]:
    openpyxl = import_openpyxl()
    sheets = {}
    try:
        # The warnings concern styles and extensions, never values.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)
            for sheet in book.worksheets:
                # Some programs record a wrong size, which would cut the table short.
                sheet.reset_dimensions()
                sheets[sheet.title] = [tuple(map(_value, row)) for row in sheet.iter_rows()]
            book.close()
    except Exception as error:  # A damaged archive raises many unrelated types.
        raise FileError(
            f"the file is not a readable xlsx workbook ({error}); save it as xlsx or CSV"
        ) from None
    return sheets


def _value(cell: Any) -> Any:
    # A formula whose result is empty text has been calculated, though it stores no value.
    return "" if cell.value is None and cell.data_type == "str" else cell.value


def _has_numbers(rows: Sequence[tuple[Any, ...]]) -> bool:
    return any(classify(_cell(value)) >= Kind.PLAIN for row in rows for value in row)


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()
