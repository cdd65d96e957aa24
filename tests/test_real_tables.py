"""Default settings on tables as they come: mixed units, ties, copies, order and gaps.

Most tests use 161 to 192 rows of 5 to 8 columns, which share their compiled programs.
"""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import median_abs_deviation, norm, poisson

import gcvx
from gcvx import FitError, Status, losses, penalties
from gcvx._tables import completion
from gcvx.cli import main
from gcvx.sklearn import RobustCovariance, RobustCovarianceCV

from .helpers import distance, normal, shape_distance, shared_file

N = 190


def chain(q, r=0.6):
    return r ** np.abs(np.arange(q)[:, None] - np.arange(q))


def rows(seed, n=N, q=8, r=0.6):
    return np.random.default_rng(seed).standard_normal((n, q)) @ np.linalg.cholesky(chain(q, r)).T


def assert_variances(fit, x, factor):
    ratios = np.diag(fit.covariance) / np.nanvar(x, axis=0, ddof=1)
    assert np.all((1 / factor < ratios) & (ratios < factor)), ratios


# The automatic target.


@pytest.mark.parametrize(
    "units", [np.logspace(-20, 9, 8), [1] * 7 + [300], [0.02] + [1] * 7, [1, 1e-7] * 4]
)
def test_the_default_penalty_suits_any_units(units):
    x = rows(0) * units
    assert_variances(gcvx.fit(x, alpha="auto"), x, 1.6)
    assert_variances(gcvx.estimate(x), x, 1.3)


def test_on_one_scale_the_automatic_target_is_the_identity():
    for seed in range(20):
        x = 1e-5 * rows(seed) * np.linspace(1, 1.5, 8)
        np.testing.assert_array_equal(penalties.KL("auto").bind(x).target, 1)


def test_the_automatic_target_is_measured_about_a_known_centre():
    x = rows(0) + np.r_[1000, np.zeros(7)]
    found = gcvx.fit(x, alpha="auto", center=0.0)
    ratios = np.diag(found.covariance) / np.mean(x**2, axis=0)
    assert np.all((ratios > 0.5) & (ratios < 2))
    objective = gcvx.objective(x, alpha=found.alpha)
    assert np.linalg.norm(objective.gradient(factor=np.linalg.cholesky(found.scatter))) < 1e-6


@pytest.mark.parametrize("name", ["auto", "diagonal"])
def test_a_tied_column_has_its_own_variance_in_a_target(name):
    x = 1e4 * rows(0)
    x[:, 0], x[:, 1] = x[:, 0] > 1.5e4, np.arange(N) % 2
    target = penalties.KL(name).bind(x).target
    relative = (target / x.var(axis=0))[:2] / np.median(target / x.var(axis=0))
    assert np.all((relative > 0.5) & (relative < 2))


def test_one_outlier_does_not_set_the_step_of_a_balanced_indicator():
    x = np.c_[rows(0, q=7), np.arange(N) % 2]
    y = x.copy()
    y[3, 7] = 999  # in place of a 1, so that the median stays 1/2
    for method in gcvx.estimate, lambda a: gcvx.fit(a, alpha=1.0):
        assert 0.9 < method(y).covariance[7, 7] / method(x).covariance[7, 7] < 1.1


def test_an_indicator_keeps_its_variance_about_a_centre_near_its_mode():
    x = np.c_[rows(0, q=7), np.arange(N) % 40 == 0]
    assert_variances(gcvx.estimate(x, center=x.mean(axis=0)), x, 1.3)


def test_a_constant_column_gets_a_tiny_variance_and_leaves_the_others_alone():
    x = rows(0, q=7) * np.logspace(-6, 3, 7)
    found = np.asarray(gcvx.estimate(np.c_[x, np.full(N, 5.0)]).covariance)
    assert distance(found[:7, :7], gcvx.estimate(x).covariance) < 1e-8 and not found[7, :7].any()
    for s in found, gcvx.fit(np.c_[x, np.full(N, 5.0)], alpha="auto").covariance:
        assert 0 < s[7, 7] < 1e-8 * s[0, 0]


@pytest.mark.filterwarnings("ignore:.*is repeated")
@pytest.mark.slow
def test_the_rule_counts_few_repeated_rows_once():
    x, counts = rows(0, 6, 8), np.array([4, 3, 1, 2, 3, 3])
    expected = 1.5 * 64 / (counts.sum() ** 2 / np.sum(counts**2) - 1)
    for y, weights in (x, counts), (np.repeat(x, counts, axis=0), None):
        assert float(gcvx.fit(y, alpha="auto", weights=weights).alpha) == pytest.approx(expected)
        assert RobustCovariance().fit(y, sample_weight=weights).alpha_ == pytest.approx(expected)


