"""The objective over pairwise differences, which are never all formed.

With W the pairs' weights and D their sums by row, the sum of w_ij (z_i - z_j)(z_i - z_j)^H is
Z^H (D - W) Z, and the distances come from the Gram matrix. So a pass costs n^2 q, in blocks.
That form cancels for nearly equal rows, whose differences are therefore taken one by one.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.trees import frozen, replaced, when
from .._run.resources import Resources
from .data import Objective, Rows
from .expansion import Expansion, linear
from .frame import Frame


def _summed(function: Callable[[Any], tuple[Any, Any]], items: Any) -> tuple[Any, Any]:
    """The sum of `function`'s first results over the items, and its second ones stacked."""

    def add(total: Any, item: Any) -> tuple[Any, Any]:
        part, own = jax.checkpoint(function)(item)
        return jax.tree.map(jnp.add, total, part), own

    shapes = jax.eval_shape(function, jax.tree.map(lambda a: a[0], items))[0]
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), items)


class PairObjective(Objective):
    """`rows` has each pair's length and share, but no direction."""

    x: Array  # about their median, in the solver's unit
    weights: Array  # the share of a pair is the product of two
    offsets: Array | None  # the k of the pairs (i, i + k mod n), if not all are used
    floor: float = eqx.field(static=True)  # the e of `Objective`

    @property
    def about_centre(self) -> Objective:
        """The same terms on the rows themselves, which have much the same scatter."""
        rows = Rows.of(self.x, self.weights, self.profile.scale_invariant)
        return Objective(
            rows, self.profile, self.penalty, self.alpha, floors=rows.floors(self.floor)
        )

    def _directly(self, frame: Frame, a: Array | None, others: Array, shares: Array) -> Any:
        """For the differences x - `others`: the sums of `_by_gram`."""
        rows = Rows.of(linalg.offsets_from(self.x, others), shares, False)
        shares = jnp.where(rows.at_centre & self.profile.scale_invariant, 0, shares)
        rows, floors = replaced(rows, shares=shares), rows.floors(self.floor)
        part = Objective(rows, self.profile, None, 0.0, floors=floors)._expand(frame)
        if a is None:
            return part.value - frame.logdet, part.stretch, part.bend
        return part.hvp(a) - linalg.hermitian(a @ part.bend)

    def _by_gram(self, frame: Frame, a: Array | None) -> tuple[Any, Array]:
        """The loss, H(I) and the weighted scatter; or with `a`, the term of H a in rho''.

        A pair counts half for each of its rows. Second come the rows that were left out.
        """
        (n, q), profile = self.x.shape, self.profile
        z = self.x @ frame.whitener.T
        turned: Any = None if a is None else z @ a.T
        if self.floor:
            # It adds e tr(S^-1) |x|^2 to a distance, as q more coordinates would.
            trace = jnp.sum(linalg.abs2(frame.whitener))
            share = frame.whitener @ linalg.adjoint(frame.whitener) / trace
            more = self.x * jnp.sqrt(self.floor * trace)
            z = jnp.hstack([z, more])
            turned = None if a is None else jnp.hstack([turned, more * linalg.dot(share, a)])
        turned = None if a is None else linalg.realified(turned)
        real, places = linalg.realified(z), jnp.arange(n)
        width = min(n, max(16, Resources().width(4 * self.weights.nbytes)))
        blocks = jnp.arange(-(-n // width) * width).reshape(-1, width)
        cancels = linalg.by_precision(z, 1e-6, 1e-3)

        def form(images: Array, own: Array) -> tuple[Array, Array]:
            """Re (z_i - z_j)^H A (z_i - z_j) from the A z_i, and the size of its terms."""
            squares = jnp.sum(images * real, axis=1)
            sizes = squares[own][:, None] + squares
            return sizes - 2 * jnp.inner(images[own], real), sizes

        def block(indices: Array) -> tuple[Any, Array]:
            own = jnp.minimum(indices, n - 1)
            shares = jnp.where(indices < n, self.weights[own], 0)[:, None] * self.weights / 2
            shares = jnp.where(own[:, None] == places, 0, shares)
            s, sizes = form(real, own)
            close = jnp.any((shares > 0) & ~frozen(s > cancels * sizes), axis=1)
            counts = (shares > 0) & ~close[:, None]
            s, shares = jnp.where(counts, s, 1), jnp.where(counts, shares, 0)
            slopes, second_derivatives = jax.jvp(profile.weight, (s,), (jnp.ones_like(s),))
            w = shares * (
                slopes
                if turned is None
                else second_derivatives * jnp.where(counts, form(turned, own)[0], 0)
            )
            pulled = jnp.sum(w, axis=1)[:, None] * z[own] - 2 * linalg.complexified(w @ real, z)
            value = jnp.sum(shares * profile.rho(jnp.log(s)))
            stretch = jnp.sum(shares * s * (slopes + s * second_derivatives))
            return (value, stretch, z[own].T @ jnp.conj(pulled), jnp.sum(w, axis=0)), close

        (value, stretch, cross, sums), close = _summed(block, blocks)
        matrix = linalg.hermitian(cross + linalg.outer_sum(z, sums))
        if self.floor:
            matrix = matrix[:q, :q] + jnp.sum(linalg.diagonal(matrix)[q:]) * share
        return (value, stretch, matrix) if a is None else matrix, close.ravel()[:n]

    def _sums(self, frame: Frame, a: Array | None) -> Any:
        x, weights = self.x, self.weights
        if self.offsets is not None:

            def at(k: Array) -> tuple[Any, None]:
                shares = weights * jnp.roll(weights, -k)
                return self._directly(frame, a, jnp.roll(x, -k, axis=0), shares), None

            return _summed(at, self.offsets)[0]
        found, close = self._by_gram(frame, a)
        zeros = jax.tree.map(jnp.zeros_like, found)

        def of_row(i: Array) -> tuple[Any, None]:
            shares = jnp.where(jnp.arange(len(x)) == i, 0, weights[i] * weights / 2)
            return when(close[i], lambda: self._directly(frame, a, x[i], shares), zeros), None

        rest = when(jnp.any(close), lambda: _summed(of_row, jnp.arange(len(x)))[0], zeros)
        return jax.tree.map(jnp.add, found, rest)

    def _value(self, frame: Frame) -> Array:
        value = self._sums(frame, None)[0] + frame.logdet
        return value if self.penalty is None else value + self.alpha * self.penalty._value(frame)

    def _expand(self, frame: Frame) -> Expansion:
        value, stretch, scatter = self._sums(frame, None)
        loss = Expansion(
            value=value + frame.logdet,
            gradient=frame.unit - scatter,
            hvp=lambda a: linalg.hermitian(a @ scatter) + self._sums(frame, a),
            stretch=stretch,
            size=frame.unit_norm + linalg.norm(scatter),
            bend=scatter,
        )
        if self.penalty is None:
            return loss
        return linear([loss, self.penalty._expand(frame)], [1.0, self.alpha])
