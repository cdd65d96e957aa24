import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import gcvx
from gcvx import Term, geometry, losses
from gcvx.penalties import KL, Exp, Geodesic, Inverse, LogCondition, Power

from .helpers import PENALTIES, sample

Q = 4
X = sample(0, 9, Q)
BUILT_IN = {
    **PENALTIES,
    "Tyler": lambda: gcvx.objective(X),
    "StudentT": lambda: gcvx.objective(X, losses.StudentT(3)),
    "Huber": lambda: gcvx.objective(X, losses.Huber()),
    "Gaussian": lambda: gcvx.objective(X, losses.Gaussian()),
    "GeneralizedGaussian": lambda: gcvx.objective(X, losses.GeneralizedGaussian(0.5)),
    "Custom": lambda: gcvx.objective(X, losses.Custom(lambda s, q: q * jnp.log1p(s))),
    "Exp": lambda: Exp(LogCondition(), 2.0),
    "composite": lambda: Power(Inverse(KL(np.arange(1.0, 5)))) + 2 * Geodesic(),
}


@pytest.fixture
def key():
    return jax.random.key(0)


def slow_except(names, *quick):
    return [n if n in quick else pytest.param(n, marks=pytest.mark.slow) for n in names]


@pytest.mark.parametrize("name", slow_except(BUILT_IN, "Tyler"))
def test_built_in_terms_are_convex(name, key):
    found = gcvx.check_convexity(BUILT_IN[name](), Q, key=key)
    assert found.convex and found.points == 64


def graphical_lasso(s):
    return jnp.sum(jnp.abs(jnp.linalg.inv(s)))


def minus_trace(s):
    return -jnp.trace(s).real


def assert_witness(f, found):
    b, a = np.asarray(found.factor), np.asarray(found.generator)
    low, middle, high = (f(b @ scipy.linalg.expm(t * a) @ b.conj().T) for t in (-1e-3, 0, 1e-3))
    assert not found.convex and found.curvature < 0
    assert_allclose(np.linalg.norm(a), 1)
    assert_allclose((low - 2 * middle + high) / 1e-6, found.curvature, rtol=1e-4)


@pytest.mark.parametrize("f", [graphical_lasso, minus_trace])
def test_a_witness_is_found_and_is_real(f, key):
    assert_witness(f, gcvx.check_convexity(f, Q, key=key))


@pytest.mark.slow
def test_a_witness_among_large_complex_matrices(key):
    def f(s):
        return jnp.trace(s).real - 1.5 * s[0, 0].real

    assert_witness(f, gcvx.check_convexity(f, 12, key=key, around=np.eye(12, dtype=complex)))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_is_no_fault_in_a_linear_function(dtype, key):
    def f(s):
        return jnp.linalg.slogdet(s)[1]

    for check, verdict in ((gcvx.check_convexity, "convex"), (gcvx.check_derivatives, "correct")):
        assert getattr(check(f, Q, key=key, around=np.eye(Q, dtype=dtype)), verdict)


def test_bad_requests_are_refused(key):
    with pytest.raises(ValueError, match="`q`"):
        gcvx.check_convexity(KL(), 0, key=key)
    with pytest.raises(ValueError, match="shape"):
        gcvx.check_convexity(KL(), Q, key=key, around=np.eye(3))
    with pytest.raises(ValueError, match="positive definite"):
        gcvx.check_derivatives(KL(), Q, key=key, around=-np.eye(Q))


@pytest.mark.slow
def test_a_function_that_is_nowhere_finite_is_not_judged(key):
    with pytest.raises(ValueError, match="not finite at any point"):
        gcvx.check_convexity(lambda s: jnp.log(-jnp.trace(s)), Q, key=key)


@pytest.mark.parametrize("name", slow_except(["Huber", "exp_pi1", "composite"], "Huber"))
def test_right_derivatives_pass(name, key):
    found = gcvx.check_derivatives(BUILT_IN[name](), Q, key=key)
    assert found.correct and found.smooth and found.gradient_error < 1e-7


@jax.custom_jvp
def half_right_square(x):
    return x * x


half_right_square.defjvp(lambda x, dx: (x[0] ** 2, 2 * jax.lax.stop_gradient(x[0]) * dx[0]))


def test_a_wrong_second_derivative_is_told_from_a_wrong_first(key):
    found = gcvx.check_derivatives(lambda s: half_right_square(jnp.trace(s)), Q, key=key)
    assert not found.correct and found.gradient_error < 1e-8 and found.hessian_error > 0.1


@pytest.mark.slow
def test_a_false_claim_of_scale_invariance_is_caught(key):
    found = gcvx.check_derivatives(Term.from_function(jnp.trace, scale_invariant=True), Q, key=key)
    assert not found.correct and found.gradient_error > 0.1


@pytest.mark.slow
def test_autodiff_through_eigh_is_caught_and_the_matrix_functions_pass(key):
    def naive(s):
        return jnp.sum(jnp.log(jnp.linalg.eigvalsh(s)) ** 2)

    found = gcvx.check_derivatives(naive, Q, key=key)
    assert not found.correct and np.isnan(found.hessian_error)
    assert gcvx.check_derivatives(lambda s: jnp.sum(geometry.logm(s) ** 2), Q, key=key).correct


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_function_of_a_and_b_must_be_one_of_the_matrix(is_complex, key):
    def check(exponential):
        term = Term.from_local(lambda a, b: jnp.trace(b @ exponential(a) @ b.conj().T))
        around = np.eye(Q, dtype=complex if is_complex else float)
        return gcvx.check_derivatives(term, Q, key=key, around=around)

    assert check(geometry.expm).correct and check(jax.scipy.linalg.expm).correct
    linear = check(lambda a: jnp.eye(Q) + a)
    assert linear.gradient_error < 1e-7 and linear.hessian_error > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize(
    ("f", "smooth"),
    [
        (graphical_lasso, False),
        (lambda s: jnp.linalg.norm(geometry.logm(s)), False),
        (lambda s: jnp.trace(s @ s) + 0.1 * jnp.abs(s[0, 0] - 1.3), False),
        (lambda s: jnp.maximum(jnp.trace(s).real - 4, 0) ** 2, True),
        (lambda s: jnp.linalg.slogdet(s)[1], True),
        (Exp(LogCondition(), 2.0), True),
    ],
)
def test_a_jump_of_g_is_told_from_one_of_h_and_from_steepness(f, smooth, dtype, key):
    assert gcvx.check_derivatives(f, Q, key=key, around=np.eye(Q, dtype=dtype)).smooth == smooth
