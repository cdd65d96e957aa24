"""Decide which columns of a table are variables."""

import re
import shlex
from collections.abc import Iterable, Sequence

import numpy as np

from gcvx.cli._cells import UNIT, Kind, Uncomputed, as_text, is_number, is_text
from gcvx.cli._errors import FileError, listing, quote, spans
from gcvx.cli._grid import OPEN_END, parse_span
from gcvx.cli._layout import Layout

_LABEL_NAME = re.compile(r"(.*[ _.])?(id|date)|rownames|datum|datetime|timestamp|year|month", re.I)
_AXIS_NAME = re.compile(r"time\b.*|time_.*|t|day|week|index|row|obs|no\.?|nr\.?|#", re.I)
_DAYS = 2e4, 6e4  # A spreadsheet's numbers for the days of 1954 to 2064.
_RECALCULATE = "recalculate all in a spreadsheet program and save the file"


def label(names: Sequence[str], j: int) -> str:
    """Give a column's name, or its position if it has none."""
    return names[j] or f"column {j + 1}"


def select(specs: str | Sequence[str], names: Sequence[str], flag: str) -> list[int]:
    """Look up columns, in the order given.

    Parameters
    ----------
    specs
        Names, positions from 1 and ranges such as ``2-5`` or ``2-``, alone or joined by commas.
        A name comes before a position that is spelled the same.
    names
        The table's column names.
    flag
        The flag to blame in a message.
    """
    labels = [label(names, j) for j in range(len(names))]
    chosen = []
    for spec in [specs] if isinstance(specs, str) else specs:
        for item in [spec] if spec in labels else map(str.strip, spec.split(",")):
            span = parse_span(item)
            if span and span.stop == OPEN_END:
                span = range(span.start, len(names) + 1)
            if labels.count(item) > 1:
                raise FileError(f"several columns are named {quote(item)}; give {flag} positions")
            if item in labels:
                chosen.append(labels.index(item))
            elif span and span[-1] <= len(names):
                chosen.extend(position - 1 for position in span)
            else:
                raise FileError(
                    f"there is no column {quote(item)}; {flag} takes positions from 1 to "
                    f"{len(names)} or the names {listing(labels)}"
                )
    return list(dict.fromkeys(chosen))


def check_computed(table: Layout, used: Sequence[int]) -> None:
    """Refuse the columns that hold formulas whose results were never calculated."""
    lines = {
        j: line
        for line, cells in reversed(table.rows)
        for j in used
        if isinstance(cells[table.stored[j]], Uncomputed)
    }
    if lines:
        j, specs = min(lines), spell(table.names, sorted(lines))
        exclude = f", or leave such columns out with --exclude {specs}" * (len(lines) < len(used))
        raise FileError(
            f"{quote(label(table.names, j))} has on line {lines[j]} a formula with no saved "
            f"result, or with the 0 that a library saves for one; {_RECALCULATE}{exclude}"
        )


def drop_text(table: Layout, used: Sequence[int], *, chosen: bool) -> tuple[list[int], list[str]]:
    """Leave out the date and label columns, and refuse those that mix text and numbers.

    Returns the columns kept and notes on the others. If they were `chosen`, text is an error.
    """
    kept: list[int] = []
    dropped: dict[str, list[str]] = {}
    for j in used:
        kinds = table.kinds[:, table.stored[j]]
        texts, decorated = is_text(kinds), kinds == Kind.DECORATED
        if not texts.any():
            kept.append(j)
            continue
        row = table.rows[int(texts.argmax())]
        cell = str(row.cells[table.stored[j]])
        found = f"{quote(label(table.names, j))} has {quote(cell)} on line {row.line}"
        exclude = f"leave the column out with --exclude {_spec(table.names, j)}"
        if cell.startswith("="):
            raise FileError(
                f"{found}, a formula with no saved result; {_RECALCULATE}, or {exclude}"
            )
        if is_number(kinds).any():
            flag = "--na=" if cell.startswith("-") else "--na "
            raise FileError(
                f"{found} among numbers; correct it, count it as missing with "
                f"{flag}{shlex.quote(cell[:60])}, skip the line with --lines, or {exclude}"
            )
        if chosen or 2 * decorated.sum() > texts.sum():
            raise FileError(f"{found}, which is not a plain number; correct it, or {exclude}")
        why = "dates or times" if (kinds[texts] == Kind.DATE).all() else "text"
        dropped.setdefault(why, []).append(label(table.names, j))
    return kept, [f"Left out {listing(names)}: {why}." for why, names in dropped.items()]


def check_units(table: Layout, used: Sequence[int], values: np.ndarray) -> list[str]:
    """Refuse a column that mixes 5% with 5, or two currencies, and give a note on percentages."""
    percentages = []
    for j, column in zip(used, values.T, strict=True):
        cells = [row.cells[table.stored[j]] for row in table.rows]
        if not UNIT.search("".join(cell for cell in cells if isinstance(cell, str))):
            continue
        units: dict[str, str] = {}
        for i in np.flatnonzero(abs(column) > 0):
            unit = "".join(UNIT.findall(str(cells[i])))
            units.setdefault(unit, f"{quote(cells[i])} on line {table.rows[i].line}")
        if "%" in units:
            percentages.append(label(table.names, j))
        else:
            units.pop("", None)  # Accounts show the currency on some rows only.
        if len(units) > 1:
            raise FileError(
                f"{quote(label(table.names, j))} has {' and '.join(list(units.values())[:2])}, "
                "which may be in different units; write them alike, or leave the column out with "
                f"--exclude {_spec(table.names, j)}"
            )
    return [f"Read 1% as 0.01 in {listing(percentages)}."] if percentages else []


