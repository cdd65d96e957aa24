"""Warnings about a result that stands. This runs on the host, on concrete values only."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._base.copies import first_copies, is_coarse
from .._base.quantiles import quantile
from .._base.status import FitWarning, has_value
from .._base.summary import STALE, Levels, Summary
from .._base.trees import is_concrete
from .diagnosis import is_local, name_columns
from .members import covariance_of
from .request import Request, Sample, item
from .result import Fit

# A variance has moved far if it is this many times the column's own, beyond sampling error.
_FAR = 8.0
_ROWS_SCREENED, _ITEMS_EXAMINED = 32, 8
_PACKAGE = str(Path(__file__).parents[1]) + os.sep


def warn(message: str) -> None:
    """A `FitWarning` that points at the user's own line."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def _of_item(index: tuple[int, ...]) -> str:
    return f" of item {index[0] if len(index) == 1 else index}" if index else ""


def _by_chance(rows: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether rows repeat because the values are coarse, with no row standing out."""
    *_, second, first = np.sort(np.append(sizes, 0))
    return bool(second > 1 and first <= 4 * second + 4 and is_coarse(rows, sizes > 0))


def _matter(sizes: np.ndarray, q: int, copies: int) -> bool:
    """Whether the copies are many, or one row's have leverage: k add about k q / n along it."""
    n, surplus = sizes.sum(), sizes[sizes >= copies] - 1
    return bool(surplus.size and (surplus.sum() >= n / 25 or surplus.max() * q >= n / 2))


def warn_of_repeats(sample: Sample, copies: int = 3, advice: str = "") -> None:
    """Warn of rows that occur at least `copies` times, away from a known centre."""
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
        if len(rows := x[index][counts[index]]) < copies:
            continue
        sizes = np.bincount(first_copies(rows, np.ones(len(rows), bool)), minlength=len(rows))
        if _matter(sizes, rows.shape[1], copies) and not _by_chance(rows, sizes):
            row = np.flatnonzero(counts[index])[sizes.argmax()]
            return warn(
                f"Row {row}{_of_item(index)} is repeated: it occurs {sizes.max()} times. Repeated "
                "rows, such as holidays filled with zeros, pull the estimate their way. If they "
                "are not real observations, give them weight 0." + advice
            )


def _limit(n: Any) -> Any:
    """The logs of the estimates in `_moved_variances` have errors of about 2.2 / sqrt(n)."""
    return _FAR * np.exp(9 / np.sqrt(n))


def _suspects(sample: Sample, location: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """By how much the log of each variance differs from that in a few of the rows."""
    x, n = np.asarray(sample.x), sample.x.shape[-2]
    places = np.linspace(0, 1, min(n, _ROWS_SCREENED))
    if sample.weights is None:
        rows = x[..., np.round(places * (n - 1)).astype(int), :]
    else:
        unused = np.broadcast_to(~(np.asarray(sample.weights) > 0), (*location.shape[:-1], n))
        picks = np.round(places * (np.sum(~unused, axis=-1, keepdims=True) - 1)).astype(int)
        picks = np.take_along_axis(np.argsort(unused, axis=-1, kind="stable"), picks, -1)
        rows = np.take_along_axis(
            np.broadcast_to(x, (*unused.shape, x.shape[-1])), picks[..., None], -2
        )
    rows = np.sort(rows.mT.real + rows.mT.imag if np.iscomplexobj(rows) else rows.mT, axis=-1)
    deviation = (rows[..., -1 - len(places) // 4] - rows[..., len(places) // 4]) / 1.35
    gaps = np.abs(np.log(variances) - 2 * np.log(deviation))
    if sample.center is not None:
        offsets = np.abs(location.real + location.imag - rows[..., len(places) // 2])
        gaps = np.maximum(gaps, np.abs(np.log(variances) - 2 * np.log(deviation + offsets)))
    return np.where(np.isnan(gaps), np.inf, gaps)


def _moved_variances(
    one: Sample,
    variances: np.ndarray,
    suspects: np.ndarray,
    names: Any,
    where: str,
    target: Any,
    has_levels: bool,
) -> list[str]:
    def named(columns: Any) -> str:
        return name_columns(suspects[columns], names)

    weights = np.ones(len(one.x)) if one.weights is None else one.weights.astype(float)
    x, weights = one.x[:, suspects][weights > 0], weights[weights > 0] / weights.max()
    x, variances = x.astype(np.result_type(x, float)), variances[suspects]

    levels, summary = Levels.of(x, weights[:, None]), Summary.of(x, weights[:, None])
    known = None if one.center is None else np.broadcast_to(one.center, one.x.shape[1:])[suspects]
    squares = np.abs(summary.offsets if known is None else x - known) ** 2
    n, plain, found = weights.sum() ** 2 / np.sum(weights**2), weights @ squares / weights.sum(), []
    ties = np.where(plain > 0, levels.top_share, 1)
    stale = (ties > STALE) & (summary.scales_about(known) == summary.scales)
    # A target from the data gives such columns their due, which for a constant one is next to none.
    due = np.where(plain > 0, np.abs(np.log(variances / plain)) < np.log(_FAR), False)
    due |= np.where(plain > 0, has_levels, isinstance(target, str) and target == "auto")
    if len(columns := np.flatnonzero(stale & ~due)):
        j = columns[np.argmax(ties[columns])]
        how = "Constant" if ties[columns].min() > 1 - 1e-9 else "Constant in most rows"
        found.append(
            f"{how}{where}: {named(columns)}. This loss and target give {named([j])} the variance "
            f"{variances[j]:.3g}, where its own data have {plain[j]:.3g}. Use `gcvx.estimate`, "
            "which fits such columns, or drop it."
        )
    remedy = 'If the columns differ in units, pass target="auto" to the penalty.'
    remedy = "Use `gcvx.estimate`, or less shrinkage." if isinstance(target, str) else remedy
    # Two estimates that bracket the bulk's variance.
    low, high = summary.scales_about(known) ** 2, quantile(squares, weights[:, None], 0.9) / 2.71
    factors = np.maximum(variances / np.maximum(low, high), low / variances)
    if len(columns := np.flatnonzero(~stale & (factors > _limit(n)))):
        j = columns[np.argmax(factors[columns])]
        own = low[j] if low[j] > variances[j] else high[j]
        found.append(
            f"Shrinkage moved the variance{where} by a large factor in "
            f"{named(columns)}: "
            f"{named([j])} has {variances[j]:.3g}, where its own data have about "
            f"{own:.3g}. {remedy}"
        )
    return found


def _warn_of_variances(request: Request, sample: Sample, fit: Fit, names: Any) -> None:
    def wide(a: Any) -> np.ndarray:
        return np.asarray(a, np.result_type(a.dtype, float))

    own = jax.tree.map(wide, fit)
    variances, location = covariance_of(own).diagonal(), own._location
    shrunk = has_value(np.asarray(fit.status)) & (np.asarray(fit.alpha) > 0)
    by_column, least = (
        _suspects(sample, location, variances),
        np.log(_limit(sample.x.shape[-2]) / 4),
    )
    gaps = np.where(shrunk, by_column.max(axis=-1), 0)
    for place in np.argsort(-gaps, axis=None, kind="stable")[:_ITEMS_EXAMINED]:
        index = tuple(map(int, np.unravel_index(place, gaps.shape)))
        if gaps[index] < least:
            return
        one = item(sample._replace(alpha=np.asarray(fit.alpha)), index, 0)
        suspects = np.flatnonzero(by_column[index] >= least)
        found = _moved_variances(
            one,
            variances[index],
            suspects,
            names,
            _of_item(index),
            request.target,
            fit._findings("covariance").log_levels is not None,
        )
        for message in found:
            warn(message)
        if found:
            return


def warn_of_variances(request: Request, sample: Sample, fit: Fit, names: Any) -> None:
    with np.errstate(all="ignore"):
        _warn_of_variances(request, sample, fit, names)


def warn_of_hazards(
    request: Request, sample: Sample, fit: Fit | None, names: Any, *repeats: Any
) -> None:
    """`fit` is None for a path, whose strongest alphas are meant to move the variances."""
    if not (is_concrete(sample) and is_local(sample)):
        return
    warn_of_repeats(sample, *repeats)
    if request.penalty is not None and fit is not None:
        warn_of_variances(request, sample, fit, names)
