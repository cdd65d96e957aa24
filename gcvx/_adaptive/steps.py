"""`estimate` for one problem, as stages."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base import modes
from .._base.autodiff import shield
from .._base.stages import stage
from .._base.trees import frozen
from .._estimation.gaps import Patterns
from .._estimation.request import Request, Sample
from .._estimation.result import Fit
from .assembly import assembled
from .columns import Table, standardised
from .completion import completed
from .spectrum import cross_validated
from .weights import pilot_weights


@stage
def table_of(x: Array, weights: Array, center: Array | None, patterns: Patterns | None) -> Table:
    table = standardised(x, weights, center, patterns is not None)
    return table if patterns is None else completed(table, patterns, center is not None)


# Beside the folds' eigendecompositions these stages are slight, and so are optimised less.
_slight = functools.partial(stage, work=lambda table, *_: table.u.size / 16)


@_slight
def _weighed(table: Table, centred: bool) -> tuple[Array, Array]:
    """The rows' weights, and the first power to try."""
    robust = pilot_weights(table, centred)
    return robust, jnp.zeros((), robust.dtype)


@stage
def _at_power(table: Table, robust: Array, power: Array, centred: bool) -> tuple[Any, Array]:
    """The spectrum, and the next power to try."""
    return cross_validated(table, robust, power, centred), power + 0.5


@_slight
def _best_power(table: Table, scores: Any) -> Array:
    """The least of the parabola through the scores at 0, 1/2 and 1, to the nearest eighth."""
    low, middle, high = frozen(modes.stacked(scores))
    bend = low - 2 * middle + high
    vertex = jnp.round(8 * jnp.clip(0.5 + (low - high) / (4 * bend), 0, 1)) / 8
    # With two rows a fold has no variances of its own to judge.
    judged = jax.lax.stop_gradient(table.size) > 2.5
    return jnp.where(judged, jnp.where(bend > 0, vertex, high < low), 0)


_assembled = _slight(assembled)


def _estimate(args: tuple[Request, Sample]) -> Fit:
    request, sample = args
    table, centred = (
        table_of(sample.x, sample.weights, sample.center, request.gaps),
        sample.center is not None,
    )
    robust, first = _weighed(table, centred)

    def attempt(power: Array) -> tuple[Array, Array]:
        spectrum, following = _at_power(*frozen((table, robust, power)), centred)
        return following, spectrum.score

    power = _best_power(table, modes.scan(attempt, first, 3))
    return _assembled(table, robust, power, _at_power(table, robust, power, centred)[0], centred)


def estimate_one(request: Request, sample: Sample) -> Fit:
    return shield(_estimate, (request, sample), lambda found: found.converged)
