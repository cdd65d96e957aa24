"""The classical fixed-point iteration, and the accelerated form that is the default."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.status import RUNNING
from .._base.trees import when
from .._terms.data import Objective
from .._terms.expansion import Expansion
from .._terms.frame import Frame
from .._terms.moments import RIDGE, moments_at
from .._terms.term import Term
from ._loop import Step, condition_limit
from ._newton import newton_direction
from ._solver import Solver
from ._steps import searched, stride

_OPENING_STEPS = 40


def _level(term: Objective, frame: Frame) -> Array:
    return term.ridge(moments_at(frame, RIDGE), frame.q).level


class FixedPoint(Solver):
    """The classical iteration S <- weighted scatter of the rows, plus a ridge if penalised.

    It applies to `fit` with no penalty, or with `KL`, `LogSphericity` or `Sphericity`.
    """

    _max_steps: ClassVar[int] = 20_000

    @property
    def _slowing(self) -> float:
        return 1.0

    def _check(self, term: Term) -> None:
        if not (isinstance(term, Objective) and term.is_ridge):
            raise ValueError(
                "FixedPoint applies only to data with no penalty, or with KL, LogSphericity or "
                "Sphericity. Use Newton(), which applies to any term."
            )

    def _step(self, term: Any, frame: Frame, local: Expansion, memory: Any) -> Step:
        # A loss that is not concave, or a steep penalty, overshoots unless the step is damped.
        direction = linalg.ratio(local.gradient, linalg.norm(local.gradient))
        level = jnp.maximum(_level(term, frame), linalg.dot(direction, local.hvp(direction)))
        change = -local.gradient / level
        return Step(frame.congruent(frame.unit + change), None, linalg.norm(change))


class Accelerated(Solver):
    """Fixed-point steps, lengthened by the Barzilai-Borwein rule, with Newton steps in scale.

    It is for a concave loss and a ridge penalty, where each plain step lowers the objective. So the
    steps converge if a minimiser `exists`. Where that is not known, Newton's method takes over from
    slow steps, and only that declares a failure.
    """

    exists: bool = eqx.field(static=True, default=False)
    _cost: ClassVar[float] = 3

    @property
    def _max_steps(self) -> int:  # type: ignore[override]
        return 2000 if self.exists else Solver._max_steps

    @property
    def _may_diverge(self) -> bool:
        return not self.exists

    def _memory(self, frame: Frame) -> tuple[Array, ...]:
        return jnp.zeros_like(frame.factor), jnp.zeros_like(frame.factor), jnp.int32(0)

    def _step(self, term: Any, frame: Frame, local: Expansion, memory: Any) -> Step:
        last_step, last_plain, count = memory
        trace = frame.trace(local.gradient)
        level = _level(term, frame) - trace / frame.q
        plain = -frame.traceless(local.gradient) / level
        change = stride(last_step, last_plain, plain, 1 + 2 / frame.q, most=50) * plain
        # A whole step could lose a direction to rounding.
        change *= 1 - linalg.by_precision(change, 1e-10, 1e-5)
        moved, size = frame.congruent(frame.unit + change), linalg.norm(change)
        if not term.scale_invariant:
            log_scale = jnp.clip(linalg.ratio(-trace, local.stretch), -2, 2)
            moved, size = moved.scaled(log_scale), size + jnp.abs(log_scale)
        step = Step(moved, (change, plain, count + 1), size, jnp.int32(RUNNING))
        if self.exists:
            return step

        def newton() -> Step:
            direction, fault = newton_direction(term, frame, local)
            half, size = searched(term, frame, local, direction)
            memory = (*step.memory[:2], jnp.int32(_OPENING_STEPS))
            return Step(frame.congruent(linalg.hermitian(half @ half)), memory, size, fault)

        sound = moved.condition() <= condition_limit(size)
        return when((count >= _OPENING_STEPS) | ~sound, newton, step)
