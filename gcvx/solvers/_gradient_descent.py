"""The paper's geodesic gradient descent."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._terms.expansion import Expansion
from .._terms.frame import Frame
from .._terms.term import Term
from ._loop import Step
from ._solver import Solver
from ._steps import MAX_MOVE, along, not_convex, tangent_part


def steepest_descent(term: Term, frame: Frame, local: Expansion) -> tuple[Array, Array, Array]:
    """The unit direction of -G, how far along it the quadratic model falls, and the curvature."""
    gradient = tangent_part(term, frame, local.gradient)
    steepness = linalg.norm(gradient)
    direction = -linalg.ratio(gradient, steepness)
    curvature = linalg.dot(direction, local.hvp(direction))
    length = jnp.where(curvature > 0, steepness / curvature, MAX_MOVE * jnp.sign(steepness))
    return direction, length, curvature


class GradientDescent(Solver):
    """Steps A = -G |G|^2 / H(G, B), which minimise the quadratic model along the gradient."""

    _max_steps: ClassVar[int] = 20_000

    @property
    def _slowing(self) -> float:
        return 1.0

    def _step(self, term: Term, frame: Frame, local: Expansion, memory: Any) -> Step:
        direction, length, curvature = steepest_descent(term, frame, local)
        moved, size = along(term, frame, local, length * direction)
        return Step(moved, None, size, not_convex(curvature, local, frame))
