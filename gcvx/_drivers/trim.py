"""`trim=`: the kept rows become the weights of an ordinary fit, which then judges the others."""

from typing import Any

import numpy as np

from .._base import inputs
from .._base.linalg import Array, namespace
from .._base.trees import is_concrete, replaced
from .._estimation.members import as_recorded
from .._estimation.request import Sample
from .._estimation.result import Fit
from .._run.host import directly, for_each_table
from .._tables.steps import Reading, kept_weights


def check_trim(trim: Any) -> bool:
    """Whether to trim."""
    if isinstance(trim, bool | str) or trim is None:
        raise ValueError(f"`trim` must be a share of the rows, such as 0.25, but is {trim!r}.")
    inputs.require("trim", trim, lambda t: 0 <= t < 0.5, "at least 0 and below 0.5")
    return not is_concrete(trim) or bool(trim > 0)


def trimmed_weights(sample: Sample, trim: Any, takes_gaps: bool) -> Array:
    """The sample's weights, with 0 for each trimmed row."""
    trim = inputs.as_numbers(trim, "trim").astype(np.finfo(sample.x.dtype).dtype)
    reading = Reading(sample.x.dtype, takes_gaps)
    return for_each_table(kept_weights, reading, (*sample[:3], trim), (2, 1, 1, 0))


def _with_distances(record: Any, used: Array, seen: Array, distances: Array) -> Any:
    xp, trimmed = namespace(distances), used & seen.any(-1) & (record.weights == 0)
    # NaN is then an overflow.
    distances = xp.where(trimmed, xp.where(xp.isnan(distances), np.inf, distances), 1)
    logs = xp.where(trimmed, xp.log(xp.maximum(distances, 1e-30)), record.logs)
    record = replaced(record, logs=logs)
    return record if record.dimensions is None else record.with_dimensions(seen)


def with_trimmed_rows(fit: Fit, sample: Sample, alpha_axes: int = 0) -> Fit:
    """Record the distances of the rows that `fit` left out, though `sample` has them."""
    if fit._findings("trim").logs is None:
        return fit

    def used_rows(x: Array, weights: Array | None) -> tuple[Array, Array, Array]:
        xp = namespace(x)
        used = xp.ones(x.shape[-2], bool) if weights is None else weights > 0
        if alpha_axes:
            x, used = x[..., None, :, :], used[..., None, :]
        return xp.where(used[..., None], x, 0), used, ~xp.isnan(x)

    x, used, seen = directly(used_rows, sample.x, sample.weights)
    return replaced(
        fit,
        _record=directly(_with_distances, fit._record, used, seen, as_recorded(fit).mahalanobis(x)),
    )
