import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine

import gcvx
from gcvx._validation.select import describe
from gcvx._validation.tune import _descend, _Visit
from gcvx.losses import Gaussian, Huber, StudentT, Tyler
from gcvx.penalties import KL, Exp, LogSphericity, Sphericity

from .helpers import sample

slow = pytest.mark.slow
HEAVY = sample(0, 400, 5, df=3.0)
CHEAP = {"folds": 4, "center": 0.0}


@pytest.fixture(scope="module")
def ranking():
    # The first candidate has no minimiser: its psi stays below q.
    losses = [Huber.from_constants(1.0, 2.0), Gaussian(), StudentT(3.0)]
    with pytest.warns(gcvx.FitWarning, match="edge"):
        return gcvx.select(HEAVY, losses, Sphericity(), alphas=[0.01, 1e3], **CHEAP)


@slow
def test_t_ranks_above_gaussian_and_a_failure_ranks_last(ranking):
    assert [type(entry.loss) for entry in ranking] == [StudentT, Gaussian, Huber]
    assert ranking[0].score + 10 < ranking[1].score < ranking[2].score == np.inf
    assert ranking[2].cv is None and "Every alpha failed" in ranking[2].error
    assert ranking[0].cv.fit.alpha == ranking[0].alpha == 0.01


def test_the_common_score_is_tylers(ranking):
    expected = 0.0
    for held in np.split(np.arange(400), 4):
        train = np.delete(HEAVY, held, axis=0)
        matrix = np.asarray(gcvx.fit(train, Gaussian(), Sphericity(), 0.01, center=0.0).scatter)
        distances = np.sum(HEAVY[held] * np.linalg.solve(matrix, HEAVY[held].T).T, axis=1)
        expected += np.sum(5 * np.log(distances) + np.linalg.slogdet(matrix)[1])
    assert_allclose(ranking[1].score, expected, rtol=1e-8)


def test_a_ranking_prints_as_a_table(ranking):
    lines = repr(ranking).splitlines()
    assert lines[0].split() == ["loss", "penalty", "alpha", "score", "behind"]
    assert lines[1].split()[:4] == ["1", "StudentT(df=3)", "Sphericity()", "0.01"]
    assert lines[3].endswith("failed") and lines[4].startswith("3: Every alpha failed")
    penalty = 2 * (KL(np.ones(3)) + KL("diagonal")) + Exp(KL())
    assert describe(penalty) == "2 * (KL(target=array[3]) + KL(target='diagonal')) + Exp(KL(), c=1)"


def test_select_fails_only_if_every_candidate_does():
    arguments = (HEAVY, Huber.from_constants(1.0, 2.0), Sphericity())
    with pytest.raises(gcvx.FitError, match="Every candidate failed"):
        gcvx.select(*arguments, alphas=[0.01, 1e3], **CHEAP)
    assert gcvx.select(*arguments, alphas=[0.01, 1e3], throw=False, **CHEAP)[0].score == np.inf


@slow
def test_t_ranks_above_gaussian_with_the_defaults():
    ranking = gcvx.select(HEAVY, [Gaussian(), StudentT(3.0)], [Sphericity()])
    assert isinstance(ranking[0].loss, StudentT)


@slow
def test_the_diagonal_target_ranks_above_the_identity_on_wine():
    ranking = gcvx.select(load_wine().data, [Tyler()], [Sphericity(), Sphericity("diagonal")])
    assert [entry.penalty.target for entry in ranking] == ["diagonal", None]
    assert ranking[0].score < ranking[1].score < np.inf


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.7, 30.0])
def test_tune_recovers_three_degrees_of_freedom(start):
    tuned = gcvx.tune(HEAVY, StudentT(start), Sphericity(), learn=("alpha", "df"), **CHEAP)
    assert tuned.converged and 2.5 < tuned.loss.df < 3.6
    assert np.all(np.diff(tuned.history) < 0)
    expected = 0.0
    for held in np.split(np.arange(400), 4):
        train = np.delete(HEAVY, held, axis=0)
        found = gcvx.fit(train, tuned.loss, Sphericity(), tuned.alpha, center=0.0)
        law = scipy.stats.multivariate_t(shape=found.scatter, df=float(tuned.loss.df))
        expected -= law.logpdf(HEAVY[held]).sum()
    assert_allclose(tuned.history[-1], expected, rtol=1e-8)
    assert tuned.fit.converged and tuned.fit.alpha == tuned.alpha


