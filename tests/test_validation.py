"""Cross-validation against the paper's figures and against plain loops over the folds."""

import chex
import jax
import numpy as np
import pytest
import scipy.stats

import gcvx
from benchmarks import reference
from gcvx import FitError, FitWarning, Status, losses, penalties, solvers
from gcvx.solvers._reweighting import Reweighting

from .helpers import PENALTIES, distance, sample, shared_data

slow = pytest.mark.slow
GRID = 2.0 ** np.arange(1, 16)
PAPER = reference.cauchy_sample(0)[0]
T, PLAIN = losses.StudentT(3), penalties.Sphericity()
pytestmark = pytest.mark.filterwarnings(
    "ignore:The best alpha lies at the edge", "ignore:Shrinkage moved"
)


@pytest.mark.parametrize("solver", [None, pytest.param(solvers.PartialNewton(), marks=slow)])
def test_the_papers_experiment(solver):
    cv = gcvx.cross_validate(PAPER, penalty=PLAIN, alphas=GRID, center=0.0, solver=solver)
    np.testing.assert_allclose(
        cv.scores[np.array([0, 6, 14])], [12405.234, 8593.997, 9642.954], atol=6e-4, rtol=0
    )
    np.testing.assert_allclose(cv.row_scores.sum(axis=1), cv.scores)
    assert cv.alpha == cv.fit.alpha == 128
    assert not cv.at_edge
    np.testing.assert_allclose(
        cv.fit.covariance,
        gcvx.fit(PAPER, penalty=PLAIN, alpha=128, center=0.0).covariance,
        atol=1e-5,
    )


@slow
def test_a_hundred_samples_all_choose_two_to_the_seventh():
    for seed in range(100):
        x = reference.cauchy_sample(seed)[0]
        assert gcvx.cross_validate(x, penalty=PLAIN, alphas=GRID, center=0.0).alpha == 128


def test_new_data_and_alphas_do_not_compile_again(caplog):
    gcvx.cross_validate(PAPER, penalty=PLAIN, alphas=GRID, center=0.0)
    with jax.log_compiles():
        gcvx.cross_validate(PAPER[::-1] * 2, penalty=PLAIN, alphas=list(GRID * 1.5), center=1.0)
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1.0)
        assert caplog.records


@slow
def test_it_traces_once_under_jit():
    @jax.jit
    @chex.assert_max_traces(1)
    def best(x, alphas):
        return gcvx.cross_validate(x, penalty=PLAIN, alphas=alphas, center=0.0).alpha

    assert (best(PAPER, GRID), best(2 * PAPER, GRID[::-1])) == (128, 128)


def by_hand(x, loss, penalty, alpha, center, labels, weights, score=None):
    """Each row's score, from one call of `fit` per fold."""
    scores, q, score = np.zeros(len(x)), x.shape[1], score or loss
    for label in np.unique(labels):
        training = np.where(labels == label, 0, weights)
        fit = gcvx.fit(x, loss, penalty, alpha, center=center, weights=training)
        matrix = np.asarray(
            fit.covariance if loss.scale_invariant > score.scale_invariant else fit.scatter
        )
        for i in np.flatnonzero((labels == label) & (weights > 0)):
            offsets = x[i] - (
                x[training > 0] if center == "pairs" else np.asarray(fit.location)[None]
            )
            s = np.sum(offsets.conj() * np.linalg.solve(matrix, offsets.T).T, axis=1).real
            rho = score.rho(s, q, is_complex=np.iscomplexobj(x))
            counts = training[training > 0] if center == "pairs" else None
            scores[i] = np.average(rho, weights=counts) + np.linalg.slogdet(matrix)[1]
    return scores


