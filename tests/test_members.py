"""The members of `Fit`, in any units, on the scale of variances and by label."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from jax.test_util import check_grads

import gcvx
from gcvx import losses, penalties, structures
from gcvx._base import graded
from gcvx._base.autodiff import precise

from .helpers import compilations, normal, random_scatter, sample

R, slow = np.random.default_rng, pytest.mark.slow
SPHERE = penalties.Sphericity()


def in_units(n, q, decades, dtype):
    units = R(1).permutation(np.logspace(-decades / 2, decades / 2, q))
    return (sample(0, n, q, is_complex=np.dtype(dtype).kind == "c") * units).astype(dtype), units


def jacobi_spectrum(s):
    """Descending, by LAPACK's one-sided Jacobi method, which is accurate in any units."""
    values, _, vectors, work, *_ = scipy.linalg.lapack.dgejsv(
        np.linalg.cholesky(np.asarray(s, float)).T, joba=0
    )
    return (values * work[0] / work[1]) ** 2, vectors


def by_default(x, _):
    return gcvx.fit(x, alpha="auto")


def with_dense_target(x, units):
    target = (np.eye(len(units)) + 0.3) * np.outer(units, units)
    return gcvx.fit(x, penalty=penalties.Sphericity(target), alpha="auto")


def in_the_span(x, _):
    return gcvx.fit(x, penalty=penalties.GeodesicShape("auto"), alpha=1.0)


@pytest.mark.parametrize(
    ("make", "n", "q", "decades", "dtype"),
    [
        (by_default, 60, 30, 40, np.float64),
        (by_default, 12, 30, 14, np.float32),
        pytest.param(by_default, 60, 30, 14, np.float32, marks=slow),
        pytest.param(by_default, 12, 300, 40, np.float64, marks=slow),
        pytest.param(lambda x, _: gcvx.estimate(x), 60, 30, 14, np.float32, marks=slow),
        pytest.param(lambda x, _: gcvx.estimate(x), 12, 30, 40, np.float64, marks=slow),
        pytest.param(with_dense_target, 12, 30, 40, np.float64, marks=slow),
        pytest.param(in_the_span, 12, 60, 40, np.float64, marks=slow),
    ],
)
@pytest.mark.slow
def test_members_keep_their_digits_in_any_units(make, n, q, decades, dtype):
    x, units = in_units(n, q, decades, dtype)
    fit, tol = make(x, units), 1e-9 if dtype == np.float64 else 3e-4
    values, vectors = jacobi_spectrum(fit.covariance)
    new = (R(2).standard_normal((5, q)) * units).astype(dtype)
    expected = (new - np.asarray(fit.location)) @ vectors / np.sqrt(values) @ vectors.T
    np.testing.assert_allclose(fit.whiten(new), expected, atol=tol * np.abs(expected).max())
    np.testing.assert_allclose(np.sum(fit.whiten(x) ** 2, axis=1), fit.mahalanobis(x), rtol=tol)
    np.testing.assert_allclose(fit.logdet, np.log(values).sum(), atol=q * tol)
    product = (np.asarray(fit.precision) * units) @ (np.asarray(fit.covariance) / units[:, None])
    np.testing.assert_allclose(units[:, None] * product / units, np.eye(q), atol=tol)
    for k in 30, q:
        found, directions = fit.components(k)
        np.testing.assert_allclose(found, values[:k], rtol=tol)
        np.testing.assert_allclose(
            np.abs(np.sum(np.asarray(directions) * vectors.T[:k], 1)), 1, atol=tol
        )


@slow
@pytest.mark.parametrize("shape", [(60, 6), (12, 30)])
def test_whitening_a_complex_batch_of_which_one_item_failed(shape):
    x = np.stack([sample(seed, *shape, is_complex=True) for seed in range(3)])
    x *= np.logspace(-1, 1, shape[1])
    x[1, 0, 0] = np.nan
    fit = gcvx.fit(x, alpha="auto", throw=False)
    found = np.asarray(fit.whiten(x[0]))
    assert np.isnan(found[1]).all()
    for i in 0, 2:
        root = scipy.linalg.sqrtm(np.asarray(fit.precision[i]))
        np.testing.assert_allclose(found[i], (x[0] - fit.location[i]) @ root.T, atol=1e-8)


@slow
def test_kronecker_whitening_in_mixed_units():
    units = np.kron(np.logspace(-9, 9, 3), np.logspace(-5, 5, 4))
    x = sample(0, 60, 12) * units
    fit = gcvx.fit(x, structure=structures.Kronecker(3, 4))
    values, vectors = jacobi_spectrum(fit.covariance)
    expected = (x - np.asarray(fit.location)) @ vectors / np.sqrt(values) @ vectors.T
    np.testing.assert_allclose(fit.whiten(x), expected, atol=1e-8)


