"""The data's part of the objective, and the whole penalised objective."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.trees import Node, replaced
from .expansion import Expansion, linear
from .frame import Frame
from .loss import Profile
from .moments import Moments
from .term import Term


class Rows(Node):
    """Centred rows as directions and log squared lengths, so that no size can overflow."""

    directions: Array  # (n, q): of unit length, or zero for a row at the centre
    log_lengths: Array
    at_centre: Array
    shares: Array  # the probabilities p_i

    @staticmethod
    def of(centred: Array, weights: Array, drop_centre: bool) -> "Rows":
        fixed = jax.lax.stop_gradient(centred)
        peak = jnp.max(jnp.abs(fixed), axis=1)
        at_centre = peak == 0
        peak = jnp.where(at_centre, 1, peak)
        # The divisor is a constant to autodiff, so the directions carry the whole derivative.
        length = peak * jnp.sqrt(linalg.squared_lengths(fixed / peak[:, None]) + at_centre)
        weights = jnp.where(at_centre, 0, weights) if drop_centre else weights
        logs, shares = 2 * jnp.log(length), linalg.ratio(weights, jnp.sum(weights))
        if not drop_centre:
            # A row at the centre is given a typical length, which `floored` multiplies by eps.
            typical = Rows(centred, logs, at_centre, shares).log_typical
            logs = jnp.where(at_centre, typical, logs)
            length = jnp.where(at_centre, jnp.exp(typical / 2), length)
        return Rows(centred / length[:, None], logs, at_centre, shares)

    @property
    def live(self) -> Array:
        """The shares of the rows off the centre, summing to 1."""
        shares = jnp.where(self.at_centre, 0, self.shares)
        return linalg.ratio(shares, jnp.sum(shares))

    @property
    def log_typical(self) -> Array:
        """The log of a typical squared length."""
        return jax.lax.stop_gradient(jnp.sum(self.live * self.log_lengths))

    def floors(self, e: float) -> Array | None:
        """e |u|^2 for each direction u, if e > 0. A row at the centre has its typical length."""
        return e * (linalg.squared_lengths(self.directions) + self.at_centre) if e else None

    def floored(self, distances: Array) -> Array:
        """Squared distances of the directions, kept off zero so that their logarithm is smooth."""
        return distances + self.at_centre * jnp.asarray(linalg.eps(distances) ** 2, distances.dtype)


class Ridge(NamedTuple):
    """The ridge equation. For a penalty of det S and tr S^-1, G = 0 reads

    level S = sum of p_i rho'(s_i) x_i x_i^H + (slope / tr S^-1) I.
    """

    level: Array  # 1 + alpha (d penalty / d log det S)
    slope: Array  # alpha (d penalty / d log tr S^-1)


class Objective(Term):
    """The mean of rho(x^H S^-1 x), plus log det S, plus alpha times the penalty.

    With `Rows.floors`, each x x^H stands for x x^H + e |x|^2 I. That keeps the objective convex. A
    minimiser then exists for any rows, and its condition number is below about 1 / e.
    """

    rows: Rows
    profile: Profile
    penalty: Term | None
    alpha: Any
    floors: Any = eqx.field(default=None, kw_only=True)

    @property
    def scale_invariant(self) -> bool:
        return self.profile.scale_invariant and self.equivariant

    @property
    def equivariant(self) -> bool:
        """Whether the minimiser scales with the data."""
        return self.penalty is None or self.penalty.scale_invariant

    @property
    def is_ridge(self) -> bool:
        """Whether the minimiser is a weighted scatter of the rows plus a multiple of I."""
        return self.penalty is None or self.penalty._is_ridge

    @property
    def _is_isotropic(self) -> bool:
        return self.is_ridge

    def penalty_slopes(self, moments: Moments, q: int) -> Moments:
        """The derivatives of alpha times a spectral penalty with respect to the moments."""
        penalty, moments = self.penalty, Moments(*(m + 0 * self.alpha for m in moments))
        if penalty is None:
            return jax.tree.map(jnp.zeros_like, moments)
        return jax.grad(lambda m: self.alpha * penalty._of_moments(m, q))(moments)

    def ridge(self, moments: Moments, q: int) -> Ridge:
        slopes = self.penalty_slopes(moments, q)
        return Ridge(1 + slopes.mean_log / q, slopes.log_mean_inverse)

    def whitened(self, frame: Frame) -> tuple[Array, Array, Array]:
        """The whitened directions, their squared lengths, and log s_i."""
        z = self.rows.directions @ frame.whitener.T
        lengths = self.rows.floored(linalg.squared_lengths(z))
        if self.floors is not None:
            lengths += self.floors * jnp.sum(linalg.abs2(frame.whitener))
        return z, lengths, self.rows.log_lengths + jnp.log(lengths)

    def weighted(self, function: Callable[[Array], Array], logs: Array) -> Array:
        """p_i function(log s_i), exactly zero for a deleted row however far away it lies."""
        return self.rows.shares * function(jnp.where(self.rows.shares > 0, logs, 0))

    def _value(self, frame: Frame) -> Array:
        value = jnp.sum(self.weighted(self.profile.rho, self.whitened(frame)[2])) + frame.logdet
        return value if self.penalty is None else value + self.alpha * self.penalty._value(frame)

    def _expand(self, frame: Frame) -> Expansion:
        (z, lengths, logs), floors = self.whitened(frame), self.floors
        psi, psi_slope = (
            self.weighted(f, logs) for f in (self.profile.psi, self.profile.psi_slope)
        )
        inverse = linalg.product(frame.whitener, linalg.adjoint(frame.whitener))  # I, whitened

        def floored(matrix: Array, weights: Array) -> Array:
            """With the floors' part of a weighted scatter. `hermitian` comes first, as XLA would
            otherwise put the product and the sum in one slow kernel."""
            return linalg.hermitian(matrix) + jnp.sum(weights * floors) * inverse

        scatter = linalg.outer_sum(z, psi / lengths)
        scatter = scatter if floors is None else floored(scatter, psi / lengths)
        second = psi_slope - psi  # p_i s_i^2 rho''(s_i)

        def hvp(a: Array) -> Array:
            along = linalg.quadratic(z, a)
            along = along if floors is None else along + floors * linalg.dot(inverse, a)
            weights = second * (along / lengths) / lengths
            found = linalg.product(a, scatter) + linalg.outer_sum(z, weights)
            return linalg.hermitian(found) if floors is None else floored(found, weights)

        def restricted(u: Array) -> Array:
            squares = linalg.abs2(z @ jnp.conj(u)) / lengths[:, None]
            return jnp.diag(psi @ squares) + (squares.T * second) @ squares

        loss = Expansion(
            value=jnp.sum(self.weighted(self.profile.rho, logs)) + frame.logdet,
            gradient=frame.unit - scatter,
            hvp=hvp,
            closed_form=restricted if floors is None else None,
            stretch=jnp.sum(psi_slope),
            size=frame.unit_norm + linalg.norm(scatter),
            bend=scatter,
        )
        if self.penalty is None:
            return loss
        return linear([loss, self.penalty._expand(frame)], [1.0, self.alpha])

    def _slope(self, frame: Frame, rates: Array) -> Any:
        # A row's distance follows the most shrinking coordinate that it has any part in.
        z, lengths, _ = self.whitened(frame)
        involved = linalg.abs2(z) > (64 * linalg.eps(z)) ** 2 * frame.condition() * lengths[:, None]
        growth = -jnp.min(jnp.where(involved, rates, jnp.inf), axis=1)
        gain = jnp.where(growth > 0, self.profile.psi_limit, self.profile.psi_start) * growth
        counts = (self.rows.shares > 0) & ~self.rows.at_centre & (growth != 0)
        slope = jnp.sum(jnp.where(counts, self.rows.shares * gain, 0)) + jnp.sum(rates)
        if self.penalty is None:
            return slope
        return slope + jnp.where(self.alpha > 0, self.alpha * self.penalty._slope(frame, rates), 0)

    def _map(self, change: Callable[[Term], Term]) -> Term:
        return self if self.penalty is None else replaced(self, penalty=change(self.penalty))

    def _checked(self, q: int, dtype: Any) -> Term:
        if self.rows.directions.shape[1] != q:
            raise ValueError(
                f"The data have {self.rows.directions.shape[1]} columns, but S is {q} x {q}."
            )
        return super()._checked(q, dtype)

    def _valid(self) -> Array:
        finite = jnp.all(jnp.isfinite(self.rows.directions))
        return super()._valid() & finite & self.profile.loss._valid() & (self.alpha >= 0)
