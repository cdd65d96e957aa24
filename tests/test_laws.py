"""Laws that any correct estimator obeys, on seeded random data."""

import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_wine

import gcvx
from benchmarks import reference
from gcvx import losses, penalties

from .helpers import distance, normal, random_factor, random_scatter, sample

T = losses.StudentT(3)
slow = pytest.mark.slow


def seeded(test):
    options = settings(
        max_examples=6, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
    )
    return options(given(seed=st.integers(0, 2**31))(test))


@pytest.mark.parametrize(
    ("loss", "joint", "is_complex"),
    [
        (losses.Tyler(), False, False),
        (losses.Tyler(), True, False),
        (T, True, True),
        pytest.param(losses.Huber(), True, False, marks=slow),
        pytest.param(T, False, True, marks=slow),
    ],
)
@seeded
@slow
def test_affine_equivariance(loss, joint, is_complex, seed):
    rng = np.random.default_rng(seed)
    x, b = sample(seed, 60, 4, is_complex=is_complex), random_factor(rng, 4, is_complex)
    b, shift = b * np.array([1e3, 1, 1, 1e-2])[:, None], normal(rng, 4, is_complex)
    before = gcvx.fit(x, loss, center="joint" if joint else 0 * shift)
    after = gcvx.fit(x @ b.T + shift, loss, center="joint" if joint else shift)
    assert distance(after.covariance, b @ np.asarray(before.covariance) @ b.conj().T) < 1e-6
    np.testing.assert_allclose(
        np.linalg.solve(b, after.location - shift), before.location, atol=1e-6
    )


@pytest.mark.parametrize(("n", "q"), [(6, 9), (25, 4)])
@seeded
@slow
def test_the_target_moves_with_the_data(n, q, seed):
    rng = np.random.default_rng(seed)
    x, b, target = sample(seed, n, q), random_factor(rng, q), random_scatter(rng, q)
    before = gcvx.fit(x, T, penalties.KL(target), 1.0)
    after = gcvx.fit(x @ b.T, T, penalties.KL(b @ target @ b.T), 1.0)
    assert distance(after.covariance, b @ np.asarray(before.covariance) @ b.T) < 1e-6


@pytest.mark.parametrize(
    ("center", "n", "q"),
    [
        ("spatial_median", 7, 20),
        ("pairs", 7, 3),
        pytest.param("spatial_median", 7, 1, marks=slow),
        pytest.param("mean", 7, 9, marks=slow),
        pytest.param("joint", 7, 3, marks=slow),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is repeated")
@seeded
@slow
def test_weights_repeat_and_delete_rows_in_any_order(center, n, q, seed):
    rng = np.random.default_rng(seed)
    x, weights = sample(seed, n, q), rng.permutation([0, 1, 1, 2, 2, 3, 1])
    repeated = rng.permutation(np.repeat(x, weights, axis=0))
    x[weights == 0] = np.nan
    options = dict(loss=T, penalty=penalties.KL("diagonal"), alpha=1.0, center=center)
    weighted, plain = gcvx.fit(x, weights=weights, **options), gcvx.fit(repeated, **options)
    assert distance(weighted.scatter, plain.scatter) < 1e-6
    assert distance(weighted.covariance, plain.covariance) < 1e-6
    np.testing.assert_allclose(weighted.location, plain.location, atol=1e-7)
    assert weighted.robust_weights[weights == 0] == 0


@pytest.mark.parametrize(("n", "q"), [(6, 9), (25, 4)])
@seeded
@slow
def test_complex_fits_are_hermitian_and_ignore_phases(n, q, seed):
    x = sample(seed, n, q, is_complex=True) * np.logspace(0, 2, q)  # so that the target matters
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random((n, 1)))
    plain, turned = (
        np.asarray(gcvx.fit(y, alpha=2.0, center=0.0).scatter) for y in (x, x * phases)
    )
    np.testing.assert_array_equal(plain, plain.conj().T)
    assert np.abs(plain.imag).max() > 1e-2
    assert distance(plain, turned) < 1e-7


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=slow)])
@pytest.mark.parametrize(("n", "q"), [(30, 50), pytest.param(60, 5, marks=slow)])
@slow
def test_the_default_cv_ignores_the_unit(dtype, n, q):
    x = reference.cauchy_sample(0, n, q)[0]
    plain, *others = (gcvx.cross_validate((x * c).astype(dtype)) for c in (1, 1e-13, 1e13))
    assert plain.fit.covariance.dtype == plain.scores.dtype == dtype
    for scaled, c in zip(others, (1e-13, 1e13), strict=True):
        np.testing.assert_allclose(scaled.alpha, plain.alpha, rtol=1e-4)
        assert (
            distance(np.asarray(scaled.fit.covariance, float) / c**2, plain.fit.covariance) < 2e-3
        )


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=slow)])
@pytest.mark.parametrize(("n", "q"), [(30, 50), pytest.param(60, 5, marks=slow)])
def test_one_enormous_row_does_no_harm(dtype, n, q):
    x = reference.cauchy_sample(0, n, q)[0]
    large, huge = x.copy(), x.copy()
    large[3] *= 1e6
    huge[3] *= 1e12
    expected, found = (gcvx.cross_validate(y.astype(dtype)) for y in (large, huge))
    np.testing.assert_allclose(found.alpha, expected.alpha, rtol=1e-4)
    assert distance(found.fit.covariance, expected.fit.covariance) < 2e-3


