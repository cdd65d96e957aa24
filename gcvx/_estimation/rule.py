"""A rule for alpha that needs no cross-validation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import linalg
from .._terms.frame import Frame
from .._terms.moments import Moments
from .._terms.term import Term

# Chosen by `python -m benchmarks.quality --split choose`; see docs/quality.md.
_FACTOR = 1.5


def _curvature(penalty: Term, q: int, dtype: np.dtype) -> Array:
    """H(A) at the target, for a traceless A of unit norm."""
    real = jnp.finfo(dtype).dtype
    if penalty._reads() is None:
        a = jnp.diag(np.pad([0.5**0.5, -(0.5**0.5)], (0, q))[:q].astype(dtype))
        return linalg.dot(a, penalty._expand(Frame.from_lower(jnp.eye(q, dtype=dtype))).hvp(a))
    q = max(q, 2)
    direction, counts = np.array([[0.5**0.5, -(0.5**0.5), 0], [1, 1, q - 2]], real)[:, :q]

    def value(t: Array) -> Array:
        return penalty._of_moments(Moments.of_spectrum(t * direction, counts), q)

    return jax.grad(jax.grad(value))(jnp.zeros((), real))


def rule_alpha(penalty: Term, weights: Array, q: int, dtype: np.dtype) -> Array:
    """1.5 q / ((n - 1) h), at which alpha times the curvature h matches 1.5 q Gaussian rows."""
    # Whole weights count as repeats; weights that sum to 1 count by their effective number.
    total = jnp.sum(weights)
    n = jnp.maximum(total, 1 / jnp.sum((weights / total) ** 2))
    return _FACTOR * q / (jnp.maximum(n - 1, 1) * _curvature(penalty, q, dtype))
