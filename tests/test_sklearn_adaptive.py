"""`AdaptiveCovariance`, `OutlierDetector`, and the options that concern rows in the others."""

import pickle

import numpy as np
import pytest
import scipy.stats
from sklearn import config_context
from sklearn.covariance import LedoitWolf
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

import gcvx
from gcvx.losses import StudentT
from gcvx.sklearn import (
    AdaptiveCovariance,
    OutlierDetector,
    RobustCovariance,
    RobustCovarianceCV,
    TrialCovariances,
)
from gcvx.structures import Circulant

from .helpers import distance, sample
from .test_missing import gappy
from .test_trimming import clustered

X = sample(0, 40, 7) + 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gcvx.FitWarning")  # the checks' data have repeated rows
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [OutlierDetector(), AdaptiveCovariance(), AdaptiveCovariance(missing="use")],
    ids=str,
)
def test_scikit_learn_checks(estimator):
    reason = "the weights of `estimate` are relative, and its folds follow the rows' order"
    waived = {"check_sample_weight_equivalence_on_dense_data": reason}
    waived = waived if isinstance(estimator, OutlierDetector) else None
    assert len(check_estimator(estimator, expected_failed_checks=waived)) > 30


def test_equals_estimate_with_older_rows_counting_less():
    model = pickle.loads(pickle.dumps(AdaptiveCovariance("variance", half_life=20).fit(X)))
    found = gcvx.estimate(X, weights=2 ** (np.arange(40) / 20)).rescaled("variance")
    assert distance(model.covariance_, found.covariance) < 1e-9
    np.testing.assert_allclose(model.precision_ @ model.covariance_, np.eye(7), atol=1e-10)
    np.testing.assert_allclose(model.mahalanobis(X), found.mahalanobis(X))
    with pytest.raises(ValueError, match="half_life"):
        AdaptiveCovariance(half_life=0).fit(X)


def test_in_linear_discriminant_analysis():
    x, y = sample(1, 480, 7), np.arange(480) % 2
    x[y == 1, 0] += 4
    x *= np.logspace(-2, 2, 7)
    own, peer = (
        LinearDiscriminantAnalysis("lsqr", covariance_estimator=e)
        .fit(x[:80], y[:80])
        .score(x[80:], y[80:])
        for e in (AdaptiveCovariance(), LedoitWolf())
    )
    assert own > peer + 0.2


@pytest.mark.slow
def test_the_detector_judges_its_own_rows_as_if_held_out():
    x = clustered(0)
    model, found = OutlierDetector(level=0.001), gcvx.estimate(x, trim=0.4)
    np.testing.assert_array_equal(model.fit_predict(x), np.where(np.arange(40) < 8, -1, 1))
    model = pickle.loads(pickle.dumps(model))
    expected = np.r_[found.row_pvalues[5:], found.pvalues(x[5:] + 0.01)]
    np.testing.assert_allclose(model.pvalues(np.r_[x[5:], x[5:] + 0.01]), expected)
    np.testing.assert_allclose(model.decision_function(x), np.log(model.pvalues_ / 0.001))
    np.testing.assert_array_equal(model.support_, found.kept)
    with pytest.raises(ValueError, match="`level`"):
        OutlierDetector(level=2.5).fit(x)


def test_the_precision_need_not_be_stored():
    model = AdaptiveCovariance(store_precision=False).fit(X)
    assert model.precision_ is None
    np.testing.assert_allclose(model.get_precision() @ model.covariance_, np.eye(7), atol=1e-10)


def test_the_detector_with_metadata_routing():
    x, y = clustered(0), np.where(np.arange(40) < 8, -1, 1)
    with config_context(enable_metadata_routing=True):
        detector = OutlierDetector(level=0.001).set_score_request(sample_weight=True)
        pipeline = make_pipeline(FunctionTransformer(), detector)
        np.testing.assert_array_equal(pipeline.fit_predict(x), y)
        assert pipeline.score(x, np.ones(40), sample_weight=y < 0) == 0
    with pytest.raises(ValueError, match="one distinct row"):
        OutlierDetector().fit(np.ones((5, 2)))


def test_nan_is_declared_and_refused_as_asked():
    for make in AdaptiveCovariance, OutlierDetector, RobustCovariance, TrialCovariances:
        assert [get_tags(make(missing=m)).input_tags.allow_nan for m in ("raise", "use")] == [0, 1]
    with pytest.raises(ValueError, match='missing="use"'):
        AdaptiveCovariance().fit(gappy(X))
    with pytest.raises(ValueError, match="infinity"):
        AdaptiveCovariance(missing="use").fit(np.where(X > 6, np.inf, X))
    with pytest.raises(ValueError, match="no `loss` to choose"):
        TrialCovariances(method="adaptive", loss="tyler").transform(X.T[None])


@pytest.mark.slow
def test_gaps_trimming_and_structure_reach_the_fit():
    x = gappy(clustered(0), 0.1)
    model = RobustCovariance(trim=0.4, missing="use", target="diagonal").fit(x)
    penalty = gcvx.penalties.Sphericity("diagonal")
    found = gcvx.fit(x, StudentT(4), penalty, "auto", trim=0.4, missing="use")
    assert distance(model.covariance_, found.covariance) < 1e-9 and 0 < model.shrinkage_ < 1
    assert model.alpha_ == pytest.approx(1.5 * 49 / (model.support_.sum() - 1))
    assert not model.support_[:8].any()
    seen = ~np.isnan(row := x[np.isnan(x).any(axis=1)][-1])
    law = scipy.stats.multivariate_normal(model.location_[seen], model.covariance_[seen][:, seen])
    assert model.score([row]) == pytest.approx(law.logpdf(row[seen]))
    model = RobustCovariance(structure=Circulant(), trim=0.4).fit(clustered(0))
    np.testing.assert_allclose(model.covariance_, np.roll(model.covariance_, (1, 1), (0, 1)))
    assert not model.support_[:8].any()


@pytest.mark.slow
def test_cross_validation_with_gaps_finds_an_inner_alpha():
    model = RobustCovarianceCV(missing="use").fit(gappy(X))
    assert 0 < np.argmin(model.cv_results_["mean_test_loss"]) < 17


@pytest.mark.slow
def test_adaptive_trials():
    trials = sample(2, 120, 7).reshape(3, 40, 7)
    found = TrialCovariances(method="adaptive").fit_transform(trials.mT)
    assert distance(found[2], gcvx.estimate(trials[2]).covariance) < 1e-9
