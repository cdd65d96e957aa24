"""`minimize`: the solvers and implicit derivatives, for any geodesically convex function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Inexact, Int

from ._base import inputs, linalg
from ._base.autodiff import shield
from ._base.iterative import conjugate_gradients
from ._base.status import FitError, Status, converged, first_of, has_value, or_nan
from ._base.trees import cast, choose, frozen, is_concrete, when
from ._drivers.plan import general_solver
from ._estimation.diagnosis import locate
from ._estimation.request import check_limits
from ._estimation.result import describe_statuses
from ._run.batches import Cost, run
from ._run.resources import Resources
from ._terms.data import Objective
from ._terms.expansion import Expansion, confined, without_scale
from ._terms.frame import Frame
from ._terms.several import Several, as_matrices
from ._terms.targets import is_positive_definite
from ._terms.term import Term, Wrapper
from .solvers import Newton, Solver
from .solvers._implicit import minimiser
from .solvers._loop import History, Limits, Outcome
from .solvers._steps import not_convex, tangent_part

_CAUSES = {
    Status.MAX_STEPS: "The solver ran out of steps. Raise `max_steps` or `tol`.",
    Status.INVALID_INPUT: (
        "`init` and any target must be symmetric positive definite, and the function and its "
        "gradient must be finite at `init`. Autodiff through `eigh` is NaN at repeated "
        "eigenvalues: use the matrix functions of `gcvx.geometry`."
    ),
    Status.NO_SOLUTION: (
        "No minimiser exists: the function keeps falling as S runs off to zero or infinity. Add a "
        "penalty. If it is the same for all multiples of S, pass `scale_invariant=True`."
    ),
    Status.ILL_CONDITIONED: (
        "The iterates became too ill-conditioned for the dtype, or the gradient overflowed: there "
        "may be no minimiser. Add a penalty, or work in float64."
    ),
    Status.NOT_CONVEX: (
        "Negative curvature was met, so the function is not geodesically convex. "
        "`gcvx.check_convexity` finds a witness."
    ),
}


class Minimum(eqx.Module):
    """The result of `minimize`.

    Attributes
    ----------
    value
        The minimiser S; of determinant 1 if the function is scale-invariant. For several matrices,
        a tuple or dict like `init`.
    objective
        f(S).
    status, steps, gradient_norm, history
        As in `Fit`.
    """

    value: Any
    objective: Float[Array, "..."]
    status: Int[Array, "..."]
    steps: Int[Array, "..."]
    gradient_norm: Float[Array, "..."]
    history: History | None

    @property
    def converged(self) -> Bool[Array, "..."]:
        return converged(self.status)

    def __repr__(self) -> str:
        if not (eqx.is_array(self.status) and is_concrete(self)):
            return super().__repr__()
        sizes = ", ".join(f"{a.shape[-1]} x {a.shape[-1]}" for a in jax.tree.leaves(self.value))
        status = describe_statuses(self.status)
        return f"Minimum over {sizes} matrices: {status}, in at most {self.steps.max()} steps"


class _OnShapes(Wrapper):
    """A term on the matrices of determinant 1."""

    @property
    def scale_invariant(self) -> bool:
        return True

    def _value(self, frame: Frame) -> Array:
        return self.penalty._value(frame)

    def _expand(self, frame: Frame) -> Expansion:
        return without_scale(self.penalty._expand(frame), frame)


def _unimodular(frame: Frame) -> Frame:
    return frame.scaled(-frame.logdet / frame.q)


def solve_one(term: Term, init: Array, solver: Solver, limits: Limits) -> tuple[Frame, Outcome]:
    """The minimiser of one problem, differentiable in `term`, and how the solve ended."""
    fixed, init, solver, limits = frozen((term, init, solver, limits))
    sound = is_positive_definite(init)
    start = term._adopt(Frame.of(jnp.where(sound, init, linalg.identity(init))))
    start = _unimodular(start) if term.scale_invariant else start
    found = solver._solve(
        fixed, start, limits, first_of((~(sound & fixed._valid()), Status.INVALID_INPUT))
    )
    point = choose(has_value(found.status), found.point, start)
    return minimiser(term, _unimodular(point) if term.scale_invariant else point), found


def _is_saddle(term: Term, frame: Frame) -> Array:
    """Whether conjugate gradients on an arbitrary right-hand side meet negative curvature."""
    local, q = confined(term._expand(frame), frame), frame.size
    probe = linalg.from_real(linalg.scrambled(q * q, frame.factor).reshape(q, q), frame.factor)
    found = conjugate_gradients(local.hvp, tangent_part(term, frame, probe), lambda a: a, 1e-4, 50)
    return not_convex(found.curvature, local, frame) == Status.NOT_CONVEX


def _one(args: tuple[Term, Array, Solver, Limits]) -> Minimum:
    term = args[0]
    frame, found = solve_one(*args)
    objective = term._value(frame)
    failed_at_start = (found.steps == 0) & ~jnp.isfinite(found.gradient_norm)
    failed_at_start |= has_value(found.status) & ~jnp.isfinite(objective)
    # Where G vanishes from the start, the solver has looked at no curvature.
    unexamined = (found.status == Status.CONVERGED) & (found.steps <= 1)
    saddle = when(unexamined, lambda: _is_saddle(*frozen((term, frame))), jnp.asarray(False))
    status = first_of(
        (failed_at_start, Status.INVALID_INPUT), (saddle, Status.NOT_CONVEX), (True, found.status)
    )
    value = term._argument(linalg.hermitian(frame.factor @ linalg.adjoint(frame.factor)))
    value = jax.tree.map(lambda matrix: or_nan(status, matrix), value)
    return Minimum(value, or_nan(status, objective), status, *found[2:])


def _shielded(shared: tuple[Term, Solver, Limits], init: Array) -> Minimum:
    term, solver, limits = shared
    args = (term, init, cast(solver, init.dtype), limits)
    return shield(_one, args, lambda found: found.converged)


def prepare(f: Any, like: Any, name: str, unimodular: Any = None) -> tuple[Term, Array]:
    """`f` as a checked term, and `like` as its one matrix, which turns complex if `f` is."""
    term: Term
    if (matrices := as_matrices(f, like, name)) is not None:
        term, like = Several.of(f, matrices, unimodular)
    else:
        term = f if isinstance(f, Term) else Term.from_function(f)
        like = inputs.as_square(like, name)
        if unimodular and not term.scale_invariant:
            term = _OnShapes(term)
    if any(eqx.is_array(leaf) and jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(term)):
        like = like.astype(jnp.result_type(like, 1j))
    return cast(term, like.dtype)._checked(like.shape[-1], like.dtype), like


def minimize(
    f: Term | Callable[[Any], Array],
    init: Inexact[ArrayLike, "... q q"] | tuple[Any, ...] | dict[Any, Any],
    *,
    scale_invariant: bool | tuple[Any, ...] | dict[Any, Any] | None = None,
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    history: bool = False,
) -> Minimum:
    """Minimise a smooth, strictly geodesically convex function of positive definite matrices.

    The result is differentiable with respect to the arrays that `f` closes over or holds.

    Parameters
    ----------
    f : Term or callable
        A term, or a JAX function from an argument like `init` to a real scalar.
    init : array of shape (..., q, q), or a tuple or dict of them
        The start. It also sets the precision, and whether the matrices are complex. Several
        matrices may differ in size, and their leading axes broadcast.
    scale_invariant : bool, optional
        Whether to search only the matrices of determinant 1. A term knows this of itself; a plain
        function is taken not to be. For several matrices True holds for each, and a tuple or dict
        like `init` says for which.
    solver, tol, max_steps, throw, history
        As in `fit`.
    """
    term, start = prepare(f, init, "init", scale_invariant)
    limits = check_limits(tol, max_steps, solver, history)
    if solver is None and isinstance(term, Objective):
        solver = general_solver(term.is_ridge, term.profile.loss)
    shared, room = (term, solver or Newton(), limits), Resources(foreign=term._reads() is None)
    found = run(_shielded, shared, [start], [2], Cost(passes=16), room)
    if throw and is_concrete(found) and (failed := ~np.asarray(found.converged)).any():
        index = tuple(int(i) for i in np.argwhere(failed)[0])
        status = Status(int(found.status[index]))
        raise FitError(locate(index, failed) + _CAUSES[status], status)
    return found