def row_labels(table: Layout, used: Sequence[int], chosen: Sequence[int] | None) -> dict[int, str]:
    """Give each line's label, from the `chosen` column or else from one that is not `used`."""
    if chosen is None:
        spare = {j: table.kinds[:, k] for j, k in sorted(table.stored.items()) if j not in used}
        texts = [j for j, kinds in spare.items() if is_text(kinds).any()]
        first = [j for j in spare if j == min(table.stored) and is_number(spare[j]).all()]
        chosen = (texts + first)[:1]
    elif len(chosen) != 1 or chosen[0] not in table.stored:
        raise FileError("--label takes one column, which is not empty")
    return {row.line: as_text(row.cells[table.stored[j]]) for j in chosen for row in table.rows}


def drop_index(names: Sequence[str], used: Sequence[int], values: np.ndarray) -> list[int]:
    """Leave out the numbers that surely label the rows, and refuse those that seem to.

    `values` holds the `used` columns, none of them empty. Returns the columns kept.
    """
    kept, suspects = list(used), {}
    for k, j in enumerate(used):
        column = values[np.isfinite(values[:, k]), k]
        if _is_serial(names[j].lower(), column):
            kept.remove(j)
        elif j == 0 and not names[0] and any(names):
            # R and pandas write their row numbers like this.
            if column.size and column[0] in (0, 1) and (np.diff(column) == 1).all():
                kept.remove(j)
                continue
            suspects[j] = "row names, as it has no name"
        elif why := _resembles(names[j], column, first=k == 0):
            suspects[j] = why
    if suspects:
        j, why = next(iter(suspects.items()))
        # Positions are given as ranges, which no numeric column name can shadow.
        keep = [s if "-" in s else _spec(names, int(s) - 1) for s in spans(i + 1 for i in kept)]
        them = "it and others like it" if len(suspects) > 1 else "it"
        specs = spell(names, suspects)
        raise FileError(
            f"{quote(label(names, j))} looks like {why}; leave {them} out with --exclude "
            f"{specs}, or keep {them} with --columns {','.join(keep)}"
        )
    _check_one_table(names, kept)
    return kept


def spell(names: Sequence[str], columns: Iterable[int]) -> str:
    """Spell several columns for a flag."""
    return ",".join(_spec(names, j) for j in columns)


def _spec(names: Sequence[str], j: int) -> str:
    """Spell a column for a flag, ready to paste into a shell."""
    if re.fullmatch(r"\w+", names[j]) and names.count(names[j]) == 1:
        return names[j]
    return f"{j + 1}-{j + 1}" if str(j + 1) in names else str(j + 1)


def _check_one_table(names: Sequence[str], used: Sequence[int]) -> None:
    # The first column of each gap.
    for gap in sorted({j + 1 for j in used} - {*used, len(names)}):
        if "" in names[gap : min((j for j in used if j > gap), default=gap)]:
            left = {names[j] for j in used if j < gap} - {""}
            if any(names[j] in left for j in used if j > gap):
                raise FileError(
                    f"the names repeat after column {gap + 1}, as if a second table began; "
                    "choose the columns by position with --columns"
                )


def _is_serial(name: str, column: np.ndarray) -> bool:
    """Tell whether both a column's name and its numbers say that it labels the rows."""
    if name not in ("rownames", "id", "index", "date"):
        return False
    steps = np.diff(column)
    serial = bool((column % 1 == 0).all()) and len(np.unique(column)) == len(column)
    if name == "date":
        return serial or bool((steps >= 0).all() or (steps <= 0).all()) or _within(column, *_DAYS)
    # An index may also be one of prices.
    return serial and (name != "index" or bool((steps == 1).all()))


def _resembles(name: str, column: np.ndarray, *, first: bool) -> str | None:
    """Say what sort of row label a numeric column looks like, if any."""
    if _LABEL_NAME.fullmatch(name):
        return "dates or identifiers, by its name"
    if column.size < 3:
        return None
    steps = np.diff(column)
    ordered = bool(((steps >= 0).all() or (steps <= 0).all()) and steps.any())
    whole = bool((column % 1 == 0).all())
    if whole:
        for form, months in ("YYYYMM", column), ("YYYYMMDD", column // 100):
            if _within(months // 100, 1800, 2100) and _within(months % 100, 1, 12):
                return f"dates written as {form}"
    if ordered and _AXIS_NAME.fullmatch(name):
        return "times or row numbers"
    if (steps == 1).all() and whole and (first or column.size > 5):
        return "a row counter"
    if first and ordered and column.size > 4:
        if np.allclose(steps, steps[0], rtol=1e-3, atol=0):
            return "times or row numbers, as it moves in equal steps"
        # Years, days, and Unix seconds and milliseconds.
        eras = (1800, 2100), _DAYS, (1e8, 4e9), (1e11, 4e12)
        if whole and any(_within(column, *era) for era in eras):
            return "dates stored as numbers"
    return None


def _within(values: np.ndarray, low: float, high: float) -> bool:
    return bool(low <= values.min() and values.max() <= high)
