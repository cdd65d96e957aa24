"""`covariance` estimates the covariance of Gaussian data."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2

import gcvx
from gcvx import losses, penalties

from .helpers import PENALTIES, normal

LOSSES = [
    losses.Tyler(),
    losses.StudentT(2),
    losses.Huber(0.7),
    losses.Gaussian(),
    losses.GeneralizedGaussian(0.5),
    losses.Custom(lambda s, q: 2 * q * jnp.sqrt(1 + s)),
]
CENTRES = [0.0, "mean", "spatial_median", "joint", "pairs"]
SCALES = np.array([10, 5, 3, 2] + 46 * [1])


def cases():
    for (i, loss), (j, center), k in itertools.product(
        enumerate(LOSSES), enumerate(CENTRES), (0, 1)
    ):
        marks = [] if i % 5 == j and i % 2 == k else [pytest.mark.slow]
        yield pytest.param(
            loss, center, bool(k), marks=marks, id=f"{type(loss).__name__}-{center}-{k}"
        )


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "center", "is_complex"), list(cases()))
def test_gaussian_data_of_variance_four(loss, center, is_complex):
    x = 2 * normal(np.random.default_rng(0), (4000, 3), is_complex)
    covariance = gcvx.fit(x, loss, center=center).covariance
    np.testing.assert_allclose(covariance, 4 * np.eye(3), atol=0.35)
    np.testing.assert_allclose(np.trace(covariance).real, 12, rtol=0.04)


def test_the_gaussian_loss_gives_the_sample_covariance():
    x = normal(np.random.default_rng(1), (20, 3))
    fit = gcvx.fit(x, losses.Gaussian(), center="mean")
    np.testing.assert_allclose(fit.covariance, np.cov(x.T, bias=True), atol=1e-8)


def fresh_median(fit):
    fresh = np.random.default_rng(99).standard_normal((2000, 50)) * SCALES
    return np.median(fit.mahalanobis(fresh)) / chi2.median(50)


@pytest.mark.parametrize("seed", range(5))
def test_the_default_cv_is_calibrated_for_fresh_rows(seed):
    x = np.random.default_rng(seed).standard_normal((30, 50)) * SCALES
    assert 0.75 < fresh_median(gcvx.cross_validate(x).fit) < 1.25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "center"),
    [*((penalty(), "spatial_median") for penalty in PENALTIES.values())]
    + [(penalties.Sphericity(), center) for center in (0.0, "mean", "joint", "pairs")],
    ids=str,
)
def test_every_penalty_and_centre_is_calibrated_under_shrinkage(penalty, center):
    x = np.random.default_rng(0).standard_normal((30, 50)) * SCALES
    cv = gcvx.cross_validate(x, penalty=penalty, center=center, folds=10)
    assert abs(fresh_median(cv.fit) - 1) < 0.25


@pytest.mark.filterwarnings("ignore:.*is repeated", "ignore:Constant")
def test_one_row_among_zeros_keeps_a_covariance_of_its_own_size():
    x = np.zeros((16, 32), np.float32)
    x[3] = 1
    fit = gcvx.fit(x, losses.StudentT(4), penalties.Geodesic(), 1.0)
    assert 0.1 < np.trace(fit.covariance) / 32 < 10


def test_a_row_at_the_centre_is_no_outlier_in_any_unit():
    x = np.random.default_rng(0).standard_normal((50, 3)).astype(np.float32)
    x[0] = 0
    plain, small = (gcvx.fit(unit * x, center=0.0).row_pvalues for unit in (1, 1e-9))
    assert small[0] > 0.99
    np.testing.assert_allclose(small, plain, atol=1e-3)
