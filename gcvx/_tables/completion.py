"""Filling a table's gaps by EM, with alpha chosen by cross-validation.

The fit is the Gaussian one with the penalty KL, so S = (M + alpha I) / (1 + alpha), under the rows'
robust weights. It always exists, and unlike a t fit it does not take the rare level of a tied
column for an outlier. NumPy finds its fixed point, whose derivative comes from one step.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._base import arrays, linalg
from .._base.autodiff import Push, attach
from .._base.iterative import least_squares
from .._base.linalg import Array, adjoint, namespace
from .._base.status import Status, converged
from .._base.trees import frozen
from .._estimation.alternation import MAX_ROUNDS
from .._estimation.gaps import Filled, Gaps
from .._estimation.rule import RULE_FACTOR
from .._run.host import searched
from .._run.resources import check_room
from ..solvers._steps import stride
from .columns import Table
from .folds import FOLDS
from .wide import filled_by_column

_FOLDS, _FACTOR = 5, 4.0
# Folds are scored until they hold this many values of the emptiest column.
_ENOUGH = 100
# A fold is only scored, so it need not be exact. One that is slow marks an alpha as too small.
_FOLD_TOL, _FOLD_STEPS = 3e-3, 100
# With exactly dependent columns the last digits come slowly, and the gaps do not need them.
_CLOSE = 1e-4


class _Gaussian(NamedTuple):
    mean: Array
    covariance: Array


class _Rows(NamedTuple):
    z: Array
    gaps: Gaps
    shares: Array
    centred: bool

    def filled(self, law: _Gaussian, whitener: Array) -> Filled:
        return self.gaps.fill(self.z - law.mean, adjoint(whitener) @ whitener, self.shares)

    def move(self, alpha: Array, law: _Gaussian, whitener: Array) -> _Gaussian:
        """What one step of EM adds to `law`."""
        found = self.filled(law, whitener)
        shift = self.shares @ found.rows * (not self.centred)
        scatter = linalg.outer_sum(found.rows - shift, self.shares) + found.conditional_covariance
        scatter = (scatter + alpha * linalg.identity(scatter)) / (1 + alpha)
        return _Gaussian(shift, linalg.hermitian(scatter) - law.covariance)


def _whitened(move: _Gaussian, whitener: Array) -> Array:
    return namespace(whitener).vstack(
        [whitener @ move.covariance @ adjoint(whitener), whitener @ move.mean]
    )


def _fixed_point(
    rows: _Rows, alpha: float, law: _Gaussian, tol: float, most: int
) -> tuple[_Gaussian, float]:
    """And the size of its last step. Steps are lengthened by Barzilai and Borwein's rule."""
    before: Array = np.zeros((len(law.mean) + 1, len(law.mean)))
    factor: Array = 0.0
    for _ in range(most):
        move = rows.move(alpha, law, whitener := arrays.whitener(law.covariance))
        error = linalg.norm(plain := _whitened(move, whitener))
        rounding = 8 * linalg.eps(plain) * linalg.abs2(whitener).sum() * len(plain)
        factor, before = stride(factor * before, before, plain, 2 * factor, 0.5, np.inf), plain
        if not error > tol + rounding:
            break
        law = _Gaussian(*(a + factor * b for a, b in zip(law, move, strict=True)))
    return law, error


def _score(rows: _Rows, law: _Gaussian, held: Array, columns: Array) -> float:
    """Minus twice the log likelihood of the observed cells of the rows `held`, in `columns`."""
    missing = rows.gaps.missing[:, columns]
    held = held & ~missing.all(1)
    if not held.any():
        return 0.0
    own = _Rows(rows.z[held][:, columns], Gaps.of(missing[held]), rows.shares[held], True)
    law = _Gaussian(law.mean[columns], law.covariance[np.ix_(columns, columns)])
    found = own.filled(law, whitener := arrays.whitener(law.covariance))
    distances = linalg.abs2(found.rows @ whitener.T).sum(1)
    return own.shares @ (distances + found.logdets - linalg.triangular_logdet(whitener))


