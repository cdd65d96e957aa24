"""Refuse rows that summarise the others."""

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from gcvx.cli._errors import FileError, numbered
from gcvx.cli._grid import OPEN_END, Row, lines_without

_SUMMARY = re.compile(r"((grand |sub-?)?totals?|sum(me)?|gesamt|mean|median|average):?", re.I)
_STATISTIC = re.compile(
    rf"{_SUMMARY.pattern}|(min(imum)?|max(imum)?|avg|range|count|n|var(iance)?|[rs]?s[de]|[257][05]%"
    r"|st(an)?d?(ard)?[. ]*(dev(iation)?)?)\.?:?",
    re.I,
)


def check_summaries(rows: Sequence[Row], values: np.ndarray, lines: Sequence[range]) -> None:
    """Refuse rows of totals or statistics, unless they lie in a closed span of `lines`."""
    labels = [(row.line, str(next(c for c in row.cells if c != ""))) for row in rows]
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
    vouched = [span for span in lines if span.stop != OPEN_END]
    if found := sorted(line for line in suspects if not any(line in span for span in vouched)):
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
