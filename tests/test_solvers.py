"""Every solver against the NumPy baseline, for every loss and penalty."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import gcvx
from benchmarks import reference
from gcvx import losses, penalties, solvers
from gcvx._run import batches

from .helpers import PENALTIES, distance, sample, shape_distance


def huber_constants(q, p):
    c = scipy.stats.chi2.ppf(p, q)
    return c, c / (scipy.stats.chi2.cdf(c, q + 2) + c * (1 - p) / q)


def power(beta):
    return reference.Loss(
        lambda s, q: s**beta,
        lambda s, q: beta * s ** (beta - 1),
        lambda s, q: beta * (beta - 1) * s ** (beta - 2),
    )


def logistic(s, q):
    return 2 * q * (jnp.sqrt(1 + s) - 1)


LOSSES = {
    "tyler": (losses.Tyler(), lambda q: reference.tyler()),
    "t": (losses.StudentT(3), lambda q: reference.student_t(3)),
    "huber": (losses.Huber(0.8), lambda q: reference.huber(*huber_constants(q, 0.8))),
    "gaussian": (losses.Gaussian(), lambda q: reference.gaussian()),
    "power": (losses.GeneralizedGaussian(1.4), lambda q: power(1.4)),
    "custom": (
        losses.Custom(logistic),
        lambda q: reference.Loss(
            lambda s, q: 2 * q * (np.sqrt(1 + s) - 1),
            lambda s, q: q / np.sqrt(1 + s),
            lambda s, q: -q / 2 / (1 + s) ** 1.5,
        ),
    ),
}
RIDGES = ("Pi1", "pi1", "exp_pi1")


def cases():
    """The whole product, of which a set that covers every loss and penalty runs by default."""
    for (i, loss), (j, penalty), (k, shape) in itertools.product(
        enumerate(LOSSES), enumerate(PENALTIES), enumerate([(6, 9), (25, 4)])
    ):
        marks = [] if (i + 3 * k) % 6 == j % 6 and (j + k) % 2 == 0 else [pytest.mark.slow]
        yield pytest.param(loss, penalty, *shape, marks=marks)


@pytest.mark.parametrize(("loss", "penalty", "n", "q"), list(cases()))
@pytest.mark.slow
def test_solvers_agree_with_the_baseline(loss, penalty, n, q):
    x, alpha = sample(0, n, q), 7.0 if n < q else 0.7
    ours, theirs = LOSSES[loss][0], LOSSES[loss][1](q)
    b, _ = reference.fit(x, theirs, penalty, alpha, tol=1e-10)
    measure = shape_distance if loss == "tyler" and not penalty.startswith("P") else distance
    methods = [solvers.PartialNewton(), solvers.Newton()]
    # Otherwise the default is Newton's method again.
    if n < q or (penalty in RIDGES and loss not in ("power", "custom")):
        methods.append(solvers.FewRows() if n < q else None)
    for solver in methods:
        fit = gcvx.fit(x, ours, PENALTIES[penalty](), alpha, center=0.0, solver=solver)
        assert measure(fit.scatter, b @ b.T) < 1e-6, solver


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("penalty", "n", "q"), [("Pi1", 6, 9), ("exp_pi1", 25, 4), ("pi1", 25, 4)])
def test_the_first_order_and_dense_solvers_agree_too(loss, penalty, n, q):
    x, ours, theirs = sample(0, n, q), LOSSES[loss][0], LOSSES[loss][1](q)
    b, _ = reference.fit(x, theirs, penalty, 3.0, tol=1e-10)
    measure = shape_distance if loss == "tyler" and penalty != "Pi1" else distance
    for solver in (solvers.FixedPoint(), solvers.GradientDescent(), solvers.DenseNewton()):
        fit = gcvx.fit(x, ours, PENALTIES[penalty](), 3.0, center=0.0, solver=solver)
        assert measure(fit.scatter, b @ b.T) < 1e-6, solver


@pytest.mark.parametrize(("n", "q"), [(30, 50), (60, 5)])
def test_the_reported_gradient_is_that_of_the_result(n, q):
    x = sample(1, n, q)
    fit = gcvx.fit(x, losses.StudentT(3), penalties.KL(), 2.0, center=0.0, max_steps=2, throw=False)
    gradient = reference.gradient(x, np.asarray(fit.scatter), reference.student_t(3), "Pi1", 2.0)
    assert fit.status == gcvx.Status.MAX_STEPS
    assert fit.steps == 2
    np.testing.assert_allclose(fit.gradient_norm, np.linalg.norm(gradient), rtol=1e-6)


def test_path_keeps_the_order_given_over_a_wide_range():
    x, alphas = reference.cauchy_sample(0)[0], np.array([128, 1e-2, 1e8, 2, 1e4])
    fits = gcvx.path(x, penalty=penalties.Sphericity(), alphas=alphas, center=0.0)
    np.testing.assert_array_equal(fits.alpha, alphas)
    for alpha, scatter in zip(alphas, np.asarray(fits.scatter), strict=True):
        gradient = reference.gradient(x, scatter, reference.tyler(), "exp_pi1", alpha)
        assert np.linalg.norm(gradient) < 1e-6
        assert abs(np.linalg.slogdet(scatter)[1]) < 1e-7


def test_a_huge_alpha_leaves_the_scale_to_the_loss_in_float32():
    x = 3 * sample(2, 40, 5)
    fit = gcvx.fit(
        x.astype(np.float32), losses.StudentT(3), penalties.GeodesicShape(), 1e8, center=0.0
    )
    s = np.sum(x**2, axis=1) / float(fit.scatter[0, 0])
    np.testing.assert_allclose(np.mean(8 * s / (3 + s)), 5, rtol=1e-3)


@pytest.mark.parametrize(
    "penalty", [penalties.Sphericity, pytest.param(penalties.Geodesic, marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_low_rank_members_match_their_dense_formulas(penalty):
    x, y = sample(3, 7, 12, is_complex=True), sample(4, 5, 12, is_complex=True)
    target = x.T @ x.conj() / 7 + np.eye(12)
    for chosen in (None, target):
        few = gcvx.fit(x, losses.StudentT(4), penalty(chosen), 2.0, solver=solvers.FewRows())
        full = gcvx.fit(x, losses.StudentT(4), penalty(chosen), 2.0, solver=solvers.Newton())
        covariance, offsets = np.asarray(full.covariance), y - np.asarray(full.location)
        values, vectors = np.linalg.eigh(covariance)
        whitened = offsets @ ((vectors / np.sqrt(values)) @ vectors.conj().T).T
        for fit in (few, full):
            np.testing.assert_allclose(fit.covariance, covariance, atol=1e-6)
            np.testing.assert_allclose(fit.precision @ covariance, np.eye(12), atol=1e-6)
            np.testing.assert_allclose(fit.logdet, np.log(values).sum(), atol=1e-6)
            np.testing.assert_allclose(fit.whiten(y), whitened, atol=1e-6)
            np.testing.assert_allclose(fit.mahalanobis(y), np.sum(abs(whitened) ** 2, 1), rtol=1e-6)
            inside = x - np.asarray(fit.location)
            s = np.sum(inside.conj() * np.linalg.solve(fit.scatter, inside.T).T, axis=1).real
            np.testing.assert_allclose(fit.robust_weights, 14 / (2 + s), rtol=1e-6)


def test_a_batch_spread_over_threads_keeps_its_order_and_precision(monkeypatch):
    monkeypatch.setattr(batches.parts, "core_count", lambda: 3)
    monkeypatch.setattr(batches, "_BYTES_PER_CORE", 1)
    calls = []
    monkeypatch.setattr(batches, "_mapped", lambda *a, f=batches._mapped: calls.append(a) or f(*a))
    x, alphas = np.stack([sample(seed, 25, 4) for seed in range(7)]), np.array([0.5, 2.0])
    fits = gcvx.fit(
        x[:, None], losses.Tyler(), penalties.Sphericity(), alphas, center=np.zeros((1, 1, 4))
    )
    assert len(calls) == 3
    for i, j in np.ndindex(7, 2):
        b, _ = reference.fit(x[i], reference.tyler(), "exp_pi1", alphas[j], tol=1e-10)
        assert shape_distance(fits.scatter[i, j], b @ b.T) < 1e-7


def test_a_joint_location_next_to_a_row_converges():
    x, weights = sample(1, 8, 12, 2.0), np.array([0, 2, 0, 0.5, 1.5, 1, 1, 1])
    fit = gcvx.fit(x, losses.Tyler(), penalties.Sphericity(), 54.0, center="joint", weights=weights)
    offsets = x - np.asarray(fit.location)
    pulls = weights / np.sqrt(np.sum(offsets * np.linalg.solve(fit.scatter, offsets.T).T, axis=1))
    assert pulls[1] > 0.95 * pulls.sum()
    np.testing.assert_allclose(pulls @ offsets, 0, atol=1e-6)


def test_a_start_at_the_answer_needs_one_step():
    x = sample(0, 25, 4)
    first = gcvx.fit(x, losses.StudentT(3), center=0.0)
    again = gcvx.fit(x, losses.StudentT(3), center=0.0, init=first)
    assert again.steps == 1 < first.steps
    assert distance(again.scatter, first.scatter) < 1e-7


@pytest.mark.slow
def test_low_rank_members_stay_accurate_when_ill_conditioned():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((40, 40)))[0]
    x = rng.standard_normal((16, 40)) * np.append([1e5, 1e3], np.ones(38)) @ basis.T
    x, y = x[:12], x[12:]
    few, full = (gcvx.fit(x, alpha=80.0, solver=solver) for solver in (None, solvers.Newton()))
    assert np.linalg.cond(full.scatter) > 1e9
    np.testing.assert_allclose(few.mahalanobis(y), full.mahalanobis(y), rtol=1e-4)
    np.testing.assert_allclose(few.whiten(y), full.whiten(y), atol=1e-3)
    assert distance(few.precision, full.precision) < 1e-5


def test_a_custom_loss_follows_what_it_closes_over():
    x, state = sample(0, 25, 4), {}
    loss = losses.Custom(lambda s, q: state["factor"] * s)
    for state["factor"] in (1.0, 3.0):
        fit = gcvx.fit(x, loss, center=0.0)
        np.testing.assert_allclose(fit.scatter, state["factor"] * x.T @ x / 25, atol=1e-7)


def test_partial_newton_without_momentum_takes_the_papers_steps_in_the_span():
    x, alpha = reference.cauchy_sample(0, 12, 44)[0], 150.0
    options = {"penalty": penalties.Sphericity(), "alpha": alpha, "center": 0.0, "tol": 1e-7}
    factor, steps = reference.fit(x, reference.tyler(), "exp_pi1", alpha)
    paper = gcvx.fit(x, **options, solver=solvers.PartialNewton(momentum=False))
    assert paper.steps == steps and hasattr(paper._scatter, "columns")
    assert shape_distance(paper.scatter, factor @ factor.T) < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize(
    "penalty, alpha", [(penalties.Sphericity(), 2.0), (penalties.LogCondition(), 22.0)]
)
def test_momentum_saves_most_of_partial_newtons_steps(penalty, alpha):
    x = reference.cauchy_sample(0)[0]
    paper, own, exact = (
        gcvx.fit(x, penalty=penalty, alpha=alpha, center=0.0, solver=solver)
        for solver in (solvers.PartialNewton(momentum=False), solvers.PartialNewton(), None)
    )
    assert own.steps < paper.steps / 3 and shape_distance(own.scatter, exact.scatter) < 1e-5
