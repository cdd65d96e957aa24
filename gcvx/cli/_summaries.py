"""Find rows that summarise the others."""

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from gcvx.cli._errors import FileError, numbered
from gcvx.cli._grid import OPEN_END, Row, lines_without

_TOTAL = re.compile(r"((grand )?totals?|sum(me)?|gesamt):?", re.I)
_SUMMARY = re.compile(rf"{_TOTAL.pattern}|(sub-?totals?|mean|median|average):?", re.I)
_STATISTIC = re.compile(
    rf"{_SUMMARY.pattern}|(min(imum)?|max(imum)?|avg|range|count|n|var(iance)?|[rs]?s[de]|[257][05]%"
    r"|st(an)?d?(ard)?[. ]*(dev(iation)?)?)\.?:?",
    re.I,
)


def is_called_total(row: Row, lines: Sequence[range]) -> bool:
    """Tell whether a row is labelled as a total, and lies in no closed span of `lines`."""
    return bool(_TOTAL.fullmatch(_label(row))) and not _is_vouched(row.line, lines)


def ends_in_sum(values: np.ndarray) -> bool:
    """Tell whether the last row's numbers are the sums of the others, as rounded for display."""
    rest, last = np.nan_to_num(values[:-1]), values[-1]
    with np.errstate(all="ignore"):
        return not (abs(rest.sum(0) - last) > 0.01 * abs(rest).sum(0)).any()


def check_summaries(rows: Sequence[Row], values: np.ndarray, lines: Sequence[range]) -> None:
    """Refuse rows of totals or statistics, unless they lie in a closed span of `lines`."""
    labels = [(row.line, _label(row)) for row in rows]
    suspects = {line for line, label in labels if _SUMMARY.fullmatch(label)}
    for inwards in labels, labels[::-1]:
        # "Max" alone may be a name, but not beside "Min" at an end of the table.
        run = dict(takewhile(lambda pair: _STATISTIC.fullmatch(pair[1]), inwards))
        if 1 < len(set(run.values())) == len(run) < len(rows):
            suspects.update(run)
    if len(rows) > 3 and np.count_nonzero(np.nan_to_num(values[-1])) > 1:
        with np.errstate(all="ignore"):
            if np.allclose(np.nansum(values[:-1], 0), values[-1], rtol=1e-6, atol=0):
                suspects.add(rows[-1].line)
    if found := sorted(line for line in suspects if not _is_vouched(line, lines)):
        end = range(rows[-1].line + 1, OPEN_END)
        unwanted = [range(line, line + 1) for line in found] + [end] * (found[-1] == rows[-1].line)
        looks, it = ("looks like a total or a statistic", "it")
        if len(found) > 1:
            looks, it = ("look like totals or statistics", "them")
        raise FileError(
            f"{numbered('line', found)} {looks} of other rows; leave {it} out with --lines "
            f"{lines_without(lines, *unwanted)}, or keep {it} with --lines "
            + lines_without(lines, end)
        )


def _label(row: Row) -> str:
    return str(next(cell for cell in row.cells if cell != ""))


def _is_vouched(line: int, lines: Sequence[range]) -> bool:
    return any(line in span for span in lines if span.stop != OPEN_END)
