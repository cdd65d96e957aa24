"""What to tell the user about missing cells. This runs on the host, on concrete values only."""

from typing import Any

import numpy as np

from .._base.status import Status
from . import diagnosis, hazards
from .alternation import MAX_ROUNDS
from .diagnosis import Cause, name_columns
from .request import Request, Sample
from .result import Fit


def _seen(sample: Sample) -> np.ndarray:
    seen = ~np.isnan(sample.x)
    return seen if sample.weights is None else seen & (np.asarray(sample.weights) > 0)[..., None]


def _scarce(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of values in each column, and the pairs of other columns never seen together."""
    counts, flags = seen.sum(axis=-2), seen.astype(np.float32)
    enough = counts > 1
    # Two columns that each fill more than half of the rows must meet.
    if np.all(~enough | (2 * counts > seen.any(axis=-1).sum(axis=-1, keepdims=True))):
        return counts, np.zeros((0, 2), int)
    apart = (flags.mT @ flags == 0) & enough[..., None] & enough[..., None, :]
    return counts, np.argwhere(np.triu(apart.reshape(-1, *apart.shape[-2:]).any(axis=0)))


def flagged_columns(flags: np.ndarray, names: Any) -> str:
    return name_columns(np.flatnonzero(flags.reshape(-1, flags.shape[-1]).any(axis=0)), names)


def _pairs(pairs: np.ndarray, names: Any) -> str:
    more = f", and {len(pairs) - 1} more pairs" * (len(pairs) > 1)
    return f"Never observed together: {name_columns(pairs[0], names)}{more}."


def warn_of_gaps(sample: Sample, names: Any, variance: str, implied: str) -> np.ndarray:
    """Say what was assumed where the data are silent. It returns the columns that it named."""
    counts, pairs = _scarce(_seen(sample))
    for count, what, location in [(0, "No values", "0"), (1, "Only one value", "that value")]:
        if np.any(counts == count):
            centre = f" Its location is taken to be {location}." * (sample.center is None)
            hazards.warn(f"{what} in {flagged_columns(counts == count, names)}. {variance}{centre}")
    if len(pairs):
        hazards.warn(f"{_pairs(pairs, names)} Their correlation is what {implied}.")
    return counts <= 1


def invalid_sample(one: Sample, has_gaps: bool, request: Request | None = None) -> Cause:
    if has_gaps:
        if one.weights is None or np.any(one.weights > 0):
            if not _seen(one).any():
                return Cause("`x` has no values: every cell is missing.")
            if len(cells := np.argwhere(np.isinf(one.x) & _seen(one))):
                return Cause(
                    f"`x` is infinite at row {cells[0, 0]}, column {cells[0, 1]}. If such cells "
                    "are missing, set them to NaN."
                )
        one = one._replace(x=np.nan_to_num(one.x))
    return Cause(diagnosis.invalid_input(request, one))


def _cause(request: Request, one: Sample, status: Status, names: Any) -> Cause:
    """Why a fit with gaps failed."""
    if status == Status.INVALID_INPUT:
        return invalid_sample(one, True, request)
    counts, pairs = _scarce(_seen(one))
    remedy = 'Pass alpha="auto" or a larger alpha, or use `gcvx.estimate`.'
    if one.alpha == 0 and np.any(counts <= 1):
        return Cause(f"Fewer than two values in {flagged_columns(counts <= 1, names)}. {remedy}")
    if one.alpha == 0 and len(pairs):
        return Cause(f"{_pairs(pairs, names)} Nothing determines their correlation. {remedy}")
    if status == Status.MAX_STEPS:
        steps = request.limits.max_steps or MAX_ROUNDS
        if steps < MAX_ROUNDS or request.limits.tol is not None:
            return diagnosis.find_cause(request, one, status, names)
        return Cause(
            f"No optimum was reached in {steps:,} steps. With gaps the search is slow where few "
            f"cells are observed, or the loss is not concave. {remedy} Or raise `max_steps`."
        )
    return Cause(
        "The observed cells are too few, or too nearly dependent, for this alpha: the emptiest "
        f"is {name_columns([np.argmin(counts)], names)}, with {counts.min()} values. {remedy}"
    )


def _with_own_values(sample: Sample) -> Sample:
    """Each gap takes a value of its column in turn, which keeps that column's distribution."""
    seen = _seen(sample)
    x, rows = np.broadcast_to(sample.x, seen.shape), np.arange(seen.shape[-2])[:, None]
    turns = rows % seen.sum(axis=-2, keepdims=True)
    donors = np.take_along_axis(np.argsort(~seen, axis=-2, kind="stable"), turns, -2)
    return sample._replace(x=np.where(seen, x, np.take_along_axis(x, donors, -2)))


def report(
    request: Request, sample: Sample, fit: Fit, alpha_axes: int, names: Any, throw: bool
) -> None:
    """Raise for a fit with gaps that failed, and warn about one that stands."""
    if not diagnosis.is_local((sample, status := fit.status)):
        return
    if throw:
        diagnosis.raise_on_failure(request, sample, status, alpha_axes, names, _cause)
    if np.any(np.asarray(status) == Status.CONVERGED):
        variance = "Its variance comes from the penalty's target."
        scarce = warn_of_gaps(sample, names, variance, "the penalty and the other columns imply")
        hazards.warn_of_hazards(request, sample, None, names)
        if request.penalty is not None and not (alpha_axes or scarce.any()):
            hazards.warn_of_variances(request, _with_own_values(sample), fit, names)
