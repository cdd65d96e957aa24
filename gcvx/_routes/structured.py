"""A factor of S confined to a structure: invariant under a group, or a Kronecker product."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base import lapack, linalg
from .._base.trees import replaced, when
from .._estimation.calibration import Response
from .._estimation.kronecker import Product
from .._estimation.model import Route, Solved
from .._estimation.rule import spectral_curvature
from .._estimation.scatter import Dense
from .._run.resources import check_room
from .._terms.blocks import joined
from .._terms.data import Objective
from .._terms.frame import Frame
from .._terms.kronecker import Factored, KroneckerFrame, partial_trace
from .._terms.structure import Invariant, as_structure
from .._terms.term import Term
from ..solvers import FewRows, FixedPoint, Solver
from ..solvers._alternating import Alternating
from ..solvers._fixed_point import Accelerated
from ..solvers._implicit import is_singular, minimiser
from ..solvers._loop import Limits, Outcome
from ..structures import Kronecker
from .factor import FactorRoute, best_scale
from .response import response


class InvariantRoute(FactorRoute):
    """`FactorRoute`, from a start whose frame confines every step."""

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{super().name} with the structure {type(self.structure).__name__}"

    def adopt(self, frame: Frame) -> Frame:
        structure: Any = self.structure
        matrix = structure._average(frame.factor @ linalg.adjoint(frame.factor))
        return structure._frame(structure._factor(matrix))

    def finish(self, objective: Objective, q: int, point: Any) -> Solved:
        frame = minimiser(objective, point)
        z, lengths, logs = objective.whitened(frame)

        def projected_response() -> Response:
            directions = z / jnp.sqrt(lengths)[:, None]
            overlap = point.structure._overlaps(directions)
            return response(objective, frame, directions)._replace(overlap=overlap)

        return Solved(Dense.of(frame), logs, projected_response)

    def has_many_minimisers(self, objective: Objective, point: Frame) -> Array:
        return is_singular(objective, point)


def _curvature(objective: Objective, q: int, mean_log: Array) -> Array:
    """alpha times the penalty's H(A) at a multiple of I, for a traceless A of unit norm."""
    if objective.penalty is None or q == 1:
        return jnp.zeros_like(mean_log)
    return objective.alpha * spectral_curvature(objective.penalty, q, mean_log)


