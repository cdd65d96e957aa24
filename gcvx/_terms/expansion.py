"""Second-order expansions f(B exp(A) B^H) = f + <A, G> + H(A) / 2, and the chain rule for them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .frame import Frame

Scalars = list[Array]  # apart, as XLA then fuses their arithmetic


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


def chain(outer: Callable[[Scalars], Array], parts: Sequence[Expansion], frame: Frame) -> Expansion:
    """The expansion of a scalar function of the parts' values."""
    values = [part.value for part in parts]
    value, slopes = jax.value_and_grad(outer)(values)
    first = linear(parts, slopes)

    def bent(changes: Scalars) -> Scalars:
        """The Hessian of `outer` times these changes in the values."""
        return jax.jvp(jax.grad(outer), (values,), (changes,))[1]

    def hvp(a: Array) -> Array:
        turns = bent([linalg.dot(part.gradient, a) for part in parts])
        return sum((t * part.gradient for t, part in zip(turns, parts, strict=True)), first.hvp(a))

    def restricted(u: Array) -> Array:
        diagonals = [linalg.quadratic(u.T, part.gradient) for part in parts]
        return sum(map(jnp.outer, diagonals, jax.vmap(bent)(diagonals)), first.restricted(u))

    traces = [frame.along_unit(part.gradient) for part in parts]
    stretch = sum(map(jnp.multiply, traces, bent(traces)), first.stretch)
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
