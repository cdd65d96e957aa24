"""Whole weights are counts, and all others are relative."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import gcvx
from gcvx import Status, losses
from gcvx.sklearn import RobustCovariance, RobustCovarianceCV

from .helpers import sample

X, W = sample(0, 60, 8), np.random.default_rng(0).uniform(0.1, 1, 60)
COUNTS, slow = np.arange(60) % 4, pytest.mark.slow


def validated(weights, **options):
    cv = gcvx.cross_validate(X, losses.StudentT(4), weights=weights, **options)
    return np.r_[cv.scores, cv.log_likelihood, cv.alpha, cv.fit.covariance[0]]


def tuned(weights):
    found = gcvx.tune(X, weights=weights, folds=3)
    return np.r_[found.alpha, found.history, found.fit.covariance[0]]


CALLS = {
    "fit": lambda w: gcvx.fit(X, alpha="auto", weights=w).covariance,
    "adapter": lambda w: RobustCovariance().fit(X, sample_weight=w).covariance_,
    "pairs": lambda w: gcvx.fit(X, center="pairs", weights=w).covariance,
    "trim": lambda w: gcvx.fit(X, alpha=1.0, weights=w, trim=0.2).row_pvalues,
    "path": lambda w: gcvx.path(X, alphas=[1.0, 9.0], weights=w).covariance,
    "estimate": lambda w: gcvx.estimate(X, weights=w).rescaled("variance").covariance,
    "cross_validate": validated,
    "tune": tuned,
    "cv adapter": lambda w: RobustCovarianceCV(folds=3).fit(X, sample_weight=w).covariance_,
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (i > 1)) for i, name in enumerate(CALLS)]
)
def test_the_scale_of_relative_weights_changes_nothing(name):
    expected = CALLS[name](W)
    for scale in 1e-200, 1 / W.mean(), 1000, 1e30:
        np.testing.assert_allclose(CALLS[name](scale * W), expected, rtol=1e-6, atol=1e-9)


def test_relative_weights_are_judged_before_they_are_rounded():
    x = X.astype(np.float32)
    alphas = [gcvx.fit(x, alpha="auto", weights=k * W).alpha for k in (1, 1e7, 1e-60)]
    np.testing.assert_allclose(alphas, 1.5 * 64 / (W.sum() ** 2 / (W @ W) - 1), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*is repeated")
@pytest.mark.parametrize("dtype", [int, float])
def test_whole_weights_are_copies(dtype):
    found = gcvx.fit(X, alpha="auto", weights=COUNTS.astype(dtype))
    expected = gcvx.fit(np.repeat(X, COUNTS, axis=0), alpha="auto")
    np.testing.assert_allclose(found.covariance, expected.covariance, atol=1e-6)


@slow
def test_each_item_of_a_batch_is_judged_alone_also_under_jit():
    weights = np.stack([1000 * W, COUNTS, -W, np.where(COUNTS, W, np.inf), 0 * W])

    def call(w):
        return gcvx.fit(X, alpha="auto", weights=w, throw=False)

    for found in call(weights), jax.jit(call)(weights):
        for i, w in enumerate([W, COUNTS]):
            np.testing.assert_allclose(found.covariance[i], call(w).covariance, atol=1e-7)
        assert np.all(found.status[2:] == Status.INVALID_INPUT)


@slow
@pytest.mark.parametrize("center", ["mean", "pairs"])
def test_derivatives_in_the_weights_have_no_corner_at_ties(center):
    @jax.jit
    def call(w):
        return gcvx.fit(X[:20, :3], alpha="auto", center=center, weights=w, tol=1e-12).covariance

    for weights in np.ones(20), 30 * W[:20], np.minimum(W[:20], 0.7):
        check_grads(call, (weights,), 1, modes=["rev"], eps=1e-6, atol=1e-6, rtol=1e-6)
