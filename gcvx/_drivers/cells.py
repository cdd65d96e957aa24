"""`cells=True`: the bad cells become the gaps of an ordinary `estimate`, which then judges them."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._adaptive.cells import Findings, bad_cells
from .._base.trees import frozen, replaced
from .._estimation.record import BadCells
from .._estimation.request import Request, Sample
from .._estimation.result import Fit
from .._run.padding import bucket, may_pad, resized
from .._run.resources import Resources
from .._run.stages import stage
from . import completion
from .adaptive import table_of
from .plan import plain_request
from .rows import RowOptions
from .samples import for_each

# The search passes over the rows some hundred times.
_bad_cells = functools.partial(stage, work=lambda table, *_: 16 * table.u.size)(bad_cells)


def _of_one(request: Request, sample: Sample) -> Findings:
    table, centred, gaps = (
        table_of(request, frozen(sample)),
        sample.center is not None,
        request.gaps,
    )
    if gaps is not None and gaps.transposed:
        table, gaps = completion.roughly_completed(request, table, centred), None
    return _bad_cells(table, centred, 0 if gaps is None else max(gaps.widths))


def found_cells(sample: Sample, has_gaps: bool) -> Findings:
    n, request = sample.x.shape[-2], plain_request(sample, has_gaps, Resources(), fits_at_once=4)
    bad, wild, pvalues = for_each(_of_one, request, sample, bucket(n) if may_pad(sample) else n)
    return Findings(resized(bad, n, -2), resized(wild, n, -2), resized(pvalues, n))


def _are_none(cells: Any) -> bool:
    return may_pad(cells) and not np.asarray(cells).any()


def without_cells(sample: Sample, options: RowOptions, cells: Any) -> tuple[Sample, RowOptions]:
    """With gaps in these cells. Unless the call takes gaps, its own NaN must stay an error."""
    if _are_none(cells):
        return sample, options._replace(takes_gaps=True)
    xp: Any = np if may_pad(sample, cells) else jnp
    x = xp.asarray(sample.x)
    x = xp.where(
        xp.asarray(cells), np.nan, x if options.takes_gaps else xp.where(x != x, np.inf, x)
    )
    return sample._replace(x=x), options._replace(takes_gaps=True, has_gaps=True)


def with_bad_cells(fit: Fit, sample: Sample, found: Findings) -> Fit:
    """Add the bad cells of `sample` to its rows' held-out distances.

    A row is judged with all its cells. In the law of the distances it lacks only the wild ones, so
    that new rows of a skewed table are still flagged at the level.
    """
    record = fit._record
    assert record is not None
    if _are_none(found.bad):
        cells = BadCells(found.bad, record.logs, found.pvalues)
        return replaced(fit, _record=replaced(record, cells=cells))
    xp: Any = np if may_pad(fit, sample, found) else jnp
    bad, wild, logs = map(xp.asarray, (found.bad, found.wild, record.logs))
    changed, real = xp.any(bad, axis=-1), logs.dtype
    x = xp.where(changed[..., None], xp.asarray(sample.x), 0)
    clean, tame, whole = (
        xp.asarray(fit.mahalanobis(xp.where(gaps, np.nan, x))) for gaps in (bad, wild, False)
    )

    def with_gain(distances: Any) -> Any:
        gain = xp.nan_to_num(distances - clean, nan=np.finfo(real).max)  # NaN is an overflow
        return xp.where(changed, xp.logaddexp(logs, xp.log(xp.maximum(gain, 1e-30))), logs)

    dimensions = xp.asarray(record.dimensions) + xp.sum(bad, -1, real)
    stretch = -xp.log1p(-xp.sum(wild, -1, real) / xp.maximum(dimensions, 1))
    parts = {"logs": with_gain(tame) + stretch, "dimensions": dimensions}
    cells = BadCells(found.bad, jnp.asarray(with_gain(whole)), found.pvalues)
    record = replaced(record, cells=cells, **{k: jnp.asarray(a) for k, a in parts.items()})
    return replaced(fit, _record=record)
