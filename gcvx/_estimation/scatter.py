"""Two ways to hold a scatter matrix. All methods broadcast over leading axes."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._base import arrays, graded, lapack, linalg, matrix_functions
from .._base.autodiff import shortcut
from .._base.linalg import Array, adjoint, namespace
from .._base.trees import frozen, replaced, when
from .._run.padding import resized
from .._run.resources import check_room
from .._terms.frame import CholeskyFactor, Frame
from .components import leading

# Up to this q, components that the iteration cannot resolve come from the dense matrix.
_MOST_FORMED = 2048


def _mirror(a: Array) -> Array:
    return a.mT


def _with_fixed_phase(values: Array, vectors: Array) -> tuple[Array, Array]:
    """Each vector's largest entry is made positive."""
    largest = jnp.take_along_axis(vectors, jnp.argmax(jnp.abs(vectors), axis=0)[None], 0)
    return values, vectors * (jnp.abs(largest) / largest)


class Precision(NamedTuple):
    """K = S^-1, which need not be formed."""

    times: Callable[[Array], Array]  # K x for every row
    columns: Callable[[Array], Array]  # those of the given numbers, as rows
    diagonal: Array

    @staticmethod
    def of(inverse: Array) -> "Precision":
        return Precision(lambda x: x @ inverse.T, lambda j: inverse.T[j], linalg.diagonal(inverse))


