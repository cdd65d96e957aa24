"""`estimate`, and the members of `Fit` that came with it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.covariance import ledoit_wolf

import gcvx
from gcvx import FitError, Status
from gcvx._base.autodiff import precise
from gcvx._base.isotonic import decreasing
from gcvx._base.quantiles import median

from .helpers import (
    distance,
    normal,
    random_factor,
    sample,
    shape_distance,
)

X = sample(0, 40, 7) * np.logspace(-1, 1, 7) + 3
WIDE = sample(1, 14, 300) * np.logspace(-1, 1, 300)


def gaussian(seed, n, q, is_complex=False):
    rng = np.random.default_rng(seed)
    root = random_factor(rng, q, is_complex)
    return normal(rng, (n, q), is_complex) @ root.T, root @ root.conj().T


def test_isotonic_regression_and_medians_match_scipy_and_numpy():
    rng = np.random.default_rng(0)
    values, counts = rng.random(30) + np.linspace(1, 0, 30), rng.integers(1, 4, 30)
    expected = scipy.optimize.isotonic_regression(values, weights=counts, increasing=False).x
    np.testing.assert_allclose(jax.jit(decreasing)(values * counts, 1.0 * counts), expected)
    table = rng.standard_normal((30, 9)) * np.logspace(-200, 200, 9)
    found = jax.jit(precise(median))(table, (counts - 1.0)[:, None])
    np.testing.assert_allclose(found, np.median(np.repeat(table, counts - 1, 0), 0), rtol=1e-15)


def test_a_median_beside_a_repeated_value_has_the_slope_of_its_differences():
    def middle(values):
        return median(values[np.array([0, 0, 1, 2])], np.ones(4))

    values = np.array([1.0, 2.0, 5.0])
    slopes = [(middle(values + 0.01 * step) - middle(values)) / 0.01 for step in np.eye(3)]
    np.testing.assert_allclose(jax.grad(middle)(values), slopes, atol=1e-12)


def test_beats_ledoit_and_wolf_under_heavy_tails_and_mixed_units():
    errors = []
    for seed in range(12):
        x, truth = gaussian(seed, 40, 7)
        units, tails = np.logspace(-1, 1, 7), np.random.default_rng(seed).chisquare(3, (40, 1))
        x, truth = x * units / np.sqrt(tails), truth * np.outer(units, units)
        found = gcvx.estimate(x).covariance, ledoit_wolf(x)[0], np.cov(x.T)
        errors.append([shape_distance(s, truth) for s in found])
    own, shrunk, plain = np.mean(errors, axis=0)
    assert own < 0.4 * shrunk and own < 0.8 * plain


def test_both_scales_are_right_on_gaussian_data():
    ratios = []
    for seed in range(60):
        x, truth = gaussian(seed, 48, 8)
        found = gcvx.estimate(x)
        both = found.covariance, found.rescaled("variance").covariance
        ratios.append([np.mean(np.diag(s) / np.diag(truth)) for s in both])
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.05)


def test_laws():
    base, order = gcvx.estimate(X), np.array([3, 0, 6, 1, 5, 2, 4])
    expected = np.asarray(base.covariance)
    assert distance(gcvx.estimate(X[:, order]).covariance, expected[np.ix_(order, order)]) < 1e-9
    for factor in (-3.0, 1e-100):
        moved = gcvx.estimate(factor * (X + 7))
        assert distance(np.asarray(moved.covariance) / factor**2, expected) < 1e-9
        np.testing.assert_allclose(np.asarray(moved.location) / factor - 7, base.location)
    padded = np.insert(X, [0, 11, 11], np.nan, axis=0)
    deleted = gcvx.estimate(padded, weights=0.3 * np.isfinite(padded[:, 0]))
    assert distance(deleted.covariance, expected) < 1e-9
    assert np.flatnonzero(np.isnan(deleted.row_pvalues)).tolist() == [0, 12, 13]
    assert np.flatnonzero(~np.asarray(deleted.kept)).tolist() == [0, 12, 13]


def on_the_variance_scale(sampled, fitted, n):
    """The rule of docs/method.md."""
    common, bound = np.quantile(sampled / fitted, 0.5, method="lower"), min((2 / n) ** 0.5, 0.25)
    return np.clip(common * fitted, sampled * np.exp(-bound), sampled * np.exp(bound))


@pytest.mark.parametrize("x", [X, pytest.param(WIDE, marks=pytest.mark.slow)], ids=["tall", "wide"])
@pytest.mark.parametrize("make", [gcvx.estimate, lambda x: gcvx.fit(x, alpha="auto")])
def test_members_match_numpy(make, x):
    found = make(x)
    s, q = np.asarray(found.covariance), x.shape[1]
    np.testing.assert_allclose(s @ np.asarray(found.precision), np.eye(q), atol=1e-8)
    assert float(found.logdet) == pytest.approx(np.linalg.slogdet(s)[1])
    np.testing.assert_allclose(found.correlation, s / np.sqrt(np.outer(np.diag(s), np.diag(s))))
    values, vectors = map(np.asarray, found.components(3))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(s)[:-4:-1])
    np.testing.assert_allclose(vectors @ s, values[:, None] * vectors, atol=1e-9 * values[0])
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(3), atol=1e-10)
    risk = found.rescaled("variance")
    sampled, found_variances = x.var(axis=0, ddof=1), np.diag(risk.covariance)
    np.testing.assert_allclose(found_variances, on_the_variance_scale(sampled, np.diag(s), len(x)))
    if len(x) > q:  # With fewer rows the sample variances are too rough to be followed closely.
        ratios = sampled / found_variances
        assert np.all(np.abs(np.log(ratios)) < np.log(1.5)) and abs(np.median(ratios) - 1) < 0.05
    np.testing.assert_allclose(risk.correlation, found.correlation)
    np.testing.assert_allclose(risk.pvalues(x[:3] * 1.1), found.pvalues(x[:3] * 1.1))
    np.testing.assert_array_equal(risk.rescaled("bulk").covariance, s)


def test_the_rule_for_alpha_follows_each_items_live_rows():
    weights = np.arange(40) < np.array([[40], [21]])
    np.testing.assert_allclose(
        gcvx.fit(sample(0, 40, 7), alpha="auto", weights=weights).alpha,
        1.5 * 49 / np.array([39, 20]),
    )
    with pytest.raises(TypeError, match='"auto"'):
        gcvx.fit(X, alpha="best")


@pytest.mark.parametrize(
    "change, status, words",
    [
        (lambda x: x.__setitem__((4, 2), np.nan), Status.INVALID_INPUT, 'row 4.*missing="use"'),
        (lambda x: x.__setitem__(slice(40), x[0]), Status.NO_SOLUTION, "No column varies"),
        (lambda x: x.__imul__(1e200), Status.ILL_CONDITIONED, "beyond float64"),
    ],
)
def test_failures_name_their_cause(change, status, words):
    change(x := X.copy())
    with pytest.raises(FitError, match=words):
        gcvx.estimate(x)
    found = gcvx.estimate(x, throw=False)
    assert found.status == status and np.isnan(found.covariance).all()


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: gcvx.estimate(X, center="mean"), "`center` must be None"),
        (lambda: gcvx.estimate(X, trim=0.5), "below 0.5"),
        (lambda: gcvx.estimate(X, missing=True), '"raise" or "use"'),
        (lambda: gcvx.estimate(X).rescaled("risk"), '"bulk" or "variance"'),
        (lambda: gcvx.estimate(X).components(8), "from 1 to q = 7"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("make", [gcvx.estimate, lambda x: gcvx.fit(x, alpha=1.0)])
def test_saved_and_pickled(tmp_path, make):
    found = make(sample(0, 40, 7)).rescaled("variance")
    gcvx.save(tmp_path / "fit", found)
    for again in gcvx.load(tmp_path / "fit"), pickle.loads(pickle.dumps(found)):
        for name in ("covariance", "row_pvalues", "kept"):
            np.testing.assert_array_equal(getattr(again, name), getattr(found, name))


@pytest.mark.slow
@pytest.mark.parametrize("n, q", [(2, 1), (2, 6), (3, 40), (5, 2)])
def test_tiny_samples(n, q):
    x = np.random.default_rng(0).standard_normal((n, q))
    values = np.linalg.eigvalsh(gcvx.estimate(x).covariance)
    assert values[0] > 0.005 and 0.1 < np.mean(values) / x.var(axis=0, ddof=1).mean() < 10


@pytest.mark.slow
def test_complex_float32_batches_under_jit_equal_single_calls():
    x, truth = gaussian(0, 600, 4, is_complex=True)
    x = x.reshape(2, 300, 4)
    found = jax.jit(lambda x: gcvx.estimate(x, center=0.0))(x.astype(np.complex64))
    assert found.covariance.dtype == np.complex64
    for one, s in zip(x, found.covariance, strict=True):
        assert distance(s, gcvx.estimate(one, center=0.0).covariance) < 1e-3
        assert distance(s, truth) < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(20, 4), (8, 12)])
def test_gradients_match_finite_differences_and_a_failure_has_none(shape):
    x, direction = sample(3, *shape), sample(4, *shape)

    def f(x):
        found = gcvx.estimate(x, throw=False).rescaled("variance")
        return found.logdet + jnp.sum(found.covariance[0]) + found.location[1]

    gradient = jax.jit(jax.grad(f))
    expected = (f(x + 1e-6 * direction) - f(x - 1e-6 * direction)) / 2e-6
    assert np.sum(gradient(x) * direction) == pytest.approx(float(expected), rel=1e-5)
    assert not np.any(gradient(x * np.nan))


@pytest.mark.slow
def test_very_wide_data_need_no_square_array():
    rng = np.random.default_rng(0)
    loading = rng.standard_normal(200_000)
    x = rng.standard_normal((12, 200_000)) + rng.standard_normal((12, 1)) * loading
    found = gcvx.estimate(x).rescaled("variance")
    assert max(leaf.size for leaf in jax.tree.leaves(found)) <= x.size
    assert abs(np.asarray(found.components(1)[1])[0] @ loading) > 0.9 * np.linalg.norm(loading)


def test_the_median_of_a_large_table():
    x, counts = sample(0, 3000, 24), np.arange(3000) % 4
    for table in x, np.c_[x[:, 1:], x[:, 0].round()]:
        found = jax.jit(precise(median))(table, 1.0 * counts[:, None])
        np.testing.assert_array_equal(found, np.median(np.repeat(table, counts, axis=0), axis=0))
