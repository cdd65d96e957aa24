"""Several matrices as the blocks of one, so that the solvers move them together."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import lapack, linalg
from .frame import Frame


def split(matrix: Array, sizes: Sequence[int]) -> list[Array]:
    """The blocks on the diagonal."""
    ends = np.cumsum(sizes)
    return [matrix[..., e - n : e, e - n : e] for n, e in zip(sizes, ends, strict=True)]


def joined(blocks: Sequence[Array]) -> Array:
    """The block diagonal matrix."""
    ends, batch = np.cumsum([b.shape[-1] for b in blocks]), [(0, 0)] * (blocks[0].ndim - 1)
    widths = [(e - b.shape[-1], ends[-1] - e) for b, e in zip(blocks, ends, strict=True)]
    return jnp.concatenate(
        [jnp.pad(b, [*batch, w]) for b, w in zip(blocks, widths, strict=True)], -2
    )


def _each(function: Callable[[Array], Any], blocks: list[Array]) -> list[Any]:
    """`function` of every block. Blocks of one size share a kernel."""
    found: dict[int, Any] = {}
    for size in sorted({len(block) for block in blocks}):
        places = [k for k, block in enumerate(blocks) if len(block) == size]
        results = jax.vmap(function)(jnp.stack([blocks[k] for k in places]))
        found |= {k: jax.tree.map(lambda a, i=i: a[i], results) for i, k in enumerate(places)}
    return [found[k] for k in range(len(blocks))]


class BlockFrame(Frame):
    """A block diagonal factor, in which block k stands for `copies[k]` equal ones.

    As with `rest`, a generator's block is scaled by the root of that number. Generators are
    orthogonal to the `fixed` ones, each given as a multiple of I for every block.
    """

    sizes: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    copies: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    fixed: tuple[tuple[int, ...], ...] = eqx.field(static=True, kw_only=True)
    is_confined = True

    @classmethod
    def identity(cls, like: Array, sizes: Any, copies: Any, fixed: Any) -> Any:
        eye, zero = (
            jnp.eye(sum(sizes), dtype=like.dtype),
            jnp.zeros((), jnp.finfo(like.dtype).dtype),
        )
        return cls(eye, eye, zero, sizes=sizes, copies=copies, fixed=fixed)

    @property
    def block_sizes(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def q(self) -> int:
        return int(np.dot(self.sizes, self.copies))

    @property
    def counts(self) -> np.ndarray:
        return np.repeat(self.copies, self.sizes).astype(self.logdet.dtype)

    def weigh(self, matrix: Array, power: float = 0.5) -> Array:
        labels = jnp.asarray(np.repeat(np.arange(len(self.sizes)), self.sizes))
        return jnp.where(labels[:, None] == labels, matrix * self.counts**power, 0)

    def project(self, generator: Array) -> Array:
        generator = self.average(generator)
        if not self.fixed:
            return generator
        units = np.repeat(self.fixed, self.sizes, axis=1) * np.sqrt(self.counts)
        units = (units / np.sqrt(np.sum(units**2, axis=1, keepdims=True))).astype(self.logdet.dtype)
        return generator - (units @ linalg.diagonal(generator)) @ units * linalg.identity(generator)

    def eigh(self, matrix: Array) -> Sequence[Array]:
        values, vectors = zip(*_each(lapack.eigh, split(matrix, self.sizes)), strict=True)
        return jnp.concatenate(values), joined(vectors)

    def of_blocks(self, frames: Sequence[Frame]) -> Any:
        """The frame with these blocks."""
        return self._with(
            factor=joined([frame.factor for frame in frames]),
            whitener=joined([frame.whitener for frame in frames]),
            logdet=jnp.asarray(sum(n * f.logdet for n, f in zip(self.copies, frames, strict=True))),
        )

    def at(self, factor: Array) -> Frame:
        return self.of_blocks(_each(Frame.from_factor, split(factor, self.sizes)))
