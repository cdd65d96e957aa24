"""Geodesically convex sets of scatter matrices, for `structure=`.

A structure has fewer parameters than a q x q matrix, and so needs far fewer rows. It confines the
scatter, not the centre. A penalty's target must have it too.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ._base import inputs, lapack, linalg
from ._base.trees import is_concrete
from ._terms.kronecker import as_matrices, partial_trace
from ._terms.structure import Invariant, Structure, parameters

__all__ = ["Blocks", "Circulant", "Kronecker", "Persymmetric", "Structure", "Symmetry"]

# A group's average must be a projection to well within the solvers' tolerance.
_EXACT = 1e-10


def _require_columns(structure: Structure, size: int, q: int) -> None:
    if size != q:
        raise ValueError(
            f"This `{type(structure).__name__}` is for {size} columns, but the rows have {q}."
            + " Flatten each matrix into a row: `x.reshape(n, a * b)`."
            * isinstance(structure, Kronecker)
        )


@dataclasses.dataclass(frozen=True)
class Kronecker(Structure):
    """S = kron(S1, S2), for rows that are a x b matrices in C order.

    S1 is a x a and S2 is b x b; `Fit.factors` has them. The fit works on these two alone.

    Parameters
    ----------
    a, b : int
    """

    a: int
    b: int
    _is_dense = False

    def __post_init__(self) -> None:
        for name in ("a", "b"):
            size = getattr(self, name)
            if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 1:
                raise ValueError(f"`{name}` must be a positive integer, but is {size!r}.")
            object.__setattr__(self, name, int(size))

    def _check(self, q: int, is_complex: bool) -> None:
        _require_columns(self, self.a * self.b, q)

    def _parameters(self, q: int, is_complex: bool) -> int:
        return parameters(self.a, is_complex) + parameters(self.b, is_complex) - 1

    def _rank(self, rows: Array, q: int, is_complex: bool) -> Array:
        return jnp.minimum(rows * self.b, self.a) * jnp.minimum(rows * self.a, self.b)

    def _isolates(self, columns: Array) -> Array:
        table = columns.reshape(self.a, self.b)
        return jnp.any(jnp.all(table, axis=0)) | jnp.any(jnp.all(table, axis=1))

    def _factors(self, matrix: Array) -> tuple[Array, Array]:
        """The partial traces, scaled so that they give back a Kronecker product."""
        table = matrix.reshape(self.a, self.b, self.a, self.b)
        first, second = jnp.trace(table, axis1=1, axis2=3), jnp.trace(table, axis1=0, axis2=2)
        return first / jnp.sum(linalg.diagonal(first)), second

    def _nearest(self, matrix: Array) -> Array:
        if matrix.ndim == 2:
            return jnp.kron(*self._factors(matrix))
        logs = jnp.log(jnp.real(matrix)).reshape(self.a, self.b)
        return jnp.exp(jnp.mean(logs, 1)[:, None] + jnp.mean(logs, 0) - jnp.mean(logs)).ravel()

    def _spectrum(self, rows: Array, weights: Array) -> Array:
        z = as_matrices(rows, (self.a, self.b))
        first, second = (
            lapack.eigh(partial_trace(z * weights[:, None], z, k))[0] for k in (True, False)
        )
        return jnp.sort(jnp.outer(first / jnp.sum(first), second).ravel())


@dataclasses.dataclass(frozen=True, init=False)
class Blocks(Invariant):
    """Columns with different labels are uncorrelated: S is block diagonal, up to their order.

    Parameters
    ----------
    labels : sequence of length q
        Integers or strings, by position.
    """

    labels: tuple[Any, ...]

    def __init__(self, labels: ArrayLike) -> None:
        values = np.asarray(labels, object) if is_concrete(labels) else np.zeros(0)
        if values.ndim != 1 or values.size == 0:
            raise ValueError("`labels` must be a concrete sequence with one label for each column.")
        plain = [v.item() if isinstance(v, np.generic) else v for v in values.tolist()]
        for v in plain:
            if not (isinstance(v, int | str) or (isinstance(v, float) and v.is_integer())):
                raise ValueError(f"Each of `labels` must be an integer or a string, not {v!r}.")
        object.__setattr__(
            self, "labels", tuple(v if isinstance(v, str) else int(v) for v in plain)
        )

    @property
    def _codes(self) -> np.ndarray:
        places = {label: k for k, label in enumerate(dict.fromkeys(self.labels))}
        return np.array([places[label] for label in self.labels], np.int32)

    def _check(self, q: int, is_complex: bool) -> None:
        _require_columns(self, len(self.labels), q)

    def _parameters(self, q: int, is_complex: bool) -> int:
        return sum(parameters(int(size), is_complex) for size in np.bincount(self._codes))

    def _rank(self, rows: Array, q: int, is_complex: bool) -> Array:
        return jnp.sum(
            jnp.minimum(rows[..., None], np.bincount(self._codes).astype(rows.dtype)), -1
        )

    def _average(self, matrix: Array) -> Array:
        codes = jnp.asarray(self._codes)
        return jnp.where(codes[:, None] == codes, matrix, 0)

    def _average_diagonal(self, diagonal: Array) -> Array:
        return diagonal

    def _overlaps(self, directions: Array) -> Array:
        members = self._codes[:, None] == np.unique(self._codes)
        return jnp.sum((linalg.abs2(directions) @ members) ** 2, axis=1)

    def _factor(self, matrix: Array) -> Array:
        return lapack.cholesky(matrix)


@dataclasses.dataclass(frozen=True)
class Persymmetric(Invariant):
    """S = J conj(S) J, where J reverses the columns.

    A stationary series has it, and so does an array of sensors that is symmetric about its middle.
    """

    def _parameters(self, q: int, is_complex: bool) -> int:
        if is_complex:
            return parameters(q, False)
        return parameters(q // 2, False) + parameters(q - q // 2, False)

    def _rank(self, rows: Array, q: int, is_complex: bool) -> Array:
        if is_complex:
            return jnp.minimum(2 * rows, q)
        return jnp.minimum(rows, q // 2) + jnp.minimum(rows, q - q // 2)

    def _average(self, matrix: Array) -> Array:
        return (matrix + jnp.conj(matrix[::-1, ::-1])) / 2

    def _average_diagonal(self, diagonal: Array) -> Array:
        return (diagonal + diagonal[::-1]) / 2

    def _overlaps(self, directions: Array) -> Array:
        return (1 + linalg.abs2(jnp.sum(directions * directions[:, ::-1], axis=1))) / 2


@dataclasses.dataclass(frozen=True)
class Circulant(Invariant):
    """S[i, j] depends only on (i - j) mod q, as for sensors on a ring or a periodic series."""

    def _parameters(self, q: int, is_complex: bool) -> int:
        return q if is_complex else q // 2 + 1

    def _rank(self, rows: Array, q: int, is_complex: bool) -> Array:
        return q * jnp.minimum(rows, 1)

    def _average(self, matrix: Array) -> Array:
        q = len(matrix)
        index = jnp.arange(q)
        lags = jnp.mean(jnp.asarray(matrix)[(index[:, None] + index) % q, index], axis=1)
        return lags[(index[:, None] - index) % q]

    def _average_diagonal(self, diagonal: Array) -> Array:
        return jnp.full_like(diagonal, jnp.mean(diagonal))

    def _overlaps(self, directions: Array) -> Array:
        return jnp.sum(linalg.abs2(jnp.fft.fft(directions, norm="ortho")) ** 2, axis=1)


def _group(matrices: Any) -> np.ndarray:
    """The distinct matrices, if they are unitary and closed under products."""
    if not is_concrete(matrices):
        raise TypeError("`matrices` cannot be traced. Build the `Symmetry` outside jit.")
    group = np.asarray(inputs.as_numbers(matrices, "matrices"))
    if group.ndim != 3 or group.shape[1] != group.shape[2] or group.size == 0:
        raise ValueError(f"`matrices` must have shape (count, q, q), but has {group.shape}.")
    group = group.astype(complex) if np.any(np.imag(group)) else np.real(group).astype(float)
    precision = "If they are rounded, compute them in float64."
    errors = np.abs(group @ group.conj().mT - np.eye(group.shape[1])).max(axis=(1, 2))
    if not errors[worst := np.argmax(errors)] <= _EXACT:
        raise ValueError(
            f"`matrices` must be unitary, but U U^H differs from I by {errors[worst]:.2g} for "
            f"matrix {worst}. {precision}"
        )
    # A matrix is known by what it does to one vector in general position.
    images = group @ np.random.default_rng(0).standard_normal(group.shape[1])
    scale = np.sqrt(np.sum(np.abs(images[0]) ** 2))

    def places(vectors: np.ndarray) -> np.ndarray:
        nearest = np.argmax(np.real(vectors @ images.conj().T) > scale**2 * (1 - 1e-12), axis=1)
        close = np.abs(images[nearest] - vectors).max(axis=1) <= _EXACT * scale
        return np.where(close, nearest, -1)

    for i, matrix in enumerate(group):
        if np.any(missing := places(images @ matrix.T) < 0):
            raise ValueError(
                f"`matrices` form no group: the product of matrices {i} and {np.argmax(missing)} "
                f"is not among them. List every element, the identity too. {precision}"
            )
    return group[np.unique(places(images))]


class Symmetry(Invariant):
    """S = U S U^H for every U in a finite group of unitary matrices.

    Parameters
    ----------
    matrices : array of shape (count, q, q)
        Every element of the group, the identity too, accurate to 1e-10.
    """

    matrices: np.ndarray

    def __init__(self, matrices: ArrayLike) -> None:
        group = _group(matrices)
        group.flags.writeable = False
        object.__setattr__(self, "matrices", group)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Symmetry) and np.array_equal(self.matrices, other.matrices)

    def __hash__(self) -> int:
        return hash(self.matrices.shape)

    def __repr__(self) -> str:
        count, q, _ = self.matrices.shape
        return f"Symmetry({count} matrices of {q} x {q})"

    def _like(self, like: Array) -> np.ndarray:
        real = jnp.finfo(like.dtype).dtype
        return self.matrices.astype(np.result_type(real, self.matrices.flat[0].item()))

    def _check(self, q: int, is_complex: bool) -> None:
        _require_columns(self, self.matrices.shape[1], q)
        if np.iscomplexobj(self.matrices) and not is_complex:
            raise TypeError("The `Symmetry` is complex but the rows are real. Pass `x + 0j`.")

    def _parameters(self, q: int, is_complex: bool) -> int:
        # The multiplicity of the trivial representation, from the characters.
        squares = np.abs(np.einsum("gii->g", self.matrices)) ** 2
        swapped = np.real(np.einsum("gij,gji->g", self.matrices, self.matrices))
        return round(np.mean(squares if is_complex else (squares + swapped) / 2))

    def _rank(self, rows: Array, q: int, is_complex: bool) -> Array:
        table = jnp.asarray(_ranks(self, is_complex), rows.dtype)
        return table[jnp.clip(rows, 0, len(table) - 1).astype(jnp.int32)]

    def _average(self, matrix: Array) -> Array:
        group = self._like(matrix)
        return jnp.einsum("gij,gkj->ik", group @ matrix, group.conj()) / len(group)

    def _average_diagonal(self, diagonal: Array) -> Array:
        if np.all(np.sum(np.abs(self.matrices) > _EXACT, axis=2) == 1):
            return np.mean(np.abs(self._like(diagonal)) ** 2, axis=0) @ diagonal
        return self._average(jnp.diag(diagonal))

    def _overlaps(self, directions: Array) -> Array:
        images = jnp.einsum("gij,nj->gni", self._like(directions), directions)
        return jnp.mean(linalg.abs2(jnp.sum(jnp.conj(directions) * images, axis=2)), axis=0)


@functools.lru_cache(maxsize=16)
def _ranks(symmetry: Symmetry, is_complex: bool) -> list[int]:
    """The dimension that the images of 0, 1, 2, ... random rows span, until it is q."""
    rng, q = np.random.default_rng(0), symmetry.matrices.shape[1]
    ranks, basis = [0], np.zeros((0, q))
    while len(basis) < q:
        row = rng.standard_normal(q) + (1j * rng.standard_normal(q) if is_complex else 0)
        stack = np.concatenate([basis, symmetry.matrices @ row])
        _, values, right = np.linalg.svd(stack, full_matrices=False)
        basis = right[values > 1e-8 * values[0]]
        ranks.append(len(basis))
    return ranks
