"""Ties, repeats and degenerate columns, in simulated and in real data."""

import jax
import numpy as np
import pytest
import scipy.linalg
from sklearn.datasets import load_digits

import gcvx
from gcvx import FitError, FitWarning

from .helpers import distance, sample, shape_distance, shared_data

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:Constant")


def test_rows_at_the_centre_are_left_out_of_tylers_loss():
    x = sample(0, 25, 4)
    padded = np.concatenate([x, np.zeros((3, 4))])
    options = {"penalty": gcvx.penalties.Sphericity(), "alphas": [0.5], "center": 0.0}
    plain, found = (gcvx.cross_validate(y, **options) for y in (x, padded))
    np.testing.assert_allclose(
        found.row_scores[0], np.append(plain.row_scores[0], [0, 0, 0]), atol=1e-6
    )
    assert distance(found.fit.covariance, plain.fit.covariance) < 1e-7


@slow
@pytest.mark.filterwarnings("ignore:Shrinkage moved")
def test_zero_differences_are_left_out_of_tylers_loss():
    x = shared_data("milk.csv")
    i, j = np.triu_indices(len(x), 1)
    differences = x[i] - x[j]
    nonzero = differences[differences.any(axis=1)]
    assert len(nonzero) == len(differences) - 1
    assert (
        distance(gcvx.fit(x, center="pairs").scatter, gcvx.fit(nonzero, center=0.0).scatter) < 1e-7
    )
    options = {"penalty": gcvx.penalties.Sphericity(), "center": "pairs"}
    cv = gcvx.cross_validate(x, alphas=[0.01], **options)
    scatter = np.asarray(gcvx.fit(np.delete(x, 62, axis=0), alpha=0.01, **options).scatter)
    others = np.delete(x, [62, 63], axis=0) - x[62]
    s = np.sum(others * np.linalg.solve(scatter, others.T).T, axis=1)
    np.testing.assert_allclose(cv.row_scores[0, 62], np.mean(8 * np.log(s)), atol=1e-5)


@pytest.mark.parametrize("n, copies", [(25, 3), (5000, 300)])
def test_a_block_of_repeated_rows_warns(n, copies):
    x = sample(1, n, 4) + 1
    x[3 : 3 + 4 * copies : 4] = 0
    with pytest.warns(FitWarning, match=f"Row 3 is repeated: it occurs {copies} times"):
        gcvx.fit(x)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "q"), [(30, 50), pytest.param(40, 5, marks=slow)])
def test_the_automatic_choice_holds_copies_out_together(n, q):
    x = sample(2, n // 2, q)
    twice = gcvx.cross_validate(np.concatenate([x, x]))
    once = gcvx.cross_validate(x, alphas=twice.alphas)
    np.testing.assert_allclose(twice.scores, 2 * once.scores, rtol=1e-7)


def degenerate(x, kind):
    """Data with a degenerate direction, and an orthonormal basis of the other directions."""
    q = x.shape[1]
    if kind == "constant":
        return np.column_stack([x[:, :-1], np.full(len(x), 3.3)]), np.eye(q)[:, :-1]
    if kind == "repeated":
        null = np.eye(q)[:1] - np.eye(q)[-1:]
        return np.column_stack([x[:, :-1], x[:, 0]]), scipy.linalg.null_space(null)
    x = x - x.mean(axis=1, keepdims=True)
    return x.astype(np.float32 if kind == "rounded" else float).astype(
        float
    ), scipy.linalg.null_space(np.ones((1, q)))


def check_on_span(x, kind):
    x, basis = degenerate(x, kind)
    with pytest.warns(FitWarning, match="Left out of the choice"):
        cv = gcvx.cross_validate(x)
    covariance = np.asarray(cv.fit.covariance)
    assert np.linalg.eigvalsh(covariance)[0] > 0
    assert cv.ignored_columns.sum() + cv.ignored_directions == 1
    reduced = gcvx.cross_validate(x @ basis).fit.covariance
    assert shape_distance(basis.T @ covariance @ basis, reduced) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["constant", "repeated", "referenced", "rounded"])
