"""`Fit.residuals`, and `estimate(x, cells=True)`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import gcvx
from gcvx.losses import StudentT
from gcvx.sklearn import AdaptiveCovariance, OutlierDetector
from gcvx.structures import Kronecker

from .helpers import normal, sample, shape_distance, shared_file

slow = pytest.mark.slow


def chain(q, r=0.7):
    return r ** np.abs(np.subtract.outer(np.arange(q), np.arange(q)))


def rows(seed, n, q, r=0.7, is_complex=False):
    return (
        normal(np.random.default_rng(seed), (n, q), is_complex) @ np.linalg.cholesky(chain(q, r)).T
    )


def spoilt(seed, n, q, **options):
    x, rng = rows(seed, n, q, **options), np.random.default_rng(seed + 100)
    wrong = rng.random((n, q)) < 0.05
    return np.where(wrong, 8.0, x), wrong


def by_regression(fit, row, left_out):
    """The documented formula, one cell at a time."""
    y, covariance, found = row - np.asarray(fit.location), np.asarray(fit.covariance), []
    for j in range(len(y)):
        rest = ~left_out & ~np.isnan(y) & (np.arange(len(y)) != j)
        inverse = np.linalg.inv(covariance[np.ix_(rest, rest)])
        slopes = covariance[j, rest] @ inverse
        variance = (covariance[j, j] - slopes @ covariance[rest, j]).real
        size = (4 + (y[rest].conj() @ inverse @ y[rest]).real) / (4 + rest.sum())
        found.append((y[j] - slopes @ y[rest]) / np.sqrt(variance * size))
    return np.array(found)


FITS = {
    "dense": lambda: gcvx.estimate(rows(0, 60, 12)),
    "low rank": lambda: gcvx.estimate(rows(0, 10, 12)),
    "in the span": lambda: gcvx.fit(
        rows(0, 9, 12), penalty=gcvx.penalties.Geodesic(), alpha=0.3, solver=gcvx.solvers.FewRows()
    ),
    "Kronecker": lambda: gcvx.fit(rows(0, 60, 12), StudentT(4), structure=Kronecker(3, 4)),
    "complex": lambda: gcvx.estimate(rows(0, 60, 12, is_complex=True)),
    "complex low rank": lambda: gcvx.estimate(rows(0, 10, 12, is_complex=True)),
}


@pytest.mark.parametrize(
    "name", [*list(FITS)[:2], *(pytest.param(k, marks=slow) for k in list(FITS)[2:])]
)
def test_residuals_are_those_of_regressions_without_the_bad_cells(name):
    fit = FITS[name]()
    y = np.asarray(fit.location) + 0.4 * rows(1, 4, 12, is_complex="complex" in name)
    wrong = np.zeros(y.shape, bool)
    wrong[1, 3] = wrong[2, [3, 4, 9]] = wrong[3, 5] = True
    y[wrong] += 40
    y[3, [0, 6]] = np.nan
    expected = [by_regression(fit, row, out) for row, out in zip(y, wrong, strict=True)]
    np.testing.assert_allclose(fit.residuals(y), expected, rtol=1e-7, atol=1e-9)


def test_a_gross_cell_is_named_whatever_its_size_and_the_order_of_the_labels():
    table = pd.DataFrame(rows(0, 60, 12), columns=list("abcdefghijkl"))
    fit, new = gcvx.estimate(table), table[:4].copy()
    ordinary = np.asarray(fit.residuals(new.assign(e=np.nan)))
    new["e"] = [1e3, -1e30, 1e200, np.inf]
    found = np.asarray(fit.residuals(new.iloc[:, ::-1]))
    assert np.all(found[:, 4] * np.sign(new.e) > 100)
    np.testing.assert_allclose(np.delete(found, 4, 1), np.delete(ordinary, 4, 1), atol=1e-6)
    assert not np.asarray(fit.bad_cells).any() and fit.bad_cells.shape == (60, 12)


@slow
def test_residuals_in_a_batch_under_jit_and_their_derivative():
    x, y = np.stack([rows(k, 40, 5) for k in range(2)]), rows(3, 6, 5)
    y[0, 2], y[1, 1], step = 12, np.nan, normal(np.random.default_rng(0), (6, 5))
    fits = gcvx.fit(x, StudentT(4))
    np.testing.assert_allclose(
        jax.jit(lambda f, y: f.residuals(y))(fits, y)[1], fits[1].residuals(y)
    )

    def total(y):
        return jnp.nansum(jnp.sin(fits[0].residuals(y)[jnp.array([0, 2, 3])]))

    slope = (total(y + 1e-6 * step) - total(y - 1e-6 * step)) / 2e-6
    np.testing.assert_allclose(np.sum(jax.grad(total)(y) * step), slope, rtol=1e-6)


@pytest.fixture(scope="module")
def dirty():
    x, wrong = spoilt(0, 120, 8)
    return x, wrong, gcvx.estimate(x, cells=True)


def test_bad_cells_are_found_and_fitted_as_gaps(dirty):
    x, wrong, fit = dirty
    bad = np.asarray(fit.bad_cells)
    assert bad[wrong].mean() > 0.95 and bad[~wrong].mean() < 0.03
    gaps = np.where(bad, np.nan, x)
    np.testing.assert_allclose(fit.covariance, gcvx.estimate(gaps, missing="use").covariance)
    assert shape_distance(fit.covariance, chain(8)) < 1.0
    assert np.abs(np.asarray(fit.impute(gaps)) - rows(0, 120, 8))[wrong].mean() < 0.8
    assert np.all(np.asarray(fit.row_pvalues)[wrong.any(axis=1)] < 0.025)


def test_a_clean_table_loses_no_cell_and_nan_stays_an_error(dirty):
    for x in rows(1, 120, 8), sample(1, 120, 8, df=3):
        fit = gcvx.estimate(x, cells=True)
        assert not np.asarray(fit.bad_cells).any()
        np.testing.assert_array_equal(fit.covariance, gcvx.estimate(x).covariance)
    with pytest.raises(gcvx.FitError, match='row 5, column 0.*missing="use"'):
        gcvx.estimate(np.where(np.arange(960).reshape(120, 8) == 40, np.nan, dirty[0]), cells=True)
    with pytest.raises(ValueError, match="True or False"):
        gcvx.estimate(x, cells="yes")


def test_a_discrete_columns_ordinary_values_are_not_bad_cells(dirty):
    x, rng = dirty[0].copy(), np.random.default_rng(0)
    x[:, 0], x[:, 1] = rng.random(120) < 0.06, rng.poisson(3, 120)
    # A rating that follows its neighbour, but for a few ordinary values.
    x[:, 2] = np.where(
        rng.random(120) < 0.05, rng.integers(-3, 4, 120), np.round(1.5 * rows(0, 120, 8)[:, 3])
    )
    bad = np.asarray(gcvx.estimate(x, cells=True).bad_cells)
    assert not bad[:, :3].any() and bad[:, 3:][dirty[1][:, 3:]].mean() > 0.9


def test_a_tied_columns_wild_values_are_bad_cells_and_its_long_tail_is_not():
    x, rng = rows(0, 120, 8), np.random.default_rng(0)
    x[:, 0], x[:, 1], x[:, 2] = rng.random(120) < 0.3, rng.poisson(0.4, 120), np.arange(120) % 2
    x[:, 3] = (rng.random(120) < 0.4) * rng.lognormal(0, 1.5, 120)
    x[:, 4] = rng.choice([0, 5, 100], 120, p=[0.55, 0.28, 0.17])
    y = x.copy()
    y[10:16, 0], y[20, 1], y[31, 2] = 999, -99, 1e30
    fit = gcvx.estimate(y, cells=True)
    np.testing.assert_array_equal(fit.bad_cells, x != y)
    np.testing.assert_allclose(np.diag(fit.covariance)[:3], x.var(0)[:3], rtol=0.1)
    assert np.all(np.asarray(fit.row_pvalues)[np.any(x != y, axis=1)] < 0.025)


def test_bad_cells_are_stored(dirty, tmp_path):
    fit = dirty[2]
    gcvx.save(tmp_path / "fit", fit)
    for other in gcvx.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        np.testing.assert_array_equal(other.bad_cells, fit.bad_cells)
        np.testing.assert_array_equal(other.row_pvalues, fit.row_pvalues)


@slow
@pytest.mark.parametrize(
    "shape, options", [((30, 200), {}), ((40, 50), {}), ((120, 8), {"is_complex": True})]
)
def test_wide_and_complex_tables_with_gaps_weights_and_trimming(shape, options):
    x, wrong = spoilt(2, *shape, **options)
    gaps, weights = np.random.default_rng(0).random(shape) < 0.03, np.arange(shape[0]) > 0
    x[0], x[gaps] = np.inf, np.nan
    fit = gcvx.estimate(x, cells=True, missing="use", weights=weights, trim=0.25)
    bad, counted = np.asarray(fit.bad_cells), ~gaps & weights[:, None]
    assert (
        bad[wrong & counted].mean() > 0.9 and bad[~wrong].mean() < 0.03 and not bad[~counted].any()
    )
    clean = gcvx.estimate(rows(2, *shape, **options)).covariance
    assert shape_distance(fit.covariance, chain(shape[1])) < 1.3 * shape_distance(
        clean, chain(shape[1])
    )


@slow
def test_a_batch_under_jit_in_float32_and_the_derivative():
    x = np.stack([spoilt(0, 60, 4)[0], rows(1, 60, 4)])
    traced = jax.jit(lambda x: gcvx.estimate(x, cells=True))(x)
    for one, found in zip(x, traced, strict=False):
        fit = gcvx.estimate(one, cells=True)
        assert jax.tree.structure(found) == jax.tree.structure(fit)
        np.testing.assert_array_equal(found.bad_cells, fit.bad_cells)
        np.testing.assert_allclose(found.covariance, fit.covariance, rtol=1e-5)
        np.testing.assert_allclose(found.row_pvalues, fit.row_pvalues, rtol=1e-3)
    single = gcvx.estimate(x[0].astype("float32"), cells=True)
    np.testing.assert_array_equal(single.bad_cells, bad := np.asarray(traced.bad_cells[0]))

    def logdet(x):
        return gcvx.estimate(x, cells=True).logdet

    gradient, step = np.asarray(jax.grad(logdet)(x[0])), normal(np.random.default_rng(0), (60, 4))
    slope = (logdet(x[0] + 1e-6 * step) - logdet(x[0] - 1e-6 * step)) / 2e-6
    assert bad.any() and not gradient[bad].any()
    np.testing.assert_allclose(np.sum(gradient * step), slope, rtol=1e-2)


@slow
def test_the_detector_keeps_its_power_on_a_dirty_reference():
    (x, wrong), new = spoilt(0, 300, 20), rows(1, 400, 20)
    shifted, detector = new + 5 * np.eye(20)[np.arange(400) % 20], OutlierDetector().fit(x)
    assert (
        np.mean(detector.predict(shifted) < 0) > 0.85 and np.mean(detector.predict(new) < 0) < 0.07
    )
    assert np.mean(detector.predict(x)[wrong.any(axis=1)] < 0) > 0.98
    assert np.mean(np.abs(detector.residuals(shifted)).argmax(axis=1) == np.arange(400) % 20) > 0.95
    assert detector.bad_cells_[wrong].mean() > 0.95
    covariance = AdaptiveCovariance(cells=True).fit(x).covariance_
    np.testing.assert_allclose(covariance, gcvx.estimate(x, cells=True).covariance)


@slow
def test_a_skewed_tables_own_tails_do_not_flag_its_rows():
    table = np.load(shared_file("ordinary.npz"))["pima"]
    detector = OutlierDetector().fit(table[:190])
    assert (
        np.mean(detector.pvalues_ < 0.025) < 0.06
        and np.mean(detector.predict(table[190:]) < 0) < 0.06
    )


@slow
@pytest.mark.parametrize("zeros, spread", [(0.35, 1), (0.39, 1), (0.47, 1), (0.5, 1), (0, 2)])
def test_a_column_of_amounts_neither_collapses_nor_flags_its_rows(zeros, spread):
    rng, flagged = np.random.default_rng(0), []
    for _ in range(6):
        x = rng.standard_normal((300, 8))
        x[:, 0] = rng.lognormal(0, spread, 300) * (rng.permutation(300) >= 300 * zeros)
        found = OutlierDetector().fit(x)
        assert found.covariance_[0, 0] > 0.2 and found.bad_cells_[:, 0].mean() <= 0.25
        flagged.append(np.mean(found.pvalues_ < 0.025))
    assert np.mean(flagged) < 0.07


@slow
def test_an_election_survey_with_the_sizes_of_towns():
    table = pytest.importorskip("statsmodels.datasets").anes96.load().data
    assert np.mean(OutlierDetector().fit_predict(table) < 0) < 0.1


@slow
def test_a_smooth_series_has_no_bad_cells_but_its_spikes():
    noise = np.random.default_rng(0).standard_normal((164, 32))
    x = lfilter([1], [1, -1.5, 0.8], noise, axis=0)[100:]
    assert not np.any(gcvx.estimate(x, cells=True).bad_cells)
    spikes = np.random.default_rng(1).random(x.shape) < 0.02
    bad = np.asarray(gcvx.estimate(np.where(spikes, 8 * x.std(), x), cells=True).bad_cells)
    assert bad[spikes].mean() > 0.95 and bad[~spikes].mean() < 0.03