@pytest.mark.parametrize(
    ("n", "q", "is_complex", "loss", "penalty", "center"),
    [
        (8, 12, False, losses.Tyler(), penalties.Sphericity(), "spatial_median"),
        (30, 3, True, T, penalties.KL(np.array([1.0, 2, 3])), "spatial_median"),
        (9, 3, False, T, penalties.Sphericity(), "pairs"),
        pytest.param(8, 12, True, T, penalties.KL(np.arange(1.0, 13)), "mean", marks=slow),
        pytest.param(8, 45, True, T, penalties.Geodesic(), "spatial_median", marks=slow),
        pytest.param(8, 45, False, losses.Tyler(), penalties.Sphericity(), "pairs", marks=slow),
        pytest.param(8, 12, False, losses.Tyler(), penalties.Sphericity(), "joint", marks=slow),
        pytest.param(30, 3, False, T, penalties.LogCondition(), "joint", marks=slow),
        pytest.param(
            30, 2, False, losses.Tyler(), penalties.GeodesicShape(), "spatial_median", marks=slow
        ),
        pytest.param(30, 3, False, losses.Gaussian(), penalties.SymmetricKL(), "mean", marks=slow),
        pytest.param(30, 3, True, losses.Huber(), penalties.LogSphericity(), 0.5, marks=slow),
    ],
)
def test_leave_one_out_equals_a_loop_that_centres_each_fold(
    n, q, is_complex, loss, penalty, center
):
    x, weights = sample(1, n, q, 2.0, is_complex), np.resize([1, 2, 0, 0.5, 1.5, 1, 1], n)
    alphas = np.array([0.3, 3.0]) * (q * q / n if q > n else 1)
    cv = gcvx.cross_validate(x, loss, penalty, alphas, center=center, weights=weights)
    for k, alpha in enumerate(alphas):
        expected = by_hand(x, loss, penalty, alpha, center, np.arange(n), weights)
        np.testing.assert_allclose(cv.row_scores[k], expected, atol=1e-5)
        np.testing.assert_allclose(cv.scores[k], weights @ expected / weights.max(), atol=5e-5)


@pytest.mark.parametrize(
    "penalty", [p if p == "Pi1" else pytest.param(p, marks=slow) for p in PENALTIES]
)
@slow
def test_shared_work_equals_the_baseline(penalty):
    x = sample(2, 40, 4, 1.0)
    # The Gaussian loss gives outliers the leverage that sends their folds to the fallback.
    for ours, theirs in [
        (losses.Tyler(), reference.tyler()),
        (losses.Gaussian(), reference.gaussian()),
    ]:
        cv = gcvx.cross_validate(x, ours, PENALTIES[penalty](), [1.0, 0.01], center=0.0)
        expected = reference.cross_validate(x, theirs, penalty, [1.0, 0.01], tol=1e-10)
        np.testing.assert_allclose(cv.scores, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("n", "q", "is_complex", "penalty", "alpha"),
    [
        (10, 45, False, "pi2", 0.5),
        pytest.param(12, 8, True, "exp_pi1", 0.5, marks=slow),
        pytest.param(10, 45, True, "pi0", 40.0, marks=slow),
        pytest.param(10, 14, False, "Pi0", 0.1, marks=slow),
        pytest.param(10, 14, False, "Pi2", 0.1, marks=slow),
    ],
)
@slow
def test_reweighting_solves_a_fold_in_a_few_steps(n, q, is_complex, penalty, alpha):
    x, fold = sample(6, n, q, 2.0, is_complex), np.arange(n) > 0
    for loss in (losses.Tyler(), T):
        call = (x, loss, PENALTIES[penalty](), alpha)
        full = gcvx.fit(*call, center=0.0, solver=solvers.Newton())
        ours, plain = (
            gcvx.fit(*call, center=0.0, weights=fold, init=full, solver=solver)
            for solver in (Reweighting(), solvers.Newton())
        )
        assert distance(ours.scatter, plain.scatter) < 1e-6
        # Had it stalled, it would report Newton's steps.
        assert ours.steps < plain.steps


@slow
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(("n", "q"), [(8, 45), (12, 8)])
def test_folds_of_few_rows_equal_the_baseline(n, q, penalty):
    x, alphas = sample(2, n, q, 1.0), [400.0, 1e4] if n < q and penalty == "pi1" else [50.0, 1e4]
    alphas = alphas if penalty in ("pi0", "pi1", "Pi1", "exp_pi1") and n < q else [0.3, 1e4]
    cv = gcvx.cross_validate(x, T, PENALTIES[penalty](), alphas, center=0.0)
    expected = reference.cross_validate(x, reference.student_t(3), penalty, alphas, tol=1e-8)
    np.testing.assert_allclose(cv.scores, expected, rtol=1e-6)


