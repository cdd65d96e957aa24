"""Which route runs, what is compiled for it, and that stages equal the one computation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcvx
from gcvx import losses, penalties, solvers
from gcvx._folds import row_weights, shared
from gcvx._folds.curvature import Curvature
from gcvx._run import stages
from gcvx._run.padding import bucket
from gcvx.solvers import _fixed_point, _opening, _reweighting

from .helpers import compilations, distance, sample

pytestmark = pytest.mark.filterwarnings("ignore:The best alpha lies at the edge")
T = losses.StudentT(3)
SHAPE = penalties.GeodesicShape()
OWN = gcvx.Term.from_spectrum(lambda logs: jnp.sum(logs**2), scale_invariant=True)


@pytest.fixture
def patch(monkeypatch):
    """`setattr`, of which no compiled stage is unaware, and which none remembers."""
    yield lambda *change: stages.clear() or monkeypatch.setattr(*change)
    stages.clear()


def forbid_fallbacks(patch):
    def failed(condition, compute, step):
        return step._replace(fault=jnp.where(condition, int(gcvx.Status.NOT_CONVEX), step.fault))

    patch(_fixed_point, "when", failed)
    patch(_opening, "when", lambda condition, compute, found: found)
    patch(shared, "_singly", lambda *_: pytest.fail("Folds were solved singly."))


ROUTES = {
    "row weights": ((8, 12), {}, "row weights", "Jacobian"),
    "n near q": ((12, 8), {}, "Accelerated", "Jacobian"),
    "by halves": ((70, 64), dict(loss=T), "Accelerated", "Jacobian"),
    "span": ((8, 45), dict(penalty=SHAPE), "Newton solver in the span", "Reweighting"),
    "own span": ((8, 45), dict(penalty=OWN), "Newton solver in the span", "Reweighting"),
    "reweighting": ((12, 8), dict(penalty=SHAPE), "Newton solver on a q x q", "Reweighting"),
    "shared": ((60, 4), {}, "Accelerated", "together"),
    "own shared": ((60, 4), dict(penalty=OWN), "Newton", "together"),
    "blocks": ((60, 4), dict(folds=3), "Accelerated", "for each fold"),
    "one step": ((60, 4), dict(approximate=True), "Accelerated", "one Newton step"),
    "one step, n near q": ((12, 8), dict(approximate=True, center=0), "RowNewton", "row weights"),
    "joint": ((60, 4), dict(center="joint", loss=T, folds=3), "Accelerated", "for each fold"),
    "paper's": ((60, 4), dict(solver=solvers.PartialNewton()), "PartialNewton", "for each fold"),
}


def validate(name):
    shape, options, *_ = ROUTES[name]
    return gcvx.cross_validate(sample(0, *shape), alphas=[9.0, 20.0], **options)


QUICK = "row weights", "shared", "blocks", "one step"


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in ROUTES]
)
def test_each_route_is_chosen_and_needs_no_fallback(name, patch):
    shape, options, route, fold_route = ROUTES[name]
    with compilations() as seen:
        plan = gcvx.explain(sample(0, *shape), **options)
    assert not seen
    assert route in plan.route
    assert fold_route in plan.fold_route
    forbid_fallbacks(patch)
    assert np.isfinite(validate(name).scores).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "owner", "attribute", "broken"),
    [
        ("blocks", _fixed_point, "_level", lambda *_: 1e9),
        ("shared", Curvature, "solve", lambda _, packed: 0 * packed),
        ("n near q", row_weights, "_MAX_STEPS", 0),
        ("reweighting", _reweighting, "_newton_step", lambda *a: 0 * a[-1]),
    ],
)
def test_a_fallback_mends_a_broken_fast_route(name, owner, attribute, broken, patch):
    expected = validate(name).scores
    patch(owner, attribute, broken)
    np.testing.assert_allclose(validate(name).scores, expected, rtol=1e-7)
    forbid_fallbacks(patch)
    with pytest.raises((gcvx.FitError, pytest.fail.Exception)):
        validate(name)


@pytest.mark.slow
def test_a_batch_has_the_answer_of_an_item_that_is_nearly_a_line():
    x = np.stack([sample(seed, 24, 4) for seed in range(3)])
    x[1] *= [1e4, 1, 1, 1]
    options = {"penalty": gcvx.penalties.Sphericity(), "alpha": 0.5}
    with pytest.warns(gcvx.FitWarning, match="Shrinkage moved"):
        batch, alone = gcvx.fit(x, **options), gcvx.fit(x[1], **options)
    assert distance(batch.covariance[1], alone.covariance) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("name", ["row weights", "n near q", "shared", "paper's"])
def test_under_jit_it_is_one_computation_with_the_same_answer(name):
    shape, options, *_ = ROUTES[name]
    x = sample(0, shape[0] - 1, shape[1])  # which is padded outside jit
    lowered = jax.jit(lambda x: gcvx.cross_validate(x, **options)).lower(x)
    assert "callback" not in lowered.as_text()
    whole, staged = lowered.compile()(x), gcvx.cross_validate(x, **options)
    assert jax.tree.map(np.shape, whole) == jax.tree.map(np.shape, staged)
    np.testing.assert_allclose(whole.alphas, staged.alphas, rtol=1e-9)
    np.testing.assert_allclose(whole.row_scores, staged.row_scores, atol=1e-5)
    assert distance(whole.fit.covariance, staged.fit.covariance) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("n", "q"), [(200, 10), (20, 40)])
def test_one_more_row_compiles_nothing(n, q):
    def use(x):
        cv, fit = gcvx.cross_validate(x), gcvx.fit(x, alpha=cv_alpha)
        blocks = gcvx.cross_validate(x, folds=5)
        return cv.fit.covariance, blocks.alpha, fit.mahalanobis(x), fit.robust_weights, fit.location

    cv_alpha = q * q / n
    use(sample(0, n, q))
    with compilations() as seen:
        assert use(sample(0, n + 1, q))[2].shape == (n + 1,)
    assert not seen


def test_a_fit_reuses_the_stages_of_cross_validation():
    x = sample(0, 70, 5)
    gcvx.cross_validate(x, alphas=[0.1, 1.0]).fit.covariance  # noqa: B018
    with compilations() as seen:
        gcvx.fit(x, alpha=0.3).covariance  # noqa: B018
    assert not seen


def test_padding_is_small_and_has_few_sizes():
    assert all(n <= bucket(n, fine=True) <= max(n + 5, 1.25 * n) for n in range(1, 5000))
    assert all(n <= bucket(n) <= max(16, 1.5 * n) for n in range(1, 5000))
    assert len({bucket(n) for n in range(2, 1025)}) == 23


def test_the_cache_of_programs_is_bounded(monkeypatch):
    monkeypatch.setattr(stages, "MOST_PROGRAMS", 3)
    double = stages.compiled(lambda a: 2 * a)
    for size in range(1, 7):
        np.testing.assert_array_equal(double(np.ones(size)), 2)
    assert len(stages._cache) == 3
    with compilations() as seen:
        double(np.ones(6))
        assert not seen
        double(np.ones(1))
        assert seen


def test_explain_prints_the_plan_and_its_cost_grows_with_the_work():
    x = np.zeros((400, 20))
    exact, blocks = gcvx.explain(x), gcvx.explain(x, folds=5)
    assert all(word in str(exact) for word in ("400 rows x 20", "leave-one-out", " s ", " MB"))
    assert exact.seconds > 2 * blocks.seconds
    assert gcvx.explain(np.zeros((7, 400, 20))).operations == pytest.approx(7 * exact.operations)
    with pytest.raises(ValueError, match="between 2"):
        gcvx.explain(x, folds=1)


def test_a_users_own_bind_sees_no_padding():
    class ByVariance(penalties.Sphericity):
        def bind(self, x, weights=None):
            return penalties.Sphericity(jnp.var(x, axis=0))

    x = sample(0, 20, 3) + [0, 0, 30]
    own, given = (
        gcvx.fit(x, penalty=p, alpha=5.0, center="mean").scatter
        for p in (ByVariance(), penalties.Sphericity(x.var(axis=0)))
    )
    assert distance(own, given) < 1e-7
