"""`trim=`: the kept rows become the weights of an ordinary fit, which then judges the others."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._adaptive.columns import Table
from .._adaptive.trimming import kept_rows
from .._base import inputs
from .._base.status import has_value
from .._base.trees import frozen, is_concrete, replaced
from .._estimation.request import Request, Sample
from .._estimation.result import Fit
from .._run.padding import bucket, may_pad, resized
from .._run.resources import Resources
from .._run.stages import stage
from . import completion
from .adaptive import table_of
from .plan import plain_request
from .samples import for_each


def check_trim(trim: Any) -> bool:
    """Whether to trim."""
    if isinstance(trim, bool | str) or trim is None:
        raise ValueError(f"`trim` must be a share of the rows, such as 0.25, but is {trim!r}.")
    inputs.require("trim", trim, lambda t: 0 <= t < 0.5, "at least 0 and below 0.5")
    return not is_concrete(trim) or bool(trim > 0)


# The search passes over the rows some hundred times.
@functools.partial(stage, work=lambda table, *_: 16 * table.u.size)
def _weights(table: Table, weights: Array, centred: bool, trim: Array) -> Array:
    # What is invalid is left as it is, for the fit to report.
    kept = kept_rows(table, centred, trim) | ~has_value(table.status) | (trim == 0)
    return jnp.where(kept, weights, 0) * jnp.where((trim >= 0) & (trim < 0.5), 1, jnp.nan)


def _kept_one(request: Request, sample: Sample) -> Array:
    table, centred = table_of(request, frozen(sample)), sample.center is not None
    if request.gaps is not None:
        table = completion.roughly_completed(request, table, centred)
    return _weights(table, sample.weights, centred, sample.alpha)


def kept_weights(sample: Sample, trim: Any, with_gaps: bool, resources: Resources) -> Any:
    """The sample's weights, with 0 for each trimmed row."""
    n, real = sample.x.shape[-2], jnp.finfo(sample.x.dtype).dtype
    own = Sample(
        sample.x, sample.weights, sample.center, inputs.as_numbers(trim, "trim").astype(real)
    )
    # The starts are fitted side by side.
    request = plain_request(own, with_gaps, resources, fits_at_once=16)
    return resized(for_each(_kept_one, request, own, bucket(n) if may_pad(own) else n), n)


def with_trimmed_rows(fit: Fit, sample: Sample, alpha_axes: int = 0) -> Fit:
    """Record the distances of the rows that `fit` left out, though `sample` has them."""
    record, x, weights = fit._record, sample.x, sample.weights
    assert record is not None
    if record.logs is None:
        return fit
    xp: Any = np if may_pad(fit, sample) else jnp
    x, weights = xp.asarray(x), xp.ones(x.shape[-2]) if weights is None else xp.asarray(weights)
    if alpha_axes:
        x, weights = x[..., None, :, :], weights[..., None, :]
    seen = ~xp.isnan(x)
    trimmed = (weights > 0) & xp.any(seen, axis=-1) & (xp.asarray(record.weights) == 0)
    distances = xp.asarray(fit.mahalanobis(xp.where((weights > 0)[..., None], x, 0)))
    # NaN is then an overflow.
    distances = xp.where(trimmed, xp.where(xp.isnan(distances), np.inf, distances), 1)
    logs = xp.where(trimmed, xp.log(xp.maximum(distances, 1e-30)), xp.asarray(record.logs))
    record = replaced(record, logs=jnp.asarray(logs))
    record = record if record.dimensions is None else record.with_dimensions(seen, xp)
    return replaced(fit, _record=record)
