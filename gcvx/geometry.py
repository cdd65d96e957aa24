"""The geometry of positive definite matrices under the affine-invariant metric.

Every function broadcasts over leading axes, takes real or complex matrices, and has first and
second derivatives that stay right at repeated eigenvalues. A matrix that should be positive
definite and is not gives NaN.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float, Inexact

from ._base import linalg
from ._base import matrix_functions as functions
from ._base.autodiff import precise
from ._base.inputs import as_floats, as_square
from ._base.linalg import adjoint, hermitian

__all__ = [
    "distance",
    "exp_map",
    "expm",
    "geodesic",
    "inner",
    "invsqrtm",
    "log_map",
    "logm",
    "powm",
    "shape",
    "sqrtm",
]

Matrix = Inexact[ArrayLike, "... q q"]


def expm(a: Matrix) -> Inexact[Array, "... q q"]:
    """The exponential of a Hermitian matrix."""
    return functions.exponential(as_square(a, "a"))


def logm(s: Matrix) -> Inexact[Array, "... q q"]:
    """The Hermitian logarithm."""
    return functions.logarithm(as_square(s, "s"))


def sqrtm(s: Matrix) -> Inexact[Array, "... q q"]:
    """The positive definite square root."""
    return functions.root(as_square(s, "s"))


def invsqrtm(s: Matrix) -> Inexact[Array, "... q q"]:
    """The inverse of the positive definite square root."""
    return functions.inverse_root(as_square(s, "s"))


def powm(s: Matrix, p: ArrayLike) -> Inexact[Array, "... q q"]:
    """S to a real power, which broadcasts against the leading axes."""
    logs = logm(s)
    return expm(jnp.asarray(p, jnp.finfo(logs.dtype).dtype)[..., None, None] * logs)


def _congruence(b: Array, s: Array) -> Array:
    return hermitian(b @ s @ adjoint(b))


@precise
def exp_map(a: Matrix, *, factor: Matrix) -> Inexact[Array, "... q q"]:
    """B exp(A) B^H."""
    return _congruence(as_square(factor, "factor"), expm(a))


@precise
def log_map(s: Matrix, *, factor: Matrix) -> Inexact[Array, "... q q"]:
    """The generator A for which S = B exp(A) B^H."""
    return logm(_congruence(jnp.linalg.inv(as_square(factor, "factor")), as_square(s, "s")))


@precise
def _relative(s0: Matrix, s1: Matrix) -> tuple[Array, Array]:
    """A factor of `s0`, and `s1` whitened by it."""
    lower = jnp.linalg.cholesky(as_square(s0, "s0"))
    return lower, _congruence(linalg.invert_lower(lower), as_square(s1, "s1"))


def distance(s0: Matrix, s1: Matrix) -> Float[Array, "..."]:
    """The geodesic distance |log(S0^-1/2 S1 S0^-1/2)|. At 0 its derivative is taken as 0."""
    squared = jnp.sum(linalg.abs2(logm(_relative(s0, s1)[1])), axis=(-2, -1))
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


@precise
def geodesic(s0: Matrix, s1: Matrix, t: ArrayLike) -> Inexact[Array, "... q q"]:
    """The point at time t on the geodesic that is at S0 at time 0 and at S1 at time 1."""
    lower, relative = _relative(s0, s1)
    return _congruence(lower, powm(relative, t))


def inner(a: Matrix, b: Matrix) -> Float[Array, "..."]:
    """The inner product of two generators: the real part of tr(A^H B)."""
    return jnp.sum(jnp.real(jnp.conj(as_floats(a, "a")) * as_floats(b, "b")), axis=(-2, -1))


def shape(s: Matrix) -> Inexact[Array, "... q q"]:
    """S scaled to determinant 1."""
    matrix = as_square(s, "s")
    logdet = linalg.triangular_logdet(jnp.linalg.cholesky(matrix))
    return matrix * jnp.exp(-logdet / matrix.shape[-1])[..., None, None]
