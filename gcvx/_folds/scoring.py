"""Scoring held-out rows under a fold's fit."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.trees import Node
from .._estimation.calibration import log_calibration
from .._estimation.model import Estimate, Model
from .._estimation.scatter import Dense, Scatter
from .._terms.data import Rows
from .._terms.frame import Frame
from .._terms.loss import Profile
from .guard import Guard


class Scores(NamedTuple):
    """Scores of rows, without the constant that the data's unit and the target add."""

    values: Array
    counted: Array  # 0 for a row that the loss leaves out, else 1


class Scorer(Node):
    """rho(x^H S^-1 x) + log det S, for a scatter in the solver's unit."""

    profile: Profile
    guard: Guard | None
    in_span: bool = eqx.field(static=True)

    def dimension(self, model: Model) -> Array | int:
        return model.q if self.guard is None else self.guard.dimension

    def marginal(self, scatter: Scatter, directions: Array) -> tuple[Array, Array]:
        """The distances of the scored part of each row, and the log determinant that matches."""
        guard = self.guard
        if guard is None:
            return scatter.distances(directions), scatter.logdet

        def marginal() -> tuple[Array, Array]:
            matrix, eye = scatter.matrix(), linalg.identity(guard.keep)
            # In the rows' span this is the variance of the rest; in the full space any will do.
            floor = jnp.real(matrix[-1, -1] if self.in_span else jnp.trace(matrix) / len(eye))
            part = Frame.of(eye + guard.keep @ (matrix / floor - eye) @ linalg.adjoint(guard.keep))
            distances = Dense.of(part).distances(directions @ guard.keep.T) / floor
            return distances, part.logdet + guard.dimension * jnp.log(floor)

        return jax.lax.cond(
            guard.active, marginal, lambda: (scatter.distances(directions), scatter.logdet)
        )

    def scored_part(self, frame: Frame) -> tuple[Array, Array]:
        """The map from the coordinates that whiten S to those that whiten its scored marginal.

        Its rows are orthonormal or zero. Beside it comes the marginal's log determinant.
        """
        if self.guard is None:
            return frame.unit, frame.logdet
        keep = self.guard.keep
        half = keep @ frame.factor
        part = Frame.of(half @ linalg.adjoint(half) + frame.unit - keep @ linalg.adjoint(keep))
        return part.whitener @ half, part.logdet

    def of_distances(
        self, model: Model, rows: Rows, distances: Array, logdet: Array, excess: Array | float = 0.0
    ) -> Scores:
        """Score rows by their directions' distances, under the scatter times exp(`excess`)."""
        tiny = linalg.eps(distances) ** 2
        unseen = rows.at_centre | (distances == 0)
        # A lone row at the centre has no typical length, and takes the solver's unit.
        lengths = jnp.where(
            rows.at_centre & ~jnp.any(rows.live > 0), 0, rows.log_lengths - model.log_unit
        )
        logs = lengths + jnp.log(jnp.where(unseen, tiny, distances)) - excess
        values = self.profile.rho(logs) + logdet + self.dimension(model) * excess
        counted = ~(unseen & self.profile.scale_invariant)
        return Scores(jnp.where(counted, values, 0), counted.astype(values.dtype))

    def of_fold(self, estimate: Estimate, members: Array) -> Scores:
        """Score the rows `members` under a fold's estimate."""
        model, scatter = estimate.model, estimate.solved.scatter
        # The score may look at a scale that the fitted loss does not estimate.
        rescales = model.profile.scale_invariant and not self.profile.scale_invariant
        excess = log_calibration(estimate) if rescales else 0.0

        def score(offsets: Array) -> Scores:
            rows = Rows.of(offsets, jnp.ones(len(offsets), model.log_unit.dtype), False)
            return self.of_distances(model, rows, *self.marginal(scatter, rows.directions), excess)

        return model.centring.score(score, model, model.x[members])
