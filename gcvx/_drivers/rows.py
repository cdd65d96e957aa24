"""What `trim=`, `missing=` and `alpha="auto"` do before a fit and after it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.linalg import namespace
from .._base.trees import cast, is_concrete, replaced
from .._estimation.request import Request, Sample, check_missing
from .._estimation.result import Fit
from .._estimation.rule import informative, rule_alpha
from .._run.batches import run
from .._run.host import directly, for_each_table
from .._run.padding import bucket, may_pad, resized
from .trim import check_trim, trimmed_weights, with_trimmed_rows


class RowOptions(NamedTuple):
    """`trim` is None for no trimming. `has_gaps` is also true where that cannot be known."""

    trim: Any
    takes_gaps: bool
    has_gaps: bool

    @staticmethod
    def of(x: Array, trim: Any, missing: Any, structure: Any) -> "RowOptions":
        if (takes_gaps := check_missing(missing)) and structure is not None:
            raise ValueError(
                '`missing="use"` does not work with `structure`. Leave one of them out.'
            )
        has_gaps = takes_gaps and not (is_concrete(x) and not np.isnan(x).any())
        return RowOptions(trim if check_trim(trim) else None, takes_gaps, has_gaps)

    def before(self, sample: Sample) -> Sample:
        """With weight 0 for the rows that are trimmed, or wholly missing."""
        if self.has_gaps:
            xp: Any = np if may_pad(sample) else jnp
            empty = xp.all(xp.isnan(sample.x), axis=-1)
            one = np.ones((), jnp.finfo(sample.x.dtype).dtype)
            weights = one if sample.weights is None else sample.weights
            sample = sample._replace(weights=xp.where(empty & (weights > 0), 0, weights))
        if self.trim is None:
            return sample
        kept = trimmed_weights(sample, self.trim, self.has_gaps)
        return sample._replace(weights=kept)

    def after(self, fit: Fit, sample: Sample, alpha_axes: int = 0) -> Fit:
        """`sample` is as it was before."""
        if self.takes_gaps and not self.has_gaps and fit._record is not None:
            fit = replaced(fit, _record=directly(lambda r: r.with_dimensions(True), fit._record))
        return fit if self.trim is None else with_trimmed_rows(fit, sample, alpha_axes)


def _by_rule(shared: tuple[Any, float, int, Any], weights: Array) -> Array:
    penalty, share, q, dtype = shared
    return share * rule_alpha(cast(penalty, dtype), weights, q, dtype)


def _informative(_: None, x: Array, weights: Array | None) -> Array:
    return informative(x, namespace(x).ones(len(x), x.real.dtype) if weights is None else weights)


def automatic_alpha(request: Request, sample: Sample) -> Array:
    """The rule's alpha for each problem's own live rows."""
    assert request.penalty is not None
    (n, q), dtype = sample.x.shape[-2:], sample.x.dtype
    weights = for_each_table(_informative, None, sample[:2], (2, 1))
    weights = resized(weights, bucket(n) if may_pad(weights, request) else n)
    shared = request.penalty._retargeted(None), request.route.structure._share(q, dtype.kind == "c")
    return run(_by_rule, (*shared, q, dtype), [weights], [1])
