"""`RunningWhiten`."""

from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Inexact, Int

from .._base import inputs, lapack, linalg, matrix_functions
from .._base.stages import compiled
from .._base.status import Status, converged
from .._base.trees import choose, frozen, hold
from .._estimation.result import Fit
from .._terms.loss import Loss
from .._terms.term import Term
from ._finite import finite_derivative
from ._layers import Layer, Whiten, check_rows, well_conditioned


class _Statistics(Layer):
    """The covariance, with the location as one more row."""

    def _read(self, found: Fit, x: Array, mask: Array, unit: Array) -> tuple[Array, Array]:
        covariance = found.covariance * unit * unit
        sound = well_conditioned(lapack.eigh(jax.lax.stop_gradient(covariance))[0])
        return jnp.vstack([covariance, found.location * unit]), sound

    def _neutral(self, output: Array) -> Array:
        return jnp.zeros_like(output)


@compiled
def _whitened(statistics: Array, x: Array, mask: Array) -> Array:
    statistics = finite_derivative(statistics.astype(x.dtype))
    keep = mask[..., None] & jnp.all(jnp.isfinite(x), axis=-1, keepdims=True)
    offsets = jnp.where(keep, x - statistics[-1], 0)
    rows = offsets @ matrix_functions.inverse_root(statistics[:-1]).T
    return jnp.where(keep & jnp.all(jnp.isfinite(rows), axis=-1, keepdims=True), rows, 0)


@compiled
def _updated(running: Any, batch: Array, status: Array, momentum: Any) -> tuple[Array, Any]:
    """The statistics to whiten this batch by, and the new state.

    The average is divided by its total weight, so that it owes nothing to its start.
    """
    old, total = running
    following = momentum * total + (1 - momentum)
    rate = (1 - momentum) / following
    new = ((1 - rate) * old + rate * frozen(batch)).astype(old.dtype)
    usable = converged(status) & jnp.all(jnp.isfinite(new)) & jnp.all(linalg.diagonal(new[:-1]) > 0)
    state = choose(usable, (new, following.astype(total.dtype)), running)
    return jnp.where(converged(status), batch, old.astype(batch.dtype)), state


class RunningWhiten(eqx.nn.StatefulLayer):
    """Whiten by a batch's robust statistics in training, and by their average in inference.

    It is used as `eqx.nn.BatchNorm` is: build the model with `eqx.nn.make_with_state`, pass the
    state through each call, and switch with `eqx.nn.inference_mode`. A batch whose fit fails is
    whitened by the running statistics, and leaves them as they are.

    Parameters
    ----------
    size : int
        The number of features.
    loss, penalty, alpha, learn, center
        As in `ScatterPool`.
    axis_name : hashable or sequence of them, optional
        Axes of `jax.vmap` whose rows are pooled too.
    momentum : float
        The share of the running statistics that an update keeps: at least 0, and below 1.
    inference : bool
    dtype : dtype, optional
        Of the running statistics; by default JAX's float. Complex rows need a complex one.

    Attributes
    ----------
    whiten : Whiten
        It holds the settings, and the `offsets` that are learnt.
    """

    whiten: Whiten
    index: eqx.nn.StateIndex
    momentum: float
    inference: bool
    size: int = eqx.field(static=True)
    axis_name: Any = eqx.field(static=True)

    def __init__(
        self,
        size: int,
        loss: Loss,
        penalty: Term,
        alpha: ArrayLike | str,
        learn: Sequence[str] = ("alpha",),
        *,
        center: ArrayLike | str = "spatial_median",
        axis_name: Hashable | Sequence[Hashable] | None = None,
        momentum: float = 0.99,
        inference: bool = False,
        dtype: Any = None,
    ) -> None:
        if not (isinstance(size, int | np.integer) and size > 0):
            raise ValueError(f"`size` must be the number of features, but is {size!r}.")
        inputs.require("momentum", hold(momentum), lambda m: 0 <= m < 1, "at least 0 and below 1")
        start = jnp.eye(size + 1, size, dtype=dtype or float)
        if not jnp.issubdtype(start.dtype, jnp.inexact) or jnp.finfo(start.dtype).bits < 32:
            raise TypeError(f"`dtype` must be a float or complex of 32 bits or more, not {dtype}.")
        self.whiten = Whiten(loss, penalty, alpha, learn, center=center)
        self.index = eqx.nn.StateIndex((start, jnp.zeros((), jnp.finfo(start.dtype).dtype)))
        self.momentum, self.inference, self.size = float(momentum), bool(inference), int(size)
        self.axis_name = tuple(axis_name) if isinstance(axis_name, list) else axis_name

    def statistics(self, state: eqx.nn.State) -> tuple[Array, Array]:
        """The running location and covariance: 0 and the identity before any training."""
        running = state.get(self.index)[0]
        return running[-1], running[:-1]

    def __call__(
        self,
        x: Inexact[ArrayLike, "... q"],
        state: eqx.nn.State,
        mask: Bool[ArrayLike, "..."] | None = None,
        *,
        weights: Float[ArrayLike, "..."] | None = None,
        key: Any = None,
        inference: bool | None = None,
    ) -> tuple[Array, eqx.nn.State]:
        """The whitened rows and the new state. The rows of all leading axes form one batch.

        Rows that are masked or not finite come out as zeros. `mask` and `weights` are those of
        `ScatterPool`, `key` is ignored, and `inference` overrides the layer's own.
        """
        return self.with_status(x, state, mask, weights=weights, inference=inference)[:2]

    def with_status(
        self,
        x: Inexact[ArrayLike, "... q"],
        state: eqx.nn.State,
        mask: Bool[ArrayLike, "..."] | None = None,
        *,
        weights: Float[ArrayLike, "..."] | None = None,
        inference: bool | None = None,
    ) -> tuple[Array, eqx.nn.State, Int[Array, ""]]:
        """The same, and the `gcvx.Status` of the batch's fit. Inference fits nothing."""
        if not isinstance(state, eqx.nn.State):
            raise TypeError("Pass the `state` that `eqx.nn.make_with_state` gave with the model.")
        rows, running = inputs.floating(x, "x"), state.get(self.index)
        if rows.shape[-1:] != (self.size,):
            raise ValueError(f"`x` must have {self.size} features, but has shape {rows.shape}.")
        if jnp.iscomplexobj(rows) != jnp.iscomplexobj(running[0]):
            raise TypeError(
                f"`x` is {rows.dtype}, but the running statistics are {running[0].dtype}. Build "
                "the layer with the rows' `dtype`."
            )
        mask, weights = check_rows(rows, mask, weights)
        if self.inference if inference is None else inference:
            return _whitened(running[0], rows, mask), state, jnp.int32(Status.CONVERGED)

        by_row = jax.tree.map(lambda a: jnp.broadcast_to(a, rows.shape[:-1]), (mask, weights))
        batch: Any = (rows, *by_row)
        if self.axis_name is not None:
            batch = jax.lax.all_gather(jax.tree.map(jnp.asarray, batch), self.axis_name)
        kept, soft = jax.tree.map(jnp.ravel, batch[1:])
        if len(kept) < 2:
            raise ValueError(
                "Training needs a batch of rows. Pass several, or name the batch's axis of "
                "`jax.vmap` in `axis_name`. For single rows use `eqx.nn.inference_mode`."
            )
        layer = _Statistics(self.whiten.offsets, self.whiten._start)
        found = layer.with_status(batch[0].reshape(-1, self.size), kept, weights=soft)
        statistics, following = _updated(running, *found, self.momentum)
        return _whitened(statistics, rows, mask), state.set(self.index, following), found[1]
