"""The derivative of a minimiser: its tangent A solves H A = -dG."""

import functools

import jax
from jax import Array

from .._base import linalg
from .._base.autodiff import Push, attach, precise
from .._base.iterative import conjugate_gradients, solve_to_rounding
from .._base.trees import frozen
from .._terms.expansion import confined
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

    # For a ridge the closed form of H A is differentiable too, and quicker to trace.
    own = (term, frame) if term._is_isotropic else frozen((term, frame))
    local = confined(own[0]._expand(own[1]), own[1])
    hvp = local.hvp if term._is_isotropic else functools.partial(gradient_change, term, frame)

    @precise
    def solve(_: object, rhs: Array) -> Array:
        found = solve_to_rounding(
            lambda a: tangent_part(*own, local.hvp(a)),
            as_generator(rhs),
            preconditioner(*own, local, term._is_isotropic),
        )
        return linalg.as_real(found)

    real = jax.lax.custom_linear_solve(
        lambda r: as_real(hvp(as_generator(r))),
        -as_real(push(lambda moved: moved._expand(frame).gradient)),
        solve,
        symmetric=True,
    )
    return frame.tangent(as_generator(real))


def is_singular(term: Term, frame: Frame) -> Array:
    """Whether H, which is near 1 on most generators, vanishes on one: S is then not unique."""
    local, size = confined(term._expand(frame), frame), frame.size
    probe = linalg.from_real(
        linalg.scrambled(size**2, frame.factor).reshape(size, -1), frame.factor
    )
    tol = linalg.by_precision(probe, 1e-6, 1e-3)
    probe = tangent_part(term, frame, probe)
    # Where nothing but scale is free, the projection leaves only rounding.
    probe = probe * (linalg.norm(probe) > tol)
    found = conjugate_gradients(
        lambda a: tangent_part(term, frame, local.hvp(a)), probe, lambda a: a, tol, 200 + 20 * size
    )
    bend = linalg.dot(found.solution, probe) - tol * linalg.dot(found.solution, found.solution)
    return ~((bend >= 0) & (found.curvature > tol) | (linalg.norm(probe) == 0))


def minimiser(term: Term, frame: Frame) -> Frame:
    """`frame`, at which G vanishes, as a differentiable function of the arrays in `term`.

    The factor moves without rotating, so only functions of B B^H have meaningful derivatives. A
    scale-invariant term keeps its determinant.
    """
    return attach(frame, term, _tangent)
