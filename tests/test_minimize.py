import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import gcvx
from benchmarks import reference
from gcvx import FitError, Status, Term, losses, penalties, solvers

from .helpers import distance, random_generator, random_scatter, sample

Q = 4
EYE = np.eye(Q)
X = sample(0, 20, Q)
SOLVERS = {
    "default": None,
    "partial": solvers.PartialNewton(),
    "dense": solvers.DenseNewton(),
    "gradient": solvers.GradientDescent(),
    "lbfgs": solvers.Optax(optax.lbfgs()),
    "momentum": solvers.Optax(optax.sgd(0.05, momentum=0.5)),
}
EVERY_SOLVER = pytest.mark.parametrize(
    "name",
    [n if n in ("default", "lbfgs") else pytest.param(n, marks=pytest.mark.slow) for n in SOLVERS],
)


class Traces(eqx.Module):
    """tr(U S) + tr(V S^-1), which is least at the S with S U S = V."""

    u: jax.Array
    v: jax.Array

    def __call__(self, s):
        return jnp.trace(self.u @ s + jnp.linalg.solve(s, self.v)).real

    @staticmethod
    def random(is_complex=False):
        rng = np.random.default_rng(1)
        return Traces(random_scatter(rng, Q, is_complex), random_scatter(rng, Q, is_complex))

    def answer(self):
        return np.linalg.solve(self.u, scipy.linalg.sqrtm(self.u @ self.v))


def tyler(s):
    distances = jnp.sum(X.T * jnp.linalg.solve(s, X.T), axis=0)
    return Q * jnp.mean(jnp.log(distances)) + jnp.linalg.slogdet(s)[1]


def test_a_hand_written_tyler_objective_equals_fit():
    found = gcvx.minimize(tyler, 7 * EYE, scale_invariant=True)
    assert distance(np.asarray(found.value), np.asarray(gcvx.fit(X, center=0.0).scatter)) < 1e-7
    assert np.linalg.norm(reference.gradient(X, found.value, reference.tyler(), None, 0)) < 1e-8
    assert_allclose(np.linalg.det(found.value), 1)
    assert_allclose(found.objective, tyler(found.value))


@EVERY_SOLVER
def test_every_solver_finds_the_minimiser_and_keeps_a_history(name):
    f = Traces.random()
    found = gcvx.minimize(f, EYE, solver=SOLVERS[name], history=True)
    assert distance(np.asarray(found.value), f.answer()) < 1e-8
    (values, gradients, sizes), end = jax.device_get(found.history), int(found.steps)
    assert_allclose(values[[0, end]], [np.trace(f.u + f.v), found.objective])
    assert_allclose(gradients[[0, end]], [np.linalg.norm(f.u - f.v), found.gradient_norm])
    assert np.isnan(sizes[0]) and np.all(sizes[1 : end + 1] > 0)
    assert np.isnan(values[end + 1 :]).all()
    assert name == "momentum" or np.all(np.diff(values[: end + 1]) < 1e-12)


@EVERY_SOLVER
def test_every_solver_reports_failure(name):
    def solve(u, v, init=EYE):
        return gcvx.minimize(Traces(u, v), init, solver=SOLVERS[name], history=True, throw=False)

    indefinite = np.diag([1.0, 1, 1, -1])
    for status, found in [
        (Status.NOT_CONVEX, solve(-EYE, 0 * EYE)),
        (Status.NOT_CONVEX, solve(-EYE, -EYE)),  # a maximum, where G is zero from the start
        (Status.NOT_CONVEX, solve(indefinite, indefinite)),  # a saddle
        (Status.INVALID_INPUT, solve(EYE, EYE, indefinite)),
        (Status.INVALID_INPUT, solve(EYE, np.nan * EYE)),
    ]:
        assert found.status == status and np.isnan(found.value).all()
    # tr(S) has no minimiser, though G vanishes. Steps of a fixed rate only ever creep towards 0.
    expected = Status.MAX_STEPS if name == "momentum" else Status.NO_SOLUTION
    assert solve(EYE, 0 * EYE).status == expected
    assert_allclose(solve(EYE, EYE).value, EYE)


def test_failures_raise_with_their_cause():
    with pytest.raises(FitError, match="No minimiser exists"):
        gcvx.minimize(Traces(EYE, 0 * EYE), EYE, history=True)
    with pytest.raises(FitError, match="not geodesically convex"):
        gcvx.minimize(Traces(-EYE, 0 * EYE), EYE, history=True)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="square"):
        gcvx.minimize(jnp.trace, np.ones(Q))
    with pytest.raises(ValueError, match="one scalar"):
        gcvx.minimize(jnp.diag, EYE)
    with pytest.raises(TypeError, match="`solver`"):
        gcvx.minimize(jnp.trace, EYE, solver=optax.adam(0.1))
    with pytest.raises(TypeError, match="`optimiser`"):
        solvers.Optax(optax.adam)
    with pytest.raises(ValueError, match="Use Newton"):
        gcvx.minimize(jnp.trace, EYE, solver=solvers.FixedPoint())
    with pytest.raises(ValueError, match="q <= 64"):
        gcvx.minimize(jnp.trace, np.eye(65), solver=solvers.DenseNewton())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "dense", "lbfgs"])
@pytest.mark.parametrize(("dtype", "error"), [(np.complex128, 1e-8), (np.float32, 1e-4)])
def test_complex_and_single_precision(name, dtype, error):
    f = Traces.random(dtype == np.complex128)
    found = gcvx.minimize(f, EYE.astype(np.finfo(dtype).dtype), solver=SOLVERS[name])
    assert found.value.dtype == dtype and distance(np.asarray(found.value), f.answer()) < error


