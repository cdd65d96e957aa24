"""`RobustDiscriminant`."""

import pickle

import numpy as np
import pytest
import scipy.stats
from sklearn.base import clone
from sklearn.datasets import load_digits, load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import StratifiedShuffleSplit
from sklearn.utils.estimator_checks import check_estimator

import gcvx
from gcvx.sklearn import RobustDiscriminant
from gcvx.structures import Kronecker

from .helpers import random_factor

slow = pytest.mark.slow
X, Y = load_wine(return_X_y=True)


@pytest.fixture(scope="module")
def model():
    return RobustDiscriminant().fit(X[::2], Y[::2])


def test_probabilities_follow_bayes_rule(model):
    laws = map(scipy.stats.multivariate_normal, model.means_, model.covariances_)
    densities = np.transpose([law.pdf(X) for law in laws])
    joint = model.priors_ * np.exp(model.offsets_) * densities**model.sharpness_
    expected = joint / joint.sum(axis=1, keepdims=True)
    for other in model, pickle.loads(pickle.dumps(model)), clone(model).fit(X[::2], Y[::2]):
        np.testing.assert_allclose(other.predict_proba(X), expected, atol=1e-9)


def test_bad_rows_do_not_move_the_classes():
    factors, scores = np.where(np.arange(89) % 20 == 3, 10, 1)[:, None], []
    for train, test in StratifiedShuffleSplit(6, test_size=0.5, random_state=0).split(X, Y):
        models = (RobustDiscriminant().fit(x, Y[train]) for x in (X[train], X[train] * factors))
        scores.append([model.score(X[test], Y[test]) for model in models])
    assert np.all(np.mean(scores, axis=0) > [0.97, 0.96])


def test_the_ends_of_pooling():
    lda, qda = (RobustDiscriminant(pooling).fit(X[::2], Y[::2]) for pooling in (1, 0))
    np.testing.assert_array_equal(lda.covariances_[0], lda.covariances_[2])
    np.testing.assert_allclose(qda.covariances_[2], gcvx.estimate(X[::2][Y[::2] == 2]).covariance)


@slow
def test_pooling_keeps_the_variance_of_pixels_that_are_mostly_blank():
    x, y = (a[:360] for a in load_digits(return_X_y=True))
    own = RobustDiscriminant(1).fit(x, y).covariances_[0].diagonal()
    plain = LinearDiscriminantAnalysis("lsqr").fit(x, y).covariance_.diagonal()
    ratios = own[plain > 0] / plain[plain > 0]
    assert ratios.min() > 0.3 and ratios.max() < 2.5


def test_a_rare_level_does_not_overrule_the_other_features():
    rare = np.isin(np.arange(89), [0, 1])
    model = RobustDiscriminant(0.5).fit(np.c_[X[::2], rare], Y[::2])
    assert model.score(np.c_[X[1::2], np.ones(89)], Y[1::2]) > 0.8


@slow
def test_probabilities_are_calibrated_with_few_rows():
    rng, y = np.random.default_rng(0), np.arange(4120) % 2
    x = rng.standard_normal((4120, 60)) + 0.15 * y[:, None]
    model = RobustDiscriminant().fit(x[:120], y[:120])
    said, right = model.predict_proba(x[120:]).max(axis=1).mean(), model.score(x[120:], y[120:])
    assert abs(said - right) < 0.06


@slow
def test_held_out_scores_choose_the_pooling():
    rng, y = np.random.default_rng(0), np.arange(200) % 2
    z = rng.standard_normal((200, 30)) @ (mixing := random_factor(rng, 30))
    assert RobustDiscriminant().fit(z + 0.4 * np.outer(y, mixing.sum(axis=0)), y).pooling_ >= 0.6
    assert RobustDiscriminant().fit(z * (1 + 0.7 * y[:, None]), y).pooling_ <= 0.2


@slow
@pytest.mark.parametrize("options", [{}, {"pooling": 0}, {"structure": Kronecker(5, 8)}])
def test_few_rows_and_a_class_of_two(options):
    rng, y = np.random.default_rng(0), np.repeat([0, 1, 2], [12, 12, 2])
    means, names = 1.5 * rng.standard_normal((3, 40)), np.array(["a", "b", "c"])
    x, new = means[y] + rng.standard_normal((2, 26, 40))
    model = RobustDiscriminant(**options).fit(x, names[y])
    # With no pooling, two rows say too little of their own covariance to be recognised.
    known = slice(24 if "pooling" in options else None)
    assert model.score(new[known], names[y][known]) == 1
    assert np.isfinite(model.predict_log_proba(new)).all()


def test_a_feature_that_never_varied_is_ignored():
    model = RobustDiscriminant(0.5).fit(np.c_[X, np.ones(178)][::2], Y[::2])
    found = [model.predict_proba(np.c_[X, np.full(178, value)]) for value in (1, 50)]
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("options", [{"pooling": 2}, {"pooling": "lda"}, {"priors": [1, 1]}])
def test_refusals(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RobustDiscriminant(**options).fit(X, Y)


@slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_checks():
    results = check_estimator(RobustDiscriminant())
    assert sum(result["status"] == "passed" for result in results) > 30
