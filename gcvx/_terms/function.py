"""A term made from any JAX function of S, or of A and B, with G and H by autodiff."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.closures import capture
from .._base.linalg import adjoint, hermitian
from .._base.trees import replaced
from .expansion import Expansion, without_scale
from .frame import Frame
from .term import Term

Operator = Callable[[Array], Array]


class FunctionTerm(Term):
    """See `Term.from_function`."""

    function: Callable[..., Array]
    invariant: bool = eqx.field(static=True)
    fingerprint: bytes | None = eqx.field(static=True, default=None, repr=False)
    _is_opaque = True

    def __check_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"Expected a function of a matrix, or of A and B, got {self.function!r}."
            )

    @property
    def scale_invariant(self) -> bool:
        return self.invariant

    def _at(self, *matrices: Array) -> Array:
        return jnp.real(self.function(*matrices)).astype(jnp.finfo(matrices[0].dtype).dtype)

    def _arguments(self, b: Array) -> tuple[Array, ...]:
        """What the function takes at S = B B^H."""
        return (hermitian(b @ adjoint(b)),)

    def _value(self, frame: Frame) -> Array:
        return self._at(*self._arguments(frame.seen_from(None).factor))

    def _autodiff(self, b: Array) -> tuple[Array, Array, Operator]:
        """The value, and the gradient and Hessian in the function's Hermitian first argument."""
        first, *others = self._arguments(b)

        def gradient(at: Array) -> tuple[Array, Array]:
            value, found = jax.value_and_grad(self._at)(at, *others)
            # JAX's gradient of a real function of complex numbers is the conjugate one.
            return hermitian(jnp.conj(found)), value

        found, hvp, value = jax.linearize(gradient, first, has_aux=True)
        return value, found, lambda a: hvp(hermitian(a))

    def _derivatives(self, b: Array) -> tuple[Array, Array, Operator]:
        """The value, G = B^H Df B, and the operator of H = <A^2, G> + D^2 f[B A B^H, B A B^H]."""
        value, flat, flat_hvp = self._autodiff(b)
        gradient = hermitian(adjoint(b) @ flat @ b)

        def hvp(a: Array) -> Array:
            return hermitian(a @ gradient + adjoint(b) @ flat_hvp(b @ a @ adjoint(b)) @ b)

        return value, gradient, hvp

    def _expand(self, frame: Frame) -> Expansion:
        b = frame.seen_from(None).factor
        value, gradient, hvp = self._derivatives(b)
        # Nothing is known of the structure, so one probe sets the scale of the curvature.
        q = frame.size
        probe = frame.average(hermitian(linalg.scrambled(q * q, b).reshape(q, q)).astype(b.dtype))
        typical = jnp.abs(linalg.dot(probe, hvp(probe))) / linalg.dot(probe, probe)
        found = Expansion(
            value=value,
            gradient=gradient,
            hvp=hvp,
            stretch=linalg.dot(frame.unit, hvp(frame.unit)),
            size=linalg.norm(gradient) + typical * frame.unit_norm,
            bend=typical * frame.unit,
        )
        return without_scale(found, frame) if self.invariant else found

    def _checked(self, q: int, dtype: Any) -> Term:
        examples = jax.eval_shape(self._arguments, jax.ShapeDtypeStruct((q, q), dtype))
        function, fingerprint = capture(self.function, *examples)
        return replaced(self, function=function, fingerprint=fingerprint)


class LocalTerm(FunctionTerm):
    """See `Term.from_local`."""

    def _arguments(self, b: Array) -> tuple[Array, ...]:
        return jnp.zeros_like(b), b

    def _derivatives(self, b: Array) -> tuple[Array, Array, Operator]:
        return self._autodiff(b)


def from_function(f: Callable[[Array], Array], scale_invariant: bool = False) -> Term:
    """Make a term from any JAX function of S; G and H come from autodiff.

    Parameters
    ----------
    f : callable
        Maps a q x q matrix to a real scalar. Arrays that it closes over or holds can be
        differentiated through a fit.
    scale_invariant : bool
        Whether f(c S) = f(S) for every c > 0.
    """
    return FunctionTerm(f, scale_invariant)


def from_local(f: Callable[[Array, Array], Array], scale_invariant: bool = False) -> Term:
    """Make a term from its value f(A, B) at B exp(A) B^H; G and H come from autodiff at A = 0.

    Parameters
    ----------
    f : callable
        Maps a Hermitian q x q matrix A and any invertible B to a real scalar. It need be right only
        to second order in A, which `gcvx.check_derivatives` tests. For exp(A) use
        `gcvx.geometry.expm`, as autodiff through `eigh` is NaN at A = 0. Arrays that it closes over
        or holds can be differentiated through a fit.
    scale_invariant : bool
        Whether f(A, c B) = f(A, B) for every c > 0.
    """
    return LocalTerm(f, scale_invariant)


Term.from_function = staticmethod(from_function)
Term.from_local = staticmethod(from_local)
