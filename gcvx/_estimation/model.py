"""One problem in working coordinates, and what a route and a centring must do with it."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import chex
import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.status import RUNNING, Status, converged, first_of, has_value
from .._base.trees import Node, choose, frozen, replaced, when
from .._terms.data import Objective, Rows
from .._terms.frame import Frame
from .._terms.loss import Profile
from .._terms.structure import FREE, Structure
from .._terms.term import Term
from ..solvers import Solver
from ..solvers._loop import Limits, Outcome
from . import existence
from .scatter import Scatter


def copies(weights: Array) -> Array:
    """How many observations each row stands for. Unlike `maximum`, it has no slope at 1."""
    return jnp.where(weights > 1, weights, 1)


class Solved(NamedTuple):
    """A minimiser, differentiable in the objective."""

    scatter: Scatter
    logs: Array  # log s_i
    response: Callable[[], Any]  # computes a `calibration.Response`


class Solution(NamedTuple):
    """Where a search ended. It carries no derivatives."""

    centre: Array
    outcome: Outcome


class Estimate(NamedTuple):
    """A solution with its derivatives, in the solver's unit."""

    model: "Model"
    objective: Objective
    solved: Solved
    outcome: Outcome


class Route(Node):
    """The unknowns that a fit is solved for, and the method. A `point` is a value of them."""

    structure: Structure = eqx.field(static=True, default=FREE, kw_only=True)
    name: ClassVar[str]
    fits_in_span: ClassVar[bool] = False  # whether the rows are given in a basis of their span
    folds_in_span: ClassVar[bool] = False  # the same in cross-validation

    def start(self, objective: Objective, q: int) -> Any:
        raise NotImplementedError

    def solve(
        self, objective: Objective, q: int, start: Any, limits: Limits, status: Any
    ) -> Outcome:
        raise NotImplementedError

    def finish(self, objective: Objective, q: int, point: Any) -> Solved:
        raise NotImplementedError

    def operations(self, n: int, q: int) -> float:
        """Floating-point operations in one step, roughly."""
        raise NotImplementedError

    def size(self, n: int, q: int) -> int:
        """Of the matrices that the solver works with."""
        return n if self.folds_in_span else q

    def adopt(self, frame: Frame) -> Any:
        """The point nearest to a q x q matrix."""
        return frame

    def with_solver(self, solver: Solver) -> "Route":
        """The same unknowns by another method, if the route has a choice."""
        return self

    def has_many_minimisers(self, objective: Objective, point: Any) -> Array:
        """Asked of an unpenalised scale-invariant loss, which needs n > q."""
        return jnp.asarray(False)


