"""A fit to rows with gaps: the mean of rho_d(x_o^H S_oo^-1 x_o) + log det S_oo, plus the penalty.

With the filled rows x and the conditional covariances C of `gaps`, and the weighted scatter
M = mean of rho_d'(s) x x^H + C, the gradient is that of the Gaussian loss for the scatter M. EM
alternates between M and steps on that loss. The problem is not convex.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.autodiff import Push, attach
from .._base.iterative import least_squares
from .._base.quantiles import median
from .._base.status import RUNNING, Status, first_of, has_value
from .._base.trees import choose, frozen, replaced
from .._estimation.alternation import MAX_ROUNDS, alternate
from .._estimation.gap_scores import scores_with_gaps
from .._estimation.gaps import Gaps, Patterns
from .._estimation.model import Estimate, Solution, Solved
from .._estimation.problem import Problem
from .._estimation.record import log_variances
from .._estimation.request import Request, Sample
from .._estimation.result import Fit
from .._estimation.scatter import Dense
from .._run.stages import stage
from .._terms.data import Objective, Rows
from .._terms.frame import Frame
from .._terms.loss import Loss, Profile
from .._terms.targets import from_data
from ..losses import Gaussian
from ..solvers._loop import Limits, Outcome, condition_limit
from ..solvers._steps import stride
from .response import response

# The start is moved by this much in a direction without symmetry, which leads away from a saddle.
_NUDGE = 0.05
_LONGEST_MOVE, _INNER_STEPS = 0.5, 1


class Point(NamedTuple):
    """In the working coordinates, and the solver's unit."""

    frame: Frame
    centre: Array


class _Expectation(NamedTuple):
    frame: Frame  # perhaps rescaled
    offsets: Array  # of the filled rows
    logs: Array  # log s_i
    robust: Array  # rho_d'(s_i), and 0 for a row that is left out
    scatter: Array  # M, whitened
    gradient: Array
    size: Array  # of the terms that the gradient sums
    move: Array  # to the centre of the filled rows, whitened


