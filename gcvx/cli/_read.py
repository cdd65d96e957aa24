"""Read a table of observations from a file as people save them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from gcvx.cli._cells import Kind, decimal_mark, is_number, loose_float, to_float
from gcvx.cli._codes import missing_codes
from gcvx.cli._columns import (
    check_computed,
    check_units,
    drop_index,
    drop_text,
    label,
    row_labels,
    select,
)
from gcvx.cli._errors import FileError, count, listing, numbered, one_line, quote, rephrased
from gcvx.cli._grid import is_wanted
from gcvx.cli._layout import Layout
from gcvx.cli._source import Cells, Source, counted_in, open_source
from gcvx.cli._summaries import check_summaries, ends_in_sum, is_called_total
from gcvx.cli._transpose import in_fields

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
class Draft:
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

    def drop_empty_columns(self) -> None:
        self.drop_columns(np.asarray(np.isnan(self.values).all(0)), "no values")

    def drop_rows(self, mask: np.ndarray, why: str) -> None:
        if mask.any():
            lines = np.array(self.rows)
            dropped = numbered(self.unit, lines[mask].tolist())
            self.notes.append(f"Left out {count(mask.sum(), 'row')} ({dropped}): {why}.")
            self.values, self.rows = self.values[~mask], lines[~mask].tolist()


@dataclass
class Content:
    """What to take from a table, wherever it lies in its file.

    Attributes
    ----------
    columns, exclude
        The columns to use, in this order, and those to leave out: names, positions from 1 and
        ranges (``"2-5"``, ``"2-"``), alone or joined by commas.
    na
        Values that mean missing, beside blanks, NA, NaN and the like. Numbers match by value.
    keep
        Numbers that look like codes for missing values, but are real. Any other is an error.
    drop_missing
        ``"rows"`` or ``"columns"`` drops those with a missing cell, which is otherwise an error.
    keep_missing
        Whether missing cells stay, as NaN. Only rows with no value at all are then dropped.
    label
        The column of the rows' labels, which is no variable. By default it is the first of text or
        dates, or else a first column that was left out.
    """

    columns: str | Sequence[str] | None = None
    exclude: str | Sequence[str] = ()
    na: Sequence[str] = ()
    keep: Sequence[str] = ()
    drop_missing: str | None = None
    keep_missing: bool = False
    label: str | None = None

    def __post_init__(self) -> None:
        if self.drop_missing not in (None, "rows", "columns"):
            raise FileError(f"--drop-missing takes rows or columns, not {quote(self.drop_missing)}")
        if self.keep_missing and self.drop_missing:
            raise FileError("--missing use keeps the missing cells; leave out it or --drop-missing")
        self.na, self.keep = _texts(self.na), _texts(self.keep)
        for text in self.keep:
            if not np.isfinite(number := loose_float(text)):
                raise FileError(f"--keep takes a number, such as -200, not {quote(text)}")
            if number in map(loose_float, self.na):
                raise FileError(f"--na and --keep both name {text}; leave out one of them")


def split_options(options: dict[str, Any]) -> tuple[Content, dict[str, Any]]:
    """Part the options of `read_table` into the content and those of `open_source`."""
    layout = dict(options)
    content = {f.name: layout.pop(f.name) for f in fields(Content) if f.name in layout}
    return Content(**content), layout


def read_table(path: str | os.PathLike[str], **options: Any) -> Table:
    """Read delimited text, an xlsx workbook or an npy array whose rows are observations.

    Titles, footnotes, blank rows, and date, label and empty columns are left out. Whatever is
    ambiguous is an error that names the flag that settles it.

    Parameters
    ----------
    path
        The file.
    **options
        The attributes of `Content`, and the keywords of `open_source`.

    Raises
    ------
    FileError
        If the file cannot be read, or could be read in more than one way.
    """
    content, layout = split_options(options)
    source = open_source(path, content.na, **layout)
    with rephrased(source.about):
        marked = label_column(source, content.label)
        draft = choose(source, content, marked or ())
        draft.row_labels = labels_of(source, draft.used, marked)
        table = finish(draft, content)
        check_codes(table, content)
    return table


def _texts(values: str | Sequence[str | float]) -> list[str]:
    return [str(value).strip() for value in ([values] if isinstance(values, str) else values)]


def label_column(source: Source, spec: str | None) -> list[int] | None:
    """Look up what --label names."""
    if spec is not None and not isinstance(source.content, Cells):
        raise FileError("an npy array has no labels; leave out --label")
    return None if spec is None else select(spec, source.names, "--label")


def labels_of(source: Source, used: Sequence[int], marked: list[int] | None) -> dict[int, str]:
    """Give each row's label, from the `marked` column or else from one that is not `used`."""
    cells = source.content
    return row_labels(cells.layout, used, marked) if isinstance(cells, Cells) else {}


def choose(source: Source, content: Content, marked: Sequence[int]) -> Draft:
    """Take the columns that are asked for, or that seem to be variables, but for the `marked`."""
    names, columns = source.names, content.columns
    wanted = range(len(names)) if columns is None else select(columns, names, "--columns")
    unwanted = {*select(content.exclude, names, "--exclude"), *marked}
    used = [j for j in wanted if j not in unwanted]
    others = [label(names, j) for j in sorted(set(range(len(names))) - set(used))]
    notes = [f"Left out {listing(others)}: as asked."] if others else []
    return draft_of(source, used, notes, content.na, chosen=columns is not None)


