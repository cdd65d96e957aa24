"""The full Newton method, with its linear system solved by preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.iterative import conjugate_gradients
from .._base.linalg import adjoint
from .._terms.expansion import Expansion
from .._terms.frame import Frame
from .._terms.term import Term
from ._loop import Step
from ._solver import Solver
from ._steps import MAX_MOVE, newton_step, not_convex, tangent_part


def preconditioner(
    term: Term, frame: Frame, local: Expansion, isotropic: bool = False
) -> Callable[[Array], Array]:
    """The inverse of H's entrywise part, with the direction of scaling treated on its own.

    `isotropic` says that this part is a multiple of I, which saves an eigendecomposition.
    """
    floor = linalg.eps(local.size) * local.size + jnp.finfo(local.size.dtype).tiny
    if isotropic:
        level = jnp.abs(frame.trace(local.bend)) / frame.q + floor
    else:
        if local.entrywise:
            (basis, coefficients), *others = local.entrywise
            coefficients = coefficients + sum(jnp.mean(c) for _, c in others)
            curvatures = linalg.quadratic(basis.T, local.bend)
        else:
            (curvatures, basis), coefficients = frame.eigh(local.bend), jnp.zeros_like(floor)
        curvatures = jnp.abs(curvatures)
        level = (curvatures[:, None] + curvatures) / 2 + jnp.abs(coefficients) + floor

    def precondition(residual: Array) -> Array:
        if isotropic:
            scaled = residual / level
        else:
            scaled = basis @ (adjoint(basis) @ residual @ basis / level) @ adjoint(basis)
        if not term.scale_invariant:
            stretch = jnp.abs(local.stretch) + linalg.eps(floor) * jnp.minimum(local.size, frame.q)
            scaled += linalg.ratio(frame.along_unit(residual), stretch) * frame.unit
        return tangent_part(term, frame, scaled)

    return precondition


def newton_direction(term: Term, frame: Frame, local: Expansion) -> tuple[Array, Array]:
    """The A with H A = -G, and `NOT_CONVEX` if negative curvature was met."""
    downhill = -tangent_part(term, frame, local.gradient)
    steepness = linalg.norm(downhill)
    # Solving more exactly as G shrinks keeps the convergence superlinear. It must go on below
    # the tolerance, where a rough step would miss a flat direction and look small.
    rtol = jnp.clip(linalg.ratio(steepness, local.size), 1e-4, 0.05)
    found = conjugate_gradients(
        lambda a: tangent_part(term, frame, local.hvp(a)),
        downhill,
        preconditioner(term, frame, local, term._is_opaque),
        rtol,
        50 + 5 * frame.size,
    )
    # With no curvature to go by, the slope alone says which way to go.
    blind = jnp.all(found.solution == 0) | ~jnp.all(jnp.isfinite(found.solution))
    step = jnp.where(blind, MAX_MOVE * linalg.ratio(downhill, steepness), found.solution)
    return step, not_convex(found.curvature, local, frame)


class Newton(Solver):
    """The full Newton method, by preconditioned conjugate gradients. It applies to any term."""

    def _step(self, term: Term, frame: Frame, local: Expansion, memory: Any) -> Step:
        direction, fault = newton_direction(term, frame, local)
        moved, size = newton_step(term, frame, local, direction)
        return Step(moved, None, size, fault)
