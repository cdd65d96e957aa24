"""A penalty given as a symmetric function phi of the log-eigenvalues lambda.

With B^H B = V D(exp lambda) V^H, g the gradient of phi, and C = V^H A V,

    G = V D(g) V^H
    H(A) = diag(C)' Hess(phi) diag(C) + sum over i != j of K_ij h / tanh(h) |C_ij|^2,

where h = (lambda_i - lambda_j) / 2 and K_ij = (g_i - g_j) / (lambda_i - lambda_j), which is
phi_ii - phi_ij at a tie.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from .._base import linalg
from .._base.closures import capture
from .._base.linalg import adjoint
from .._base.matrix_functions import decompose, sinhc
from .._base.trees import frozen, replaced
from .expansion import Expansion, without_scale
from .frame import Frame
from .moments import Moments
from .spectral import Spectral
from .term import Term


def expand_spectrum(phi: Callable[[Array], Array], frame: Frame) -> Expansion:
    """`phi` takes one log-eigenvalue for each coordinate of the frame."""
    level = frozen(frame.logdet) / frame.q
    shape = frame.scaled(-level).factor
    gram = adjoint(shape) @ shape
    values, basis, ties, tied = decompose(True, gram, *frame.eigh(frozen(gram)))
    logs, counts = jnp.log(values) + level, frame.counts

    def slopes(at: Array) -> tuple[Array, tuple[Array, Array]]:
        value, found = jax.value_and_grad(phi)(at)
        return found, (value, found / counts)

    second, (value, g) = jax.jacfwd(slopes, has_aux=True)(logs)
    gaps, own = logs[:, None] - logs, linalg.diagonal(second) / counts
    near = jnp.abs(gaps) < linalg.eps(gaps) ** (1 / 3)
    divided = (g[:, None] - g) / jnp.where(near, 1, gaps)
    divided = jnp.where(near, (own[:, None] + own) / 2 - second / counts, divided)
    alone = linalg.identity(gaps) > 0
    weights = jnp.where(alone, 0, divided * jnp.cosh(gaps / 2) / sinhc(gaps / 2))

    def hvp(a: Array) -> Array:
        turned = adjoint(basis) @ frame.weigh(a, -0.5) @ basis
        stretches = jnp.diag(second @ linalg.diagonal(turned) / counts)
        return frame.weigh(basis @ (weights * turned + stretches) @ adjoint(basis))

    # `ties` is zero, and carries the derivatives between equal eigenvalues. A second derivative
    # of G there is not implemented, and |t|^1.5 makes it NaN.
    unknown = jnp.where(tied, jnp.abs(jnp.where(tied, jnp.real(ties), 1)) ** 1.5, 0)
    inner = jnp.diag(g) + divided * ties / values + unknown
    ratios = jnp.max(values) / values
    return Expansion(
        value=value + jnp.sum(counts * (divided - g) * linalg.abs2(ties / values)) / 2,
        gradient=frame.weigh(linalg.hermitian(basis @ inner @ adjoint(basis))),
        hvp=hvp,
        stretch=jnp.sum(second),
        # Small eigenvalues carry the rounding error of the largest.
        size=jnp.sqrt(counts @ (g**2 + own**2 * (1 + ratios))),
        bend=jnp.zeros_like(gram),
        entrywise=((basis, weights + jnp.diag(own)),),
    )


class SpectrumTerm(Spectral):
    """See `Term.from_spectrum`."""

    function: Any = None
    invariant: bool = eqx.field(static=True, default=False)
    fingerprint: bytes | None = eqx.field(static=True, default=None, repr=False)
    _moments = ("logs",)

    def __init__(self, function: Any, invariant: bool, target: ArrayLike | str | None) -> None:
        if not callable(function):
            raise TypeError(f"Expected a function of the log-eigenvalues, got {function!r}.")
        super().__init__(target)
        self.function, self.invariant = function, invariant

    @property
    def scale_invariant(self) -> bool:
        return self.invariant

    def _of_moments(self, moments: Moments, q: int) -> Array:
        logs = jnp.atleast_1d(moments.logs)
        logs = jnp.append(logs, jnp.full(q - len(logs), logs[-1]))
        logs = logs - jnp.mean(logs) if self.invariant else logs
        return jnp.asarray(self.function(logs), logs.dtype)

    def _value(self, frame: Frame) -> Array:
        return self._expand(frame).value

    def _expand(self, frame: Frame) -> Expansion:
        frame = self._seen(frame)
        found = expand_spectrum(lambda logs: self._of_moments(Moments(logs=logs), frame.q), frame)
        return without_scale(found, frame) if self.invariant else found

    def _checked(self, q: int, dtype: Any) -> Term:
        example = jax.ShapeDtypeStruct((q,), jnp.finfo(dtype).dtype)
        function, fingerprint = capture(self.function, example)
        return replaced(super()._checked(q, dtype), function=function, fingerprint=fingerprint)


def from_spectrum(
    f: Callable[[Array], Array],
    scale_invariant: bool = False,
    target: ArrayLike | str | None = None,
) -> Term:
    """Make a penalty from a function of the log-eigenvalues. It gets the built-in ones' routes.

    Parameters
    ----------
    f : callable
        A smooth, convex and symmetric JAX function from the vector of all q log-eigenvalues to a
        scalar. Arrays that it closes over or holds can be differentiated through a fit.
    scale_invariant : bool
        Whether adding a constant to all log-eigenvalues leaves `f` unchanged.
    target : None, "auto", "soft", "diagonal" or array
        As for the built-in penalties: the eigenvalues are those of S whitened by it.
    """
    return SpectrumTerm(f, bool(scale_invariant), target)


Term.from_spectrum = staticmethod(from_spectrum)
