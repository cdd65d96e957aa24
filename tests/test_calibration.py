"""`covariance` estimates the covariance of Gaussian data."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import chi2, median_abs_deviation

import gcvx
from gcvx import losses, penalties
from gcvx.solvers import Newton

from .helpers import PENALTIES, normal, shared_data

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


def test_the_factor_is_that_of_rows_held_out_at_fixed_weights():
    """The Gaussian loss has no weights, and `SymmetricKL` then has a closed form."""
    x, alphas = np.random.default_rng(0).standard_normal((15, 20)), [0.3, 0.5, 1.0, 3.0]
    fits = gcvx.path(x, losses.Gaussian(), penalties.SymmetricKL(), alphas, center=0.0)

    def level(distances):
        logs = np.log(distances)
        return brentq(lambda m: np.sum((logs - m) / np.hypot(0.5, logs - m)), -9, 9)

    def held_out(i, alpha):
        values, vectors = np.linalg.eigh((x.T @ x - np.outer(x[i], x[i])) / len(x))
        values = (np.sqrt(1 + 4 * alpha * (values + alpha)) - 1) / (2 * alpha)
        return np.sum((x[i] @ vectors) ** 2 / values)

    gaussian = level(chi2.ppf((np.arange(2000) + 0.5) / 2000, 20))
    expected = [level([held_out(i, alpha) for i in range(15)]) - gaussian for alpha in alphas]
    found = np.log(fits.covariance[:, 0, 0] / fits.scatter[:, 0, 0])
    np.testing.assert_allclose(found, expected, atol=2e-3)


def spectra():
    """Two factors and little noise. Six rows have a peak in the last eighth of the columns."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((40, 2)) @ rng.standard_normal((2, 96))
    x[:6, -12:] += rng.uniform(20, 40, (6, 1))
    return x + 0.03 * rng.standard_normal(x.shape)


def robust_total(x, centre):
    lengths = np.sum((x - np.asarray(centre)) ** 2, axis=1)
    return np.mean(np.minimum(lengths, 4 * np.median(lengths)))


def test_the_trace_stays_above_half_of_the_rows_robust_total():
    x = spectra()
    fits = gcvx.path(x, penalty=penalties.Sphericity(), alphas=np.geomspace(30, 3e4, 12))
    traces = np.trace(fits.covariance, axis1=1, axis2=2)
    assert traces.min() > 0.5 * robust_total(x, fits.location[0])


@pytest.mark.parametrize("solver", [None, pytest.param(Newton(), marks=pytest.mark.slow)])
def test_columns_with_outliers_do_not_make_up_the_trace_for_the_others(solver):
    x, alphas = spectra() * np.logspace(-3, 3, 96), np.geomspace(30, 3e4, 12)
    variances = np.diagonal(gcvx.path(x, alphas=alphas, solver=solver).covariance, 0, 1, 2)
    assert np.median(variances / x[6:].var(axis=0), axis=1).min() > 0.4


@pytest.mark.slow
def test_octane_keeps_its_variances():
    x = shared_data("octane.csv")
    for fit in gcvx.fit(x, alpha="auto"), gcvx.cross_validate(x, folds=5).fit:
        variances = np.diag(fit.covariance)
        assert variances.sum() > 0.5 * robust_total(x, fit.location)
        assert np.all(variances > median_abs_deviation(x, scale="normal") ** 2 / 5)
        assert np.all(variances < 3 * x.var(axis=0))
