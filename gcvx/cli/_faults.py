"""Which cells made a row unusual, and what was expected of them."""

from typing import Any, NamedTuple

import numpy as np

from gcvx import Fit
from gcvx._estimation.cells import CUT
from gcvx.cli._errors import one_line
from gcvx.cli._read import Table
from gcvx.cli._write import jsonable

_MOST_NAMED = 5


class Fault(NamedTuple):
    column: str
    value: Any
    expected: Any  # given the ordinary cells of its row
    residual: Any

    def as_object(self) -> dict[str, Any]:
        numbers = (jsonable(np.asarray(number)) for number in self[1:])
        return dict(zip(self._fields, (self.column, *numbers), strict=True))


def faults_of(fit: Fit, table: Table, flagged: np.ndarray, is_fitted: bool) -> list[list[Fault]]:
    """For each row, the worst first. A row that is not `flagged` has none."""
    found: list[list[Fault]] = [[] for _ in flagged]
    if not flagged.any():
        return found
    values = table.values[flagged]
    residuals = np.nan_to_num(np.asarray(fit.residuals(values)))
    wrong = np.abs(residuals) > CUT
    if is_fitted:
        wrong |= np.asarray(fit.bad_cells)[flagged]
    expected = np.nan_to_num(np.asarray(fit.impute(np.where(wrong, np.nan, values))))
    for k, row in enumerate(np.flatnonzero(flagged)):
        for j in np.argsort(-np.abs(residuals[k]) - wrong[k] * CUT)[: wrong[k].sum()]:
            numbers = (a[k, j].item() for a in (values, expected, residuals))
            found[row].append(Fault(table.columns[j], *numbers))
    return found


def _rounded(expected: Any, value: Any) -> str:
    """To three digits of the difference, which may be a tiny part of either."""
    lost = np.log10(max(abs(expected) / max(abs(value - expected), 1e-300), 1))
    return f"{expected:.{int(min(max(lost + 3, 5), 15))}g}"


def in_words(faults: list[Fault]) -> str:
    named = [
        f"{one_line(column)} = {value:.12g} (expected {_rounded(expected, value)})"
        for column, value, expected, _ in faults[:_MOST_NAMED]
    ]
    more = [f"and {len(faults) - _MOST_NAMED} more"] * (len(faults) > _MOST_NAMED)
    return "; ".join(named + more) or "no single column"
