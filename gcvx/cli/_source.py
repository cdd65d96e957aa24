"""Open a file of any format as far as its column names, before any column is chosen."""

import io
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gcvx.cli._errors import FileError, quote, rephrased
from gcvx.cli._grid import Grid, is_wanted, parse_span, text_grid
from gcvx.cli._layout import Layout, find_table
from gcvx.cli._transpose import in_fields, transposed
from gcvx.cli._workbook import sheet_grid


class Cells(NamedTuple):
    """The table in a text file or a sheet."""

    grid: Grid
    layout: Layout
    decimal: str | None


@dataclass(frozen=True)
class Source:
    """A file's table, with all of its columns. `spans` are the wanted rows, counted in `unit`."""

    title: str
    content: Cells | np.ndarray
    spans: list[range]
    unit: str

    @property
    def names(self) -> list[str]:
        if isinstance(self.content, Cells):
            return self.content.layout.names
        return [""] * self.content.shape[1]

    @property
    def held(self) -> list[int]:
        """The columns that have cells: a sheet skips its empty ones."""
        cells = self.content
        return list(cells.layout.stored if isinstance(cells, Cells) else range(len(self.names)))

    def about(self, message: object) -> str:
        return f"{self.title}: {message}"

    def renumbered(self, names: list[str], places: dict[int, int]) -> "Source":
        """With another file's `names`, of which number j is this file's column `places[j]`."""
        if not isinstance(self.content, Cells):  # An array is matched by position.
            return self
        grid, layout, decimal = self.content
        stored = {j: layout.stored[k] for j, k in places.items()}
        hidden = {j + 1 for j, k in places.items() if k + 1 in grid.hidden_columns}
        layout = replace(layout, names=names, stored=stored)
        return replace(self, content=Cells(replace(grid, hidden_columns=hidden), layout, decimal))


def open_source(
    path: str | os.PathLike[str],
    na: Sequence[str],
    *,
    role: str = "",
    known: Sequence[str] | None = None,
    header: bool | None = None,
    lines: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    skip_hidden: bool = False,
    transpose: bool = False,
    fields: str | None = None,
) -> Source:
    """Find the table in delimited text, an xlsx workbook or an npy array, told from the content.

    Parameters
    ----------
    path
        The file.
    na
        More spellings of a missing value.
    role
        What messages put before the path.
    known
        The column names of a file that this one should match.
    header
        Whether there is a row of column names.
    lines
        The lines to read, header included, as in ``"3-40"`` or ``"1,3-"``.
    sep
        One character, or ``"comma"``, ``"semicolon"``, ``"tab"``, ``"pipe"`` or ``"space"``.
    decimal
        ``"."`` or ``","``; the other one may then group thousands.
    sheet
        A sheet's name, or its position from 1.
    encoding
        The encoding of a text file.
    skip_hidden
        Whether to leave out a sheet's hidden rows and columns.
    transpose
        Whether the file's lines are variables. `lines` still counts them, while `header` and the
        choice of columns describe the transposed table.
    fields
        With `transpose`, the file's columns to read, written as for `lines`.
    """
    if decimal not in (None, ".", ","):
        raise FileError(f"--decimal takes a point or a comma, not {quote(decimal)}")
    if fields is not None and not transpose:
        raise FileError("--fields goes with --transpose; without that, use --columns")
    spans, across = _parse_spans(lines, "--lines"), _parse_spans(fields, "--fields")
    title = f"{role}{path}"
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise FileError(f"cannot read {title}: {error.strerror or error}") from None
    with rephrased(lambda message: f"{title}: {message}"):
        workbook = data.startswith(b"PK\x03\x04")
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise FileError("this is an old or encrypted Excel file; save it as xlsx or CSV")
        if sheet is not None and not workbook:
            raise FileError("--sheet applies to xlsx workbooks only")
        if data.startswith(b"\x93NUMPY"):
            if header:
                raise FileError("an npy array has no header; skip its first row with --lines 2-")
            array = _load(data)
            if not transpose:
                return Source(title, array, spans, "row")
            wanted = [is_wanted(i + 1, spans) for i in range(len(array))]
            return Source(title, array[wanted].T, across, "field")
        grid = (
            sheet_grid(data, spans, sheet, skip_hidden=skip_hidden)
            if workbook
            else text_grid(data, spans, sep, encoding)
        )
        unit = "line"
        if transpose:
            grid, spans, unit = transposed(grid, across), across, "field"
        with counted_in(unit):
            layout = find_table(grid, set(na), header, spans, known)
        return Source(title, Cells(grid, layout, decimal), spans, unit)


def counted_in(unit: str) -> AbstractContextManager[None]:
    """Have errors about a grid's lines speak of fields, if it was transposed."""
    return rephrased(in_fields if unit == "field" else str)


def _parse_spans(lines: str | None, flag: str) -> list[range]:
    spans = [] if lines is None else [parse_span(item) for item in lines.split(",")]
    if None in spans:
        raise FileError(f"{flag} takes ranges from 1, such as 3-40 or 1,3-, not {quote(lines)}")
    return [span for span in spans if span]


def _load(data: bytes) -> np.ndarray:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # A damaged header raises many unrelated types.
        raise FileError(f"cannot load the array ({error}); save one of plain numbers") from None
    if array.ndim != 2 or array.dtype.kind not in "biufc" or not array.size:
        raise FileError(
            f"the array has shape {array.shape} and type {array.dtype}; "
            "save a 2-D array of numbers with one row per observation"
        )
    return array
