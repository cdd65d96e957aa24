"""Second-order expansions f(B exp(A) B^H) = f + <A, G> + H(A) / 2, and the chain rule for them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .frame import Frame


class Expansion(NamedTuple):
    """All that a solver learns about a term at one point. Compilation drops what goes unused."""

    value: Array
    gradient: Array  # G(B)
    hvp: Callable[[Array], Array]  # the operator of the quadratic form H(A, B)
    stretch: Array  # H(I, B), the curvature along scaling
    size: Array  # of the terms that G sums, which sets its rounding error
    # For preconditioning, H is about <A^2, bend> plus forms sum(C * |V^H A V|^2) for each (V, C).
    bend: Array
    entrywise: tuple[tuple[Array, Array], ...] = ()
    closed_form: Callable[[Array], Array] | None = None  # of `restricted`

    def restricted(self, u: Array) -> Array:
        """The matrix of the form a -> H(U D(a) U^H, B), which partial Newton steps need."""
        if self.closed_form is not None:
            return self.closed_form(u)
        return jax.lax.map(lambda v: linalg.quadratic(u.T, self.hvp(jnp.outer(v, v.conj()))), u.T)


def linear(parts: Sequence[Expansion], weights: Sequence[Array | float]) -> Expansion:
    """The expansion of a weighted sum."""
    pairs = list(zip(weights, parts, strict=True))

    def total(get: Callable[[Expansion], Array]) -> Array:
        first, *others = (w * get(part) for w, part in pairs)
        return sum(others, first)

    return Expansion(
        value=total(lambda part: part.value),
        gradient=total(lambda part: part.gradient),
        hvp=lambda a: total(lambda part: part.hvp(a)),
        closed_form=lambda u: total(lambda part: part.restricted(u)),
        stretch=total(lambda part: part.stretch),
        size=jnp.asarray(sum(jnp.abs(w) * part.size for w, part in pairs)),
        bend=total(lambda part: part.bend),
        entrywise=tuple((v, w * c) for w, part in pairs for v, c in part.entrywise),
    )


def chain(outer: Callable[[Array], Array], parts: Sequence[Expansion], frame: Frame) -> Expansion:
    """The expansion of a scalar function of the vector of the parts' values."""
    values = jnp.stack([part.value for part in parts])
    value, slopes = jax.value_and_grad(outer)(values)
    second = jax.jacfwd(jax.grad(outer))(values)
    gradients = jnp.stack([part.gradient for part in parts])
    first = linear(parts, list(slopes))

    def along(a: Array) -> Array:
        return jnp.sum(jnp.real(jnp.conj(gradients) * a), axis=(1, 2))

    def hvp(a: Array) -> Array:
        return first.hvp(a) + jnp.sum((second @ along(a))[:, None, None] * gradients, axis=0)

    def restricted(u: Array) -> Array:
        diagonals = linalg.quadratic(u.T, gradients)
        return first.restricted(u) + diagonals.T @ second @ diagonals

    traces = along(frame.unit)
    stretch = first.stretch + traces @ second @ traces
    return first._replace(value=value, hvp=hvp, closed_form=restricted, stretch=stretch)


def without_scale(part: Expansion, frame: Frame) -> Expansion:
    """Project the direction of scaling, I, out of G and H of a scale-invariant term.

    Otherwise a large alpha multiplies its rounding errors into the one direction that only the
    loss determines.
    """
    return part._replace(
        gradient=frame.traceless(frame.traceless(part.gradient)),
        hvp=lambda a: frame.traceless(part.hvp(frame.traceless(a))),
        stretch=jnp.zeros_like(part.stretch),
    )


def confined(part: Expansion, frame: Frame) -> Expansion:
    """G and H on the subspace of generators that the frame allows."""
    if not frame.is_confined:
        return part
    return part._replace(
        gradient=frame.project(part.gradient),
        hvp=lambda a: frame.project(part.hvp(frame.project(a))),
        bend=frame.average(part.bend),
    )