class Incomplete(Problem):
    """The rows have placeholders in their gaps."""

    gaps: Gaps
    patterns: Patterns
    profiles: Profile  # one for each row's dimension

    @staticmethod
    def of(request: Request, sample: Sample) -> "Incomplete":
        return _incomplete(replaced(request, validation=None, fits_at_once=0), *sample[:3])

    @property
    def cells(self) -> Array:
        return jnp.where(self.gaps.missing, 0, super().cells)

    @property
    def _unit(self) -> Array:
        return jnp.exp(self.model.log_unit / 2)

    def _whitened(self, rows: Array) -> Array:
        return rows if self.root is None else self.root.whiten(rows)

    def _coloured(self, rows: Array) -> Array:
        return rows if self.root is None else self.root.colour(rows)

    def _by_row(self, name: str, logs: Array) -> Array:
        return eqx.filter_vmap(lambda profile, t: getattr(profile, name)(t))(self.profiles, logs)

    def _move(self, offsets: Array, logs: Array, robust: Array, centre: Array) -> Array:
        """To the centring's estimate from the filled rows."""
        model = self.model
        if not model.centring.estimated:
            return jnp.zeros_like(centre)
        if not model.centring.alternates:
            return model.centring.locate(offsets, model.weights)
        if model.profile.scale_invariant:
            robust = jnp.where(robust > 0, jnp.exp(-logs / 2), 0)
        return linalg.ratio((model.weights * robust) @ offsets, model.weights @ robust)

    def expect(self, alpha: Array, point: Point, rescale: bool = False) -> _Expectation:
        """The E-step. With `rescale`, after Newton's step in the scale, where EM is slowest."""
        model, (frame, centre), root = self.model, point, self.root
        # The gaps are cells of the data, so they are filled in the data's coordinates.
        whitener = (frame if root is None else frame.coloured(root)).whitener
        offsets = (self.rows - self.origin) / self._unit - self._coloured(centre[None])
        live = model.weights > 0
        shares = model.weights / jnp.sum(model.weights)
        if model.profile.scale_invariant:
            # A row at the centre has no direction.
            sizes = jnp.abs(self._whitened(jnp.where(self.gaps.missing, 0, frozen(offsets))))
            live &= jnp.max(sizes, axis=1) > 64 * linalg.eps(shares) * jnp.max(jnp.abs(centre))
            shares = linalg.ratio(model.weights * live, model.weights @ live)
        offsets = jnp.where((model.weights > 0)[:, None], offsets, 0)
        filled = self.gaps.fill(offsets, linalg.adjoint(whitener) @ whitener, shares)
        z = filled.rows @ whitener.T
        distances = jnp.sum(linalg.abs2(z), axis=1)
        logs = jnp.log(jnp.where(live, distances + linalg.eps(z) ** 2 * (distances == 0), 1))
        conditional_covariance = linalg.hermitian(
            whitener @ filled.conditional_covariance @ linalg.adjoint(whitener)
        )

        def penalty_at(frame: Frame) -> tuple[Any, Any, Any]:
            if model.penalty is None:
                return jnp.zeros_like(conditional_covariance), 0, 0
            local = model.penalty._expand(frame)
            return alpha * local.gradient, alpha * local.stretch, alpha * local.size

        if rescale and not model.objective(alpha).scale_invariant:
            slope, stretch, _ = penalty_at(frame)
            slope = frame.trace(
                frame.unit - conditional_covariance + slope
            ) - shares @ self._by_row("psi", logs)
            stretch += shares @ self._by_row("psi_slope", logs)
            step = jnp.clip(-linalg.ratio(slope, stretch), -2, 2)
            frame, z, logs = frame.scaled(step), z * jnp.exp(-step / 2), logs - step
        robust = jnp.where(live, self._by_row("psi", logs) * jnp.exp(-logs), 0)
        scatter = linalg.outer_sum(z, shares * robust) + conditional_covariance
        slope, _, size = penalty_at(frame)
        offsets = self._whitened(filled.rows)
        move = frame.whitener @ self._move(offsets, logs, robust, centre)
        size = (size + frame.unit_norm + linalg.norm(scatter)) * jnp.sqrt(frame.condition())
        # The move counts relative to a typical row, whose length a shape leaves open.
        move *= jnp.exp(-frozen(shares @ logs) / 2) * frame.unit_norm
        gradient = frame.unit - scatter + slope
        return _Expectation(frame, offsets, logs, robust, scatter, gradient, size, move)

    def _shift(self, frame: Frame, found: _Expectation, move: Array) -> Array:
        """From a whitened move, the centre's."""
        weights = self.model.weights * (found.robust > 0)
        typical = frozen(linalg.ratio(weights @ found.logs, jnp.sum(weights)))
        return frame.factor @ move * jnp.exp(typical / 2) / frame.unit_norm

    def _maximised(self, alpha: Array, found: _Expectation) -> Outcome:
        """The M-step, by the route's solver on q rows whose scatter is M."""
        model, frame = self.model, found.frame
        floor = 8 * linalg.eps(frame.logdet) * frame.trace(found.scatter)
        lower = lapack.cholesky(found.scatter + floor * frame.unit)
        ones = jnp.ones(model.q, frame.logdet.dtype)
        rows = Rows.of((frame.factor @ lower).T * frame.unit_norm, ones, False)
        profile = Gaussian()._profile(model.q, jnp.iscomplexobj(lower), lower.dtype)
        limits = Limits(max_steps=_INNER_STEPS)
        return model.route.solve(
            Objective(rows, profile, model.penalty, alpha), model.q, frame, limits, RUNNING
        )

    def _is_shape(self, alpha: Array) -> Array:
        objective = self.model.objective(alpha)
        return objective.profile.scale_invariant & (objective.equivariant | (alpha == 0))

    def _verdict(self, alpha: Array) -> Array:
        model, cells = self.model, self.cells
        verdict = model._verdict(model.objective(alpha), cells)
        if not model.may_be_unpenalised:
            return verdict
        seen = (cells > 0).astype(alpha.dtype)
        together = seen.T @ seen - model.centring.estimated * linalg.identity(seen)
        silent = (alpha == 0) & jnp.any(together <= 0)
        return first_of((verdict != RUNNING, verdict), (silent, Status.NO_SOLUTION))

    def _point(self, frame: Frame) -> Point:
        return Point(frame, self.model.centre / self._unit)

    @stage
    def start(self, alpha: Array) -> Point:
        return frozen(self._point(self.model.start(alpha)))

    def start_near(self, alpha: Array, whole: Point) -> Point:
        """For a fold, from the full sample's solution, less what only the held-out rows say.

        EM would be slow to forget a column that the fold lacks. And the spatial median of filled
        rows can have several fixed points, so the centre starts at the fold's own medians.
        """
        seen = jnp.any(self.cells > 0, axis=0)
        frame = choose(jnp.all(seen), whole.frame, self.start(alpha).frame)
        if not self.model.centring.estimated:
            return Point(frame, whole.centre)
        medians = median(self.rows - self.origin, self.cells)
        return Point(frame, self._whitened(medians[None])[0] / self._unit)

    @stage
    def solve(self, alpha: Array, start: Point) -> Solution:
        found = Incomplete._search(*frozen((self, alpha, start)))
        return Solution(found.point.centre, found)

    def _search(self, alpha: Array, start: Point) -> Outcome:
        """EM's moves are lengthened by Barzilai and Borwein's rule. Unlike Newton's and Anderson's
        methods, that still leads away from a saddle.
        """
        model, verdict = self.model, self._verdict(alpha)
        eye, most = start.frame.unit, model.limits.max_steps or MAX_ROUNDS
        informed = model.weights @ ~self.gaps.missing > jnp.max(model.weights)
        noise = linalg.scrambled(eye.size, eye).reshape(eye.shape) * informed[:, None] * informed
        nudge = _NUDGE * linalg.ratio(noise + noise.T, linalg.norm(noise + noise.T))

        def solve(state: tuple[Point, Array, Array], _: Any) -> Outcome:
            found = self.expect(alpha, state[0], rescale=True)
            inner = self._maximised(alpha, found)
            relative = found.frame.whitener @ inner.point.factor
            change = linalg.hermitian(relative @ linalg.adjoint(relative)) - eye
            change = jnp.where(self._is_shape(alpha), found.frame.traceless(change), change)
            error = linalg.norm(found.gradient) + linalg.norm(found.move)
            flat = error <= model.limits.tolerance(found.size)
            sound = jnp.isfinite(error) & (found.frame.condition() <= condition_limit(error))
            status = first_of(
                (verdict != RUNNING, verdict),
                (~sound | ~(flat | has_value(inner.status)), Status.NO_SOLUTION),
                (True, Status.CONVERGED),
            )
            plain = jnp.concatenate([change, found.move[None]])
            extra = plain, self._shift(found.frame, found, found.move), flat
            return Outcome(
                (Point(found.frame, state[0].centre), extra), status, jnp.int32(1), error, None
            )

        def update(state: tuple[Point, Array, Array], found: Outcome) -> tuple[Any, Array]:
            point, (plain, shift, flat) = found.point
            _, before, last = state
            factor = stride(last * before, before, plain, 2 * last, _LONGEST_MOVE, jnp.inf)
            frame = point.frame.congruent(eye + factor * plain[:-1])
            return (Point(frame, point.centre + factor * shift), plain, factor), ~flat

        first = Point(start.frame.congruent(eye + nudge), start.centre)
        rest = jnp.zeros((model.q + 1, model.q), eye.dtype)
        blank = first, (rest, start.centre, jnp.asarray(False))
        _, found = alternate(solve, update, (first, rest, jnp.zeros_like(alpha)), blank, most)
        return found._replace(point=choose(has_value(found.status), found.point[0], start))

    def _in_data(self, alpha: Array, solution: Solution) -> tuple[Frame, Array]:
        """The scatter and the location in the data's coordinates, with their derivatives."""
        frame, centre = attach(solution.outcome.point, (self, alpha), _tangent)
        frame = (frame if self.root is None else frame.coloured(self.root)).scaled(
            self.model.log_unit
        )
        return frame, self.origin + self._coloured(centre[None])[0] * self._unit

    def scores(
        self, loss: Loss, alpha: Array, solution: Solution, held: Array, left_out: Array
    ) -> tuple[Array, Array]:
        """`scores_with_gaps` of the rows `held`, without the columns that the fit has not seen."""
        frame, location = self._in_data(alpha, solution)
        x = jnp.where(self.gaps.missing, jnp.nan, self.rows)
        unseen = left_out | jnp.all(self.cells == 0, axis=0)
        return scores_with_gaps(loss, Dense.of(frame), location, x, held, unseen, self.patterns)

    @stage
    def finish(self, alpha: Array, solution: Solution) -> Fit:
        model, unit, outcome = self.model, self._unit, solution.outcome
        point = attach(outcome.point, (self, alpha), _tangent)
        found, frame = self.expect(alpha, point), point.frame
        # For the calibration each row is stretched to the distance that it would have in full.
        seen = ~self.gaps.missing & (model.weights > 0)[:, None]
        dimensions = jnp.sum(seen, axis=1, dtype=alpha.dtype)
        d, variance = jnp.maximum(dimensions, 1), 2 / (9 * (1 + jnp.iscomplexobj(model.x)))
        stretch = model.q / d * ((1 - variance / model.q) / (1 - variance / d)) ** 3
        offsets = jnp.where((found.robust > 0)[:, None], found.offsets, 0) * unit
        centre = point.centre * unit
        model = replaced(model, x=centre + offsets * jnp.sqrt(stretch)[:, None]).at(centre)
        objective = model.objective(alpha)
        z, lengths, logs = objective.whitened(frame)
        directions = z / jnp.sqrt(lengths)[:, None]
        solved = Solved(Dense.of(frame), logs, lambda: response(objective, frame, directions))
        filled = self.origin + self._coloured(centre + offsets)
        whole = replaced(self, rows=jnp.where(seen, self.rows, filled))
        fit = whole._result(Estimate(model, objective, solved, outcome))

        excess = (
            fit._scatter.logdet - frame.logdet - self.target_logdet
        ) / model.q - model.log_unit
        logs = found.logs - excess
        robust = jnp.where(found.robust > 0, self._by_row("psi", logs) * jnp.exp(-logs), 0)
        cells, record = model.weights[:, None] * seen, fit._record
        assert record is not None
        variances = log_variances(whole.rows - self.origin, cells, model.centring.estimated)
        record = replaced(record, logs=record.logs - jnp.log(stretch), log_variances=variances)
        return replaced(fit, _robust_weights=robust, _record=record.with_dimensions(seen))