@slow
def test_whitening_very_wide_rows_forms_no_square_array():
    x, _ = in_units(8, 10, 6, np.float64)
    x = np.tile(x, 10_000) * R(0).uniform(0.5, 2, (8, 100_000))
    fit = gcvx.estimate(x)
    np.testing.assert_allclose(np.sum(fit.whiten(x) ** 2, axis=1), fit.mahalanobis(x), rtol=1e-9)


@slow
@pytest.mark.parametrize("shape", [(20, 4), (5, 8)])
def test_whitening_has_two_derivatives(shape):
    x, units = in_units(*shape, 12, np.float64)

    @jax.jit
    def whitened(z):
        target = penalties.Sphericity(units**2)
        return gcvx.fit(z * units, losses.StudentT(4), target, 3.0, center=0.0, tol=1e-12).whiten(x)

    check_grads(whitened, (x / units,), 2, modes=["rev"], eps=1e-5, atol=1e-5, rtol=1e-5)


def test_the_polar_factor_has_two_derivatives_at_the_identity():
    check_grads(jax.jit(precise(graded.unitary_factor)), (jnp.eye(3),), 2, modes=["fwd"])


def test_the_inverse_root_of_a_matrix_in_mixed_units():
    units = np.array([1e-12, 1e9, 1, 1e-3, 1e12])
    s = random_scatter(R(0), 5, True) * np.outer(units, units)
    root = np.asarray(gcvx.geometry.invsqrtm(s))
    np.testing.assert_array_equal(root, root.conj().T)
    np.testing.assert_allclose(root @ s @ root, np.eye(5), atol=1e-12)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_correlations_do_not_need_the_variances_to_be_in_range(unit):
    x = normal(R(0), (60, 4)).astype(np.float32)
    plain, far = (gcvx.fit(x * np.float32(u)).correlation for u in (1, unit))
    np.testing.assert_allclose(far, plain, atol=1e-3)


def returns(n, q):
    return 0.01 * (R(0).standard_normal((n, 1)) + R(1).standard_normal((n, q)))


@pytest.mark.parametrize(
    ("make", "n", "q"),
    [
        (by_default, 60, 30),
        pytest.param(by_default, 12, 30, marks=slow),
        pytest.param(with_dense_target, 12, 30, marks=slow),
        pytest.param(lambda x, _: gcvx.fit(x, alpha=9.0, penalty=SPHERE), 12, 30, marks=slow),
        pytest.param(lambda x, _: gcvx.estimate(x), 500, 2, marks=slow),
        pytest.param(lambda x, _: gcvx.estimate(x), 250, 8, marks=slow),
    ],
)
def test_a_bad_tick_stays_in_its_column(make, n, q):
    x, units = returns(n, q), np.ones(q)
    for tick in 0.1, 0.2, 0.3, 0.5, 9, 1e6:
        spoilt = x.copy()
        spoilt[5, 0] = tick
        bulk = make(spoilt, units)
        risk = bulk.rescaled("variance")
        s, own = np.asarray(risk.covariance), spoilt.var(axis=0, ddof=1)
        before = np.diag(make(x, units).rescaled("variance").covariance)
        # With 12 rows the fit itself changes when one of them is discounted.
        assert np.abs(np.log(np.diag(s) / before)[1:]).max() < (0.1 if n > 12 else 0.4)
    assert abs(np.log(s[0, 0] / own[0])) < min((2 / n) ** 0.5, 0.25) + 1e-9
    np.testing.assert_allclose(risk.correlation, bulk.correlation)
    np.testing.assert_allclose(s / np.sqrt(np.outer(*[np.diag(s)] * 2)), bulk.correlation)
    np.testing.assert_allclose(risk.logdet, np.linalg.slogdet(s)[1])
    offsets = x - np.asarray(risk.location)
    expected = np.sum(offsets.T * np.linalg.solve(s, offsets.T), axis=0)
    np.testing.assert_allclose(risk.mahalanobis(x), expected)
    np.testing.assert_allclose(risk.pvalues(x), bulk.pvalues(x))
    np.testing.assert_array_equal(risk.rescaled("bulk").covariance, bulk.covariance)
    np.testing.assert_array_equal(risk.rescaled("variance").covariance, s)


@pytest.mark.parametrize("fault", ["wild rows", "bad ticks", "jumps at one end"])
def test_every_variance_is_within_its_sampling_error_of_the_columns_own(fault):
    rng, x = np.random.default_rng(0), returns(60, 30)
    if fault == "wild rows":
        x /= rng.standard_normal((60, 1))
    elif fault == "bad ticks":
        x[np.arange(20), np.arange(20)] = 9
    else:
        x[::20] += np.linspace(0.3, 0, 30)
    for fit in gcvx.fit(x, alpha="auto"), gcvx.estimate(x):
        ratios = np.diag(fit.rescaled("variance").covariance) / x.var(axis=0, ddof=1)
        assert np.abs(np.log(ratios)).max() < (2 / 60) ** 0.5 + 1e-9


