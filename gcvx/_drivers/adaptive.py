"""`estimate` for one problem, as stages."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from .._adaptive.assembly import assembled
from .._adaptive.columns import Table, standardised
from .._adaptive.spectrum import Axes, Moments, Spectrum, axes, best_power, cross_validated
from .._adaptive.weights import Weights, pilot_weights
from .._base.autodiff import shield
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


_best_power = _cheap_stage(best_power)


@stage
def _spectrum(table: Table, robust: Array, power: Array, centred: bool) -> tuple[Axes, Spectrum]:
    moments = Moments.of(table, table.shares * robust, centred)
    return axes(table, moments, power), cross_validated(table, moments, power, centred)


_assembled = _cheap_stage(assembled)


def _estimate(args: tuple[Request, Sample]) -> Fit:
    request, sample = args
    table, centred = table_of(request, sample), sample.center is not None
    if request.gaps is None:
        pilot = _weighed(table, centred)
    elif request.gaps.transposed:
        pilot = _weighed(table := completion.roughly_completed(request, table, centred), centred)
    else:
        table, pilot = _completed(request, table, centred)
    power = _best_power(table, pilot.robust, centred)
    return _assembled(table, pilot, *_spectrum(table, pilot.robust, power, centred), centred)


def estimate_one(request: Request, sample: Sample) -> Fit:
    return shield(_estimate, (request, sample), lambda found: found.converged)
