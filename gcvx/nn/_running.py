"""`RunningWhiten`."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Inexact, Int

from .._base import inputs, lapack, linalg, matrix_functions
from .._base.status import Status, converged
from .._base.trees import choose, frozen, hold
from .._estimation.result import Fit
from .._run.meshes import leading_spec, varying_axes
from .._run.stages import compiled
from .._terms.loss import Loss
from .._terms.targets import target_of
from .._terms.term import Term
from ._average import geodesic_average
from ._finite import finite_derivative
from ._fitting import floor_of
from ._layers import DEFAULT_CENTRE, DEFAULT_LOSS, DEFAULT_PENALTY, Layer, Whiten, check_rows
from ._parameters import Settings, with_running_target

# The batch's own target's share beside the running covariance, which lets a dead feature wake.
_OWN_SHARE = 1e-3


def _is_positive_definite(matrix: Array) -> Array:
    return jnp.all(jnp.isfinite(lapack.cholesky(matrix)))


def _with_floor(matrix: Array) -> Array:
    """With a correlation matrix whose condition number the dtype holds."""
    return matrix + floor_of(matrix) * len(matrix) * matrix * linalg.identity(matrix)


class _Statistics(Layer):
    """The covariance over the square of a unit; then as two more rows, the location and the unit.

    In the rows' own scale the covariance's cotangent would overflow long before they do.
    """

    running: tuple[Array, Array]  # the state

    def _for_item(self, settings: Settings, x: Array, weights: Array) -> Settings:
        """An average of fits that shrink towards I stays shrunken. Towards itself, it does not."""
        if not settings.running:
            return settings
        (old, total), weights = frozen(self.running), weights.astype(x.real.dtype)
        old = (total > 0) * old[:-1] / jnp.max(linalg.diagonal(old[:-1]))
        own = target_of("soft", x, weights, None)
        target = old.astype(x.dtype) + jnp.diag(_OWN_SHARE / jnp.max(own) * own).astype(x.dtype)
        return settings._replace(penalty=settings.penalty._retargeted(_with_floor(target)))

    def _read(self, found: Fit, x: Array, mask: Array, unit: Array) -> tuple[Array, Array]:
        covariance = found.covariance
        if self._start.settings.running:
            covariance = _with_floor(covariance)  # or the target's condition number would compound
        stored = jax.lax.stop_gradient(covariance) * unit * unit
        location = found.location * unit
        output = jnp.vstack([covariance, location, jnp.full_like(location, unit)])
        return output, _is_positive_definite(stored)

    def _neutral(self, output: Array) -> Array:
        return jnp.zeros_like(output)


@functools.partial(compiled, spec=lambda _, __, x, mask: leading_spec(x, x.ndim - 1))
def _whitened(statistics: Array, unit: Any, x: Array, mask: Array) -> Array:
    statistics = finite_derivative(statistics.astype(x.dtype))
    finite = jnp.all(jnp.isfinite(x), axis=-1, keepdims=True)
    offsets = jnp.where(mask[..., None] & finite, x - statistics[-1], 0)
    rows = (offsets / jnp.asarray(unit, x.dtype)) @ matrix_functions.inverse_root(statistics[:-1]).T
    return jnp.where(mask[..., None], jnp.where(finite, rows, jnp.nan), 0)


@compiled
def _updated(running: Any, found: Array, status: Array, momentum: Any) -> tuple[Array, Array, Any]:
    """The statistics to whiten this batch by, their unit, and the new state.

    A batch's share is its part of the total weight, so that the average owes nothing to its start.
    """
    (old, total), batch, unit = running, found[:-1], frozen(found[-1, 0])
    following = momentum * total + (1 - momentum)
    rate = jnp.where(total > 0, (1 - momentum) / following, 1).astype(total.dtype)
    own = jnp.vstack([batch[:-1] * unit * unit, batch[-1]])
    new = geodesic_average(old, frozen(own).astype(old.dtype), rate)
    usable = converged(status) & _is_positive_definite(new[:-1])
    state = choose(usable, (new, following.astype(total.dtype)), running)
    # What was found is 0 for a batch with no spread, and NaN for one that failed.
    otherwise = (batch + old.astype(batch.dtype), jnp.ones_like(unit))
    return *choose(converged(status), (batch, unit), otherwise), state


class RunningWhiten(eqx.nn.StatefulLayer):
    """Whiten by a batch's robust statistics in training, and by their average in inference.

    It is used as `eqx.nn.BatchNorm` is: build the model with `eqx.nn.make_with_state`, pass the
    state through each call, and switch with `eqx.nn.inference_mode`. The average is geodesic, so
    one wild batch has little effect on it. A batch with no spread is whitened by the running
    statistics, and one whose fit fails gives NaN. Neither changes them.

    Parameters
    ----------
    size : int
        The number of features.
    loss, penalty, alpha, learn, center
        As in `ScatterPool`. The default penalty is `Sphericity` with the running covariance as its
        target, which lets small batches add up to an unshrunken estimate.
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
        loss: Loss = DEFAULT_LOSS,
        penalty: Term | None = None,
        alpha: ArrayLike | str = "auto",
        learn: Sequence[str] = ("alpha",),
        *,
        center: ArrayLike | str = DEFAULT_CENTRE,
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
        named = DEFAULT_PENALTY if penalty is None else penalty
        whiten = Whiten(loss, named, alpha, learn, center=center)
        self.whiten = with_running_target(whiten) if penalty is None else whiten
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

        Masked rows come out as zeros, and rows that are not finite as NaN. `mask` and `weights` are
        those of `ScatterPool`, `key` is ignored, and `inference` overrides the layer's own.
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
            return _whitened(running[0], 1.0, rows, mask), state, jnp.int32(Status.CONVERGED)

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
        layer = _Statistics(self.whiten.offsets, self.whiten._start, running)
        found = layer.with_status(batch[0].reshape(-1, self.size), kept, weights=soft)
        statistics, unit, following = _updated(running, *found, self.momentum)
        output = _whitened(statistics, unit, rows, mask)
        if axes := tuple(varying_axes(following[0]) & set(jax.tree.leaves(self.axis_name))):
            following = jax.lax.pmean(following, axes)  # the devices agree, but for their types
        # `set` retires the old state, but refuses values whose type has gained a mesh.
        state = state.set(self.index, running)
        return output, eqx.tree_at(lambda s: s.get(self.index), state, following), found[1]
