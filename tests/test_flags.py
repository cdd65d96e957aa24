"""P-values and flags keep their level on awkward rows, and plain faults are found."""

import jax
import numpy as np
import pytest
import scipy.stats
from scipy.signal import lfilter
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

import gcvx
from gcvx._base.autodiff import precise
from gcvx._estimation.law import DistanceLaw, Distances, fitted_law
from gcvx.sklearn import OutlierDetector

from .helpers import distance, shared_file

N, Q = 120, 8


def gaussian(rng, n=N, q=Q):
    return rng.standard_normal((n, q))


def flagged(x, new, **options):
    return np.mean(OutlierDetector(**options).fit(x).predict(new) < 0)


def false_alarms(draw, n=N, samples=10, **options):
    """The new rows are the last 500, and so far from the sample in time."""
    rng = np.random.default_rng(0)
    tables = (draw(rng, n + 700) for _ in range(samples))
    return np.mean([flagged(x[:n], x[-500:], **options) for x in tables])


@pytest.mark.parametrize("a, b", [(0.5, 0.5), (0.5, 1e4), (4, 1.5), (4, 1e5), (1e4, 2)])
def test_the_tail_is_that_of_the_f_law(a, b):
    levels = np.array([0.99, 0.7, 0.5, 0.4, 0.3, 0.025, 1e-3, 1e-9])
    rows = Distances(np.log(scipy.stats.f.isf(levels, 2 * a, 2 * b)), a)
    found = scipy.stats.norm.sf(DistanceLaw(0.0, 1.0, b).scores(rows))
    # The saddlepoint's error is that of Stirling's formula.
    np.testing.assert_allclose(found, levels, rtol=(1 / a + 1 / b) / 12 + 0.01)


@jax.jit
@precise
def law_of(s, start):
    rows = Distances.of(jax.numpy.log(s), np.array(12), False)
    return fitted_law(rows, np.full(len(s), 1 / len(s)), float(len(s)), start, 1.0)


@pytest.mark.parametrize("d, df, outliers", [(12, 3, 0), (3, 10, 0), (12, 20, 6000)])
def test_the_law_recovers_its_parameters_beside_outliers(d, df, outliers):
    s = 12 * 5 * np.random.default_rng(0).f(d, df, 20_000)
    s[:outliers] *= 1e3
    law, covered = law_of(s, 0.6)
    np.testing.assert_allclose([np.exp(law[0]), 12 * law[1], 2 * law[2]], [5, d, df], rtol=0.15)
    assert not covered[:outliers].any() and np.mean(covered[outliers:]) > 0.999


LAWS = {
    "Cauchy": lambda rng, n: gaussian(rng, n) / np.abs(gaussian(rng, n, 1)),
    "Laplace": lambda rng, n: gaussian(rng, n) * np.sqrt(rng.exponential(size=(n, 1))),
    "lognormal": lambda rng, n: np.exp(0.7 * gaussian(rng, n)),
    "uniform": lambda rng, n: rng.random((n, Q)),
    "rank two": lambda rng, n: gaussian(rng, n, 2) @ gaussian(rng, 2),
    "counts": lambda rng, n: rng.poisson(np.logspace(-1, 1, Q), (n, Q)).astype(float),
}


@pytest.mark.parametrize("trim", [pytest.param(0.0, marks=pytest.mark.slow), 0.4])
@pytest.mark.parametrize("law", LAWS)
def test_the_level_holds_under_any_law(law, trim):
    # No F law has a bounded tail, so uniform rows are flagged less often.
    assert (
        0.005 * (law != "uniform") < false_alarms(LAWS[law], trim=trim) < (0.055 if trim else 0.04)
    )


def test_a_new_rows_pvalue_is_at_least_the_share_that_lies_farther_out():
    rng = np.random.default_rng(0)
    # No F law has this second mode.
    x, new = (gaussian(rng) * np.where(np.arange(N) % 6, 1, 30)[:, None] for _ in range(2))
    fit = gcvx.estimate(x)
    farther = np.exp(fit._record.logs) > np.asarray(fit.mahalanobis(new))[:, None]
    assert np.all(fit.pvalues(new) >= farther.mean(axis=1) - 1e-12)


def test_wild_rows_do_not_mask_each_other_without_trimming():
    x = gaussian(np.random.default_rng(0))
    x[:6] *= 1e4
    pvalues = np.asarray(gcvx.estimate(x).row_pvalues)
    assert pvalues[:6].max() < 1e-6 and np.mean(pvalues[6:] < 0.025) < 0.05


def test_outliers_beside_heavy_tails_are_found():
    rng = np.random.default_rng(0)
    x = gaussian(rng) / np.sqrt(rng.chisquare(5, (N, 1)) / 5)
    x[:20] += 6
    pvalues = OutlierDetector().fit(x).pvalues_
    assert pvalues[:20].max() < 0.025 and np.mean(pvalues[20:] < 0.025) < 0.05


