"""`estimate` for one problem, as stages."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._adaptive.assembly import assembled
from .._adaptive.columns import Table, standardised
from .._adaptive.spectrum import cross_validated
from .._adaptive.weights import Weights, pilot_weights
from .._base.autodiff import shield
from .._base.trees import frozen
from .._estimation.request import Request, Sample
from .._estimation.result import Fit
from .._run.stages import scan, stacked, stage
from . import completion

_standardised = stage(standardised)


def table_of(request: Request, sample: Sample) -> Table:
    return _standardised(sample.x, sample.weights, sample.center, request.gaps is not None)


# Beside the folds' eigendecompositions these stages are cheap, and so are optimised less.
_cheap_stage = functools.partial(stage, work=lambda table, *_: table.u.size / 16)


_weighed = _cheap_stage(pilot_weights)


@stage
def _last(outputs: Any) -> Any:
    return jax.tree.map(lambda a: a[-1], stacked(outputs))


def _completed(request: Request, table: Table, centred: bool) -> tuple[Table, Weights]:
    """The gaps are filled twice: roughly, to find the rows' weights, and then under those."""

    def attempt(state: tuple[Array, Any]) -> tuple[Any, Any]:
        posed = completion.posed(request, table, state[0], centred)
        whole = completion.completed(table, completion.tuned(request, table, posed, state[1]))
        pilot = _weighed(whole, centred)
        return (pilot.robust, np.True_), (whole, pilot)

    return _last(scan(attempt, (table.robust, np.False_), 2))


@stage
def _at_power(table: Table, robust: Array, power: Array, centred: bool) -> tuple[Any, Array]:
    """The spectrum, and the next power to try."""
    return cross_validated(table, robust, power, centred), power + 0.5


@_cheap_stage
def _best_power(table: Table, scores: Any) -> Array:
    """The least of the parabola through the scores at 0, 1/2 and 1, to the nearest eighth."""
    low, middle, high = frozen(stacked(scores))
    bend = low - 2 * middle + high
    vertex = jnp.round(8 * jnp.clip(0.5 + (low - high) / (4 * bend), 0, 1)) / 8
    # With two rows a fold has no variances of its own to judge.
    judged = jax.lax.stop_gradient(table.size) > 2.5
    return jnp.where(judged, jnp.where(bend > 0, vertex, high < low), 0)


_assembled = _cheap_stage(assembled)


def _estimate(args: tuple[Request, Sample]) -> Fit:
    request, sample = args
    table, centred = table_of(request, sample), sample.center is not None
    if request.gaps is None:
        pilot = _weighed(table, centred)
    else:
        table, pilot = _completed(request, table, centred)

    def attempt(power: Array) -> tuple[Array, Array]:
        spectrum, following = _at_power(*frozen((table, pilot.robust, power)), centred)
        return following, spectrum.score

    first: Any = np.zeros((), table.shares.dtype)
    power = _best_power(table, scan(attempt, first, 3))
    spectrum = _at_power(table, pilot.robust, power, centred)[0]
    return _assembled(table, pilot, power, spectrum, centred)


def estimate_one(request: Request, sample: Sample) -> Fit:
    return shield(_estimate, (request, sample), lambda found: found.converged)
