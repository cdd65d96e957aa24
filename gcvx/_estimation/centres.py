"""The centrings, by the names that `center=` takes."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.trees import frozen
from .joint import Joint
from .model import Centring, Estimate
from .pairs import Pairs
from .soft_median import SoftMedian
from .spatial_median import Nearby, SpatialMedian


class Known(Centring):
    """A given centre, which is the origin of the working coordinates."""

    name, estimated = "given", False

    def locate(self, x: Array, weights: Array, known: Array | None = None) -> Array:
        return jnp.zeros_like(x[0])

    def centred(self, x: Array, weights: Array, centre: Array) -> tuple[Array, Array]:
        return x, weights

    def nearby(self, offsets: Array, weights: Array) -> Nearby:
        return Nearby(jnp.zeros_like(offsets), None)


class Mean(Centring):
    """The weighted mean, moved onto a row that differs from it by rounding alone."""

    name = "mean"

    def locate(self, x: Array, weights: Array, known: Array | None = None) -> Array:
        shares = linalg.ratio(weights, jnp.sum(weights))
        centre = shares @ x
        fixed, at, shares = frozen((x, centre, shares))
        same = jnp.all(jnp.abs(fixed - at) <= 8 * linalg.eps(x) * (shares @ jnp.abs(fixed)), axis=1)
        return jnp.where(jnp.any(same), fixed[jnp.argmax(same)] + (centre - at), centre)

    def influence(self, estimate: Estimate, log_lengths: Array) -> tuple[Array, bool]:
        return estimate.objective.rows.live, True

    def nearby(self, offsets: Array, weights: Array) -> Nearby:
        return Nearby(offsets, lambda shares: (shares @ offsets, True))


CENTRES = {kind.name: kind() for kind in (SpatialMedian, SoftMedian, Mean, Joint, Pairs)}


def centring_of(center: Any) -> Centring:
    if not isinstance(center, str | None):
        return Known()
    if center not in CENTRES:
        raise ValueError(
            f"`center` must be a number, a vector or one of {tuple(CENTRES)}, not {center!r}."
        )
    return CENTRES[center]
