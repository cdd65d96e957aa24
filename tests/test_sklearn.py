"""The scikit-learn adapters, with the real libraries.

Most tests use 25 to 32 rows of 6 columns, which share one compiled program.
"""

import io
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
from sklearn import config_context
from sklearn.base import clone
from sklearn.covariance import OAS, EmpiricalCovariance, LedoitWolf
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.utils.estimator_checks import parametrize_with_checks

import gcvx
from gcvx import losses, penalties
from gcvx._validation.scheme import is_autocorrelated
from gcvx.sklearn import AdaptiveCovariance, RobustCovariance, RobustCovarianceCV
from gcvx.sklearn._options import rule_alpha

from .helpers import compilations, distance, sample, shape_distance

X = sample(0, 29, 6) + 3
both = pytest.mark.parametrize("make", [RobustCovariance, RobustCovarianceCV])


def t_fit(x, centre, alpha, df=4):
    """The t estimate with `Sphericity`, by iterating its estimating equation."""
    (n, q), z = x.shape, x - centre
    s = np.eye(q)
    for _ in range(500):
        inverse, size = np.linalg.inv(s), np.linalg.det(s) ** (1 / q)
        u = (df + q) / (df + np.sum(z @ inverse * z, axis=1))
        ridge = alpha * size / q
        s = ((z.T * u) @ z / n + ridge * np.eye(q)) / (1 + ridge * np.trace(inverse) / q)
    return s


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gcvx.FitWarning")  # the checks' data have repeated rows
@parametrize_with_checks([RobustCovariance(), RobustCovarianceCV()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@both
@pytest.mark.slow
def test_solves_the_estimating_equation_of_the_unpadded_rows(make):
    model = make(target="identity").fit(X)
    offsets = X - model.location_
    signs = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    assert np.linalg.norm(signs.mean(axis=0)) < 1e-7
    assert shape_distance(model.covariance_, t_fit(X, model.location_, model.alpha_)) < 1e-6
    np.testing.assert_allclose(model.precision_ @ model.covariance_, np.eye(6), atol=1e-10)
    assert model.robust_weights_.shape == (29,)


def test_distances_and_score_match_scipy():
    model, y = RobustCovariance().fit(X), sample(1, 9, 6)
    offsets, weights = y - model.location_, np.arange(9)
    expected = np.sum(offsets @ np.linalg.inv(model.covariance_) * offsets, axis=1)
    np.testing.assert_allclose(model.mahalanobis(y), expected)
    density = scipy.stats.multivariate_normal(model.location_, model.covariance_).logpdf(y)
    assert model.score(y) == pytest.approx(density.mean())
    assert model.score(y, sample_weight=weights) == pytest.approx(density @ weights / 36)
    assert model.error_norm(model.covariance_ + 1) == pytest.approx(6)
    with pytest.raises(NotFittedError):
        RobustCovariance().mahalanobis(y)


@pytest.mark.parametrize(
    ("penalty", "curvature"),
    [(penalties.Sphericity(), 1 / 6), (penalties.GeodesicShape(), 2), (3 * penalties.KL(), 3)],
)
def test_rule_for_alpha(penalty, curvature):
    expected = 1.5 * 6 / (28 * curvature)
    assert rule_alpha(penalty, np.ones(29), 6) == pytest.approx(expected)
    assert rule_alpha(penalty, np.full(29, 1 / 29), 6) == pytest.approx(expected)


def test_cv_results_hold_the_held_out_loss():
    model = RobustCovarianceCV(target="identity").fit(X)
    results = pd.DataFrame(model.cv_results_)
    best = results.loc[results.mean_test_loss.idxmin()]
    assert (best.alphas, best.status) == (model.alpha_, "CONVERGED")
    total = 0
    for i in range(29):
        rest = np.delete(X, i, axis=0)
        centre = RobustCovariance(target="identity").fit(rest).location_
        s, z = t_fit(rest, centre, model.alpha_), X[i] - centre
        total += 10 * np.log1p(z @ np.linalg.solve(s, z) / 4) + np.linalg.slogdet(s)[1]
    assert best.mean_test_loss == pytest.approx(total / 29, abs=1e-6)


def series(rng, n, q, *poles):
    noise = rng.standard_t(3, (n + 200, q)) @ rng.standard_normal((q, q))
    return scipy.signal.lfilter([1], np.poly(poles), noise, axis=0)[200:]


DEPENDENCE = {
    "persistent": (True, lambda rng: series(rng, 60, 20, 0.7)),
    "a random walk": (True, lambda rng: series(rng, 200, 3, 1.0)),
    "alternating": (True, lambda rng: series(rng, 100, 8, -0.7)),
    "oscillating": (True, lambda rng: series(rng, 100, 8, 0.9j, -0.9j)),
    "complex": (True, lambda rng: 1 + 1j * series(rng, 100, 8, 0.8)),
    "with outliers": (True, lambda rng: series(rng, 100, 8, 0.9) + 1e6 * np.eye(100, 8)[::-1]),
    "independent": (False, lambda rng: series(rng, 20, 40, 0)),
    "copies": (False, lambda rng: np.repeat(series(rng, 30, 8, 0), 3, axis=0)),
    "constant": (False, lambda rng: np.ones((30, 2))),
    "sorted by class": (
        False,
        lambda rng: np.repeat(rng.normal(0, 2, (10, 20)), 20, 0) + rng.normal(size=(200, 20)),
    ),
}


@pytest.mark.parametrize(("expected", "draw"), DEPENDENCE.values(), ids=DEPENDENCE)
def test_which_rows_are_autocorrelated(expected, draw):
    rng = np.random.default_rng(0)
    assert [is_autocorrelated(draw(rng)) for _ in range(20)] == [expected] * 20


@pytest.mark.slow
def test_autocorrelated_rows_are_validated_by_blocks():
    x = series(np.random.default_rng(0), 32, 6, 0.9)
    model = RobustCovarianceCV().fit(x)
    assert model.scheme_ == "10 contiguous blocks of rows"
    assert model.alpha_ > RobustCovarianceCV(folds="loo").fit(x).alpha_
    assert RobustCovarianceCV().fit(X).scheme_ == "leave-one-out"


@both
def test_a_changing_n_compiles_nothing(make):
    x = sample(2, 32, 6)
    make().fit(x)
    with compilations() as seen:
        sizes = [len(make().fit(x[:n]).robust_weights_) for n in range(25, 32)]
    assert sizes == list(range(25, 32)) and not seen
    with compilations() as seen:
        jax.jit(lambda a: a + 1)(x)
    assert seen


@both
def test_weights_repeat_and_delete_rows(make):
    weights = np.array([2, 0, 2, 0, 2] + [1] * 24)
    weighted = make().fit(X, sample_weight=weights)
    repeated = make().fit(np.repeat(X, weights, axis=0))
    assert weighted.alpha_ == pytest.approx(repeated.alpha_)
    assert distance(weighted.covariance_, repeated.covariance_) < 1e-6
    assert distance(weighted.covariance_, make().fit(X).covariance_) > 0.05


@pytest.mark.parametrize("routing", [False, True])
def test_weights_go_by_position_as_the_splitters_cut_them(routing):
    frame, weights = pd.DataFrame(X, [f"r{i}" for i in range(29)]), np.linspace(0.1, 1, 29)
    series, model = pd.Series(weights, frame.index[::-1]), RobustCovariance()
    train, test = np.arange(26), np.arange(26, 29)
    with config_context(enable_metadata_routing=routing):
        if routing:
            model.set_fit_request(sample_weight=True).set_score_request(sample_weight=False)
        found = cross_validate(model, frame, cv=[(train, test)], params={"sample_weight": series})
    expected = RobustCovariance().fit(X[train], sample_weight=weights[train]).score(X[test])
    assert found["test_score"][0] == pytest.approx(expected)


@pytest.mark.parametrize("make", [AdaptiveCovariance, RobustCovariance, RobustCovarianceCV])
@pytest.mark.parametrize("copies", [1, 3])
def test_a_class_of_one_distinct_row_adds_nothing_to_the_pool(make, copies):
    x, y = np.r_[X, np.full((copies, 6), 30.0)], np.r_[np.zeros(29), np.ones(copies)]
    with pytest.warns(gcvx.FitWarning, match="one distinct row"):
        lda = LinearDiscriminantAnalysis("lsqr", covariance_estimator=make()).fit(x, y)
    np.testing.assert_allclose(lda.covariance_, 29 / len(x) * make().fit(X).covariance_)
    assert lda.predict(x[-1:]) == 1


@pytest.mark.filterwarnings("ignore:.*(one sample|one distinct row)")
@pytest.mark.parametrize("make", [AdaptiveCovariance, RobustCovariance, RobustCovarianceCV])
@pytest.mark.parametrize("centred", [False, True])
def test_one_row_has_its_sample_covariance(make, centred):
    ours = make(assume_centered=centred).fit(X[:3], sample_weight=[0, 1, 0])
    theirs = EmpiricalCovariance(assume_centered=centred).fit(X[1:2])
    for name in "location_", "covariance_", "precision_":
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name))
    with pytest.raises(ValueError, match="two distinct rows"):
        ours.mahalanobis(X)


