"""The skfolio adapter, on the returns that come with skfolio."""

import inspect
import pickle

import numpy as np
import pandas as pd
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
from gcvx import FitWarning, losses, penalties
from gcvx._stale import halts
from gcvx.skfolio import AdaptiveCovariance, DynamicCovariance, RobustCovariance, RobustCovarianceCV
from gcvx.sklearn._time import time_order

every = pytest.mark.parametrize("make", [RobustCovarianceCV, RobustCovariance, AdaptiveCovariance])


@pytest.fixture(scope="module")
def returns():
    return prices_to_returns(load_sp500_dataset().iloc[-61:, :6])


def minimum_variance(estimator=RobustCovarianceCV(), **more):
    prior = EmpiricalPrior(covariance_estimator=estimator, **more)
    return MeanRisk(prior_estimator=prior, min_weights=None, max_weights=None)


def closed_form(returns, make=RobustCovarianceCV):
    weights = np.linalg.solve(make().fit(returns).covariance_, np.ones(returns.shape[1]))
    return weights / weights.sum()


def market(n, q=6, seed=0):
    rng = np.random.default_rng(seed)
    return 0.01 * (rng.standard_normal((n, 1)) + rng.standard_normal((n, q)))


def test_is_the_penalised_fit_on_the_scale_of_variances(returns):
    x, weights = returns[:30], np.linspace(1, 2, 30)
    model = clone(RobustCovarianceCV(loss="t:6")).fit(x, sample_weight=weights)
    model = pickle.loads(pickle.dumps(model))
    plain = gcvx.sklearn.RobustCovarianceCV(loss="t:6").fit(x, sample_weight=weights)
    assert isinstance(model, BaseCovariance)
    assert list(model.feature_names_in_) == list(x.columns) and model.n_features_in_ == 6
    assert model.alpha_ == plain.alpha_
    fit = gcvx.fit(x, losses.StudentT(6), alpha=model.alpha_, weights=weights).rescaled("variance")
    np.testing.assert_allclose(model.covariance_, fit.covariance, rtol=1e-5)
    np.testing.assert_allclose(model.precision_, fit.precision, rtol=1e-5)
    np.testing.assert_allclose(model.mahalanobis(returns), fit.mahalanobis(returns), rtol=1e-5)


@pytest.mark.slow
def test_mean_risk_finds_the_minimum_variance_weights(returns):
    found = minimum_variance().fit(returns[:30]).weights_
    np.testing.assert_allclose(found, closed_form(returns[:30]), atol=1e-4)


@every
@pytest.mark.slow
def test_walk_forward(make, returns):
    split = WalkForward(train_size=30, test_size=10)
    periods = cross_val_predict(minimum_variance(make()), returns, cv=split)
    assert len(periods) == 3
    expected = closed_form(returns[20:50], make)
    np.testing.assert_allclose(periods[2].weights, expected, atol=1e-4)


@every
def test_the_scale_is_that_of_the_variances(make):
    x = market(30) * np.where(np.arange(30) % 5, 1, 4)[:, None]
    assert np.trace(make().fit(x).covariance_) == pytest.approx(x.var(0, ddof=1).sum(), rel=0.15)


@every
@pytest.mark.parametrize("kind", [bool, int, float, pd.DataFrame])
def test_a_delisted_asset_is_not_investable_and_is_never_read(make, kind):
    x, mask = market(30, 7), np.ones((30, 7), int)
    x[25:, 2], mask[25:, 2] = np.inf, 0
    model = make().fit(x, active_mask=kind(mask) if kind is pd.DataFrame else mask.astype(kind))
    rest, others = make().fit(np.delete(x, 2, axis=1)), np.arange(7) != 2
    for name in "covariance_", "precision_":
        found = getattr(model, name)
        np.testing.assert_array_equal(np.isfinite(found), np.outer(others, others))
        np.testing.assert_allclose(found[others][:, others], getattr(rest, name))
    np.testing.assert_array_equal(model.location_, np.insert(rest.location_, 2, np.nan))


def test_the_masks_cells_are_gaps_but_other_nan_is_refused():
    x, mask = market(30), np.ones((30, 6), bool)
    mask[:8, 0] = False
    expected = RobustCovariance(missing="use").fit(np.where(mask, x, np.nan)).covariance_
    np.testing.assert_array_equal(RobustCovariance().fit(x, active_mask=mask).covariance_, expected)
    x[12, 0] = np.nan
    with pytest.raises(ValueError, match="first in row 12"):
        RobustCovariance().fit(x, active_mask=mask)
    for bad in mask[1:], np.where(mask, 1, np.nan), np.zeros((30, 6)):
        with pytest.raises(ValueError, match="active_mask"):
            RobustCovariance().fit(market(30), active_mask=bad)


