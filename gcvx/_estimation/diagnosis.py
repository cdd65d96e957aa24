"""Putting a failure or a hazard into words. This runs on the host, on concrete values only."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.status import FitError, FitWarning, Status
from .._base.trees import cast, is_concrete
from .._terms.targets import is_positive_definite
from .existence import alpha_bound
from .request import Request, Sample, item

_TO_FLOAT64 = " Or work in float64."


def column_names(x: Any) -> list[str] | None:
    columns = getattr(x, "columns", None)
    return None if columns is None else [str(name) for name in columns]


def name_columns(indices: Any, names: list[str] | None) -> str:
    labels = [f"{j}" if names is None else f"{j} ({names[j]})" for j in indices]
    return ("column " if len(labels) == 1 else "columns ") + ", ".join(labels)


def is_local(tree: Any) -> bool:
    """Whether this process can read every array."""
    arrays = [a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array)]
    return all(a.is_fully_addressable or a.is_fully_replicated for a in arrays)


def _invalid(request: Request, one: Sample) -> str:
    weights = np.ones(len(one.x)) if one.weights is None else one.weights
    if not (np.all(np.isfinite(weights) & (weights >= 0)) and np.any(weights > 0)):
        return "`weights` must be finite and non-negative, and not all zero."
    bad = ~np.isfinite(one.x) & (weights > 0)[:, None]
    if bad.any():
        row, column = np.argwhere(bad)[0]
        return (
            f"`x` has {bad.sum()} missing (NaN) or infinite entries, the first at row {row}, "
            f"column {column}. To drop those rows pass `weights=np.isfinite(x).all(axis=-1)`."
        )
    if not (np.isfinite(one.alpha) and one.alpha >= 0):
        return f"alpha must be finite and not negative, but is {one.alpha:g}."
    if one.center is not None and not np.all(np.isfinite(one.center)):
        return "`center` has NaN or infinite entries. Pass finite ones, or estimate the centre."
    if one.init is not None and not is_positive_definite(jnp.asarray(one.init)):
        return "`init` is not a symmetric positive definite matrix. Leave it out for the default."
    targets = [request.target] + ([] if request.penalty is None else request.penalty._targets())
    for target in targets:
        given = target is not None and not isinstance(target, str)
        if given and not is_positive_definite(cast(target, one.x.dtype)):
            return (
                "The penalty's `target` is not symmetric positive definite. Pass such a matrix, "
                'positive variances, or "diagonal".'
            )
    return "A parameter of the loss or the penalty is out of range; see its docstring."


def _commonest(values: np.ndarray, weights: np.ndarray) -> float:
    """The share of the weight that the commonest value, or row, holds."""
    groups = np.unique(values, axis=0, return_inverse=True)[1].ravel()
    return float(np.bincount(groups, weights).max() / weights.sum())


def numerical_rank(rows: np.ndarray) -> int:
    """The rank, whatever the sizes of the rows and the units of the columns."""
    scaled = rows.astype(np.result_type(rows, float))
    for axis in (1, 0, 1):
        peaks = np.abs(scaled).max(axis=axis, keepdims=True)
        scaled = scaled / np.where(peaks > 0, peaks, 1)
    values = np.linalg.svd(scaled, compute_uv=False)
    return int(np.sum(values > 4 * np.sqrt(max(rows.shape)) * np.finfo(rows.dtype).eps * values[0]))


def _no_solution(request: Request, one: Sample, names: list[str] | None, held_out: int) -> str:
    weights = np.ones(len(one.x)) if one.weights is None else one.weights.astype(float)
    x, weights = one.x[weights > 0], weights[weights > 0]
    (n, q), alpha, known = x.shape, float(one.alpha), one.center is not None
    equal = _commonest(x, weights)
    if equal == 1:
        return f"All {n} rows are equal, so there is no scatter to estimate. Check the input."
    shrink = "Add a penalty: pass `alpha`, or let `gcvx.cross_validate` choose it."
    if alpha > 0:
        shrink = "Raise alpha, or use the penalty `Sphericity()`, which works for every alpha > 0."
    rank = numerical_rank(x - (one.center if known else x[np.argmin(np.abs(x).max(axis=1))]))
    rank = max(min(rank, n - held_out - (not known)), 0)
    if equal > 0.5:
        return (
            f"No minimiser exists: {equal:.0%} of the rows are equal. Drop the copies. Or: {shrink}"
        )
    profile = request.loss._profile(q, np.iscomplexobj(x), x.dtype)
    if rank == 0:
        return "Too few rows are left to have any scatter. Pass more rows, or a known `center`."
    if not profile.scale_invariant and float(profile.psi_limit) <= q:
        return f"No minimiser exists: the loss's psi must rise above q = {q}. For Huber, raise k."
    room = 1.0 if profile.scale_invariant else 1 - q / float(profile.psi_limit)
    crowd = (
        f"this loss allows less than {room:.1%} of the rows at the centre. Drop such rows, raise "
        "df, or use Tyler's loss, which leaves them out."
    )
    if known and (at := weights @ np.all(x == one.center, axis=1) / weights.sum()) >= room:
        return f"No minimiser exists: {at:.1%} of the rows equal `center`, and {crowd}"
    shares = [_commonest(column, weights) for column in x.T] if q <= 5000 and n > 2 else []
    tied = [j for j, share in enumerate(shares) if share > 0.5]
    if alpha == 0 and n - held_out <= q:
        shape = f"{n} rows, {q} columns (n <= q)"
        return f"No unique minimiser exists with {shape} and no penalty. {shrink}"
    penalty = cast(request.penalty, x.dtype)
    bound = float(alpha_bound(profile, penalty, jnp.asarray(rank, jnp.finfo(x.dtype).dtype), q))
    if alpha > 0 and alpha <= bound * (1 + 1e-6):
        return (
            f"No minimiser exists at alpha = {alpha:g}: rows of rank {rank} in {q} columns need "
            f"alpha > {bound:g} (`gcvx.min_alpha`). {shrink}"
        )
    if tied:
        worst = [j for j in tied if shares[j] >= 1 - 1 / q] or [max(tied, key=shares.__getitem__)]
        return (
            f"No minimiser exists: {name_columns(worst, names)} holds one value in "
            f"{min(shares[j] for j in worst):.1%} of the rows. Drop it. Or: {shrink}"
        )
    if rank < q and alpha == 0:
        return (
            f"No minimiser exists: the {q} columns are linearly dependent, of rank {rank}. {shrink}"
        )
    if request.centring.alternates and not profile.scale_invariant:
        return (
            'The likelihood with center="joint" is unbounded: it needs n > 1 + q / df, and rows '
            'that do not crowd into a subspace. Raise df, or use center="spatial_median".'
        )
    if request.centring.name == "spatial_median" and equal * n / (n - held_out) >= room:
        return f"No minimiser exists if the spatial median sits on a row, as {crowd}"
    return (
        "No unique minimiser exists: too many rows lie in a subspace, as far as "
        f"{x.dtype} can tell. {shrink}" + _TO_FLOAT64 * (np.finfo(x.dtype).bits < 64)
    )


def explain(
    request: Request, one: Sample, status: Status, names: list[str] | None, held_out: int = 0
) -> str:
    """The cause of one problem's failure, and a remedy. A fold lacks `held_out` rows."""
    if status == Status.INVALID_INPUT:
        return _invalid(request, one)
    if status == Status.NO_SOLUTION:
        return _no_solution(request, one, names, held_out)
    if status == Status.ILL_CONDITIONED:
        return (
            f"The minimiser at alpha = {one.alpha:g} is too ill-conditioned for {one.x.dtype}. "
            'Raise alpha, or pass target="diagonal" if the columns differ in units.'
            + _TO_FLOAT64
            * (np.finfo(one.x.dtype).bits < 64)
        )
    if status == Status.NOT_CONVEX:
        return (
            "Negative curvature was met, so the loss or the penalty is not geodesically convex. "
            "`gcvx.check_convexity` finds a witness."
        )
    return "The solver ran out of steps. Raise `max_steps` or `tol`, or use the default solver."


