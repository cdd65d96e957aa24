"""The paper's full Newton step, with the Hessian written out."""

from typing import Any

import jax.numpy as jnp

from .._base import lapack, linalg
from .._terms.expansion import Expansion
from .._terms.frame import Frame
from .._terms.term import Term
from ._loop import Step
from ._packing import as_matrix, pack, packed_size, unpack
from ._solver import Solver
from ._steps import along, not_convex, tangent_part

_MAX_DIMENSION = 64


class DenseNewton(Solver):
    """Newton steps from the whole Hessian. A step costs q^6, so q may be at most 64.

    It sees every direction, so it is the surest at reporting negative curvature.
    """

    def _operations(self, n: int, size: int) -> float:
        d = packed_size(size, False)
        return super()._operations(n, size) + d * (4.0 * n * size**2 + 8.0 * d**2)

    def _step(self, term: Term, frame: Frame, local: Expansion, memory: Any) -> Step:
        if frame.size > _MAX_DIMENSION:
            raise ValueError(
                f"DenseNewton is limited to q <= {_MAX_DIMENSION}, but q = {frame.size}. "
                "Use Newton(), which takes the same steps without forming the Hessian."
            )
        curvatures, basis = lapack.eigh(as_matrix(local.hvp, frame.factor))
        slopes = pack(tangent_part(term, frame, local.gradient)) @ basis
        floor = 8 * linalg.eps(slopes) * local.size
        step = unpack(basis @ -linalg.ratio(slopes, jnp.maximum(curvatures, floor)), frame.factor)
        moved, size = along(term, frame, local, tangent_part(term, frame, step))
        return Step(moved, None, size, not_convex(curvatures[0], local, frame))
