"""Newton's method on the row weights, for ridge penalties with fewer rows than columns.

The minimiser is c (I + sum of w_i u_i u_i^H) over the rows' directions u_i. With their Gram matrix
K, let M = I + D(sqrt w) K D(sqrt w) and P = I - M^-1. Then G = 0 reads a P_ii = p_i psi(s_i) for
each row, where a is the `Ridge` level, together with one equation for the scale. Both are
solved in logarithms, for theta = log(w / p) and log c. No step depends on q.

A floor b_i on the rows adds w_i b_i (q - tr P) to P_ii, and the share sum of w_i b_i to the ridge.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.autodiff import Push, attach
from .._base.status import Status, first_of
from .._base.trees import Node, choose
from .._terms.data import Objective
from .._terms.moments import Moments
from ._loop import Limits, Outcome, Report, Step, begin, condition_limit, iterate
from ._steps import MAX_MOVE

_MAX_STEPS = 200


class Weights(NamedTuple):
    """An iterate, and the factorisation of its M."""

    unknowns: Array  # theta, then log c
    inverse: Array
    logdet: Array


class Balance(NamedTuple):
    """The two sides of each row's equation."""

    residual: Array
    leverages: Array  # P_ii
    raised: Array  # the same with the floor's part
    logs: Array  # log s_i
    level: Array  # a


def _factorise(matrix: Array) -> tuple[Array, Array]:
    lower = lapack.cholesky(matrix, False)
    return linalg.column_gram(lapack.invert_lower(lower)), linalg.triangular_logdet(lower)


def _factorisation_tangent(known: tuple[Array, Array], _: Any, push: Push) -> tuple[Array, Array]:
    change = push(lambda matrix: matrix)
    return -known[0] @ change @ known[0], linalg.dot(known[0], change)