def test_targets_of_two_kinds_add():
    x, loss = rows(0) * np.logspace(0, 3, 8), losses.StudentT(4)
    penalty = penalties.Sphericity("auto") + penalties.Sphericity("diagonal")
    named, bound = (gcvx.fit(x, loss, p, 1.0).scatter for p in (penalty, penalty.bind(x)))
    assert distance(named, bound) < 1e-7


# `estimate`.


@pytest.mark.parametrize("r", [0.99, 0.9999, 1 - 1e-8])
def test_highly_correlated_rows_keep_their_variance(r):
    x = rows(1, r=r)
    found = gcvx.estimate(x)
    assert_variances(found, x, 1.15)
    assert shape_distance(found.covariance, chain(8, r)) < 0.8


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_dependent_columns_keep_their_variance(rank):
    x = rows(1, q=rank) @ np.random.default_rng(rank).standard_normal((rank, 8))
    assert_variances(gcvx.estimate(x), x, 1.15)


def test_rows_at_the_centre_do_not_blunt_the_pvalues():
    x, new = _tied_tables()["weekends"], 1.5 * rows(9)
    found, expected = (gcvx.estimate(x, weights=w).pvalues(new) for w in (None, x[:, 0] != 0))
    assert abs(np.mean(found < 0.025) - np.mean(expected < 0.025)) < 0.08


def test_rows_that_are_wild_in_thin_directions_are_given_little_weight():
    x = rows(1, r=0.9999)
    x[::38] += 0.2 * np.random.default_rng(0).standard_normal((5, 8))
    found, truth = gcvx.estimate(x), chain(8, 0.9999)
    assert shape_distance(found.covariance, truth) < 0.5 * shape_distance(np.cov(x.T), truth)
    assert np.max(found.robust_weights[::38]) < 0.1


def _tied_tables():
    z, rng = rows(2), np.random.default_rng(2)
    return {
        "indicators beside large columns": np.c_[z[:, :3] > [1.8, 1, 0], 1e6 * z[:, 3:]],
        "indicators alone": 1.0 * (z > 1.2),
        "one of each level": np.c_[np.eye(4)[rng.integers(0, 4, N)], z[:, 4:]],
        "one row in a level": np.c_[np.arange(N) == 17, z[:, 1:]],
        "rainfall": np.c_[np.maximum(z[:, :4] - 0.5, 0), 1e-4 * z[:, 4:]],
        "counts": 1.0 * poisson.ppf(norm.cdf(z), 0.6),
        "rounded": 20 + np.round(0.5 * z),
        "weekends": z * (np.arange(N) % 7 < 5)[:, None],
        "mostly closed": z * (np.arange(N) % 7 < 2)[:, None],
    }


@pytest.mark.parametrize("trim", [0, 0.3])
@pytest.mark.parametrize("name", _tied_tables())
def test_tied_columns_keep_their_variances_and_correlations(name, trim):
    x = _tied_tables()[name]
    found = gcvx.estimate(x, trim=trim)
    assert_variances(found, x, 1.5)
    assert np.abs(found.correlation - np.corrcoef(x.T)).max() < 0.17


@pytest.mark.parametrize("zeros", [80, 90, 94, 95, 96])
@pytest.mark.parametrize("origin, unit", [(0, 1), (0.1, -3)])
def test_a_tied_value_beside_the_median_keeps_its_columns_variance(zeros, origin, unit):
    rng, x = np.random.default_rng(0), rows(0)
    amounts = rng.exponential(size=N) * np.where(np.arange(N) >= N - 3, -1, 1)
    x[:, 0] = origin + unit * rng.permutation(np.where(np.arange(N) < zeros - 3, 0, amounts))
    x[:, 1] = origin + unit * rng.permutation(np.where(np.arange(N) < zeros, 0, abs(amounts)))
    assert_variances(gcvx.estimate(x), x, 1.3)
    ratios = (penalties.KL("diagonal").bind(x).target / x.var(0))[:2]
    assert np.all((ratios > 0.8) & (ratios < 1.01))


def test_a_rare_level_does_not_hide_the_thin_directions():
    x = np.c_[rows(1, q=6, r=0.9999), np.arange(N) == 17, np.arange(N) % 90 == 5]
    assert shape_distance(gcvx.estimate(x).covariance[:6, :6], chain(6, 0.9999)) < 0.8


def test_a_wild_value_in_a_tied_column_is_clipped_and_flagged():
    x = _tied_tables()["indicators beside large columns"]
    x[5, 1] = -9999
    found, clipped = gcvx.estimate(x), np.maximum(x[:, 1], -1)
    assert found.covariance[1, 1] == pytest.approx(clipped.var(), rel=0.15)
    assert found.row_pvalues[5] < 1e-9