def _tuned(
    rows: _Rows, alpha: float, start: _Gaussian, folds: Any, least: float
) -> tuple[float, _Gaussian]:
    """The best alpha, going down from above the rule's until the score worsens, and a start."""
    labels, judged = folds
    seen = ~rows.gaps.missing & (rows.shares > 0)[:, None]
    count = min(_FOLDS * _ENOUGH // max(seen[:, judged].sum(0).min(), 1) + 1, _FOLDS)
    folds = [held for k in range(count) if 0 < rows.shares @ (held := labels == k) < 1 - 1e-9]
    best, lowest, laws, alpha = (alpha, start), np.inf, [start] * len(folds), _FACTOR * alpha
    while folds and alpha > least:
        total = 0.0
        for k, held in enumerate(folds):
            others = rows._replace(shares=rows.shares * ~held / (rows.shares @ ~held))
            laws[k], error = _fixed_point(others, alpha, laws[k], _FOLD_TOL, _FOLD_STEPS)
            score = _score(rows, laws[k], held, judged & seen[~held].any(0))
            total += score if error <= _FOLD_TOL else np.inf
        if not total < lowest:
            break
        best, lowest, alpha = (alpha, laws[0]), total, alpha / _FACTOR
    return best


def _tangent(law: _Gaussian, args: tuple[_Rows, Array], push: Push) -> _Gaussian:
    """By the implicit function theorem, for a step of EM that is zero."""
    whitener, q = arrays.whitener(law.covariance), len(law.mean)
    factor = law.covariance @ adjoint(whitener)

    def equations(law: _Gaussian, args: tuple[_Rows, Array]) -> Array:
        found = _whitened(args[0].move(args[1], law, arrays.whitener(law.covariance)), whitener)
        return namespace(found).append(linalg.as_real(found[:-1]), linalg.realified(found[-1]))

    def direction(unknowns: Array) -> _Gaussian:
        generator = linalg.from_real(unknowns[: q * q].reshape(q, q), factor)
        shift = factor @ linalg.complexified(unknowns[q * q :], factor) * (not args[0].centred)
        return _Gaussian(shift, factor @ generator @ adjoint(factor))

    change = push(lambda moved: equations(law, moved))
    linear = jax.linearize(lambda law: equations(law, args), law)[1]
    solve: Any = jax.lax.custom_linear_solve
    return direction(solve(lambda v: linear(direction(v)), -change, least_squares, least_squares))


def _fold_labels(table: Table) -> Array:
    """Contiguous for a series. Other rows take turns, in an order that their values decide."""
    xp, is_first = namespace(table.shares), table.copies.merged(frozen(table.shares)) > 0
    turns = is_first[table.order].cumsum()[xp.argsort(table.order)][table.copies.firsts] % _FOLDS
    return xp.where(table.autocorrelation_length > 0, table.folds.places * _FOLDS // FOLDS, turns)


def is_too_wide(table: Table) -> bool:
    """Whether the gaps are filled column by column, with no q x q array."""
    return table.u.shape[1] > max(3 * len(table.u), 128)


def completed(table: Table, robust: Array, tuned: bool = False, tol: float = 1e-8) -> Table:
    """With conditional means in the gaps, and their mean conditional covariance as noise.

    Unless it is `tuned`, alpha is the rule's.
    """
    xp, q, centred = namespace(table.u), table.u.shape[1], table.centred
    missing = ~table.seen & table.varies & (table.shares > 0)[:, None]
    if xp is np and not missing.any():
        return table
    if is_too_wide(table):
        return filled_by_column(table, missing)
    needed = 12.0 * q * q * table.u.dtype.itemsize
    check_room(needed, f'`missing="use"` at q = {q:,}', "Fill or drop the gaps first.")
    shares = table.shares * robust / (table.shares @ robust)
    variances = linalg.ratio(shares @ linalg.abs2(table.u), shares @ table.seen)
    units = xp.sqrt(xp.where(table.free & (variances > 0), variances, 1))
    rows = _Rows(table.u / units, Gaps.of(missing), shares, centred)
    alpha = RULE_FACTOR * table.dimension / xp.maximum(1 / (table.shares @ table.shares) - 1, 1)
    least = linalg.by_precision(table, 1e-8, 1e-4)

    def search(z: Array, missing: Array, shares: Array, rule: Array, folds: Any) -> Any:
        own = rows if xp is np else _Rows(z, Gaps.of(missing), shares, centred)
        alpha, law = float(rule), _Gaussian(np.zeros(q, z.dtype), np.eye(q, dtype=z.dtype))
        if missing.any() and folds is not None:
            alpha, law = _tuned(own, alpha, law, folds, least)
        return *_fixed_point(
            own, alpha, law, tol, MAX_ROUNDS * int(missing.any()) + 1
        ), alpha / rule

    # A column that is constant in a fold would reward a variance of zero, or forbid it.
    judged = xp.where(table.free.any(), table.free, table.varies)
    args = rows.z, missing, shares, alpha, (_fold_labels(table), judged) if tuned else None
    like = _Gaussian(rows.z[0], linalg.identity(rows.z)), alpha, alpha
    law, error, multiple = searched(search, args, like)
    if xp is not np:
        # The choice is a multiple of the rule's alpha, and moves with it.
        law = attach(law, (rows, alpha * multiple), _tangent)
    found = rows.filled(law, arrays.whitener(law.covariance))
    is_slow = converged(table.status) & missing.any() & (error > max(_CLOSE, 2 * tol))
    return table._replace(
        u=xp.where(missing, (law.mean + found.rows) * units, table.u),
        noise=found.conditional_covariance * units[:, None] * units + xp.diag(table.noise),
        status=xp.where(is_slow, int(Status.MAX_STEPS), table.status),
    )
