"""The law of held-out squared distances s in d dimensions: s / d ~ c F(2a, 2b).

With 2a = d that is exact for t rows with 2b degrees of freedom, and chi-squared as b grows.
Dependent, discrete and skewed columns act as fewer dimensions, so a / d is fitted with c and b.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base import arrays
from .._base.linalg import Array, by_precision, namespace, ratio
from .._base.quantiles import quantile
from .._base.trees import frozen

_BINS, _STEPS = 96, 24
# The share of the rows that the law always covers.
_CORE = 0.5
_FAR = 1e3  # a bound on log(s / d)

# Newton's derivatives are those of the quadratic through these points, which compiles far faster.
_STENCIL = np.array([p for p in itertools.product((-1, 0, 1), repeat=3) if not all(p)])
_SQUARES = (_STENCIL[:, :, None] * _STENCIL[:, None] / 2).reshape(-1, 9)
_DERIVATIVES = np.linalg.pinv(np.c_[_STENCIL, _SQUARES, np.ones(len(_STENCIL))], 1e-9)[:12]


def _deviance(t: Array, a: Array, b: Array) -> Array:
    """r^2 / 2: how far the log density of t = log F(2a, 2b) lies below its mode, at 0."""
    # Exchanging a and b reflects t, which keeps the exponential in range.
    xp = namespace(t, a, b)
    own, t = xp.where(t < 0, a, b), -xp.abs(t)
    return (a + b) * xp.log1p(own / (a + b) * xp.expm1(t)) - own * t


def _log_density(t: Array, a: Array, b: Array) -> Array:
    """Up to a constant, by Stirling's series, in which no large terms cancel."""
    series = 1 / (12 * a + 1) + 1 / (12 * b + 1) - 1 / (12 * (a + b) + 1)
    return namespace(a, b).log(a * b / (a + b)) / 2 - series - _deviance(t, a, b)


def _normal_score(t: Array, a: Array, b: Array) -> Array:
    """Barndorff-Nielsen's r* = r + log(u / r) / r. Its relative error is bounded in the tails."""
    xp = namespace(t, a, b)
    root = xp.sqrt(a * b / (a + b))
    # At the mode the correction is 0 / 0, and all but constant.
    near = xp.abs(t) * root < 0.2
    away = xp.where(near, xp.where(t < 0, -0.2, 0.2) / root, t)
    r = xp.sqrt(2 * _deviance(away, a, b))
    change = xp.expm1(-xp.abs(away))
    u = -root * change / (1 + xp.where(t < 0, a, b) / (a + b) * change)
    score, at_mode = xp.sign(away) * (r + xp.log(u / r) / r), (b - a) / (3 * root * (a + b))
    return xp.where(near, at_mode + (score - at_mode) * t / away, score)


class Distances(NamedTuple):
    """log(s / d), and the a of Gaussian rows: d / 2, or d if they are complex."""

    logs: Array
    shapes: Array

    @staticmethod
    def of(logs: Array, dimensions: Array, is_complex: bool) -> "Distances":
        xp = namespace(logs, dimensions)
        dimensions = xp.maximum(dimensions, 1).astype(logs.dtype)
        shapes = xp.broadcast_to(dimensions * (1 + is_complex) / 2, logs.shape)
        return Distances(xp.clip(logs - xp.log(dimensions), -_FAR, _FAR), shapes)


def _binned(rows: Distances, shares: Array, middle: Array, width: Array) -> tuple[Any, ...]:
    """The bins' means and total shares, and each row's bin. Bins widen outwards.

    They make the cost of the search for the law independent of n.
    """
    xp = namespace(rows.logs)
    # The median lies within a bin, so that rounding cannot move it to another.
    places = (_BINS + 1) / 2 + 8 * xp.arcsinh((frozen(rows.logs) - middle) / width)
    labels = xp.fmin(xp.fmax(places, 0), _BINS - 1).astype(np.int32)
    parts = shares, shares * (rows.logs - middle), shares / rows.shapes
    totals, logs, inverses = (arrays.segment_sum(part, labels, _BINS) for part in parts)
    shapes = xp.where(totals > 0, ratio(totals, inverses), 1)
    return Distances(middle + ratio(logs, totals), shapes), totals, labels


class DistanceLaw(NamedTuple):
    log_scale: Array  # log c
    freedom: Array  # a, over that of Gaussian rows
    b: Array

    def arguments(self, rows: Distances) -> tuple[Array, Array, Array]:
        return rows.logs - self.log_scale, 0.1 + self.freedom * (rows.shapes - 0.1), self.b

    def scores(self, rows: Distances) -> Array:
        """The standard normal quantiles of the distances."""
        return _normal_score(*self.arguments(rows))