@dataclasses.dataclass(frozen=True)
class Centring:
    """How the rows are centred. The defaults are those of a centre estimated before the scatter."""

    name: ClassVar[str]
    estimated: ClassVar[bool] = True  # from the rows, which lose one dimension to it
    subtracted: ClassVar[bool] = True  # from each row, so that a fold needs a centre of its own
    alternates: ClassVar[bool] = False  # with the scatter, on which it depends
    variance_ratio: ClassVar[int] = 1  # of the centred rows to the data
    # Calibration adds this much of their median to the distances, whose log has a cusp at 0.
    softening: ClassVar[float] = 0.0

    def locate(self, x: Array, weights: Array, known: Array | None = None) -> Array:
        """The centre. `known` is its value, where only the derivatives are lacking."""
        raise NotImplementedError

    def centred(self, x: Array, weights: Array, centre: Array) -> tuple[Array, Array]:
        """The rows that the loss sees, and their weights."""
        return linalg.offsets_from(x, centre), weights

    def rows(self, profile: Profile, q: int, offsets: Array, weights: Array) -> Rows:
        """From what `centred` returns. A scale-invariant loss leaves out rows at the centre."""
        return Rows.of(offsets, weights, profile.scale_invariant)

    def objective(self, model: "Model", alpha: Array) -> Objective:
        floors = model.rows.floors(model.floor)
        return Objective(model.rows, model.profile, model.penalty, alpha, floors=floors)

    def caveat(self, n: int) -> str | None:
        """What the user should know of a fit to n rows."""
        return None

    def count(self, n: int) -> int:
        """How many centred rows there are."""
        return n

    def most_rows(self, n: int) -> float:
        """The length to which n rows may be padded."""
        return jnp.inf

    def by_row(self, values: Array, shares: Array, n: int) -> Array:
        """From a value for each centred row, one for each row of the data."""
        return values

    def score(self, score: Callable[[Array], Any], model: "Model", rows: Array) -> Any:
        """Apply `score`, a function of centred rows, to held-out ones."""
        return score(linalg.offsets_from(rows, model.centre))

    def rules_out(self, model: "Model", objective: Objective, cells: Array) -> Array:
        """Whether the centring alone leaves no useful minimiser. `cells` weighs each cell."""
        if not (model.may_be_unpenalised and self.estimated and self.subtracted):
            return jnp.asarray(False)
        offsets = linalg.offsets_from(model.x, model.centre)
        crowded = existence.crowded_columns(offsets, cells, model.profile)
        return (objective.alpha == 0) & model.route.structure._isolates(crowded)

    def solve(self, model: "Model", alpha: Array, start: Any) -> Solution:
        """Search from `start`. All arguments are frozen."""
        return Solution(model.centre, model.search(alpha, start))

    def final(self, model: "Model", alpha: Array, solution: Solution) -> "Model":
        """The model at the solution's centre, which has its derivatives."""
        return model

    def influence(self, estimate: Estimate, log_lengths: Array) -> tuple[Array, Array | bool]:
        """The rows' relative weights in the centre, and whether it moves when one is held out."""
        raise NotImplementedError

    def held_out(self, estimate: Estimate, log_lengths: Array) -> tuple[Array, Array | float]:
        """For one copy of each row held out: the term m of `calibration.Response`, and what the
        centre's move adds to log s_i.

        With the share c_i in the centre, the row's offset grows by 1 / (1 - c_i). The offsets sum
        to zero, so the others also span the row's direction, by the share `spanned`.
        """
        objective, logs = estimate.objective, estimate.solved.logs
        copy = 1 / copies(estimate.model.weights)
        weighted_psi = objective.weighted(objective.profile.psi, logs)
        if not self.estimated:
            return copy * weighted_psi, 0.0
        live, (parts, moves) = objective.rows.live > 0, self.influence(estimate, log_lengths)
        parts = linalg.ratio(parts, jnp.sum(parts))
        spanned = jnp.log(jnp.where(live & (parts > 0), parts, 1)) * 2 + logs
        spanned = jnp.where(live, spanned - jnp.log(jnp.where(live, weighted_psi, 1)), -jnp.inf)
        spanned = jnp.exp(spanned - jnp.max(frozen(spanned)))
        shares = (spanned / jnp.sum(spanned), parts)
        kept = [jnp.maximum(1 - copy * moves * share, linalg.eps(weighted_psi)) for share in shares]
        return copy * weighted_psi / kept[0], -2 * jnp.log(kept[1])

    def nearby(self, offsets: Array, weights: Array) -> Any:
        """For real rows about the centre, a `spatial_median.Nearby`."""
        raise NotImplementedError


def centred_rows(
    centring: Centring, profile: Profile, q: int, log_unit: Array, *sample: Array
) -> Rows:
    """In the solver's unit, from the rows, their weights and their centre."""
    rows = centring.rows(profile, q, *centring.centred(*sample))
    return replaced(rows, log_lengths=rows.log_lengths - log_unit)


