"""Newton's method on the row weights, for any penalty of the eigenvalues, from a nearby solution.

The minimiser has the eigenvectors of the rows' weighted scatter M, and its eigenvalues follow from
those of M. When one of few rows is held out, S changes much but the other weights hardly do. So
this takes about half the steps of Newton's method on S, each with one eigendecomposition.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.iterative import conjugate_gradients
from .._base.status import Status, first_of
from .._terms.data import Objective
from .._terms.frame import Frame
from .._terms.moments import Moments
from ._loop import Limits, Outcome, Report, Step, condition_limit, iterate, plain_tolerance
from ._opening import Opening
from ._steps import MAX_MOVE

_MAX_INNER_STEPS = 20


class _Spectrum(NamedTuple):
    """The log-eigenvalues of S that are best for those of M, and their problem's derivatives."""

    logs: Array
    slopes: Array  # the gradient of alpha times the penalty
    hessian: Array
    half: Array  # the inverse of the Hessian's factor


class _Point(NamedTuple):
    log_weights: Array  # theta
    frame: Frame  # with orthogonal columns
    eigenvalues: Array  # the eigenvalues of M
    spectrum: _Spectrum


def _spectrum(term: Objective, frame: Frame, eigenvalues: Array, start: Array) -> _Spectrum:
    """Minimise tr(S^-1 M) + log det S + alpha penalty(S) over the log-eigenvalues."""
    penalty, counts, q = term.penalty, jnp.asarray(frame.counts), frame.q
    assert penalty is not None

    def penalty_slopes(logs: Array) -> tuple[Array, Array]:
        found = jax.grad(lambda at: penalty._of_moments(Moments.of_spectrum(at, counts), q))(logs)
        if penalty.scale_invariant:
            found -= jnp.sum(found) / q * counts
        return term.alpha * found, term.alpha * found

    def advance(state: tuple[_Spectrum, Array, Array]) -> tuple[_Spectrum, Array, Array]:
        logs = state[0].logs + state[1]
        (curvature, slopes), relative = (
            jax.jacfwd(penalty_slopes, has_aux=True)(logs),
            eigenvalues * jnp.exp(-logs),
        )
        hessian = curvature + jnp.diag(relative)
        half = lapack.invert_lower(lapack.cholesky(hessian, False))
        step = half @ (relative - counts - slopes) @ half
        step *= jnp.minimum(1, 2 / jnp.max(jnp.abs(step)))
        return _Spectrum(logs, slopes, hessian, half), step, state[2] + 1

    def running(state: tuple[_Spectrum, Array, Array]) -> Array:
        large = jnp.max(jnp.abs(state[1])) > linalg.by_precision(start, 1e-6, 1e-3)
        return (state[2] == 0) | (large & (state[2] < _MAX_INNER_STEPS))

    zeros, blank = jnp.zeros_like(start), jnp.diag(start)
    state = (_Spectrum(start, zeros, blank, blank), zeros, jnp.int32(0))
    found, step, _ = jax.lax.while_loop(running, advance, state)
    # The last step squares an error that is small already.
    return found._replace(logs=found.logs + step, slopes=penalty_slopes(found.logs + step)[0])


def _best_scatter(term: Objective, log_weights: Array, near: Frame) -> _Point:
    """The best S for these weights."""
    weights = term.rows.shares * jnp.exp(log_weights)
    eigenvalues, basis = near.eigh(linalg.outer_sum(term.rows.directions, weights))
    eigenvalues = jnp.maximum(eigenvalues, 0)
    start = -jnp.log(jnp.sum(linalg.abs2(near.whitener @ basis), axis=0))
    spectrum = _spectrum(term, near, eigenvalues, start)
    half, logdet = jnp.exp(spectrum.logs / 2), jnp.sum(spectrum.logs * near.counts)
    frame = Frame(basis * half, linalg.adjoint(basis / half), logdet, near.rest)
    return _Point(log_weights, frame, eigenvalues, spectrum)


def _implied(term: Objective, lengths: Array, logs: Array) -> Array:
    """log rho'(s_i), per direction: the log weights that the distances imply."""
    return jnp.where(term.rows.shares > 0, jnp.log(term.profile.psi(logs) / lengths), 0)


