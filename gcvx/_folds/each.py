"""Exact folds, each solved on its own from the full sample's fit."""

import jax
from jax import Array

from .._base.autodiff import shield
from .._base.status import converged
from .._base.trees import frozen, replaced
from .._estimation.model import Model, Route
from .._estimation.request import fit_bytes
from .._run.maps import map_items
from .folds import Folds
from .route import FoldRoute, Trial
from .scoring import Scores


def one_fold(route: Route, trial: Trial, index: Array) -> tuple[Scores, Array]:
    """The held-out rows' scores, and the fit's status."""

    def run(args: tuple[Route, Trial, Array]) -> tuple[Scores, Array]:
        route, trial, index = args
        # A fold of padding has nothing to score.
        valid = trial.usable & (trial.model.weights[trial.folds.members[index, 0]] > 0)
        model = replaced(trial.fold(index), route=route, valid=valid)
        found = model.finish(trial.alpha, model.solve(trial.alpha, trial.point))
        return trial.scorer.of_fold(found, trial.folds.members[index]), found.outcome.status

    return shield(run, (route, trial, index), lambda result: converged(result[1]))


class EachFold(FoldRoute):
    """It applies to every problem."""

    name = "a warm-started fit for each fold"
    rate, overhead = 2e10, 2.5e-4

    def located(self, model: Model, folds: Folds, indices: Array) -> tuple[Array, None]:
        x, weights = frozen((model.x, model.weights))

        def one(members: Array) -> Array:
            return model.centring.locate(x, folds.training(weights, members))

        width = self.resources.width(4 * x.nbytes)
        return map_items(one, folds.members[indices], width, self.resources.mesh), None

    def some(self, trial: Trial, shared: None, indices: Array) -> tuple[Scores, Array]:
        model, count, room = trial.model, len(indices), self.resources
        size = fit_bytes(self.route, model.centring, len(model.x), model.q, model.x.dtype)

        def one(index: Array) -> tuple[Scores, Array]:
            return one_fold(self.route, trial, index)

        # Reverse mode would keep every fold's intermediates. Beyond the budget it solves again.
        if 16 * count * size > room.memory:
            one = jax.checkpoint(one)
        return map_items(one, indices, room.lanes(size / 3), room.mesh)

    def operations(self, n: int, q: int, folds: int, is_complex: bool) -> float:
        return 4 * folds * self.route.operations(n, q)
