"""Searching for a kink: a point at which a function's slope jumps, as that of |t| does at 0."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from .._base import linalg
from .._base.autodiff import precise
from .frame import Frame
from .moments import Moments
from .term import Term

_CELLS = 32
_GEODESICS = 4


def has_jump(slope: Callable[[Array], tuple[Array, Array]], reach: Array) -> Array:
    """Whether the slope jumps within about `reach` of 0. `slope(t)` gives it and its scale.

    The grid is refined round its largest fourth difference. That falls with the step if the slope
    is continuous, and stays if it jumps.
    """

    def refine(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        start, step, floor = state
        slopes, scales = jax.lax.map(slope, start + step * jnp.arange(_CELLS + 1, dtype=step.dtype))
        # The first grid's typical scale stays, as a function may vanish at the point closed in on.
        floor = jnp.where(floor > 0, floor, jnp.nanmedian(jnp.where(scales > 0, scales, jnp.nan)))
        gaps = jnp.nan_to_num(jnp.abs(jnp.diff(slopes, 4)) / (scales[2:-2] + floor), posinf=0)
        start += step * jnp.argmax(gaps).astype(step.dtype)
        return (start, 4 * step / _CELLS, floor), gaps.max()

    # No grid point is 0, where the slope at a kink is often NaN.
    first: tuple[Array, ...] = -reach * 0.95**0.5, 2 * reach / _CELLS, jnp.zeros_like(reach)
    gaps = jax.lax.scan(refine, first, length=int(linalg.by_precision(reach, 7, 4)))[1]
    return (gaps[-1] > gaps[-2] / 2) & (gaps[-1] > linalg.eps(reach) ** (1 / 3))


@eqx.filter_jit
@precise
def has_kink(term: Term, centre: Array, key: PRNGKeyArray) -> Array:
    """Whether G jumps along one of a few random geodesics through `centre`."""
    frame = term._adopt(Frame.of(centre))

    def search(key: PRNGKeyArray) -> Array:
        a = frame.average(linalg.hermitian(jax.random.normal(key, centre.shape, centre.dtype)))
        logs, basis = frame.eigh(a)
        logs = logs / jnp.max(jnp.abs(logs))

        def slope(t: Array) -> tuple[Array, Array]:
            local = term._expand(frame.move(basis, t * logs))
            size = linalg.norm(local.gradient) + jnp.abs(local.value)
            return logs @ linalg.diagonal(local.gradient), size

        return has_jump(slope, jnp.full_like(frame.logdet, 2))

    return jnp.any(jax.lax.map(search, jax.random.split(key, _GEODESICS)))


@eqx.filter_jit
def has_spectral_kink(term: Term, direction: Array) -> Array:
    """The same along a line of log-eigenvalues through 0, which needs no q x q matrix."""

    def at(logs: Array) -> Array:
        return term._of_moments(Moments(logs=logs), len(logs))

    def slope(t: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(at)(t * direction)
        return jnp.sum(gradient * direction), jnp.sum(jnp.abs(gradient)) + jnp.abs(value)

    return has_jump(slope, 4 / jnp.max(jnp.abs(direction)))
