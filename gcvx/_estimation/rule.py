"""A rule for alpha that needs no cross-validation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import arrays, linalg
from .._base.copies import first_copies, is_coarse
from .._terms.frame import Frame
from .._terms.moments import Moments
from .._terms.term import Term

# Chosen by `python -m benchmarks.quality --split choose`; see docs/quality.md.
RULE_FACTOR = 1.5


def spectral_curvature(penalty: Term, q: int, mean_log: Array) -> Array:
    """H(A) at exp(mean_log) I, for a traceless A of unit norm."""
    q = max(q, 2)
    direction, counts = np.array([[0.5**0.5, -(0.5**0.5), 0], [1, 1, q - 2]], mean_log.dtype)[:, :q]

    def value(t: Array) -> Array:
        return penalty._of_moments(Moments.of_spectrum(mean_log + t * direction, counts), q)

    return jax.grad(jax.grad(value))(jnp.zeros_like(mean_log))


def _curvature(penalty: Term, q: int, dtype: np.dtype) -> Array:
    """The same at the target for any penalty, as a mean over the directions."""
    if penalty._reads() is not None:
        return spectral_curvature(penalty, q, jnp.zeros((), jnp.finfo(dtype).dtype))
    # Hutchinson's probe of the trace, over the traceless symmetric matrices.
    signs = np.triu(np.random.default_rng(0).choice([-1.0, 1.0], (q, q)), 1)
    stretches = (-1.0) ** np.arange(q) - (q > 1) * (q % 2) / q
    a = signs + signs.T + np.diag(stretches * (2 * max(q - 1, 1) / np.sum(stretches**2)) ** 0.5)
    a = jnp.asarray(a / np.linalg.norm(a), dtype)
    return linalg.dot(a, penalty._expand(Frame.from_lower(jnp.eye(q, dtype=dtype))).hvp(a))


def informative(x: Array, weights: Array) -> Array:
    """The weights that the rule should count, in NumPy or JAX.

    A row's copies, or its whole weight, add leverage and no information. So each distinct row gets
    its relative weight, unless the table is so coarse that independent rows repeat.
    """
    xp, used = linalg.namespace(x, weights), weights > 0
    offsets = xp.where(used[:, None], xp.nan_to_num(x), 0)
    firsts = first_copies(offsets, used)
    merged = arrays.segment_sum(weights, firsts, len(x))
    repeats = (weights.max() > 1) | ((merged > 0) != used).any()
    as_given = arrays.branch(repeats, lambda: is_coarse(offsets, merged > 0), xp.asarray(False))
    return xp.where(as_given, weights, merged / merged.sum())


def rule_alpha(penalty: Term, weights: Array, q: int, dtype: np.dtype) -> Array:
    """1.5 q / ((n - 1) h), at which alpha times the curvature h matches 1.5 q Gaussian rows."""
    # Whole weights count as repeats; relative ones, at most 1, by their effective number.
    total = jnp.sum(weights)
    n = jnp.where(jnp.max(weights) > 1, total, 1 / jnp.sum((weights / total) ** 2))
    return RULE_FACTOR * q / (jnp.maximum(n - 1, 1) * _curvature(penalty, q, dtype))
