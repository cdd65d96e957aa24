"""Rounding, order, units and common levels change nothing that they should not."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from sklearn.covariance import ledoit_wolf

import gcvx
from gcvx._base.autodiff import precise
from gcvx._base.copies import is_coarse
from gcvx._base.summary import Summary
from gcvx.sklearn import OutlierDetector, RobustCovariance

from .helpers import distance, shape_distance, shared_file
from .test_real_tables import chain, rows

N = 190


def computed(rng, amounts):
    """The same amounts, as a total less the rest."""
    fee, tax = rng.uniform(1, 900, (2, len(amounts))).round(2)
    return (fee + tax + amounts).round(2) - fee - tax


LEVELS = {
    "a computed indicator": lambda rng, z: computed(rng, z > 1.5),
    "computed refunds": lambda rng, z: computed(rng, np.minimum(30 * z + 20, 0).round(2)),
    "package sizes": lambda rng, z: rng.choice([1, 6, 500], len(z), p=[0.35, 0.4, 0.25]),
    "a far minority": lambda rng, z: rng.choice([0, 2, 1000], len(z), p=[0.6, 0.22, 0.18]),
    "0 for none": lambda rng, z: (rng.random(len(z)) > 0.25) * (170 + 8 * z),
    "99 for none": lambda rng, z: np.where(rng.random(len(z)) < 0.3, 99, z),
    "ratings": lambda rng, z: np.clip(np.round(3 + z), 1, 5),
}


def table(seed, *kinds, n=N):
    x, rng = rows(seed, n), np.random.default_rng(seed + 1000)
    for j, kind in enumerate(kinds):
        x[:, j] = LEVELS[kind](rng, x[:, j])
    return x


def flags(x, **options):
    return OutlierDetector(**options).fit_predict(x) < 0


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("kind", LEVELS)
def test_common_levels_keep_their_variance_and_are_no_outliers(kind):
    tables = [table(seed, kind) for seed in range(4)]
    assert np.mean([flags(x) for x in tables]) < 0.05
    x = tables[0]
    fits = gcvx.estimate(x), gcvx.estimate(x, trim=0.4, cells=True), gcvx.fit(x, alpha="auto")
    for fit in *fits, gcvx.cross_validate(x).fit:
        assert 0.7 < fit.covariance[0, 0] / x[:, 0].var() < 1.4


@pytest.mark.filterwarnings("ignore:Constant")
def test_the_scatter_stays_the_minimiser_and_the_covariance_keeps_its_correlations():
    x = table(0, "a computed indicator")
    fit = gcvx.fit(x, alpha=0.5)
    named = gcvx.fit(x, penalty=gcvx.penalties.Sphericity("auto").bind(x), alpha=0.5)
    assert distance(fit.scatter, named.scatter) < 1e-6
    assert fit.covariance[0, 0] == pytest.approx(x[:, 0].var())
    units = np.diag(fit.covariance) ** 0.5
    np.testing.assert_allclose(
        fit.covariance / np.outer(units, units), named.correlation, atol=1e-6
    )
    np.testing.assert_allclose(fit.pvalues(x[:20]), named.pvalues(x[:20]), rtol=1e-4)


@pytest.mark.parametrize("size", [1e6, 1e10, 1e13, 1e20, 9.97e36])
@pytest.mark.parametrize("unit", [1, 1e4])
def test_gross_cells_do_not_make_the_rest_of_their_column_look_equal(size, unit):
    x = unit * rows(0)
    x[:9, 0] = size * unit
    fit = gcvx.estimate(x, trim=0.4)
    assert 0.7 < fit.covariance[0, 0] / unit**2 < 1.4 and np.max(fit.row_pvalues[:9]) < 1e-6


def variants(x, rng):
    """The flags of the same table in other forms."""
    (n, q), sizes = x.shape, np.abs(x).mean(axis=0)
    order = rng.permutation(n)
    yield flags(x + 1e-13 * sizes * rng.standard_normal(x.shape))
    yield flags(x[order])[np.argsort(order)]
    yield flags(x[:, rng.permutation(q)])
    yield flags(x * 10 ** rng.uniform(-3, 3, q))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.lists(st.sampled_from(list(LEVELS)), max_size=3))
def test_flags_do_not_depend_on_rounding_order_or_units(seed, kinds):
    x = table(seed, *kinds, n=400)
    x[::25, 4:] *= 4
    expected = flags(x)
    for found in variants(x, np.random.default_rng(seed)):
        assert np.mean(found != expected) <= 0.01


@pytest.mark.slow
def test_the_same_on_real_tables():
    with np.load(shared_file("labelled.npz")) as file:
        tables = dict(file)
    for x in (tables[name].astype(float) for name in tables if f"{name}_outlier" in tables):
        expected = flags(x)
        for found in variants(x, np.random.default_rng(0)):
            assert np.mean(found != expected) <= 0.01


def test_rounding_does_not_decide_whether_rows_tie_by_chance():
    rng = np.random.default_rng(0)
    x, distinct = rng.integers(1, 4, (200, 4)).astype(float), np.ones(200, bool)
    assert is_coarse(x, distinct) and is_coarse(x + 1e-13 * rng.standard_normal(x.shape), distinct)
    assert not is_coarse(1e9 + rng.standard_normal(x.shape), distinct)


def test_a_copy_that_passed_through_float32_is_a_copy():
    x = 100 + rows(0, 24, 30)
    exact, rounded = (gcvx.estimate(np.r_[x, y]) for y in (x, x.astype(np.float32)))
    assert distance(exact.covariance, rounded.covariance) < 1e-3


@pytest.mark.parametrize("form", ["%.6g", "%.7g"])
def test_an_exact_relation_and_a_constant_hold_to_the_digits_of_new_rows(form):
    parts = 40 + 3 * rows(0, 800, 5)
    x = np.c_[parts, parts[:, 0] - 2 * parts[:, 1], np.full(800, np.pi)]
    model, new = OutlierDetector(trim=0).fit(x[:400]), np.char.mod(form, x[400:]).astype(float)
    assert np.mean(model.predict(new) < 0) < 0.05
    for j in 5, 6:
        assert np.all(model.predict(new + 0.02 * np.eye(7)[j]) < 0)


def test_a_clean_reference_keeps_its_level_though_cells_are_left_out():
    rng, x = np.random.default_rng(0), rows(0, 2000)
    x[rng.random(x.shape) < 0.03] = 9
    model = OutlierDetector(trim=0).fit(x[:400])
    assert model.bad_cells_.any() and np.mean(model.predict(x[400:]) < 0) < 0.04


def test_a_skewed_columns_tail_is_no_bad_cell():
    x = rows(0, 1000)
    x[:, :3] = np.exp(x[:, :3])
    assert np.asarray(gcvx.estimate(x, cells=True).bad_cells)[:, :3].mean() < 0.002


@pytest.mark.filterwarnings("ignore:.*is repeated")
def test_a_fit_about_its_own_location_is_the_same():
    for x in table(0, "0 for none") * np.logspace(0, 2, 8), rows(1)[np.maximum(np.arange(N), 105)]:
        fit = gcvx.fit(x, alpha=2.0)
        assert distance(gcvx.fit(x, alpha=2.0, center=fit.location).scatter, fit.scatter) < 1e-6


def test_whole_weights_count_as_rows_only_in_a_coarse_table():
    x, weights = rows(0, N), np.random.default_rng(0).integers(200, 900, N)
    whole, relative = (RobustCovariance().fit(x, sample_weight=w) for w in (weights, weights / 7))
    assert whole.alpha_ == pytest.approx(relative.alpha_)
    assert whole.alpha_ == pytest.approx(1.5 * 64 / (weights.sum() ** 2 / (weights @ weights) - 1))
    coarse, counts = np.unique(np.round(rows(0, 2000, 2)), axis=0, return_counts=True)
    assert gcvx.fit(coarse, alpha="auto", weights=counts).alpha == pytest.approx(6 / 1999)


@pytest.mark.parametrize("denominator", [[1, -0.9], [1, 0.8], [1, 0, 0.9]])
def test_a_fit_to_a_series_has_no_pvalues(denominator):
    x = lfilter([1], denominator, rows(0, N), axis=0)
    fit = gcvx.fit(x, alpha="auto")
    for ask in lambda: fit.pvalues(x), lambda: fit.row_pvalues:
        with pytest.raises(ValueError, match="autocorrelated.*gcvx.estimate"):
            ask()
    assert np.isnan(jax.jit(lambda fit: fit.pvalues(x[:2]))(fit)).all()
    assert np.isfinite(gcvx.estimate(x).row_pvalues).all()


def residuals(kind, seed):
    x, rng = rows(seed, 48, 36), np.random.default_rng(seed + 1)
    if kind == "regression":
        basis = np.linalg.qr(np.c_[np.ones(48), rng.standard_normal((48, 15))])[0]
        return x - basis @ (basis.T @ x)
    groups = x.reshape(-1, kind, 36)
    return (groups - groups.mean(axis=1, keepdims=True)).reshape(x.shape)


@pytest.mark.parametrize("kind", [2, 3, "regression"])
def test_residuals_do_as_well_as_with_ledoit_and_wolf_in_any_order(kind):
    errors = []
    for x in (residuals(kind, seed) for seed in range(4)):
        # In the given order a group's rows are neighbours, and may count as a series.
        orders = x, *map(np.random.default_rng(0).permutation, (x, x))
        found = [gcvx.estimate(y).covariance for y in orders]
        assert distance(found[1], found[2]) < 1e-6
        errors.append([shape_distance(s, chain(36)) for s in (*found[:2], ledoit_wolf(x)[0])])
    *own, theirs = np.mean(errors, axis=0)
    assert max(own) < 1.15 * theirs


@pytest.mark.parametrize("n, q", [(14, 300), (30, 30), (60, 12)])
def test_held_out_distances_are_those_of_fits_without_each_row(n, q):
    x = rows(0, n, q) * np.logspace(-1, 1, q)
    found = np.exp(gcvx.estimate(x)._record.logs)
    refits = [gcvx.estimate(np.delete(x, i, 0)).mahalanobis(x[i]) for i in range(n)]
    logs = np.log(found / np.array(refits))
    assert abs(logs.mean()) < 0.1 and logs.std() < 0.15


def test_the_rank_of_a_long_table_needs_no_square_array():
    x = rows(0, 100_000, 2) @ np.array([[1, 0, 1], [0, 1, 1]])
    # With rank r, the bound is q (q / r - 1).
    assert gcvx.min_alpha(x, penalty=gcvx.penalties.LogSphericity()) == pytest.approx(1.5)


@pytest.mark.parametrize("n, q, share", [(40, 20, 0.3), (60, 10, 0.2), (100, 5, 0.17)])
def test_zeros_for_none_in_a_small_table(n, q, share):
    rng, found = np.random.default_rng(0), []
    for _ in range(4):
        x = np.where(rng.random((n, q)) < share, 0, rng.normal(100, 5, (n, q)))
        ratios = np.diag(gcvx.estimate(x).covariance) / x.var(axis=0)
        found.append([np.mean(flags(x)), np.median(ratios)])
    flagged, ratio = np.mean(found, axis=0)
    assert flagged < 0.08 and 0.8 < ratio < 1.25


@pytest.mark.parametrize("fill", [1e20, 9.97e36, 1e300])
@pytest.mark.parametrize("count", [3, 8])
def test_the_size_of_a_fill_value_does_not_matter_without_trimming(fill, count):
    x, y = rows(0, 100), rows(0, 100)
    x[:count, 1], y[:count, 1] = fill, 1e6
    assert distance(gcvx.estimate(x).covariance, gcvx.estimate(y).covariance) < 0.01


def test_a_very_common_row_makes_no_bad_cells():
    for x in map(rows, range(6)):
        assert not np.any(
            gcvx.estimate(x[np.maximum(np.arange(300), 110) - 110], cells=True).bad_cells
        )


def test_jax_finds_the_levels_that_numpy_does():
    rng, found = np.random.default_rng(0), jax.jit(precise(Summary.of))
    for rows_at_level in (), np.arange(0, 120, 10), np.arange(12), rng.permutation(120)[:12]:
        x, cells = 50 + rows(0, 128, 2), 1.0 * (np.arange(128) < 120)[:, None]
        x[list(rows_at_level), 0] = 0
        own = Summary.of(x, cells)
        assert own.tied.tolist() == [len(rows_at_level) > 0, False]
        np.testing.assert_allclose(found(x, cells).scales, own.scales)