def locate(index: tuple[int, ...], failed: np.ndarray) -> str:
    """A prefix that names the item of a batch."""
    if not index:
        return ""
    label = index[0] if len(index) == 1 else index
    return f"{failed.sum()} of {failed.size} problems failed; the first is item {label}. "


def raise_on_failure(
    request: Request, sample: Sample, status: Any, alpha_axes: int, names: list[str] | None
) -> None:
    if not is_local(status) or not (failed := np.asarray(status) != Status.CONVERGED).any():
        return
    index = tuple(int(i) for i in np.argwhere(failed)[0])
    code = Status(int(np.asarray(status)[index]))
    if not is_local(sample):
        raise FitError(locate(index, failed) + f"The status is {code.name}.", code)
    one = item(sample, index[: len(index) - alpha_axes], alpha_axes)
    if alpha_axes:
        one = one._replace(alpha=one.alpha[index[-1]])
    raise FitError(locate(index, failed) + explain(request, one, code, names), code)


def warn_of_repeats(sample: Sample, copies: int = 3, advice: str = "") -> None:
    """Warn if some row occurs at least `copies` times, away from a known centre."""
    if not (is_local(sample) and is_concrete(sample)):
        return
    x = np.asarray(sample.x)
    # Equal rows tie in their first entry, which rules out most data at a glance.
    first = np.sort(np.real(x[..., 0]), axis=-1)
    if not np.any(first[..., copies - 1 :] == first[..., : first.shape[-1] - copies + 1]):
        return
    counts = np.isfinite(x).all(axis=-1)
    if sample.weights is not None:
        counts = counts & (np.asarray(sample.weights) > 0)
    if sample.center is not None:
        counts = counts & np.any(x != np.asarray(sample.center)[..., None, :], axis=-1)
    x = np.broadcast_to(x, (*counts.shape, x.shape[-1]))
    for index in np.ndindex(counts.shape[:-1]):
        rows = np.ascontiguousarray(x[index][counts[index]] + 0.0)
        keys = rows.view(np.dtype((np.void, rows.dtype.itemsize * rows.shape[1]))).ravel()
        _, firsts, sizes = np.unique(keys, return_index=True, return_counts=True)
        if sizes.size and sizes.max() >= copies:
            row = np.flatnonzero(counts[index])[firsts[sizes.argmax()]]
            warnings.warn(
                f"Row {row}{f' of item {index}' if index else ''} is repeated: it occurs "
                f"{sizes.max()} times. Repeated rows, such as holidays filled with zeros, pull "
                "the estimate their way. If they are not real observations, give them weight 0."
                + advice,
                FitWarning,
                stacklevel=4,
            )
            return
