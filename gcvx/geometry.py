"""The geometry of positive definite matrices under the affine-invariant metric.

Every function broadcasts over leading axes, takes real or complex matrices, and has first and
second derivatives that stay right at repeated eigenvalues. A matrix that should be positive
definite and is not gives NaN.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float, Inexact

from ._base import lapack, linalg
from ._base import matrix_functions as functions
from ._base.autodiff import precise
from ._base.inputs import as_floats, as_square
from ._base.linalg import adjoint, hermitian
from ._mean import mean

__all__ = [
    "distance",
    "euclidean_gradient",
    "euclidean_hessian",
    "exp_map",
    "expm",
    "geodesic",
    "geodesic_gradient",
    "geodesic_hessian",
    "inner",
    "invsqrtm",
    "log_map",
    "logm",
    "mean",
    "powm",
    "shape",
    "sqrtm",
]

Matrix = Inexact[ArrayLike, "... q q"]


@precise
def expm(a: Matrix) -> Inexact[Array, "... q q"]:
    """The exponential of a Hermitian matrix."""
    return functions.exponential(as_square(a, "a"))


@precise
def logm(s: Matrix) -> Inexact[Array, "... q q"]:
    """The Hermitian logarithm."""
    return functions.logarithm(as_square(s, "s"))


@precise
def sqrtm(s: Matrix) -> Inexact[Array, "... q q"]:
    """The positive definite square root."""
    return functions.root(as_square(s, "s"))


@precise
def invsqrtm(s: Matrix) -> Inexact[Array, "... q q"]:
    """The inverse of the positive definite square root."""
    return functions.inverse_root(as_square(s, "s"))


@precise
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
    return logm(_congruence(lapack.invert(as_square(factor, "factor"))[0], as_square(s, "s")))


def _relative(s0: Matrix, s1: Matrix) -> tuple[Array, Array]:
    """A factor of `s0`, and `s1` whitened by it."""
    lower = lapack.cholesky(as_square(s0, "s0"))
    return lower, _congruence(lapack.invert_lower(lower), as_square(s1, "s1"))


@precise
def distance(s0: Matrix, s1: Matrix) -> Float[Array, "..."]:
    """The geodesic distance |log(S0^-1/2 S1 S0^-1/2)|. At 0 its derivative is taken as 0."""
    squared = jnp.sum(linalg.abs2(logm(_relative(s0, s1)[1])), axis=(-2, -1))
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


@precise
def geodesic(s0: Matrix, s1: Matrix, t: ArrayLike) -> Inexact[Array, "... q q"]:
    """The point at time t on the geodesic that is at S0 at time 0 and at S1 at time 1."""
    lower, relative = _relative(s0, s1)
    return _congruence(lower, powm(relative, t))


@precise
def inner(a: Matrix, b: Matrix) -> Float[Array, "..."]:
    """The inner product of two generators: the real part of tr(A^H B)."""
    return jnp.sum(jnp.real(jnp.conj(as_floats(a, "a")) * as_floats(b, "b")), axis=(-2, -1))


@precise
def shape(s: Matrix) -> Inexact[Array, "... q q"]:
    """S scaled to determinant 1."""
    matrix = as_square(s, "s")
    logdet = linalg.triangular_logdet(lapack.cholesky(matrix))
    return matrix * jnp.exp(-logdet / matrix.shape[-1])[..., None, None]


@precise
def geodesic_gradient(gradient: Matrix, *, factor: Matrix) -> Inexact[Array, "... q q"]:
    """G(B) = B^H E B, from the Euclidean gradient E at S = B B^H.

    E is such that f changes by `inner(E, dS)`. For complex S it is the conjugate of `jax.grad`.
    """
    return _congruence(adjoint(as_square(factor, "factor")), as_square(gradient, "gradient"))


@precise
def euclidean_gradient(gradient: Matrix, *, factor: Matrix) -> Inexact[Array, "... q q"]:
    """The Euclidean gradient at S = B B^H, from G(B). The inverse of `geodesic_gradient`."""
    return geodesic_gradient(gradient, factor=lapack.invert(as_square(factor, "factor"))[0])


@precise
def geodesic_hessian(
    a: Matrix, gradient: Matrix, hessian: Callable[[Array], Array], *, factor: Matrix
) -> Float[Array, "..."]:
    """H(A, B), from the Euclidean derivatives at S = B B^H.

    Parameters
    ----------
    a : array
        The generator A.
    gradient : array
        The Euclidean gradient.
    hessian : callable
        The Euclidean quadratic form: from D to the second derivative of f(S + t D) at t = 0.
    """
    a, b = hermitian(as_square(a, "a")), as_square(factor, "factor")
    return inner(a @ a, geodesic_gradient(gradient, factor=b)) + hessian(_congruence(b, a))


@precise
def euclidean_hessian(
    d: Matrix, gradient: Matrix, hessian: Callable[[Array], Array], *, factor: Matrix
) -> Float[Array, "..."]:
    """The second derivative of f(S + t D) at t = 0, from the geodesic derivatives at S = B B^H.

    Parameters
    ----------
    d : array
        The Hermitian direction D.
    gradient : array
        G(B).
    hessian : callable
        The geodesic quadratic form: from A to H(A, B).
    """
    a = _congruence(lapack.invert(as_square(factor, "factor"))[0], as_square(d, "d"))
    return hessian(a) - inner(a @ a, as_square(gradient, "gradient"))
