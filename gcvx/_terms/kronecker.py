"""The objective at S = S1 (x) S2, as a function of the two factors.

A row is an a x b matrix X, and whitened it is Z = W1 X W2'. The generator A1 (x) I + I (x) A2 acts
on it as A1 Z + Z A2', so G and H are partial traces. Rows are held with n as the middle axis, where
each of these is a single matrix product.
"""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .blocks import BlockFrame, joined, split
from .data import Objective
from .expansion import Expansion, chain, linear, without_scale
from .frame import Frame
from .moments import Moments, expand_moment
from .spectrum import expand_spectrum
from .term import Term


def smaller(sizes: Sequence[int]) -> int:
    """The side, 0 or 1, of the smaller factor."""
    return int(sizes[1] < sizes[0])


class KroneckerFrame(BlockFrame):
    """The frame of diag(S1 (x) I, I (x) S2), whose determinant is that of S.

    Scaling it by c scales S by c^2. The generator (I, -I) leaves S as it is, and is left out.
    """

    @staticmethod
    def of_sizes(a: int, b: int, like: Array) -> "KroneckerFrame":
        return KroneckerFrame.identity(like, (a, b), (b, a), ((1, -1),))

    @property
    def smaller(self) -> int:
        return smaller(self.sizes)

    def halves(self) -> list[Frame]:
        """The factors' frames. Each is given an equal part in log det S, not its own."""
        parts = split(self.factor, self.sizes), split(self.whitener, self.sizes), self.copies
        return [Frame(b, w, self.logdet / (2 * n)) for b, w, n in zip(*parts, strict=True)]

    def condition(self) -> Array:
        first, second = self.halves()
        return first.condition() * second.condition()


def as_matrices(rows: Array, sizes: Sequence[int]) -> Array:
    """With the axes (larger side, n, smaller side)."""
    return rows.reshape(len(rows), *sizes).transpose((1, 0, 2) if smaller(sizes) else (2, 0, 1))


def times(matrix: Array, z: Array, small: bool) -> Array:
    """The matrix applied to the larger or the smaller side of each row."""
    if small:
        return jnp.einsum("ma,ca->mc", z.reshape(-1, len(matrix)), matrix).reshape(z.shape)
    return (matrix @ z.reshape(len(z), -1)).reshape(z.shape)


