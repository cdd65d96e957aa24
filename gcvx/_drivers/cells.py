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


def are_none(found: Findings) -> bool:
    return may_pad(found) and not np.asarray(found.bad).any()


def without_cells(sample: Sample, found: Findings, takes_gaps: bool) -> Sample:
    """With NaN in the bad cells. Unless the call takes gaps, its own NaN must stay an error."""
    xp: Any = np if may_pad(sample, found) else jnp
    x = xp.asarray(sample.x)
    x = x if takes_gaps else xp.where(xp.isnan(x), np.inf, x)
    return sample._replace(x=xp.where(xp.asarray(found.bad), np.nan, x))


def with_bad_cells(fit: Fit, sample: Sample, found: Findings) -> Fit:
    """Add the bad cells of `sample` to its rows' held-out distances.

    A row is judged with all of them. In the law of the distances it counts with all but the wild
    ones, so that new rows of a skewed table are still flagged at the level.
    """
    record = fit._record
    assert record is not None
    if are_none(found):
        return replaced(
            fit, _record=replaced(record, cells=BadCells(found.bad, record.logs, found.pvalues))
        )
    xp: Any = np if may_pad(fit, sample, found) else jnp
    bad, wild, logs = map(xp.asarray, (found.bad, found.wild, record.logs))
    changed, x = xp.any(bad, axis=-1), xp.asarray(sample.x)
    x = xp.where(changed[..., None], x, 0)
    clean, tame, whole = (
        xp.asarray(fit.mahalanobis(xp.where(gaps, np.nan, x))) for gaps in (bad, wild, False)
    )

    def added(distances: Any, factor: Any = 1) -> Any:
        # NaN is an overflow.
        gain = xp.maximum(xp.nan_to_num(distances - clean, nan=np.finfo(logs.dtype).max / 8), 1e-30)
        return jnp.asarray(
            xp.where(changed, xp.logaddexp(logs, xp.log(gain)) + xp.log(factor), logs), logs.dtype
        )

    dimensions = xp.asarray(record.dimensions) + xp.sum(bad, axis=-1, dtype=logs.dtype)
    stretch = xp.maximum(dimensions, 1) / xp.maximum(
        dimensions - xp.sum(wild, axis=-1, dtype=logs.dtype), 1
    )
    cells = BadCells(found.bad, added(whole), found.pvalues)
    record = replaced(
        record, logs=added(tame, stretch), dimensions=jnp.asarray(dimensions), cells=cells
    )
    return replaced(fit, _record=record)
