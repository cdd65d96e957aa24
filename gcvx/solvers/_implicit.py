"""The derivative of a minimiser: its tangent A solves H A = -dG."""

import jax
from jax import Array

from .._base import linalg
from .._base.autodiff import Push, implicit, precise
from .._base.iterative import solve_to_rounding
from .._base.trees import frozen
from .._terms.data import Objective
from .._terms.frame import Frame
from .._terms.term import Term
from ._newton import preconditioner
from ._steps import tangent_part


def gradient_change(term: Term, frame: Frame, generator: Array) -> Array:
    """The derivative of G along a generator: H A where G = 0, and itself differentiable."""
    return jax.jvp(lambda at: term._expand(at).gradient, (frame,), (frame.tangent(generator),))[1]


def _tangent(frame: Frame, term: Term, push: Push) -> Frame:
    # The system is solved over real matrices, where the transpose is the adjoint.
    def as_generator(real: Array) -> Array:
        return tangent_part(term, frozen(frame), linalg.from_real(real, frame.factor))

    def as_real(generator: Array) -> Array:
        return linalg.as_real(tangent_part(term, frozen(frame), generator))

    @precise
    def solve(_: object, rhs: Array) -> Array:
        fixed, at = frozen((term, frame))
        local = fixed._expand(at)
        # At a ridge's minimiser the entrywise part of H is exactly a multiple of the identity.
        isotropic = isinstance(term, Objective) and term.is_ridge
        found = solve_to_rounding(
            lambda a: tangent_part(fixed, at, local.hvp(a)),
            as_generator(rhs),
            preconditioner(fixed, at, local, isotropic),
        )
        return linalg.as_real(found)

    real = jax.lax.custom_linear_solve(
        lambda r: as_real(gradient_change(term, frame, as_generator(r))),
        -as_real(push(lambda moved: moved._expand(frame).gradient)),
        solve,
        symmetric=True,
    )
    return frame.tangent(as_generator(real))


def minimiser(term: Term, frame: Frame) -> Frame:
    """`frame`, at which G vanishes, as a differentiable function of the arrays in `term`.

    The factor moves without rotating, so only functions of B B^H have meaningful derivatives. A
    scale-invariant term keeps its determinant.
    """
    return implicit(frame, term, _tangent)