@pytest.mark.slow
def test_a_second_regime_does_not_hide_a_cluster_beyond_it():
    x = gaussian(np.random.default_rng(0), 700)
    x[:180, 0] = 7 + 2 * x[:180, 0]
    x[-75:, 1] += 17
    assert not OutlierDetector(cells=False).fit(x).support_[-75:].any()
    model = OutlierDetector().fit(x)  # it leaves out the one wrong cell, and keeps the others
    assert model.bad_cells_[-75:, 1].all() and (model.predict(x[-75:]) == -1).all()


def test_a_broken_identity_is_found_though_a_fifth_of_the_rows_break_it():
    x = gaussian(np.random.default_rng(0)) * np.logspace(0, 3, Q)
    x[:, 3] = x[:, 2] - 2 * x[:, 1]
    x[:24, 3] += 0.1
    model = OutlierDetector().fit(x)
    assert model.pvalues_[:24].max() < 1e-6 and model.support_[24:].mean() > 0.95


def test_a_setpoint_that_jumps_is_left_out_and_a_rare_level_is_not():
    rng = np.random.default_rng(0)
    x = gaussian(rng)
    x[:, 0], x[:, 1] = 50 + 0.1 * np.round(0.6 * x[:, 0]), np.arange(N) % 30 == 29
    x[:10, 0] = 20
    for cells in True, False:
        model = OutlierDetector(cells=cells).fit(x)
        left_out = model.bad_cells_[:, 0] if cells else ~model.support_
        assert left_out[:10].all() and model.pvalues_[:10].max() < 1e-6
        assert model.support_[29::30].all() and model.covariance_[0, 0] < 0.01


def test_jumps_that_outnumber_a_gauges_flickers_are_found():
    x = gaussian(np.random.default_rng(0))
    x[:, :2], x[::15, 0], x[50:60, 0] = 20, 20.1, 2000
    x[5, 1], x[7, 1] = 25, 2000
    pvalues = OutlierDetector().fit(x).pvalues_
    assert pvalues[np.r_[5, 7, 50:60]].max() < 0.025


def test_ratings_with_one_column_that_is_not_tied():
    rng = np.random.default_rng(0)
    x = np.clip(np.round(4 + 0.8 * gaussian(rng, 240, 1) + 0.4 * gaussian(rng, 240)), 1, 5)
    assert OutlierDetector().fit(x[:N]).support_.mean() > 0.95


def test_a_new_level_is_as_rare_as_new_levels_have_been():
    x = gaussian(np.random.default_rng(0))
    x[:, 1:] = 0
    new = np.eye(2, Q) * [50, 1, *[0] * (Q - 2)]
    assert np.all(OutlierDetector(trim=0).fit(x).pvalues(new) < 1e-6)
    x[:, 2:] = np.eye(N, Q - 2)
    far, novel = OutlierDetector(trim=0).fit(x).pvalues(new)
    assert far < 0.01 and novel == pytest.approx((Q - 2) / N)


@pytest.mark.slow
def test_wide_sparse_rows_against_a_reference():
    assert false_alarms(lambda rng, n: 1.0 * (rng.random((n, 60)) < 0.05), 48, trim=0.0) < 0.05


@pytest.mark.slow
def test_new_rows_with_gaps_beside_an_exact_relation():
    def draw(rng, n):
        x = gaussian(rng, n)
        x[:, -1], x[N:, :3] = x[:, :-1].sum(axis=1), np.nan
        return x

    assert false_alarms(draw, trim=0.0, missing="use") < 0.05


def test_a_table_of_ratings_with_one_typing_error():
    x = np.clip(np.round(3 + 0.7 * gaussian(np.random.default_rng(0))), 1, 5)
    x[11, 4] = 33
    model = OutlierDetector().fit(x)
    assert np.argwhere(model.bad_cells_).tolist() == [[11, 4]] and model.pvalues_[11] < 1e-6
    assert np.flatnonzero(~OutlierDetector(cells=False).fit(x).support_).tolist() == [11]
    assert np.mean(model.pvalues_ < 0.025) < 0.05


@pytest.mark.parametrize("offset, is_outlying", [(1, False), (9, True)])
def test_trimming_does_not_collapse_onto_a_stuck_reading(offset, is_outlying):
    x = gaussian(np.random.default_rng(0))
    x[::3] = offset * np.resize([1, -1], Q)
    kept = OutlierDetector().fit(x).support_
    assert np.all(kept[::3] != is_outlying) and np.delete(kept, np.s_[::3]).mean() > 0.95


def test_no_more_than_the_share_is_trimmed():
    x = gaussian(np.random.default_rng(0))
    x[::3] = 9
    assert OutlierDetector(trim=0.2).fit(x).support_.mean() >= 0.8


def test_weights_delete_rows_which_are_then_judged_as_new():
    x, weights = gaussian(np.random.default_rng(0)), np.arange(N) >= 3
    x[0], x[1] = np.nan, 9
    model, plain = OutlierDetector().fit(x, sample_weight=0.3 * weights), OutlierDetector()
    assert distance(model.covariance_, plain.fit(x[3:]).covariance_) < 1e-9
    np.testing.assert_allclose(model.pvalues_, np.r_[np.nan, plain.pvalues(x[1:])], rtol=1e-6)
    np.testing.assert_allclose(model.pvalues(0 * x[2:3]), plain.pvalues(0 * x[2:3]), rtol=1e-6)
    assert model.fit_predict(x[1:], sample_weight=weights[1:])[0] == -1