@both
def test_float64_out_with_x64_off(make):
    rows = X.astype(np.float32)
    with jax.enable_x64(False):
        model = make().fit(rows)
        assert not jax.config.jax_enable_x64
    assert type(model.covariance_) is np.ndarray and model.covariance_.flags.writeable
    np.testing.assert_array_equal(model.covariance_, make().fit(rows.astype(float)).covariance_)


@both
def test_pickles_name_nothing_private_and_nothing_from_jax(make):
    modules = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    model = make().fit(X)
    copy = Reader(io.BytesIO(pickle.dumps(model))).load()
    assert {m for m in modules if not m.startswith("numpy")} == {"gcvx.sklearn"}
    np.testing.assert_array_equal(copy.mahalanobis(X), model.mahalanobis(X))


def test_objects_clone_and_equal_their_names():
    model = clone(RobustCovariance(2, loss=losses.StudentT(7), penalty=penalties.Sphericity()))
    named = RobustCovariance(2.0, loss="t:7", target="identity").fit(X)
    np.testing.assert_array_equal(model.fit(X).covariance_, named.covariance_)
    assert shape_distance(named.covariance_, t_fit(X, named.location_, 2, df=7)) < 1e-6
    assert not hasattr(clone(model), "covariance_")


@pytest.mark.parametrize("make", [RobustCovariance, RobustCovarianceCV])
def test_features_in_different_units_keep_their_variances(make):
    x = np.random.default_rng(0).standard_normal((32, 6)) * np.logspace(-6, 4, 6)
    ratios = make().fit(x).covariance_.diagonal() / x.var(axis=0, ddof=1)
    assert ratios.min() > 0.4 and ratios.max() < 2.5


