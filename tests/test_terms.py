"""Every term's value, G, H and slope, against formulas written afresh in NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose

import gcvx
from benchmarks import reference
from gcvx import Term, losses
from gcvx.penalties import KL, Exp, Geodesic, Inverse, LogCondition, LogSphericity, Power

from .helpers import PENALTIES, normal, random_factor, random_generator, random_scatter, sample

Q = 4
SLOW_COMPLEX = pytest.mark.parametrize(
    "is_complex", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["real", "complex"]
)


def penalty_value(name, s, target=None, power=1):
    """The baseline's penalty, which is real, at the eigenvalues of S relative to the target."""
    roots = np.sqrt(scipy.linalg.eigvalsh(s, target)) ** power
    return reference.penalty_value(name, np.diag(roots), np.diag(1 / roots))


def huber_constants(p, is_complex):
    k = 2 if is_complex else 1
    c = scipy.stats.chi2.ppf(p, k * Q) / k
    return c, c / (scipy.stats.chi2.cdf(k * c, k * Q + 2) + c * (1 - p) / Q)


def loss_cases(is_complex):
    def custom(s, q):
        return (q + 1) * jnp.log1p(s) + jnp.sqrt(s)

    return {
        "Tyler": (losses.Tyler(), reference.tyler().rho),
        "StudentT": (losses.StudentT(3), reference.student_t(1.5 if is_complex else 3).rho),
        "Huber": (losses.Huber(0.7), reference.huber(*huber_constants(0.7, is_complex)).rho),
        "Gaussian": (losses.Gaussian(), reference.gaussian().rho),
        "GeneralizedGaussian": (losses.GeneralizedGaussian(0.6), lambda s, q: s**0.6),
        "Custom": (losses.Custom(custom), lambda s, q: (q + 1) * np.log(1 + s) + s**0.5),
    }


def data_value(x, rho, s):
    distances = np.sum(x.conj() * np.linalg.solve(s, x.T).T, axis=1).real
    return np.mean(rho(distances, Q)) + np.linalg.slogdet(s)[1]


def composite_cases(is_complex):
    target = random_scatter(np.random.default_rng(0), Q, is_complex)
    diagonal, x = np.array([0.5, 1, 2, 3]), sample(0, 9, Q, is_complex=is_complex)
    own = Term.from_function(lambda s: jnp.log(jnp.trace(target @ s @ target @ s).real))
    value = penalty_value

    def own_value(s):
        return np.log(np.trace(target @ s @ target @ s).real)

    return {
        "exp": (
            Exp(LogCondition(target), 0.7),
            lambda s: np.exp(0.7 * (value("pi0", s, target) - 2 * np.log(Q))),
        ),
        "power": (Power(KL(), 1.5), lambda s: (1 + value("Pi1", s) - Q) ** 1.5 / 1.5),
        "inverse": (Inverse(KL(target)), lambda s: value("Pi1", s, target, -1)),
        "sum": (
            2 * Geodesic(target) + LogSphericity(diagonal) / 4,
            lambda s: 2 * value("Pi2", s, target) + value("pi1", s, np.diag(diagonal)) / 4,
        ),
        "function": (own, own_value),
        "nested": (
            Power(Inverse(own + KL(diagonal)), 2, minimum=-3.0),
            lambda s: (
                (4 + own_value(np.linalg.inv(s)) + value("Pi1", s, np.diag(diagonal), -1)) ** 2 / 2
            ),
        ),
        "penalised": (
            gcvx.objective(x, alpha=3.0),
            lambda s: data_value(x, reference.tyler().rho, s) + 3 * value("exp_pi1", s),
        ),
    }


@eqx.filter_jit
def calculus(term, a, b):
    """The value, G and H in closed form, and G and H by autodiff of `local`."""
    gradient, turned = jax.jvp(jax.grad(lambda m: term.local(m, factor=b)), (0 * a,), (a,))
    closed = term(b @ b.conj().T), term.gradient(factor=b), term.hessian(a, factor=b)
    return *closed, gradient.conj(), jnp.sum(turned * a).real


def check(term, value, is_complex):
    rng = np.random.default_rng(1)
    u, v = (np.linalg.qr(normal(rng, (Q, Q), is_complex))[0] for _ in range(2))
    repeated = (u * [0.8, 0.8, 0.8, 1.5]) @ v
    for b in (random_factor(rng, Q, is_complex), np.eye(Q, dtype=u.dtype), repeated):
        a = random_generator(rng, Q, is_complex)
        f, g, h, auto_g, auto_h = jax.device_get(calculus(term, a, b))
        assert_allclose(g, auto_g, rtol=1e-9, atol=1e-9)
        assert_allclose(h, auto_h, rtol=1e-9, atol=1e-9)
        step = 1e-3
        line = [value(b @ scipy.linalg.expm(k * step * a) @ b.conj().T) for k in range(-2, 3)]
        assert_allclose(f, line[2], rtol=1e-12, atol=1e-12)
        first, second = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) @ line / 12
        assert_allclose(np.vdot(a, g).real, first / step, rtol=1e-8, atol=1e-8)
        assert_allclose(h, second / step**2, rtol=1e-6, atol=1e-6)