def test_a_training_row_keeps_its_pvalue_through_float32():
    x = gaussian(np.random.default_rng(0))
    for fitted, passed in (x, x.astype(np.float32)), (x.astype(np.float32), x):
        model = OutlierDetector().fit(fitted)
        np.testing.assert_array_equal(model.pvalues(passed), model.pvalues_)
    # These rows are all equal in float32, and yet differ.
    model = OutlierDetector().fit(1e9 + x)
    np.testing.assert_array_equal(model.pvalues(1e9 + x), model.pvalues_)
    assert np.ptp(model.pvalues_) > 0.9 and model.pvalues(np.full((1, Q), 1e9 + 20)) < 1e-6


@pytest.mark.slow
def test_float32_gives_the_same_flags():
    x = LAWS["counts"](np.random.default_rng(0), N)
    x[:10] += 20
    double, single = (gcvx.estimate(x.astype(t), trim=0.4) for t in (np.float64, np.float32))
    np.testing.assert_array_equal(single.kept, double.kept)
    found = single.pvalues(x.astype(np.float32))
    assert found.dtype == single.row_pvalues.dtype == np.float32
    np.testing.assert_allclose(single.row_pvalues, double.row_pvalues, atol=0.01)
    np.testing.assert_allclose(found, double.pvalues(x), atol=0.01)


def series(numerator, denominator):
    return lambda rng, n: lfilter(numerator, denominator, gaussian(rng, n + 100, 32), axis=0)[100:]


DEPENDENT = {
    "moving average": series(np.ones(8), [1]),
    "oscillation": series([1], [1, -1.5, 0.8]),
    "alternation": series([1], [1, 0.85]),
    "held readings": lambda rng, n: np.repeat(gaussian(rng, n, 32), 4, axis=0)[:n],
    "pasted twice": lambda rng, n: gaussian(rng, n, 32)[np.r_[:32, :32, 64:n]],
}


@pytest.mark.slow
@pytest.mark.parametrize("trim", [0.0, 0.4])
@pytest.mark.parametrize("kind", DEPENDENT)
def test_copies_and_neighbours_are_held_out(kind, trim):
    assert false_alarms(DEPENDENT[kind], 64, trim=trim) < 0.07


@pytest.mark.slow
def test_a_series_keeps_the_variance_of_its_sample():
    x = np.cumsum(gaussian(np.random.default_rng(0)), axis=0)
    for rows in x, np.sort(x[:, :1], axis=0):
        ratios = np.diag(gcvx.estimate(rows).covariance) / rows.var(axis=0)
        assert 0.7 < np.exp(np.mean(np.log(ratios))) < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("n, q", [(8, 1), (10, 4), (16, 3), (14, 30)])
def test_the_selection_in_a_small_sample_is_allowed_for(n, q):
    assert false_alarms(lambda rng, m: gaussian(rng, m, q), n, 60) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.01, 0.001])
@pytest.mark.parametrize("law", ["Cauchy", "lognormal", "uniform"])
def test_small_levels_hold_against_a_large_reference(law, level):
    n, x = round(10 / level), LAWS[law](np.random.default_rng(0), round(110 / level))
    assert flagged(x[:n], x[n:], level=level, trim=0.0) <= 2 * level


def on_shuffles(x, n, times=12, **options):
    shuffles = (np.random.default_rng(seed).permutation(x) for seed in range(times))
    return np.mean([flagged(rows[:n], rows[n:], **options) for rows in shuffles])


@pytest.mark.slow
@pytest.mark.parametrize("load", [load_wine, load_diabetes, load_breast_cancer])
def test_real_tables_as_their_own_reference(load):
    assert on_shuffles(load().data, N, 60, trim=0.0) < 0.04


@pytest.mark.slow
def test_rows_that_are_labelled_ordinary():
    for x in np.load(shared_file("ordinary.npz")).values():
        assert on_shuffles(x, 190) < 0.07
        assert len(x) <= 1000 or on_shuffles(x, 1000, trim=0.0, level=0.01) <= 0.02


@pytest.mark.slow
def test_the_derivative_of_a_pvalue_follows_the_law():
    rng = np.random.default_rng(0)
    x, direction, far = gaussian(rng, 40, 3), gaussian(rng, 40, 3), np.full((1, 3), 4.0)

    def f(x):
        return jax.numpy.log(gcvx.fit(x, alpha=1.0, tol=1e-12).pvalues(far)[0])

    expected = (f(x + 1e-5 * direction) - f(x - 1e-5 * direction)) / 2e-5
    assert np.sum(jax.jit(jax.grad(f))(x) * direction) == pytest.approx(float(expected), rel=1e-3)
