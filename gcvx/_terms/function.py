"""A term made from any JAX function of S, with G and H by autodiff."""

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


class FunctionTerm(Term):
    """See `Term.from_function`."""

    function: Callable[[Array], Array]
    invariant: bool = eqx.field(static=True)
    fingerprint: bytes | None = eqx.field(static=True, default=None, repr=False)
    _is_opaque = True

    def __check_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"Expected a function of a matrix, got {self.function!r}.")

    @property
    def scale_invariant(self) -> bool:
        return self.invariant

    def _at(self, scatter: Array) -> Array:
        return jnp.real(self.function(scatter)).astype(jnp.finfo(scatter.dtype).dtype)

    def _value(self, frame: Frame) -> Array:
        b = frame.seen_from(None).factor
        return self._at(hermitian(b @ adjoint(b)))

    def _expand(self, frame: Frame) -> Expansion:
        b = frame.seen_from(None).factor

        def flat_gradient(scatter: Array) -> tuple[Array, Array]:
            value, gradient = jax.value_and_grad(self._at)(scatter)
            # JAX's gradient of a real function of complex numbers is the conjugate one.
            return hermitian(adjoint(b) @ jnp.conj(gradient) @ b), value

        gradient, flat_hvp, value = jax.linearize(
            flat_gradient, hermitian(b @ adjoint(b)), has_aux=True
        )

        def hvp(a: Array) -> Array:
            return hermitian(a @ gradient) + flat_hvp(hermitian(b @ a @ adjoint(b)))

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
        function, fingerprint = capture(self.function, jax.ShapeDtypeStruct((q, q), dtype))
        return replaced(self, function=function, fingerprint=fingerprint)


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


Term.from_function = staticmethod(from_function)
