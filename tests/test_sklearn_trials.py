"""The transformer from trials to matrices, with pyRiemann."""

import warnings

import numpy as np
import pytest
from pyriemann.classification import MDM
from pyriemann.estimation import Covariances
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import gcvx
from gcvx.sklearn import RobustCovariance, TrialCovariances

from .helpers import compilations, distance


def trials(seed, count, times=30):
    """Two classes that differ in one channel's power, with large artefacts."""
    rng = np.random.default_rng(seed)
    y, x = np.arange(count) % 2, rng.standard_normal((count, 6, times))
    x[y == 1, 0] *= 2.5
    x[:, :, :2] += 50 * rng.standard_normal((count, 6, 2))
    return x, y


@pytest.mark.slow
def test_each_matrix_is_that_trials_own_fit():
    x, _ = trials(0, 50)
    matrices = TrialCovariances().fit_transform(x)
    assert matrices.shape == (50, 6, 6) and matrices.dtype == np.float64
    for trial, matrix in zip(x, matrices, strict=True):
        assert distance(matrix, RobustCovariance().fit(trial.T).covariance_) < 1e-6


def test_any_leading_axes_are_a_batch():
    x, _ = trials(0, 50)
    found = TrialCovariances().transform(bands := x.reshape(5, 2, 5, 6, 30))
    assert found.shape == Covariances().transform(bands).shape
    np.testing.assert_array_equal(found[3, 1, 2], TrialCovariances().transform(x)[37])
    bands[3, 1, 2] = 0
    with warnings.catch_warnings(action="ignore"), pytest.raises(gcvx.FitError, match="3, 1, 2"):
        TrialCovariances().transform(bands)


def test_changing_counts_compile_nothing():
    TrialCovariances().transform(trials(1, 50)[0])
    with compilations() as seen:
        assert len(TrialCovariances().transform(trials(1, 61, times=27)[0])) == 61
    assert not seen


def test_minimum_distance_to_mean_pipeline():
    ours, theirs = (
        clone(make_pipeline(step, MDM())).fit(*trials(2, 60)).score(*trials(3, 64))
        for step in (TrialCovariances(), Covariances("lwf"))
    )
    assert ours > 0.9 > theirs


def test_errors_name_the_trial_and_the_shape():
    x, _ = trials(4, 50)
    x[7] = 0
    with (
        pytest.warns(gcvx.FitWarning, match="repeated"),
        pytest.raises(gcvx.FitError, match=r"1 of 50 trials.*trial 7\. All 30 rows are equal"),
    ):
        TrialCovariances().transform(x)
    with pytest.raises(ValueError, match="n_trials, n_channels, n_times"):
        TrialCovariances().fit(x[0])
