"""`center="soft_median"`: a counterpart of the spatial median that is smooth in the rows."""

import jax.numpy as jnp
from jax import Array

from .._base.soft import soft_centre, within_reach
from .joint import location_shares
from .model import Centring, Estimate
from .spatial_median import Nearby


class SoftMedian(Centring):
    name, softening = "soft_median", 1e-3

    def locate(self, x: Array, weights: Array, known: Array | None = None) -> Array:
        rows, unit = within_reach(x, weights)
        return unit * soft_centre(rows, weights[:, None])[0]

    def influence(self, estimate: Estimate, log_lengths: Array) -> tuple[Array, bool]:
        """The loss's weights stand for the centre's own, which also fall as 1 / s."""
        return location_shares(estimate), True

    def nearby(self, offsets: Array, weights: Array) -> Nearby:
        """The slopes are those of one step. A fold's own steps cost no more than a correction."""
        pulls = soft_centre(offsets, weights[:, None])[1]
        slopes = (pulls * jnp.sum(weights) / (weights @ pulls))[:, None] * offsets
        return Nearby(slopes, lambda folds: (jnp.zeros_like(folds @ offsets), False))