def test_an_asset_needs_min_observations():
    x = market(30, 7)
    x[:11, 0] = np.nan

    def investable(x, **options):
        return np.isfinite(RobustCovariance(missing="use", **options).fit(x).location_).tolist()

    assert investable(x) == investable(x, min_observations=100) == [False] + [True] * 6
    assert all(investable(x[:, :6], min_observations=19))
    with pytest.raises(ValueError, match="min_observations"):
        investable(x, min_observations=0)


@pytest.mark.parametrize("named", [False, True])
def test_targets_and_centres_follow_the_investable_assets(named):
    x = pd.DataFrame(market(30, 7), columns=list("abcdefg"))

    def model(x):
        target, centre = x.var()[::-1], x.mean()[::-1]
        given = {"target": target} if named else {"penalty": 2 * penalties.Sphericity(target)}
        return RobustCovariance(1.0, center=centre, **given)

    found = model(x).fit(x, active_mask=np.broadcast_to(x.columns != "a", x.shape)).covariance_
    np.testing.assert_allclose(found[1:, 1:], model(x.iloc[:, 1:]).fit(x.iloc[:, 1:]).covariance_)


@every
@pytest.mark.parametrize("rate, moves", [(0, 0), (1e-4, 0), (0, 2), (0, 19)])
def test_a_stale_asset_is_an_ordinary_one(make, rate, moves):
    x = market(30, 7)
    x[:, 3] = rate + 0.1 * x[:, 3] * (np.arange(30) < moves)
    with pytest.warns(FitWarning, match="Stale prices in column 3"):
        model = make().fit(x)
    c, others = model.covariance_, np.arange(7) != 3
    np.testing.assert_allclose(c[others][:, others], make().fit(x[:, others]).covariance_)
    r = c / np.sqrt(np.outer(c.diagonal(), c.diagonal()))
    assert r[3, others].mean() == pytest.approx((r[others][:, others].sum() - 6) / 30)
    assert c[3, 3] == pytest.approx(np.median(c.diagonal()[others]))
    assert model.location_[3] == pytest.approx(x[:, 3].mean())
    assert 0 < model.precision_[3].sum() / model.precision_.sum() < 0.25


def _caught_up(x, traded):
    prices = np.vstack([0 * x[:1], x.cumsum(0)])
    last = np.maximum.accumulate(np.arange(len(prices)) * np.r_[True, traded])
    return np.diff(prices[last], axis=0)