def test_copies_of_rows_change_nothing():
    x = rows(3, 24, 8)
    once = gcvx.estimate(x).covariance
    for order in np.repeat(np.arange(24), 8), np.tile(np.arange(24), 8):
        found = gcvx.estimate(x[order]).covariance
        assert shape_distance(found, once) < 1e-8 and distance(found, once) < 0.01


def test_sorted_rows_do_as_well_as_shuffled_ones():
    errors = []
    for seed in range(8):
        x = rows(seed)
        ordered = x[np.argsort(x[:, -1] - 0.6 * x[:, -2])]
        errors.append([shape_distance(gcvx.estimate(y).covariance, chain(8)) for y in (ordered, x)])
    assert np.divide(*np.mean(errors, axis=0)) < 1.1


@pytest.mark.slow
def test_directions_too_thin_for_single_precision_cost_no_variance():
    x = rows(1, r=1 - 1e-7)
    assert_variances(gcvx.estimate(x.astype(np.float32)), x, 1.15)


@pytest.mark.slow
def test_complex_and_single_precision_tables_with_ties():
    x = normal(np.random.default_rng(0), (N, 4), True) * [1e-12, 1, 1e9, 1]
    x[:, 3] *= np.arange(N) % 10 == 0
    assert_variances(gcvx.estimate(x.astype(np.complex64)), x, 1.3)


# Gaps.


@pytest.mark.slow
@pytest.mark.parametrize("start", [100, 160])
def test_a_short_history_keeps_its_close_tie_to_another_column(start):
    x = rows(4)
    x[:, 0] = 1e3 * (x[:, 1] - x[:, 5] + 0.01 * x[:, 0])
    hedge = np.array([1e-3, -1, 0, 0, 0, 1, 0, 0])
    risk, x[:start, 0] = np.var(x @ hedge), np.nan
    assert 0.4 < hedge @ gcvx.estimate(x, missing="use").covariance @ hedge / risk < 2.5


@pytest.mark.slow
def test_gaps_that_depend_on_other_columns_leave_no_bias():
    x = rows(5, 1500, 3, 0.9)
    x[x[:, 0] + x[:, 2] < 0.5, 1] = np.nan
    found = gcvx.estimate(x, missing="use")
    assert np.abs(found.location).max() < 0.1 and distance(found.covariance, chain(3, 0.9)) < 0.25


@pytest.mark.slow
def test_gaps_beside_tied_and_constant_columns():
    x = _tied_tables()["indicators beside large columns"]
    x[:, 7], x[np.random.default_rng(0).random(x.shape) < 0.15] = 1, np.nan
    found = np.diag(gcvx.estimate(x, missing="use").covariance)
    np.testing.assert_allclose(found, np.nanvar(x, axis=0), rtol=0.3, atol=1e-9)


@pytest.mark.slow
def test_gaps_that_could_not_be_filled_are_reported(monkeypatch):
    x = rows(4, 30, 3)
    x[:20, 1] = np.nan
    monkeypatch.setattr(completion, "MAX_ROUNDS", 2)
    with pytest.raises(FitError, match="did not converge.*column 1, with 10 values"):
        gcvx.estimate(x, missing="use")
    found = gcvx.estimate(x, missing="use", throw=False)
    assert found.status == Status.MAX_STEPS and np.isfinite(found.covariance).all()


# Real tables.

TABLES = [
    "wine",
    "topgear",
    "octane",
    "annthyroid",
    "pageblocks",
    "yeast",
    "pima",
    "cardio",
    "breastw",
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gcvx.FitWarning")
@pytest.mark.parametrize("name", TABLES)
def test_every_default_gives_variances_that_the_columns_have(name, tmp_path):
    if name in TABLES[:3]:
        x = pd.read_csv(shared_file(f"{name}.csv")).select_dtypes("number").to_numpy(float)
    else:
        x = np.load(shared_file("ordinary.npz"))[name].astype(float)
    gaps = {"missing": "use"} if np.isnan(x).any() else {}
    flags = ["--missing", "use"] * bool(gaps)
    pd.DataFrame(x).add_prefix("c").to_csv(tmp_path / "x.csv", index=False)
    assert not main(["fit", str(tmp_path / "x.csv"), "--output", str(tmp_path / "s.npy"), *flags])
    found = [gcvx.estimate(x, **gaps).covariance, np.load(tmp_path / "s.npy")]
    found += [make(**gaps).fit(x).covariance_ for make in (RobustCovariance, RobustCovarianceCV)]
    variances = np.diagonal(found, 0, 1, 2)
    robust = median_abs_deviation(x, scale="normal", nan_policy="omit") ** 2
    assert np.all((robust / 5 < variances) & (variances < 3 * np.nanvar(x, axis=0, ddof=1)))
