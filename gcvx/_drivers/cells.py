"""`cells=True`: the bad cells become the gaps of an ordinary `estimate`, which then judges them."""

from typing import Any

import numpy as np

from .._base.linalg import Array, namespace
from .._base.trees import replaced
from .._estimation.record import BadCells
from .._estimation.request import Sample
from .._estimation.result import Fit
from .._run.host import directly
from .._tables.cells import Findings


def without_cells(sample: Sample, takes_gaps: bool, cells: Array) -> Sample:
    """With gaps in these cells. Unless the call takes gaps, its own NaN must stay an error."""

    def blanked(x: Array, cells: Array) -> Array:
        xp = namespace(x, cells)
        return xp.where(cells, np.nan, x if takes_gaps else xp.where(x != x, np.inf, x))

    return sample._replace(x=directly(blanked, sample.x, cells))


def _variants(x: Array, found: Findings) -> tuple[Array, ...]:
    """The rows that have bad cells: without those, without the wild ones, and whole."""
    xp = namespace(x, found.bad)
    x = xp.where(found.bad.any(-1, keepdims=True), x, 0)
    return xp.where(found.bad, np.nan, x), xp.where(found.wild, np.nan, x), x


def _recorded(record: Any, found: Findings, clean: Array, tame: Array, whole: Array) -> Any:
    xp, logs, real = namespace(clean), record.logs, record.logs.dtype

    def with_gain(distances: Array) -> Array:
        gain = xp.nan_to_num(distances - clean, nan=np.finfo(real).max)  # NaN is an overflow
        return xp.where(
            found.bad.any(-1), xp.logaddexp(logs, xp.log(xp.maximum(gain, 1e-30))), logs
        )

    dimensions = record.dimensions + found.bad.sum(-1, dtype=real)
    stretch = -xp.log1p(-found.wild.sum(-1, dtype=real) / xp.maximum(dimensions, 1))
    cells = BadCells(found.bad, with_gain(whole), found.pvalues)
    return replaced(record, cells=cells, logs=with_gain(tame) + stretch, dimensions=dimensions)


def with_bad_cells(fit: Fit, sample: Sample, found: Findings) -> Fit:
    """Add the bad cells of `sample` to its rows' held-out distances.

    A row is judged with all its cells. In the law of the distances it lacks only the wild ones, so
    that new rows of a skewed table are still flagged at the level.
    """
    distances = map(fit.mahalanobis, directly(_variants, sample.x, found))
    return replaced(fit, _record=directly(_recorded, fit._record, found, *distances))
