"""From a request and a batch of samples to their problems."""

import math
from collections.abc import Callable
from typing import Any

from .._base.trees import replaced
from .._estimation import hazards
from .._estimation.problem import Problem
from .._estimation.request import Request, Sample, batch_shape, core_ranks
from .._routes.incomplete import Incomplete
from .._run.batches import Cost, run
from .plan import ALPHAS, operations

# From this many entries, passing the rows between stages would be a large part of a fit.
_LARGE_FIT = 2**18


def problem_of(request: Request, sample: Sample) -> Problem:
    return (Problem if request.gaps is None else Incomplete).of(request, sample)


def _one(shared: tuple[Callable[..., Any], Request], *arrays: Any) -> Any:
    return shared[0](shared[1], Sample(*arrays))


def for_each(
    driver: Callable[..., Any], request: Request, sample: Sample, rows: int, alpha_axes: int = 0
) -> Any:
    """`driver(request, sample)` for each problem, padded to `rows`. Its alpha has `alpha_axes`."""
    sample, room = sample.padded(rows), request.resources
    if caveat := request.centring.caveat(rows):
        hazards.warn(caveat)
    alphas = 1 if not alpha_axes else ALPHAS if sample.alpha is None else sample.alpha.shape[-1]
    cost = Cost(
        bytes=request.item_bytes(sample.x),
        operations=operations(request, sample.x, alphas),
        passes=request.fits_at_once,
        size=request.route.size(*sample.x.shape[-2:]),
        steps=alphas,
        staged=request.validation is not None or math.prod(sample.x.shape[-2:]) < _LARGE_FIT,
    )
    if batch_shape(sample, alpha_axes):
        share = max(1, room.memory // room.lanes(cost.bytes))
        request = replaced(request, resources=room._replace(memory=share, mesh=None))
    return run(_one, (driver, request), sample, core_ranks(alpha_axes), cost, room)