def test_the_diagonal_target_frees_each_column_of_its_unit():
    x, scale = load_wine().data, np.where(np.arange(13) == 4, 1e6, 1)
    plain, scaled = (
        gcvx.fit(y, penalty=penalties.Sphericity("diagonal"), alpha=3.0) for y in (x, x * scale)
    )
    assert distance(scaled.covariance / np.outer(scale, scale), plain.covariance) < 1e-7
    np.testing.assert_allclose(scaled.location / scale, plain.location, rtol=1e-9)


@pytest.mark.parametrize(
    ("n", "q", "loss", "penalty"),
    [
        (200, 10, losses.Tyler(), None),
        (30, 50, T, penalties.Sphericity()),
        pytest.param(30, 50, losses.Tyler(), penalties.GeodesicShape(), marks=slow),
        pytest.param(200, 10, losses.Huber(), penalties.SymmetricKL(), marks=slow),
    ],
)
@slow
def test_float32_is_close_to_float64(n, q, loss, penalty):
    x, alpha = sample(0, n, q), penalty and 30.0
    single, double = (gcvx.fit(x.astype(d), loss, penalty, alpha) for d in (np.float32, float))
    assert single.scatter.dtype == single.location.dtype == np.float32
    assert distance(single.scatter, double.scatter) < 1e-3


@pytest.mark.filterwarnings("ignore:Shrinkage moved")
@pytest.mark.parametrize("n", [3, 4, 25])
@seeded
@slow
def test_the_spatial_median_is_optimal(n, seed):
    x = sample(seed, n, 2) * [1, 10.0 ** -(seed % 4)]
    offsets = x - np.asarray(gcvx.fit(x, penalty=penalties.Sphericity(), alpha=1.0).location)
    lengths = np.linalg.norm(offsets, axis=1)
    force = np.linalg.norm(
        np.sum(offsets[lengths > 1e-13] / lengths[lengths > 1e-13, None], axis=0)
    )
    assert force <= np.sum(lengths <= 1e-13) + 1e-9


def test_the_joint_tyler_estimate_solves_both_equations():
    x = sample(5, 60, 4) + 3
    fit = gcvx.fit(x, center="joint")
    z = np.asarray(fit.whiten(x))
    signs = z / np.linalg.norm(z, axis=1, keepdims=True)
    np.testing.assert_allclose(signs.mean(axis=0), 0, atol=1e-8)
    np.testing.assert_allclose(4 * signs.T @ signs / 60, np.eye(4), atol=1e-7)


@pytest.mark.slow
def test_a_sum_with_one_target_is_the_same_when_tracing_hides_that():
    x, target = sample(7, 25, 4), random_scatter(np.random.default_rng(0), 4)
    penalty = penalties.KL(target) + penalties.GeodesicShape(target)
    traced = jax.jit(lambda penalty: gcvx.fit(x, T, penalty, 1.0))(penalty)
    assert distance(traced.scatter, gcvx.fit(x, T, penalty, 1.0).scatter) < 1e-7
