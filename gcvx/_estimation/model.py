"""One problem in working coordinates: its objective, its verdict and its solution."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.status import RUNNING, Status, first_of, has_value
from .._base.trees import choose, frozen, when
from .._terms.data import Objective, Rows
from .._terms.loss import Profile
from .._terms.term import Term, replaced
from ..solvers._loop import Limits, Outcome
from . import centres, existence, pairs
from .routes import Route, Solved


class Model(eqx.Module):
    """What the fits of one call share. A fold is a vector of weights."""

    x: Array  # whitened by the target, and moved so that a known centre is the origin
    profile: Profile
    penalty: Term | None
    route: Route
    limits: Limits
    valid: Array
    log_unit: Array  # the solver works on x / exp(log_unit / 2)
    centring: str = eqx.field(static=True)
    q: int = eqx.field(static=True)

    def centre(self, weights: Array, known: Array | None = None) -> Array:
        """The centre that is estimated first. `known` is its value, if only derivatives lack."""
        if self.centring == "known":
            return jnp.zeros_like(self.x[0])
        if self.centring == "mean":
            return centres.mean(self.x, weights)
        return centres.spatial_median(self.x, weights, known)

    def objective(self, weights: Array, centre: Array, alpha: Array) -> Objective:
        if self.centring == "pairs":
            centred, weights = pairs.differences(self.x, weights)
        else:
            known = self.centring == "known"
            centred = self.x if known else centres.offsets_from(self.x, centre)
        rows = Rows.of(centred, weights, self.profile.scale_invariant)
        rows = replaced(rows, log_lengths=rows.log_lengths - self.log_unit)
        return Objective(rows, self.profile, self.penalty, alpha)

    def rank(self, weights: Array, objective: Objective) -> Array:
        """The rank that the centred rows have if they are in general position."""
        off_centre = jnp.sum((objective.rows.shares > 0) & ~objective.rows.at_centre)
        rows = jnp.sum(weights > 0) - (self.centring != "known")
        return jnp.minimum(jnp.minimum(rows, off_centre), self.q).astype(weights.dtype)

    def verdict(self, weights: Array, centre: Array, objective: Objective) -> Array:
        """A failure that is plain before any step, or `RUNNING`."""
        alpha, rank = objective.alpha, self.rank(weights, objective)
        off_centre = 1 - jnp.sum(objective.rows.shares * objective.rows.at_centre)
        bound = existence.alpha_bound(self.profile, self.penalty, rank, self.q, off_centre)
        none = (rank < 1) | (alpha <= bound * (1 + 4 * linalg.eps(bound)))
        if self.centring == "joint" and objective.equivariant and not objective.scale_invariant:
            # S can collapse onto the heaviest row, at a gain that the others do not offset.
            others = 1 - jnp.max(weights) / jnp.sum(weights)
            none |= others * self.profile.psi_limit <= self.q
        if self.centring not in ("known", "pairs"):

            def crowded() -> Array:
                offsets = centres.offsets_from(self.x, centre)
                return jnp.any(existence.crowded_columns(offsets, weights, self.profile))

            none |= when(alpha == 0, crowded, jnp.asarray(False))
        invalid = ~(self.valid & (alpha >= 0) & jnp.isfinite(alpha))
        return first_of((invalid, Status.INVALID_INPUT), (none, Status.NO_SOLUTION))

    def search(self, weights: Array, centre: Array, alpha: Array, start: Any = None) -> Outcome:
        """Solve for the scatter about a centre. Call it on frozen values."""
        objective = self.objective(weights, centre, alpha)
        verdict = self.verdict(weights, centre, objective)
        start = self.route.start(objective) if start is None else start
        found = self.route.solve(objective, start, self.limits, verdict)
        # Divergence and a minimiser beyond the dtype look alike, so theory tells them apart.
        sure = alpha > existence.alpha_bound(
            self.profile, self.penalty, jnp.ones_like(alpha), self.q
        )
        escaped = (found.status == Status.NO_SOLUTION) | (found.status == Status.ILL_CONDITIONED)
        escaped &= verdict == RUNNING
        many = jnp.asarray(False)
        whitener = self.route.whitener(found.point)
        if self.profile.scale_invariant and whitener is not None:
            free = (alpha == 0) & (found.status == Status.CONVERGED)
            many = when(free, lambda: existence.splits(objective, whitener), many)
        status = first_of(
            (escaped & sure, Status.ILL_CONDITIONED),
            (escaped | many, Status.NO_SOLUTION),
            (True, found.status),
        )
        return found._replace(status=status, point=choose(has_value(status), found.point, start))

    def finish(self, weights: Array, centre: Array, alpha: Array, found: Outcome) -> "Estimate":
        """Give a solution its derivatives, and undo the solver's unit."""
        objective = self.objective(weights, centre, alpha)
        solved = self.route.finish(objective, frozen(found.point))
        return Estimate(objective, solved, centre, found)

    def is_shape(self, objective: Objective) -> Array:
        """Whether only the shape is determined."""
        free = objective.equivariant | (objective.alpha == 0)
        return self.profile.scale_invariant & jnp.asarray(free)


class Estimate(NamedTuple):
    """A solution in the solver's unit."""

    objective: Objective
    solved: Solved
    centre: Array
    outcome: Outcome
