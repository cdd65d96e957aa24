"""A scatter matrix held as a Kronecker product. All methods broadcast over leading axes."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.graded import unitary_factor
from .._run.resources import check_room
from .._terms.frame import CholeskyFactor, Frame
from .scatter import Dense, Precision, Scatter


def _kron(first: Array, second: Array) -> Array:
    q = first.shape[-1] * second.shape[-1]
    check_room(
        2.0 * first.size * second.shape[-1] ** 2 * first.dtype.itemsize,
        f"A dense matrix at q = {q:,}",
        "Use `factors`, `mahalanobis`, `whiten` and `logdet`, which never form it.",
    )
    product = first[..., :, None, :, None] * second[..., None, :, None, :]
    return product.reshape(*first.shape[:-2], q, q)


def _outer(first: Array, second: Array) -> Array:
    """The Kronecker product of two vectors."""
    return (first[..., :, None] * second[..., None, :]).reshape(*first.shape[:-1], -1)


def _applied(first: Array, second: Array, rows: Array) -> Array:
    """kron(first, second) x for every row."""
    table = rows.reshape(*rows.shape[:-1], first.shape[-1], second.shape[-1])
    table = table @ second.mT[..., None, :, :]
    table = first[..., None, :, :] @ table
    return table.reshape(*table.shape[:-2], -1)


class Product(Scatter):
    """S = kron(S1, S2), where S1 has determinant 1."""

    first: Dense
    second: Dense
    q: int = eqx.field(static=True)

    @staticmethod
    def of(first: Dense, second: Dense) -> "Product":
        level = first.logdet / first.q
        second = second.scaled(level)
        return Product(first.q * second.logdet, first.scaled(-level), second, first.q * second.q)

    def first_matrix(self) -> Array:
        return self.first.matrix()

    def second_matrix(self) -> Array:
        return self.second.matrix()

    def matrix(self) -> Array:
        return _kron(self.first.matrix(), self.second.matrix())

    def inverse(self) -> Array:
        return _kron(self.first.inverse(), self.second.inverse())

    def precision(self, missing: Array | None = None) -> Precision:
        first, second = self.first.inverse(), self.second.inverse()
        return Precision(
            lambda x: _applied(first, second, x),
            lambda j: _outer(first.T[j // len(second)], second.T[j % len(second)]),
            _outer(linalg.diagonal(first), linalg.diagonal(second)),
        )

    def distances(self, rows: Array) -> Array:
        return linalg.abs2(_applied(self.first.whitener, self.second.whitener, rows)).sum(-1)

    def whiten(self, rows: Array) -> Array:
        first, second = self.first.whitener, self.second.whitener
        left, right = (linalg.adjoint(unitary_factor(w)) for w in (first, second))
        return _applied(left, right, _applied(first, second, rows))

    def diagonal(self) -> Array:
        return _outer(self.first.diagonal(), self.second.diagonal())

    def components(self, k: int) -> tuple[Array, Array]:
        """Each is a product of one component of each factor."""
        (u, left), (v, right) = (s.components(min(k, s.q)) for s in (self.first, self.second))
        values, places = jax.lax.top_k(jnp.outer(u, v).ravel(), k)
        return values, (left[:, None, places // len(v)] * right[:, places % len(v)]).reshape(-1, k)

    def log_trace(self) -> Array:
        return self.first.log_trace() + self.second.log_trace()

    def scaled(self, log_scale: Array) -> "Product":
        logdet = self.logdet + self.q * log_scale
        return Product(logdet, self.first, self.second.scaled(log_scale), self.q)

    def coloured(self, root: CholeskyFactor) -> "Product":
        """`root` is diagonal or a Cholesky factor, so a Kronecker product as its target is."""
        a, b = self.first.q, self.second.q
        if root.is_diagonal:
            table = root.forward.reshape(a, b)
            roots = [CholeskyFactor.of(part**2) for part in (table[:, 0] / table[0, 0], table[0])]
        else:
            table = root.forward.reshape(a, b, a, b)
            lowers = table[:, 0, :, 0] / table[0, 0, 0, 0], table[0, :, 0, :]
            roots = [
                CholeskyFactor(f.factor, f.whitener, f.logdet, False)
                for f in map(Frame.from_lower, lowers)
            ]
        return Product.of(self.first.coloured(roots[0]), self.second.coloured(roots[1]))
