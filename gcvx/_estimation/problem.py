"""One problem: moved into working coordinates, solved there, and its solution moved back."""

import math
from typing import Any, NamedTuple, Self

import chex
import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.trees import Node, cast, frozen, replaced, when
from .._run.stages import stage
from .._terms.frame import CholeskyFactor, Frame
from .._terms.structure import FREE, Structure
from .._terms.targets import from_data, is_positive_definite
from .._terms.whitening import whitened
from .calibration import Columns, calibrated
from .model import Centring, Estimate, Model, Solution, centred_rows
from .record import record_of
from .request import Request, Sample
from .result import Fit
from .scatter import Scatter
from .span import in_span


class Problem(Node):
    """A problem but for its alpha: a model, and the map x = origin + root (basis) z from its z."""

    model: Model
    rows: Array  # as given, but for zeros in place of deleted rows
    origin: Array
    root: CholeskyFactor | None
    spanning: Array  # the rows that are used, less one that is the origin
    basis: Array | None
    log_levels: Array | None  # as in `Record`
    is_soft: bool = eqx.field(static=True)  # whether the target is "soft"

    @staticmethod
    def of(request: Request, sample: Sample) -> "Problem":
        """In the coordinates in which the route fits."""
        # What does not matter here is left out, so that `fit` and `cross_validate` share the stage.
        request = replaced(request, validation=None, fits_at_once=0)
        placed = _placed(request.target, request.route.structure, request.centring, *sample[:3])
        problem = _posed(request, placed, sample.center)
        return problem.in_span() if request.route.fits_in_span else problem

    @stage
    def start(self, alpha: Array) -> Any:
        return self.model.start(alpha)

    @stage
    def started_at(self, scatter: Array) -> tuple[Self, Any]:
        """With the user's start, a matrix in the data's coordinates, which may be invalid."""
        sound = is_positive_definite(scatter)
        frame = Frame.of(jnp.where(sound, scatter, linalg.identity(scatter)))
        frame = frame if self.root is None else frame.coloured(self.root.inverted())
        start = self._point(self.model.route.adopt(frame.scaled(-self.model.log_unit)))
        return self.with_model(valid=self.model.valid & sound), frozen(start)

    @stage
    def solve(self, alpha: Array, start: Any) -> Solution:
        return self.model.solve(alpha, start)

    @stage
    def finish(self, alpha: Array, solution: Solution) -> Fit:
        return self._result(self.model.finish(alpha, solution))

    @stage
    def in_span(self) -> Self:
        """The same in the coordinates of the rows' span."""
        model = self.model
        basis, z = in_span(model.x, self.spanning)
        # A centre that sits on a row must do so exactly.
        on_row = jnp.all(model.x == model.centre, axis=1)
        centre = jnp.pad(model.centre @ jnp.conj(basis), (0, 1))
        centre = frozen(jnp.where(jnp.any(on_row), z[jnp.argmax(on_row)], centre))
        model = replaced(model, x=z).at(model.centring.locate(z, model.weights, centre))
        return replaced(self, model=model, basis=basis)

    def with_model(self, **changes: Any) -> Self:
        return replaced(self, model=replaced(self.model, **changes))

    def with_weights(self, weights: Array, centre: Array | None = None) -> Self:
        """A fold. `centre` is the value of its own centre, if it has one."""
        model = self.model
        centre = model.centre if centre is None else model.centring.locate(model.x, weights, centre)
        return replaced(self, model=model.at(centre, weights))

    @property
    def cells(self) -> Array:
        """The weight of each cell, or of each row's cells."""
        return self.model.weights[:, None]

    def _point(self, frame: Any) -> Any:
        """What `solve` starts from, given the route's unknowns."""
        return frame

    @property
    def target_logdet(self) -> Array | float:
        return 0.0 if self.root is None else self.root.logdet

    def _restore(self, scatter: Scatter, centre: Array) -> tuple[Scatter, Array]:
        if self.basis is not None:
            scatter, centre = scatter.lifted(self.basis), self.basis @ centre[:-1]
        if self.root is not None:
            scatter, centre = scatter.coloured(self.root), self.root.colour(centre[None])[0]
        return scatter, self.origin + centre

    def _result(self, estimate: Estimate) -> Fit:
        model, objective, solved, outcome = estimate
        # Where only the shape is determined, the scatter is reported with determinant 1.
        is_shape = model.profile.scale_invariant & (objective.equivariant | (objective.alpha == 0))
        unimodular = -(solved.scatter.logdet + self.target_logdet) / model.q
        log_scale = jnp.where(is_shape, unimodular, model.log_unit)
        scatter, location = self._restore(solved.scatter.scaled(log_scale), model.centre)
        # A centre that sits on a row is reported as exactly that row.
        on_row = jnp.all(model.x == model.centre, axis=1) & (model.weights > 0)
        exact = jnp.where(
            jnp.any(on_row) & model.centring.estimated, self.rows[jnp.argmax(on_row)], location
        )
        location = frozen(exact) + (location - frozen(location))
        excess = log_scale - model.log_unit
        counts = objective.rows.shares > 0
        logs = jnp.where(counts, solved.logs - excess, 0)
        robust = jnp.where(counts, objective.profile.psi(logs) * jnp.exp(-logs), 0)
        history = outcome.history
        if history is not None:
            # The solver's unit shifts the objective by a constant.
            history = history._replace(
                value=history.value + model.q * model.log_unit + self.target_logdet
            )
        by_column = self.root is not None and self.root.is_diagonal
        columns = Columns(self.basis, self.is_soft) if by_column else None
        factor, held_out = calibrated(estimate, columns)
        calibration = factor - excess - math.log(model.centring.variance_ratio)
        return Fit(
            _scatter=scatter,
            _log_calibration=calibration,
            _location=location,
            _robust_weights=model.centring.by_row(robust, objective.rows.shares, len(model.x)),
            alpha=objective.alpha,
            status=outcome.status,
            steps=outcome.steps,
            gradient_norm=outcome.gradient_norm,
            history=history,
            _record=record_of(
                estimate, self.rows - self.origin, held_out - factor, calibration, self.log_levels
            ),
        )


