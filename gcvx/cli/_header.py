"""Tell the row of column names from the titles, types, units and statistics round it."""

import re
from collections.abc import Sequence

import numpy as np

from gcvx.cli._cells import Cell, Kind, as_text, is_number, is_text, loose_float
from gcvx.cli._errors import FileError, count
from gcvx.cli._grid import Row, lines_without

_TYPES = (
    r"continuous|discrete|string|time|date|datetime|text|numeric|number|real|double|integer|int\d*"
    r"|float\d*|num|dbl|bool|class|meta|ignore|weight|[cdst]"
)
_STATISTICS = r"avg|average|mean|smp|sample|min|max|std|tot|total|sum|wvc|inst|units?"
_UNIT = (
    r"(?:[kmcnuµμhMG]?(?:m|g|s|l|L|V|A|W|J|N|Pa|Hz|bar|mol|Ohm)|K|C|F|h|min|sec|hr|ft|in|lb|psi|ppm"
    r"|ppb|rpm|dB|RH|TS|RN|[Vv]olts?|[Mm]eters?|[Ss]econds?|[Dd]eg(?:rees)? ?[CF]?|°[CF]?|%|a\.u\.)"
    r"(?:\^?-?[123]|[²³])?"
)
# Not "(12.5)", which is an accountant's negative number.
_BRACKETED = r"[\[(<](?![\d., ]+[\])>]).*[\])>]"
_UNITS = rf"{_UNIT}(?:[/*· ]{_UNIT})*|{_BRACKETED}|-"
_ANNOTATION = re.compile(rf"(?i:{_TYPES}|{_STATISTICS})|{_UNITS}")


def is_annotation(cells: Sequence[Cell]) -> bool:
    """Tell whether most filled cells are known types, units or statistics."""
    known = [bool(_ANNOTATION.fullmatch(str(cell))) for cell in cells if cell != ""]
    return 2 * sum(known) > len(known)


def find_header(
    above: Sequence[Row],
    kinds: np.ndarray,
    numeric: np.ndarray,
    first: Row,
    width: int,
    lines: Sequence[range],
) -> int | None:
    """Choose the row that names the columns best, among those `above` the `first` of numbers."""
    fields = len(first.cells)
    scores: dict[int, tuple[int, ...]] = {}
    annotations = [is_annotation(row.cells) for row in above] + [False]
    for i in reversed(range(len(above))):
        # A blank line sets titles apart, unless there are only units below it.
        if scores and above[i].line + 1 < above[i + 1].line:
            below = [str(cell) for k in scores for cell in above[k].cells if cell != ""]
            if above[i].extent > fields or not all(re.fullmatch(_UNITS, cell) for cell in below):
                break
        row = _uncomment(above[i])
        filled = [cell for cell in row.cells if cell != ""]
        # Names beyond the numbers belong to empty columns, if the rows have fields for them.
        fits = len(row.cells) >= width - 1 and 2 * len(filled) > numeric.sum()
        if fits and is_text(kinds[i, numeric]).any():
            scores[i] = (
                min(len(set(filled)) + (row.cells[0] == "" and not numeric[0]), width),
                # Among rows with as many names: not units, and not a title, which has
                # a length of its own or lies further from the units.
                not annotations[i],
                row.extent <= fields + (row.cells[0] == "#"),
                annotations[i + 1],
                len(set(filled)),
            )
    # Numbers below a row of words alone are data, however faulty.
    wordy = min((i for i in scores if not is_number(kinds[i]).any()), default=len(above))
    scores = {i: s for i, s in scores.items() if i <= wordy or not is_number(kinds[i]).any()}
    best = sorted(i for i in scores if scores[i] == max(scores.values()))
    if len(best) > 1:
        upper, lower = above[best[0]].line, above[best[-1]].line
        choices = [
            lines_without(lines, range(1, line), range(line + 1, above[-1].line + 1))
            for line in (upper, lower)
        ]
        raise FileError(
            f"lines {upper} and {lower} could each be the column names; keep one with "
            f"--lines {choices[0]} or --lines {choices[1]}"
        )
    return best[0] if best else None


def find_known(rows: Sequence[Row], known: Sequence[str]) -> tuple[int | None, list[int]]:
    """Give the row with the most `known` names, if any, and the columns that it names otherwise."""
    wanted = set(known) - {""}
    hits = [len(wanted.intersection(map(as_text, _uncomment(row).cells))) for row in rows[:50]]
    if not any(hits):
        return None, []
    top = hits.index(max(hits))
    widest = max(rows[top : top + 50], key=lambda row: len(row.cells))
    names = column_names(rows[top], widest, len(widest.cells))
    return top, [j for j, name in enumerate(names) if name not in wanted]


def far_from_the_data(rows: Sequence[Row], numeric: np.ndarray) -> bool:
    """Tell whether the first row is ordered and far from the next ones, as wavelengths are."""
    columns = np.flatnonzero(numeric)
    sample = np.array([[loose_float(row.cells[j]) for j in columns] for row in rows[:50]])
    first, rest = sample[0], sample[1:][np.isfinite(sample[1:]).all(1)]
    if len(first) < 3 or len(rest) < 5:
        return False
    with np.errstate(all="ignore"):
        ordered = (np.diff(first) > 0).all() or (np.diff(first) < 0).all()
        return bool(ordered and (abs(first - np.median(rest, 0)) > 20 * np.ptp(rest, 0)).all())


def _uncomment(row: Row) -> Row:
    """Remove the mark that NumPy's `savetxt` puts before a header."""
    first, *rest = row.cells
    return Row(row.line, [str(first)[2:], *rest]) if str(first).startswith("# ") else row


def column_names(header: Row, first: Row, width: int) -> list[str]:
    """Give the names in `header`, lined up with the `first` row of data."""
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


def heads_dates(first: Row, kinds: np.ndarray) -> bool:
    """Tell whether the first row has a word, such as "Date", above a column of dates."""
    dated = (kinds[0] == Kind.TEXT) & (kinds[1:] == Kind.DATE).all(0) & (len(kinds) > 1)
    return any(not re.search(r"\d", str(first.cells[j])) for j in np.flatnonzero(dated))


def could_be_names(rows: Sequence[Row], kinds: np.ndarray, numeric: np.ndarray) -> bool:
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
    # As written, so that 5% and 95% count as whole.
    percent = np.flatnonzero(["%" in str(rows[0].cells[j]) for j in columns])
    sample[:, percent] = (100 * sample[:, percent]).round(9)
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
    # An empty row below the first, and below no other.
    breaks = np.diff([row.line for row in rows[:50]]) > 1
    alone = steps.size > 1 and breaks[0] and not breaks[1:].any() and len(rest) > 2
    return bool(whole or apart or even or alone or (steps.size > 4 and not ordered.any()))