class Scatter(eqx.Module):
    """A positive definite matrix S, in whatever form is cheapest."""

    logdet: Array

    def matrix(self) -> Array:
        raise NotImplementedError

    def inverse(self) -> Array:
        raise NotImplementedError

    def distances(self, rows: Array) -> Array:
        """x^H S^-1 x for every row."""
        raise NotImplementedError

    def precision(self, missing: Array | None = None) -> Precision:
        """Of one matrix; if it `marginalises`, that of the columns that are not `missing`."""
        return Precision.of(self.inverse())

    @property
    def marginalises(self) -> bool:
        """Whether `precision` takes a row's gaps, at a cost that is linear in q."""
        return False

    def log_trace(self) -> Array:
        """Of one solution in working coordinates."""
        raise NotImplementedError

    def scaled(self, log_scale: Array) -> "Scatter":
        raise NotImplementedError

    def coloured(self, root: CholeskyFactor) -> "Scatter":
        """R S R^H."""
        raise NotImplementedError

    def by_column(self, log_scales: Array) -> "Scatter":
        """With each variance scaled and the correlations kept, if the form can hold that."""
        return self

    def lifted(self, basis: Array) -> "Scatter":
        """From coordinates in an orthonormal `basis`, and one for the rest, to the full space."""
        raise NotImplementedError

    def for_rows(self, length: Callable[[int], int]) -> "Scatter":
        """The same, with any axis that runs over the rows padded or cut to `length(rows)`."""
        return self

    def whiten(self, rows: Array) -> Array:
        """S^(-1/2) x for every row."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        return linalg.diagonal(self.matrix())

    def _factor(self) -> Array:
        """A B with S = B B^H."""
        return lapack.cholesky(self.matrix())

    def components(self, k: int) -> tuple[Array, Array]:
        """The k largest eigenvalues of one matrix, and their vectors as columns."""
        matrix = self.matrix()
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
        found = graded.spectrum(*frozen((matrix, self._factor())), k)
        values, vectors, *_ = matrix_functions.decompose(True, matrix, *found)
        return _with_fixed_phase(values[: -k - 1 : -1], vectors[:, : -k - 1 : -1])


class Dense(Scatter):
    """S = B B^H."""

    factor: Array
    whitener: Array
    q: int = eqx.field(static=True)

    @staticmethod
    def of(frame: Frame) -> "Dense":
        return Dense(frame.logdet, frame.factor, frame.whitener, frame.q)

    def matrix(self) -> Array:
        return linalg.hermitian(self.factor @ adjoint(self.factor))

    def inverse(self) -> Array:
        return linalg.hermitian(adjoint(self.whitener) @ self.whitener)

    def distances(self, rows: Array) -> Array:
        return linalg.abs2(rows @ _mirror(self.whitener)).sum(-1)

    def _factor(self) -> Array:
        return self.factor

    def whiten(self, rows: Array) -> Array:
        return rows @ _mirror(self.whitener) @ jnp.conj(graded.unitary_factor(self.whitener))

    def diagonal(self) -> Array:
        return linalg.abs2(self.factor).sum(-1)

    def log_trace(self) -> Array:
        level = jax.lax.stop_gradient(self.logdet) / self.q
        squares = linalg.abs2(self.factor * jnp.exp(-level / 2))
        return level + jnp.log(jnp.sum(squares) + (self.q - len(squares)) * squares[-1, -1])

    def scaled(self, log_scale: Array) -> "Dense":
        half = namespace(log_scale).exp(log_scale / 2)[..., None, None]
        logdet = self.logdet + self.q * log_scale
        return Dense(logdet, self.factor * half, self.whitener / half, self.q)

    def coloured(self, root: CholeskyFactor) -> "Dense":
        return Dense.of(Frame(self.factor, self.whitener, self.logdet).coloured(root))

    def by_column(self, log_scales: Array) -> "Dense":
        units, logdet = namespace(log_scales).exp(log_scales / 2), self.logdet + log_scales.sum(-1)
        factor, whitener = self.factor * units[..., None], self.whitener / units[..., None, :]
        return Dense(logdet, factor, whitener, self.q)

    def lifted(self, basis: Array) -> "LowRank":
        log_floor = jnp.log(linalg.abs2(self.factor[-1, -1]))
        unit = self.scaled(-log_floor)
        eye = jnp.eye(basis.shape[1], dtype=basis.dtype)
        core, inverse_core = unit.matrix()[:-1, :-1] - eye, unit.inverse()[:-1, :-1] - eye
        return LowRank(self.logdet, log_floor, basis, core, inverse_core, None, self.q)


class LowRank(Scatter):
    """S = c R (I + V A V^H) R^H, whose middle has the inverse I + V C V^H.

    Either A = I or V^H V = I, so that A V^H V is Hermitian.
    """

    log_floor: Array
    columns: Array
    core: Array
    inverse_core: Array
    root: CholeskyFactor | None
    q: int = eqx.field(static=True)

    @staticmethod
    def of(columns: Array, log_units: Array) -> "LowRank":
        """U (I + V V^H) U, for a diagonal U."""
        eye, units = linalg.identity(columns), namespace(log_units).exp(log_units)
        half = arrays.whitener(eye + adjoint(columns) @ columns)
        root = CholeskyFactor(units, 1 / units, 2 * log_units.sum(), True)
        logdet = root.logdet - linalg.triangular_logdet(half)
        return LowRank(logdet, 0 * logdet, columns, eye, -adjoint(half) @ half, root, len(columns))

    @property
    def _small(self) -> Array:
        """I + A V^H V, which has the eigenvalues of S / c that are not 1."""
        gram = adjoint(self.columns) @ self.columns
        return linalg.hermitian(linalg.identity(self.core) + self.core @ gram)

    def _formed(
        self, left: Array, right: Array, log_scale: Array, root: CholeskyFactor | None
    ) -> Array:
        """R (I + `left` `right`) R^H, scaled."""
        check_room(
            3.0 * self.logdet.size * self.columns.shape[-2] ** 2 * self.columns.dtype.itemsize,
            f"A dense matrix at q = {self.q:,}",
            "Use `mahalanobis`, `whiten` and `logdet`, which never form it.",
        )
        xp = namespace(right)
        middle = xp.eye(self.columns.shape[-2], dtype=right.dtype) + left @ right
        middle *= xp.exp(log_scale)[..., None, None]
        if root is not None:
            middle = _mirror(root.colour(_mirror(adjoint(_mirror(root.colour(_mirror(middle)))))))
        return linalg.hermitian(middle)

    def matrix(self) -> Array:
        return self._formed(
            self.columns, self.core @ adjoint(self.columns), self.log_floor, self.root
        )

    # A plain product with C would square the condition number. The methods below avoid one.

    def inverse(self) -> Array:
        def formed(scatter: LowRank, left: Array, right: Array) -> Array:
            root = scatter.root
            if root is not None:
                turned = root.inverted().transposed()
                root = CholeskyFactor(
                    turned.forward.conj(), turned.inverse, turned.logdet, root.is_diagonal
                )
            return scatter._formed(left, right, -scatter.log_floor, root)

        def accurate(scatter: LowRank) -> Array:
            """With V = Q T, it is I + Q ((I + T A T^H)^-1 - I) Q^H, whose terms are at most 1."""
            basis, upper = arrays.qr(scatter.columns)
            eye = linalg.identity(basis)
            half = arrays.whitener(eye + upper @ scatter.core @ adjoint(upper))
            return formed(scatter, basis, (adjoint(half) @ half - eye) @ adjoint(basis))

        def smooth(scatter: LowRank) -> Array:
            """Q has no derivative where the columns are dependent."""
            right = lapack.solve(scatter._small, scatter.core @ adjoint(scatter.columns))
            return formed(scatter, scatter.columns, -right)

        return shortcut(accurate, smooth, self)

    @property
    def marginalises(self) -> bool:
        return self.root is None or self.root.is_diagonal

    def _observed(self, missing: Array | None) -> tuple[Array, Array, Array]:
        """For a diagonal R: the inverse of its diagonal and V, with zeros in the gaps, and C."""
        xp = namespace(self.columns)
        units = xp.exp(-self.log_floor / 2) * (1 if self.root is None else self.root.inverse)
        if missing is None:
            return xp.broadcast_to(units, self.q), self.columns, self.inverse_core
        seen = xp.where(missing[:, None], 0, self.columns)

        def marginal() -> Array:
            small = linalg.identity(self.core) + self.core @ (adjoint(seen) @ seen)
            return -arrays.solve(small, self.core)

        inverse_core = arrays.branch(missing.any(), marginal, self.inverse_core)
        return xp.where(missing, 0, units), seen, inverse_core

    def precision(self, missing: Array | None = None) -> Precision:
        if not self.marginalises:
            return super().precision()
        units, right, inverse_core = self._observed(missing)
        right, left = right.conj() * units[:, None], right @ inverse_core * units[:, None]
        return Precision(
            lambda x: units**2 * x + (x @ right) @ left.T,
            lambda j: units**2 * (namespace(j).arange(self.q) == j[:, None]) + right[j] @ left.T,
            units**2 + (left * right).real.sum(1),
        )

    def filled(self, row: Array, missing: Array) -> Array:
        """With conditional means in its gaps, if it `marginalises`."""
        units, seen, inverse_core = self._observed(missing)
        means = -self.columns @ (inverse_core @ ((units * row) @ seen.conj()))
        return namespace(means).where(missing, means / self._observed(None)[0], row)

    def distances(self, rows: Array) -> Array:
        xp = namespace(rows, self.columns)
        rows = rows if self.root is None else self.root.whiten(rows)
        rows = rows * xp.exp(-self.log_floor / 2)[..., None, None]
        # The minimum over b of |x - V b|^2 + b^H A^-1 b.
        inside = rows @ xp.conj(self.columns)
        best = -inside @ _mirror(self.inverse_core)
        padding = xp.all(self.columns == 0, axis=-2, keepdims=True)
        is_identity = (self.core == linalg.identity(self.core)) | padding
        is_identity = xp.all(is_identity, (-2, -1), keepdims=True)
        # Iterative refinement: C has a relative error of eps times the condition number.
        for _ in range(int(linalg.by_precision(rows, 1, 3))):
            descent = (rows - best @ _mirror(self.columns)) @ xp.conj(self.columns) - best
            best -= xp.where(is_identity, descent @ _mirror(self.inverse_core), 0)
        cost = xp.real(xp.conj(best) * xp.where(is_identity, best, inside - best))
        return xp.sum(linalg.abs2(rows - best @ _mirror(self.columns)), -1) + xp.sum(cost, -1)

    def whiten(self, rows: Array) -> Array:
        if (root := self.root) is None or root.is_diagonal:
            return self._whiten_by_resolvents(rows)
        whitener = _mirror(replaced(self, root=None).whiten(_mirror(root.inverse)))
        return rows @ _mirror(whitener) @ jnp.conj(graded.unitary_factor(whitener))

    def _whiten_by_resolvents(self, rows: Array) -> Array:
        """With a diagonal R, S + t^2 is G (I + U A U^H) G for a diagonal G: Woodbury's case."""
        units = self.log_floor[..., None] / 2
        units = units if self.root is None else units + jnp.log(self.root.forward)

        def resolvent(log_t: Array) -> Array:
            log_g = jnp.logaddexp(2 * units, 2 * log_t[..., None]) / 2
            u = self.columns * jnp.exp(units - log_g)[..., None]
            y, right = rows * jnp.exp(-log_g)[..., None, :], jnp.conj(u) @ _mirror(self.core)
            inverse = lapack.invert(linalg.identity(self.core) + _mirror(u) @ right)[0]
            best = y @ right @ inverse
            # Iterative refinement, as in `distances`.
            for _ in range(int(linalg.by_precision(rows, 2, 4))):
                best += ((y - best @ _mirror(u)) @ right - best) @ inverse
            return (y - best @ _mirror(u)) * jnp.exp(log_t[..., None] - log_g)[..., None, :]

        # The eigenvalues of I + V A V^H, and of its inverse, are at most 1 + |A V^H V|, or C's.
        gram = adjoint(self.columns) @ self.columns
        above, below = (
            jnp.log1p(jnp.sqrt(jnp.sum(linalg.abs2(core @ gram), (-2, -1)))) / 2
            for core in (self.core, self.inverse_core)
        )
        batch = jnp.broadcast_shapes(self.logdet.shape, rows.shape[:-2])
        like = jnp.zeros((*batch, *rows.shape[-2:]), jnp.result_type(rows, self.columns))
        return graded.by_resolvents(resolvent, units.min(-1) - below, units.max(-1) + above, like)

    def diagonal(self) -> Array:
        columns, root = self.columns, self.root
        own: Array = 1
        if root is not None:
            columns = _mirror(root.colour(_mirror(columns)))
            own = root.forward**2 if root.is_diagonal else linalg.abs2(root.forward).sum(-1)
        inside = ((columns @ self.core) * columns.conj()).real.sum(-1)
        return namespace(inside).exp(self.log_floor)[..., None] * (own + inside)

    def _times(self, vectors: Array) -> Array:
        """S / c times the columns of `vectors`."""
        root = self.root
        if root is not None:
            vectors = adjoint(root.transposed().colour(adjoint(vectors)))
        vectors += self.columns @ (self.core @ (adjoint(self.columns) @ vectors))
        return vectors if root is None else root.colour(vectors.T).T

    def components(self, k: int) -> tuple[Array, Array]:
        # Spare vectors keep the convergence fast where eigenvalues lie close together.
        block = k + 8
        if self.q <= max(6 * block, 256):
            return super().components(k)

        def fast(scatter: LowRank) -> tuple[Array, Array]:
            columns = scatter.columns
            start = linalg.scrambled(self.q * block, columns).reshape(block, -1).T
            values, vectors = leading(scatter._times, start.astype(columns.dtype), k)
            found = _with_fixed_phase(values * jnp.exp(scatter.log_floor), vectors)
            if self.q > _MOST_FORMED:
                return found
            # The iteration's tolerance is relative to the largest eigenvalue.
            resolved = values[-1] > linalg.by_precision(values, 1e-7, 1e-3) * values[0]
            return when(~resolved, lambda: Scatter.components(scatter, k), found)

        return shortcut(fast, lambda scatter: Scatter.components(scatter, k), self)

    def log_trace(self) -> Array:
        return self.log_floor + jnp.log(self.q + jnp.sum(linalg.abs2(self.columns)))

    def scaled(self, log_scale: Array) -> "LowRank":
        logdet, log_floor = self.logdet + self.q * log_scale, self.log_floor + log_scale
        return replaced(self, logdet=logdet, log_floor=log_floor)

    def for_rows(self, length: Callable[[int], int]) -> "LowRank":
        n = length(self.columns.shape[-1])
        core, inverse = (resized(resized(a, n), n, -2) for a in (self.core, self.inverse_core))
        return replaced(self, columns=resized(self.columns, n), core=core, inverse_core=inverse)

    def coloured(self, root: CholeskyFactor) -> "LowRank":
        return replaced(self, logdet=self.logdet + root.logdet, root=root)

    def by_column(self, log_scales: Array) -> "LowRank":
        units, total = namespace(log_scales).exp(log_scales / 2), log_scales.sum(-1)
        if (old := self.root) is None:
            root = CholeskyFactor(units, 1 / units, total, True)
        else:
            left, right = (
                (units,) * 2 if old.is_diagonal else (units[..., None], units[..., None, :])
            )
            root = CholeskyFactor(
                left * old.forward, old.inverse / right, old.logdet + total, old.is_diagonal
            )
        return replaced(self, logdet=self.logdet + total, root=root)

    def lifted(self, basis: Array) -> "LowRank":
        return replaced(self, columns=basis @ self.columns[:-1])