@slow
def test_folds_at_a_huge_alpha_leave_the_scale_to_the_loss_in_float32():
    x, alphas = sample(0, 10, 6) * np.linspace(1, 3, 6), [1e6, 1e7, 1e8]
    call = (losses.Gaussian(), penalties.GeodesicShape(), alphas)
    with pytest.warns(FitWarning, match="cannot tell the alphas apart"):
        cv = gcvx.cross_validate(x.astype(np.float32), *call, center=0.0)
    squares = np.sum(x**2, axis=1)
    variances = (squares.sum() - squares) / (9 * 6)
    expected = squares / variances + 6 * np.log(variances)
    np.testing.assert_allclose(cv.row_scores, np.tile(expected, (3, 1)), rtol=1e-3)


@slow
def test_blocks_labels_medians_and_another_score():
    x, ones = sample(3, 11, 3), np.ones(11)
    blocks = np.repeat([0, 1, 2], [4, 4, 3])
    expected = by_hand(x, losses.Tyler(), penalties.Sphericity(), 2.0, "mean", blocks, ones, T)
    options = dict(alphas=[2.0], center="mean", score=T, criterion="median")
    cv = gcvx.cross_validate(x, folds=3, **options)
    np.testing.assert_allclose(cv.row_scores[0], expected, atol=1e-6)
    np.testing.assert_allclose(cv.scores[0], np.median(expected), atol=1e-6)
    order = np.random.default_rng(0).permutation(11)
    shuffled = gcvx.cross_validate(x[order], folds=7 - 3 * blocks[order], **options)
    np.testing.assert_allclose(shuffled.row_scores[0], expected[order], atol=1e-6)


@slow
def test_shared_work_with_a_float32_newton_matrix_is_still_exact():
    x, alphas = sample(7, 300, 45), np.array([1e-3, 1e7])
    cv = gcvx.cross_validate(x, T, penalties.Sphericity(), alphas, center=0.0)
    for k, alpha in enumerate(alphas):
        scatter = np.asarray(gcvx.fit(x[1:], T, alpha=alpha, center=0.0).scatter)
        expected = T.rho(x[0] @ np.linalg.solve(scatter, x[0]), 45) + np.linalg.slogdet(scatter)[1]
        np.testing.assert_allclose(cv.row_scores[k, 0], expected, atol=1e-6)


def test_the_log_likelihood_is_scipys():
    x = sample(4, 12, 3)
    cv, expected = gcvx.cross_validate(x, T, PLAIN, [1.0], center=0.0), 0.0
    for i in range(12):
        scatter = gcvx.fit(np.delete(x, i, axis=0), T, PLAIN, 1.0, center=0.0).scatter
        expected += scipy.stats.multivariate_t(shape=scatter, df=3).logpdf(x[i])
    np.testing.assert_allclose(cv.log_likelihood[0], expected, rtol=1e-8)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "loss", [T, losses.Huber(0.8), losses.Gaussian(), losses.GeneralizedGaussian(0.6)], ids=str
)
def test_each_normalising_constant_by_quadrature(loss, is_complex):
    half, power = (3.0, 1.0) if is_complex else (1.5, 0.5)
    profile, t = loss._profile(3, is_complex, float), np.linspace(-40, 200, 100_001)
    integral = np.trapezoid(np.exp(half * t - power * np.asarray(profile.rho(t))), t)
    np.testing.assert_allclose(
        loss._log_volume(half, power, *profile.constants), np.log(integral), atol=1e-6
    )


@pytest.mark.parametrize(
    "center", ["spatial_median", pytest.param("mean", marks=slow), pytest.param(0.0, marks=slow)]
)
@slow
def test_approximate_leave_one_out_is_close(center):
    x, alphas = sample(5, 400, 5), [0.003, 0.03, 0.3]
    exact, rough = (
        gcvx.cross_validate(x, T, penalties.KL(), alphas, center=center, approximate=a)
        for a in (False, True)
    )
    inside = [gcvx.objective(x - np.asarray(f.location), T)(f.scatter) * 400 for f in [exact.fit]]
    optimism = exact.scores.min() - inside[0]
    assert optimism > 10
    np.testing.assert_allclose(rough.scores, exact.scores, atol=0.02 * optimism, rtol=0)


