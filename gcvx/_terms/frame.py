"""A point S = B B^H, held as the factor B together with its inverse."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import lapack, linalg
from .._base.linalg import adjoint
from .._base.trees import Node, replaced


class CholeskyFactor(Node):
    """A factor R of a target T = R R^H, and its inverse. Diagonal ones are held as vectors."""

    forward: Array
    inverse: Array
    logdet: Array
    is_diagonal: bool = eqx.field(static=True)

    @staticmethod
    def of(target: Array) -> "CholeskyFactor":
        if target.ndim == 1:
            root = jnp.sqrt(jnp.real(target))
            return CholeskyFactor(root, 1 / root, 2 * jnp.sum(jnp.log(root)), True)
        frame = Frame.of(target)
        return CholeskyFactor(frame.factor, frame.whitener, frame.logdet, False)

    def _times(self, matrix: Array, rows: Array) -> Array:
        if self.is_diagonal:
            return rows * matrix[..., None, :]
        return rows @ matrix.mT

    def whiten(self, rows: Array) -> Array:
        """R^-1 x for every row."""
        return self._times(self.inverse, rows)

    def colour(self, rows: Array) -> Array:
        """R x for every row."""
        return self._times(self.forward, rows)

    def inverted(self) -> "CholeskyFactor":
        return CholeskyFactor(self.inverse, self.forward, -self.logdet, self.is_diagonal)

    def transposed(self) -> "CholeskyFactor":
        if self.is_diagonal:
            return self
        return CholeskyFactor(self.forward.mT, self.inverse.mT, self.logdet, False)


class Frame(Node):
    """The factor B, the whitener B^-1 and log det S.

    With `rest` > 0 the matrices are block diagonal, and their last coordinate stands for `rest`
    dimensions that share one eigenvalue. A generator's last entry is then scaled by sqrt(rest), so
    that plain inner products and norms are those of the full space.

    A subclass confines S to a geodesically convex set, by projecting the generators.
    """

    factor: Array
    whitener: Array
    logdet: Array
    rest: int = eqx.field(static=True, default=0)
    inverted: bool = eqx.field(static=True, default=False)
    is_confined: ClassVar[bool] = False  # whether a term's G and H need that projection

    @staticmethod
    def of(scatter: Array) -> "Frame":
        return Frame.from_lower(lapack.cholesky(scatter))

    @staticmethod
    def from_lower(lower: Array) -> "Frame":
        return Frame(lower, lapack.invert_lower(lower), linalg.triangular_logdet(lower))

    @staticmethod
    def from_factor(factor: Array, rest: int = 0) -> "Frame":
        # Pivoting on equilibrated rows keeps the inverse accurate whatever the columns' units.
        lengths = jnp.sqrt(jnp.sum(linalg.abs2(factor), axis=1))
        inverse, logdet = lapack.invert(factor / lengths[:, None])
        whitener, logdet = inverse / lengths, 2 * (logdet + jnp.sum(jnp.log(lengths)))
        if rest:
            logdet += 2 * (rest - 1) * jnp.log(lengths[-1])
        return Frame(factor, whitener, logdet, rest)

    @property
    def size(self) -> int:
        return self.factor.shape[-1]

    @property
    def block_sizes(self) -> tuple[int, ...]:
        return (self.size - 1, 1) if self.rest else (self.size,)

    @property
    def q(self) -> int:
        return self.size + max(self.rest - 1, 0)

    @property
    def counts(self) -> np.ndarray:
        """How many dimensions each coordinate stands for."""
        counts = np.ones(self.size, self.logdet.dtype)
        counts[-1] = max(self.rest, 1)
        return counts

    @property
    def unit(self) -> Array:
        """The generator of scaling: the identity of the full space."""
        return self.weigh(linalg.identity(self.factor))

    def trace(self, matrix: Array) -> Array:
        return jnp.sum(linalg.diagonal(matrix) * self.counts)

    def weigh(self, matrix: Array, power: float = 0.5) -> Array:
        """Turn a block diagonal matrix into a generator, or back with `power=-0.5`."""
        if not self.rest:
            return matrix
        last = jnp.arange(self.size) == self.size - 1
        scale = jnp.where(last, self.rest**power, 1).astype(self.logdet.dtype)
        return jnp.where(last[:, None] == last, matrix * scale, 0)

    def average(self, matrix: Array) -> Array:
        """The orthogonal projection onto the algebra of matrices in which B lies."""
        return self.weigh(matrix, 0.0)

    def project(self, generator: Array) -> Array:
        """The same onto the generators along which S may move."""
        return self.average(generator)

    def at(self, factor: Array) -> "Frame":
        """A frame of the same kind, derived from the factor alone so that nothing drifts."""
        return Frame.from_factor(factor, self.rest)

    def congruent(self, middle: Array) -> "Frame":
        """The frame of B `middle` B^H, for a B that is lower triangular if it may be."""
        return Frame.from_lower(linalg.product(self.factor, lapack.cholesky(middle, False)))

    def _with(self, factor: Array, whitener: Array, logdet: Array) -> Any:
        return replaced(self, factor=factor, whitener=whitener, logdet=logdet)

    def along_unit(self, generator: Array) -> Array:
        """<I, A>, which is the generator's trace in the full space."""
        return jnp.sum(linalg.diagonal(generator) * np.sqrt(self.counts))

    def traceless(self, generator: Array) -> Array:
        return generator - self.along_unit(generator) / self.q * self.unit

    def eigh(self, matrix: Array) -> Sequence[Array]:
        """An eigendecomposition that keeps the block structure."""
        if not self.rest:
            return lapack.eigh(matrix)
        values, vectors = lapack.eigh(matrix[:-1, :-1])
        vectors = jnp.pad(vectors, (0, 1)).at[-1, -1].set(1)
        return jnp.append(values, jnp.real(matrix[-1, -1])), vectors

    def times(self, change: Array, inverse: Array, logdet: Array) -> "Frame":
        """The frame of B E, given E, its inverse and log det(E E^H)."""
        return self._with(self.factor @ change, inverse @ self.whitener, self.logdet + logdet)

    def move(self, basis: Array, logs: Array) -> "Frame":
        """The frame of B U D(exp(logs)) U^H B^H."""
        half = jnp.exp(logs / 2)
        return self.times(basis * half, adjoint(basis / half), jnp.sum(logs * self.counts))

    def scaled(self, log_scale: Array) -> "Frame":
        half = jnp.exp(log_scale / 2)
        return self._with(
            self.factor * half, self.whitener / half, self.logdet + self.q * log_scale
        )

    def tangent(self, generator: Array) -> "Frame":
        """The derivative of the frame along B exp(t A) B^H."""
        a = self.weigh(generator, -0.5)
        return self._with(self.factor @ a / 2, -a @ self.whitener / 2, self.trace(a))

    def coloured(self, root: CholeskyFactor) -> "Frame":
        """The frame of R S R^H."""
        factor = root.colour(self.factor.T).T
        whitener = root.transposed().whiten(self.whitener)
        return Frame(factor, whitener, self.logdet + root.logdet, self.rest, self.inverted)

    def flipped(self) -> "Frame":
        """Ask the terms below to invert S, each after whitening by its own target."""
        return dataclasses.replace(self, inverted=not self.inverted)

    def seen_from(self, target: Array | None) -> "Frame":
        """What a term with this target works on: whitened by it, then inverted if so asked."""
        frame = self if target is None else self.coloured(CholeskyFactor.of(target).inverted())
        if not self.inverted:
            return frame
        return Frame(adjoint(frame.whitener), adjoint(frame.factor), -frame.logdet, self.rest)

    def diagonals(self) -> tuple[Array, Array]:
        """The diagonals of S and of its inverse."""
        return jnp.sum(linalg.abs2(self.factor), -1), jnp.sum(linalg.abs2(self.whitener), -2)

    def condition(self) -> Array:
        """A lower bound on the condition number that rounding acts on.

        A dense matrix loses nothing to its columns' units, so there it is the largest variance
        inflation factor.
        """
        variances, precisions = self.diagonals()
        if self.rest:
            return jnp.max(variances) * jnp.max(precisions)
        return jnp.max(variances * precisions)

    @property
    def unit_norm(self) -> float:
        return math.sqrt(self.q)
