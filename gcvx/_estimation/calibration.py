"""The factor that turns a scatter matrix into a covariance matrix of Gaussian data.

It matches a smooth median of the rows' log distances to that of the chi-squared law. A penalised
fit lies much closer to its own rows than to new ones, so each distance is first changed to what it
would be, very nearly, with its row held out.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaincinv

from .._base import linalg
from .._base.iterative import increasing_root
from .model import Estimate


class Response(NamedTuple):
    """Coefficients of the equation for d, the change in log s_i when row i is held out:

        up (e^d - 1) + down (1 - e^-d) + even d = m e^d,  where m = p_i psi(s_i).

    It is G = 0 along that row at fixed weights. For a ridge penalty `down` and `even` vanish, and
    it is Sherman and Morrison's formula.
    """

    up: Array
    floor: Array | float  # up - m is at least this times the distance of the row's direction
    down: Array | None = None
    even: Array | None = None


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


def _growth(response: Response, mass: Array) -> Array:
    """The d of `Response`."""
    least = jnp.maximum(response.floor, 8 * linalg.eps(mass) * jnp.abs(response.up))
    spare = jnp.maximum(response.up - mass, least)
    if response.down is None:
        return jnp.log(jnp.maximum(response.up, spare) / spare)

    def balance(d: Array, args: tuple[Any, Array]) -> Array:
        (up, _, down, even), spare = args
        return spare * jnp.exp(d) - jnp.maximum(up, spare) - down * jnp.expm1(-d) + even * d

    return increasing_root(balance, (response, spare), jnp.zeros_like(spare), 0.0, 30.0)


def _held_out(estimate: Estimate) -> Array:
    """What holding out one copy of each row adds to its log distance."""
    rows, logs, response = estimate.objective.rows, estimate.solved.logs, estimate.solved.response()
    lengths = rows.log_lengths + jnp.log(rows.floored(jnp.sum(linalg.abs2(rows.directions), 1)))
    # Rounding must not decide between two sides that are equal for a row orthogonal to the rest.
    floor = 0.999 * response.floor * jnp.exp((logs - lengths) * (rows.live > 0))
    mass, shift = estimate.model.centring.held_out(estimate, lengths)
    return _growth(response._replace(floor=floor), mass) + shift


def log_calibration(estimate: Estimate) -> Array:
    """The log of the factor from the estimate's scatter to the covariance of its centred rows."""
    model, objective, logs = estimate.model, estimate.objective, estimate.solved.logs
    if model.penalty is not None:
        logs = logs + jnp.where(objective.alpha > 0, _held_out(estimate), 0)
    live = objective.rows.live
    logs = jnp.where(live > 0, logs, 0)

    def excess(level: Array, args: tuple[Array, Array]) -> Array:
        return jnp.sum(args[1] * _soft_sign(level - args[0]))

    level = increasing_root(excess, (logs, live), live @ logs, jnp.min(logs), jnp.max(logs))
    factor = level - _gaussian_level(model.q, jnp.iscomplexobj(model.x))
    return jnp.where(model.profile.loss._is_gaussian & (objective.alpha == 0), 0, factor)