def _newton_step(term: Objective, point: _Point, z: Array, lengths: Array, logs: Array) -> Array:
    """The change in theta that makes it equal to `_implied`, to first order."""
    active, (levels, _, hessian, half) = term.rows.shares > 0, point.spectrum
    residual = point.log_weights - _implied(term, lengths, logs)
    leverages = term.rows.shares * jnp.exp(point.log_weights) * lengths
    elasticity = term.profile.psi_slope(logs) / term.profile.psi(logs)
    roots = jnp.where(active, jnp.sqrt(leverages * jnp.maximum(1 - elasticity, 0)), 0)
    # Off the diagonal, dS / dM is a divided difference of their eigenvalues.
    variances, own = jnp.exp(levels), linalg.diagonal(hessian)
    close = jnp.abs(levels[:, None] - levels) < 1e-3
    apart = linalg.ratio(
        variances[:, None] - variances, point.eigenvalues[:, None] - point.eigenvalues
    )
    turns = jnp.where(close, linalg.ratio(1 + 0 * own, (own[:, None] + own) / 2 - hessian), apart)
    y, inverse = z / jnp.sqrt(lengths)[:, None], linalg.column_gram(half)
    squares, alone = linalg.abs2(y), linalg.identity(own) > 0
    turns = jnp.where(alone, 0, turns)

    def response(gains: Array) -> Array:
        """By how much the log distances fall when M gains these multiples of each y y^H."""
        change = linalg.outer_sum(y, gains)
        stretches = jnp.sum(inverse * linalg.diagonal(change), axis=1)
        return linalg.quadratic(y, jnp.where(alone, stretches, turns * change))

    # Where scale is free, so is a common factor of the weights.
    free = roots / linalg.norm(roots) * term.scale_invariant
    diagonal = 1 - roots**2 * jnp.sum(squares * (squares @ (turns + inverse)), axis=1) + free**2
    found = conjugate_gradients(
        lambda v: v - roots * response(roots * v) + free * (free @ v),
        -roots * response(leverages * residual),
        lambda v: v / jnp.maximum(diagonal, linalg.eps(diagonal)),
        jnp.clip(jnp.max(jnp.abs(residual)), 1e-4, 1e-2),
        50,
    )
    return linalg.ratio(roots * found.solution, leverages) - residual


class Reweighting(Opening):
    """For a warm start, a concave loss and a spectral penalty. `Newton` takes over if it stalls."""

    _opening_steps: ClassVar[int] = 12

    def _open(self, term: Any, start: Outcome, limits: Limits, max_steps: int) -> Outcome:
        def visit(point: _Point, last_norm: Array) -> tuple[Report, Callable[[], Step]]:
            at, (_, slopes, hessian, _) = point.frame, point.spectrum
            z, lengths, logs = term.whitened(at)
            scatter = linalg.outer_sum(z, term.weighted(term.profile.psi, logs) / lengths)
            norm = linalg.norm(at.weigh(jnp.diag(1 + slopes / at.counts)) - scatter)
            size = at.unit_norm + linalg.norm(linalg.diagonal(hessian) / jnp.sqrt(at.counts))
            condition = at.condition()
            # At a huge alpha the penalty's rounding swamps the curvature along scaling.
            rounding = linalg.eps(norm) * jnp.max(linalg.diagonal(hessian) / at.counts)
            sound = (rounding <= plain_tolerance(norm)) & (condition <= condition_limit(norm))
            lost = ~(sound & (norm < 2 * last_norm))
            fault = first_of((lost, Status.ILL_CONDITIONED))

            def take() -> Step:
                step = _newton_step(term, point, z, lengths, logs)
                length = jnp.max(jnp.abs(step))
                moved = point.log_weights + step * jnp.minimum(1, MAX_MOVE / length)
                following = _best_scatter(term, moved, at)
                stretch = jnp.max(jnp.abs(following.spectrum.logs - point.spectrum.logs))
                return Step(following, norm, jnp.maximum(length, stretch))

            return Report(point, jnp.nan * norm, norm, size * jnp.sqrt(condition), fault), take

        frame = start.point
        first = _best_scatter(term, _implied(term, *term.whitened(frame)[1:]), frame)
        infinite = jnp.full_like(frame.logdet, jnp.inf)
        found = iterate(visit, start._replace(point=first), infinite, limits, max_steps)
        return found._replace(point=found.point.frame)