def test_the_scale_of_variances_survives_storage_and_transformations(tmp_path):
    x = returns(60, 30)
    x[5, 0] = 9
    risk = gcvx.fit(x, alpha="auto").rescaled("variance")
    gcvx.save(tmp_path / "fit", risk)
    eqx.tree_serialise_leaves(tmp_path / "leaves", risk)
    for again in (
        gcvx.load(tmp_path / "fit"),
        pickle.loads(pickle.dumps(risk)),
        eqx.tree_deserialise_leaves(tmp_path / "leaves", jax.tree.map(jnp.zeros_like, risk)),
        jax.device_get(risk),
    ):
        np.testing.assert_array_equal(again.covariance, risk.covariance)
    pair = jax.tree.map(lambda a: jnp.stack([a, a]), risk).rescaled("variance")
    np.testing.assert_allclose(pair.covariance[1], risk.covariance)


TABLE = pd.DataFrame(sample(0, 60, 4) + np.arange(4), columns=list("abcd"))
BY_ROW, SHUFFLE = ("mahalanobis", "pvalues", "whiten", "impute"), [2, 0, 3, 1]


def fitted(table):
    return gcvx.fit(table, alpha=1.0)


@pytest.mark.parametrize(
    "labels",
    [
        list("abcd"),
        range(4),
        [3, 1, 0, 2],
        [1100.5, 1102.0, np.nan, "nm"],
        pd.date_range("2020-01-01", periods=4),
        pd.MultiIndex.from_product([["x", "y"], [1, 2]]),
    ],
)
def test_later_tables_are_matched_by_label(tmp_path, labels):
    table = TABLE.set_axis(labels, axis=1)
    fit, new = fitted(table), table.iloc[:5].copy()
    gcvx.save(tmp_path / "fit", fit)
    new.iloc[0, 1] = np.nan
    for again in fit, gcvx.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        for name in BY_ROW:
            expected = getattr(fit, name)(new.to_numpy())
            np.testing.assert_array_equal(getattr(again, name)(new.iloc[:, SHUFFLE]), expected)
            np.testing.assert_allclose(getattr(again, name)(new.iloc[1, SHUFFLE]), expected[1])


def test_labels_pass_through_transformations_and_compile_nothing():
    fit, other = fitted(TABLE), TABLE.add_prefix("new ")
    expected = fit.mahalanobis(TABLE)
    for again in jax.jit(lambda f: f)(fit), fit.rescaled("variance").rescaled("bulk"):
        np.testing.assert_allclose(again.mahalanobis(TABLE.iloc[:, SHUFFLE]), expected)
    with compilations() as seen:
        fitted(other).mahalanobis(other)
    assert not seen


@pytest.mark.parametrize(
    ("new", "words"),
    [
        (TABLE[list("abc")], "it lacks 'd'"),
        (TABLE.assign(date="today"), "it has the unknown 'date'"),
        (TABLE.rename(columns={"a": "A"}), "it lacks 'a', and it has the unknown 'A'"),
        (TABLE.add_prefix("x"), "it lacks 'a', 'b', 'c', 'd'"),
        (TABLE[list("abcda")], "some labels are repeated"),
    ],
)
def test_other_labels_are_refused(new, words):
    for name in BY_ROW:
        with pytest.raises(ValueError, match=words):
            getattr(fitted(TABLE), name)(new)


def test_without_labels_on_either_side_columns_go_by_position():
    x, twice = TABLE.to_numpy(), TABLE.set_axis(list("aabb"), axis=1)
    expected = fitted(x).mahalanobis(x)
    for old, new in (x, TABLE), (TABLE, x), (TABLE, pd.DataFrame(x)), (twice, twice):
        np.testing.assert_allclose(fitted(old).mahalanobis(new), expected)


@slow
@pytest.mark.parametrize(
    "call",
    [
        lambda t: gcvx.fit(t, alpha=1.0, trim=0.2, missing="use"),
        lambda t: gcvx.path(t, alphas=[1.0, 2.0]),
        lambda t: gcvx.estimate(t.assign(e=t.a**2)),
        lambda t: gcvx.cross_validate(t, folds=3).fit,
        lambda t: gcvx.tune(t, folds=3).fit,
        lambda t: gcvx.select(t, [losses.StudentT(4)], [SPHERE], folds=3)[0].cv.fit,
    ],
)
def test_every_entry_point_keeps_the_labels(call):
    fit = call(TABLE)
    new = TABLE.assign(e=1.0).iloc[:, : fit.location.shape[-1]]
    np.testing.assert_array_equal(fit.mahalanobis(new.iloc[:, ::-1]), fit.mahalanobis(new.values))
