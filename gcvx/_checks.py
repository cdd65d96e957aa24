"""Numerical checks of a term: is it geodesically convex, and are its derivatives right?"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Inexact, Int, PRNGKeyArray

from ._base import lapack, linalg
from ._base.autodiff import precise
from ._base.trees import frozen, is_concrete
from ._minimize import prepare
from ._terms.frame import Frame
from ._terms.smoothness import has_kink
from ._terms.targets import is_positive_definite
from ._terms.term import Term
from .solvers._packing import pack, packed_size, unpack

_KRYLOV_STEPS = 40


class ConvexityCheck(eqx.Module):
    """The result of `check_convexity`.

    Attributes
    ----------
    convex
        Whether no curvature was negative beyond rounding.
    curvature, factor, generator
        The lowest H(A, B) found, with its B and its A of unit norm. For several matrices these
        are tuples or dicts.
    points
        At how many of the points tried H was finite. The others are not judged.
    """

    convex: Bool[Array, ""]
    curvature: Float[Array, ""]
    factor: Any
    generator: Any
    points: Int[Array, ""]


class DerivativeCheck(eqx.Module):
    """The result of `check_derivatives`.

    Attributes
    ----------
    correct
        Whether both errors are within 1e-5, or 2e-2 in single precision.
    gradient_error, hessian_error
        The largest disagreement with finite differences, relative to the size of the derivatives.
        NaN if a derivative or a value was not finite.
    smooth
        Whether no jump of G was found, such as an L1 norm has. The solvers stall at one.
    """

    correct: Bool[Array, ""]
    gradient_error: Float[Array, ""]
    hessian_error: Float[Array, ""]
    smooth: Bool[Array, ""] | None = None


def _request(f: Any, q: Any, around: Any, points: int) -> tuple[Term, Array]:
    sizes = jax.tree.leaves(q) if isinstance(q, tuple | dict) and q else [q]
    for name, value in (*(("q", size) for size in sizes), ("points", points)):
        if not (isinstance(value, int | np.integer) and value > 0):
            raise ValueError(f"`{name}` must be a positive integer, but is {value!r}.")
    given = jax.tree.map(jnp.eye, q) if around is None else around
    term, centre = prepare(f, given, "around")
    wanted, found = (
        jax.tree.map(lambda n: (n, n), q),
        jax.eval_shape(lambda s: term._argument(s, False), centre),
    )
    if (found := jax.tree.map(lambda a: a.shape, found)) != wanted:
        raise ValueError(f"`around` must have shape {wanted}, but has shape {found}.")
    if around is not None and is_concrete(sound := is_positive_definite(centre)) and not sound:
        raise ValueError("`around` must be symmetric positive definite.")
    return frozen((term, centre))


def _unit(a: Array) -> Array:
    # Dividing by the largest entry first keeps the squares in range.
    a = linalg.ratio(a, jnp.max(jnp.abs(a)))
    return linalg.ratio(a, linalg.norm(a))


def _random_frame(term: Term, key: Array, centre: Array, reach: Array) -> Frame:
    """A point whose log-eigenvalues, relative to `centre`, lie within `reach` of a random level."""
    turn, stretch = jax.random.split(key)
    frame = term._adopt(Frame.of(centre))
    basis = lapack.qr(frame.average(jax.random.normal(turn, centre.shape, centre.dtype)))[0]
    draws = jax.random.uniform(stretch, (len(centre) + 1,), reach.dtype, -1, 1)
    change = linalg.from_spectrum(basis, jnp.expm1(reach * (draws[1:] + 2 * draws[0]) / 2))
    return frame.at(frame.factor + frame.factor @ change)


def _ritz(hvp: Callable[[Array], Array], frame: Frame, key: Array) -> tuple[Array, Array]:
    """Ritz values of H on a Krylov space (the whole space for small q), and the lowest's vector."""
    like, is_complex = frame.factor, jnp.iscomplexobj(frame.factor)
    steps = min(sum(packed_size(n, is_complex) for n in frame.block_sizes), _KRYLOV_STEPS)
    draws = jax.random.normal(key, (steps, packed_size(len(like), is_complex)), frame.logdet.dtype)
    draws = pack(frame.average(unpack(draws, like)))

    def extend(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        basis, image = state
        # The nudge carries the search on when the Krylov space closes.
        vector = _unit(image) + linalg.eps(like) ** 0.5 * draws[index]
        for _ in range(2):
            vector = _unit(vector - (basis @ vector) @ basis)
        image = pack(hvp(unpack(vector, like)))
        return (basis.at[index].set(vector), image), image

    start = jnp.zeros_like(draws), draws[0]
    (basis, _), images = jax.lax.scan(extend, start, jnp.arange(len(draws)))
    values, vectors = lapack.eigh(basis @ images.T)
    return values, unpack(vectors[:, 0] @ basis, like)


@eqx.filter_jit
@precise
def _search(term: Term, centre: Array, key: Array, points: int) -> ConvexityCheck:
    def examine(args: tuple[Array, Array]) -> tuple[Array, ...]:
        place, directions = jax.random.split(args[0])
        frame = _random_frame(term, place, centre, args[1])
        local = term._expand(frame)
        values, generator = _ritz(local.hvp, frame, directions)
        size = jnp.max(jnp.abs(values)) + local.size + jnp.abs(local.value)
        noise = 32 * linalg.eps(values) * frame.condition() * size
        return values[0], noise, frame.factor, generator

    reaches = jnp.geomspace(3, 0.05, points, dtype=jnp.finfo(centre.dtype).dtype)
    lows, noise, factors, generators = jax.lax.map(
        examine, (jax.random.split(key, points), reaches)
    )
    finite = jnp.isfinite(lows) & jnp.isfinite(noise) & term._valid()
    negative = finite & (lows < -noise)
    # A real witness outranks a lower curvature that is only rounding.
    best = jnp.argmin(jnp.where(jnp.where(negative.any(), negative, finite), lows, jnp.inf))
    convex = finite.any() & ~negative.any()
    factor, generator = (term._argument(a[best], False) for a in (factors, generators))
    return ConvexityCheck(convex, lows[best], factor, generator, finite.sum())


def check_convexity(
    f: Term | Callable[[Any], Array],
    q: int | tuple[Any, ...] | dict[Any, Any],
    *,
    key: PRNGKeyArray,
    around: Inexact[ArrayLike, "q q"] | tuple[Any, ...] | dict[Any, Any] | None = None,
    points: int = 64,
) -> ConvexityCheck:
    """Search for a negative H(A, B). A witness is proof; finding none is only evidence.

    Parameters
    ----------
    f : Term or callable
        A term, or a JAX function to a real scalar from a q x q matrix, or from a tuple or dict.
    q : int, or a tuple or dict of them
        The dimension of each matrix. Several are checked for joint convexity.
    key : PRNG key
    around : array of shape (q, q), or a tuple or dict of them, optional
        The centre of the search, by default the identity. It also sets the precision, and whether
        the matrices are complex.
    points : int
        How many random B to try. At each, the Lanczos method looks for the lowest curvature.
    """
    found = _search(*_request(f, q, around, points), key, int(points))
    if is_concrete(found) and found.points == 0:
        raise ValueError(
            "The function or its derivatives are not finite at any point tried. Check its data and "
            "targets, or pass a matrix at which it is finite as `around`."
        )
    return found


@eqx.filter_jit
@precise
def _compare(term: Term, centre: Array, key: Array, points: int) -> DerivativeCheck:
    real, tolerance = jnp.finfo(centre.dtype).dtype, linalg.by_precision(centre, 1e-5, 2e-2)
    # Some step suits the function's scale and misses its kinks; the best one counts.
    steps = 0.25 ** np.arange(1, linalg.by_precision(centre, 8, 4), dtype=real)
    times = steps[:, None] * np.arange(-2, 3, dtype=real)
    first = np.array([1, -8, 0, 8, -1], real) / 12
    second = np.array([-1, 16, -30, 16, -1], real) / 12

    def examine(args: tuple[Array, Array]) -> Array:
        place, direction = jax.random.split(args[0])
        frame = _random_frame(term, place, centre, args[1])
        local = term._expand(frame)
        a = linalg.hermitian(jax.random.normal(direction, centre.shape, centre.dtype))
        a = _unit(frame.average(a))
        # A random direction alone has little part in the gradient, or in a change of scale.
        a = _unit(a + _unit(local.gradient) / 2 + _unit(frame.unit) / 3)
        logs, basis = frame.eigh(a)
        values = jax.lax.map(lambda t: term._value(frame.move(basis, t * logs)), times.ravel())
        values, image = values.reshape(times.shape), local.hvp(a)
        gaps = jnp.stack(
            [
                values @ first / steps - linalg.dot(a, local.gradient),
                values @ second / steps**2 - linalg.dot(a, image),
            ]
        )
        noise = 256 * linalg.eps(values) * (jnp.abs(local.value) + local.size)
        size = linalg.norm(local.gradient) + linalg.norm(image) + noise / tolerance
        return linalg.ratio(jnp.nanmin(jnp.abs(gaps), axis=1), size)

    reaches = jnp.linspace(0, 1, points, dtype=real)
    errors = jax.lax.map(examine, (jax.random.split(key, points), reaches))
    worst = jnp.where(jnp.isnan(errors).any(axis=0), jnp.nan, jnp.max(errors, axis=0))
    smooth = ~has_kink(term, centre, key)
    return DerivativeCheck(jnp.all(worst <= tolerance), worst[0], worst[1], smooth)


def check_derivatives(
    f: Term | Callable[[Any], Array],
    q: int | tuple[Any, ...] | dict[Any, Any],
    *,
    key: PRNGKeyArray,
    around: Inexact[ArrayLike, "q q"] | tuple[Any, ...] | dict[Any, Any] | None = None,
    points: int = 8,
) -> DerivativeCheck:
    """Compare G and H with finite differences of the values along random geodesics.

    This catches a wrong custom derivative, a stray `stop_gradient`, a false claim of scale
    invariance, and an f(A, B) that is no function of B exp(A) B^H. The first point is `around`
    itself, so by default it also catches the NaN that autodiff through `eigh` gives at the
    identity. Kinks are sought on geodesics through it. The parameters are those of
    `check_convexity`.
    """
    return _compare(*_request(f, q, around, points), key, int(points))