@stage
def _incomplete(request: Request, x: Array, weights: Array, center: Array | None) -> Incomplete:
    """The placeholders are the centre's cells. A named target comes from the observed ones."""
    missing, target = jnp.isnan(x), request.target
    cells = jnp.where(missing | ~(weights > 0)[:, None], 0, weights[:, None])
    seen = jnp.where(cells > 0, x, 0)
    is_named = isinstance(target, str)
    target, log_levels = from_data(target, seen, cells, center) if is_named else (target, None)
    filled = jnp.where(missing, frozen(median(seen, cells)) if center is None else center, x)
    whole = Problem.of(replaced(request, target=target), Sample(filled, weights, center, None))
    whole = replaced(whole, log_levels=log_levels)
    missing &= whole.cells > 0
    dimensions, loss = jnp.maximum(jnp.sum(~missing, axis=1), 1), whole.model.profile.loss
    profiles = eqx.filter_vmap(lambda d: loss._profile(d, jnp.iscomplexobj(x), x.dtype))(dimensions)
    patterns = request.gaps
    assert patterns is not None
    return Incomplete(
        **vars(whole), gaps=Gaps.of(missing, patterns), patterns=patterns, profiles=profiles
    )


def _tangent(point: Point, args: tuple[Incomplete, Array], push: Push) -> Point:
    """By the implicit function theorem, for G = 0 and a centre that does not move."""
    (problem, alpha), frame = args, point.frame
    here, is_shape = problem.expect(alpha, point), problem._is_shape(alpha)

    def equations(point: Point, args: tuple[Incomplete, Array]) -> Array:
        found = args[0].expect(args[1], point)
        return jnp.append(linalg.as_real(found.gradient), linalg.realified(-found.move))

    def direction(unknowns: Array) -> Point:
        square, move = jnp.split(unknowns, [frame.factor.size])
        generator = linalg.from_real(square.reshape(frame.factor.shape), frame.factor)
        generator = jnp.where(is_shape, frame.traceless(generator), generator)
        shift = problem._shift(frame, here, linalg.complexified(move, frame.factor))
        return Point(frame.tangent(generator), shift * problem.model.centring.estimated)

    change = push(lambda moved: equations(point, moved))
    linear = jax.linearize(lambda p: equations(p, args), point)[1]

    def jacobian(unknowns: Array) -> Array:
        return linear(direction(unknowns))

    return direction(jax.lax.custom_linear_solve(jacobian, -change, least_squares, least_squares))
