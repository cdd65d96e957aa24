"""Folds of rows with gaps, which are scored on their observed cells."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.autodiff import shield
from .._base.status import converged
from .._routes.incomplete import Incomplete
from .._run.maps import map_items
from .route import FoldRoute, Trial
from .scoring import Scores


def _left_out(trial: Trial) -> Array:
    """The columns that the guard keeps out of the scores."""
    guard = trial.scorer.guard
    return jnp.zeros(trial.model.q, bool) if guard is None else guard.columns | guard.redundant


def _one_fold(args: tuple[Trial, Array]) -> tuple[Scores, Array]:
    trial, members = args
    weights = trial.folds.training(trial.model.weights, members)
    fold = trial.problem.with_weights(weights).with_model(valid=trial.usable)
    assert isinstance(fold, Incomplete)
    found = fold.solve(trial.alpha, fold.start_near(trial.alpha, trial.point))
    held = weights != trial.model.weights
    values, cells = fold.scores(
        trial.scorer.profile.loss, trial.alpha, found, held, _left_out(trial)
    )
    return Scores(values[members], (cells[members] > 0).astype(values.dtype)), found.outcome.status


class GapFolds(FoldRoute):
    """It applies to every problem with gaps."""

    name = "a warm-started EM fit for each fold"
    rate, overhead = 1.5e10, 2e-3
    factorising: int = eqx.field(static=True)  # `Patterns.operations`

    def some(self, trial: Trial, shared: None, indices: Array) -> tuple[Scores, Array]:
        def one(members: Array) -> tuple[Scores, Array]:
            return shield(_one_fold, (trial, members), lambda found: converged(found[1]))

        return map_items(one, trial.folds.members[indices], 1, self.resources.mesh)

    def constants(self, trial: Trial) -> tuple[Array, float]:
        seen = (trial.problem.cells > 0).astype(trial.model.weights.dtype)
        # A column is not scored in the fold that has all of its values.
        learnt = trial.folds.held(seen) < jnp.sum(seen, axis=0)
        return jnp.maximum(jnp.sum(seen * (learnt & ~_left_out(trial)), axis=1), 1), 0.0

    def operations(self, n: int, q: int, folds: int, is_complex: bool) -> float:
        # A fit takes a dozen steps. Small factorisations run far below the rate of products.
        filling = 8.0 * n * q * q + 40.0 * self.factorising
        return 12 * (folds + 1) * (filling + self.route.operations(q, q))