@pytest.mark.slow
def test_a_batch_of_starts_with_one_failure_and_few_steps():
    f, starts = Traces.random(), np.stack([EYE, -EYE, 1e20 * EYE])
    found = gcvx.minimize(f, starts, max_steps=8, throw=False)
    assert list(found.status) == [Status.CONVERGED, Status.INVALID_INPUT, Status.MAX_STEPS]
    assert_allclose(found.value[0], f.answer(), atol=1e-8)
    assert np.isfinite(found.value[2]).all()


@pytest.mark.slow
def test_any_function_can_be_minimised_over_determinant_one():
    u = Traces.random().u
    found = gcvx.minimize(lambda s: jnp.trace(u @ s), EYE, scale_invariant=True)
    assert_allclose(found.value, np.linalg.inv(u) * np.linalg.det(u) ** (1 / Q), atol=1e-8)


def test_a_function_sees_the_present_values_of_what_it_closes_over():
    state = {"v": EYE, "c": 1.0}

    def f(s):
        return state["c"] * jnp.trace(s) + jnp.trace(jnp.linalg.solve(s, state["v"]))

    assert_allclose(gcvx.minimize(f, EYE).value, EYE, atol=1e-8)
    state["v"] = 4 * EYE
    assert_allclose(gcvx.minimize(f, EYE).value, 2 * EYE, atol=1e-8)
    state["c"] = 16.0
    assert_allclose(gcvx.minimize(f, EYE).value, EYE / 2, atol=1e-8)


def central(f, h=1e-3):
    """The first and second derivatives at 0."""
    line = [f(k * h) for k in range(-2, 3)]
    return np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) @ line / [12 * h, 12 * h * h]


@pytest.mark.parametrize(
    ("how", "is_complex"),
    [
        ("closed", False),
        pytest.param("held", False, marks=pytest.mark.slow),
        pytest.param("closed", True, marks=pytest.mark.slow),
    ],
)
def test_two_implicit_derivatives(how, is_complex):
    base, rng = Traces.random(is_complex), np.random.default_rng(2)
    d, c = (random_generator(rng, Q, is_complex) for _ in range(2))

    def summary(t):
        f = Traces(base.u + t * d, base.v * (1 + t))
        s = gcvx.minimize(f if how == "held" else lambda s: f(s), EYE.astype(d.dtype)).value
        return jnp.vdot(c, s).real

    found = jax.jit(lambda t: jax.jvp(jax.grad(summary), (t,), (1.0,)))(0.0)
    exact = central(lambda t: np.vdot(c, Traces(base.u + t * d, base.v * (1 + t)).answer()).real)
    assert_allclose(found, exact, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("outer", "inner"), [("f", "d"), ("d", "f")])
def test_a_closed_over_array_may_have_another_precision(outer, inner):
    def size(c):
        def f(s):
            return jnp.trace(s) + c * c * jnp.trace(jnp.linalg.inv(s))

        return jnp.trace(gcvx.minimize(f, EYE.astype(inner)).value)

    assert_allclose(jax.jit(jax.grad(size))(np.array(2, outer)), Q, rtol=1e-4)


def own_kl(weight=1.0):
    return Term.from_function(
        lambda s: weight * (jnp.linalg.slogdet(s)[1] + jnp.trace(jnp.linalg.inv(s)))
    )


def own_t(df=3.0):
    return losses.Custom(lambda s, q: (df + q) * jnp.log1p(s / df))


def baseline(x, df=3.0, alpha=0.5):
    b = reference.fit(x, reference.student_t(df), "Pi1", alpha, tol=1e-12)[0]
    return b @ b.T


@pytest.mark.parametrize("n", [20, pytest.param(3, marks=pytest.mark.slow)])
def test_a_users_penalty_and_loss_in_fit(n):
    found = gcvx.fit(X[:n], own_t(), own_kl(), 0.5, center=0.0)
    assert distance(np.asarray(found.scatter), baseline(X[:n])) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("own", ["penalty", "loss"])
def test_a_users_penalty_or_loss_in_cross_validate(own):
    terms = (losses.StudentT(3), own_kl()) if own == "penalty" else (own_t(), penalties.KL())
    alphas = [0.001, 0.1, 10.0]
    expected = reference.cross_validate(X, reference.student_t(3), "Pi1", alphas, 1e-10)
    assert_allclose(gcvx.cross_validate(X, *terms, alphas, center=0.0).scores, expected, rtol=1e-7)


@pytest.mark.slow
def test_a_fit_is_differentiable_in_what_a_users_terms_close_over():
    def size(t):
        return jnp.trace(gcvx.fit(X, own_t(3 + t), own_kl(1 + t), 0.5, center=0.0).scatter)

    expected = central(lambda t: np.trace(baseline(X, 3 + t, 0.5 * (1 + t))))[0]
    assert_allclose(jax.jit(jax.grad(size))(0.0), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dense", "gradient", "lbfgs", "fixed"])
def test_the_other_solvers_in_fit(name):
    solver = SOLVERS.get(name, solvers.FixedPoint())
    found = gcvx.fit(X, alpha=2.0, center=0.0, solver=solver)
    b = reference.fit(X, reference.tyler(), "exp_pi1", 2.0, tol=1e-11)[0]
    assert distance(np.asarray(found.scatter), b @ b.T) < 1e-7


def test_a_short_step_does_not_cross_a_barrier():
    def f(s):
        return -jnp.linalg.slogdet(s)[1] + jnp.trace(s) / 4 - 0.01 * jnp.log(7 - jnp.trace(s))

    found = gcvx.minimize(f, np.array([1, 2, 3, 3.2])[:, None, None] * np.eye(2)).value
    c = np.asarray(found)[:, 0, 0]
    np.testing.assert_allclose(1 / c, 1 / 4 + 0.01 / (7 - 2 * c), rtol=1e-7, equal_nan=False)