def test_a_degenerate_direction_does_not_drive_alpha(kind):
    check_on_span(sample(3, 40, 6), kind)


@pytest.mark.slow
def test_a_constant_column_among_few_rows():
    check_on_span(sample(3, 30, 50), "constant")


@slow
@pytest.mark.parametrize("kind", ["referenced", "rounded"])
def test_average_referenced_eeg(kind):
    check_on_span(shared_data("eeg.csv")[:256], kind)


@slow
@pytest.mark.parametrize(
    ("n", "q", "options"), [(12, 20, {}), (200, 7, {}), (200, 7, dict(approximate=True))]
)
def test_the_guard_scores_exactly_the_marginal(n, q, options):
    x = sample(4, n, q, is_complex=True)
    x[1:, 2] = 0
    penalty, kept = gcvx.penalties.Sphericity(np.arange(1.0, q + 1)), np.arange(q) != 2
    cv = jax.jit(lambda x: gcvx.cross_validate(x, penalty=penalty, **options))(x)
    fit = gcvx.fit(x[:-1], penalty=penalty, alpha=cv.alpha)
    block, offset = np.asarray(fit.scatter)[kept][:, kept], (x[-1] - np.asarray(fit.location))[kept]
    s = (offset.conj() @ np.linalg.solve(block, offset)).real
    expected = (q - 1) * np.log(s) + np.linalg.slogdet(block)[1]
    found = cv.row_scores[np.argmin(cv.scores), -1]
    np.testing.assert_allclose(found, expected, atol=0.02 if options else 1e-5)


@slow
def test_few_rows_of_low_rank_are_scored_on_their_span():
    x, basis = sample(5, 20, 4), np.linalg.qr(sample(6, 30, 4))[0]
    with pytest.warns(FitWarning, match="26 directions"):
        covariance = np.asarray(gcvx.cross_validate(x @ basis.T).fit.covariance)
    assert shape_distance(basis.T @ covariance @ basis, gcvx.cross_validate(x).fit.covariance) < 0.5


@slow
@pytest.mark.filterwarnings("ignore:.*is repeated")
def test_a_pegged_currency():
    x = shared_data("ecb_fx_returns.csv")
    pegged = int(np.argmax(np.mean(x == 0, axis=0)))
    for center in (0.0, "spatial_median"):
        with pytest.raises(FitError, match=f"column {pegged} holds one value"):
            gcvx.fit(x, center=center)
    with pytest.warns(FitWarning, match=f"constant in most rows: column {pegged}"):
        covariance = np.asarray(gcvx.cross_validate(x).fit.covariance)
    kept = np.arange(31) != pegged
    assert (
        shape_distance(covariance[kept][:, kept], gcvx.cross_validate(x[:, kept]).fit.covariance)
        < 0.5
    )


@slow
@pytest.mark.filterwarnings("ignore:This cross-validation will take")
def test_digits():
    with pytest.warns(FitWarning, match="constant in most rows: columns 0, "):
        cv = gcvx.cross_validate(load_digits().data)
    assert {0, 32, 39} <= set(np.flatnonzero(cv.ignored_columns))
    assert np.linalg.eigvalsh(cv.fit.covariance)[0] > 0
    assert not cv.at_edge


@slow
def test_a_column_that_is_constant_in_exactly_two_thirds_is_scored():
    x, weights = sample(0, 18, 12), np.tile([1.0, 2, 3], 6)
    rng = np.random.default_rng(0)
    for j in range(12):
        x[np.concatenate([k + 3 * rng.permutation(6)[:4] for k in range(3)]), j] = 0
    assert not np.any(gcvx.cross_validate(x, weights=weights).ignored_columns)
