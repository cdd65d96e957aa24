"""What a way to solve the folds is given, and what it must do."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.status import converged
from .._base.trees import Node, is_concrete
from .._estimation.model import Centring, Model, Route, Solution
from .._estimation.problem import Problem
from .._run import parts
from .._run.resources import Resources
from .._run.stages import stage
from .._terms.loss import Loss
from .folds import Folds, Split
from .scoring import Scorer

_PER_THREAD = 1e8  # operations, below which a thread does not pay
_MOST_ALPHAS = 4  # at once; more would wait for the full sample's fits


class Validation(NamedTuple):
    """How to cross-validate."""

    split: Split
    score: Loss | None
    criterion: str
    approximate: bool
    folds: Any = None  # the `FoldRoute`, once it is chosen


class Trial(NamedTuple):
    """All that the folds at one alpha need."""

    problem: Problem  # of the full sample
    folds: Folds
    scorer: Scorer
    centres: Array | None = None  # of the folds, without derivatives
    clear: Array | None = None  # whether each of those is clear of the rows: of all, or row by row
    alpha: Any = None
    full: Any = None  # the full sample's `Solution`

    @property
    def model(self) -> Model:
        return self.problem.model

    @property
    def point(self) -> Any:
        return self.full.outcome.point

    @property
    def usable(self) -> Array:
        """Without a fit to the full sample the alpha is of no use, and its folds return at once."""
        return converged(self.full.outcome.status)

    def at(self, alpha: Array, full: Solution) -> "Trial":
        chex.assert_shape(alpha, ())
        return self._replace(alpha=alpha, full=full)

    def fold(self, index: Array) -> Model:
        weights = self.folds.training(self.model.weights, self.folds.members[index])
        centre = None if self.centres is None else self.centres[index]
        return self.problem.with_weights(weights, centre).model


class FoldRoute(Node):
    """A way to score every fold, starting from the full sample's fit."""

    route: Route  # of a fold that is solved on its own
    resources: Resources = eqx.field(static=True)
    name: ClassVar[str]
    approximate: ClassVar[bool] = False  # then the folds share nearly all of their work
    rate: ClassVar[float] = 4e10  # operations a second on two CPU cores, within a factor of three
    overhead: ClassVar[float] = 3e-5  # seconds for each fold, however small its matrices

    def located(self, model: Model, folds: Folds, indices: Array) -> tuple[Any, Any]:
        """`Trial.centres` and `clear` of these folds."""
        return None, None

    def shared(self, trial: Trial) -> Any:
        """The work that the folds have in common."""

    def some(self, trial: Trial, shared: Any, indices: Array) -> Any:
        """The scores of these folds' `members`, and their statuses."""
        raise NotImplementedError

    def centres(self, model: Model, folds: Folds) -> tuple[Array | None, Array | None]:
        """`located` for every fold, if the centre is estimated and subtracted."""
        count, room = folds.members.shape[0], self.resources
        pieces = parts.count_for(50 * count * model.x.size, room) if is_concrete(model) else 1
        return parts.in_parts(
            lambda rows: _located(self, model, folds, _indices(rows)), count, pieces, 1
        )

    def _cut(self, trial: Trial) -> tuple[int, int, int]:
        """The parts of one alpha's folds, the threads for them, and the threads to be had."""
        model, count, room = trial.model, trial.folds.members.shape[0], self.resources
        shape, is_complex = (model.x.shape[0], model.q), model.x.dtype.kind == "c"
        cost = self.operations(*shape, count, is_complex)
        cost *= cost_factor(model.centring, shape[0], model.x.dtype)
        held = model.x.dtype.itemsize * (self.numbers(*shape, is_complex) + 8 * model.x.size)
        most = max(1, int(min(parts.threads_for(room), room.memory / held)))
        if not is_concrete(trial):
            return 1, 1, 1
        if self.approximate:
            return 1, 1, most
        threads = max(1, min(most, int(cost / _PER_THREAD)))
        return max(threads, parts.count_for(cost, room)), threads, most

    def alphas_at_once(self, trial: Trial) -> int:
        """Threads go to the alphas of a grid, unless they are busy with each one's folds."""
        pieces, _, most = self._cut(trial)
        return min(most, _MOST_ALPHAS) if pieces == 1 else 1

    def scores(self, trial: Trial) -> Any:
        """`some` for every fold. Outside `jit`, much work is cut into parts."""
        count, (pieces, threads, _) = trial.folds.members.shape[0], self._cut(trial)
        if pieces == 1:
            return _every(self, trial)
        shared = _shared(self, trial)
        return parts.in_parts(
            lambda rows: _some(self, trial, shared, _indices(rows)), count, pieces, threads
        )

    def constants(self, trial: Trial) -> tuple[Any, Any]:
        """The dimension that is scored, in all rows or in each, and what the scores lack."""
        guard, logdet = trial.scorer.guard, trial.problem.target_logdet
        logdet = logdet if guard is None else jnp.where(guard.active, guard.logdet, logdet)
        dimension = trial.scorer.dimension(trial.model)
        return dimension, dimension * trial.model.log_unit + logdet

    def operations(self, n: int, q: int, folds: int, is_complex: bool) -> float:
        """Floating-point operations for one alpha, roughly."""
        raise NotImplementedError

    def numbers(self, n: int, q: int, is_complex: bool) -> float:
        """The working memory beside that of the chunk of folds in hand."""
        return 0.0


def cost_factor(centring: Centring, n: int, dtype: Any) -> float:
    """By how much the centring and the field multiply the routes' counts of operations."""
    return (
        centring.count(n) / n * (4 if dtype.kind == "c" else 1) * (10 if centring.alternates else 1)
    )


def entries(_: FoldRoute, trial: Trial, *__: Any) -> int:
    """The work of a stage that passes over the rows once for each fold."""
    return trial.folds.members.shape[0] * trial.model.x.size


def _indices(rows: slice) -> Any:
    return np.arange(rows.start, rows.stop, dtype=np.int32)


@functools.partial(stage, work=lambda _, model, __, indices: len(indices) * model.x.shape[0] / 16)
def _located(route: FoldRoute, model: Model, folds: Folds, indices: Array) -> Any:
    return route.located(model, folds, jnp.asarray(indices))


@functools.partial(stage, work=entries)
def _shared(route: FoldRoute, trial: Trial) -> Any:
    return route.shared(trial)


@functools.partial(stage, work=entries)
def _some(route: FoldRoute, trial: Trial, shared: Any, indices: Array) -> Any:
    return route.some(trial, shared, indices)


@functools.partial(stage, work=entries)
def _every(route: FoldRoute, trial: Trial) -> Any:
    return route.some(trial, route.shared(trial), jnp.arange(len(trial.folds.members)))


def redo(failed: Array, one: Callable[[Array], Any], results: Any) -> Any:
    """Replace the `failed` entries of `results` by `one(index)`, paying only for those."""

    def mend(state: tuple[Array, Any]) -> tuple[Array, Any]:
        index = jnp.argmax(state[0])
        mended = jax.tree.map(lambda a, b: a.at[index].set(b), state[1], one(index))
        return state[0].at[index].set(False), mended

    return jax.lax.while_loop(lambda state: jnp.any(state[0]), mend, (failed, results))[1]
