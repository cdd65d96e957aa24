"""Pictures of fits and of cross-validation. This module needs the extra `plot`.

Each function draws one panel on `ax`, or on a new figure, and returns the axes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.stats
from numpy.typing import ArrayLike

from ._base.labels import column_keys, column_order, labels_of
from ._estimation.cells import CUT
from ._estimation.result import Fit
from ._validation.result import CrossValidation

try:
    from matplotlib.axes import Axes
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        'gcvx.plot needs the extra "plot": run pip install ".[plot]" in the gcvx folder'
    ) from error

__all__ = [
    "boxes",
    "cells",
    "convergence",
    "cv_curve",
    "distances",
    "eigenvalue_bars",
    "eigenvalue_paths",
]


def cv_curve(cv: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """Draw the held-out score against alpha, with the chosen alpha and those that failed.

    Parameters
    ----------
    cv : CrossValidation
        Of one problem.
    ax : matplotlib.axes.Axes, optional
    """
    _check(cv, CrossValidation, "`cv` must be the result of `gcvx.cross_validate`")
    _check_single(cv.alpha, "cv")
    order = np.argsort(np.asarray(cv.alphas))
    alphas, scores = np.asarray(cv.alphas)[order], np.asarray(cv.scores)[order]
    failed = ~np.isfinite(scores)
    if failed.all():
        raise ValueError("Every alpha failed, so there is no curve. `throw=True` says why.")
    ax = _axes(ax)
    _alpha_axis(ax, alphas)
    ax.plot(alphas, np.where(failed, np.nan, scores), "o-", markersize=4)
    ax.axvline(float(cv.alpha), color="C3", ls="--", label=f"chosen: {float(cv.alpha):.4g}")
    if failed.any():
        top = np.full(failed.sum(), 0.97)
        ax.plot(alphas[failed], top, "kx", transform=ax.get_xaxis_transform(), label="failed")
    ax.set_ylabel("held-out score")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend()
    return ax


def eigenvalue_paths(path: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw each eigenvalue of the shape, the scatter scaled to determinant 1, against alpha.

    Parameters
    ----------
    path : Fit
        From `gcvx.path`, for one problem. An alpha that did not converge leaves a gap.
    ax : matplotlib.axes.Axes, optional
    """
    _check(path, Fit, "`path` must be the result of `gcvx.path`")
    if path.alpha.ndim != 1 or len(np.unique(np.asarray(path.alpha))) < 2:
        raise ValueError(
            "`path` must come from `gcvx.path` with one problem and at least two different "
            f"alphas, but its `alpha` has shape {path.alpha.shape}."
        )
    order = np.argsort(np.asarray(path.alpha))
    alphas, scatters = np.asarray(path.alpha)[order], np.asarray(path.scatter)[order]
    converged = np.asarray(path.converged)[order]
    if not converged.any():
        raise ValueError("No alpha converged, so there are no paths. `throw=True` says why.")
    values = np.full(scatters.shape[:2], np.nan)
    values[converged] = [np.exp(_log_shape(scatter, "path")) for scatter in scatters[converged]]
    ax = _axes(ax)
    _alpha_axis(ax, alphas)
    ax.plot(alphas, values, color="C0", linewidth=0.8)
    ax.set(yscale="log", ylabel="eigenvalues of the shape")
    return ax


