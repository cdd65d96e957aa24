"""The paper's geodesic gradient descent."""

from typing import Any, ClassVar

import jax.numpy as jnp

from .._base import linalg
from .._terms.expansion import Expansion
from .._terms.frame import Frame
from .._terms.term import Term
from ._loop import Step
from ._solver import MAX_MOVE, Solver, along, not_convex, tangent_part


class GradientDescent(Solver):
    """Steps A = -G |G|^2 / H(G, B), which minimise the quadratic model along the gradient."""

    _max_steps: ClassVar[int] = 20_000

    def _step(self, term: Term, frame: Frame, local: Expansion, memory: Any) -> Step:
        gradient = tangent_part(term, frame, local.gradient)
        steepness = linalg.norm(gradient)
        direction = -linalg.ratio(gradient, steepness)
        curvature = linalg.dot(direction, local.hvp(direction))
        length = jnp.where(curvature > 0, steepness / curvature, MAX_MOVE)
        moved, size = along(term, frame, local, length * direction)
        return Step(moved, None, size, not_convex(curvature, local, frame))
