"""The `Structure` interface: a geodesically convex set of matrices to which a fit is confined."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg, matrix_functions
from .frame import CholeskyFactor, Frame
from .term import Term


def parameters(q: int, is_complex: bool) -> int:
    """The real dimension of the Hermitian q x q matrices."""
    return q * q if is_complex else q * (q + 1) // 2


@dataclasses.dataclass(frozen=True)
class Structure:
    """The base of the classes in `gcvx.structures`. By itself it allows every matrix."""

    _is_dense: ClassVar[bool] = True  # whether a fit may form q x q matrices

    def _check(self, q: int, is_complex: bool) -> None:
        """Raise unless the structure suits such rows."""

    def _parameters(self, q: int, is_complex: bool) -> int:
        """The dimension of the set."""
        return parameters(q, is_complex)

    def _share(self, q: int, is_complex: bool) -> float:
        """Its share in a free matrix's parameters, by which the rule for alpha is multiplied."""
        return self._parameters(q, is_complex) / parameters(q, is_complex)

    def _rank(self, rows: Array, q: int, is_complex: bool) -> Array:
        """How many dimensions of S that many rows in general position hold away from zero."""
        return jnp.minimum(rows, q)

    def _isolates(self, columns: Array) -> Array:
        """Whether S can shrink along some of the marked columns and along nothing else."""
        return jnp.any(columns)

    def _nearest(self, matrix: Array) -> Array:
        """A member of the set near a matrix, or near the diagonal one that a vector stands for."""
        return matrix

    def _root(self, target: Array) -> CholeskyFactor:
        """A factor of a member, such that whitening by it keeps the set."""
        return CholeskyFactor.of(target)

    def _spectrum(self, rows: Array, weights: Array) -> Array:
        """The ascending eigenvalues of the member nearest to the sum of w_i x_i x_i^H."""
        return lapack.eigh(self._nearest(linalg.outer_sum(rows, weights)))[0]

    def _holds(self, target: Any) -> Array:
        """Whether a target is a member. One that is yet to be estimated will be made one."""
        if target is None or isinstance(target, str) or self == FREE:
            return jnp.asarray(True)
        near = self._nearest(target := jnp.asarray(target))
        target = jnp.diag(target) if near.ndim > target.ndim else target
        scale = jnp.sqrt(jnp.abs(target) if target.ndim == 1 else linalg.diagonal(target))
        scale = scale**2 if target.ndim == 1 else jnp.outer(scale, scale)
        return jnp.all(jnp.abs(near - target) <= linalg.by_precision(target, 1e-6, 1e-4) * scale)

    def _conformed(self, term: Term) -> Term:
        """`term`, with each target replaced by the nearest member."""
        if term._parts():
            return term._map(self._conformed)
        target = next(iter(term._targets()), None)
        return term if target is None else term._retargeted(self._nearest(target))


FREE = Structure()


def as_structure(structure: Any) -> Structure:
    if not (structure is None or (isinstance(structure, Structure) and structure != FREE)):
        raise TypeError(
            "`structure` must be None or one of `gcvx.structures`, such as `Kronecker(4, 8)` or "
            f"`Persymmetric()`, not {structure!r}."
        )
    return structure or FREE


class Invariant(Structure):
    """The matrices that a group leaves unchanged. They form an algebra, which holds B and A too."""

    def _average(self, matrix: Array) -> Array:
        """The mean over the group, which is the orthogonal projection onto the algebra."""
        raise NotImplementedError

    def _average_diagonal(self, diagonal: Array) -> Array:
        """The same for a diagonal matrix: as a vector, if the result is always diagonal."""
        raise NotImplementedError

    def _overlaps(self, directions: Array) -> Array:
        """|average of y y^H|^2 for each row y."""
        raise NotImplementedError

    def _factor(self, matrix: Array) -> Array:
        """A factor in the algebra."""
        return matrix_functions.root(matrix)

    def _nearest(self, matrix: Array) -> Array:
        return self._average(matrix) if matrix.ndim == 2 else self._average_diagonal(matrix)

    def _isolates(self, columns: Array) -> Array:
        shares = self._average_diagonal(1.0 * columns)
        return jnp.any((shares if shares.ndim == 1 else linalg.diagonal(shares)) > 1 - 1e-5)

    def _frame(self, factor: Array) -> "InvariantFrame":
        found = Frame.from_factor(self._average(factor))
        return InvariantFrame(found.factor, found.whitener, found.logdet, structure=self)

    def _root(self, target: Array) -> CholeskyFactor:
        if target.ndim == 1:
            return CholeskyFactor.of(target)
        frame = self._frame(self._factor(target))
        return CholeskyFactor(frame.factor, frame.whitener, frame.logdet, False)


class InvariantFrame(Frame):
    """A factor B in the algebra. B exp(A) B^H is then invariant exactly when A is."""

    structure: Invariant = eqx.field(static=True, kw_only=True)
    is_confined = True

    def average(self, matrix: Array) -> Array:
        return self.structure._average(matrix)

    def at(self, factor: Array) -> Frame:
        return self.structure._frame(factor)

    def congruent(self, middle: Array) -> Frame:
        return self.at(self.factor @ self.structure._factor(middle))
