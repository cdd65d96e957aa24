"""`calibration.Response` at a factor of S, from the penalty's gradient.

With P = B^-1 B^-H and Q = B^H B, each scaled to trace 1, and L the traceless part of log Q, alpha
times a built-in penalty has the gradient

    (slopes.mean_log / q) I - slopes.log_mean_inverse P + slopes.log_mean Q
    + 2 slopes.log_dispersion L.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import lapack, linalg
from .._base.matrix_functions import logarithm
from .._base.trees import choose, frozen, when
from .._estimation.calibration import Response
from .._run.maps import map_items
from .._run.resources import Resources
from .._terms.data import Objective
from .._terms.frame import Frame
from .._terms.moments import Moments, moments_at

# Which of P, Q and L to try, the simplest first.
_FAMILIES = np.array([[1, 0, 0], [0, 0, 1], [1, 1, 0], [1, 1, 1]], bool)
_NODES = 16


def _shapes(frame: Frame) -> Array:
    """P, Q and L."""
    shape = frame.scaled(-frame.logdet / frame.q)
    p, q = (
        shape.whitener @ linalg.adjoint(shape.whitener),
        linalg.adjoint(shape.factor) @ shape.factor,
    )
    return jnp.stack([p / frame.trace(p), q / frame.trace(q), logarithm(q)])


def _matched(gradient: Array, frame: Frame) -> tuple[Moments, Array]:
    """The slopes of a built-in penalty that has this gradient, and whether there is one."""
    parts = jax.vmap(lambda a: frame.traceless(frame.weigh(a)))(_shapes(frame))
    parts, wanted = parts.reshape(3, -1), frame.traceless(gradient).ravel()
    sizes = frozen(linalg.norm(parts, axis=1))
    parts, tol = linalg.ratio(parts, sizes[:, None]), linalg.by_precision(wanted, 1e-6, 3e-3)
    normal = jnp.real(jnp.conj(parts) @ parts.T) * (_FAMILIES[:, None] & _FAMILIES[:, :, None])
    normal += (8 * linalg.eps(sizes) + ~_FAMILIES[:, None]) * linalg.identity(normal)
    right = jnp.real(jnp.conj(parts) @ wanted) * _FAMILIES
    fits = lapack.solve(normal.astype(sizes.dtype), right[..., None])[..., 0]
    signed, noise = fits * np.array([-1, 1, 1], sizes.dtype), tol * linalg.norm(wanted)
    exact = (linalg.norm(fits @ parts - wanted, axis=1) < noise) & jnp.all(signed > -noise, axis=1)
    inverse, mean, logs = linalg.ratio(jnp.maximum(signed[jnp.argmax(exact)], 0), sizes)
    mean_log = linalg.dot(frame.unit, gradient) + inverse - mean
    return Moments(mean_log, mean, inverse, logs / 2), jnp.any(exact)


def _by_secant(objective: Objective, frame: Frame, directions: Array, gradient: Array) -> Array:
    """`up` for any penalty, from its gradient along the row before and after shrinking by e."""

    def secant(y: Array) -> Array:
        assert objective.penalty is not None
        part = jnp.outer(y, jnp.conj(y))
        change, inverse = (linalg.identity(part) + math.expm1(s / 2) * part for s in (-1, 1))
        after = objective.penalty._expand(
            frame.times(change, inverse, -jnp.ones_like(frame.logdet))
        )
        return linalg.dot(part, gradient - objective.alpha * after.gradient) / math.expm1(1)

    up, width = (
        1 + linalg.quadratic(directions, gradient),
        32 if Resources(foreign=True).may_batch else 1,
    )
    # With many rows none has much leverage, and a pass over them is not worth its cost.
    few = jnp.sum(objective.rows.shares > 0) <= 20 * frame.q
    return when(few, lambda: up + map_items(secant, directions, width, None), up)


def _exact_growth(slopes: Moments, frame: Frame, directions: Array, weighted_psi: Array) -> Array:
    """The growth of log s_i at fixed weights, for a penalty of det S, tr S and tr S^-1.

    There G = 0 reads c S^2 + a S = U, where U is the weighted scatter plus a ridge. With
    b = a^2 / 4c,  S^-1 = max(a, 0) U^-1 + (sqrt(c) / pi) int_b^inf sqrt(t - b) / t (U + t)^-1 dt,
    and Sherman and Morrison's formula holds for each resolvent.
    """
    p, q, _ = _shapes(frame)
    level, steep = 1 + slopes.mean_log / frame.q, jnp.where(slopes.log_mean > 0, slopes.log_mean, 1)
    # In whitened coordinates U is `whole`, and the identity is P times `unit`.
    whole, unit = level * linalg.identity(q) + steep * q, len(q) / jnp.real(jnp.sum(p * q.T))
    least = level**2 / (4 * steep)
    low = jnp.log(jnp.maximum(least, steep / unit**2) / 100)
    step = (jnp.log(100 * (least + steep + jnp.abs(level))) - low) / (_NODES - 1)
    above = jnp.exp(low + step * np.arange(_NODES, dtype=low.dtype))
    nodes = jnp.append(0, least + above)
    node_weights = jnp.append(
        jnp.maximum(level, 0), jnp.sqrt(steep) / math.pi * above**1.5 / nodes[1:] * step
    )

    def gain(node: Array) -> Array:
        half = lapack.invert_lower(lapack.cholesky(whole + node * unit * p))
        reach = jnp.sum(linalg.abs2(directions @ half.T), axis=1)
        return (
            weighted_psi * reach**2 / jnp.maximum(1 - weighted_psi * reach, 8 * linalg.eps(reach))
        )

    return jnp.log1p(node_weights @ jax.lax.map(gain, nodes))


def response(objective: Objective, frame: Frame, directions: Array) -> Response:
    """`directions` are the whitened rows, of unit length."""
    penalty, q, matched = objective.penalty, frame.q, None
    assert penalty is not None
    reads = penalty._reads() or frozenset()
    if penalty._is_spectral and "logs" not in reads:
        slopes = objective.penalty_slopes(moments_at(frame, reads), q)
    else:
        # The same function must give the same covariance, however it was written.
        gradient, reads = (
            objective.alpha * penalty._expand(frame).gradient,
            frozenset(Moments._fields),
        )
        slopes, matched = _matched(gradient, frame)
    up = 1 + slopes.mean_log / q
    floor = slopes.log_mean_inverse / jnp.sum(frame.counts[:, None] * linalg.abs2(frame.whitener))
    if objective.is_ridge:
        return Response(up, floor)
    down, logs = linalg.quadratic(directions, _shapes(frame)[1:])
    down, even = slopes.log_mean * down, 2 * slopes.log_dispersion
    found = Response(up + down + even * logs * ("log_dispersion" in reads), floor, down, even)
    applies = (slopes.log_mean > 0) & (slopes.log_dispersion == 0)
    if matched is not None:
        up = when(~matched, lambda: _by_secant(objective, frame, directions, gradient), found.up)
        found, applies = choose(matched, found, Response(up, 0.0, 0.0, 0.0)), applies & matched
    if "log_mean" not in reads:
        return found

    def exact(weighted_psi: Array, rough: Array) -> Array:
        return when(applies, lambda: _exact_growth(slopes, frame, directions, weighted_psi), rough)

    return found._replace(exact=exact)
