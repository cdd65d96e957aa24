"""A call's arguments: checking them, and telling what a batch shares from what differs."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import inputs
from .._base.labels import aligned, labels_of
from .._base.trees import Node, hold
from .._run.padding import resized
from .._run.resources import Resources
from .._terms.loss import Loss
from .._terms.term import Term
from ..penalties import Sphericity
from ..solvers import Solver
from ..solvers._loop import Limits
from .centres import centring_of
from .gaps import Patterns
from .model import Centring, Route

DEFAULT_PENALTY = Sphericity(target="auto")


class Sample(NamedTuple):
    """The arrays that differ between the problems of a batch. Each has its own leading axes."""

    x: Any
    weights: Any
    center: Any
    alpha: Any
    init: Any = None
    labels: Any = None  # of the folds

    def padded(self, rows: int) -> "Sample":
        """With rows of weight 0 appended."""
        n, real = self.x.shape[-2], jnp.finfo(self.x.dtype).dtype
        weights = resized(np.ones(n, real) if self.weights is None else self.weights, rows)
        x, labels = resized(self.x, rows, -2), resized(self.labels, rows)
        return self._replace(x=x, weights=weights, labels=labels)


def fit_bytes(route: Route, centring: Centring, n: int, q: int, dtype: Any) -> float:
    """The working memory of one fit."""
    size = route.size(n, q)
    return dtype.itemsize * (4.0 * centring.count(n) * size + 12.0 * size**2)


class Request(Node):
    """What the problems of a batch share."""

    loss: Loss
    penalty: Term | None  # without its target, if it has just one
    target: Any
    route: Route
    limits: Limits
    centring: Centring = eqx.field(static=True)
    resources: Resources = eqx.field(static=True)
    may_be_unpenalised: bool = eqx.field(static=True)
    validation: Any = None
    fits_at_once: int = eqx.field(static=True, default=4)  # one problem's memory, in fits
    gaps: Patterns | None = None  # where cells may be missing
    floor: float = eqx.field(static=True, default=0.0)  # the e of `Objective`

    def item_bytes(self, x: Array) -> float:
        return self.fits_at_once * fit_bytes(
            self.route, self.centring, x.shape[-2], x.shape[-1], x.dtype
        )


def check_data(table: Any) -> Array:
    given = inputs.as_numbers(table, "x")
    x = inputs.floating(given, "x")
    if x.size == 0:
        least = "one problem" if 0 in x.shape[:-2] else "two rows and one column"
        raise ValueError(f"`x` is empty: it has shape {x.shape}. Pass at least {least}.")
    if x.ndim < 2:
        raise ValueError(
            f"`x` must have shape (..., n, q) with one row per observation, but is {x.ndim}-D "
            f"with shape {x.shape}. For a single variable pass `x[:, None]`."
        )
    if x.shape[-2] == 1:
        raise ValueError("`x` has only one row, which has no scatter. Pass at least two rows.")
    if len(lost := inputs.lost_columns(given, x)):
        names = labels_of(table, "columns") or range(x.shape[-1])
        raise ValueError(
            f"Column {names[lost[0]]!r} of `x` varies too little beside its size for float32, and "
            "JAX's x64 mode is off. Subtract the column's level, or work in float64: set "
            "JAX_ENABLE_X64=1, or call gcvx inside `with jax.enable_x64():`."
        )
    return x


def check_missing(missing: Any) -> bool:
    """Whether NaN marks a missing cell."""
    if not (isinstance(missing, str) and missing in ("raise", "use")):
        raise ValueError(f'`missing` must be "raise" or "use", not {missing!r}.')
    return missing == "use"


def check_terms(loss: Any, penalty: Any, x: Array, table: Any = None) -> tuple[Loss, Term | None]:
    if not isinstance(loss, Loss):
        raise TypeError(f"`loss` must be a loss such as `gcvx.losses.Tyler()`, got {loss!r}.")
    if penalty is not None and not isinstance(penalty, Term):
        raise TypeError(
            f"`penalty` must be a term such as `gcvx.penalties.Sphericity()`, got {penalty!r}."
        )
    penalty = penalty and penalty._aligned(labels_of(table, "columns"))
    return loss._checked(x.dtype), penalty and penalty._checked(x.shape[-1], x.dtype)


def check_penalty(penalty: Term | None, alpha: Any) -> Term | None:
    """The penalty that goes with `alpha`."""
    if alpha is None and penalty is not None:
        raise ValueError(
            "A penalty needs `alpha`. Pass one, or let `gcvx.cross_validate` choose it."
        )
    return DEFAULT_PENALTY if alpha is not None and penalty is None else penalty


def check_limits(tol: Any, max_steps: Any, solver: Any, history: bool = False) -> Limits:
    if tol is not None:
        inputs.require("tol", hold(tol), lambda t: t > 0, "positive")
    if max_steps is not None and not (isinstance(max_steps, int | np.integer) and max_steps > 0):
        raise ValueError(f"`max_steps` must be a positive integer, but is {max_steps!r}.")
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"`solver` must be one such as `gcvx.solvers.Newton()`, got {solver!r}.")
    return Limits(
        None if tol is None else hold(tol), int(max_steps) if max_steps else None, bool(history)
    )


def real_array(value: Any, name: str, x: Array) -> Any:
    array = inputs.as_numbers(value, name)
    if jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` must be real.")
    return array.astype(jnp.finfo(x.dtype).dtype)


def check_sample(
    table: Any, x: Array, weights: Any, center: Any, alpha: Any
) -> tuple[Sample, Centring]:
    """The sample, and the kind of centre. `table` is `x` as it was given, perhaps with labels."""
    if hasattr(weights, "iloc") and weights.ndim == 1:
        weights = aligned(weights, labels_of(table, "index"), "weights")
    if hasattr(center, "iloc") and center.ndim == 1:
        center = aligned(center, labels_of(table, "columns"), "center")
    n, q = x.shape[-2:]
    if weights is not None:
        weights = inputs.as_numbers(weights, "weights")
        if weights.shape[-1:] != (n,):
            raise ValueError(
                f"`weights` needs one entry per row ({n}), but has shape {weights.shape}."
            )
        # Before the cast, whose rounding could make them whole.
        weights = real_array(inputs.as_weights(weights), "weights", x)
    if (centring := centring_of(center)).estimated:
        return Sample(x, weights, None, alpha), centring
    center = inputs.as_numbers(center, "center")
    if jnp.iscomplexobj(center) and not jnp.iscomplexobj(x):
        raise TypeError("`center` is complex but `x` is real. Pass its real part.")
    if center.shape[-1:] not in ((), (1,), (q,)):
        raise ValueError(
            f"`center` needs one entry per column ({q}), but has shape {center.shape}."
        )
    center = center.astype(x.dtype)
    return Sample(x, weights, center.reshape(center.shape or (1,)), alpha), centring


def core_ranks(alpha_axes: int) -> Sample:
    return Sample(x=2, weights=1, center=1, alpha=alpha_axes, init=2, labels=1)


def batch_shape(sample: Sample, alpha_axes: int) -> tuple[int, ...]:
    shapes = {
        name: a.shape[: a.ndim - rank]
        for name, a, rank in zip(Sample._fields, sample, core_ranks(alpha_axes), strict=True)
        if a is not None
    }
    try:
        batch = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"The arguments' leading axes do not broadcast: {shapes}.") from None
    if 0 in batch:
        raise ValueError(f"The batch is empty: the leading axes are {shapes}. Pass a problem.")
    return batch


def item(sample: Sample, index: tuple[int, ...], alpha_axes: int) -> Sample:
    """One problem of a concrete batch, as NumPy arrays."""
    batch = batch_shape(sample, alpha_axes)
    return Sample(
        *(
            None if a is None else np.broadcast_to(a, batch + a.shape[a.ndim - rank :])[index]
            for a, rank in zip(sample, core_ranks(alpha_axes), strict=True)
        )
    )
