"""The four spectral means that every built-in penalty is a function of, and their expansions."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.linalg import adjoint
from .._base.matrix_functions import logarithm_and_spectrum, sinhc
from .expansion import Expansion
from .frame import Frame


class Moments(NamedTuple):
    """Summaries of the eigenvalues of S. One that a penalty does not read may be left at zero."""

    mean_log: Any = 0.0  # log det(S) / q
    log_mean: Any = 0.0  # log(tr(S) / q)
    log_mean_inverse: Any = 0.0  # log(tr(S^-1) / q)
    log_dispersion: Any = 0.0  # |log(S) - mean_log|^2
    logs: Any = 0.0  # the log-eigenvalues; if fewer than q, the last stands for the rest

    def inverted(self) -> "Moments":
        mean_log, log_mean, inverse, log_dispersion, logs = self
        return Moments(-mean_log, inverse, log_mean, log_dispersion, -logs)

    def scaled(self, by: Array) -> "Moments":
        """Those of exp(by) S."""
        mean_log, log_mean, inverse, log_dispersion, logs = self
        return Moments(mean_log + by, log_mean + by, inverse - by, log_dispersion, logs + by)

    @staticmethod
    def of_spectrum(logs: Array, counts: Any) -> "Moments":
        """From log-eigenvalues and their multiplicities."""
        shares = counts / jnp.sum(counts)
        mean = jnp.sum(shares * logs)
        up, down = (jax.nn.logsumexp(sign * logs, b=shares) for sign in (1, -1))
        return Moments(mean, up, down, jnp.sum(counts * (logs - mean) ** 2), logs)


# A penalty that reads no more than these is minimised by a ridge: weighted scatter plus c I.
RIDGE = frozenset({"mean_log", "log_mean_inverse"})


def _mean_log(frame: Frame) -> Expansion:
    zero = jnp.zeros_like(frame.logdet)
    return Expansion(
        value=frame.logdet / frame.q,
        gradient=frame.unit / frame.q,
        hvp=jnp.zeros_like,
        closed_form=lambda u: jnp.zeros(u.shape, zero.dtype),
        stretch=zero,
        size=zero + 1 / frame.unit_norm,
        bend=jnp.zeros_like(frame.factor),
    )


def _log_trace(frame: Frame, half: Array, sign: float) -> Expansion:
    trace = jnp.sum(linalg.abs2(half) * frame.counts)
    share = linalg.product(half, adjoint(half)) / trace
    gradient = sign * frame.weigh(share)

    def restricted(u: Array) -> Array:
        along = linalg.quadratic(u.T, share)
        slopes = along * frame.counts**0.5
        return jnp.diag(along) - jnp.outer(slopes, slopes)

    return Expansion(
        value=jnp.log(trace) - math.log(frame.q),
        gradient=gradient,
        hvp=lambda a: (
            linalg.hermitian(linalg.product(a, share)) - linalg.dot(gradient, a) * gradient
        ),
        closed_form=restricted,
        stretch=jnp.zeros_like(trace),
        size=linalg.norm(gradient),
        bend=share,
    )


def _spread(frame: Frame) -> Expansion:
    shape = frame.scaled(-jax.lax.stop_gradient(frame.logdet) / frame.q).factor
    gram = adjoint(shape) @ shape
    logs, values, basis = logarithm_and_spectrum(gram)
    logs, ratios = frame.traceless(frame.weigh(logs)), jnp.max(values) / values
    half = (jnp.log(values)[:, None] - jnp.log(values)) / 2
    weights = 2 * jnp.cosh(half) / sinhc(half)

    def hvp(a: Array) -> Array:
        turned = adjoint(basis) @ frame.traceless(a) @ basis
        return basis @ (weights * turned) @ adjoint(basis)

    return Expansion(
        value=jnp.sum(linalg.abs2(logs)),
        gradient=2 * logs,
        hvp=hvp,
        stretch=jnp.zeros_like(frame.logdet),
        # Small eigenvalues carry the rounding error of the largest.
        size=2 * jnp.sqrt(frame.q + jnp.sum(ratios) + frame.rest * jnp.max(ratios)),
        bend=jnp.zeros_like(gram),
        entrywise=((basis, weights),),
    )


def expand_moment(name: str, frame: Frame) -> Expansion:
    if name == "log_mean":
        return _log_trace(frame, adjoint(frame.factor), 1.0)
    if name == "log_mean_inverse":
        return _log_trace(frame, frame.whitener, -1.0)
    return _mean_log(frame) if name == "mean_log" else _spread(frame)


def moments_at(frame: Frame, names: Iterable[str]) -> Moments:
    return Moments(**{name: expand_moment(name, frame).value for name in sorted(names)})