def nearest_row(x: Array, used: Array) -> Array:
    """The index of the `used` row that is nearest to 0."""
    return jnp.argmin(jnp.where(used, jnp.max(jnp.abs(x), axis=1), jnp.inf))


def _without_rounding(offsets: Array, centre: Array, weights: Array) -> Array:
    """Set to zero the offsets of rows that differ from a given centre by its rounding alone."""
    sizes, centre, shares = frozen((jnp.abs(offsets), jnp.abs(centre), weights / jnp.sum(weights)))
    peaks, rounding = jnp.max(sizes, axis=1), 16 * linalg.eps(sizes)

    def on_centre() -> Array:
        # A column's geometric mean size stands for that of the terms in the centre's sum.
        whole, means = sizes + centre, shares @ sizes
        typical = jnp.exp(shares @ jnp.log(jnp.where(whole > 0, whole, means + (means == 0))))
        return jnp.all(sizes <= jnp.minimum(rounding * (centre + typical), 1e-3 * means), axis=1)

    near = (peaks > 0) & (peaks <= 2 * rounding * (jnp.max(centre) + shares @ peaks))
    same = when(jnp.any(near), on_centre, jnp.zeros_like(near))
    return jnp.where(same[:, None], offsets - frozen(offsets), offsets)


class _Placed(NamedTuple):
    """What does not depend on the loss and the penalty, and so is compiled once for all."""

    x: Array
    weights: Array
    valid: Array
    origin: Array
    root: CholeskyFactor | None
    spanning: Array
    z: Array
    centre: Array
    log_levels: Array | None


@stage
def _placed(
    target: Any, structure: Structure, centring: Centring, x: Array, weights: Array, center: Any
) -> _Placed:
    """Check the values, whiten by the target, and locate the centre."""
    chex.assert_shape(x, (len(weights), None))
    valid = jnp.all(jnp.isfinite(weights) & (weights >= 0)) & jnp.any(weights > 0)
    valid &= linalg.all_finite(jnp.where((weights == 0)[:, None], 0, x))
    if center is not None:
        valid &= jnp.all(jnp.isfinite(center))
    weights = jnp.where(valid, jnp.where(weights > 0, weights, 0), 1)
    used, root, log_levels = weights > 0, None, None
    x = jnp.where(used[:, None] & valid, x, 0)
    if (target := cast(target, x.dtype)) is not None:
        valid &= structure._holds(target)
        if isinstance(target, str):
            target, log_levels = from_data(target, x, weights, center)
        sound = is_positive_definite(target)
        valid &= sound
        target = jnp.where(sound, target, 1 if target.ndim == 1 else linalg.identity(x))
        root = structure._root(structure._nearest(target))
    if center is None:
        # Measuring from a row keeps ties exact, and a large offset out of every sum.
        nearest = nearest_row(x, used)
        origin, spanning = x[nearest], used & (jnp.arange(len(x)) != nearest)
    else:
        origin, spanning = jnp.broadcast_to(jnp.where(valid, center, 0), x.shape[1:]), used
    z = jnp.where(used[:, None], x - origin, 0)
    z = z if center is None else _without_rounding(z, origin, weights)
    z = z if root is None else root.whiten(z)
    # A structure is kept, whatever the columns' own variances.
    log_levels = log_levels if structure == FREE else None
    return _Placed(
        x, weights, valid, origin, root, spanning, z, centring.locate(z, weights), log_levels
    )


@stage
def _posed(request: Request, placed: _Placed, center: Array | None) -> Problem:
    x, weights, valid, origin, root, spanning, z, centre, log_levels = placed
    request, q = cast(request, x.dtype), x.shape[1]
    penalty, structure = request.penalty, request.route.structure
    if penalty is not None:
        valid &= jnp.all(jnp.array([True, *map(structure._holds, penalty._targets())]))
        penalty = penalty if center is None else penalty._about(x, weights, center)
        penalty = penalty.bind(x, weights)
        valid &= penalty._valid()
        penalty = structure._conformed(penalty)
        penalty = penalty if root is None else whitened(penalty, root)
    equivariant = penalty is None or penalty.scale_invariant
    unit = linalg.typical_length(z, weights) if equivariant else jnp.ones((), weights.dtype)
    profile, log_unit = request.loss._profile(q, jnp.iscomplexobj(x), x.dtype), 2 * jnp.log(unit)
    model = Model(
        x=z,
        weights=weights,
        centre=centre,
        rows=centred_rows(request.centring, profile, q, log_unit, z, weights, centre),
        profile=profile,
        penalty=penalty,
        route=request.route,
        limits=request.limits,
        valid=valid & request.loss._valid(),
        log_unit=log_unit,
        centring=request.centring,
        q=q,
        may_be_unpenalised=request.may_be_unpenalised,
        floor=request.floor,
    )
    is_soft = isinstance(request.target, str) and request.target == "soft"
    return Problem(model, x, origin, root, spanning, None, log_levels, is_soft)
