"""`covariance` lies on the data's scale, and scores and centres are not decided by rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2

import gcvx
from benchmarks import awkward
from gcvx import FitWarning, Status, losses, penalties, solvers
from gcvx.sklearn import RobustCovariance

from .helpers import distance, normal, sample, shared_data

R, slow = np.random.default_rng, pytest.mark.slow
WIDE, Z = R(0).standard_normal((9, 24)), R(0).standard_normal((60, 8))
pytestmark = pytest.mark.filterwarnings("ignore:The best alpha lies at the edge")
BY_FUNCTION = gcvx.Term.from_function(
    lambda s: jnp.exp(jnp.linalg.slogdet(s)[1] / len(s)) * jnp.trace(jnp.linalg.inv(s)) / len(s),
    True,
)


@pytest.mark.parametrize(
    ("x", "options", "alphas"),
    [
        (WIDE, {}, [2, 5, 10, 20, 50, 200]),
        (WIDE.astype(np.float32), dict(center=0.0), [6, 10, 50]),
        (WIDE, dict(penalty=penalties.GeodesicShape()), [0.1, 0.3, 1]),
        pytest.param(
            WIDE, dict(loss=losses.StudentT(3), penalty=penalties.KL()), [1e-4, 0.1], marks=slow
        ),
        pytest.param(WIDE, dict(center="pairs"), [2, 5, 50], marks=slow),
        pytest.param(normal(R(1), (12, 12), True), dict(center="mean"), [1e-3, 0.1], marks=slow),
    ],
)
@pytest.mark.slow
def test_the_total_variance_is_near_the_samples(x, options, alphas):
    traces = np.trace(gcvx.path(x, alphas=alphas, **options).covariance, axis1=1, axis2=2).real
    ratios = traces / np.var(x, axis=0).sum()
    assert np.all((ratios > 0.5) & (ratios < 4.5)), ratios


def test_far_too_little_shrinkage_gives_the_samples_total():
    fit = gcvx.fit(WIDE, alpha=2.0)
    np.testing.assert_allclose(
        np.trace(fit.covariance), np.sum((WIDE - fit.location[None]) ** 2) / 9
    )


def test_rows_of_low_rank_do_not_get_too_little_variance():
    x = R(0).standard_normal((200, 1)) @ R(1).standard_normal((1, 60))
    ratio = np.trace(gcvx.fit(x, alpha=2800.0, center=0.0).covariance) / np.var(x, axis=0).sum()
    assert 0.5 < ratio < 2


def test_the_scale_is_continuous_in_alpha():
    fits = gcvx.path(WIDE, alphas=np.geomspace(10, 60, 100))
    assert np.abs(np.diff(np.log(np.trace(fits.covariance, axis1=1, axis2=2)))).max() < 0.1


@pytest.mark.parametrize("alpha", [5.0, 25.0, 100.0])
@pytest.mark.slow
def test_every_route_gives_the_same_covariance(alpha):
    expected = gcvx.fit(WIDE, alpha=alpha).covariance
    by_spectrum = gcvx.Term.from_spectrum(lambda v: jnp.mean(jnp.exp(v.mean() - v)), True)
    for options in (dict(solver=solvers.Newton()), dict(penalty=by_spectrum)):
        assert distance(gcvx.fit(WIDE, alpha=alpha, **options).covariance, expected) < 1e-4
    found = gcvx.fit(WIDE, penalty=BY_FUNCTION, alpha=alpha).covariance
    np.testing.assert_allclose(np.diag(found), np.diag(expected), rtol=1e-4)


@pytest.mark.parametrize("alpha", [0.3, 1.0, 3.0])
def test_symmetric_kl_is_calibrated_for_new_rows(alpha):
    scales = np.array([10, 5, 3, 2] + 46 * [1])
    x, new = (R(seed).standard_normal((n, 50)) * scales for seed, n in [(0, 30), (99, 2000)])
    fit = gcvx.fit(x, penalty=penalties.SymmetricKL(), alpha=alpha)
    assert abs(np.median(fit.mahalanobis(new)) / chi2.median(50) - 1) < 0.12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Left out", "ignore:.*is repeated", "ignore:Constant")
def test_scores_that_cannot_tell_alphas_apart_fall_back_on_the_rule():
    x = 1.0 * (R(99).random((200, 40, 5)) < [0.4, 0.2, 0.1, 0.2, 0.15])[30:34]
    with pytest.warns(FitWarning, match="cannot tell the alphas apart"):
        batch, alone = gcvx.cross_validate(x), gcvx.cross_validate(x[2])
    assert alone.by_rule and batch.by_rule[2]
    np.testing.assert_allclose([alone.alpha, batch.alpha[2]], 1.5 * 25 / 39)
    np.testing.assert_allclose(batch.fit.covariance[2], alone.fit.covariance, atol=1e-7)
    assert np.diag(alone.fit.covariance).max() < 1


@pytest.mark.slow
def test_a_given_grid_of_equal_scores_takes_the_alpha_nearest_the_rule():
    x = sample(0, 31, 1)
    for alphas in ([1e-3, 0.04, 9.0], [9.0, 1e-3, 0.04]):
        cv = gcvx.cross_validate(x, alphas=alphas)
        assert (cv.alpha, cv.by_rule, cv.at_edge) == (0.04, True, False)
    assert not gcvx.cross_validate(Z, alphas=[1.0, 9.0]).by_rule


def collinear(seed=2):
    signal = R(seed).standard_normal((32, 4)) @ R(seed + 1).standard_normal((4, 64))
    return signal + 0.01 * sample(seed + 2, 32, 64)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The scores were still", "ignore:Shrinkage moved")
def test_float32_scores_of_nearly_dependent_rows_have_no_bias():
    errors = []
    for seed in (2, 20, 30, 40):
        x = collinear(seed).astype(np.float32)
        single, double = (
            gcvx.cross_validate(x.astype(t), alphas=[100.0, 200.0]) for t in (np.float32, float)
        )
        errors.append((single.scores - double.scores) / len(x))
    assert abs(np.mean(errors)) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The scores were still", "ignore:Shrinkage moved")
@pytest.mark.parametrize("data", [collinear, lambda: shared_data("eeg.csv")[448:480]])
def test_a_float32_score_is_accurate_or_has_a_failing_status(data):
    x, alphas = data().astype(np.float32), [30.0, 47.0, 70.0, 100.0, 200.0]
    single, double = (gcvx.cross_validate(x.astype(t), alphas=alphas) for t in (np.float32, float))
    good = np.asarray(single.status) == Status.CONVERGED
    assert good.sum() >= 2
    np.testing.assert_allclose(single.scores[good], double.scores[good], atol=0.05 * len(x), rtol=0)
    fits = [gcvx.fit(x[1:].astype(t), alpha=100.0) for t in (np.float32, float)]
    np.testing.assert_allclose(*(fit.mahalanobis(x[:3]) for fit in fits), rtol=0.02)


@pytest.mark.slow
def test_a_search_that_stops_at_the_dtypes_limit_says_so():
    x = (Z * np.logspace(-6, 6, 8)).astype(np.float32)
    with pytest.warns(FitWarning) as caught:
        gcvx.cross_validate(x, penalty=gcvx.penalties.Sphericity())
    assert any("ran out of digits" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("live", [np.arange(60) < 24, np.arange(60) % 5 > 2])
@pytest.mark.slow
def test_blocks_are_cut_from_the_rows_of_positive_weight(live):
    options = dict(alphas=[1.0, 9.0], folds=3)
    padded = gcvx.cross_validate(np.where(live[:, None], Z, np.nan), weights=live, **options)
    np.testing.assert_allclose(padded.scores, gcvx.cross_validate(Z[live], **options).scores)


@pytest.mark.slow
def test_weight_zero_leaves_the_automatic_alphas_as_they_are():
    padded = gcvx.cross_validate(np.vstack([WIDE, WIDE[:2] + 1]), weights=np.arange(11) < 9)
    np.testing.assert_allclose(padded.alphas, gcvx.cross_validate(WIDE).alphas, rtol=1e-9)


@pytest.mark.slow
def test_labels_may_differ_by_item_and_be_traced():
    x, options = Z.reshape(2, 30, 8), dict(alphas=[1.0, 9.0], center=0.0)
    labels = np.stack([np.arange(30) % 3, np.arange(30) // 20])
    expected = [gcvx.cross_validate(x[i], folds=labels[i], **options).scores for i in range(2)]
    np.testing.assert_allclose(gcvx.cross_validate(x, folds=labels, **options).scores, expected)
    traced = jax.jit(lambda own: gcvx.cross_validate(x, folds=own, n_folds=3, **options))
    np.testing.assert_allclose(traced(labels).scores, expected)
    assert np.all(traced(labels + 1).status[0] == Status.INVALID_INPUT)
    with pytest.raises(TypeError, match="n_folds=k"):
        jax.jit(lambda own: gcvx.cross_validate(x, folds=own))(labels)


@pytest.mark.filterwarnings("ignore:.*is repeated")
@pytest.mark.parametrize(("dtype", "shift"), [(float, 0), (float, 1e4), (np.float32, 0)])
@pytest.mark.slow
def test_a_centre_that_is_off_by_rounding_is_on_the_row(dtype, shift):
    x = (Z + shift).astype(dtype)
    x[:35] = x[0]
    fit = gcvx.fit(x, alpha=2.0)
    np.testing.assert_array_equal(fit.location, x[0])
    expected = gcvx.fit(x, alpha=2.0, center=x[0]).covariance
    assert distance(fit.covariance, expected) < 1e-2
    for center in (np.nextafter(x[0], dtype(9)), x[:5].sum(axis=0) / 5, x[0] - x[40] + x[40]):
        assert distance(gcvx.fit(x, alpha=2.0, center=center).covariance, expected) < 1e-2


@pytest.mark.slow
def test_the_rule_on_flat_scores_is_the_adapters():
    x = sample(0, 31, 1)
    np.testing.assert_allclose(gcvx.cross_validate(x).alpha, RobustCovariance().fit(x).alpha_)


@pytest.mark.slow
@pytest.mark.parametrize(
    "number",
    [0, pytest.param(19, marks=slow), pytest.param(9, marks=slow), pytest.param(38, marks=slow)],
)
def test_no_awkward_problem_is_silently_wrong(number):
    verdicts = awkward.sweep(awkward.groups()[number], 32)
    assert [verdict for verdict in verdicts if verdict[0].isupper()] == []
    assert verdicts.count("sound") >= 8