def draft_of(
    source: Source, used: list[int], notes: list[str], na: Sequence[str], *, chosen: bool
) -> Draft:
    """Convert the `used` columns. Unless they were `chosen`, leave out what is no variable."""
    if not isinstance(source.content, Cells):
        return _from_array(source, source.content, used, notes, na, chosen)
    with counted_in(source.unit):
        return _from_cells(source, source.content, used, notes, na, chosen)


def _from_array(
    source: Source,
    array: np.ndarray,
    used: list[int],
    notes: list[str],
    na: Sequence[str],
    chosen: bool,
) -> Draft:
    rows = [i for i in range(1, len(array) + 1) if is_wanted(i, source.spans)]
    array = array[np.ix_([i - 1 for i in rows], used)]
    values = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    # Compared in the array's own precision: -99.99 in float32 is another number.
    with np.errstate(over="ignore"):
        for sentinel in map(loose_float, na):
            values[array == sentinel] = np.nan
    draft = Draft(values, source.names, used, rows, notes, source.unit)
    if not chosen and rows:
        draft.drop_empty_columns()
    return draft


def _from_cells(
    source: Source, cells: Cells, used: list[int], asked: list[str], na: Sequence[str], chosen: bool
) -> Draft:
    (grid, table, decimal), unit = cells, source.unit
    if chosen and (gone := [j + 1 for j in used if j not in table.stored]):
        asked.append(f"Left out {numbered('column', gone)}: no values.")
    used = [j for j in used if j in table.stored]
    # A total's label may stand in a column of numbers, and its formulas need no results.
    total = len(table.rows) > 1 and is_called_total(table.rows[-1], source.spans)
    body = replace(table, rows=table.rows[:-1], kinds=table.kinds[:-1]) if total else table
    if grid.sep is None:
        check_computed(body, used)
    used, texts = drop_text(body, used, chosen=chosen)
    values, marks = _convert(table, used, na, decimal, grid.sep)
    marks += check_units(body, used, values[: len(body.rows)])
    layout = table.notes if unit == "line" else map(in_fields, table.notes)
    notes = [*grid.notes, *layout, *marks, *asked, *texts]
    rows = [row.line for row in table.rows]
    draft = Draft(
        values, table.names, used, rows, notes, unit, grid.hidden_lines, grid.hidden_columns
    )
    if total and ends_in_sum(values):
        draft.drop_rows(np.equal(rows, rows[-1]), "the total of the others")
    check_summaries(table.rows[: len(draft.rows)], draft.values, source.spans)
    if not chosen:
        draft.drop_empty_columns()
        kept = drop_index(table.names, draft.used, draft.values)
        draft.drop_columns(
            ~np.isin(draft.used, kept), "row numbers or dates (--columns keeps them)"
        )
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


def finish(draft: Draft, content: Content) -> Table:
    """Deal with the missing cells, and say what was used."""
    if not draft.used:
        raise FileError("no column of numbers is left; check --sep, --columns and --exclude")
    if not draft.rows:
        raise FileError(f"no row is left; check --{'fields' if draft.unit == 'field' else 'lines'}")
    if content.keep_missing:
        _keep_missing(draft)
    else:
        _drop_missing(draft, content.drop_missing)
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


def check_codes(table: Table, content: Content) -> None:
    """Refuse numbers that may stand for missing values."""
    if doubt := suspected_codes(table, content):
        raise FileError(doubt)


def suspected_codes(table: Table, content: Content, beside: Table | None = None) -> str | None:
    """Describe the numbers that look like codes, in the table together with the one `beside` it."""
    real = np.array([loose_float(text) for text in content.keep])
    with np.errstate(over="ignore"):  # -99.99 in a float32 array is another number
        real = np.r_[real, real.astype(np.float32)]
    found = missing_codes(table.values if beside is None else np.r_[beside.values, table.values])
    if not (codes := [code for code in found if code not in real and code in table.values.real]):
        return None
    handles_gaps = content.keep_missing or content.drop_missing is not None
    texts = [repr(code).removesuffix(".0") for code in codes[:_MOST_CODES]]
    i, k = np.argwhere(cells := np.isin(table.values.real, codes[:_MOST_CODES]))[0]
    na, kept = (" ".join(f"{flag} {text}" for text in texts) for flag in ("--na", "--keep"))
    return (
        f"{listing(texts)} may stand for missing values, in {count(cells.sum(), 'cell')}, first "
        f"on {table.unit} {table.rows[i]}, {quote(table.columns[k])}; if so, use {na}"
        f"{' with --missing use or --drop-missing rows' * (not handles_gaps)}; otherwise use {kept}"
    )


def _hidden(draft: Draft) -> list[str]:
    """Give a note on the hidden rows and columns that were used."""
    rows = [row for row in draft.rows if row in draft.hidden_rows]
    names = draft.labels(np.array([j + 1 in draft.hidden_columns for j in draft.used]))
    parts = [f"{count(len(rows), 'hidden row')} ({numbered(draft.unit, rows)})"] if rows else []
    parts += [f"{count(len(names), 'hidden column')} ({listing(names)})"] if names else []
    return (
        [f"Used {' and '.join(parts)}; --skip-hidden leaves out what is hidden."] if parts else []
    )


def _keep_missing(draft: Draft) -> None:
    if (empty := np.isnan(draft.values).all(1)).all():
        raise FileError("every cell is missing; check --na and --columns")
    draft.drop_rows(empty, "no values")
    if (missing := np.isnan(draft.values)).any():
        cells, rows = count(missing.sum(), "missing cell"), count(missing.any(1).sum(), "row")
        draft.notes.append(f"Took {cells}, in {rows}, to be missing at random.")


def _drop_missing(draft: Draft, axis: str | None) -> None:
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