def partial_trace(y: Array, z: Array, small: bool) -> Array:
    """Of the sum of y_i z_i^H: the matrix of the larger or the smaller side."""
    if not small:
        return jnp.einsum("bm,cm->bc", y.reshape(len(y), -1), jnp.conj(z).reshape(len(z), -1))
    # A CPU shares out a product by its result, which is small here. Blocks give it more.
    shape = (math.gcd(y.size // y.shape[-1], 4), -1, y.shape[-1])
    return jnp.sum(jnp.einsum("kma,kmc->kac", y.reshape(shape), jnp.conj(z).reshape(shape)), 0)


def _by_row(values: Array) -> Array:
    return jnp.sum(jnp.sum(values, axis=2), axis=0)


def _moment(name: str, frame: KroneckerFrame) -> Expansion:
    """A spectral mean of S: the sum of its factors', with a dispersion once for each copy."""
    if name == "mean_log":
        return linear([expand_moment(name, frame)], [2.0])
    weights = frame.copies if name == "log_dispersion" else (1.0, 1.0)
    parts = [
        linear([expand_moment(name, half)], [weight])
        for half, weight in zip(frame.halves(), weights, strict=True)
    ]

    def hvp(a: Array) -> Array:
        blocks = split(frame.weigh(a, -0.5), frame.sizes)
        return frame.weigh(joined([p.hvp(b) for p, b in zip(parts, blocks, strict=True)]), -0.5)

    first, second = parts
    return Expansion(
        value=first.value + second.value,
        gradient=frame.weigh(joined([first.gradient, second.gradient]), -0.5),
        hvp=hvp,
        stretch=first.stretch,
        size=first.size * frame.copies[0] ** -0.5 + second.size * frame.copies[1] ** -0.5,
        bend=frame.weigh(joined([first.bend, second.bend]), -1.0),
        entrywise=tuple(
            (joined([u, v]), frame.weigh(joined([c, d]), -1.0))
            for (u, c), (v, d) in zip(first.entrywise, second.entrywise, strict=True)
        ),
    )


def _penalty(penalty: Term, frame: KroneckerFrame) -> Expansion:
    (a, b), names = frame.sizes, sorted(penalty._reads() or ())

    def of_logs(logs: Array) -> Array:
        sums = (logs[:a, None] + logs[a:]).ravel()
        return penalty._of_moments(Moments.of_spectrum(sums, jnp.ones_like(sums)), a * b)

    def of_moments(values: list[Array]) -> Array:
        return penalty._of_moments(Moments(**dict(zip(names, values, strict=True))), a * b)

    if "logs" in names:
        found = expand_spectrum(of_logs, frame)
    else:
        found = chain(of_moments, [_moment(name, frame) for name in names], frame)
    return without_scale(found, frame) if penalty.scale_invariant else found


def _whitened_identity(frame: KroneckerFrame) -> tuple[Array, list[Array]]:
    """tr S^-1, and the two factors of W W^H, each scaled to trace 1."""
    parts = [w @ linalg.adjoint(w) for w in split(frame.whitener, frame.sizes)]
    first, second = (jnp.sum(linalg.diagonal(part)) for part in parts)
    return first * second, [parts[0] / first, parts[1] / second]


class Factored(Term):
    """An `Objective` with a penalty of the eigenvalues, at a `KroneckerFrame`."""

    objective: Objective
    sizes: tuple[int, int] = eqx.field(static=True)

    @property
    def scale_invariant(self) -> bool:
        return self.objective.scale_invariant

    @property
    def _is_isotropic(self) -> bool:
        return self.objective.is_ridge

    def times(self, matrix: Array, z: Array, side: int) -> Array:
        """M Z for side 0, and Z M' for side 1."""
        return times(matrix, z, side == smaller(self.sizes))

    def whitened(self, frame: Frame, rows: Array | None = None) -> Array:
        """Z for the rows' directions, or for other `rows`."""
        z = as_matrices(self.objective.rows.directions if rows is None else rows, self.sizes)
        first, second = split(frame.whitener, self.sizes)
        return self.times(second, self.times(first, z, 0), 1)

    def distances(self, frame: Any, z: Array, squares: Array | None = None) -> tuple[Array, Array]:
        """The squared lengths of the whitened directions, and log s_i. `squares` are those of Z."""
        objective = self.objective
        lengths = objective.rows.floored(_by_row(linalg.abs2(z)) if squares is None else squares)
        if objective.floors is not None:
            lengths += objective.floors * _whitened_identity(frame)[0]
        return lengths, objective.rows.log_lengths + jnp.log(lengths)

    def scatter(self, frame: Any, z: Array, side: int) -> Array:
        """The partial trace of the weighted scatter of the whitened rows."""
        objective, (lengths, logs) = self.objective, self.distances(frame, z)
        weights = objective.weighted(objective.profile.psi, logs) / lengths
        found = partial_trace(z * weights[:, None], z, side == smaller(self.sizes))
        if objective.floors is not None:
            trace, shares = _whitened_identity(frame)
            found += weights @ objective.floors * trace * shares[side]
        return found

    def _expand(self, frame: Frame) -> Expansion:
        z = self.whitened(frame)
        return self.expand_at(frame, z, {side: self.scatter(frame, z, side) for side in (0, 1)})

    def expand_at(self, frame: Any, z: Array, scatters: dict[int, Array]) -> Expansion:
        """Given Z and `scatter` by side. For a side left out, G has only the right trace."""
        objective, (lengths, logs) = self.objective, self.distances(frame, z)
        profile = objective.profile
        psi, psi_slope = (objective.weighted(f, logs) for f in (profile.psi, profile.psi_slope))
        weights, second = (psi / lengths)[:, None], (psi_slope - psi) / lengths**2
        even = [jnp.sum(psi) / size * jnp.eye(size, dtype=z.dtype) for size in self.sizes]
        traces = joined([scatters.get(side, even[side]) for side in (0, 1)])

        def hvp(a: Array) -> Array:
            left, right = split(frame.weigh(a, -0.5), self.sizes)
            moved = self.times(left, z, 0) + self.times(right, z, 1)
            along = _by_row(jnp.real(jnp.conj(z) * moved))
            if objective.floors is not None:
                trace, (p, r) = _whitened_identity(frame)
                floors, means = (
                    objective.floors * trace,
                    (linalg.dot(p, left), linalg.dot(r, right)),
                )
                along += floors * sum(means)
            y = moved * weights + z * (second * along)[:, None]
            found = joined([partial_trace(y, z, side == frame.smaller) for side in (0, 1)])
            if objective.floors is not None:
                turned = joined([left @ p + means[1] * p, right @ r + means[0] * r])
                found += floors @ weights[:, 0] * turned + floors @ (second * along) * joined(
                    [p, r]
                )
            return frame.weigh(linalg.hermitian(found), -0.5)

        scatter = frame.weigh(traces, -0.5)
        loss = Expansion(
            value=jnp.sum(objective.weighted(profile.rho, logs)) + frame.logdet,
            gradient=frame.unit - scatter,
            hvp=hvp,
            stretch=4 * jnp.sum(psi_slope),
            size=frame.unit_norm + linalg.norm(scatter),
            bend=frame.weigh(traces, -1.0),
        )
        if objective.penalty is None:
            return loss
        return linear([loss, _penalty(objective.penalty, frame)], [1.0, objective.alpha])