class KroneckerRoute(Route):
    """The two factors as the unknowns. No array is larger than the rows or (a + b) x (a + b)."""

    solver: Solver

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{type(self.solver).__name__} solver on the two Kronecker factors"

    @property
    def _sizes(self) -> tuple[int, int]:
        assert isinstance(self.structure, Kronecker)
        return self.structure.a, self.structure.b

    def adopt(self, frame: Frame) -> Frame:
        structure: Any = self.structure
        factors = structure._factors(frame.factor @ linalg.adjoint(frame.factor))
        blank = KroneckerFrame.of_sizes(*self._sizes, frame.factor)
        return blank.at(joined([lapack.cholesky(factor) for factor in factors]))

    def start(self, objective: Objective, q: int) -> Frame:
        frame = KroneckerFrame.of_sizes(*self._sizes, objective.rows.directions)
        return frame.scaled(best_scale(objective, objective.rows.log_lengths, q) / 2)

    def solve(
        self, objective: Objective, q: int, start: Any, limits: Limits, status: Any
    ) -> Outcome:
        return self.solver._solve(Factored(objective, self._sizes), start, limits, status)

    def finish(self, objective: Objective, q: int, point: KroneckerFrame) -> Solved:
        term, (a, b) = Factored(objective, self._sizes), self._sizes
        frame: Any = minimiser(term, point)
        z = term.whitened(frame)
        grams = jnp.einsum("bna,bnc->nac", z, jnp.conj(z))
        # The response needs the Gram matrices, and XLA would whiten again for a second sum.
        squares = None if objective.penalty is None else jnp.sum(linalg.diagonal(grams), axis=1)
        lengths, logs = term.distances(frame, z, squares)
        halves, small = frame.halves(), frame.smaller
        # The smaller factor's determinant settles the other's.
        own = Frame.from_factor(halves[small].factor).logdet
        logdets = {small: own, 1 - small: (frame.logdet - max(a, b) * own) / min(a, b)}
        scatter = Product.of(*(Dense.of(replaced(halves[k], logdet=logdets[k])) for k in (0, 1)))

        def mean_response() -> Response:
            # One row has little leverage on a factor, so the mean curvature stands for H.
            held = _curvature(objective, q, frame.logdet / q)
            data = jnp.sum(objective.weighted(objective.profile.psi, logs)) / q
            purity = jnp.sum(linalg.abs2(grams / lengths[:, None, None]), axis=(1, 2))
            return Response(data + held, held / lengths, overlap=(purity * (a + b) - 1) / q)

        return Solved(scatter, logs, mean_response)

    def has_many_minimisers(self, objective: Objective, point: KroneckerFrame) -> Array:
        """H(A) = 0 only if every row is an eigenvector of A. That is cheaply ruled out, as a rule.

        The smaller factor's part of A would commute with the Gram matrix of every row. If only
        multiples of I do, rows with different eigenvalues would be orthogonal.
        """
        term, rows = Factored(objective, self._sizes), objective.rows
        tol = linalg.by_precision(rows.shares, 1e-7, 1e-4)
        picked = rows.directions[jax.lax.top_k(rows.shares, 2)[1]]
        z = term.whitened(point, picked)
        unit = z / jnp.sqrt(jnp.sum(linalg.abs2(z), axis=(0, 2)))[:, None]
        first, second = (partial_trace(unit[:, k], unit[:, k], True) for k in (0, 1))
        values, vectors = lapack.eigh(first)
        links = jnp.abs(jnp.conj(vectors[:, -1]) @ second @ vectors)
        left, right = (half.whitener for half in point.halves())
        row = z[:, 0] if point.smaller else z[:, 0].T
        dual = (linalg.adjoint(left) @ row @ jnp.conj(right)).ravel()
        overlaps = jnp.abs(rows.directions @ jnp.conj(dual)) / jnp.sum(linalg.abs2(z[:, 0]))
        unique = jnp.all(jnp.diff(values) > tol * values[-1]) & jnp.all(links > tol * values[-1])
        unique &= jnp.all((overlaps > tol) | (rows.shares == 0)) & (jnp.sum(rows.shares > 0) > 1)
        return when(~unique, lambda: is_singular(term, point), jnp.asarray(False))

    def size(self, n: int, q: int) -> int:
        """As that of a square matrix with half as many entries as the rows, if that is more."""
        return max(sum(self._sizes), math.isqrt(n * q // 2))

    def operations(self, n: int, q: int) -> float:
        size = sum(self._sizes)
        return self.solver._cost * (4.0 * n * q * size + 3.0 * size**3)


def structured_route(
    structure: Any, q: int, dtype: Any, penalty: Term | None, solver: Solver | None, usual: Solver
) -> Route:
    """`usual` is the fastest solver for a q x q factor."""
    as_structure(structure)._check(q, dtype.kind == "c")
    if isinstance(solver, FewRows):
        raise ValueError("FewRows cannot keep a structure. Leave `solver` at None.")
    if isinstance(structure, Invariant):
        needed, advice = 12.0 * q * q * dtype.itemsize, "`Kronecker` needs no q x q array."
        check_room(needed, f"A dense fit at q = {q:,}", advice)
        return InvariantRoute(solver or usual, structure=structure)
    if isinstance(solver, FixedPoint):
        raise ValueError("With `Kronecker`, leave `solver` at None for fixed-point steps.")
    if penalty is not None and not penalty._is_spectral:
        raise ValueError(
            "`Kronecker` needs a penalty of the eigenvalues with at most one target: a built-in "
            "one, or one from `Term.from_spectrum`."
        )
    usual = Alternating() if isinstance(usual, Accelerated) else usual
    return KroneckerRoute(solver or usual, structure=structure)
