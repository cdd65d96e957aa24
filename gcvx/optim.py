"""Optax optimisers for positive definite parameters."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from ._base import lapack
from ._base.autodiff import precise
from ._base.linalg import adjoint, hermitian, identity
from ._base.matrix_functions import exponential, logarithm
from ._base.trees import is_concrete
from ._terms.targets import is_positive_definite
from .solvers._optax import with_extra_arguments
from .solvers._steps import MAX_MOVE

if TYPE_CHECKING:
    import optax

__all__ = ["geodesic"]


def _marks(where: Any, params: Any) -> Any:
    """One bool for each leaf of `params`."""
    # A model whose leaves are marks is callable too, but it is not a function of the parameters.
    if callable(where) and all(map(callable, jax.tree.leaves(where))):
        where = where(params)
    return jax.tree.map(
        lambda mark, part: jax.tree.map(lambda _: bool(mark), part),
        True if where is None else where,
        params,
        is_leaf=lambda mark: mark is None,
    )


def _check(path: Any, marked: bool, s: Any) -> None:
    if not marked:
        return
    name, shape = f"params{jax.tree_util.keystr(path)}", jnp.shape(s)
    remedy = "Mark only the positive definite parameters with `where`."
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"`{name}` has shape {shape}, so it is not a square matrix. {remedy}")
    if jnp.result_type(s).name not in ("float32", "float64", "complex64", "complex128"):
        raise TypeError(f"`{name}` is {jnp.result_type(s)}. Hold it in float32 or float64.")
    sound = jnp.all(jnp.vectorize(is_positive_definite, signature="(q,q)->()")(s))
    if is_concrete(sound) and not sound:
        raise ValueError(f"`{name}` is not symmetric positive definite. {remedy}")


def _check_state(state: Any, marks: Any) -> None:
    """Refuse an optimiser whose result is read from its state, which holds logarithms here."""
    import optax

    def averages(node: Any) -> bool:
        return isinstance(node, optax.contrib.ScheduleFreeState)

    plain = {path for path, marked in jax.tree.leaves_with_path(marks) if not marked}
    for node in filter(averages, jax.tree.leaves(state, is_leaf=averages)):
        if any(path not in plain for path, _ in jax.tree.leaves_with_path(node.z)):
            raise ValueError(
                "`geodesic` does not support schedule-free optimisers, whose averages in a flat "
                "space would make `schedule_free_eval_params` wrong. For the positive definite "
                "parameters use one such as `optax.adamw(optax.cosine_decay_schedule(...))`."
            )


@precise
def _position(s: Array) -> Array:
    """The generator that points away from the identity, which weight decay acts on."""
    factor = lapack.cholesky(s)
    return logarithm(adjoint(factor) @ factor)


@precise
def _gradient(s: Array, euclidean: Array) -> Array:
    factor = lapack.cholesky(s)
    return hermitian(adjoint(factor) @ euclidean @ factor)


@precise
def _difference(s: Array, step: Array) -> Array:
    """B exp(A) B^H - S."""
    factor, a = lapack.cholesky(s), hermitian(step).astype(s.dtype)
    # The caller adds this to S, and rounding would swamp what a very long step leaves of it.
    longest = jnp.max(jnp.abs(lapack.eigh(a)[0]), axis=-1)[..., None, None]
    change = exponential(a * (MAX_MOVE / jnp.maximum(longest, MAX_MOVE)))
    return hermitian(factor @ (change - jnp.broadcast_to(identity(s), s.shape)) @ adjoint(factor))


def _on_marked(
    function: Callable[[Array, Array], Array], marks: Any, params: Any, tree: Any
) -> Any:
    return jax.tree.map(
        lambda leaf, marked, s: function(s, leaf) if marked and leaf is not None else leaf,
        tree,
        marks,
        params,
        is_leaf=lambda leaf: leaf is None,
    )


def geodesic(
    inner: "optax.GradientTransformation", where: Any = None
) -> "optax.GradientTransformationExtraArgs":
    """Wrap an Optax optimiser so that positive definite parameters move along geodesics.

    For such a parameter S = B B^H, `inner` sees the geodesic gradient G(B) and proposes a generator
    A, and `optax.apply_updates` then gives B exp(A) B^H. A step that would change a log-eigenvalue
    by more than 4 is shortened. Weight decay shrinks S along the geodesic to the identity.

    `inner` sees a logarithm in place of each matrix, so its state holds no usable parameters. One
    that remembers its start, such as `prodigy`, works.

    `update` needs the parameters, and nothing may rescale its result: chain clipping and schedules
    inside `inner`. As everywhere in Optax, conjugate the `jax.grad` of complex parameters first.

    Parameters
    ----------
    inner : optax.GradientTransformation
        Not a schedule-free optimiser, nor one that calls the objective itself, as a line search
        does. For L-BFGS see `gcvx.solvers.Optax`.
    where : pytree of bool, or callable, optional
        Marks the positive definite parameters, each of shape (..., q, q): a prefix of the
        parameters' tree, or a function from the parameters to one. By default all are.
    """
    import optax  # slow to import, and most programs never need it

    wrapped = with_extra_arguments(inner, "inner")

    def positions(marks: Any, params: Any) -> Any:
        return _on_marked(lambda s, _: _position(s), marks, params, params)

    def init(params: Any) -> Any:
        marks = _marks(where, params)
        jax.tree.map_with_path(_check, marks, params)
        state = wrapped.init(positions(marks, params))
        _check_state(state, marks)
        return state

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError(
                "`geodesic` needs the parameters: call `update(grads, state, params)`."
            )
        if functions := sorted(extra.keys() & {"value_fn", "grad_fn", "obj_fn"}):
            raise ValueError(
                f"`geodesic` does not support line searches, or other uses of `{functions[0]}`, "
                "which would be called with logarithms. Use an optimiser such as `optax.adam`, or "
                "`gcvx.minimize(f, init, solver=gcvx.solvers.Optax(optax.lbfgs()))`."
            )
        marks = _marks(where, params)
        gradients = _on_marked(_gradient, marks, params, updates)
        steps, state = wrapped.update(gradients, state, positions(marks, params), **extra)
        return _on_marked(_difference, marks, params, steps), state

    return optax.GradientTransformationExtraArgs(init, update)
