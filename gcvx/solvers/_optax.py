"""Any Optax optimiser as a solver."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base import linalg
from .._base.matrix_functions import exponential
from .._terms.expansion import Expansion
from .._terms.frame import Frame
from .._terms.term import Term
from ._gradient_descent import steepest_descent
from ._loop import Step
from ._solver import Solver
from ._steps import MAX_MOVE, multiplied, not_convex, tangent_part


def with_extra_arguments(optimiser: Any, name: str) -> Any:
    """An Optax optimiser that accepts, and may ignore, what a line search needs."""
    import optax  # slow to import, and most programs never need it

    if not isinstance(optimiser, optax.GradientTransformation):
        raise TypeError(f"`{name}` must be an optimiser such as `optax.adam(0.1)`: {optimiser!r}.")
    return optax.with_extra_args_support(optimiser)


class Optax(Solver):
    """Steps from an Optax optimiser, which sees G(B) and proposes a generator A.

    The factor moves to B exp(A / 2), which carries momentum and curvature estimates along by
    parallel transport. Make the solver once and reuse it, since each new one compiles afresh.

    Parameters
    ----------
    optimiser : optax.GradientTransformation
        For example `optax.lbfgs()`, line search included. Weight decay would change the problem,
        so with it the solver runs out of steps.
    """

    optimiser: Any = eqx.field(static=True)
    _max_steps: ClassVar[int] = 20_000
    _cost: ClassVar[float] = 50

    def __init__(self, optimiser: Any) -> None:
        self.optimiser = with_extra_arguments(optimiser, "optimiser")

    @property
    def _slowing(self) -> float:
        return 0.5

    def _memory(self, frame: Frame) -> Any:
        # The optimiser's parameter is the sum of its steps, held as a real matrix.
        position = linalg.as_real(jnp.zeros_like(frame.factor))
        return position, self.optimiser.init(position)

    def _step(self, term: Term, frame: Frame, local: Expansion, memory: Any) -> Step:
        position, state = memory

        def generator(real: Array) -> Array:
            return tangent_part(term, frame, linalg.from_real(real, frame.factor))

        def value_at(trial: Array) -> Array:
            a = frame.weigh(generator(trial - position), -0.5)
            return term._value(frame.times(exponential(a / 2), exponential(-a / 2), frame.trace(a)))

        gradient = linalg.as_real(tangent_part(term, frame, local.gradient))
        update, following = self.optimiser.update(
            gradient, state, position, value=local.value, grad=gradient, value_fn=value_at
        )
        # Some optimisers return counters and scalars in a wider type than they began with.
        following = jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), following, state)
        step = generator(jnp.where(jnp.any(gradient != 0), update, 0).astype(position.dtype))
        logs, basis = frame.eigh(frame.weigh(step, -0.5))
        size = jnp.max(jnp.abs(logs))
        share = jnp.minimum(1, MAX_MOVE / size)
        # These steps shrink with G even where no minimiser exists. The quadratic model's do not.
        _, length, curvature = steepest_descent(term, frame, local)
        return Step(
            multiplied(frame, linalg.from_spectrum(basis, jnp.exp(share * logs / 2))),
            (position + share * linalg.as_real(step), following),
            jnp.maximum(size, length),
            not_convex(curvature, local, frame),
        )