def eigenvalue_bars(
    estimate: Fit | ArrayLike, truth: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the log eigenvalues of a shape as bars, largest first: the paper's first figure.

    Parameters
    ----------
    estimate : Fit or positive definite matrix
    truth : positive definite matrix, optional
        Drawn beside the estimate. Both are scaled to determinant 1.
    ax : matplotlib.axes.Axes, optional
    """
    if isinstance(estimate, Fit):
        _check_single(estimate.alpha, "estimate")
        estimate = estimate.scatter
    logs = _log_shape(estimate, "estimate")
    true_logs = None if truth is None else _log_shape(truth, "truth")
    if true_logs is not None and len(true_logs) != len(logs):
        raise ValueError(f"`truth` has {len(true_logs)} rows, but `estimate` has {len(logs)}.")
    ranks, ax = np.arange(1, len(logs) + 1), _axes(ax)
    if true_logs is None:
        ax.bar(ranks, logs, color="C0")
    else:
        ax.bar(ranks - 0.2, true_logs, 0.4, color="C2", label="truth")
        ax.bar(ranks + 0.2, logs, 0.4, color="C0", label="estimate")
        ax.legend()
    _whole_ticks(ax)
    ax.set(xlabel="rank", ylabel="log eigenvalue of the shape")
    return ax


def boxes(alphas: ArrayLike, values: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw a box plot over repeats at each alpha: one panel of the paper's second figure.

    Parameters
    ----------
    alphas : array of shape (A,)
        Positive, and shared by the repeats.
    values : array of shape (repeats, A)
        Finite, such as the `scores` of a batch or its errors.
    ax : matplotlib.axes.Axes, optional
    """
    grid, table = np.asarray(alphas, float), np.asarray(values, float)
    if grid.ndim != 1 or table.shape[1:] != grid.shape or not table.size:
        raise ValueError(
            "`alphas` must have shape (A,) and `values` (repeats, A), but they have "
            f"{grid.shape} and {table.shape}."
        )
    if not (np.all(np.isfinite(grid) & (grid > 0)) and np.isfinite(table).all()):
        raise ValueError(
            "`alphas` must be positive and `values` finite. Leave out the alphas that failed."
        )
    positions, ax = np.log2(grid), _axes(ax)
    gaps = np.diff(np.unique(positions))
    width = 0.6 * (gaps.min() if gaps.size else 1)
    dots = {"markersize": 3}
    ax.boxplot(table, positions=positions, widths=width, manage_ticks=False, flierprops=dots)
    _whole_ticks(ax)
    ax.set_xlabel(r"$\log_2 \alpha$")
    return ax


def distances(
    fit: Fit,
    x: ArrayLike,
    *,
    positions: ArrayLike | None = None,
    quantile: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each row's Mahalanobis distance, the root of `fit.mahalanobis(x)`.

    Parameters
    ----------
    fit : Fit
        Of one problem.
    x : array of shape (m, q)
    positions : array of shape (m,), optional
        Where the rows go on the horizontal axis, such as dates. By default they count from 0.
    quantile : float, optional
        Draw the distance that this share of Gaussian rows stays below if the covariance is the
        true one. It is a guide only with n far above q and weak shrinkage.
    ax : matplotlib.axes.Axes, optional
    """
    _check(fit, Fit, "`fit` must be the result of `gcvx.fit`, or `cv.fit`")
    _check_single(fit.alpha, "fit")
    rows = np.asarray(x)
    if rows.ndim != 2:
        raise ValueError(f"`x` must have shape (m, q), but has {rows.shape}.")
    places = np.arange(len(rows)) if positions is None else np.asarray(positions)
    if places.shape != rows.shape[:1]:
        raise ValueError(f"`positions` needs one entry per row ({len(rows)}), not {places.shape}.")
    if quantile is not None and not 0 < quantile < 1:
        raise ValueError(f"`quantile` must be between 0 and 1, but is {quantile}.")
    location = np.asarray(fit.location)
    if np.isnan(location).any():
        raise ValueError("The fit failed, so there are no distances. `throw=True` says why.")
    table: Any = x  # with its labels
    lengths, many = np.sqrt(np.asarray(fit.mahalanobis(table))), len(rows) > 2000
    ax = _axes(ax)
    ax.plot(places, lengths, ".", markersize=2 if many else 6, rasterized=many)
    if quantile is not None:
        parts = 2 if np.iscomplexobj(location) else 1
        cut = np.sqrt(scipy.stats.chi2.ppf(quantile, parts * len(location)) / parts)
        ax.axhline(cut, color="C3", ls="--", label=f"{100 * quantile:g}% of Gaussian rows")
        ax.legend()
    positive = lengths[lengths > 0]
    if positive.size and positive.max() > 20 * np.median(positive):
        # A few wild rows would flatten the rest; the linear part keeps a row at the centre.
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.median(positive))))
        ax.set_ylim(top=1.5 * positive.max())
    if places.dtype.kind in "iu":
        _whole_ticks(ax)
    ax.set(xlabel="row" if positions is None else "", ylabel="Mahalanobis distance")
    ax.set_ylim(bottom=0)
    return ax


def cells(
    fit: Fit,
    x: ArrayLike,
    *,
    rows: Sequence[Any] | None = None,
    columns: Sequence[Any] | None = None,
    most: int = 40,
    ax: Axes | None = None,
) -> Axes:
    """Map `fit.residuals(x)`: red for a cell that is too high, blue too low, and grey missing.

    Parameters
    ----------
    fit : Fit
        Of one problem. Complex residuals are drawn by their size.
    x : array or DataFrame of shape (m, q)
    rows, columns : sequence, optional
        Labels; by default those of a DataFrame, or else positions.
    most : int
        Of more rows, those with the largest residuals are drawn, in their order.
    ax : matplotlib.axes.Axes, optional
    """
    _check(fit, Fit, "`fit` must be the result of `gcvx.estimate` or `gcvx.fit`")
    _check_single(fit.alpha, "fit")
    if np.ndim(x) != 2:
        raise ValueError(f"`x` must have shape (m, q), but has {np.shape(x)}.")
    if not (isinstance(most, int | np.integer) and most > 0):
        raise ValueError(f"`most` must be a positive number of rows, not {most!r}.")
    if np.isnan(np.asarray(fit.location)).any():
        raise ValueError("The fit failed, so there are no residuals. `throw=True` says why.")
    table: Any = x
    found, order = np.asarray(fit.residuals(table)), column_order(column_keys(x), fit._columns)
    found = found if order is None else found[:, np.argsort(order)]
    found = np.abs(found) if np.iscomplexobj(found) else found
    rows = _labels(rows, labels_of(x, "index"), len(found), "rows")
    columns = _labels(columns, column_keys(x) or fit._columns, found.shape[1], "columns")
    shown = np.sort(np.argsort(-np.nan_to_num(np.abs(found)).max(axis=1), kind="stable")[:most])
    reach, pale = 4 * CUT, "#fbf8ec"
    stops = [(0, "#08306b"), (0.374, "#9ecae1"), (0.375, pale), (0.625, pale), (0.626, "#fcae91")]
    colours = LinearSegmentedColormap.from_list("cells", [*stops, (1, "#a50f15")], 1024)
    ax, heights = _axes(ax), np.clip(found[shown], -reach, reach)
    style: Any = {"vmin": -reach, "vmax": reach, "aspect": "auto", "interpolation": "nearest"}
    image = ax.imshow(heights, colours.with_extremes(bad="0.7"), **style)
    ax.figure.colorbar(image, ax=ax, extend="both", label="residual, given the rest of the row")
    for axis, labels, turn in (ax.yaxis, [rows[i] for i in shown], 0), (ax.xaxis, columns, 90):
        step = -(-len(labels) // 60)
        text: Any = {"fontsize": 8, "rotation": turn, "parse_math": False}
        axis.set_ticks(range(0, len(labels), step), labels[::step], **text)
    return ax


def convergence(fit: Fit, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the norm of the gradient G at each step.

    Parameters
    ----------
    fit : Fit
        Of one problem, made with `history=True`.
    label : str, optional
        The curve's name in the legend, to compare several on one `ax`.
    ax : matplotlib.axes.Axes, optional
    """
    _check(fit, Fit, "`fit` must be the result of `gcvx.fit`")
    _check_single(fit.alpha, "fit")
    if fit.history is None:
        raise ValueError("This fit has no history. Make it with `gcvx.fit(..., history=True)`.")
    norms = np.asarray(fit.history.gradient_norm)[: int(fit.steps) + 1]
    ax = _axes(ax)
    ax.plot(norms, "o-", markersize=4, label=label)
    ax.set_yscale("log", nonpositive="mask")
    _whole_ticks(ax)
    ax.set(xlabel="step", ylabel="norm of the gradient")
    if label is not None:
        ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # Only now, so that drawing on given axes starts no window system.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _labels(given: Any, own: Any, count: int, name: str) -> list[str]:
    labels = (own or range(count)) if given is None else given
    if len(labels) != count:
        raise ValueError(f"`{name}` needs {count} labels, but has {len(labels)}.")
    return [str(label)[:32] for label in labels]


def _whole_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def _alpha_axis(ax: Axes, alphas: np.ndarray) -> None:
    positive = alphas[alphas > 0]
    if len(positive) == len(alphas):
        ax.set_xscale("log")
    elif len(positive):
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
    ax.set_xlabel(r"$\alpha$")


def _check(value: Any, kind: type, message: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{message}, not {type(value).__name__}.")


def _check_single(alpha: Any, name: str) -> None:
    if alpha.ndim:
        raise ValueError(
            f"`{name}` is a batch of shape {alpha.shape}. Pick one item, as with `{name}[0]`."
        )


def _log_shape(matrix: ArrayLike, name: str) -> np.ndarray:
    """The log eigenvalues at determinant 1, largest first."""
    s = np.asarray(matrix)
    if s.ndim != 2 or s.shape[0] != s.shape[1] or not s.size:
        raise ValueError(f"`{name}` must be one square matrix, but has shape {s.shape}.")
    s = s.astype(np.result_type(s, np.float64))
    hermitian = np.isfinite(s).all() and np.abs(s - s.conj().T).max() <= 1e-3 * np.abs(s).max()
    if not hermitian or (values := np.linalg.eigvalsh(s))[0] <= 0:
        raise ValueError(
            f"`{name}` is not symmetric positive definite as far as its precision can tell. If it "
            "comes from a fit, check its `status`, or work in float64."
        )
    logs = np.log(values[::-1])
    return logs - logs.mean()