@slow
def test_tune_moves_only_what_is_named():
    only_df = gcvx.tune(HEAVY, StudentT(30.0), learn=["df"], alpha=0.3, **CHEAP)
    assert only_df.alpha == only_df.fit.alpha == 0.3 and only_df.loss.df < 4
    only_alpha = gcvx.tune(HEAVY, StudentT(30.0), alpha=3.0, **CHEAP)
    assert only_alpha.loss.df == 30 and only_alpha.alpha < 2


def test_tune_warns_if_it_stops_short():
    with pytest.warns(gcvx.FitWarning, match="max_steps"):
        tuned = gcvx.tune(HEAVY, StudentT(30.0), learn=["df"], max_steps=1, **CHEAP)
    assert not tuned.converged and tuned.history[1] < tuned.history[0]
    assert repr(tuned).endswith("not converged")


def test_tune_refuses_a_column_that_rewards_a_vanishing_alpha():
    x = HEAVY.copy()
    x[20:, 3] = 0
    with pytest.raises(gcvx.FitError, match="column.* 3"):
        gcvx.tune(x, StudentT(3.0), **CHEAP)


@pytest.mark.parametrize("beyond", [np.inf, np.nan, 5.0])
def test_descent_keeps_its_start_if_every_step_is_worse(beyond):
    def visit(point):
        return _Visit(point, beyond if point.any() else 1.0, np.ones(2), None, None)

    best, history, converged = _descend(visit, visit(np.zeros(2)), np.ones(2), 1.0, 10)
    assert not best.point.any() and history == [1.0] and not converged


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_tune_recovers_df_with_the_defaults(dtype):
    tuned = gcvx.tune(HEAVY[:200].astype(dtype), StudentT(10.0), learn=("alpha", "df"))
    assert 2.3 < tuned.loss.df < 4


@slow
@pytest.mark.parametrize("factor", [None, 0.9, 30.0])
def test_tune_finds_the_narrow_minimum_of_tylers_score_with_few_rows(factor):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((20, 3)) @ rng.standard_normal((3, 400))
    x += rng.standard_normal(x.shape)

    def score(log_alpha):
        return float(gcvx.cross_validate(x, alphas=[np.exp(log_alpha)], throw=False).scores[0])

    near = np.log(float(gcvx.cross_validate(x).alpha))
    best = scipy.optimize.minimize_scalar(score, bounds=(near - 0.1, near + 0.1))
    tuned = gcvx.tune(x, alpha=factor and factor * np.exp(best.x))
    assert_allclose(tuned.alpha, np.exp(best.x), rtol=1e-3)
    assert tuned.history[-1] <= tuned.history[0]


@slow
def test_tune_holds_copies_out_together():
    x = sample(0, 10, 15)
    once, twice = (
        gcvx.tune(rows, Tyler(), Sphericity(), center=0.0) for rows in (x, np.vstack([x, x]))
    )
    assert_allclose(twice.alpha, once.alpha, rtol=1e-2)


@slow
def test_tune_refuses_a_start_with_no_fit():
    with pytest.raises(gcvx.FitError, match="NO_SOLUTION.*Start elsewhere"):
        gcvx.tune(sample(0, 10, 15), Tyler(), LogSphericity(), alpha=0.1)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: gcvx.select(HEAVY, [], [KL()]), ValueError, "at least one"),
        (lambda: gcvx.select(HEAVY, [KL()], [Tyler()]), TypeError, "`loss`"),
        (lambda: gcvx.select(HEAVY, Tyler(), KL(), score=None), TypeError, "`score`"),
        (lambda: gcvx.select(HEAVY[None], Tyler(), KL()), ValueError, "one problem"),
        (lambda: gcvx.tune(HEAVY, weights=np.ones((2, 400))), ValueError, "one problem"),
        (lambda: jax.jit(gcvx.tune)(HEAVY), TypeError, "cannot be traced"),
        (lambda: gcvx.tune(HEAVY, learn=()), ValueError, "`learn`"),
        (lambda: gcvx.tune(HEAVY, learn=("df",)), ValueError, "StudentT"),
        (lambda: gcvx.tune(HEAVY, alpha=0.0), ValueError, "positive"),
        (lambda: gcvx.tune(HEAVY, max_steps=0), ValueError, "`max_steps`"),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
