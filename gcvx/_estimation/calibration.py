"""The factor that turns a scatter matrix into a covariance matrix of Gaussian data.

It matches a smooth median of the rows' log distances to that of the chi-squared law. A penalised
fit lies much closer to its own rows than to new ones, so each distance is first changed to what it
would be, very nearly, with its row held out. For ridge penalties that is Sherman and Morrison's
formula at fixed weights, and for the geodesic ones a one-dimensional version. A penalty written as
a function gets the formula of the built-in one whose gradient it has, or else a secant estimate.
Under a structure with the projection P, a whitened unit row's leverage is multiplied by
|P(y y^H)|^2.

With too little shrinkage for the number of rows, no factor suits both new rows' distances and the
data's variances. Then the variances decide: see `_on_the_datas_scale`.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaincinv

from .._base import linalg
from .._base.iterative import increasing_root
from .._base.quantiles import lower_median
from .model import Estimate

# The trace may be this many times smaller, or larger, than the rows' total variance.
_SMALLER, _LARGER = 2.0, 4.0


class Response(NamedTuple):
    """Coefficients of the equation for d, the change in log s_i when row i is held out:

        up (e^d - 1) + down (1 - e^-d) + even d = m e^d,  where m = p_i psi(s_i).

    It is G = 0 along that row at fixed weights. For a ridge penalty `down` and `even` vanish, and
    it is Sherman and Morrison's formula.
    """

    up: Array
    floor: Array | float  # up - m is at least this times the distance of the row's direction
    down: Any = None
    even: Any = None
    exact: Any = None  # from m and the d above to a better d, where that has a closed form
    # A structure spreads a row over many directions. With P its projection and y the whitened row
    # of unit length, m is multiplied by |P(y y^H)|^2.
    overlap: Any = None


class Columns(NamedTuple):
    """Says that the target is diagonal, so that whitening by it has kept the data's columns."""

    basis: Array | None  # of the working coordinates, where those are of the rows' span
    is_smooth: bool  # whether a mean over the columns is to replace their median


def _soft_sign(gap: Any, root: Any = jnp.sqrt) -> Any:
    return gap / root(0.25 + gap * gap)


@functools.cache
def _gaussian_level(q: int, is_complex: bool) -> float:
    """The smooth median of the log distances of standard Gaussian rows."""
    shape = q if is_complex else q / 2
    logs = np.log(gammaincinv(shape, (np.arange(2000) + 0.5) / 2000) * q / shape)
    low, high = logs[0], logs[-1]
    for _ in range(60):
        middle = (low + high) / 2
        above = np.sum(_soft_sign(logs - middle, np.sqrt)) > 0
        low, high = (middle, high) if above else (low, middle)
    return float(low)


def _growth(response: Response, weighted_psi: Array) -> Array:
    """The d of `Response`."""
    least = jnp.maximum(response.floor, 8 * linalg.eps(weighted_psi) * jnp.abs(response.up))
    spare = jnp.maximum(response.up - weighted_psi, least)
    if response.down is None:
        return jnp.log(jnp.maximum(response.up, spare) / spare)

    def balance(d: Array, args: tuple[Any, Array]) -> Array:
        (up, _, down, even), spare = args
        return spare * jnp.exp(d) - jnp.maximum(up, spare) - down * jnp.expm1(-d) + even * d

    return increasing_root(balance, (response[:4], spare), jnp.zeros_like(spare), 0.0, 30.0)


def _held_out(estimate: Estimate, response: Response, lengths: Array) -> Array:
    """What holding out one copy of each row adds to its log distance."""
    # Rounding must not decide between two sides that are equal for a row orthogonal to the rest.
    reach = 0.999 * jnp.exp((estimate.solved.logs - lengths) * (estimate.model.rows.live > 0))
    weighted_psi, shift = estimate.model.centring.held_out(estimate, lengths)
    weighted_psi = weighted_psi if response.overlap is None else weighted_psi * response.overlap
    growth = _growth(response._replace(floor=response.floor * reach), weighted_psi)
    return (response.exact(weighted_psi, growth) if response.exact else growth) + shift


def _correction_outside(gap: Array, low: float, high: float) -> Array:
    """A continuous correction: 0 from `low` to `high`, and all of `gap` from twice those on."""
    over = gap - jnp.clip(gap, low, high)
    return jnp.where(jnp.abs(2 * over) < jnp.abs(gap), 2 * over, gap)