@SLOW_COMPLEX
@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.slow
def test_penalties(name, is_complex):
    check(PENALTIES[name](), lambda s: penalty_value(name, s), is_complex)


@SLOW_COMPLEX
@pytest.mark.parametrize("name", loss_cases(False))
def test_losses(name, is_complex):
    (loss, rho), x = loss_cases(is_complex)[name], sample(0, 9, Q, is_complex=is_complex)
    check(gcvx.objective(x, loss), lambda s: data_value(x, rho, s), is_complex)


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize(
    "name", ["exp", "power", "inverse", "sum", "function", "nested", "penalised"]
)
def test_composite_terms(name, is_complex):
    check(*composite_cases(is_complex)[name], is_complex)


def test_a_term_broadcasts_and_keeps_float32():
    rng = np.random.default_rng(2)
    stack = np.stack([random_scatter(rng, Q) for _ in range(3)])
    values = eqx.filter_jit(KL(stack[0]))(stack.astype(np.float32))
    assert values.dtype == np.float32
    assert_allclose(values, [penalty_value("Pi1", s, stack[0]) for s in stack], rtol=1e-5)


def test_bad_terms_are_refused():
    with pytest.raises(ValueError, match="positive"):
        -1 * KL()
    with pytest.raises(ValueError, match="minimum="):
        Exp(Term.from_function(jnp.trace))
    with pytest.raises(ValueError, match="one scalar"):
        Term.from_function(jnp.diag)(np.eye(Q))
    with pytest.raises(TypeError, match="function of a matrix"):
        Term.from_function(np.eye(Q))


@eqx.filter_jit
def slope(term, a, b=None):
    return term.slope(a, factor=b)


RATES = np.array([[-1, 0, 1, 2], [0, 1, 1, 2], [1, 1, 1, 1], [-2, -1, -1, 0]], float)


def check_slopes(term, value_along):
    """`value_along(b, logs)` is the term at B D(exp(logs)) B'."""
    rng = np.random.default_rng(3)
    b, u = random_factor(rng, Q), np.linalg.qr(normal(rng, (Q, Q)))[0]
    for rates in RATES:
        near, far, further = (value_along(b @ u, t * rates) for t in (20, 40, 60))
        found = slope(term, (u * rates) @ u.T, b)
        if further - far > 1.2 * abs(far - near) + 1e-6:
            assert found == np.inf
        else:
            assert_allclose(found, (further - far) / 20, atol=1e-6)


@pytest.mark.parametrize("name", PENALTIES)
def test_slopes_of_penalties_match_numerical_ones(name):
    def value_along(b, logs):
        # Singular values this far apart are beyond an SVD, but B does not change the limit.
        b = np.eye(Q) if name.endswith("2") else b
        half = np.exp(logs / 2)
        return reference.penalty_value(name, b * half, np.linalg.inv(b) / half[:, None])

    check_slopes(PENALTIES[name](), value_along)


@pytest.mark.parametrize("name", ["Tyler", "StudentT", "Huber", "Gaussian", "GeneralizedGaussian"])
def test_slopes_of_losses_match_numerical_ones(name):
    (loss, rho), x = loss_cases(False)[name], sample(0, 9, Q)

    def value_along(b, logs):
        return np.mean(rho(np.exp(-logs) @ np.linalg.solve(b, x.T) ** 2, Q)) + logs.sum()

    check_slopes(gcvx.objective(x, loss), value_along)


@pytest.mark.parametrize(("name", "bound"), [("pi0", 2), ("pi1", 4), ("Pi1", 1)])
def test_the_slope_changes_sign_at_min_alpha(name, bound):
    x, penalty = sample(1, 2, Q), PENALTIES[name]()
    assert_allclose(gcvx.min_alpha(x, penalty=penalty, center=0.0), bound)
    span = np.linalg.pinv(x) @ x
    below, above = (
        slope(gcvx.objective(x, penalty=penalty, alpha=share * bound), span)
        for share in (0.99, 1.01)
    )
    assert below < 0 < above


def test_a_function_has_no_closed_form_slope():
    assert np.isnan(slope(Term.from_function(jnp.trace), np.eye(Q)))
