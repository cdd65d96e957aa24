"""The classical fixed-point iteration, and the accelerated form that opens the default solver."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.status import RUNNING, Status
from .._base.trees import choose, when
from .._terms.data import Objective
from .._terms.expansion import Expansion
from .._terms.frame import Frame
from .._terms.moments import moments_at
from .._terms.term import Term
from ._loop import Limits, Outcome, Step, begin
from ._newton import Newton
from ._solver import Solver


def ridge_level(term: Objective, frame: Frame) -> Array:
    """The a in a S = (weighted scatter) + d I, which is G = 0 for a ridge penalty."""
    assert term.spectral is not None
    return 1 + term.pulls(moments_at(frame, term.spectral), frame.q).mean_log / frame.q


def _replace(frame: Frame, change: Array) -> Frame:
    """The frame of B (I + change) B^H, for a lower triangular B."""
    return Frame.from_lower(frame.factor @ lapack.cholesky(frame.unit + change, False))


def _triangular(frame: Frame) -> Frame:
    """The same point with a lower triangular factor. An earlier Newton step may have left none."""

    def rebuild() -> Frame:
        return Frame.of(frame.factor @ linalg.adjoint(frame.factor))

    return when(jnp.any(jnp.triu(frame.factor, 1) != 0), rebuild, frame)


class FixedPoint(Solver):
    """The classical iteration S <- weighted scatter of the rows, plus a ridge if penalised.

    It applies to `fit` with no penalty, or with `KL`, `LogSphericity` or `Sphericity`.
    """

    _max_steps: ClassVar[int] = 20_000

    def _check(self, term: Term) -> None:
        if not (isinstance(term, Objective) and term.is_ridge):
            raise ValueError(
                "FixedPoint applies only to data with no penalty, or with KL, LogSphericity or "
                "Sphericity. Use Newton(), which applies to any term."
            )

    def _step(self, term: Any, frame: Frame, local: Expansion, memory: Any) -> Step:
        # A loss that is not concave, or a steep penalty, overshoots unless the step is damped.
        direction = linalg.ratio(local.gradient, linalg.norm(local.gradient))
        level = jnp.maximum(ridge_level(term, frame), linalg.dot(direction, local.hvp(direction)))
        change = -local.gradient / level
        return Step(_replace(frame, change), None, linalg.norm(change))


class _Relaxed(Solver):
    """Fixed-point steps, lengthened by the Barzilai-Borwein rule, with Newton steps in scale."""

    def _memory(self, frame: Frame) -> tuple[Array, Array]:
        return jnp.zeros_like(frame.factor), jnp.zeros_like(frame.factor)

    def _step(self, term: Any, frame: Frame, local: Expansion, memory: Any) -> Step:
        last_step, last_plain = memory
        trace = frame.trace(local.gradient)
        level = ridge_level(term, frame) - trace / frame.q
        plain = -frame.traceless(local.gradient) / level
        secant = linalg.dot(last_step, last_plain - plain)
        squared = linalg.dot(last_step, last_step)
        stride = jnp.where(secant > 0, linalg.ratio(squared, secant), 1 + 2 / frame.q)
        # Only a plain step is sure to stay positive definite, so a longer one must be small.
        length = linalg.norm(plain)
        stride = jnp.clip(jnp.minimum(stride, 0.7 / length), 1, 8)
        moved, size = _replace(frame, stride * plain), stride * length
        if not term.scale_invariant:
            log_scale = jnp.clip(linalg.ratio(-trace, local.stretch), -2, 2)
            moved, size = moved.scaled(log_scale), size + jnp.abs(log_scale)
        return Step(moved, (stride * plain, plain), size)


class Automatic(Solver):
    """Cheap fixed-point steps where they apply, and Newton steps for whatever is left."""

    _opening: ClassVar[int] = 40

    def _solve(self, term: Term, frame: Frame, limits: Limits, status: Any) -> Outcome:
        plain = isinstance(term, Objective) and term.is_ridge and term.profile.loss._concave
        if frame.rest or not plain:
            return Newton()._solve(term, frame, limits, status)
        max_steps = limits.max_steps or self._max_steps
        start = begin(_triangular(frame), status, limits, self._max_steps, frame.logdet)
        found = _Relaxed()._continue(term, start, limits, min(self._opening, max_steps))
        # Only Newton's method may declare a failure, and it then starts afresh.
        resumed = choose(found.status == Status.MAX_STEPS, found, start)
        resumed = resumed._replace(status=jnp.int32(RUNNING))
        unfinished = (start.status == RUNNING) & (found.status != Status.CONVERGED)
        return when(unfinished, lambda: Newton()._continue(term, resumed, limits, max_steps), found)
