"""Turn a table whose lines are variables into one whose rows are observations."""

import re

from gcvx.cli._cells import Kind, classify
from gcvx.cli._errors import FileError, count, numbered
from gcvx.cli._grid import Grid, Row, is_wanted


def transposed(grid: Grid, fields: list[range]) -> Grid:
    """Make a row of each of the wanted `fields`, the file's columns, numbered as they are."""
    if not grid.rows:
        raise FileError("there is no data: the file, or the part that --lines names, is empty")
    filled = [sum(cell != "" for cell in row.cells) for row in grid.rows]
    # Titles, settings and footnotes lie across the table, and would become variables.
    full = [i for i, size in enumerate(filled) if size > min(2, max(filled) / 2)] or [0]
    rows = grid.rows[full[0] : full[-1] + 1]
    outside = [row.line for row in grid.rows[: full[0]] + grid.rows[full[-1] + 1 :]]
    notes = [f"Left out {numbered('line', outside)}: text round the data."] if outside else []

    width = max(row.extent for row in rows)
    names = [classify(row.cells[0]) < Kind.PLAIN for row in rows[1:]]
    if names and all(names) and len(rows[0].cells) == len(rows[1].cells) - 1:
        # R writes no field above its row names.
        rows[0] = Row(rows[0].line, ["", *rows[0].cells])
    for line, cells in rows:
        if len(cells) < width and any(classify(cell) >= Kind.PLAIN for cell in cells):
            raise FileError(
                f"line {line} has {count(len(cells), 'field')} where another has {width}; correct "
                "it, name the separator with --sep, or choose the table's lines with --lines"
            )
    columns = zip(*((cells + [""] * width)[:width] for _, cells in rows), strict=True)
    turned = map(Row, grid.positions or range(1, width + 1), map(list, columns))
    return Grid(
        [row for row in turned if row.extent and is_wanted(row.line, fields)],
        grid.sep,
        grid.notes + notes,
        hidden_lines=grid.hidden_columns,
        hidden_columns={j for j, row in enumerate(rows, 1) if row.line in grid.hidden_lines},
    )


def in_fields(message: object) -> str:
    """Reword a message about the rows of a transposed table, which are not the file's lines."""
    # Quoted cells, and flags that name them, stay as they are.
    return re.sub(
        r"(?<!\w)'.*?'(?!\w)|\bfields?\b|--lines\b|\blines?\b",
        lambda m: m[0] if m[0][0] == "'" else _other(m[0]),
        str(message),
    )


def _other(word: str) -> str:
    return word.replace("line", "field") if "line" in word else word.replace("field", "cell")
