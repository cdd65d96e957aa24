"""The skfolio adapter, on the returns that come with skfolio."""

import inspect
import pickle

import numpy as np
import pytest
from skfolio.datasets import load_sp500_dataset
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.moments import BaseCovariance, EWMu
from skfolio.optimization import MeanRisk
from skfolio.preprocessing import prices_to_returns
from skfolio.prior import EmpiricalPrior
from sklearn import config_context
from sklearn.base import clone

import gcvx.sklearn
from gcvx.skfolio import AdaptiveCovariance, RobustCovariance, RobustCovarianceCV


@pytest.fixture(scope="module")
def returns():
    return prices_to_returns(load_sp500_dataset().iloc[-61:, :6])


def minimum_variance(estimator=RobustCovarianceCV(), **more):
    prior = EmpiricalPrior(covariance_estimator=estimator, **more)
    return MeanRisk(prior_estimator=prior, min_weights=None, max_weights=None)


def closed_form(returns, name="RobustCovarianceCV", **options):
    weights = getattr(gcvx.sklearn, name)(**options).fit(returns).precision_.sum(axis=1)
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


@pytest.mark.parametrize("make", [RobustCovarianceCV, RobustCovariance, AdaptiveCovariance])
def test_walk_forward(make, returns):
    split = WalkForward(train_size=30, test_size=10)
    periods = cross_val_predict(minimum_variance(make()), returns, cv=split)
    assert len(periods) == 3
    expected = closed_form(returns[20:50], make.__name__)
    np.testing.assert_allclose(periods[2].weights, expected, atol=1e-4)


def test_the_adaptive_scale_is_that_of_the_variances(returns):
    model = pickle.loads(pickle.dumps(AdaptiveCovariance().fit(returns[:30])))
    assert np.mean(returns[:30].var() / np.diag(model.covariance_)) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:skfolio")  # about its own scenarios
@pytest.mark.skipif(
    "active_mask" not in inspect.signature(EWMu.fit).parameters, reason="this skfolio takes no NaN"
)
def test_assets_that_list_late_or_are_delisted(returns):
    x = returns.copy()
    x.iloc[:38, 0], x.iloc[44:, 1] = np.nan, np.nan
    model = minimum_variance(
        AdaptiveCovariance(), mu_estimator=EWMu(half_life=5, min_observations=1)
    )
    periods = cross_val_predict(model, x, cv=WalkForward(train_size=30, test_size=10))
    # Before its listing an asset is not investable, and changes nothing for the others.
    assert periods[0].weights[0] == 0
    expected = closed_form(x.iloc[:30, 1:], "AdaptiveCovariance")
    np.testing.assert_allclose(periods[0].weights[1:], expected, atol=1e-4)
    expected = closed_form(x[20:50], "AdaptiveCovariance", missing="use")
    np.testing.assert_allclose(periods[2].weights, expected, atol=1e-4)
    with config_context(enable_metadata_routing=True):
        weights = model.fit(x[20:50], active_mask=x[20:50].notna().to_numpy()).weights_
    assert weights[1] == 0 and weights.sum() == pytest.approx(1) and np.all(np.delete(weights, 1))
    found = model.prior_estimator_.covariance_estimator_
    assert np.isnan(found.covariance_).all(axis=0).tolist() == [False, True] + [False] * 4
