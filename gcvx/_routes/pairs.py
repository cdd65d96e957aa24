"""A factor of S as the unknown, for more pairwise differences than can be stored.

Their weighted scatter is Z^H (D - W) Z, with W the pairs' weights and D its row sums, and their
distances come from the Gram matrix. A row that nearly equals another has its differences taken one
by one.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._estimation import pairs
from .._estimation.calibration import Response
from .._estimation.model import Solved
from .._estimation.scatter import Dense
from .._terms.frame import Frame
from ..solvers._implicit import minimiser
from .factor import FactorRoute
from .response import response


class PairRoute(FactorRoute):
    """For a `PairObjective`."""

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{super().name}, summing over the pairs in blocks"

    def start(self, objective: Any, q: int) -> Frame:
        return super().start(objective.about_centre, q)

    def finish(self, objective: Any, q: int, point: Frame) -> Solved:
        frame, rows, plain = minimiser(objective, point), objective.rows, objective.about_centre
        lengths = pairs.lengths(objective.x @ frame.whitener.T)
        zero = rows.at_centre | (lengths == 0)
        logs = 2 * jnp.log(jnp.where(zero, linalg.eps(lengths), lengths)) + zero * rows.log_lengths

        def mean_response() -> Response:
            # Among so many rows each has little leverage, so its direction hardly matters.
            z, squares, _ = plain.whitened(frame)
            found = response(plain, frame, z / jnp.sqrt(squares)[:, None])[:4]
            return Response(*jax.tree.map(lambda a: jnp.sum(plain.rows.live * a), found))

        return Solved(Dense.of(frame), logs, mean_response)

    def has_many_minimisers(self, objective: Any, point: Frame) -> Array:
        """The differences of three rows cannot lie in two orthogonal subspaces."""
        return jnp.asarray(False)

    def operations(self, n: int, q: int) -> float:
        """`ManyPairs.count` multiplies this by 3 / q for each pair of a row."""
        each = 20.0 * q + 200 if n <= pairs.ALL_UP_TO else 4.0 * q * q + 100 * q
        return self.solver._cost * n * each * q / 3


class PairSpanRoute(PairRoute):
    fits_in_span = folds_in_span = True
