"""Read a table of observations from a file as people save them."""

import io
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gcvx.cli._cells import Kind, decimal_mark, is_number, loose_float, to_float
from gcvx.cli._codes import missing_codes
from gcvx.cli._columns import check_computed, drop_index, drop_text, label, row_labels, select
from gcvx.cli._errors import FileError, count, listing, numbered, one_line, quote
from gcvx.cli._grid import Grid, is_wanted, parse_span, text_grid
from gcvx.cli._layout import Layout, find_table
from gcvx.cli._summaries import check_summaries
from gcvx.cli._transpose import in_fields, transposed
from gcvx.cli._workbook import sheet_grid

_MOST_CODES = 5


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers of a file.

    Attributes
    ----------
    values
        Of shape ``(n, q)``: float64, or complex128 from a complex npy file. They are finite, but
        for NaN in the gaps that were kept.
    columns
        The q names; a column without one is called ``column 3``, by its position in the file.
    rows
        The line of the file, or row of the sheet or array, that each row came from, from 1.
    notes
        Sentences that say which columns and rows were used, and which were left out and why.
    unit
        What `rows` counts: ``"line"``, ``"row"`` in an array, or ``"field"`` if transposed.
    labels
        Each row's label as the file has it, or none if the file has no such column.
    """

    values: np.ndarray
    columns: tuple[str, ...]
    rows: tuple[int, ...]
    notes: tuple[str, ...]
    unit: str = "line"
    labels: tuple[str, ...] = ()


@dataclass
class _Draft:
    """A table on its way: `values` holds the `used` columns, with NaN where a cell is missing."""

    values: np.ndarray
    names: list[str]
    used: list[int]
    rows: list[int]
    notes: list[str]
    unit: str = "line"
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    row_labels: dict[int, str] = field(default_factory=dict)  # by the entries of `rows`

    def labels(self, mask: np.ndarray) -> list[str]:
        return [label(self.names, self.used[k]) for k in np.flatnonzero(mask)]

    def drop_columns(self, mask: np.ndarray, why: str) -> None:
        if mask.any():
            self.notes.append(f"Left out {listing(self.labels(mask))}: {why}.")
            self.used = [j for j, drop in zip(self.used, mask, strict=True) if not drop]
            self.values = self.values[:, ~mask]

    def drop_rows(self, mask: np.ndarray, why: str) -> None:
        if mask.any():
            lines = np.array(self.rows)
            dropped = numbered(self.unit, lines[mask].tolist())
            self.notes.append(f"Left out {count(mask.sum(), 'row')} ({dropped}): {why}.")
            self.values, self.rows = self.values[~mask], lines[~mask].tolist()


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    exclude: str | Sequence[str] = (),
    na: str | Sequence[str | float] = (),
    keep: str | Sequence[str | float] = (),
    drop_missing: str | None = None,
    header: bool | None = None,
    lines: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    skip_hidden: bool = False,
    transpose: bool = False,
    fields: str | None = None,
    keep_missing: bool = False,
    label: str | None = None,
) -> Table:
    """Read delimited text, an xlsx workbook or an npy array whose rows are observations.

    The format is told from the content. Titles, footnotes, blank rows, and date, label and empty
    columns are left out. Whatever is ambiguous is an error that names the flag that settles it.

    Parameters
    ----------
    path
        The file.
    columns, exclude
        The columns to use, in this order, and those to leave out: names, positions from 1 and
        ranges (``"2-5"``, ``"2-"``), alone or joined by commas.
    na
        Values that mean missing, beside blanks, NA, NaN and the like. Numbers match by value.
    keep
        Numbers that look like codes for missing values, but are real. Any other is an error.
    drop_missing
        ``"rows"`` or ``"columns"`` drops those with a missing cell, which is otherwise an error.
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
        Whether the file's lines are variables. `lines` still counts them, while `columns`,
        `exclude` and `header` describe the transposed table.
    fields
        With `transpose`, the file's columns to read, written as for `lines`.
    keep_missing
        Whether missing cells stay, as NaN. Only rows with no value at all are then dropped.
    label
        The column of the rows' labels, which is no variable. By default it is the first of text or
        dates, or else a first column that was left out.

    Raises
    ------
    FileError
        If the file cannot be read, or could be read in more than one way.
    """
    if drop_missing not in (None, "rows", "columns"):
        raise FileError(f"--drop-missing takes rows or columns, not {quote(drop_missing)}")
    if keep_missing and drop_missing:
        raise FileError("--missing use keeps the missing cells; leave out it or --drop-missing")
    if decimal not in (None, ".", ","):
        raise FileError(f"--decimal takes a point or a comma, not {quote(decimal)}")
    if fields is not None and not transpose:
        raise FileError("--fields goes with --transpose; without that, use --columns")
    spans, across = _parse_spans(lines, "--lines"), _parse_spans(fields, "--fields")
    missing, real = _texts(na), _texts(keep)
    for text in real:
        if not np.isfinite(number := loose_float(text)):
            raise FileError(f"--keep takes a number, such as -200, not {quote(text)}")
        if number in map(loose_float, missing):
            raise FileError(f"--na and --keep both name {text}; leave out one of them")
    try:
        data = Path(path).read_bytes()
        workbook, array = data.startswith(b"PK\x03\x04"), data.startswith(b"\x93NUMPY")
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise FileError("this is an old or encrypted Excel file; save it as xlsx or CSV")
        if sheet is not None and not workbook:
            raise FileError("--sheet applies to xlsx workbooks only")
        if label is not None:
            exclude = [*([exclude] if isinstance(exclude, str) else exclude), label]
        if array:
            if label is not None:
                raise FileError("an npy array has no labels; leave out --label")
            if header:
                raise FileError("an npy array has no header; skip its first row with --lines 2-")
            draft = _from_array(
                data, spans, across if transpose else None, columns, exclude, missing
            )
        else:
            grid = (
                sheet_grid(data, spans, sheet, skip_hidden=skip_hidden)
                if workbook
                else text_grid(data, spans, sep, encoding)
            )
            if transpose:
                grid, spans = transposed(grid, across), across
            unit = "field" if transpose else "line"
            try:
                draft = _from_grid(
                    grid, spans, columns, exclude, missing, header, decimal, unit, label
                )
            except FileError as error:
                raise FileError(in_fields(error)) if transpose else error from None
        table = _finish(draft, drop_missing, keep_missing)
        _check_codes(table, real, handles_gaps=keep_missing or drop_missing is not None)
        return table
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror or error}") from None
    except FileError as error:
        raise FileError(f"{path}: {error}") from None


def _texts(values: str | Sequence[str | float]) -> list[str]:
    return [str(value).strip() for value in ([values] if isinstance(values, str) else values)]


def _parse_spans(lines: str | None, flag: str) -> list[range]:
    spans = [] if lines is None else [parse_span(item) for item in lines.split(",")]
    if None in spans:
        raise FileError(f"{flag} takes ranges from 1, such as 3-40 or 1,3-, not {quote(lines)}")
    return [span for span in spans if span]


def _choose(
    names: list[str], columns: str | Sequence[str] | None, exclude: str | Sequence[str]
) -> tuple[list[int], list[str]]:
    wanted = range(len(names)) if columns is None else select(columns, names, "--columns")
    unwanted = set(select(exclude, names, "--exclude"))
    used = [j for j in wanted if j not in unwanted]
    others = [label(names, j) for j in sorted(set(range(len(names))) - set(used))]
    return used, [f"Left out {listing(others)}: as asked."] if others else []


def _from_array(
    data: bytes,
    spans: Sequence[range],
    fields: Sequence[range] | None,
    columns: str | Sequence[str] | None,
    exclude: str | Sequence[str],
    na: Sequence[str],
) -> _Draft:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # A damaged header raises many unrelated types.
        raise FileError(f"cannot load the array ({error}); save one of plain numbers") from None
    if array.ndim != 2 or array.dtype.kind not in "biufc" or not array.size:
        raise FileError(
            f"the array has shape {array.shape} and type {array.dtype}; "
            "save a 2-D array of numbers with one row per observation"
        )
    if fields is not None:
        array, spans = array[[is_wanted(i + 1, spans) for i in range(len(array))]].T, fields
    names = [""] * array.shape[1]
    used, notes = _choose(names, columns, exclude)
    rows = [i for i in range(1, len(array) + 1) if is_wanted(i, spans)]
    array = array[np.ix_([i - 1 for i in rows], used)]
    values = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    # Compared in the array's own precision: -99.99 in float32 is another number.
    with np.errstate(over="ignore"):
        for sentinel in map(loose_float, na):
            values[array == sentinel] = np.nan
    draft = _Draft(values, names, used, rows, notes, unit="row" if fields is None else "field")
    if columns is None and rows:
        draft.drop_columns(np.isnan(values).all(0), "no values")
    return draft


def _from_grid(
    grid: Grid,
    spans: Sequence[range],
    columns: str | Sequence[str] | None,
    exclude: str | Sequence[str],
    na: Sequence[str],
    header: bool | None,
    decimal: str | None,
    unit: str,
    labelled_by: str | None,
) -> _Draft:
    table = find_table(grid, set(na), header, spans)
    chosen = None if labelled_by is None else select(labelled_by, table.names, "--label")
    used, asked = _choose(table.names, columns, exclude)
    if columns is not None and (gone := [j + 1 for j in used if j not in table.stored]):
        asked.append(f"Left out {numbered('column', gone)}: no values.")
    used = [j for j in used if j in table.stored]
    if grid.sep is None:
        check_computed(table, used)
    used, texts = drop_text(table, used, chosen=columns is not None)
    values, marks = _convert(table, used, na, decimal, grid.sep)
    layout = table.notes if unit == "line" else map(in_fields, table.notes)
    notes = [*grid.notes, *layout, *marks, *asked, *texts]
    rows = [row.line for row in table.rows]
    draft = _Draft(
        values, table.names, used, rows, notes, unit, grid.hidden_lines, grid.hidden_columns
    )
    check_summaries(table.rows, values, spans)
    if columns is None:
        draft.drop_columns(np.isnan(values).all(0), "no values")
        kept = drop_index(table.names, draft.used, draft.values)
        draft.drop_columns(~np.isin(draft.used, kept), "row numbers (--columns keeps them)")
    draft.row_labels = row_labels(table, draft.used, chosen)
    return draft


def _convert(
    table: Layout, used: Sequence[int], na: Sequence[str], decimal: str | None, sep: str | None
) -> tuple[np.ndarray, list[str]]:
    def place(i: int, k: int) -> str:
        return f"line {table.rows[i].line}, {label(table.names, used[k])}"

    stored = [table.stored[j] for j in used]
    cells = [[row.cells[k] for k in stored] for row in table.rows]
    kinds = table.kinds[:, stored]
    mark = decimal_mark(cells, kinds, given=decimal, sep=sep, place=place)
    values = np.full(kinds.shape, np.nan)
    for i, (row, numbers) in enumerate(zip(cells, is_number(kinds).tolist(), strict=True)):
        values[i] = [
            to_float(c, mark) if ok else np.nan for c, ok in zip(row, numbers, strict=True)
        ]
    values[np.isin(values, [loose_float(value) for value in na])] = np.nan
    if mark == ",":
        return values, ["Read commas as decimal marks."]
    grouped = np.isin(kinds, (Kind.MAYBE_COMMA, Kind.GROUPED_POINT)).any()
    return values, ["Read commas as thousands marks."] if grouped else []


def _finish(draft: _Draft, drop_missing: str | None, keep_missing: bool) -> Table:
    if not draft.used:
        raise FileError("no column of numbers is left; check --sep, --columns and --exclude")
    if not draft.rows:
        raise FileError(f"no row is left; check --{'fields' if draft.unit == 'field' else 'lines'}")
    if keep_missing:
        _keep_missing(draft)
    else:
        _drop_missing(draft, drop_missing)
    values = draft.values
    if np.isinf(values).any():
        i, k = np.argwhere(np.isinf(values))[0]
        raise FileError(
            f"{quote(label(draft.names, draft.used[k]))} is infinite on {draft.unit} "
            f"{draft.rows[i]}; count such cells as missing with --na inf --na=-inf"
        )
    names = draft.labels(np.ones(len(draft.used), bool))
    notes = [
        f"Used {count(len(values), 'row')} ({numbered(draft.unit, draft.rows)}) "
        f"and {count(len(names), 'column')}: {listing(names)}.",
        *draft.notes,
        *_hidden(draft),
    ]
    said = tuple(map(one_line, notes))
    labels = tuple(draft.row_labels[row] for row in draft.rows if draft.row_labels)
    return Table(
        np.ascontiguousarray(values), tuple(names), tuple(draft.rows), said, draft.unit, labels
    )


def _check_codes(table: Table, keep: Sequence[str], handles_gaps: bool) -> None:
    real = np.array([loose_float(text) for text in keep])
    with np.errstate(over="ignore"):  # -99.99 in a float32 array is another number
        real = np.r_[real, real.astype(np.float32)]
    if not (codes := [code for code in missing_codes(table.values) if code not in real]):
        return
    texts = [repr(code).removesuffix(".0") for code in codes[:_MOST_CODES]]
    i, k = np.argwhere(cells := np.isin(table.values.real, codes[:_MOST_CODES]))[0]
    na, kept = (" ".join(f"{flag} {text}" for text in texts) for flag in ("--na", "--keep"))
    raise FileError(
        f"{listing(texts)} may stand for missing values, in {count(cells.sum(), 'cell')}, first "
        f"on {table.unit} {table.rows[i]}, {quote(table.columns[k])}; if so, use {na}"
        f"{' with --missing use or --drop-missing rows' * (not handles_gaps)}; otherwise use {kept}"
    )


def _hidden(draft: _Draft) -> list[str]:
    """Give a note on the hidden rows and columns that were used."""
    rows = [row for row in draft.rows if row in draft.hidden_rows]
    names = draft.labels(np.array([j + 1 in draft.hidden_columns for j in draft.used]))
    parts = [f"{count(len(rows), 'hidden row')} ({numbered(draft.unit, rows)})"] if rows else []
    parts += [f"{count(len(names), 'hidden column')} ({listing(names)})"] if names else []
    return (
        [f"Used {' and '.join(parts)}; --skip-hidden leaves out what is hidden."] if parts else []
    )


def _keep_missing(draft: _Draft) -> None:
    if (empty := np.isnan(draft.values).all(1)).all():
        raise FileError("every cell is missing; check --na and --columns")
    draft.drop_rows(empty, "no values")
    if (missing := np.isnan(draft.values)).any():
        cells, rows = count(missing.sum(), "missing cell"), count(missing.any(1).sum(), "row")
        draft.notes.append(f"Took {cells}, in {rows}, to be missing at random.")


def _drop_missing(draft: _Draft, axis: str | None) -> None:
    missing = np.isnan(draft.values)
    if not missing.any():
        return
    rows, columns = missing.any(1), missing.any(0)
    if axis == "columns" and not columns.all():
        draft.drop_columns(columns, "missing cells")
    elif axis == "rows" and not rows.all():
        draft.drop_rows(rows, "missing cells")
    else:
        counts = zip(draft.labels(columns), missing.sum(0)[columns], strict=True)
        where = listing([f"{number} in {name}" for name, number in counts], most=6)
        raise FileError(
            f"{count(missing.sum(), 'missing cell')} ({where}), first on {draft.unit} "
            f"{draft.rows[rows.argmax()]}; --missing use fits the other cells, "
            f"--drop-missing rows keeps {(~rows).sum()} of "
            f"{count(rows.size, 'row')}, --drop-missing columns keeps {(~columns).sum()} of "
            f"{count(columns.size, 'column')}, and --exclude leaves out chosen columns"
        )
