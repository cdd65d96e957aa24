"""Each eigenvalue is replaced by the variance that held-out rows have along its eigenvector.

Let s_i(z) = y_i^H (S_-i - z)^-1 y_i. At z = lambda + i eta, Im sum p_i s_i(z) is a kernel sum of
the held-out variances along the eigenvectors near lambda, and Im tr (S_-i - z)^-1 the same sum of 1
(Ledoit and Peche, 2011). A series is held out in contiguous folds instead (Bartz, 2016).
"""

from typing import NamedTuple

import numpy as np

from .._base import arrays, linalg
from .._base.isotonic import decreasing
from .._base.linalg import Array, abs2, namespace, ratio
from .axes import Axes, Subtable
from .columns import Table
from .folds import FOLDS
from .scales import Scaling, column_variances

_RANKS = np.sin(np.linspace(0, np.pi / 2, 64), dtype=np.float32) ** 2
_POLES, _KNOTS = np.linspace(0, 1, 24), np.linspace(0, 1, 64)


class Spectrum(NamedTuple):
    variances: Array  # along the axes, and last outside their span
    distances: Array  # of the held-out rows under them


def _noise_along(axes: Axes) -> Array:
    """The variance that the rows lack along each axis, and last outside their span."""
    xp, noise, vectors = namespace(axes.values), axes.rows.noise, axes.vectors
    if noise.ndim == 1:
        along, total = noise @ abs2(vectors), noise.sum()
    else:
        along, total = linalg.quadratic(vectors.T, noise), linalg.diagonal(noise).sum()
    return xp.append(along, xp.maximum(total - along.sum(), 0))


def _outside(axes: Axes) -> Array:
    """Each row's squared length outside the span of the others: the residue of s_i at z = 0."""
    bend = axes.downdates**2 * (axes.squares @ ratio(axes.values > 0, axes.values**2))
    return ratio(axes.leaves_span, bend) + axes.beyond


def _variances(axes: Axes, ridge: Array, size: Array, outside: Array) -> Array:
    xp, p, values, spanned = namespace(axes.values), axes.shares, axes.values, axes.values > 0
    noise, masses, lost = _noise_along(axes), p * axes.shifts**2, p @ axes.leaves_span
    at_zero = masses @ (outside - axes.beyond)

    # Of many eigenvalues some are taken, and more of them near the two ends.
    few = len(values) <= len(_RANKS)
    at = (
        slice(None) if few else xp.round(_RANKS * xp.maximum(spanned.sum() - 1, 0)).astype(np.int32)
    )
    # Without row i an isolated eigenvalue falls by k_i times the row's square, so the kernel would
    # miss the rows that matter most. It is moved and widened to cover them, and the rest of that
    # bias is divided out.
    falls, parts = (a[:, None] * axes.squares[:, at] for a in (axes.downdates, masses))
    parts = ratio(parts, parts.sum(0))
    fall = (parts * falls).sum(0)
    shift, spread = (fall + p @ falls) / 2, (parts * (falls - fall) ** 2).sum(0)
    eta = xp.sqrt(0.6 * (values[at] + ridge) ** 2 / size + spread)
    squares = ((falls - shift) / eta) ** 2
    kernel = 1 / ((1 + squares) * (2.25 + squares))
    bias = ratio((parts * kernel).sum(0), p @ kernel)

    def times_squares(g: Array) -> Array:
        return axes.squares @ g.real + 1j * (axes.squares @ g.imag)

    def kernel_sums(width: float) -> Array:
        z = values[at] - shift + 1j * width * eta
        g = spanned[:, None] / (values[:, None] - z)
        inside = times_squares(g)
        growth = 1 / (1 - axes.downdates[:, None] * inside)
        total = masses @ (inside * growth) + noise[:-1] @ g + at_zero / z
        count = g.sum(0) + (p * axes.downdates) @ (times_squares(g * g) * growth) + lost / z
        return xp.stack([total.imag, count.imag]) / width

    total, count = kernel_sums(1.0) - kernel_sums(1.5)  # the two kernels' tails cancel
    found = xp.maximum(ratio(total, count * bias), 0)
    if not few:
        places = -xp.log(sizes := values + ridge)
        found = sizes * xp.interp(places, places[at], found / sizes[at])
    null = xp.maximum(axes.rows.q - spanned.sum(), 0)
    beyond = ratio(masses @ outside + noise[-1], null + lost)
    sums = xp.append(spanned * found, null * beyond)
    return decreasing(sums, xp.append(spanned, null))


