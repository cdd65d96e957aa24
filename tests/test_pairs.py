"""`center="pairs"` on many rows equals a fit to the differences written out."""

import jax
import numpy as np
import pytest

import gcvx
from benchmarks import reference
from gcvx import FitWarning, losses, penalties
from gcvx._estimation import pairs
from gcvx._run import stages

from .helpers import distance, sample, shape_distance

slow, T = pytest.mark.slow, losses.StudentT(3)


def differences(x, weights):
    i, j = np.triu_indices(len(x), 1)
    return x[i] - x[j], weights[i] * weights[j]


@pytest.fixture
def limits(monkeypatch):
    """Sets the numbers of rows up to which pairs are stored, and all are used."""

    def change(stored, every=pairs.ALL_UP_TO):
        monkeypatch.setattr(pairs, "STORED_UP_TO", stored)
        monkeypatch.setattr(pairs, "ALL_UP_TO", every)
        stages.clear()

    yield change
    stages.clear()


def test_a_thousand_rows_equal_the_baseline_on_all_differences():
    x = sample(0, 1000, 3) + 50
    x[1], x[3] = x[0], x[2] + 1e-11
    rows = differences(x, np.ones(1000))[0]
    b, _ = reference.fit(rows[rows.any(axis=1)], reference.tyler(), tol=1e-10)
    assert shape_distance(gcvx.fit(x, center="pairs").scatter, b @ b.T) < 1e-7


@slow
@pytest.mark.filterwarnings("ignore:Shrinkage moved")
@pytest.mark.parametrize(
    ("n", "q", "is_complex", "loss", "penalty", "rtol"),
    [
        (40, 3, True, T, penalties.GeodesicShape(), 1e-2),
        (41, 4, False, losses.Huber(), penalties.KL(np.arange(1.0, 5)), 1e-6),
        (41, 4, False, losses.GeneralizedGaussian(1.5), penalties.Sphericity(), 1e-6),
        (12, 45, False, losses.Tyler(), penalties.Sphericity(), 1e-6),
    ],
)
def test_sums_in_blocks_equal_stored_pairs(n, q, is_complex, loss, penalty, rtol, limits):
    x, weights = sample(1, n, q, 3.0, is_complex), np.resize([1, 2, 0, 0.5, 1, 1, 1], n)
    x[4] = x[5]
    call, options = (
        (x, loss, penalty, 400.0 if n < q else 0.3),
        dict(center="pairs", weights=weights),
    )
    stored = gcvx.fit(*call, **options)
    limits(4)
    assert "in blocks" in gcvx.explain(*call[:3], **options).route
    summed = gcvx.fit(*call, **options)
    assert distance(summed.scatter, stored.scatter) < 1e-7
    np.testing.assert_allclose(summed.robust_weights, stored.robust_weights, rtol=1e-6)
    np.testing.assert_allclose(np.trace(summed.covariance), np.trace(stored.covariance), rtol=rtol)


@slow
def test_gradients_and_folds_equal_those_of_stored_pairs(limits):
    x = sample(2, 20, 3)
    x[4] = x[5]

    def answers():
        def total(x):
            return gcvx.fit(x, T, alpha=0.5, center="pairs").covariance.sum()

        cv = gcvx.cross_validate(x, T, alphas=[0.5], center="pairs", folds=4)
        return jax.jit(jax.grad(total))(x), cv.row_scores

    stored = answers()
    limits(4)
    for found, expected in zip(answers(), stored, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6, equal_nan=False)


def test_beyond_the_limit_it_says_that_pairs_were_sampled(limits):
    x = sample(6, 400, 3)
    limits(256, 300)
    with pytest.warns(FitWarning, match="pairs were sampled"):
        found = gcvx.fit(x, center="pairs").scatter
    b, _ = reference.fit(differences(x, np.ones(400))[0], reference.tyler())
    assert 1e-4 < shape_distance(found, b @ b.T) < 0.03