@pytest.mark.parametrize(
    ("n", "q", "is_complex", "loss", "penalty", "center", "alpha"),
    [
        (34, 30, False, losses.Tyler(), penalties.Sphericity(), "spatial_median", 30.0),
        pytest.param(24, 40, True, T, penalties.KL(), "mean", 2.0, marks=slow),
        pytest.param(60, 30, True, losses.Huber(), penalties.LogSphericity(), 0.0, 9.0, marks=slow),
        pytest.param(30, 30, False, losses.Gaussian(), penalties.KL(), "mean", 0.1, marks=slow),
    ],
)
def test_one_step_on_the_row_weights_is_close_to_a_loop(
    n, q, is_complex, loss, penalty, center, alpha
):
    x, weights = sample(1, n, q, 3.0, is_complex), np.resize([1, 0.7, 0, 1, 1.5, 1, 1], n)
    options = dict(center=center, weights=weights, approximate=True)
    assert "on the row weights" in gcvx.explain(x, loss, penalty, **options).fold_route
    cv = gcvx.cross_validate(x, loss, penalty, [alpha], **options)
    expected = by_hand(x, loss, penalty, alpha, center, np.arange(n), weights)
    np.testing.assert_allclose(cv.row_scores[0], expected, atol=0.1)
    assert abs(np.mean(cv.row_scores[0] - expected)) < 0.02
    fit = gcvx.fit(x, loss, penalty, alpha, center=center, weights=weights)
    assert distance(cv.fit.scatter, fit.scatter) < 1e-6


@slow
@pytest.mark.filterwarnings("ignore:.*is repeated")
def test_folds_whose_median_is_on_a_repeated_row_equal_a_loop():
    x = sample(5, 12, 8)
    x[:3] = 0.2 * x[0]
    centres = [gcvx.fit(x, alpha=9.0, weights=w).location for w in 1 - np.eye(12)]
    assert 0 < sum(np.array_equal(centre, x[0]) for centre in centres) < 9
    cv, terms = gcvx.cross_validate(x, alphas=[9.0]), (losses.Tyler(), penalties.Sphericity())
    with np.errstate(divide="ignore"):
        expected = by_hand(x, *terms, 9.0, "spatial_median", np.arange(12), np.ones(12))
    np.testing.assert_allclose(cv.row_scores[0, 3:], expected[3:], atol=1e-5)


def test_one_step_reports_where_it_cannot_be_trusted():
    x, options = sample(1, 34, 30), dict(weights=np.arange(34) < 30, approximate=True)
    with pytest.raises(FitError, match="too much leverage.*approximate=False"):
        gcvx.cross_validate(x, alphas=[0.3], **options)


@slow
@pytest.mark.filterwarnings("ignore:Left out", "ignore:Constant", "ignore:.*is repeated")
@pytest.mark.filterwarnings("ignore:One Newton step")
@pytest.mark.parametrize(("n", "q"), [(24, 40), (40, 24)])
def test_the_row_weights_hold_copies_out_together_and_score_the_marginal(n, q):
    x = sample(2, n, q)
    x[3], x[:, 2] = x[5], 1.0
    kept = np.arange(q) != 2
    for approximate, tol in [(False, 1e-5), (True, 0.2)]:
        cv = gcvx.cross_validate(x, approximate=approximate)
        fit = gcvx.fit(x, alpha=cv.alpha, weights=~np.isin(np.arange(n), [3, 5]))
        scatter, offset = np.asarray(fit.scatter)[kept][:, kept], (x[5] - fit.location)[kept]
        expected = (q - 1) * np.log(offset @ np.linalg.solve(scatter, offset))
        expected += np.linalg.slogdet(scatter)[1]
        found = np.asarray(cv.row_scores)[np.argmin(cv.scores), [3, 5]]
        np.testing.assert_allclose(found, expected, atol=tol)


@slow
@pytest.mark.parametrize(("n", "q"), [(10, 14), (14, 10)])
def test_the_one_step_scores_have_the_derivative_of_finite_differences(n, q):
    x, direction = sample(3, n, q), sample(4, n, q)

    @jax.jit
    def score(t):
        options = dict(alphas=(30 + t)[None], approximate=True, tol=1e-12)
        return gcvx.cross_validate(x + t * direction, **options).scores[0]

    steps = score(np.float64(1e-5)) - score(np.float64(-1e-5))
    np.testing.assert_allclose(jax.grad(score)(np.float64(0)), steps / 2e-5, rtol=1e-5)


def factor_model(n, q):
    rng = np.random.default_rng(0)
    x = 3 * rng.standard_normal((n, 5)) @ rng.standard_normal((5, q)) + rng.standard_normal((n, q))
    return x / np.sqrt(rng.chisquare(3, (n, 1)) / 3)


