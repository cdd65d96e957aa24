"""`DynamicCovariance`, with the real skfolio."""

import pickle

import numpy as np
import pytest
from skfolio.datasets import load_sp500_dataset
from skfolio.preprocessing import prices_to_returns
from sklearn.base import clone

from gcvx.skfolio import AdaptiveCovariance, DynamicCovariance

from .helpers import compilations

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def returns():
    return prices_to_returns(load_sp500_dataset().loc["2015":"2020-03-20"].iloc[:, :6])


def dynamic(**options):
    return DynamicCovariance(window_size=120, **options)


def test_it_follows_a_crash_in_any_unit_and_order(returns):
    found = dynamic().fit(returns).covariance_
    assert found.mean() > 1.5 * returns[-120:].cov().to_numpy().mean()
    for table, unit in (100 * returns, 1e4), (1e-6 * returns[::-1], 1e-12):
        np.testing.assert_allclose(dynamic().fit(table).covariance_, unit * found, rtol=1e-7)


def test_rows_one_by_one_equal_a_fit_to_the_window(returns):
    model, table = dynamic(), returns[-135:]
    assert np.isnan(model.partial_fit(table[:1]).covariance_).all()
    for i in range(1, 30):
        model.partial_fit(table[i : i + 1])
    model = pickle.loads(pickle.dumps(model)).partial_fit(table[30:115])
    with compilations() as seen:
        for i in range(115, 135):
            model.partial_fit(table[i : i + 1])
    np.testing.assert_array_equal(model.covariance_, clone(model).fit(table).covariance_)
    assert not seen and len(model._window[0]) == 120
    np.testing.assert_allclose(model.precision_ @ model.covariance_, np.eye(6), atol=1e-9)


def test_a_bad_tick_stays_in_its_column(returns):
    x = returns[:120].to_numpy().copy()
    before, x[100, 0] = dynamic().fit(x).covariance_.diagonal(), 9
    np.testing.assert_allclose(dynamic().fit(x).covariance_.diagonal()[1:], before[1:], rtol=0.2)


@slow
def test_a_thousand_updates_compile_nothing(returns):
    model = DynamicCovariance().partial_fit(returns[:30])
    with compilations() as seen:
        for i in range(30, 1030):
            model.partial_fit(returns[i : i + 1])
    np.testing.assert_array_equal(
        model.covariance_, DynamicCovariance().fit(returns[:1030]).covariance_
    )
    assert not seen


@slow
def test_gaps_and_listings(returns):
    x, listed = returns[:120].to_numpy().copy(), np.ones((120, 6), bool)
    whole = dynamic().fit(x).covariance_
    x[:50, 0], x[:110, 1], x[60], listed[-1, 2] = np.nan, np.nan, np.nan, False
    found = dynamic().fit(x, active_mask=listed).covariance_
    assert np.isnan(found.diagonal()).tolist() == [False, True, True, False, False, False]
    np.testing.assert_allclose(
        found.diagonal()[[0, 3, 4, 5]], whole.diagonal()[[0, 3, 4, 5]], rtol=0.5
    )
    online = dynamic().partial_fit(x[:70], active_mask=listed[:70])
    np.testing.assert_array_equal(
        online.partial_fit(x[70:], active_mask=listed[70:]).covariance_, found
    )


def test_the_forecast_keeps_the_correlations():
    truth = 0.2 + 0.8 * np.eye(20)
    samples = np.random.default_rng(0).multivariate_normal(np.zeros(20), truth, (12, 60))
    means = []
    for model in dynamic(), AdaptiveCovariance():
        found = np.array([model.fit(x).covariance_ for x in samples])
        units = np.sqrt(found.diagonal(0, 1, 2))
        means.append(np.mean(found / units[:, None] / units[..., None]))
    assert abs(means[0] - means[1]) < 0.02


@slow
def test_skfolios_online_tools(returns):
    from skfolio.model_selection import online_covariance_forecast_evaluation, online_predict
    from skfolio.moments import EWMu
    from skfolio.optimization import MeanRisk
    from skfolio.prior import EmpiricalPrior

    found = online_covariance_forecast_evaluation(
        dynamic(), returns[:400], warmup_size=120, test_size=10
    )
    assert 0.7 < np.mean(found.mahalanobis_calibration_ratio) < 1.5
    model = MeanRisk(prior_estimator=EmpiricalPrior(EWMu(), dynamic()))
    held = online_predict(model, returns[:200], warmup_size=120, test_size=20)
    assert len(held.returns) == 80 and np.isfinite(held.returns).all()


@pytest.mark.parametrize(
    "name, value", [("window_size", 1), ("half_life", None), ("corr_half_life", 0)]
)
def test_refusals(returns, name, value):
    with pytest.raises(ValueError, match=name):
        DynamicCovariance(**{name: value}).fit(returns)


def test_dates_cannot_count_twice(returns):
    model = dynamic().fit(returns[:120])
    with pytest.raises(ValueError, match="repeats dates"):
        model.partial_fit(returns[110:130])
    found = model.partial_fit(returns[120:130]).covariance_
    np.testing.assert_array_equal(found, dynamic().fit(returns[:130]).covariance_)
