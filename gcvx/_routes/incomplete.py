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
from .._base.autodiff import Push, implicit
from .._base.iterative import solve_to_rounding
from .._base.status import RUNNING, Status, first_of, has_value
from .._base.trees import choose, frozen, replaced
from .._estimation.alternation import MAX_ROUNDS, alternate
from .._estimation.gaps import Gaps
from .._estimation.model import Estimate, Solution, Solved
from .._estimation.record import log_variances
from .._estimation.result import Fit
from .._estimation.scatter import Dense
from .._estimation.workspace import Workspace
from .._terms.data import Objective, Rows
from .._terms.frame import Frame
from .._terms.loss import Profile
from ..losses import Gaussian
from ..solvers._loop import Limits, Outcome, condition_limit
from .response import response

# The start is moved by this much in a direction without symmetry, which leads away from a saddle.
_NUDGE = 0.05
_LONGEST_MOVE, _INNER_STEPS = 0.5, 1


class Point(NamedTuple):
    """In the workspace's coordinates, and the solver's unit."""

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


class Incomplete(eqx.Module):
    """A problem but for its alpha. The workspace's rows have placeholders in their gaps."""

    space: Workspace
    gaps: Gaps
    profiles: Profile  # one for each row's dimension

    @property
    def _unit(self) -> Array:
        return jnp.exp(self.space.model.log_unit / 2)

    def _whitened(self, rows: Array) -> Array:
        return rows if self.space.root is None else self.space.root.whiten(rows)

    def _coloured(self, rows: Array) -> Array:
        return rows if self.space.root is None else self.space.root.colour(rows)

    def _by_row(self, name: str, logs: Array) -> Array:
        return eqx.filter_vmap(lambda profile, t: getattr(profile, name)(t))(self.profiles, logs)

    def _move(self, offsets: Array, logs: Array, robust: Array, centre: Array) -> Array:
        """To the centring's estimate from the filled rows."""
        model = self.space.model
        if not model.centring.estimated:
            return jnp.zeros_like(centre)
        if not model.centring.alternates:
            return model.centring.locate(offsets, model.weights)
        if model.profile.scale_invariant:
            robust = jnp.where(robust > 0, jnp.exp(-logs / 2), 0)
        return linalg.ratio((model.weights * robust) @ offsets, model.weights @ robust)

    def expect(self, alpha: Array, point: Point, rescale: bool = False) -> _Expectation:
        """The E-step. With `rescale`, after Newton's step in the scale, where EM is slowest."""
        model, (frame, centre), root = self.space.model, point, self.space.root
        # The gaps are cells of the data, so they are filled in the data's coordinates.
        whitener = (frame if root is None else frame.coloured(root)).whitener
        offsets = (self.space.rows - self.space.origin) / self._unit - self._coloured(centre[None])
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
        weights = self.space.model.weights * (found.robust > 0)
        typical = frozen(linalg.ratio(weights @ found.logs, jnp.sum(weights)))
        return frame.factor @ move * jnp.exp(typical / 2) / frame.unit_norm

    def _maximised(self, alpha: Array, found: _Expectation) -> Outcome:
        """The M-step, by the route's solver on q rows whose scatter is M."""
        model, frame = self.space.model, found.frame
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
        objective = self.space.model.objective(alpha)
        return objective.profile.scale_invariant & (objective.equivariant | (alpha == 0))

    def _verdict(self, alpha: Array) -> Array:
        model = self.space.model
        cells = jnp.where(self.gaps.missing, 0, model.weights[:, None])
        verdict = model._verdict(model.objective(alpha), cells)
        if not model.may_be_unpenalised:
            return verdict
        seen = (cells > 0).astype(alpha.dtype)
        together = seen.T @ seen - model.centring.estimated * linalg.identity(seen)
        silent = (alpha == 0) & jnp.any(together <= 0)
        return first_of((verdict != RUNNING, verdict), (silent, Status.NO_SOLUTION))

    def start(self, alpha: Array) -> Point:
        model = self.space.model
        return frozen(Point(model.start(alpha), model.centre / self._unit))

    def started_at(self, valid: Array, frame: Frame) -> tuple["Incomplete", Point]:
        """With the user's start, which may be invalid."""
        model = replaced(self.space.model, valid=valid)
        start = frozen(Point(frame, model.centre / self._unit))
        return replaced(self, space=self.space._replace(model=model)), start

    def solve(self, alpha: Array, start: Point) -> Solution:
        found = Incomplete._search(*frozen((self, alpha, start)))
        return Solution(found.point.centre, found)

    def _search(self, alpha: Array, start: Point) -> Outcome:
        """EM's moves are lengthened by Barzilai and Borwein's rule. Unlike Newton's and Anderson's
        methods, that still leads away from a saddle.
        """
        model, verdict = self.space.model, self._verdict(alpha)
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
            (point, (plain, shift, flat)), (_, last_plain, last_stride) = found.point, state
            bend = linalg.dot(last_plain, last_plain - plain)
            stride = last_stride * linalg.ratio(linalg.dot(last_plain, last_plain), bend)
            stride = jnp.where(bend > 0, stride, 2 * last_stride)
            stride = jnp.maximum(jnp.minimum(stride, _LONGEST_MOVE / linalg.norm(plain)), 1)
            frame = point.frame.congruent(eye + stride * plain[:-1])
            following = Point(frame, point.centre + stride * shift)
            return (following, plain, stride), ~flat

        first = Point(start.frame.congruent(eye + nudge), start.centre)
        rest = jnp.zeros((model.q + 1, model.q), eye.dtype)
        blank = first, (rest, start.centre, jnp.asarray(False))
        _, found = alternate(solve, update, (first, rest, jnp.zeros_like(alpha)), blank, most)
        return found._replace(point=choose(has_value(found.status), found.point[0], start))

    def completed(self, alpha: Array, solution: Solution) -> tuple[Array, Array]:
        """The rows with conditional means in their gaps, and the mean conditional covariance."""
        frame, centre = implicit(frozen(solution.outcome.point), (self, alpha), _tangent)
        space, unit = self.space, self._unit
        whitener = (frame if space.root is None else frame.coloured(space.root)).whitener / unit
        location = space.origin + self._coloured(centre[None]) * unit
        shares = space.model.weights / jnp.sum(space.model.weights)
        found = self.gaps.fill(space.rows - location, linalg.adjoint(whitener) @ whitener, shares)
        return location + found.rows, found.conditional_covariance

    def finish(self, alpha: Array, solution: Solution) -> Fit:
        model, unit, outcome = self.space.model, self._unit, solution.outcome
        point = implicit(frozen(outcome.point), (self, alpha), _tangent)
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
        filled = self.space.origin + self._coloured(centre + offsets)
        space = self.space._replace(rows=jnp.where(seen, self.space.rows, filled))
        fit = space.result(Estimate(model, objective, solved, outcome))

        excess = (
            fit._scatter.logdet - frame.logdet - space.target_logdet
        ) / model.q - model.log_unit
        logs = found.logs - excess
        robust = jnp.where(found.robust > 0, self._by_row("psi", logs) * jnp.exp(-logs), 0)
        cells, record = model.weights[:, None] * seen, fit._record
        assert record is not None
        variances = log_variances(space.rows - space.origin, cells, model.centring.estimated)
        record = replaced(record, logs=record.logs - jnp.log(stretch), log_variances=variances)
        return replaced(fit, _robust_weights=robust, _record=record.with_dimensions(seen))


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
        return Point(frame.tangent(generator), shift * problem.space.model.centring.estimated)

    def least_squares(operator: Any, rhs: Array) -> Array:
        """The Jacobian is not symmetric, and is zero along what the equations leave open."""
        transposed = jax.linear_transpose(operator, rhs)
        normal = transposed(rhs)[0]
        return solve_to_rounding(lambda v: transposed(operator(v))[0], normal, lambda v: v)

    change = push(lambda moved: equations(point, moved))
    linear = jax.linearize(lambda p: equations(p, args), point)[1]

    def jacobian(unknowns: Array) -> Array:
        return linear(direction(unknowns))

    return direction(jax.lax.custom_linear_solve(jacobian, -change, least_squares, least_squares))
