"""Leave-one-out on the row weights, for a ridge penalty at any n and q.

Holding out a row hardly changes the other weights. So the full sample's Jacobian, less that row and
column, gives each fold's Newton steps. The first residual comes from updates of rank one. Each
later one costs a Cholesky factor, and Anderson mixing corrects its step. The last step is not
checked by another: a fold stops when |G| times three times its last rate of decrease, and at least
|G| / 1000, is within the tolerance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.autodiff import shield
from .._base.status import Status, converged, first_of
from .._base.trees import when
from .._estimation.model import Model
from .._run.maps import map_items
from .._terms.data import Rows
from ..solvers._coefficients import Point, System, coefficients, short_sum, unknowns_of
from ..solvers._loop import small_step
from ..solvers._steps import MAX_MOVE
from .each import EachFold
from .route import FoldRoute, Trial
from .scoring import Scores
from .shared import SharedFolds

_MAX_STEPS = 20
_MIXED = 5  # how many earlier steps are mixed
_LARGE = 64  # from this size a CPU gains nothing by taking several folds at once
# One step is not trusted where its second-order terms may move a row's score by more than the
# first, or where it changes a log weight by more than the second.
_TRUSTED_ERROR, _TRUSTED_STEP = 1.0, 1.5
# From this many rows the folds' centres are found faster together.
_MANY = 48


# From the unknowns to their `Point`, and the |x_j^H S^-1 x_i|^2 of the held-out row i.
Evaluation = Callable[[Array], tuple[Point, Array]]


class _Shared(NamedTuple):
    """The full sample, with each set of rows that are held out together merged into its first."""

    system: System  # whitened by the scatter of `unknowns`
    scored: System | None  # the same for the marginal that the guard keeps
    unknowns: Array
    live: Array
    weights: Array
    firsts: Array  # for each row, the one that stands for it
    gram: Array  # y_j^H y_k
    inverse: Array  # of the Jacobian, transposed
    condition: Array


def _centred(model: Model, x: Array, centre: Array) -> Array:
    return linalg.offsets_from(x, centre) * jnp.exp(-model.log_unit / 2)


def _shared(trial: Trial) -> _Shared:
    model, guard, folds = trial.model, trial.scorer.guard, trial.folds
    objective, places = model.objective(trial.alpha), jnp.arange(len(model.x))
    used = jnp.where(model.weights > 0, places, len(places) - 1)
    firsts = jnp.full_like(places, len(places) - 1).at[folds.labels].min(used)[folds.labels]
    weights, shares = (
        jnp.where(firsts == places, folds.held(a), 0) for a in (model.weights, model.rows.shares)
    )
    solved = model.estimate(trial.alpha, trial.full.outcome).solved
    level, ridge, *_ = solved.response()
    unknowns = unknowns_of(objective, shares, jnp.exp(solved.logs), ridge, level)
    live = jnp.append(shares > 0, True)
    m, x = coefficients(unknowns, live), _centred(model, model.x, model.centre)

    def whitened(x: Array, q: Any) -> tuple[System, Array]:
        scatter = linalg.outer_sum(x, m[:-1]) + m[-1] * linalg.identity(x)
        half = lapack.whitener(scatter)
        inflation = linalg.diagonal(scatter) * jnp.sum(linalg.abs2(half), axis=0)
        return System.of(objective, x, half, -linalg.triangular_logdet(half), q), inflation

    system, inflation = whitened(x, model.q)
    scored = None
    if guard is not None:
        scored = whitened(x @ guard.keep.T, guard.dimension)[0]
        scored = scored._replace(whitener=scored.whitener @ guard.keep)
    at = system.point(unknowns, live, system.distances, 0 * level)
    gram = linalg.column_gram(system.columns)
    jacobian = system.jacobian(shares, at, m[:-1, None] * linalg.abs2(gram) * m[:-1])
    # LAPACK reads and writes by columns, so the transpose of its result needs no copy.
    inverse, condition = lapack.invert(jacobian)[0].T, jnp.max(inflation)
    return _Shared(system, scored, unknowns, live, weights, firsts, gram, inverse, condition)


class _Update(NamedTuple):
    at: Point
    products: Array  # y_i^H S^-1 y_j, for the held-out row i
    gain: Array  # holding it out adds this times S^-1 y_i y_i^H S^-1 to S^-1
    growth: Array  # of rounding errors


def _one_by_one(at: Point, step: Array) -> tuple[Array, Array, Array]:
    """Take each row's part of `step` as a rank-one update, and neglect their interactions.

    Apart from the common factor exp(step_0), coefficient j grows by changes_j m_j, and S^-1 loses
    moves_j S^-1 x_j x_j^H S^-1. Third comes the new log det S.
    """
    changes = jnp.exp(step[:-1] - step[-1]) - 1
    growths = 1 + changes * at.leverages[:-1]
    moves = coefficients(at.unknowns, at.live)[:-1] * changes / growths
    return changes, moves, at.logdet + jnp.sum(at.leverages) * step[-1] + jnp.log(jnp.prod(growths))


class _Fold(NamedTuple):
    trial: Trial
    full: _Shared
    row: Array  # that is held out
    centre: Array
    away: Array  # the rows that are not at the centre
    shares: Array

    @staticmethod
    def of(trial: Trial, full: _Shared, index: Array) -> "_Fold":
        model, index = trial.model, full.firsts[index]
        centre, away = model.centre, ~model.rows.at_centre
        counts = jnp.where(jnp.arange(len(away)) == index, 0, full.weights)
        if trial.centres is not None and trial.clear is not None:
            centre, away = trial.centres[index], trial.clear[index]
            centre = model.centring.locate(model.x, counts, centre)
        counts = jnp.where(away, counts, 0) if model.profile.scale_invariant else counts
        return _Fold(trial, full, index, centre, away, counts / jnp.sum(counts))

    @property
    def live(self) -> Array:
        return jnp.append((self.shares > 0) & self.away, True)

    def _shift(self, system: System) -> Array:
        return _centred(self.trial.model, self.centre, self.trial.model.centre) @ system.whitener.T

    def _column(self, system: System) -> Array:
        if system is self.full.system:
            return self.full.gram[self.row]
        return jnp.conj(system.columns[:, self.row]) @ system.columns

    def updated(self, system: System) -> _Update:
        """At the full sample's weights.

        With b the mean of the y_j under the coefficients, of total M, a centre c makes the scatter
        I + M (c - b)(c - b)^H - M b b^H - m_i (y_i - c)(y_i - c)^H.
        """
        y, m = system.columns, coefficients(self.full.unknowns, self.full.live)[:-1]
        s, held, shift, updates = system.distances, y[:, self.row], None, []
        if self.trial.centres is not None:
            shift, total = self._shift(system), jnp.sum(m)
            mean, held = y @ m / total, held - shift
            s += jnp.sum(linalg.abs2(shift)) - 2 * jnp.real(jnp.conj(shift) @ y)
            updates = [(total, shift - mean), (-total, mean)]
        done: list[tuple[Array, Array]] = []
        logdet, growth = jnp.zeros_like(system.logdet), jnp.ones_like(system.logdet)
        for coefficient, vector in [*updates, (-m[self.row], held)]:
            image = vector - sum(gain * jnp.vdot(u, vector) * u for gain, u in done)
            factor = 1 + coefficient * linalg.dot(vector, image)
            products = jnp.conj(image) @ y if updates else self._column(system)
            products = products if shift is None else products - jnp.vdot(image, shift)
            s, logdet = s - coefficient / factor * linalg.abs2(products), logdet + jnp.log(factor)
            growth = jnp.maximum(growth, 1 / factor)
            done.append((coefficient / factor, image))
        at = system.point(self.full.unknowns, self.live, jnp.where(self.away, s, 0), logdet)
        return _Update(at, products / factor, -coefficient * factor, growth)

    def factorised(self, system: System) -> Evaluation:
        """By a Cholesky factor of S."""
        if self.trial.centres is not None:
            columns = jnp.where(self.away, system.columns - self._shift(system)[:, None], 0)
            system = system._replace(columns=columns)

        def evaluate(unknowns: Array) -> tuple[Point, Array]:
            at, z = system.factorised(unknowns, self.live)
            return at, linalg.abs2(short_sum(z * jnp.conj(z[:, self.row, None])))

        return evaluate

    def by_gram(self) -> Evaluation:
        """For n < q, by a factor of M = I + D K D, with the Gram matrix K and D^2 = m / m_0.

        It needs no products, as the leverages are 1 - diag M^-1.
        """
        model, i = self.trial.model, self.row
        x = _centred(model, model.x, self.centre)
        gram = linalg.row_gram(x)

        def evaluate(unknowns: Array) -> tuple[Point, Array]:
            m = coefficients(unknowns, self.live)
            roots = jnp.sqrt(m[:-1] / m[-1])
            excess = roots[:, None] * gram * roots
            half = lapack.whitener(excess + linalg.identity(gram))
            pivots = linalg.diagonal(half)
            below = jnp.sum(linalg.abs2(jnp.tril(half, -1)), axis=0)
            # For a light row 1 - pivot^2 would cancel, and this equal form does not.
            direct = pivots * jnp.sum(jnp.real(half * jnp.conj(excess)), axis=1)
            leverages = jnp.where(linalg.diagonal(excess) < 1, direct, 1 - pivots**2) - below
            u = jnp.sum(half * (roots * gram[:, i]), axis=1)
            own = (jnp.real(gram[i, i]) - jnp.sum(linalg.abs2(u))) / m[-1]
            s = jnp.where(jnp.arange(len(x)) == i, own, linalg.ratio(leverages, m[:-1]))
            logdet = model.q * unknowns[-1] - 2 * jnp.sum(jnp.log(pivots))
            squares = linalg.abs2(jnp.sum(jnp.conj(half) * u[:, None], axis=0))
            at = Point.of(unknowns, self.live, s, logdet, model.q)
            return at, linalg.ratio(squares, m[:-1] * m[-1])

        return evaluate

    def newton(self, at: Point) -> tuple[Array, Array, Array]:
        """The step, a bound on |G|, and the tolerance for that."""
        system, inverse, i = self.full.system, self.full.inverse, self.row
        residual, level = system.residual(self.shares, at)
        step = residual @ inverse
        step = jnp.where(at.live, inverse[i] * (step[i] / inverse[i, i]) - step, 0)
        tolerance = self.trial.model.limits.tolerance(at.rounding(level, system.q))
        return step, at.gradient_norm(residual, level), tolerance

    def refined(self, update: _Update, step: Array) -> Array:
        """`step` with a correction, from the residual that `_one_by_one` predicts after it."""
        at, p, gain, _ = update
        changes, moves, logdet = _one_by_one(at, step)
        # The sum over k other than j of moves_k |gram_kj + gain conj(p_k) p_j|^2.
        gram = self.full.gram
        own = linalg.diagonal(gram) + gain * linalg.abs2(p)
        falls = moves @ linalg.abs2(gram) - moves * own**2
        falls += 2 * gain * jnp.real(jnp.conj(p) * ((moves * p) @ gram))
        falls += gain**2 * linalg.abs2(p) * jnp.sum(moves * linalg.abs2(p))
        levers, ridge = at.leverages[:-1], at.leverages[-1]
        kept = jnp.maximum(1 - linalg.ratio(falls, at.distances), 0.1)
        kept /= 1 + changes * levers * kept
        after = levers * kept * (1 + changes)
        ridge *= jnp.clip(1 - jnp.sum(after - levers) / ridge * at.live[-1], 0.3, 3)
        distances = at.distances * kept * jnp.exp(-step[-1])
        moved = Point(at.unknowns + step, at.live, distances, logdet, jnp.append(after, ridge))
        return step + self.newton(moved)[0]

    def after(self, at: Point, squares: Array, step: Array) -> tuple[Array, Array, Array]:
        """The held-out row's distance and log det S after `step`, by `_one_by_one`.

        Third comes the size of the score's terms of second order.
        """
        s, (_, moves, logdet) = at.distances[self.row], _one_by_one(at, step)
        parts = linalg.ratio(coefficients(at.unknowns, at.live)[:-1] * squares, s)
        relative = step[:-1] - step[-1]
        variance = jnp.sum(parts * relative**2) - jnp.sum(parts * relative) ** 2
        psi = self.trial.scorer.profile.psi(jnp.log(jnp.where(s > 0, s, 1)))
        return (s - jnp.sum(moves * squares)) * jnp.exp(-step[-1]), logdet, psi * variance / 2

    def scores(self, distance: Array, logdet: Array) -> Scores:
        model = self.trial.model
        offset = linalg.offsets_from(model.x[self.row], self.centre)
        held = Rows.of(offset[None], jnp.ones_like(distance)[None], False)
        distance *= jnp.exp(model.log_unit - held.log_lengths)
        return self.trial.scorer.of_distances(model, held, distance, logdet)


class _Progress(NamedTuple):
    unknowns: Array
    step: Array  # Newton's, from the point before
    image: Array  # that point plus its step
    basis: Array  # orthonormal differences of the steps
    images: Array  # the same combinations of the images
    evaluated: tuple[Point, Array]  # at the point before
    norm: Array  # of G, at the point before
    steps: Array
    done: Array


def _solve(fold: _Fold, wanted: Array) -> _Progress:
    system, limits = fold.full.system, fold.trial.model.limits
    evaluate = fold.by_gram() if fold.trial.scorer.in_span else fold.factorised(system)
    most = min(_MAX_STEPS, limits.max_steps or _MAX_STEPS)

    def capped(at: Point, move: Array) -> Array:
        return at.unknowns + move * jnp.minimum(1, MAX_MOVE / at.size(move))

    def advance(last: _Progress) -> _Progress:
        at, squares = evaluate(last.unknowns)
        step, norm, tolerance = fold.newton(at)
        pair = jnp.stack([step - last.step, at.unknowns + step - last.image])
        parts = jnp.sum(last.basis * pair[0], axis=1)[:, None]
        pair -= jnp.stack([short_sum(parts * a) for a in (last.basis, last.images)])
        pair = linalg.ratio(pair, linalg.norm(pair[0]))
        basis, images = (
            jnp.concatenate([new[None], old[:-1]]) for old, new in zip(last[3:5], pair, strict=True)
        )
        move = step - short_sum(jnp.sum(basis * step, axis=1)[:, None] * images)
        # The scores take this step too. It shrinks G as the last did, within a factor of about 3.
        rate = jnp.clip(linalg.ratio(3 * norm, last.norm), 1e-3, 1)
        done = (norm * rate <= tolerance) & (at.size(move) <= small_step(norm))
        image, steps = at.unknowns + step, last.steps + 1
        return _Progress(
            capped(at, move), step, image, basis, images, (at, squares), norm, steps, done
        )

    at = (update := fold.updated(system)).at
    step, norm, _ = fold.newton(at)
    move = fold.refined(update, step)
    blank = jnp.zeros((_MIXED, len(step)), step.dtype)
    first = (capped(at, move), step, at.unknowns + step, blank, blank, (at, at.distances))
    return jax.lax.while_loop(
        lambda s: ~s.done & (s.steps < most) & ~jnp.isnan(s.norm),
        advance,
        _Progress(*first, norm, jnp.int32(0), ~wanted),
    )


class WeightFolds(SharedFolds):
    """For leave-one-out with a ridge penalty and a concave loss."""

    name = "the row weights, by the full sample's Jacobian"

    def located(self, model: Model, folds: Any, indices: Array) -> tuple[Array, Any]:
        kind = SharedFolds if len(model.x) >= _MANY else EachFold
        centres = kind(self.route, self.resources).located(model, folds, indices)[0]
        width = self.resources.width(model.x.size)
        return centres, map_items(lambda c: jnp.any(model.x != c, 1), centres, width, None)

    def shared(self, trial: Trial) -> _Shared:
        return _shared(trial)

    def some(self, trial: Trial, shared: _Shared, indices: Array) -> Any:
        def one(index: Array) -> tuple[tuple[Scores, Array], Array]:
            fold = _Fold.of(trial, shared, index)
            wanted = trial.usable & (trial.model.weights[index] > 0)
            end, scored = _solve(fold, wanted), shared.scored
            at, squares = end.evaluated
            found = fold.after(at, squares, end.unknowns - at.unknowns)[:2]
            if scored is not None and trial.scorer.guard is not None:

                def marginal() -> tuple[Array, Array]:
                    at = fold.factorised(scored)(end.unknowns)[0]
                    return at.distances[fold.row], at.logdet

                found = when(trial.scorer.guard.active, marginal, found)
            return (fold.scores(*found), jnp.int32(Status.CONVERGED)), wanted & ~end.done

        size = 2 * shared.system.columns.nbytes + 3 * shared.system.target.nbytes
        width = self.resources.width(size, 1 if len(shared.system.target) >= _LARGE else None)
        return map_items(one, indices, width, self.resources.mesh)

    def operations(self, n: int, q: int, folds: int, is_complex: bool) -> float:
        m = min(n, q)
        return 8.0 * n**3 + 3 * n * (4.0 * n * m**2 + 2.0 * m**3 + 4.0 * n * n)

    def numbers(self, n: int, q: int, is_complex: bool) -> float:
        return 6.0 * n * n


class WeightStep(FoldRoute):
    """The first step alone, for `approximate=True`."""

    name = "one Newton step on the row weights for each fold"
    approximate, overhead = True, 5e-6
    located = WeightFolds.located

    def some(self, trial: Trial, shared: None, indices: Array) -> tuple[Scores, Array]:
        def run(args: tuple[Trial, Array]) -> tuple[Scores, Array]:
            trial, indices = args
            full = _shared(trial)

            def one(index: Array) -> tuple[Scores, Array]:
                fold = _Fold.of(trial, full, index)
                update = fold.updated(full.system)
                step = fold.refined(update, fold.newton(update.at)[0])
                at, products, _, _ = update if full.scored is None else fold.updated(full.scored)
                *found, error = fold.after(at, linalg.abs2(products), step)
                trusted = (
                    (error <= _TRUSTED_ERROR) & (found[0] >= 0) & (at.size(step) <= _TRUSTED_STEP)
                )
                trusted &= linalg.eps(error) * full.condition * update.growth <= small_step(error)
                trusted |= trial.model.weights[index] == 0
                status = first_of((trusted, Status.CONVERGED), (True, Status.MAX_STEPS))
                return fold.scores(*found), status

            width = self.resources.width(16 * full.unknowns.nbytes, on_cpu=256)
            return map_items(one, indices, width, self.resources.mesh)

        return shield(
            run,
            (trial, indices),
            lambda found: jnp.all(converged(found[1]) & jnp.isfinite(found[0].values[:, 0])),
        )

    def operations(self, n: int, q: int, folds: int, is_complex: bool) -> float:
        return 10.0 * n**3 + 12.0 * n * n * min(n, q)

    def numbers(self, n: int, q: int, is_complex: bool) -> float:
        return 6.0 * n * n
