"""What a way to solve the folds is given, and what it must do."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base import modes
from .._base.mapping import Resources
from .._base.status import converged
from .._estimation.model import Model, Route, Solution
from .folds import Folds
from .scoring import Scorer, Scores


class Trial(NamedTuple):
    """All that the folds at one alpha need."""

    model: Model  # of the full sample
    folds: Folds
    scorer: Scorer
    centres: Array | None = None  # of the folds, without derivatives
    clear: Array | None = None  # whether each of those is far enough from the rows to expand about
    alpha: Any = None
    full: Any = None  # the full sample's `Solution`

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
        model = self.model
        weights = self.folds.training(model.weights, self.folds.members[index])
        if self.centres is None:
            return model.at(model.centre, weights)
        return model.at(model.centring.locate(model.x, weights, self.centres[index]), weights)


class FoldRoute(eqx.Module):
    """A way to score every fold, starting from the full sample's fit."""

    route: Route  # of a fold that is solved on its own
    resources: Resources = eqx.field(static=True)
    name: ClassVar[str]

    def centres(self, model: Model, folds: Folds) -> tuple[Array | None, Array | None]:
        """`Trial.centres` and `clear`, for a centre that is estimated and subtracted."""
        return None, None

    def scores(self, trial: Trial) -> tuple[Scores, Array]:
        """The scores of each fold's `members`, and its status."""
        raise NotImplementedError

    def operations(self, n: int, q: int, folds: int, is_complex: bool) -> float:
        """Floating-point operations for one alpha, roughly."""
        raise NotImplementedError

    def numbers(self, n: int, q: int, is_complex: bool) -> float:
        """The working memory beside that of the chunk of folds in hand."""
        return 0.0


def redo(failed: Array, one: Callable[[Array], Any], results: Any) -> Any:
    """Replace the `failed` entries of `results` by `one(index)`, paying only for those."""
    if modes.is_lean():
        modes.defer(failed)
        return results

    def mend(state: tuple[Array, Any]) -> tuple[Array, Any]:
        index = jnp.argmax(state[0])
        mended = jax.tree.map(lambda a, b: a.at[index].set(b), state[1], one(index))
        return state[0].at[index].set(False), mended

    return jax.lax.while_loop(lambda state: jnp.any(state[0]), mend, (failed, results))[1]
