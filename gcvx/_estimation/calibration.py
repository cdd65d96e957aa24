"""The factor that turns a scatter matrix into a covariance matrix of Gaussian data.

It matches a smooth median of the rows' log distances to that of the chi-squared law. A penalised
fit lies much closer to its own rows than to new ones, so each distance is first changed to what it
would be, very nearly, with its row held out.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaincinv

from .._base import linalg
from .._base.iterative import increasing_root
from .joint import location_shares
from .model import Estimate, Model
from .routes import Restoring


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


def _released(force: Restoring, mass: Array) -> Array:
    """By how much a log distance grows when a row's pull of this `mass` is taken away."""
    least = jnp.maximum(force.floor, 8 * linalg.eps(mass) * jnp.abs(force.up))
    spare = jnp.maximum(force.up - mass, least)
    if force.down is None:
        return jnp.log(jnp.maximum(force.up, spare) / spare)

    def balance(d: Array, args: tuple[Any, Array]) -> Array:
        (up, _, down, even), spare = args
        return spare * jnp.exp(d) - jnp.maximum(up, spare) - down * jnp.expm1(-d) + even * d

    return increasing_root(balance, (force, spare), jnp.zeros_like(spare), 0.0, 30.0)


def _held_out(model: Model, weights: Array, estimate: Estimate) -> Array:
    """What holding out one copy of each row adds to its log distance."""
    objective, logs = estimate.objective, estimate.solved.logs
    rows, force = objective.rows, estimate.solved.restoring()
    lengths = rows.log_lengths + jnp.log(rows.floored(jnp.sum(linalg.abs2(rows.directions), 1)))
    # Rounding must not decide between two sides that are equal for a row orthogonal to the rest.
    force = force._replace(floor=0.999 * force.floor * jnp.exp((logs - lengths) * (rows.live > 0)))
    if model.centring == "pairs":
        # Holding out both rows of a pair frees the pull of all their other pairs too.
        others = jnp.maximum(jnp.sum(jnp.maximum(weights, weights > 0)) - 1, 1)
        return _released(force, objective.profile.psi(jnp.where(rows.shares > 0, logs, 0)) / others)
    copy = 1 / jnp.maximum(weights, 1)
    mass = objective.weighted(objective.profile.psi, logs)
    if model.centring == "known":
        return _released(force, copy * mass)
    # The centre moves away too, and the remaining rows stop standing in for the one held out.
    live = rows.live > 0
    if model.centring == "joint":
        parts = location_shares(estimate)
    else:
        parts = rows.live * (1 if model.centring == "mean" else jnp.exp(-lengths * live / 2))
    parts = linalg.ratio(parts, jnp.sum(parts))
    spread = 2 * jnp.log(jnp.where(live & (parts > 0), parts, 1)) + logs
    spread -= jnp.log(jnp.where(live, mass, 1))
    stand_in = jax.nn.softmax(jnp.where(live, spread, -jnp.inf))
    if model.centring == "spatial_median":
        # A median that sits on a row stays there.
        copy_moves = copy * ~jnp.any(rows.at_centre & (weights > 0))
    else:
        copy_moves = copy
    kept = [jnp.maximum(1 - copy_moves * part, linalg.eps(mass)) for part in (stand_in, parts)]
    return _released(force, copy * mass / kept[0]) - 2 * jnp.log(kept[1])


def log_calibration(model: Model, weights: Array, estimate: Estimate) -> Array:
    """The log of the factor from the estimate's scatter to its covariance."""
    objective, logs = estimate.objective, estimate.solved.logs
    doubled = math.log(2) * (model.centring == "pairs")
    if model.penalty is not None:
        logs = logs + jnp.where(objective.alpha > 0, _held_out(model, weights, estimate), 0)
    live = objective.rows.live
    logs = jnp.where(live > 0, logs, 0)

    def excess(level: Array, args: tuple[Array, Array]) -> Array:
        return jnp.sum(args[1] * _soft_sign(level - args[0]))

    level = increasing_root(excess, (logs, live), live @ logs, jnp.min(logs), jnp.max(logs))
    factor = level - _gaussian_level(model.q, jnp.iscomplexobj(model.x))
    if model.profile.loss._is_gaussian:
        factor = jnp.where(objective.alpha == 0, 0, factor)
    return factor - doubled