@pytest.mark.filterwarnings("ignore:Shrinkage moved")
@pytest.mark.parametrize(
    "options", [{"target": None}, {"target": "identity"}, {"penalty": penalties.Sphericity()}]
)
def test_the_identity_can_be_named(options):
    model = RobustCovariance(2.0, **options).fit(x := X * np.arange(1, 7) ** 2)
    assert shape_distance(model.covariance_, t_fit(x, model.location_, 2)) < 1e-6


@pytest.mark.parametrize("centred", [False, True])
def test_shrinkage_is_the_share_of_the_automatic_target(centred):
    model = RobustCovariance(assume_centered=centred).fit(x := X * np.arange(1, 7) ** 3)
    # The rest is the weighted scatter, which alone has entries off the diagonal.
    z, off = x - model.location_, ~np.eye(6, dtype=bool)
    scatter = (z.T * model.robust_weights_) @ z
    scatter *= np.median(model.covariance_[off] / scatter[off])
    target = np.diag(model.covariance_ - scatter)
    assert model.shrinkage_ == pytest.approx(6 / np.sum(np.diag(model.covariance_) / target))


def test_feature_names():
    frame = pd.DataFrame(X, columns=list("abcdef"))
    assert list(RobustCovariance().fit(frame).feature_names_in_) == list("abcdef")
    with pytest.raises(ValueError, match="feature names should match"):
        RobustCovariance().fit(frame).mahalanobis(frame[list("bacdef")])
    with pytest.warns(gcvx.FitWarning, match=r"column 2 \(c\)"):
        RobustCovarianceCV().fit(frame.assign(c=1.0))


