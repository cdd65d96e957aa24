"""Exact folds, each solved on its own from the full sample's fit."""

from typing import Any

import equinox as eqx
import jax
from jax import Array

from .._base import mapping
from .._base.autodiff import shield
from .._base.status import converged
from .._estimation.joint import estimate
from .._estimation.model import Model
from .folds import Folds
from .scoring import Scorer, Scores


class Trial(eqx.Module):
    """All that the folds at one alpha need."""

    model: Model
    weights: Array
    folds: Folds
    centre: Array  # of the full sample
    centres: Array | None  # of the folds, without derivatives
    clear: Array | None  # whether each of those is clear of the rows
    scorer: Scorer
    alpha: Array
    point: Any  # the full sample's solution


def one_fold(trial: Trial, index: Array) -> tuple[Scores, Array]:
    """The held-out rows' scores, and the fit's status."""

    def run(args: tuple[Trial, Array]) -> tuple[Scores, Array]:
        trial, index = args
        model, members = trial.model, trial.folds.members[index]
        weights = trial.folds.training(trial.weights, members)
        centre = (
            trial.centre if trial.centres is None else model.centre(weights, trial.centres[index])
        )
        found = estimate(model, weights, centre, trial.alpha, trial.point)
        return trial.scorer.of_fold(model, weights, found, members), found.outcome.status

    return shield(run, (trial, index), lambda result: converged(result[1]))


def each_fold(
    trial: Trial, item_bytes: float, resources: mapping.Resources
) -> tuple[Scores, Array]:
    count = len(trial.folds.members)

    def one(index: Array) -> tuple[Scores, Array]:
        return one_fold(trial, index)

    # Reverse mode would keep every fold's intermediates; beyond the budget it solves them again.
    if 16 * count * item_bytes > resources.memory:
        one = jax.checkpoint(one)
    indices = jax.numpy.arange(count)
    return mapping.map_items(one, indices, resources.width(item_bytes / 3), resources.mesh)