class RowProblem(Node):
    """An objective in q dimensions, seen through its rows' Gram matrix."""

    objective: Objective
    gram: Array
    q: int = eqx.field(static=True)

    @staticmethod
    def of(objective: Objective, q: int) -> "RowProblem":
        rows = objective.rows
        gram = linalg.row_gram(rows.directions)
        floor = jnp.diag(rows.floored(jnp.zeros_like(rows.shares)))
        return RowProblem(objective, gram + floor, q)

    @property
    def active(self) -> Array:
        return self.objective.rows.shares > 0

    def roots(self, unknowns: Array) -> Array:
        """sqrt(w)."""
        shares = jnp.where(self.active, self.objective.rows.shares, 1)
        return jnp.where(self.active, jnp.sqrt(shares) * jnp.exp(unknowns[:-1] / 2), 0)

    def excess(self, unknowns: Array) -> Array:
        """M - I."""
        roots = self.roots(unknowns)
        return roots[:, None] * self.gram * roots

    def condition(self, unknowns: Array) -> Array:
        """A bound on the condition number of M."""
        return 1 + jnp.sum(self.roots(unknowns) ** 2)

    def at(self, unknowns: Array, known: Weights | None = None) -> Weights:
        """Factorise M, or give the `known` factorisation at these unknowns its derivatives."""
        matrix = linalg.identity(self.gram) + self.excess(unknowns)
        if known is None:
            return Weights(unknowns, *_factorise(matrix))
        return Weights(unknowns, *attach(known[1:], matrix, _factorisation_tangent))

    def _floors(self, unknowns: Array) -> Array:
        """w_i b_i."""
        return self.roots(unknowns) ** 2 * self.objective.floors

    def _moments(self, log_floor: Array, trace: Array, logdet: Array, *_: Array) -> Moments:
        return Moments(log_floor + logdet / self.q, 0.0, jnp.log1p(-trace / self.q) - log_floor)

    def _scalars(self, summary: Array) -> Array:
        """log a and the scale's residual, from log c, tr P, log det M and any floor's share."""
        log_floor, trace, _, *share = summary
        objective, q = self.objective, self.q
        ridge = objective.ridge(self._moments(*summary), q)
        # As S^-1 has the trace (q - tr P) / c, the ridge equation's multiple of I gives a.
        level = ridge.slope / (q - trace)
        if share:
            level, trace = level + share[0] * ridge.level, trace + share[0] * (q - trace)
        log_level = jnp.log(level)
        if objective.scale_invariant:
            scale = log_floor  # free, so any value will do
        elif objective.equivariant:
            scale = log_level + jnp.log(trace) - math.log(q)
        else:
            scale = log_level - jnp.log(ridge.level)
        return jnp.stack([log_level, scale])

    def _summary(self, point: Weights, leverages: Array) -> Array:
        share = [jnp.sum(self._floors(point.unknowns))] if self.objective.floors is not None else []
        return jnp.stack([point.unknowns[-1], jnp.sum(leverages), point.logdet, *share])

    def balance(self, point: Weights) -> Balance:
        rows, active = self.objective.rows, self.active
        roots, left = self.roots(point.unknowns), linalg.diagonal(point.inverse)
        # Whichever of P_ii and 1 - P_ii is small is computed without cancellation.
        light = roots**2 * linalg.diagonal(self.gram) < 1
        direct = roots * (jnp.real(point.inverse * jnp.conj(self.gram)) @ roots)
        leverages = jnp.where(light, direct, 1 - left)
        log_leverages = jnp.where(
            light, jnp.log(jnp.where(light & active, direct, 1)), jnp.log1p(-left * ~light)
        )
        raised = leverages
        if self.objective.floors is not None:
            more = self._floors(point.unknowns) * (self.q - jnp.sum(leverages))
            raised = leverages + more
            log_leverages += jnp.log1p(more * jnp.exp(-log_leverages))
        log_shares = jnp.log(jnp.where(active, rows.shares, 1))
        logs = rows.log_lengths + log_leverages - log_shares - point.unknowns[:-1]
        logs = jnp.where(active, logs - point.unknowns[-1], 0)
        log_level, scale = self._scalars(self._summary(point, leverages))
        common = log_level - log_shares - jnp.log(self.objective.profile.psi(logs))
        residual = jnp.append(jnp.where(active, log_leverages + common, 0), scale)
        return Balance(residual, leverages, raised, logs, jnp.exp(log_level))

    def jacobian(self, point: Weights, balance: Balance) -> Array:
        """Of the residual with respect to the unknowns."""
        active, profile, eye = (
            self.active,
            self.objective.profile,
            linalg.identity(balance.logs) > 0,
        )
        own = balance.leverages * linalg.diagonal(point.inverse)
        coupling = jnp.where(eye, own, -linalg.abs2(point.inverse))  # dP_ii / dtheta_j
        elasticity = profile.psi_slope(balance.logs) / profile.psi(balance.logs)
        slopes = jax.jacfwd(self._scalars)(self._summary(point, balance.leverages))
        of_trace = coupling @ jnp.ones_like(own)
        scalars = slopes[:, 1:2] * of_trace + slopes[:, 2:3] * balance.leverages
        if self.objective.floors is not None:
            floors = self._floors(point.unknowns)
            scalars += slopes[:, 3:] * floors
            coupling += floors[:, None] * (eye * (self.q - jnp.sum(balance.leverages)) - of_trace)
        gain = (1 - elasticity) / jnp.where(active, balance.raised, 1)
        block = gain[:, None] * coupling + jnp.where(eye, elasticity, 0) + scalars[0]
        block = jnp.where(active[:, None], block, eye)
        column = jnp.where(active, elasticity + slopes[0, 0], 0)
        last = jnp.append(scalars[1], slopes[1, 0])
        return jnp.concatenate([jnp.concatenate([block, column[:, None]], 1), last[None]])

    def gradient_norm(self, point: Weights, balance: Balance) -> Array:
        """|G|, where G is a multiple of I plus a combination of the whitened rows' projectors."""
        gaps = -balance.level * jnp.expm1(-balance.residual[:-1])
        if self.objective.scale_invariant:
            shift = -jnp.sum(gaps * balance.leverages) / self.q
        else:
            part = jnp.sum(balance.leverages) / self.q if self.objective.equivariant else 1
            shift = balance.level * part * jnp.expm1(-balance.residual[-1])
        # |P_ij|^2 is |M^-1_ij|^2 off the diagonal.
        apart = jnp.where(linalg.identity(gaps) > 0, 0, linalg.abs2(point.inverse)) @ gaps
        squared = jnp.sum(gaps * (apart + gaps * balance.leverages**2))
        squared += 2 * shift * jnp.sum(gaps * balance.leverages) + self.q * shift**2
        return jnp.sqrt(jnp.abs(squared))

    def value(self, point: Weights, balance: Balance) -> Array:
        objective, q = self.objective, self.q
        assert objective.penalty is not None
        moments = self._moments(*self._summary(point, balance.leverages))
        loss = jnp.sum(objective.weighted(objective.profile.rho, balance.logs))
        return (
            loss
            + q * moments.mean_log
            + objective.alpha * objective.penalty._of_moments(moments, q)
        )

    def start(self, log_scale: Array) -> Array:
        """Unknowns that weigh each row as S = exp(log_scale) I would."""
        rows = self.objective.rows
        log_scale = 0 * log_scale if self.objective.scale_invariant else log_scale
        psi = self.objective.profile.psi(jnp.where(self.active, rows.log_lengths - log_scale, 0))
        return jnp.append(jnp.log(psi * len(psi) / jnp.sum(rows.shares * psi)), log_scale)

    def solve(self, unknowns: Array, limits: Limits, status: Any) -> Outcome:
        limit = condition_limit(unknowns)

        def visit(point: Weights, memory: Any) -> tuple[Report, Callable[[], Step]]:
            point = self.at(point.unknowns)
            balance = self.balance(point)
            condition = self.condition(point.unknowns)
            last_merit, last_step, halvings = memory
            merit = linalg.norm(balance.residual)
            # The Gram matrix's rounding matters as far as the rows are dependent.
            amplified = 1 + condition * jnp.max(linalg.diagonal(point.inverse) * self.active)
            noise = linalg.eps(merit) * (amplified + jnp.max(jnp.abs(balance.logs)))
            better = merit <= 1.001 * last_merit + 64 * noise
            lost = (better & (condition > 100 * limit)) | (halvings > 30)
            size = balance.level * linalg.norm(balance.leverages) * noise / linalg.eps(merit)
            if not self.objective.equivariant:
                size += balance.level * math.sqrt(self.q)
            report = Report(
                point,
                self.value(point, balance),
                self.gradient_norm(point, balance),
                size,
                first_of((lost, Status.ILL_CONDITIONED)),
            )

            def take() -> Step:
                step = -lapack.solve(self.jacobian(point, balance), balance.residual)
                size = jnp.max(jnp.abs(step))
                step *= jnp.minimum(1, MAX_MOVE / size)
                # If the residual grew, half of the last step is taken back instead.
                forward = (step, size, (merit, step, 0 * halvings))
                back = (-last_step / 2, 1 + 0 * merit, (last_merit, last_step / 2, halvings + 1))
                move, size, memory = choose(better & jnp.isfinite(size), forward, back)
                return Step(point._replace(unknowns=point.unknowns + move), memory, size)

            return report, take

        blank = Weights(unknowns, linalg.identity(self.gram), jnp.zeros_like(unknowns[0]))
        memory = (jnp.full_like(unknowns[0], jnp.inf), jnp.zeros_like(unknowns), jnp.int32(0))
        start = begin(blank, status, limits, _MAX_STEPS, unknowns)
        found = iterate(visit, start, memory, limits, limits.max_steps or _MAX_STEPS)
        beyond = ~(self.condition(found.point.unknowns) <= limit)
        beyond &= found.status <= Status.MAX_STEPS
        return found._replace(
            status=choose(beyond, jnp.int32(Status.ILL_CONDITIONED), found.status)
        )

    def minimiser(self, point: Weights) -> Weights:
        """`point`, which solves the problem, as a differentiable function of its arrays."""

        def tangent(unknowns: Array, args: tuple[RowProblem, Weights], push: Push) -> Array:
            problem, known = args
            here = problem.at(unknowns, known)
            change = push(lambda a: a[0].balance(a[0].at(unknowns, a[1])).residual)
            return -lapack.solve(problem.jacobian(here, problem.balance(here)), change)

        known = jax.lax.stop_gradient(point)
        return self.at(attach(point.unknowns, (self, known), tangent), known)
