"""The weighted Karcher mean: its objective in closed form, a start, and its Newton step."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Inexact

from ._base import inputs, lapack, linalg
from ._base.autodiff import shield, shortcut
from ._base.iterative import conjugate_gradients
from ._base.linalg import adjoint, hermitian
from ._base.matrix_functions import logarithm, root
from ._base.status import Status, converged, first_of
from ._base.trees import frozen, is_concrete
from ._minimize import solve_one
from ._run.batches import Cost, run
from ._terms.expansion import Expansion
from ._terms.frame import Frame
from ._terms.term import Term
from .solvers._loop import Limits, Step, plain_tolerance
from .solvers._solver import Solver
from .solvers._steps import newton_step


def _weighted_sum(shares: Array, matrices: Array) -> Array:
    return jnp.tensordot(shares.astype(matrices.dtype), matrices, 1)


def _stacked_product(left: Array, right: Array) -> Array:
    """The sum of L_i^H R_i, as one matrix product."""
    q = left.shape[-1]
    return adjoint(left.reshape(-1, q)) @ right.reshape(-1, q)


class _Dispersion(Term):
    """Half the weighted mean of the squared geodesic distances to some matrices."""

    matrices: Array
    shares: Array

    @property
    def scale_invariant(self) -> bool:
        return False

    def _whitened(self, frame: Frame) -> Array:
        colour = adjoint(frame.whitener)
        return adjoint(self.matrices @ colour) @ colour

    def _value(self, frame: Frame) -> Array:
        logs = logarithm(self._whitened(frame))
        return self.shares @ jnp.sum(linalg.abs2(logs), axis=(1, 2)) / 2

    def _expand(self, frame: Frame) -> Expansion:
        whitened = self._whitened(frame)
        shares = frozen(self.shares)
        values, vectors = lapack.eigh(frozen(whitened))
        logs, turn = jnp.log(values), adjoint(vectors)
        # The gradient reuses the one eigendecomposition, unless it is being differentiated.
        gradient = -shortcut(
            lambda args: _stacked_product(args[2], args[2] * args[3][..., None]),
            lambda args: _weighted_sum(args[1], logarithm(args[0])),
            (whitened, self.shares, turn, shares[:, None] * logs),
        )
        # x / tanh(x) at half the gap between two logs, with no transcendental call for each pair.
        a, b = values[:, :, None], values[:, None, :]
        half = (logs[:, :, None] - logs[:, None, :]) / 2
        near = jnp.abs(half) < linalg.by_precision(half, 5e-3, 1e-1)
        series = 1 + half**2 / 3 - half**4 / 45
        curvatures = jnp.where(near, series, half * (a + b) / jnp.where(near, 1, a - b))
        curvatures *= shares[:, None, None]

        def hvp(generator: Array) -> Array:
            return hermitian(
                _stacked_product(turn, (curvatures * (turn @ generator @ vectors)) @ turn)
            )

        return Expansion(
            value=shares @ jnp.sum(logs**2, axis=1) / 2,
            gradient=hermitian(gradient),
            hvp=hvp,
            stretch=frame.q * jnp.sum(shares),
            # Small eigenvalues carry the rounding error of the largest.
            size=shares @ linalg.norm(values[:, -1:] / values, axis=1),
            bend=frame.unit,
        )


class _PlainNewton(Solver):
    """Newton's method with as few eigendecompositions as can be.

    Here H is at least the identity and changes slowly, so a short step always descends.
    """

    _max_steps: ClassVar[int] = 100

    def _step(self, term: Term, frame: Frame, local: Expansion, memory: Any) -> Step:
        steepness, tolerance = linalg.norm(local.gradient), plain_tolerance(local.size)
        rtol = jnp.minimum(jnp.maximum(steepness / 300, tolerance / (4 * steepness)), 1e-2)
        found = conjugate_gradients(local.hvp, -local.gradient, lambda a: a, rtol, 50)
        moved, size = newton_step(term, frame, local, found.solution, short_descends=True)
        # H changes no faster than the distances allow, which bounds the next G without a visit.
        drift = (1 + jnp.sqrt(2 * local.value)) * size * linalg.norm(found.solution)
        certain = found.residual * steepness + drift <= tolerance / 2
        return Step(moved, None, size, first_of((certain, Status.CONVERGED)))


def _start(lowers: Array, shares: Array) -> Array:
    """The midpoint of the shapes' arithmetic and harmonic means, which enclose the answer.

    It is scaled to the answer's determinant, which is known.
    """
    log_scales = linalg.triangular_logdet(lowers) / lowers.shape[-1]
    lowers = lowers * jnp.exp(-log_scales / 2)[:, None, None]
    roots = jnp.sqrt(shares)[:, None, None]
    ups, downs = roots * adjoint(lowers), roots * lapack.invert_lower(lowers)
    arithmetic = Frame.of(_stacked_product(ups, ups))
    downs = downs @ arithmetic.factor
    half = arithmetic.factor @ lapack.invert(root(_stacked_product(downs, downs)))[0]
    middle = hermitian(half @ adjoint(arithmetic.factor))
    return middle * jnp.exp(shares @ log_scales - Frame.of(middle).logdet / len(middle))


def _one(args: tuple[Array, Array]) -> tuple[Array, Array]:
    matrices, weights = args
    eye, lowers = linalg.identity(matrices), lapack.cholesky(frozen(matrices))
    sound = jnp.all(jnp.isfinite(lowers), axis=(1, 2))
    valid = jnp.all((weights == 0) | (sound & (weights > 0)))
    matrices, lowers = (jnp.where(sound[:, None, None], m, eye) for m in (matrices, lowers))
    shares = weights / jnp.sum(weights)
    start = jnp.where(valid, _start(lowers, frozen(shares)), jnp.nan)
    term = _Dispersion(hermitian(matrices), shares)
    frame, found = solve_one(term, start, _PlainNewton(), Limits())
    good = converged(found.status)
    return jnp.where(good, hermitian(frame.factor @ adjoint(frame.factor)), jnp.nan), good


def _shielded(_: None, matrices: Array, weights: Array) -> Array:
    return shield(_one, (matrices, weights), lambda found: found[1])[0]


def mean(
    matrices: Inexact[ArrayLike, "... n q q"], weights: Float[ArrayLike, "... n"] | None = None
) -> Inexact[Array, "... q q"]:
    """The Karcher mean: the S with the least weighted sum of squared distances to the matrices.

    It has first and second derivatives with respect to both arguments. It is NaN if a matrix of
    positive weight is not positive definite, or if the dtype is too coarse for the problem.

    Parameters
    ----------
    matrices : array of shape (..., n, q, q)
    weights : array of shape (..., n), optional
        Not negative and not all zero; they need not sum to 1. Zero deletes a matrix.
    """
    stack = inputs.as_square(matrices, "matrices")
    if stack.ndim < 3 or stack.shape[-3] == 0:
        raise ValueError(f"`matrices` must be a stack (..., n, q, q), but has shape {stack.shape}.")
    n, real = stack.shape[-3], jnp.finfo(stack.dtype).dtype
    counts: Any = np.ones(n) if weights is None else inputs.as_numbers(weights, "weights")
    if jnp.iscomplexobj(counts) or counts.shape[-1:] != (n,):
        raise ValueError(
            f"`weights` needs one real entry per matrix ({n}), but is {counts.dtype} of shape "
            f"{counts.shape}."
        )
    if is_concrete(counts):
        known = np.asarray(counts)
        if not (np.all(np.isfinite(known) & (known >= 0)) and np.all(known.any(axis=-1))):
            raise ValueError("`weights` must be finite and not negative, and not all zero.")
    q, batch = stack.shape[-1], jnp.broadcast_shapes(stack.shape[:-3], counts.shape[:-1])
    if 0 in batch:
        return jnp.zeros((*batch, q, q), stack.dtype)
    cost = Cost(bytes=8 * n * q * q * stack.dtype.itemsize)
    return run(_shielded, None, (stack, counts.astype(real)), (3, 1), cost)
