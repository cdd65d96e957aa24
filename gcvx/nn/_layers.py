"""`ScatterPool` and `Whiten`."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Inexact, Int

from .._base import inputs, lapack, linalg, mapping, matrix_functions, modes
from .._base.autodiff import shield
from .._base.stages import compiled
from .._base.status import Status, converged
from .._base.trees import cast, replaced
from .._drivers.fit import fit_one
from .._drivers.plan import make_request
from .._estimation.existence import alpha_bound
from .._estimation.request import check_data, check_sample, real_array
from .._estimation.result import Fit
from .._terms.loss import Loss
from .._terms.term import Term
from ..solvers._loop import Limits
from ._finite import finite_derivative
from ._parameters import Fixed, Settings, check_settings, moved, zero_offsets


class Layer(eqx.Module):
    """A function of the fit to its input's rows."""

    offsets: dict[str, Array]
    _start: Fixed = eqx.field(static=True)

    @property
    def alpha(self) -> Array:
        """The penalty's present weight."""
        return jnp.asarray(self._settings.alpha)

    @property
    def loss(self) -> Loss:
        """The loss, with its present `df`."""
        return self._settings.loss

    @property
    def penalty(self) -> Term:
        """The penalty, with its present target."""
        return self._settings.penalty

    def __call__(
        self,
        x: Inexact[ArrayLike, "... n q"],
        mask: Bool[ArrayLike, "... n"] | None = None,
        *,
        key: Any = None,
    ) -> Array:
        """Apply the layer to the rows of `x` that `mask` marks True; the others may hold anything.

        Leading axes are independent items. `key` is ignored, and there for `eqx.nn.Sequential`.
        """
        return self.with_status(x, mask)[0]

    def with_status(
        self, x: Inexact[ArrayLike, "... n q"], mask: Bool[ArrayLike, "... n"] | None = None
    ) -> tuple[Array, Int[Array, "..."]]:
        """The output, and each item's `gcvx.Status`.

        An item whose status is not `CONVERGED` has the neutral output and a gradient of zero.
        """
        rows = check_data(x)
        keep = np.ones(rows.shape[-2], bool) if mask is None else inputs.as_numbers(mask, "mask")
        if keep.dtype != bool:
            raise TypeError(f"`mask` must be boolean, not {keep.dtype}. Pass `mask > 0`.")
        if keep.shape[-1:] != rows.shape[-2:-1] or keep.shape != rows.shape[-keep.ndim - 1 : -1]:
            raise ValueError(
                f"`mask` needs one entry per row, shape {rows.shape[:-1]}, but has {keep.shape}."
            )
        _check_solvable(self._start, *rows.shape[-2:], jnp.iscomplexobj(rows))
        return _compiled(self, rows, keep)

    @property
    def _settings(self) -> Settings:
        return moved(self._start.settings, self.offsets)

    @abc.abstractmethod
    def _read(self, found: Fit, x: Array, mask: Array, unit: Array) -> tuple[Array, Array]:
        """The output for the rows `unit * x`, and whether rounding has spared it."""

    @abc.abstractmethod
    def _neutral(self, output: Array) -> Array:
        """The output of an item that failed."""


@functools.lru_cache(maxsize=64)
def _check_solvable(start: Fixed, n: int, q: int, is_complex: bool) -> None:
    """Refuse a layer that would fail on every input, and so silently be a constant."""
    loss, penalty, alpha, center = start.settings
    rank = min(n - isinstance(center, str), q)

    def bound() -> Array:
        at = jnp.asarray(rank, float)
        profile = loss._profile(q, is_complex, at.dtype)
        return alpha_bound(profile, cast(penalty, at.dtype), at, q)

    # Contexts such as a trace are not to leak into the cached verdict.
    with jax.core.eval_context():
        least = float(jax.jit(bound)())
    if alpha <= least:
        remedy = f"Start alpha above {least:.4g}, or use" if np.isfinite(least) else "Use"
        raise ValueError(
            f"At alpha = {float(alpha):.4g} no input of {n} rows x {q} columns has a fit. "
            f"{remedy} `Tyler()` with `Sphericity()`, which has one for every positive alpha."
        )


def _fit(x: Array, mask: Array, settings: Settings, penalised: bool) -> Fit:
    loss, penalty, alpha, center = settings
    sample, centring = check_sample(None, x, mask, center, real_array(alpha, "alpha", x))
    # Padding and dead units make the rows linearly dependent.
    options = (None, Limits(), mapping.Resources())
    request = make_request(None, sample, centring, loss, penalty, *options, any_rank=True)[0]
    return fit_one(replaced(request, may_be_unpenalised=not penalised), sample)


