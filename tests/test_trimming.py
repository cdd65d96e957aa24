"""`trim=` and p-values."""

import jax
import numpy as np
import pytest
import scipy.stats
from scipy.signal import lfilter
from sklearn.covariance import MinCovDet
from sklearn.metrics import roc_auc_score

import gcvx
from gcvx import FitError

from .helpers import distance, normal, random_factor, sample, shared_data, shared_file


def clustered(seed, n=40, q=7, bad=8, is_complex=False):
    """The first rows lie in one tight cluster."""
    rng = np.random.default_rng(seed)
    z = normal(rng, (n, q), is_complex)
    z[:bad] = 5 + 0.1 * z[:bad]
    return z @ random_factor(rng, q, is_complex).T


X = clustered(0)


def test_a_tight_cluster_is_trimmed_and_the_rest_taken_back():
    kept = np.array([gcvx.estimate(clustered(seed), trim=0.4).kept for seed in range(10)])
    assert not kept[:, :8].any() and kept[:, 8:].mean() > 0.97


@pytest.mark.parametrize("bad, shift", [(57, 2.5), (70, 3.0)])
def test_a_second_mode_does_not_pass_for_a_heavy_tail(bad, shift):
    x = np.random.default_rng(0).standard_normal((20, 190, 8))
    x[:, :bad] += shift
    kept = np.array([gcvx.estimate(rows, trim=0.4).kept for rows in x])
    assert kept[:, :bad].mean() < 0.02 and kept[:, bad:].mean() > 0.98


@pytest.mark.parametrize("shift", [10, 35, 1e4])
@pytest.mark.parametrize("signs", [[1], [1, -1]])
def test_far_clusters_beside_heavy_tails_are_trimmed(shift, signs):
    rng = np.random.default_rng(0)
    for _ in range(6):
        x = rng.standard_normal((190, 8)) / np.sqrt(rng.chisquare(3, (190, 1)) / 3)
        x[:56] += shift * rng.choice(signs, (56, 1))
        kept = np.asarray(gcvx.estimate(x, trim=0.4).kept)
        assert kept[:56].sum() <= 1 and kept[56:].mean() > 0.9


def test_a_tail_over_several_decades_is_taken_back():
    rng, kept = np.random.default_rng(0), []
    for _ in range(10):
        x = np.c_[rng.lognormal(0, 2, 190), rng.standard_normal((190, 7))]
        kept.append(np.mean(gcvx.estimate(x, trim=0.4).kept))
    assert np.mean(kept) > 0.92


@pytest.mark.slow
def test_the_neighbours_of_a_series_are_no_cluster():
    noise = np.random.default_rng(0).standard_normal((24, 160, 40))
    series = lfilter([1], [1, -0.9], noise, axis=1)[:, 100:]
    assert np.mean([gcvx.estimate(x, trim=0.4).kept for x in series]) > 0.97


def test_a_skewed_tail_and_the_last_level_of_a_rating_are_no_second_mode():
    rng = np.random.default_rng(0)
    for _ in range(10):
        x = rng.standard_normal((190, 8))
        x[:, 0], x[:, 1] = rng.exponential(size=190), rng.choice(4, 190, p=[0.3, 0.3, 0.2, 0.2])
        assert np.mean(gcvx.estimate(x, trim=0.4).kept) > 0.93


@pytest.mark.slow
def test_the_result_is_that_of_the_kept_rows_and_judges_the_others():
    for make in gcvx.estimate, lambda x, **more: gcvx.fit(x, alpha="auto", **more):
        found = make(X, trim=0.4)
        plain = make(X, weights=np.asarray(found.kept))
        assert distance(found.covariance, plain.covariance) < 1e-9
        # The law of a trimmed fit also allows for its own tail among the trimmed rows.
        np.testing.assert_allclose(found.row_pvalues[:8], plain.pvalues(X[:8]), rtol=1e-5)
        assert np.max(found.row_pvalues[:8]) < 1e-4


def test_weight_zero_is_deletion_and_invalid_rows_are_not_hidden():
    x = np.insert(X, 20, np.nan, axis=0)
    found = gcvx.estimate(x, weights=np.arange(41) != 20, trim=0.4)
    assert distance(found.covariance, gcvx.estimate(X, trim=0.4).covariance) < 1e-9
    with pytest.raises(FitError, match="row 20"):
        gcvx.estimate(x, trim=0.4)


def test_wild_rows_do_not_overflow():
    x = X.copy()
    x[:8] *= 1e250
    found = gcvx.estimate(x, trim=0.4)
    assert distance(found.covariance, gcvx.estimate(X, trim=0.4).covariance) < 0.5
    assert np.all(found.row_pvalues[:8] < 1e-100)