def _log_prior(theta: Array, size: Array) -> Array:
    """Few rows cannot show that a tail is light, and trimming chose them for lying close."""
    xp = namespace(theta)
    tail = -(0.05 + 10 / size) * xp.logaddexp(0, -theta[2]) - xp.logaddexp(0, theta[2])
    return tail - (theta[1] / xp.where(theta[1] > 0, 0.3, 0.7)) ** 2 / 2


def _selection(log_tail: Array, inside: Array, outside: Array) -> Array:
    """The log likelihood's term for the rows beyond a cut, of which any number may be outliers.

    It is that of truncation, or of censoring if the law expects more rows there than there are.
    """
    xp = namespace(log_tail)
    share = xp.maximum(ratio(outside, inside + outside), 1e-30)
    censored = outside * xp.maximum(log_tail - xp.log(share), 0)
    return censored - inside * xp.log1p(-xp.minimum(xp.exp(log_tail), share))


def _newton_step(cost: Callable[[Array], Array], theta: Array, radius: Array) -> Array:
    """`cost` takes one point in each row of each of its three coordinates."""
    xp, h = namespace(theta), by_precision(theta, 1e-3, 0.05)
    costs = cost((theta + h * _STENCIL.astype(theta.dtype)).T[..., None])[:, 0]
    slopes = _DERIVATIVES.astype(theta.dtype) @ (costs - costs[0]) / h
    values, vectors = arrays.eigh(xp.nan_to_num(frozen(slopes[3:]).reshape(3, 3) / h))
    move = vectors @ (slopes[:3] @ vectors / (xp.abs(values) + 1e-5))
    return theta - move * radius / xp.maximum(xp.max(xp.abs(move)), radius)


def fitted_law(
    rows: Distances, shares: Array, size: Array, start: Any, expected: float, trimmed: Any = 0.0
) -> tuple[DistanceLaw, Array]:
    """The most probable law of `size` observations, and the rows that it covers.

    It covers the nearest share `start` at first. In the end it covers each row that is no farther
    away than `expected` rows of a clean sample are. The shares `trimmed` are only counted.
    """
    xp = namespace(rows.logs, shares)
    logs, special = xp.where(shares > 0, rows.logs, 0), arrays.special(xp)
    fixed, p = frozen((logs.astype(np.float32), shares))
    shape = 1 / xp.maximum(frozen(shares @ (1 / rows.shapes)), 1e-9)
    middle = quantile(fixed, p, 0.5)
    deviation = quantile(xp.abs(fixed - middle), p, 0.5).astype(logs.dtype)
    middle, width = middle.astype(logs.dtype), xp.maximum(deviation / 0.6745, shape**-0.5)
    bins, totals, labels = _binned(rows._replace(logs=logs), shares, middle, width)
    below = xp.cumsum(totals) - totals + 1e-5
    farthest = xp.max(xp.where(p > 0, logs, -xp.inf))
    beyond = xp.where(rows.logs >= farthest, trimmed, xp.zeros_like(logs))
    nearest, outside = xp.min(xp.where(beyond > 0, rows.logs, _FAR)), xp.sum(beyond)

    def law(theta: Array) -> DistanceLaw:
        freedom = 2 * special.expit(2 * theta[1])
        return DistanceLaw(middle + width * theta[0], freedom, 0.4 + xp.exp(-theta[2]))

    def step(state: tuple[Array, Array], radius: Array) -> tuple[Array, Array]:
        theta, covered = state
        cut = Distances(xp.min(xp.where(~covered & (totals > 0), bins.logs, nearest)), shape)

        def cost(theta: Array) -> Array:
            found = _log_density(*law(theta).arguments(bins)) @ (totals * covered)[:, None]
            log_tail = special.log_ndtr(-law(theta).scores(cut))
            found += _selection(log_tail, totals @ covered, outside + totals @ ~covered)
            return -found - _log_prior(theta, size) / size

        theta = _newton_step(cost, theta, radius)
        # The cut moves out gradually, or a poorly known tail would leap to the outliers.
        least = xp.maximum(special.ndtr(-law(theta).scores(cut)) / 3, expected / size)
        return theta, (below < _CORE) | (special.ndtr(-law(theta).scores(bins)) > least)

    def settled(old: tuple[Array, Array], new: tuple[Array, Array]) -> Array:
        return abs(new[0] - old[0]).max() < 1e-9 and (new[1] == old[1]).all()

    excess = xp.clip(width**2 - 1 / shape, width**2 / 8, 1)
    first = xp.array([0, 0, 1], logs.dtype) * xp.log(excess), below < start
    radii = xp.asarray(0.9 ** np.arange(_STEPS), logs.dtype)
    theta, covered = arrays.repeat(xp, step, first, radii, settled)
    return law(theta), covered[labels]