def _apply(layer: Layer, x: Array, mask: Array) -> tuple[Array, Array]:
    def run(args: tuple[Layer, Array, Array]) -> tuple[Array, Array]:
        layer, x, mask = args
        settings, x = layer._settings, jnp.where(mask[:, None], x, 0)
        penalty, center = settings.penalty, settings.center
        unit = jnp.ones((), jnp.finfo(x.dtype).dtype)
        if penalty.scale_invariant:
            # The fit then scales with the rows, and at size 1 no square over- or underflows.
            unit = linalg.typical_length(x, mask.astype(unit.dtype))
            x = x * (1 / unit)
            center = center if isinstance(center, str) else cast(center, x.dtype) * (1 / unit)
        found = _fit(x, mask, settings._replace(center=center), layer._start.settings.alpha > 0)
        output, sound = layer._read(found, x, mask, unit)
        spoilt = found.converged & ~(sound & jnp.all(jnp.isfinite(output)))
        return output, jnp.where(spoilt, int(Status.ILL_CONDITIONED), found.status)

    # A fit can converge and have no derivative, as at the spatial median of two rows. Each item
    # gets its own copy of the offsets, so that dropping its share spares the rest of the batch.
    own = jax.tree.map(
        lambda a: jnp.where(jnp.any(jnp.isfinite(x) & mask[:, None]), a, 0), layer.offsets
    )
    offsets, x = finite_derivative((own, x))
    args = (replaced(layer, offsets=offsets), x, mask)
    output, status = shield(run, args, lambda result: converged(result[1]))
    return jnp.where(converged(status), finite_derivative(output), layer._neutral(output)), status


@compiled
def _compiled(layer: Layer, x: Array, mask: ArrayLike) -> tuple[Array, Array]:
    apply: Any = modes.deferring(functools.partial(_apply, layer))
    for _ in x.shape[:-2]:
        apply = jax.vmap(apply)
    found, deferred = apply(x, jnp.broadcast_to(mask, x.shape[:-1]))
    modes.defer(deferred)
    return found


class ScatterPool(Layer):
    """Pool n rows of q features into a q x q matrix: their robust, regularised covariance.

    An item whose fit fails gives the identity (zeros for "log") and passes no gradient back.

    Parameters
    ----------
    loss, penalty, alpha, center
        As in `gcvx.fit`. The numbers must be concrete.
    output : "log", "sqrt" or "matrix"
        The matrix function that is applied to the result.
    scale : "covariance" or "shape"
        `Fit.covariance`, or its multiple of determinant 1.
    learn : sequence of "alpha", "df" and "target"
        What is trainable. "df" needs `StudentT`, and "target" a penalty whose target is a vector.

    Attributes
    ----------
    offsets
        The only leaves: for each name in `learn`, the log of its value over its starting value.
        So it stays positive, weight decay draws it to its start, and nothing else can move.
    """

    output: str = eqx.field(static=True)
    scale: str = eqx.field(static=True)

    def __init__(
        self,
        loss: Loss,
        penalty: Term,
        alpha: ArrayLike,
        output: str = "log",
        scale: str = "covariance",
        learn: Sequence[str] = ("alpha",),
        *,
        center: ArrayLike | str = "spatial_median",
    ) -> None:
        if output not in ("log", "sqrt", "matrix"):
            raise ValueError(f'`output` must be "log", "sqrt" or "matrix", not {output!r}.')
        if scale not in ("covariance", "shape"):
            raise ValueError(f'`scale` must be "covariance" or "shape", not {scale!r}.')
        self._start = Fixed(check_settings(loss, penalty, alpha, center))
        self.offsets = zero_offsets(self._start.settings, learn)
        self.output, self.scale = output, scale

    def _read(self, found: Fit, x: Array, mask: Array, unit: Array) -> tuple[Array, Array]:
        if self.scale == "shape":
            matrix = found._scatter.scaled(-found._scatter.logdet / x.shape[1]).matrix()
            unit = jnp.ones_like(unit)
        else:
            matrix = found.covariance
        if self.output == "matrix":
            matrix = matrix * unit * unit
            return matrix, jnp.all(linalg.diagonal(matrix) > 0)
        values = lapack.eigh(jax.lax.stop_gradient(matrix))[0]
        sound = values[0] > 8 * linalg.eps(matrix) * values[-1]
        if self.output == "sqrt":
            return matrix_functions.root(matrix) * unit, sound
        return matrix_functions.logarithm(matrix) + 2 * jnp.log(unit) * linalg.identity(
            matrix
        ), sound

    def _neutral(self, output: Array) -> Array:
        return jnp.zeros_like(output) if self.output == "log" else linalg.identity(output)


class Whiten(Layer):
    """Centre n rows of q features, and whiten them by the root of their own robust covariance.

    Masked rows come out as zeros. So do all rows of an item whose fit fails, which passes no
    gradient back. The parameters and attributes are those of `ScatterPool`.
    """

    def __init__(
        self,
        loss: Loss,
        penalty: Term,
        alpha: ArrayLike,
        learn: Sequence[str] = ("alpha",),
        *,
        center: ArrayLike | str = "spatial_median",
    ) -> None:
        self._start = Fixed(check_settings(loss, penalty, alpha, center))
        self.offsets = zero_offsets(self._start.settings, learn)

    def _read(self, found: Fit, x: Array, mask: Array, unit: Array) -> tuple[Array, Array]:
        rows = jnp.where(mask[:, None], found.whiten(x), 0)
        # The distances need no matrix root, so they show whether it lost its small eigenvalues.
        distances = jnp.where(mask, found.mahalanobis(x), 0)
        gaps = jnp.abs(jnp.sum(linalg.abs2(rows), axis=1) - distances)
        return rows, jnp.all(gaps <= 0.1 * (1 + distances))

    def _neutral(self, output: Array) -> Array:
        return jnp.zeros_like(output)