def _typical_column(estimate: Estimate, shares: Array, columns: Columns) -> Array:
    """The median over the columns of log(its share of the trace / its share of the rows' total).

    `shares` are the rows' shares of that total. For a smooth target it is their mean.
    """
    scatter, rows, basis = estimate.solved.scatter, estimate.model.rows, columns.basis
    scatter = scatter.scaled(-scatter.log_trace())
    shares = shares / rows.floored(linalg.squared_lengths(rows.directions))
    if basis is None:
        own = shares @ linalg.abs2(rows.directions)
    else:
        scatter = scatter.lifted(basis)
        own = linalg.quadratic(jnp.conj(basis), linalg.outer_sum(rows.directions[:, :-1], shares))
    if columns.is_smooth:
        counts = own / (own + 0.1 / len(own))  # about 1, but 0 for a constant column
        return counts @ jnp.log(scatter.diagonal() / (own + linalg.eps(own))) / jnp.sum(counts)
    varies = own > linalg.eps(own) ** 1.5
    ratios = jnp.where(varies, own, 1) / jnp.where(varies, scatter.diagonal(), 1)
    # Of two middle columns the better fitted one counts, so that one alone never decides.
    return -jnp.log(lower_median(ratios, varies))


def _on_the_datas_scale(
    factor: Array, estimate: Estimate, lengths: Array, median: Array, columns: Columns | None
) -> Array:
    """Where the trace would be far from the rows' winsorised mean squared length, match that."""
    model, live = estimate.model, estimate.model.rows.live
    relative = jnp.exp(jnp.minimum(jnp.where(live > 0, lengths - median, 0), math.log(4)))
    gap = factor + estimate.solved.scatter.log_trace() - median - jnp.log(live @ relative)
    excess = _correction_outside(gap, -math.log(_SMALLER), math.log(_LARGER))
    # Many pairs are held as their lengths alone.
    if columns is not None and model.rows.directions.shape[1] == model.x.shape[1]:
        # A few columns with outliers can make up the trace while all the others fall short.
        gap += _typical_column(estimate, live * relative / (live @ relative), columns)
        excess += _correction_outside(gap - excess, -math.log(_SMALLER), math.inf)
    return factor - excess


def log_calibration(estimate: Estimate) -> Array:
    """The log of the factor from the estimate's scatter to the covariance of its centred rows."""
    return calibrated(estimate)[0]


def calibrated(estimate: Estimate, columns: Columns | None = None) -> tuple[Array, Array]:
    """`log_calibration`, and each row's held-out log distance under the scatter."""
    model, rows, logs = estimate.model, estimate.model.rows, estimate.solved.logs
    penalised, live = estimate.objective.alpha > 0, rows.live
    lengths = rows.log_lengths + jnp.log(rows.floored(linalg.squared_lengths(rows.directions)))
    samples = [logs]
    if model.penalty is not None:
        growth = _held_out(estimate, estimate.solved.response(), lengths)
        samples = [lengths, logs + jnp.where(penalised, growth, 0)]
    table = jnp.where(live > 0, jnp.stack(samples), 0)

    def excess(levels: Array, args: tuple[Array, Array]) -> Array:
        gaps = args[0] - levels[:, None]
        if softening := model.centring.softening:
            gaps = jnp.logaddexp(gaps, math.log(softening))
        return -jnp.sum(args[1] * _soft_sign(gaps), axis=1)

    high = table.max(1) + 2 * model.centring.softening
    levels = increasing_root(excess, (table, live), table @ live, table.min(1), high)
    factor = levels[-1] - _gaussian_level(model.q, jnp.iscomplexobj(model.x))
    plain = 0 if model.profile.loss._is_gaussian else factor
    if model.penalty is None:
        share = model.route.structure._share(model.q, jnp.iscomplexobj(model.x))
        growth = _held_out(estimate, Response(jnp.ones_like(factor), 0.0, overlap=share), lengths)
        return jnp.zeros_like(factor) + plain, logs + growth
    factor = _on_the_datas_scale(factor, estimate, lengths, levels[0], columns)
    return jnp.where(penalised, factor, plain), logs + growth
