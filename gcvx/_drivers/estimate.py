"""`estimate`: its arguments, and what it tells the user."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Inexact

from .._base.status import Status, has_value
from .._base.trees import is_concrete
from .._estimation import diagnosis, gap_notes
from .._estimation.alternation import MAX_ROUNDS
from .._estimation.diagnosis import name_columns
from .._estimation.request import Sample, batch_shape, check_data, check_sample
from .._estimation.result import Fit
from .._run.host import directly, for_each_table
from .._tables.steps import Reading, estimate_one, found_cells
from .cells import with_bad_cells, without_cells
from .rows import RowOptions
from .trim import trimmed_weights, with_trimmed_rows


def _cause(has_gaps: bool, one: Sample, status: Status, names: Any) -> diagnosis.Cause:
    if status == Status.INVALID_INPUT:
        return gap_notes.invalid_sample(one, has_gaps)
    if status == Status.ILL_CONDITIONED:
        return diagnosis.Cause(
            f"The variances are beyond {one.x.dtype}. Rescale the columns, or work in float64."
        )
    if status == Status.MAX_STEPS:
        counts = np.sum(~np.isnan(one.x), axis=0)
        return diagnosis.Cause(
            f"The fit that fills the gaps did not converge in {MAX_ROUNDS:,} steps, as too few "
            f"cells are observed. The emptiest is {name_columns([np.argmin(counts)], names)}, with "
            f"{counts.min()} values. Drop such columns, or pass `throw=False` for the last iterate."
        )
    return diagnosis.Cause(
        "No column varies: the rows are all equal, or all lie at the centre. Check the input."
    )


def _report(has_gaps: bool, sample: Sample, fit: Fit, throw: bool, names: Any) -> None:
    if throw:
        diagnosis.raise_on_failure(has_gaps, sample, fit.status, 0, names, _cause)
    if has_gaps and has_value(np.asarray(fit.status)).any():
        outcome = "It gets no correlations, and the median variance of the other columns."
        gap_notes.warn_of_gaps(sample, names, outcome, "the other columns imply")


def estimate(
    x: Inexact[ArrayLike, "... n q"],
    *,
    center: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    trim: float = 0.0,
    missing: str = "raise",
    cells: bool = False,
    throw: bool = True,
) -> Fit:
    """A robust covariance with nothing to choose, for any n >= 2 and any q.

    Rows get the weights of a t law. Leave-one-out then chooses each eigenvalue, and how far to
    divide out the columns' scales. Derivatives hold its discrete choices fixed. For concrete data
    on a CPU it runs in NumPy, and compiles nothing.

    Parameters
    ----------
    x : array of shape (..., n, q)
        Real or complex rows. Leading axes are independent problems.
    center : vector or scalar, optional
        A known centre. By default it is estimated robustly.
    weights : array of shape (..., n), optional
        Relative weights. 0 deletes the row, even one of NaN.
    trim : float
        The largest share of the rows, below 0.5, that may be outliers of any kind.
    missing : "raise" or "use"
        With "use", NaN and masked cells are unobserved, and the rest of their row counts.
    cells : bool
        Whether to look for wrong cells, and fit the rest of their rows. `Fit.bad_cells` marks them.
        None is dropped unless more are unusual than chance explains.
    throw : bool
        Whether a failure on concrete values raises `FitError`. Otherwise only `status` says so.

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_t(3, (40, 60)).astype("float32")
    >>> gcvx.estimate(x).covariance.shape
    (60, 60)
    """
    if isinstance(center, str):
        raise ValueError(
            f"`center` must be None, to estimate it, or a number or a vector, but is {center!r}."
        )
    if not isinstance(cells, bool | np.bool_):
        raise ValueError(
            '`cells` must be True or False. Make known bad cells NaN, and pass `missing="use"`.'
        )
    rows = check_data(x)
    options = RowOptions.of(rows, trim, missing, None)
    sample = check_sample(x, rows, weights, "mean" if center is None else center, np.zeros(()))[0]
    batch_shape(sample, 0)  # checks that the arguments broadcast
    cleaned = screened = sample
    if cells:
        reading = Reading(rows.dtype, options.has_gaps)
        found = for_each_table(found_cells, reading, sample[:3], (2, 1, 1))
        if options.trim is None:  # the rows are then a reference, with all their cells
            found = found._replace(wild=directly(lambda wild: wild & False, found.wild))
        # A cell that may lie in its column's own tail stays in while the rows are trimmed.
        cleaned, screened = (without_cells(sample, options.takes_gaps, c) for c in found[:2])
    reading, kept = Reading(rows.dtype, options.takes_gaps or bool(cells)), sample.weights
    if options.trim is not None:
        kept = trimmed_weights(screened, trim, reading.takes_gaps)
    fit = for_each_table(estimate_one, reading, (cleaned.x, kept, sample.center), (2, 1, 1))
    if is_concrete((fit, sample)) and diagnosis.is_local((fit, sample)):
        names = diagnosis.column_names(x)
        _report(options.has_gaps, sample._replace(weights=kept), fit, throw, names)
    fit = fit if options.trim is None else with_trimmed_rows(fit, cleaned)
    return (with_bad_cells(fit, sample, found) if cells else fit)._labelled(x)