def test_constant_and_binary_columns_and_equal_rows():
    x = X.copy()
    x[:, 0], x[:, 1] = 2.0, np.arange(40) % 4 == 0
    found = gcvx.estimate(x, trim=0.4)
    flagged = np.asarray(found.row_pvalues) < 0.01
    assert flagged[:8].all() and flagged[8:].sum() <= 1
    x[15:] = x[15]
    assert np.all(gcvx.estimate(x, trim=0.4).kept[15:])


def test_outliers_in_a_thin_direction_are_trimmed():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((48, 1)) + 1e-3 * rng.standard_normal((48, 5))
    x[:6, 2] += 0.03
    kept = np.asarray(gcvx.estimate(x, trim=0.25).kept)
    assert not kept[:6].any() and kept[6:].mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("n, q", [(70, 25), (500, 10), (40, 100)])
def test_clean_rows_are_flagged_at_the_level(n, q):
    rng, rates = np.random.default_rng(0), []
    for _ in range(40):
        rows = rng.standard_normal((n + 300, q)) @ random_factor(rng, q).T
        found = gcvx.estimate(rows[:n], trim=0.4)
        both = found.row_pvalues, found.pvalues(rows[n:])
        rates.append([np.mean(np.asarray(p) < 0.025) for p in both])
    assert np.all((np.mean(rates, axis=0) > 0.015) & (np.mean(rates, axis=0) < 0.04))


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [True, False])
def test_with_many_rows_the_pvalues_are_chi_squared_ones(is_complex):
    x = normal(np.random.default_rng(0), (4000, 6), is_complex)
    parts = 1 + is_complex
    expected = scipy.stats.chi2.sf(parts * np.sum(np.abs(x) ** 2, axis=1), 6 * parts)
    np.testing.assert_allclose(gcvx.fit(x).row_pvalues, expected, atol=0.08)


@pytest.mark.slow
def test_paths_and_cross_validation_use_the_kept_rows():
    kept, alphas = np.asarray(gcvx.estimate(X, trim=0.4).kept), [0.1, 1.0, 10.0]
    found = gcvx.path(X, alphas=alphas, trim=0.4)
    np.testing.assert_allclose(found.scatter, gcvx.path(X, alphas=alphas, weights=kept).scatter)
    assert np.max(found.row_pvalues[:, :8]) < 1e-3
    cv = gcvx.cross_validate(X, folds=4, trim=0.4)
    np.testing.assert_allclose(cv.scores, gcvx.cross_validate(X, folds=4, weights=kept).scores)
    np.testing.assert_array_equal(cv.fit.kept, kept)


@pytest.mark.slow
def test_wide_complex_rows_under_jit_and_vmap():
    x = np.stack([clustered(seed, 20, 30, 4, is_complex=True) for seed in range(2)])
    found = jax.jit(jax.vmap(lambda x: gcvx.estimate(x, trim=0.3)))(x.astype(np.complex64))
    assert not np.any(found.kept[:, :4]) and np.mean(found.kept[:, 4:]) > 0.9
    assert np.max(found.row_pvalues[:, :4]) < 1e-4


@pytest.mark.slow
def test_derivatives_hold_the_kept_rows_fixed():
    def f(x):
        return gcvx.fit(x, alpha=1.0, trim=0.4, tol=1e-12).logdet

    gradient, direction = np.asarray(jax.jit(jax.grad(f))(X)), sample(1, 40, 7)
    expected = (f(X + 1e-6 * direction) - f(X - 1e-6 * direction)) / 2e-6
    assert np.sum(gradient * direction) == pytest.approx(float(expected), rel=1e-5)
    assert not gradient[:8].any()


@pytest.mark.slow
def test_the_adulterated_spectra_rank_first():
    found = gcvx.estimate(shared_data("octane.csv"), trim=0.4)
    assert sorted(np.argsort(found.row_pvalues)[:6]) == [24, 25, 35, 36, 37, 38]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # the data have constant columns and repeated rows
def test_labelled_sets_beside_the_minimum_covariance_determinant():
    sets, gains = np.load(shared_file("outliers.npz")), []
    for name in ("hbk", "philips", "wine", "ionosphere", "cardio"):
        x, labels = sets[name], sets[f"{name}_outlier"]
        own = roc_auc_score(labels, -np.asarray(gcvx.estimate(x, trim=0.4).row_pvalues))
        gains.append(own - roc_auc_score(labels, MinCovDet(random_state=0).fit(x).mahalanobis(x)))
        assert name != "hbk" or own == 1
    assert np.mean(gains) >= -0.01