ROWS = np.arange(490)
CALENDARS = {
    "weekly": ROWS % 5 == 4,
    "monthly": ROWS % 21 == 20,
    "quarterly": ROWS % 63 == 62,
    "closed at night": ROWS % 24 < 7,
    "a halt that ended": (ROWS < 100) | (ROWS > 400),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_zeros_that_a_price_catches_up_on_are_returns(calendar):
    x = market(490) * [1, 1, 1, 1, 0.2, 3]
    x[:, 4:] = _caught_up(x[:, 4:], CALENDARS[calendar])
    ratios = AdaptiveCovariance().fit(x).covariance_.diagonal() / x.var(0)
    np.testing.assert_allclose(ratios, 1, atol=0.07)
    ratios = DynamicCovariance().fit(x).covariance_.diagonal() / x.var(0)
    assert ratios.min() > 0.4 and ratios.max() < 2


def test_rounding_does_not_end_a_halt():
    x = market(100)
    x[40:, 0], x[-3, 0] = 0, 2e-16
    assert halts(x, np.ones(100))[1].sum(axis=0).tolist() == [60] + [0] * 5


def test_holidays_are_no_halt():
    closed = np.where(np.abs(np.arange(52) - 26)[:, None] > 8, 0, market(52))
    assert not np.any(halts(closed, np.ones(52)))


@pytest.mark.parametrize("make", [AdaptiveCovariance, DynamicCovariance])
def test_gross_returns_are_returns_and_prices_are_refused(make):
    x = market(120)
    x[:40, 0], x[:5, 1] = 0, np.nan
    net, gross = make().fit(x), make().fit(1 + x)
    np.testing.assert_allclose(gross.covariance_, net.covariance_, rtol=1e-6)
    np.testing.assert_allclose(gross.location_, 1 + net.location_)
    for mixed in x + (np.arange(6) == 2), np.where(x == 0, 0, 1 + x):
        np.testing.assert_allclose(make().fit(mixed).covariance_, net.covariance_, rtol=1e-6)
    for prices in np.exp(np.nancumsum(x, 0)), load_sp500_dataset().iloc[:-61:-1]:
        with pytest.raises(ValueError, match="prices_to_returns"):
            make().fit(prices)
    # Rates of interest are positive and slow too.
    assert np.isfinite(make().fit(1e-4 * np.exp(market(120).cumsum(0))).covariance_).all()


@pytest.mark.parametrize("make", [AdaptiveCovariance, DynamicCovariance])
def test_an_asset_that_is_listed_again_starts_afresh(make):
    x, listed = market(120), np.ones((120, 6), bool)
    listed[50:60, 0] = listed[100:110, 1] = False
    x[:50, 0] *= 10
    found = make().fit(x, active_mask=listed).covariance_
    x[:60, 0] = x[:110, 1] = np.nan
    np.testing.assert_array_equal(found, make().fit(x).covariance_)
    assert np.isnan(found.diagonal()).tolist() == [False, True] + [False] * 4


def test_none_means_what_it_does_in_skfolio():
    x = market(600)
    x[:-50, 0] = np.nan
    found = DynamicCovariance(window_size=None, min_observations=None).fit(x).covariance_
    expected = DynamicCovariance(window_size=600, min_observations=80).fit(x).covariance_
    np.testing.assert_array_equal(found, expected)
    assert np.isnan(found[0, 0])


@pytest.mark.slow
def test_zeros_before_a_listing_are_gaps_however_many():
    x, gappy = market(96), market(96)
    x[:70, 0], gappy[:70, 0] = 0, np.nan
    expected = RobustCovariance(missing="use").fit(gappy).covariance_
    np.testing.assert_array_equal(RobustCovariance().fit(x).covariance_, expected)


DAYS = pd.date_range("2021-01-25", periods=12)
INDEXES = {
    "dates": DAYS,
    "zoned": DAYS.tz_localize("UTC"),
    "periods": DAYS.to_period(),
    "objects": pd.Index(DAYS.date),
    "undated row": DAYS.where(np.arange(12) != 4),
    **{form: DAYS.strftime(form) for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y")},
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_the_order_of_time(index):
    np.testing.assert_array_equal(time_order(index, 12), np.arange(12))
    np.testing.assert_array_equal(time_order(index[::-1], 12), np.arange(12)[::-1])


def test_other_labels_are_no_dates():
    for labels in pd.RangeIndex(3)[::-1], pd.Index(list("cba")), pd.Index(["2003", "2002", "2001"]):
        assert time_order(labels, 3).tolist() == [0, 1, 2]


@pytest.mark.parametrize("order", [np.arange(30)[::-1], np.random.default_rng(0).permutation(30)])
def test_ages_and_the_latest_listing_follow_the_dates(returns, order):
    x, mask = returns[:30], np.ones((30, 6), bool)
    mask[-1, 0] = False
    expected = AdaptiveCovariance(half_life=10).fit(x.to_numpy(), active_mask=mask)
    found = AdaptiveCovariance(half_life=10).fit(x.iloc[order], active_mask=mask[order])
    np.testing.assert_array_equal(found.covariance_, expected.covariance_)
    np.testing.assert_array_equal(found.robust_weights_, expected.robust_weights_[order])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:skfolio")  # about its own scenarios
@pytest.mark.skipif(
    "active_mask" not in inspect.signature(EWMu.fit).parameters, reason="this skfolio takes no NaN"
)
def test_assets_that_list_late_or_are_delisted(returns):
    x = returns.copy()
    x.iloc[:38, 0], x.iloc[44:, 1] = np.nan, np.nan
    model = minimum_variance(
        AdaptiveCovariance(min_observations=10), mu_estimator=EWMu(half_life=5, min_observations=1)
    )
    periods = cross_val_predict(model, x, cv=WalkForward(train_size=30, test_size=10))
    # Before its listing an asset is not investable, and changes nothing for the others.
    assert periods[0].weights[0] == 0
    expected = closed_form(x.iloc[:30, 1:], AdaptiveCovariance)
    np.testing.assert_allclose(periods[0].weights[1:], expected, atol=1e-4)
    expected = closed_form(x[20:50], lambda: AdaptiveCovariance(min_observations=10))
    np.testing.assert_allclose(periods[2].weights, expected, atol=1e-4)
    with config_context(enable_metadata_routing=True):
        weights = model.fit(x[20:50], active_mask=x[20:50].notna().to_numpy()).weights_
    assert weights[1] == 0 and weights.sum() == pytest.approx(1) and np.all(np.delete(weights, 1))
    found = model.prior_estimator_.covariance_estimator_
    assert np.isnan(found.covariance_).all(axis=0).tolist() == [False, True] + [False] * 4
