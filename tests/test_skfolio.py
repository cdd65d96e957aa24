"""The skfolio adapter, on the returns that come with skfolio."""

import pickle

import numpy as np
import pytest
from skfolio.datasets import load_sp500_dataset
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.moments import BaseCovariance
from skfolio.optimization import MeanRisk
from skfolio.preprocessing import prices_to_returns
from skfolio.prior import EmpiricalPrior
from sklearn.base import clone

import gcvx.sklearn
from gcvx.skfolio import RobustCovarianceCV


@pytest.fixture(scope="module")
def returns():
    return prices_to_returns(load_sp500_dataset().iloc[-61:, :6])


def minimum_variance():
    prior = EmpiricalPrior(covariance_estimator=RobustCovarianceCV())
    return MeanRisk(prior_estimator=prior, min_weights=None, max_weights=None)


def closed_form(returns):
    weights = gcvx.sklearn.RobustCovarianceCV().fit(returns).precision_.sum(axis=1)
    return weights / weights.sum()


def test_equals_the_scikit_learn_estimator(returns):
    x, weights = returns[:30], np.linspace(1, 2, 30)
    model = clone(RobustCovarianceCV(loss="t:6")).fit(x, sample_weight=weights)
    model = pickle.loads(pickle.dumps(model))
    plain = gcvx.sklearn.RobustCovarianceCV(loss="t:6").fit(x, sample_weight=weights)
    assert isinstance(model, BaseCovariance)
    assert list(model.feature_names_in_) == list(x.columns)
    assert model.alpha_ == plain.alpha_
    np.testing.assert_array_equal(model.covariance_, plain.covariance_)
    np.testing.assert_allclose(model.mahalanobis(returns), plain.mahalanobis(returns))
    assert model.score(returns) == pytest.approx(plain.score(returns))


def test_mean_risk_finds_the_minimum_variance_weights(returns):
    found = minimum_variance().fit(returns[:30]).weights_
    np.testing.assert_allclose(found, closed_form(returns[:30]), atol=1e-4)


def test_walk_forward(returns):
    split = WalkForward(train_size=30, test_size=10)
    periods = cross_val_predict(minimum_variance(), returns, cv=split)
    assert len(periods) == 3
    np.testing.assert_allclose(periods[2].weights, closed_form(returns[20:50]), atol=1e-4)