@pytest.mark.parametrize(
    ("model", "weights", "message"),
    [
        (RobustCovariance("best"), None, '"auto" or a number'),
        (RobustCovariance(-1), None, "not negative"),
        (RobustCovariance(target="eye"), None, "auto, identity, diagonal"),
        (RobustCovariance(loss="cauchy"), None, "Unknown loss"),
        (RobustCovariance(penalty=penalties.KL(), target="diagonal"), None, "given by name"),
        (RobustCovariance(penalty=gcvx.Term.from_function(np.trace)), None, "Pass a number"),
        (RobustCovariance(center=np.zeros((2, 6))), None, "one number per feature"),
        (RobustCovariance(), np.ones(30), "one entry per sample"),
        (RobustCovariance(), -np.ones(29), "not negative"),
        (RobustCovariance(), np.zeros(29), "zero for every sample"),
        (RobustCovarianceCV(folds=30), None, "n_samples = 29"),
        (RobustCovarianceCV(alphas=10), None, "list of values"),
    ],
)
def test_bad_options(model, weights, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, sample_weight=weights)


@both
def test_linear_discriminant_analysis_resists_outliers(make):
    rng = np.random.default_rng(3)
    root = np.linalg.cholesky(0.9 + 0.1 * np.eye(6))

    def draw(n):
        y = np.arange(n) % 2
        return rng.standard_normal((n, 6)) @ root.T + np.outer(y, [1.5, 0, 0, 0, 0, 0]), y

    (x, y), fresh = draw(59), draw(2000)
    # Opposite outliers in each class spoil its covariance and leave its mean.
    wild = 50 * rng.standard_normal((4, 6))
    x[:4], x[4:8] = x[:4] + wild, x[4:8] - wild

    def accuracy(estimator):
        lda = LinearDiscriminantAnalysis(solver="lsqr", covariance_estimator=estimator)
        return lda.fit(x, y).score(*fresh)

    assert accuracy(make()) > 0.95 > accuracy(LedoitWolf())


@both
def test_grid_search(make):
    x = sample(4, 36, 6)
    grid = {"loss": ["t:3", "t:30"]}
    search = GridSearchCV(make(), grid, cv=4, refit=False, error_score="raise").fit(x)
    folds = np.split(np.arange(36), 4)
    scores = [make(loss="t:3").fit(np.delete(x, f, axis=0)).score(x[f]) for f in folds]
    assert search.cv_results_["mean_test_score"][0] == pytest.approx(np.mean(scores))


@both
def test_beats_linear_shrinkage_on_cauchy_rows(make):
    truth, rng = np.diag([100.0, 25, 9, 4, 1, 1]), np.random.default_rng(5)
    x = rng.standard_normal((10, 30, 6)) @ np.sqrt(truth) / rng.standard_normal((10, 30, 1))
    ours, *theirs = (
        np.mean([shape_distance(model.fit(rows).covariance_, truth) for rows in x])
        for model in (make(), LedoitWolf(), OAS())
    )
    assert ours < min(theirs)


@pytest.mark.slow
@both
@pytest.mark.parametrize("shape", [(2, 1), (40, 1), (2, 3), (3, 3), (12, 400), (3000, 3)])
def test_any_shape_with_no_arguments(make, shape):
    model = make().fit(np.random.default_rng(6).standard_normal(shape))
    values = np.linalg.eigvalsh(model.covariance_)
    assert values[0] > 0
    if shape[0] > 1000:
        np.testing.assert_allclose(values, 1, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"folds": 4}, {"folds": 4, "center": "pairs"}, {"center": "joint"}]
)
def test_padding_leaves_cross_validation_unchanged(options):
    model = RobustCovarianceCV(target="diagonal", **options).fit(X)
    cv = gcvx.cross_validate(X, losses.StudentT(4), penalties.Sphericity("diagonal"), **options)
    assert model.alpha_ == pytest.approx(float(cv.alpha))
    assert model.cv_results_["mean_test_loss"].min() == pytest.approx(float(cv.scores.min()) / 29)
    assert distance(model.covariance_, cv.fit.covariance) < 1e-6


@pytest.mark.parametrize("extra", ["sklearn", "skfolio"])
def test_a_missing_extra_is_named(extra):
    code = f"import sys; sys.modules['{extra}'] = None; import gcvx.{extra}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert f'pip install ".[{extra}]"' in done.stderr.splitlines()[-1]
