"""`standard_error`, against formulas and the jackknife."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import gcvx
from gcvx.losses import Gaussian, StudentT

from .helpers import sample

slow = pytest.mark.slow
X = sample(0, 60, 3)


def location(fit):
    return fit.location


def of_mean(x, **options):
    return gcvx.standard_error(location, x, Gaussian(), center="mean", **options)


def test_the_mean_has_its_textbook_errors():
    value, error = of_mean(X)
    np.testing.assert_allclose(value, X.mean(axis=0))
    np.testing.assert_allclose(error, X.std(axis=0, ddof=1) / 60**0.5)
    means = X.reshape(12, 5, 3).mean(axis=1)
    for blocks in 12, np.repeat(list("abcdefghijkl"), 5):
        np.testing.assert_allclose(
            of_mean(X, blocks=blocks)[1], means.std(axis=0, ddof=1) / 12**0.5
        )
    counts = np.arange(60) % 3
    copies = np.repeat(X, counts, axis=0)
    np.testing.assert_allclose(of_mean(X, weights=counts)[1], copies.std(axis=0, ddof=1) / 60**0.5)
    shares = (counts + 0.5) / np.sum(counts + 0.5)
    expected = np.sqrt(shares**2 @ (X - shares @ X) ** 2 * 60 / 59)
    np.testing.assert_allclose(of_mean(X, weights=counts + 0.5)[1], expected)


@slow
@pytest.mark.parametrize("options", [{}, {"alpha": 0.5}, {"loss": StudentT(3), "center": "joint"}])
def test_it_is_near_the_jackknife(options):
    x = sample(1, 200, 3)
    error = gcvx.standard_error(lambda fit: fit.correlation, x, **options)[1]
    each = np.asarray(gcvx.fit(x, weights=1 - np.eye(200), **options).correlation)
    np.testing.assert_allclose(error, 199**0.5 * each.std(axis=0), rtol=0.08, atol=1e-12)


@slow
def test_complex_batches_under_jit_with_one_failure():
    x = np.stack([sample(k, 40, 2, is_complex=True) for k in range(3)])
    x[2, 0, 0] = np.nan
    value, error = jax.jit(of_mean)(x)
    np.testing.assert_allclose(error[:2], x[:2].std(axis=1, ddof=1) / 40**0.5)
    assert np.isnan(value[2]).all() and np.isnan(error[2]).all()
    with pytest.raises(gcvx.FitError, match="item 2"):
        of_mean(x)


@slow
def test_blocks_restore_the_coverage_of_autocorrelated_rows():
    x = lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((300, 1200, 2)), axis=1)
    covered = []
    for blocks in None, 30:
        value, error = gcvx.standard_error(
            lambda f: f.correlation[0, 1], x, StudentT(4), blocks=blocks
        )
        covered.append(np.mean(np.abs(value) < 1.96 * error))
    assert covered[0] < 0.75 and 0.89 < covered[1] < 0.98


def test_what_a_statistic_closes_over_is_read_afresh():
    def entry(fit):
        return fit.location[column]

    for column in 0, 1:
        value = gcvx.standard_error(entry, X, Gaussian(), center="mean")[0]
        np.testing.assert_allclose(value, X[:, column].mean())


@pytest.mark.parametrize(
    "call, error, words",
    [
        (lambda: gcvx.standard_error(X, location), TypeError, "come second"),
        (lambda: of_mean(X, blocks=1), ValueError, "from 2"),
        (lambda: of_mean(X, blocks=np.zeros(60)), ValueError, "two differ"),
        (lambda: gcvx.standard_error(location, X[:, :1]), ValueError, "joint"),
        (
            lambda: gcvx.standard_error(lambda f: jnp.int32(1), X, Gaussian(), center="mean"),
            TypeError,
            "floats",
        ),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()
