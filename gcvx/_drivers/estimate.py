"""`estimate`: its arguments, its padding, and what it tells the user."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Inexact

from .._base.status import Status, has_value
from .._base.trees import is_concrete, replaced
from .._estimation import diagnosis, gap_notes
from .._estimation.alternation import MAX_ROUNDS
from .._estimation.diagnosis import name_columns
from .._estimation.request import Request, Sample, check_data, check_sample
from .._estimation.result import Fit
from .._estimation.scatter import Dense
from .._run.padding import bucket, may_pad, resized
from .._run.resources import Resources
from .._terms.frame import CholeskyFactor
from .adaptive import estimate_one
from .cells import found_cells, with_bad_cells, without_cells
from .plan import plain_request
from .rows import RowOptions
from .samples import for_each


def _with_columns(sample: Sample, has_gaps: bool) -> Sample:
    """With constant columns appended, which leave the others as they are."""
    q, center = sample.x.shape[-1], sample.center
    # A batch pays for each column many times over, and seldom changes its width.
    if q <= 4 or has_gaps or sample.x.ndim > 2 or not may_pad(sample):
        return sample
    columns = -(-q // 4) * 4 if q <= 32 else bucket(q, fine=True)
    if center is not None:
        center = resized(np.broadcast_to(center, (*center.shape[:-1], q)), columns)
    return sample._replace(x=resized(sample.x, columns), center=center)


def _without_columns(fit: Fit, q: int) -> Fit:
    """Cut off the padding, in which S is diagonal and apart from the rest."""
    scatter: Any = jax.tree.map(np.asarray, fit._scatter)
    with np.errstate(all="ignore"):
        if isinstance(scatter, Dense):
            extra = 2 * np.log(np.diagonal(scatter.factor, 0, -2, -1)[..., q:].real).sum(-1)
            parts = {name: getattr(scatter, name)[..., :q, :q] for name in ("factor", "whitener")}
        else:
            root = scatter.root
            extra = 2 * np.log(root.forward[..., q:]).sum(-1)
            root = CholeskyFactor(
                root.forward[..., :q], root.inverse[..., :q], root.logdet - extra, True
            )
            parts = {"columns": scatter.columns[..., :q, :], "root": root}
        scatter = replaced(scatter, logdet=scatter.logdet - extra, q=q, **parts)
    device = fit.status.device if fit.status.committed else None
    record = replaced(fit._record, log_variances=resized(fit._record.log_variances, q))  # type: ignore[union-attr]
    location = resized(fit._location, q)
    return replaced(
        fit, _scatter=jax.device_put(scatter, device), _location=location, _record=record
    )


def _cause(request: Request, one: Sample, status: Status, names: Any) -> diagnosis.Cause:
    if status == Status.INVALID_INPUT:
        return gap_notes.invalid(request, one)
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


def _report(request: Request, sample: Sample, fit: Fit, throw: bool, names: Any) -> None:
    """`request` and `sample` have the gaps that the user's table has."""
    if throw:
        diagnosis.raise_on_failure(request, sample, fit.status, 0, names, _cause)
    if request.gaps is not None and has_value(np.asarray(fit.status)).any():
        outcome = "It gets no correlations, and the median variance of the other columns."
        gap_notes.warn_of_gaps(sample, names, outcome, "the other columns imply")


def padded_estimate(
    x: Any,
    center: Any,
    weights: Any,
    trim: Any,
    missing: Any,
    cells: Any = False,
    throw: bool = True,
) -> Fit:
    """`estimate`, perhaps with further columns. Its members share their programs over q."""
    if isinstance(center, str):
        raise ValueError(
            f"`center` must be None, to estimate it, or a number or a vector, but is {center!r}."
        )
    rows = check_data(x)
    options, zero = (
        RowOptions.of(rows, trim, missing, None),
        np.zeros((), jnp.finfo(rows.dtype).dtype),
    )
    sample = check_sample(x, rows, weights, "mean" if center is None else center, zero)[0]
    if not isinstance(cells, bool | np.bool_):
        raise ValueError(
            '`cells` must be True or False. Make known bad cells NaN, and pass `missing="use"`.'
        )
    n, own_gaps = rows.shape[-2], options.has_gaps
    if cells:
        # A cell that may lie in its column's own tail stays in while the rows are trimmed.
        found = found_cells(sample, own_gaps)
        screened, screening = without_cells(sample, options, found.wild)
        cleaned, options = without_cells(sample, options, found.bad)
        whole = _with_columns(cleaned, options.has_gaps)
        screened = screened if options.has_gaps else whole
        kept = whole._replace(weights=screening.before(screened, Resources()).weights)
    else:
        kept = options.before(whole := _with_columns(sample, own_gaps), Resources())
    # Padding must leave a wide table wide and a tall one tall, as that decides the result's form.
    columns = whole.x.shape[-1]
    length = min(bucket(n), columns - 1) if n < rows.shape[-1] else max(bucket(n), columns)
    request = plain_request(kept, options.has_gaps, Resources(), fits_at_once=2)
    fit = for_each(estimate_one, request, kept, length if may_pad(kept) else n)._cut(n)
    if is_concrete((fit, sample)) and diagnosis.is_local((fit, sample)):
        request = request if own_gaps else replaced(request, gaps=None)
        names = diagnosis.column_names(x)
        _report(request, sample._replace(weights=kept.weights), fit, throw, names)
    fit = options.after(fit, whole)
    return with_bad_cells(fit, sample, found) if cells else fit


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

    Rows get the weights of a t law. Cross-validation over blocks of rows then chooses each
    eigenvalue, and how far to divide out the columns' scales. Derivatives hold its discrete
    choices fixed.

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
    fit = padded_estimate(x, center, weights, trim, missing, cells, throw)
    q = (x.shape if hasattr(x, "shape") else check_data(x).shape)[-1]
    return (fit if fit._location.shape[-1] == q else _without_columns(fit, q))._labelled(x)
