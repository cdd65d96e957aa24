"""Which cells made a row unusual, and what was expected of them."""

from typing import Any, NamedTuple

import numpy as np

from gcvx import Fit
from gcvx._estimation.cells import CUT
from gcvx.cli._errors import one_line
from gcvx.cli._read import Table
from gcvx.cli._write import jsonable

_MOST_NAMED = 5
_FAR = 5.0  # deviations


class Fault(NamedTuple):
    column: str
    value: Any
    expected: Any  # given the ordinary cells of its row
    residual: Any

    def as_object(self) -> dict[str, Any]:
        numbers = (jsonable(np.asarray(number)) for number in self[1:])
        return dict(zip(self._fields, (self.column, *numbers), strict=True))


class Faults(NamedTuple):
    cells: list[Fault]  # the worst first
    whole: bool = False  # whether the row would be flagged even with those cells as expected

    def __str__(self) -> str:
        named = [
            f"{one_line(column)} = {value:.12g} (expected {_rounded(expected, value)})"
            for column, value, expected, _ in self.cells[:_MOST_NAMED]
        ]
        more = [f"and {len(self.cells) - _MOST_NAMED} more"] * (len(self.cells) > _MOST_NAMED)
        return "; ".join(["the row as a whole"] * self.whole + named + more)


def faults_of(
    fit: Fit, table: Table, flagged: np.ndarray, level: float, is_fitted: bool
) -> list[Faults]:
    """A row that is not `flagged` has only its far cells among those that the fit left out."""
    found = [Faults([]) for _ in flagged]
    bad = np.asarray(fit.bad_cells) if is_fitted else np.zeros(table.values.shape, bool)
    if not len(rows := np.flatnonzero(flagged | bad.any(axis=1))):
        return found
    values, bad = table.values[rows], bad[rows]
    residuals = np.nan_to_num(np.asarray(fit.residuals(values)))
    wrong = bad | (np.abs(residuals) > CUT)
    expected = np.nan_to_num(np.asarray(fit.impute(np.where(wrong, np.nan, values))))
    whole = ~wrong.any(axis=1) | (np.asarray(fit.pvalues(expected)) < level)
    named = np.where(flagged[rows, None], wrong, bad & (np.abs(residuals) > _FAR))
    for k, row in enumerate(rows):
        worst = sorted(np.flatnonzero(named[k]), key=lambda j: -abs(residuals[k, j]))  # noqa: B023
        cells = [
            Fault(table.columns[j], *(a[k, j].item() for a in (values, expected, residuals)))
            for j in worst
        ]
        found[row] = Faults(cells, bool(whole[k] & flagged[row]))
    return found


def _rounded(expected: Any, value: Any) -> str:
    """To three digits of the difference, which may be a tiny part of either."""
    lost = np.log10(max(abs(expected) / max(abs(value - expected), 1e-300), 1))
    rounded = type(expected)(f"{expected:.{int(min(max(lost + 3, 5), 15))}g}")
    return f"{rounded:.15g}"
