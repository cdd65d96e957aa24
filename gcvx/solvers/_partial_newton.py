"""The paper's partial Newton method, with the last step in its search space."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._terms.blocks import BlockFrame
from .._terms.expansion import Expansion
from .._terms.frame import Frame
from .._terms.term import Term
from ._loop import Step
from ._solver import Solver
from ._steps import MAX_MOVE, line_search, multiplied, newton_step, not_convex, tangent_part

# A step is halved until f falls by this share of what its slope promises (section 5).
_SHARE = 0.25


def _restricted(term: Term, frame: Frame, local: Expansion) -> tuple[Array, Array, Array]:
    """For G = U D(g) U^H: g, U, and the matrix of the form a -> H(U D(a) U^H)."""
    slopes, basis = frame.eigh(local.gradient)
    hessian = local.restricted(basis)
    if term.scale_invariant:
        # H is singular along scaling, where G has no part.
        unit = (frame.counts / frame.q) ** 0.5
        slopes -= (unit @ slopes) * unit
        hessian += (jnp.trace(hessian) / frame.size + (frame.q == 1)) * unit[:, None] * unit
    return slopes, basis, hessian


def _descending(step: Array, slopes: Array, hessian: Array) -> tuple[Array, Array]:
    """Newton's `step` if it leads downhill, or else the steepest; and the least curvature met."""
    curvature = jnp.fmin(*(linalg.ratio(a @ hessian @ a, a @ a) for a in (slopes, step)))
    steepest = -MAX_MOVE * linalg.ratio(slopes, jnp.max(jnp.abs(slopes)))
    return jnp.where(jnp.all(jnp.isfinite(step)) & (step @ slopes <= 0), step, steepest), curvature


class PartialNewton(Solver):
    """Newton steps on the eigenvalues alone, in the eigenbasis of G, with step halving.

    Parameters
    ----------
    momentum : bool
        Whether the last step joins the search space, as in conjugate gradients. Without it the
        iterates are the paper's, which are slow when n is near or below q and alpha is small.
    """

    momentum: bool = eqx.field(static=True, default=True)

    _max_steps: ClassVar[int] = 20_000
    _cost: ClassVar[float] = 25
    _in_span: ClassVar[bool] = True
    _uneven: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.momentum not in (True, False):
            raise ValueError("`momentum` must be True or False. Each step finds its own weight.")

    @property
    def _slowing(self) -> float:
        return 0.5 if self.momentum else 1.0

    def _memory(self, frame: Frame) -> Array | None:
        return jnp.zeros_like(frame.factor) if self.momentum else None

    def _step(self, term: Term, frame: Frame, local: Expansion, last: Any) -> Step:
        if isinstance(frame, BlockFrame):
            raise ValueError(
                "PartialNewton moves one matrix, not several or Kronecker factors. Use Newton()."
            )
        slopes, basis, hessian = _restricted(term, frame, local)
        if not self.momentum:
            step, curvature = _descending(-lapack.solve(hessian, slopes), slopes, hessian)
            change, size = line_search(term, frame, local, basis, step / frame.counts**0.5, _SHARE)
            return Step(multiplied(frame, change), None, size, not_convex(curvature, local, frame))

        # Minimise the model over U D(a) U^H + c P. B moves by exp(A / 2), which carries the last
        # step along unchanged. P is its part that is orthogonal to every U D(a) U^H, and so to G.
        p = last - linalg.from_spectrum(basis, linalg.quadratic(basis.T, last))
        p = tangent_part(term, frame, p)
        image = local.hvp(p)
        cross, own = linalg.quadratic(basis.T, image), linalg.dot(p, image)
        plain, response = -lapack.solve(hessian, jnp.stack([slopes, cross], axis=1)).T
        step, curvature = _descending(plain, slopes, hessian)
        schur, least = own + cross @ response, linalg.eps(own) ** 0.5
        usable = (schur > least * jnp.abs(own)) & jnp.all(step == plain) & (curvature > 0)
        usable &= linalg.norm(p) > least * linalg.norm(last)
        c = -(cross @ plain) / schur
        generator = linalg.from_spectrum(basis, jnp.where(usable, step + c * response, step))
        generator = tangent_part(term, frame, generator + jnp.where(usable, c, 0) * p)
        moved, size = newton_step(term, frame, local, generator, share=_SHARE)
        return Step(moved, generator, size, not_convex(curvature, local, frame))
