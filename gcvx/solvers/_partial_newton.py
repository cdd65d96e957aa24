"""The paper's partial Newton method."""

from typing import Any, ClassVar

import jax.numpy as jnp

from .._base import lapack, linalg
from .._terms.blocks import BlockFrame
from .._terms.expansion import Expansion
from .._terms.frame import Frame
from .._terms.term import Term
from ._loop import Step
from ._solver import Solver
from ._steps import MAX_MOVE, line_search, multiplied, not_convex


class PartialNewton(Solver):
    """Newton steps on the eigenvalues alone, in the eigenbasis of G, with step halving.

    It converges linearly, and slowly when n is near or below q and alpha is small.
    """

    _max_steps: ClassVar[int] = 20_000

    def _step(self, term: Term, frame: Frame, local: Expansion, memory: Any) -> Step:
        if isinstance(frame, BlockFrame):
            raise ValueError(
                "PartialNewton moves one matrix, not several or Kronecker factors. Use Newton()."
            )
        slopes, basis = lapack.eigh(local.gradient)
        hessian = local.restricted(basis)
        if term.scale_invariant:
            # H is singular along the ones vector, where G has no part.
            slopes -= jnp.mean(slopes)
            hessian += (jnp.trace(hessian) / frame.q + (frame.q == 1)) / frame.q
        logs = -lapack.solve(hessian, slopes)
        curvature = linalg.ratio(slopes @ hessian @ slopes, slopes @ slopes)
        curvature = jnp.fmin(curvature, linalg.ratio(logs @ hessian @ logs, logs @ logs))
        steepest = -MAX_MOVE * linalg.ratio(slopes, jnp.max(jnp.abs(slopes)))
        logs = jnp.where(jnp.all(jnp.isfinite(logs)) & (logs @ slopes <= 0), logs, steepest)
        change, size = line_search(term, frame, local, basis, logs, share=0.25)
        return Step(multiplied(frame, change), None, size, not_convex(curvature, local, frame))
