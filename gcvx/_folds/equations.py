"""G = 0 for many leave-one-out folds at once, in the coordinates that whiten the full sample's fit.

All folds' distances are one matrix product with the rows' packed z z^H, and all their weighted
scatters another. With a fold's scatter L L^H the residual is L G L^H, which is nearly linear in it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.linalg import adjoint, complexified, offsets_from, realified
from .._run.maps import map_items
from .._run.resources import Resources
from .._terms.data import Objective
from .._terms.frame import Frame
from .._terms.moments import Moments
from ..solvers._packing import pack, pack_outer, unpack
from .route import Trial


class Residuals(NamedTuple):
    """Of some folds. The matrices are packed."""

    values: Array
    gradient_norm: Array  # or a bound on it
    scatters: Array
    precisions: Array

    def steps(self, newton: Callable[[Array], Array], eye: Array) -> Array:
        """The steps of a Newton map that was made for the scatter I.

        Curvature along scaling can be very weak, so that part is kept strictly apart: it lies
        along each fold's own scatter, which `newton` sees as I.
        """
        unit, q = pack(eye), len(eye)

        def seen(a: Array) -> Array:
            scale = jnp.sum(self.precisions * a, axis=1, keepdims=True) / q
            shape = a - scale * self.scatters
            return shape + (scale - shape @ unit[:, None] / q) * unit

        found = newton(seen(self.values))
        scale = found @ unit[:, None] / q
        shape = found - scale * unit
        scale -= jnp.sum(self.precisions * shape, axis=1, keepdims=True) / q
        return shape + scale * self.scatters


class Equations(NamedTuple):
    """The folds' equations at one alpha."""

    trial: Trial
    objective: Objective  # of the full sample
    features: Array  # packed z z^H; then z and 1, if the centre moves
    shifts: Array | None  # of each fold's centre
    counts: Array
    totals: Array  # of the counts in each fold

    @staticmethod
    def of(trial: Trial, objective: Objective) -> "Equations":
        model, rows = trial.model, objective.rows
        whitener = trial.point.whitener.T * jnp.exp(-model.log_unit / 2)
        z = offsets_from(model.x, model.centre) @ whitener
        features, shifts, counts = pack_outer(z), None, rows.shares
        if trial.centres is not None:
            # About a moved centre, a row at the full sample's centre counts again.
            shifts, counts = (trial.centres - model.centre) @ whitener, model.weights
            features = jnp.concatenate([features, realified(z), jnp.ones_like(counts)[:, None]], 1)
        totals = jnp.sum(counts) - trial.folds.held(counts)
        counts = counts if shifts is not None else jnp.where(rows.at_centre, 0, counts)
        return Equations(trial, objective, features, shifts, counts, totals)

    def _scatters(self, folds: Array, precisions: Array, packed: Array) -> Array:
        """Each fold's weighted scatter of its rows, packed."""
        labels, coefficients = self.trial.folds.labels, packed
        if self.shifts is not None:
            shifts = self.shifts[folds]
            products = jnp.sum(precisions * shifts[:, None, :], axis=2)
            constant = jnp.sum(jnp.real(jnp.conj(shifts) * products), axis=1)[:, None]
            coefficients = jnp.concatenate([packed, -2 * realified(products), constant], axis=1)
        weights = self.counts * self.objective.profile.weight(coefficients @ self.features.T)
        trains = (labels[folds, None] != labels) & (self.counts > 0)
        sums = jnp.where(trains, weights, 0) @ self.features / self.totals[folds, None]
        if self.shifts is None:
            return sums
        size = packed.shape[1]
        first = complexified(sums[:, size:-1], shifts) - sums[:, -1:] * shifts / 2
        cross = first[:, :, None] * jnp.conj(shifts)[:, None, :]
        return sums[:, :size] - pack(cross + adjoint(cross))

    def _ridge(self, own: Array, precision: Array, logdet: Array) -> Array:
        """A ridge penalty's part of the residual, which needs no product of matrices."""
        frame, q = self.trial.point, self.trial.point.q
        target = pack(frame.whitener @ adjoint(frame.whitener))
        trace = precision @ target
        ridge = self.objective.ridge(
            Moments((frame.logdet + logdet) / q, 0.0, jnp.log(trace / q)), q
        )
        part = (ridge.level - 1) * own - ridge.slope / trace * target
        # As in `without_scale`, a large alpha must not leak rounding errors into the scale.
        return part - precision @ part / q * own if self.objective.equivariant else part

    def residuals(self, folds: Array, changes: Array, resources: Resources) -> Residuals:
        """At the scatters I + `changes`."""
        frame, objective = self.trial.point, self.objective
        eye, own = frame.unit, pack(frame.unit) + changes
        local = Frame.from_lower(lapack.cholesky(unpack(own, eye), False))
        precisions = linalg.column_gram(local.whitener)
        packed = pack(precisions)
        residuals = own - self._scatters(folds, precisions, packed)
        if objective.is_ridge:
            residuals += jax.vmap(self._ridge)(own, packed, local.logdet)
            largest = 1 + linalg.norm(packed - pack(eye), axis=1)
            return Residuals(residuals, largest * linalg.norm(residuals, axis=1), own, packed)

        def penalised(args: tuple[Frame, Array]) -> tuple[Array, Array]:
            local, residual = args
            assert objective.penalty is not None
            moved = frame.times(local.factor, local.whitener, local.logdet)
            gradient = local.whitener @ unpack(residual, eye) @ adjoint(local.whitener)
            gradient += objective.alpha * objective.penalty._expand(moved).gradient
            return pack(local.factor @ gradient @ adjoint(local.factor)), linalg.norm(gradient)

        width = len(folds) if resources.may_batch else 1
        residuals, norms = map_items(penalised, (local, residuals), width, None)
        return Residuals(residuals, norms, own, packed)
