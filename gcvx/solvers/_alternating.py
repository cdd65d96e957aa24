"""Fixed-point steps on the two factors of a Kronecker product, in turn."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.trees import when
from .._terms.blocks import split
from .._terms.expansion import Expansion
from .._terms.frame import Frame
from .._terms.kronecker import KroneckerFrame, as_matrices, times
from ._loop import Limits, Step
from ._opening import Opening
from ._steps import stride


class _Memory(NamedTuple):
    z: Array  # the whitened rows
    step: Array  # the last one of the larger factor
    plain: Array  # and what it was before it was lengthened


def _plain(frame: KroneckerFrame, local: Expansion, side: int) -> Array:
    """The shape of `bend`, which is the weighted scatter plus the ridge, less I."""
    block = split(local.bend, frame.sizes)[side]
    return linalg.hermitian(block) / jnp.mean(linalg.diagonal(block)) - linalg.identity(block)


def _factorised(a: Array) -> Frame:
    """Cholesky's factor. Middling sizes go by halves, as LAPACK's threads would hold up XLA's."""
    if not 64 < len(a) <= 512:
        return Frame.from_lower(lapack.cholesky(a, False))
    h = len(a) // 2
    first = _factorised(a[:h, :h])
    below = a[h:, :h] @ linalg.adjoint(first.whitener)
    second = _factorised(a[h:, h:] - below @ linalg.adjoint(below))
    zeros, corner = jnp.zeros_like(below.T), -second.whitener @ (below @ first.whitener)
    return Frame(
        jnp.block([[first.factor, zeros], [below, second.factor]]),
        jnp.block([[first.whitener, zeros], [corner, second.whitener]]),
        first.logdet + second.logdet,
    )


def _moved(frame: KroneckerFrame, z: Array, side: int, step: Array) -> tuple[Any, Array]:
    """The frame and the whitened rows once that factor has become B (I + `step`) B^H."""
    change = _factorised(linalg.identity(step) + step)
    halves = frame.halves()
    halves[side] = halves[side].times(change.factor, change.whitener, change.logdet)
    return frame.of_blocks(halves), times(change.whitener, z, side == frame.smaller)


class Alternating(Opening):
    """For a concave loss and a ridge penalty. If it is slow or fails, `Newton` takes over.

    The larger factor's steps are lengthened by the Barzilai-Borwein rule.
    """

    _opening_steps: ClassVar[int] = 60
    _cost: ClassVar[float] = 3

    def _begin(self, term: Any, frame: Any) -> _Memory:
        zeros = jnp.zeros((max(frame.sizes),) * 2, frame.factor.dtype)
        # A cold start is a multiple of I, and whitening by it needs no product.
        level = frame.whitener[0, 0]
        warm = jnp.any(frame.whitener != level * linalg.identity(frame.whitener))
        scaled = as_matrices(term.objective.rows.directions, frame.sizes) * level**2
        return _Memory(when(warm, lambda: term.whitened(frame), scaled), zeros, zeros)

    def _examine(self, term: Any, frame: Any, memory: _Memory, limits: Limits) -> Expansion:
        z, large, small = memory.z, 1 - frame.smaller, frame.smaller
        scatters = {large: term.scatter(frame, z, large)}
        local = term.expand_at(frame, z, scatters)
        # The step needs only the larger factor's part of G, and the rest cannot make |G| smaller.
        steepness = linalg.norm(split(frame.project(local.gradient), frame.sizes)[large])
        near = steepness <= 4 * limits.tolerance(local.size * jnp.sqrt(frame.condition()))
        level = jnp.sum(linalg.diagonal(scatters[large])) / frame.sizes[small]
        even = level * jnp.eye(frame.sizes[small], dtype=z.dtype)
        scatters[small] = when(near | limits.history, lambda: term.scatter(frame, z, small), even)
        return term.expand_at(frame, z, scatters)

    def _step(self, term: Any, frame: Any, local: Expansion, memory: _Memory) -> Step:
        large, small = 1 - frame.smaller, frame.smaller
        plain = _plain(frame, local, large)
        step = stride(memory.step, memory.plain, plain, 1) * plain
        frame, z = _moved(frame, memory.z, large, step)
        local = term.expand_at(frame, z, {small: term.scatter(frame, z, small)})
        slope, other = linalg.dot(frame.unit, local.gradient), _plain(frame, local, small)
        size = linalg.norm(step) + linalg.norm(other)
        frame, z = _moved(frame, z, small, other)
        if not term.scale_invariant:
            log_scale = jnp.clip(linalg.ratio(-slope, local.stretch), -1, 1)
            frame, z = frame.scaled(log_scale), z * jnp.exp(-log_scale)
            size += 2 * jnp.abs(log_scale)
        return Step(frame, _Memory(z, step, plain), size)