@pytest.mark.parametrize(
    ("data", "loss", "penalty", "width"),
    [
        (lambda: PAPER, losses.Tyler(), penalties.Sphericity(), 1.0),
        pytest.param(
            lambda: shared_data("octane.csv"),
            losses.Tyler(),
            penalties.Sphericity(),
            0.3,
            marks=slow,
        ),
        pytest.param(
            lambda: factor_model(60, 2000), losses.Tyler(), penalties.Sphericity(), 0.05, marks=slow
        ),
        pytest.param(
            lambda: factor_model(20, 500),
            losses.Tyler(),
            penalties.LogSphericity(),
            0.02,
            marks=slow,
        ),
        pytest.param(
            lambda: factor_model(20, 500), losses.Tyler(), penalties.KL(), 0.02, marks=slow
        ),
        pytest.param(lambda: factor_model(20, 500) / 1e3, T, penalties.KL(), 1.0, marks=slow),
        pytest.param(lambda: factor_model(20, 100), T, penalties.GeodesicShape(), 0.5, marks=slow),
        pytest.param(lambda: factor_model(60, 8) * 50, T, penalties.SymmetricKL(), 2.0, marks=slow),
    ],
)
@slow
def test_the_automatic_alpha_is_as_good_as_a_dense_grid(data, loss, penalty, width):
    x = data()
    cv = gcvx.cross_validate(x, loss, penalty)
    assert np.all(np.diff(cv.alphas) > 0)
    near, far = np.linspace(-width, width, 41), np.linspace(-10 * width, 10 * width, 20)
    grid = gcvx.cross_validate(x, loss, penalty, float(cv.alpha) * np.exp(np.append(near, far)))
    np.testing.assert_allclose(grid.scores[20], cv.scores.min(), rtol=1e-7)
    assert cv.scores.min() - grid.scores.min() < len(x)


def test_a_minimum_at_the_edge_warns():
    with pytest.warns(FitWarning, match="edge"):
        assert gcvx.cross_validate(PAPER, penalty=PLAIN, alphas=GRID * 2**8, center=0.0).at_edge


@slow
def test_a_grid_that_straddles_the_bound_chooses_among_the_rest():
    # The sample needs alpha > 50 / 30 - 1, and a fold alpha > 50 / 29 - 1.
    options = dict(penalty=penalties.KL(), center=0.0)
    cv = gcvx.cross_validate(PAPER, alphas=[0.5, 0.7, 1.0, 2.0, 8.0], **options)
    assert list(cv.status) == 2 * [Status.NO_SOLUTION] + 3 * [Status.CONVERGED]
    assert np.isposinf(cv.scores[:2]).all()
    assert cv.alpha == cv.alphas[np.argmin(cv.scores)] > 0.9
    with pytest.raises(FitError, match="Every alpha failed.*alpha > 0.724"):
        gcvx.cross_validate(PAPER, alphas=[0.1, 0.2, 0.3, 0.5, 0.7], **options)


@slow
def test_a_batch_equals_its_items_whatever_the_chunks():
    x = np.stack([sample(seed, 8, 12) for seed in range(3)])
    x[1, 0, 0] = np.nan
    cv = gcvx.cross_validate(x, alphas=[5.0, 20.0], throw=False, memory=3000)
    assert np.isnan(cv.alpha[1])
    assert cv.fit.status[1] == Status.INVALID_INPUT
    for i in (0, 2):
        np.testing.assert_allclose(
            cv.scores[i], gcvx.cross_validate(x[i], alphas=[5.0, 20.0]).scores
        )


def test_the_progress_bar_counts_the_alphas(capsys):
    gcvx.cross_validate(sample(0, 8, 12), alphas=[5.0, 20.0], center=0.0, progress=True)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(folds=1), "between 2"),
        (dict(folds="kfold"), "loo"),
        (dict(folds=np.zeros(30, int)), "two different"),
        (dict(folds=np.arange(5)), "per row"),
        (dict(criterion="mean"), "median"),
        (dict(alphas=[]), "at least one"),
        (dict(approximate=True, penalty=penalties.Geodesic()), "n > q"),
        (dict(penalty=None), "needs a penalty"),
    ],
)
def test_wrong_options_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        gcvx.cross_validate(PAPER, **arguments)