class Model(Node):
    """The objective but for its alpha. A fold is the same model with other weights and centre."""

    x: Array  # whitened by the target, and moved so that a known centre is the origin
    weights: Array
    centre: Array
    rows: Rows  # centred, in the solver's unit
    profile: Profile
    penalty: Term | None
    route: Route
    limits: Limits
    valid: Array
    log_unit: Array  # the solver works on x / exp(log_unit / 2)
    centring: Centring = eqx.field(static=True)
    q: int = eqx.field(static=True)
    may_be_unpenalised: bool = eqx.field(static=True)  # whether alpha can be 0
    floor: float = eqx.field(static=True)  # the e of `Objective`

    def at(self, centre: Array, weights: Array | None = None) -> "Model":
        """With another centre, and perhaps other weights."""
        weights = self.weights if weights is None else weights
        chex.assert_shape(self.x, (*weights.shape, *centre.shape))
        rows = centred_rows(
            self.centring, self.profile, self.q, self.log_unit, self.x, weights, centre
        )
        return replaced(self, weights=weights, centre=centre, rows=rows)

    def objective(self, alpha: Array) -> Objective:
        return self.centring.objective(self, alpha)

    @property
    def rank(self) -> Array:
        """The rank that the centred rows give S if they are in general position."""
        off_centre = jnp.sum(self.rows.live > 0)
        rows = jnp.sum(self.weights > 0) - self.centring.estimated
        count = jnp.minimum(rows, off_centre).astype(self.weights.dtype)
        return self.route.structure._rank(count, self.q, jnp.iscomplexobj(self.x))

    def _verdict(self, objective: Objective, cells: Array | None = None) -> Array:
        """A failure that is plain before any step, or `RUNNING`. `cells` is 0 in any gaps."""
        cells = self.weights[:, None] if cells is None else cells
        alpha, rank, off_centre = objective.alpha, self.rank, jnp.ones_like(self.log_unit)
        if not self.profile.scale_invariant:
            off_centre -= jnp.sum(objective.rows.shares * objective.rows.at_centre)
        bound = existence.alpha_bound(self.profile, self.penalty, rank, self.q, off_centre)
        none = rank < 1
        if not self.floor:
            none |= alpha <= bound * (1 + 4 * linalg.eps(bound))
        none |= self.centring.rules_out(self, objective, cells)
        invalid = ~(self.valid & (alpha >= 0) & jnp.isfinite(alpha))
        return first_of((invalid, Status.INVALID_INPUT), (none, Status.NO_SOLUTION))

    def start(self, alpha: Array) -> Any:
        model, alpha = frozen((self, alpha))
        return model.route.start(model.objective(alpha), self.q)

    def search(self, alpha: Array, start: Any) -> Outcome:
        """Solve for the scatter about the present centre. Call it on frozen values."""
        objective = self.objective(alpha)
        verdict = self._verdict(objective)
        found = self.route.solve(objective, self.q, start, self.limits, verdict)
        # Divergence and a minimiser beyond the dtype look alike, so theory tells them apart.
        rank_one = existence.alpha_bound(self.profile, self.penalty, jnp.ones_like(alpha), self.q)
        escaped = (found.status == Status.NO_SOLUTION) | (found.status == Status.ILL_CONDITIONED)
        escaped &= verdict == RUNNING
        many = jnp.asarray(False)
        if self.profile.scale_invariant and self.may_be_unpenalised:
            free = (alpha == 0) & converged(found.status)
            many = when(free, lambda: self.route.has_many_minimisers(objective, found.point), many)
        status = first_of(
            (escaped & (alpha > rank_one), Status.ILL_CONDITIONED),
            (escaped | many, Status.NO_SOLUTION),
            (True, found.status),
        )
        return found._replace(status=status, point=choose(has_value(status), found.point, start))

    def solve(self, alpha: Array, start: Any) -> Solution:
        return self.centring.solve(*frozen((self, alpha, start)))

    def estimate(self, alpha: Array, outcome: Outcome) -> Estimate:
        """Give the scatter about the present centre its derivatives."""
        objective = self.objective(alpha)
        solved = self.route.finish(objective, self.q, frozen(outcome.point))
        return Estimate(self, objective, solved, outcome)

    def finish(self, alpha: Array, solution: Solution) -> Estimate:
        return self.centring.final(self, alpha, solution).estimate(alpha, solution.outcome)
