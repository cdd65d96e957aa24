"""`missing="use"`, against the observed-data objective written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import gcvx
from gcvx import FitError, FitWarning, Status
from gcvx.losses import Gaussian, Huber, StudentT, Tyler
from gcvx.penalties import KL, GeodesicShape, Sphericity
from gcvx.structures import Circulant

from .helpers import distance, normal, random_factor, random_scatter, sample, shape_distance

slow = pytest.mark.slow


def gappy(x, share=0.2, seed=0):
    return np.where(np.random.default_rng(seed).random(x.shape) < share, np.nan, x)


FULL = sample(0, 40, 4)
X = gappy(FULL)
T_FIT = dict(loss=StudentT(4), penalty=KL(), alpha=0.2, center=0.0, missing="use")


def row_scores(x, s, df=4):
    """rho_d + log det S_oo for the t loss."""
    scores = []
    for row in x:
        seen = ~np.isnan(row)
        part, field = s[np.ix_(seen, seen)], 1 + np.iscomplexobj(x)
        distance = np.vdot(row[seen], np.linalg.solve(part, row[seen])).real
        nu = df / field
        scores.append((nu + seen.sum()) * np.log1p(distance / nu) + np.linalg.slogdet(part)[1])
    return np.array(scores)


def stationary(x, s, alpha, weights=None):
    """The largest slope of the objective at S, by central differences."""

    def value(s):
        penalty = np.trace(np.linalg.inv(s)).real + np.linalg.slogdet(s)[1]
        return np.average(row_scores(x, s), weights=weights) + alpha * penalty

    rng, s = np.random.default_rng(0), np.asarray(s)
    steps = [1e-5 * random_scatter(rng, len(s), np.iscomplexobj(x)) for _ in range(6)]
    return max(abs(value(s + step) - value(s - step)) / 2e-5 for step in steps)


def test_the_observed_data_objective_is_stationary():
    weights = np.linspace(0.2, 1, 40)
    assert stationary(X, gcvx.fit(X, weights=weights, **T_FIT).scatter, 0.2, weights) < 1e-7
    masked = np.ma.masked_array(FULL, np.isnan(X))
    np.testing.assert_array_equal(gcvx.fit(masked, **T_FIT).scatter, gcvx.fit(X, **T_FIT).scatter)


@slow
def test_complex_rows_in_a_batch_under_jit():
    x = gappy(sample(1, 60, 3, is_complex=True)).reshape(2, 30, 3)
    found = jax.jit(lambda x: gcvx.fit(x, **T_FIT))(x)
    for one, s in zip(x, found.scatter, strict=True):
        assert stationary(one, s, 0.2) < 1e-7


@slow
def test_rows_that_share_their_gaps_share_their_work():
    x = sample(2, 100, 20)
    x[:30, :18], x[30:37, 3], x[90:, 10:] = np.nan, np.nan, np.nan
    assert gcvx._estimation.gaps.Patterns.of(x).groups[0].shape[1] == 8
    assert stationary(x, gcvx.fit(x, **T_FIT).scatter, 0.2) < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        dict(loss=StudentT(4), penalty=KL(), alpha=0.2, center=0.0),
        pytest.param(dict(alpha="auto"), marks=slow),
        pytest.param(dict(), marks=slow),
        pytest.param(dict(loss=StudentT(3), alpha=1.0, center="joint"), marks=slow),
        pytest.param(dict(loss=Tyler(), penalty=KL(np.eye(4) + 0.5), alpha=0.3), marks=slow),
        pytest.param(
            dict(loss=Huber(), penalty=GeodesicShape("diagonal"), alpha=0.1, center="mean"),
            marks=slow,
        ),
    ],
)
@slow
def test_a_row_with_no_values_equals_its_deletion_and_no_gaps_the_plain_fit(options):
    found = gcvx.fit(np.vstack([FULL, np.full(4, np.nan)]), missing="use", **options)
    plain = gcvx.fit(FULL, **options)
    for name in ("scatter", "covariance", "location", "robust_weights", "row_pvalues"):
        np.testing.assert_allclose(getattr(found, name)[:40], getattr(plain, name), atol=2e-7)
    assert not found.kept[40]


@slow
def test_the_same_for_estimate():
    x = sample(0, 40, 7)
    found, plain = gcvx.estimate(np.insert(x, 9, np.nan, 0), missing="use"), gcvx.estimate(x)
    assert distance(found.covariance, plain.covariance) < 1e-9
    np.testing.assert_allclose(np.delete(found.row_pvalues, 9), plain.row_pvalues)
    assert np.isfinite(gcvx.estimate(x, missing="use").pvalues(gappy(x))).all()


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_saddle_between_two_optima_is_left(dtype):
    whole, lone = [[1, 1], [1, -1], [-1, 1], [-1, -1]], [[2, np.nan], [-2, np.nan]] * 2
    x = np.array([*whole, *lone, *np.flip(lone, 1)], dtype)
    for init in None, 2.5 * np.eye(2):
        found = gcvx.fit(x, Gaussian(), center=0.0, missing="use", init=init)
        assert abs(float(found.correlation[0, 1])) == pytest.approx(0.5, abs=2e-3)
    # A large alpha has one optimum, from which the path must not follow the saddle.
    path = gcvx.path(x, Gaussian(), KL(), [10.0, 1e-6], center=0.0, missing="use")
    np.testing.assert_allclose(np.abs(path.correlation[:, 0, 1]), [0, 0.5], atol=2e-3)


@slow
@pytest.mark.parametrize(
    "options", [dict(), dict(loss=StudentT(3), center="joint"), dict(penalty=KL(), center=0.0)]
)
def test_gradients_match_finite_differences(options):
    def f(x, alpha):
        found = gcvx.fit(x, alpha=alpha, missing="use", tol=1e-12, **options)
        return found.logdet + jnp.sum(found.covariance[0]) + found.location[1]

    by_x, by_alpha = jax.jit(jax.grad(f, (0, 1)))(X, 0.5)
    direction = sample(5, 40, 4)
    expected = (f(X + 1e-6 * direction, 0.5 + 1e-6) - f(X - 1e-6 * direction, 0.5 - 1e-6)) / 2e-6
    assert np.sum(by_x * direction) + by_alpha == pytest.approx(float(expected), rel=1e-4)
    assert not np.asarray(by_x)[np.isnan(X)].any()


def test_incomplete_rows_are_judged_and_filled_by_their_observed_cells():
    found = gcvx.fit(X, **T_FIT)
    s, filled = np.asarray(found.covariance), np.asarray(found.impute(X))
    for row, whole, own in zip(X, filled, np.asarray(found.mahalanobis(X)), strict=True):
        seen = ~np.isnan(row)
        slopes = np.linalg.solve(s[np.ix_(seen, seen)], row[seen])
        np.testing.assert_allclose(whole, s[:, seen] @ slopes)
        assert own == pytest.approx(row[seen] @ slopes)
    assert np.isnan(found.mahalanobis(np.full(4, np.nan)))


@slow
def test_pvalues_are_in_each_rows_own_dimension():
    x = gappy(np.random.default_rng(0).standard_normal((3000, 8)), 0.35)
    x = x[np.isfinite(x).any(axis=1)]
    expected = scipy.stats.chi2.sf(np.nansum(x**2, axis=1), np.isfinite(x).sum(axis=1))
    found = gcvx.estimate(x, missing="use")
    np.testing.assert_allclose(found.row_pvalues, expected, atol=0.1)
    np.testing.assert_allclose(found.pvalues(x), expected, atol=0.1)


@pytest.mark.filterwarnings("ignore:Constant")
@slow
def test_a_constant_column_adds_no_dimension_to_the_pvalues():
    rng = np.random.default_rng(0)
    x, new = (rng.standard_normal((n, 3)) * [1, 1, 0] + [0, 0, 1] for n in (500, 5000))
    x[0, 0] = np.nan
    found = gcvx.fit(x, alpha="auto", missing="use")
    # The level that 500 rows give has a standard error of about 0.01.
    assert np.mean(found.pvalues(new) < 0.05) == pytest.approx(0.05, abs=0.025)


@slow
def test_cross_validation_scores_the_observed_cells():
    alphas, options = [0.003, 0.1, 10.0], dict(center=0.0, missing="use")
    cv = gcvx.cross_validate(X, StudentT(4), KL(), alphas, folds=4, **options)
    for k, alpha in enumerate(alphas):
        for block in np.arange(40).reshape(4, 10):
            others = ~np.isin(np.arange(40), block)
            s = gcvx.fit(X, StudentT(4), KL(), alpha, weights=others, **options).scatter
            expected = row_scores(X[block], np.asarray(s))
            np.testing.assert_allclose(cv.row_scores[k, block], expected, atol=1e-6)
    assert cv.alpha == alphas[np.argmin(cv.scores)]
    assert stationary(X, cv.fit.scatter, float(cv.alpha)) < 1e-7


@slow
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_column_that_one_fold_alone_has_is_not_scored(is_complex):
    x = gappy(sample(0, 40, 6, is_complex=is_complex), 0.05)
    x[:30, 0], x[35, 1:], x[35, 0] = np.nan, np.nan, 1
    call = StudentT(4), KL(np.eye(6) + 0.5), [0.3]
    cv, moved = (gcvx.cross_validate(x + c, *call, folds=4, missing="use") for c in (0, 100))
    np.testing.assert_allclose(moved.row_scores, cv.row_scores, atol=1e-6)
    np.testing.assert_allclose(moved.log_likelihood, cv.log_likelihood)
    with pytest.warns(FitWarning, match="No values in column 0"):
        fold = gcvx.fit(x, *call[:2], 0.3, weights=np.arange(40) < 30, missing="use")
    offsets, s = (x - np.asarray(fold.location))[30:, 1:], np.asarray(fold.scatter)[1:, 1:]
    np.testing.assert_allclose(cv.row_scores[0, 30:], row_scores(offsets, s), atol=1e-6)


@slow
def test_the_search_leaves_out_degenerate_columns():
    x = sample(0, 120, 6)
    x[:, 4], x[:, 5] = x[:, 0] - 2 * x[:, 1], np.arange(120) % 9 == 0
    x = gappy(x, 0.05)
    with (
        pytest.warns(FitWarning, match="constant in most rows: column 5"),
        pytest.warns(FitWarning, match="1 direction of exact linear dependence"),
    ):
        cv = gcvx.cross_validate(x, StudentT(4), KL(), folds=4, missing="use")
    assert np.flatnonzero(cv.dependent_columns).tolist() == [0, 1, 4]
    # The scores are the marginal ones of a set of columns that has neither fault.
    held, best = np.arange(120) < 30, np.argmin(cv.scores)
    fold = gcvx.fit(x, StudentT(4), KL(), cv.alpha, weights=~held, missing="use")
    offsets, s = (x - np.asarray(fold.location))[held], np.asarray(fold.scatter)
    errors = [
        np.abs(row_scores(offsets[:, own], s[np.ix_(own, own)]) - cv.row_scores[best, :30]).max()
        for own in ([0, 1, 2, 3], [0, 2, 3, 4], [1, 2, 3, 4])
    ]
    assert min(errors) < 1e-5


@slow
def test_a_nearly_empty_column_hides_no_dependence_among_the_others():
    x = sample(0, 60, 6)
    x[:, 5], x[:50, 0] = x[:, 3] + x[:, 4], np.nan
    with pytest.warns(FitWarning, match="1 direction of exact linear dependence"):
        cv = gcvx.cross_validate(x, folds=4, missing="use")
    assert np.flatnonzero(cv.dependent_columns).tolist() == [3, 4, 5]
    assert cv.alpha > 0.01


@slow
def test_scores_that_cannot_tell_alphas_apart_fall_back_on_the_rule():
    # One cell has no shape to score.
    x = np.where(np.arange(40)[:, None] % 2 == np.arange(2), FULL[:, :2], np.nan)
    rule = 1.5 * 2**2 / 39
    with (
        pytest.warns(FitWarning, match="Never observed together"),
        pytest.warns(FitWarning, match="cannot tell the alphas apart"),
    ):
        cv = gcvx.cross_validate(x, alphas=[0.01, 0.03, rule, 1, 9], folds=4, missing="use")
    assert (cv.alpha, cv.by_rule, cv.at_edge) == (rule, True, False)


@slow
def test_estimate_beats_filling_in_and_works_with_trimming():
    errors, rng = [], np.random.default_rng(0)
    for seed in range(5):
        root = np.linalg.cholesky(0.8 ** np.abs(np.arange(8)[:, None] - np.arange(8)))
        x = gappy(rng.standard_normal((120, 8)) @ root.T, 0.3, seed)
        filled = np.where(np.isnan(x), np.nanmedian(x, axis=0), x)
        found = gcvx.estimate(x, missing="use"), gcvx.estimate(filled)
        errors.append([shape_distance(f.covariance, root @ root.T) for f in found])
    assert np.mean(errors, axis=0)[0] < 0.7 * np.mean(errors, axis=0)[1]
    x = rng.standard_normal((120, 8))
    x[:24] = 6 + 0.1 * x[:24]
    root = random_factor(rng, 8)
    found = gcvx.estimate(gappy(x @ root.T, 0.15), missing="use", trim=0.4)
    assert not np.any(found.kept[:24]) and np.max(found.row_pvalues[:24]) < 1e-3
    assert distance(found.covariance, root @ root.T) < 1.3


@slow
def test_what_was_assumed_is_said():
    x = FULL.copy()
    x[:20, 0], x[20:, 1] = np.nan, np.nan
    with pytest.warns(FitWarning, match="Never observed together: columns 0, 1"):
        gcvx.fit(x, **T_FIT)
    with pytest.warns(FitWarning, match="Shrinkage moved the variance .* column 3"):
        gcvx.fit(X * [1, 1, 1, 1e-3], **T_FIT)
    x = X.copy()
    x[:, 2] = np.nan
    with pytest.warns(FitWarning, match="No values in column 2. Its variance comes from"):
        assert gcvx.fit(x, **T_FIT).scatter[2, 2] == pytest.approx(1)
    x[5, 2] = 1.0
    with pytest.warns(FitWarning, match="Only one value in column 2"):
        gcvx.fit(x, **T_FIT)
    x[5, 2] = np.inf
    with pytest.raises(FitError, match="infinite at row 5, column 2"):
        gcvx.fit(x, **T_FIT)


@slow
def test_without_a_penalty_silent_data_have_no_solution():
    x = FULL.copy()
    x[:20, 0], x[20:, 1] = np.nan, np.nan
    with pytest.raises(FitError, match="Nothing determines") as caught:
        gcvx.fit(x, missing="use")
    assert caught.value.status == Status.NO_SOLUTION


@slow
def test_only_observed_cells_count_as_ties():
    x = np.random.default_rng(0).standard_normal((200, 3))
    x[31:, 0] = np.nan
    found = gcvx.fit(x, StudentT(4), center="mean", missing="use")
    assert stationary(x - np.asarray(found.location), found.scatter, 0) < 1e-7
    assert distance(gcvx.fit(x, missing="use").covariance, np.eye(3)) < 1
    x[:28, 0] = 1
    assert gcvx.fit(x, missing="use", throw=False).status == Status.NO_SOLUTION


@slow
def test_max_steps_is_kept_to_and_named():
    assert gcvx.fit(X, max_steps=1100, tol=1e-30, throw=False, **T_FIT).steps == 1100
    with pytest.raises(FitError, match="`max_steps`") as caught:
        gcvx.fit(X, max_steps=2, **T_FIT)
    assert caught.value.status == Status.MAX_STEPS


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: gcvx.fit(X, missing="use", structure=Circulant()), "`structure`"),
        (lambda: gcvx.fit(X, missing="use", center="pairs"), "pairs"),
        (lambda: gcvx.fit(X, missing="use", history=True), "history"),
        (lambda: gcvx.cross_validate(X, Tyler(), Sphericity(), missing="use"), "folds=5"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize(
    "options, words",
    [
        (dict(missing="use"), "folds=5"),
        (dict(missing="drop"), "`missing` must be"),
        (dict(trim=0.9), "`trim` must be"),
        (dict(missing="use", folds=5, center="pairs"), "pairs"),
        (dict(missing="use", folds=5, score=Gaussian()), "scale-invariant"),
    ],
)
def test_explain_refuses_what_cross_validation_refuses(options, words):
    for call in gcvx.explain, gcvx.cross_validate:
        with pytest.raises(ValueError, match=words):
            call(X, **options)


def test_explain_describes_the_route_that_runs():
    wide = sample(0, 10, 30)
    plain = gcvx.explain(wide, folds=5)
    assert gcvx.explain(wide, folds=5, missing="use") == plain
    found = gcvx.explain(gappy(wide), folds=5, missing="use", trim=0.2)
    assert "EM" in found.route and "q x q" in found.route and "EM" in found.fold_route
    assert "trimming" in found.problem and found.operations > plain.operations


def test_a_nearly_empty_row_has_a_class_of_its_own():
    from gcvx._base.autodiff import precise
    from gcvx._estimation.gaps import Gaps, Patterns

    x, s = gappy(sample(0, 200, 40), 0.03), np.cov(sample(1, 200, 40).T)
    x[5, 2:] = np.nan
    patterns, missing = Patterns.of(x), np.isnan(x)
    assert patterns.widths == (40, 8) and patterns.groups[0].tolist() == [[5]]
    args = jnp.asarray(x), jnp.asarray(np.linalg.inv(s)), jnp.ones(200)
    filled = precise(lambda: Gaps.of(jnp.asarray(missing), patterns).fill(*args))().rows
    for row, found, m in zip(x, np.asarray(filled), missing, strict=True):
        np.testing.assert_allclose(found[m], s[m][:, ~m] @ np.linalg.solve(s[~m][:, ~m], row[~m]))


@slow
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_wide_table_with_gaps_needs_no_square_array(is_complex):
    rng = np.random.default_rng(0)
    whole = normal(rng, (24, 3), is_complex) @ normal(rng, (3, 300), is_complex) + 5
    whole += 0.3 * normal(rng, whole.shape, is_complex)
    x = np.where(rng.random(whole.shape) < 0.05, np.nan, whole)
    x[:10, :20], x[7] = np.nan, np.nan
    fit, plain = gcvx.estimate(x, missing="use"), gcvx.estimate(np.delete(whole, 7, 0))
    assert max(a.size for a in jax.tree.leaves(fit)) < 300 * 30
    ratios = np.diag(fit.covariance).real / np.diag(plain.covariance).real
    assert 0.9 < np.median(ratios) < 1.1 and 0.8 < np.median(ratios[:20]) < 1.25
    s, m, y = np.asarray(fit.covariance), np.isnan(x[0]), x[0] - np.asarray(fit.location)
    means = s[m][:, ~m] @ np.linalg.solve(s[~m][:, ~m], y[~m]) + np.asarray(fit.location)[m]
    np.testing.assert_allclose(np.asarray(fit.impute(x))[0, m], means)
    assert np.sqrt(np.mean(np.abs(means - whole[0, m]) ** 2)) < 0.6
    traced = jax.jit(lambda x: gcvx.estimate(x, missing="use").logdet)(x)
    np.testing.assert_allclose(traced, fit.logdet, rtol=1e-7)
