"""Checking a call's arguments, choosing its route, and mapping it over a batch."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import inputs, mapping
from .._base.trees import cast, hold
from .._terms.loss import Loss
from .._terms.moments import RIDGE
from .._terms.term import Term, replaced
from .._terms.whitening import split_target
from ..solvers import FewRows, Newton, Solver
from ..solvers._fixed_point import Automatic
from ..solvers._loop import Limits
from . import pairs
from .routes import FactorRoute, Route, WeightRoute

CENTRES = ("spatial_median", "mean", "joint", "pairs")


class Sample(NamedTuple):
    """The arrays that differ between the problems of a batch. Each has its own leading axes."""

    x: Any
    weights: Any
    center: Any
    alpha: Any
    init: Any = None


class Request(eqx.Module):
    """What the problems of a batch share."""

    loss: Loss
    penalty: Term | None  # without its target, if it has just one
    target: Any
    route: Route
    limits: Limits
    centring: str = eqx.field(static=True)
    resources: mapping.Resources = eqx.field(static=True)

    def size(self, x: Array) -> int:
        """Of the matrices that the solver works with."""
        return x.shape[-1 if isinstance(self.route, FactorRoute) and not self.route.rest else -2]

    def item_bytes(self, x: Array) -> float:
        """The working memory of one problem."""
        n, size = x.shape[-2], self.size(x)
        rows = pairs.count(n) if self.centring == "pairs" else n
        return x.dtype.itemsize * (4.0 * rows * size + 12.0 * size**2)


def check_data(x: Any) -> Array:
    x = inputs.as_floats(x, "x")
    if x.size == 0:
        raise ValueError(f"`x` is empty: it has shape {x.shape}. Pass at least two rows.")
    if x.ndim < 2:
        raise ValueError(
            f"`x` must have shape (..., n, q) with one row per observation, but is {x.ndim}-D "
            f"with shape {x.shape}. For a single variable pass `x[:, None]`."
        )
    if x.shape[-2] == 1:
        raise ValueError("`x` has only one row, which has no scatter. Pass at least two rows.")
    return x


def check_terms(loss: Any, penalty: Any, x: Array) -> tuple[Loss, Term | None]:
    if not isinstance(loss, Loss):
        raise TypeError(f"`loss` must be a loss such as `gcvx.losses.Tyler()`, got {loss!r}.")
    if penalty is not None and not isinstance(penalty, Term):
        raise TypeError(
            f"`penalty` must be a term such as `gcvx.penalties.Sphericity()`, got {penalty!r}."
        )
    return loss._checked(x.dtype), penalty and penalty._checked(x.shape[-1], x.dtype)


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


def check_sample(x: Array, weights: Any, center: Any, alpha: Any) -> tuple[Sample, str]:
    """The sample, and the kind of centre."""
    n, q = x.shape[-2:]
    if weights is not None:
        weights = real_array(weights, "weights", x)
        if weights.shape[-1:] != (n,):
            raise ValueError(
                f"`weights` needs one entry per row ({n}), but has shape {weights.shape}."
            )
    if isinstance(center, str) or center is None:
        if center not in CENTRES:
            raise ValueError(
                f"`center` must be a number, a vector or one of {CENTRES}, not {center!r}."
            )
        return Sample(x, weights, None, alpha), center
    center = inputs.as_numbers(center, "center")
    if jnp.iscomplexobj(center) and not jnp.iscomplexobj(x):
        raise TypeError("`center` is complex but `x` is real. Pass its real part.")
    if center.shape[-1:] not in ((), (1,), (q,)):
        raise ValueError(
            f"`center` needs one entry per column ({q}), but has shape {center.shape}."
        )
    center = center.astype(x.dtype)
    return Sample(x, weights, center.reshape(center.shape or (1,)), alpha), "known"


def _route(
    x: Array, penalty: Term | None, centring: str, solver: Solver | None, dense: bool
) -> Route:
    n, q = x.shape[-2:]
    reads = penalty._reads() if penalty is not None and penalty._has_one_target() else None
    if isinstance(solver, FewRows) and (dense or reads is None or n >= q):
        raise ValueError(
            "FewRows needs fewer rows than columns, a built-in penalty with one target, and no "
            "`init`. Leave `solver` at None to use the fastest method that applies."
        )
    if (
        reads is not None
        and n < q
        and not dense
        and (solver is None or isinstance(solver, FewRows))
    ):
        if reads <= RIDGE and centring != "pairs":
            return WeightRoute(q)
        # Up to this size the full space costs little more, and is differentiable at any rank.
        if solver is not None or q > 1.25 * max(n, 32):
            return FactorRoute(Newton(), q - n)
    mapping.check_room(
        12.0 * q * q * x.dtype.itemsize,
        f"A dense fit at q = {q:,}",
        "With n < q, a built-in penalty and the default solver need no q x q array.",
    )
    return FactorRoute(Automatic() if solver is None else solver)


def make_request(
    sample: Sample,
    centring: str,
    loss: Any,
    penalty: Any,
    solver: Solver | None,
    limits: Limits,
    resources: mapping.Resources,
) -> Request:
    loss, penalty = check_terms(loss, penalty, sample.x)
    route = _route(sample.x, penalty, centring, solver, sample.init is not None)
    target, penalty = (None, None) if penalty is None else split_target(penalty)
    resources = resources._replace(foreign=penalty is not None and penalty._reads() is None)
    return Request(loss, penalty, target, route, limits, centring, resources)


def core_ranks(alpha_axes: int) -> Sample:
    return Sample(x=2, weights=1, center=1, alpha=alpha_axes, init=2)


def batch_shape(sample: Sample, alpha_axes: int) -> tuple[int, ...]:
    shapes = {
        name: a.shape[: a.ndim - rank]
        for name, a, rank in zip(Sample._fields, sample, core_ranks(alpha_axes), strict=True)
        if a is not None
    }
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"The arguments' leading axes do not broadcast: {shapes}.") from None


def item(sample: Sample, index: tuple[int, ...], alpha_axes: int) -> Sample:
    """One problem of a concrete batch, as NumPy arrays."""
    batch = batch_shape(sample, alpha_axes)
    return Sample(
        *(
            None if a is None else np.broadcast_to(a, batch + a.shape[a.ndim - rank :])[index]
            for a, rank in zip(sample, core_ranks(alpha_axes), strict=True)
        )
    )


def over_batch(
    one: Callable[[Request, Sample], Any],
    request: Request,
    sample: Sample,
    alpha_axes: int,
    width: int,
) -> Any:
    """Apply `one` to each problem. The mesh goes to the batch if there is one."""
    request, batch = cast(request, sample.x.dtype), batch_shape(sample, alpha_axes)
    if not batch:
        return one(request, sample)
    varying = {
        name: jnp.broadcast_to(a, batch + core).reshape(math.prod(batch), *core)
        for name, a, rank in zip(Sample._fields, sample, core_ranks(alpha_axes), strict=True)
        if a is not None and a.ndim > rank
        for core in [a.shape[a.ndim - rank :]]
    }
    memory, mesh, foreign = request.resources
    inner = replaced(request, resources=mapping.Resources(max(1, memory // width), None, foreign))
    results = mapping.map_items(
        lambda own: one(inner, sample._replace(**own)), varying, width, mesh
    )
    return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), results)