def _distances(axes: Axes, variances: Array, outside: Array) -> Array:
    """y^H f(S_-i)^-1 y, where f takes the eigenvalues to `variances`.

    1 / f is approximated by a sum of c_k / (lambda + r_k), for each term of which that is known.
    """
    xp, values, real = namespace(variances), axes.values, variances.dtype
    spanned, along = values > 0, variances[:-1]
    low = xp.where(axes.leaves_span.any(), variances[-1], xp.where(spanned, along, along[0]).min())
    places, span = xp.log1p(values[::-1] / low), xp.log1p(values[0] / low)
    ridges = low * xp.exp(_POLES.astype(real) * (span + 5) - 2.5)
    knots = _KNOTS.astype(real) * span
    f = xp.exp(xp.interp(knots, places, xp.log(xp.where(spanned, along, low))[::-1]))
    design = f[:, None] / (low * xp.expm1(knots)[:, None] + ridges)
    sizes = linalg.norm(design, 0)
    design = design / sizes
    normal = design.T @ design + 1e-4 * xp.eye(len(ridges), dtype=real)
    coefficients = arrays.solve(normal, design.sum(0)) / sizes

    inside = (axes.left_out(ridges)[0] - outside[:, None] / ridges) @ coefficients
    # The approximation's error in the row's own fit is divided out.
    exact = axes.squares @ (1 / along)
    rough = axes.squares @ (1 / (values[:, None] + ridges) @ coefficients)
    return (xp.maximum(inside * ratio(exact, rough), 0) + outside / variances[-1]) * axes.shifts**2


def _by_row(table: Table, scaling: Scaling, axes: Axes, least: Array) -> Spectrum:
    xp, ridge, outside = namespace(least), axes.best_ridge()[0], _outside(axes)
    variances = xp.maximum(_variances(axes, ridge, table.size, outside), least)
    return Spectrum(variances, _distances(axes, variances, outside) * scaling.optimism(axes, ridge))


def _by_fold(table: Table, shares: Array, power: Array, least: Array) -> Spectrum:
    xp, folds, size = namespace(shares), table.folds, min(table.u.shape) + 1

    def add(found: tuple[Array, ...], fold: Array) -> tuple[Array, ...]:
        weights, held = folds.training(fold, shares), folds.held(fold)
        factors = table.varies * Scaling.of(table, column_variances(table, weights), power).factors
        own = Subtable.of(table, factors).axes(weights)
        null = xp.maximum(own.rows.q - (own.values > 0).sum(), 0)
        squares = held[:, None] * xp.c_[own.squares, own.beyond * (null > 0)]
        counts, total = xp.append(own.values > 0, null), shares @ held
        noise = total * (counts > 0) * _noise_along(own)
        return found[0] + squares, found[1] + noise, found[2] + total * counts

    blank = xp.zeros((len(shares), size), shares.dtype), *xp.zeros((2, size), shares.dtype)
    squares, noise, counts = arrays.repeat(xp, add, blank, np.arange(FOLDS, dtype=shares.dtype))
    variances = xp.maximum(decreasing(shares @ squares + noise, counts), least)
    return Spectrum(variances, squares @ (1 / variances))


def shrunk(table: Table, scaling: Scaling, axes: Axes, power: Array) -> Spectrum:
    # An exact relation holds only to the digits that the data have, and that the result can hold.
    xp, rounding = namespace(power), table.mean_of(table.rounding * scaling.factors**2)
    least = xp.maximum(rounding, linalg.by_precision(table, 1e-12, 1e-6) * axes.values[0])
    blank = Spectrum(xp.append(axes.values, least), axes.shares)
    is_series = table.autocorrelation_length > 0
    found = arrays.branch(~is_series, lambda: _by_row(table, scaling, axes, least), blank)
    return arrays.branch(is_series, lambda: _by_fold(table, axes.shares, power, least), found)
