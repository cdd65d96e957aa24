"""A user's own penalties and losses, written on public names, against the built-in ones."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import gcvx
from benchmarks import reference
from gcvx import FitError, Term, geometry, losses, penalties

from .helpers import distance, random_factor, random_generator, sample

pytestmark = pytest.mark.filterwarnings("ignore:The best alpha lies at the edge")
T = losses.StudentT(3)
SPECTRA = {
    penalties.Sphericity: (lambda v: jnp.mean(jnp.exp(jnp.mean(v) - v)), True),
    penalties.Geodesic: (lambda v: jnp.sum(v**2), False),
    penalties.SymmetricKL: (lambda v: 2 * jnp.sum(jnp.cosh(v)), False),
}
SPHERICITY = Term.from_spectrum(*SPECTRA[penalties.Sphericity])


@pytest.mark.parametrize("kind", SPECTRA)
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.slow
def test_g_and_h_equal_the_closed_forms_and_autodiff_even_at_ties(kind, is_complex):
    rng, target = np.random.default_rng(0), np.array([1.0, 2, 3, 4])
    a, own = random_generator(rng, 4, is_complex), Term.from_spectrum(*SPECTRA[kind], target)

    @eqx.filter_jit
    def calculus(term, b):
        slope = jax.grad(lambda t: term.local(t * a, factor=b))
        by_autodiff = jax.jvp(slope, (0.0,), (1.0,))
        return term.gradient(factor=b), term.hessian(a, factor=b), *by_autodiff

    ties = [np.diag(np.sqrt(target * scale)) + 0 * a for scale in (1, [3, 3, 3, 0.5])]
    for b in [random_factor(rng, 4, is_complex), *ties]:
        for found, expected in zip(calculus(own, b), calculus(kind(target), b), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-9, equal_nan=False)


@pytest.mark.slow
def test_sphericity_in_one_line_gives_the_papers_scores():
    x, grid = reference.cauchy_sample(0)[0], 2.0 ** np.arange(1, 16)
    own, built_in = (
        gcvx.cross_validate(x, penalty=p, alphas=grid, center=0.0)
        for p in (SPHERICITY, penalties.Sphericity())
    )
    np.testing.assert_allclose(own.scores, built_in.scores, rtol=1e-8)
    assert own.alpha == 128


@pytest.mark.slow
@pytest.mark.parametrize(("n", "q"), [(6, 9), (6, 45)])
def test_derivatives_through_a_spectrum_with_few_rows(n, q):
    def logdet(make, weight, x):
        scatter = gcvx.fit(x, T, make(weight), 1.0, center=0.0, tol=1e-11).scatter
        return jnp.sum(jnp.sin(scatter))

    def own(weight):
        return Term.from_spectrum(lambda v: weight * jnp.sum(v**2))

    found, expected = (
        jax.jit(jax.grad(logdet, (1, 2)), static_argnums=0)(make, 0.7, sample(0, n, q))
        for make in (own, lambda weight: weight * penalties.Geodesic())
    )
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-7, equal_nan=False)


@pytest.mark.slow
def test_a_second_derivative_of_g_at_a_tie_is_not_a_number():
    a = random_generator(np.random.default_rng(0), 3)

    @eqx.filter_jit
    def bend(term, b):
        entry = lambda t: term.gradient(factor=b + t * a)[0, 1]  # noqa: E731
        return jax.jacfwd(jax.jacfwd(entry))(0.0)

    apart, tied = np.diag([1.0, 2, 3]), np.diag([1.0, 1, 3])
    np.testing.assert_allclose(bend(SPHERICITY, apart), bend(penalties.Sphericity(), apart))
    assert not np.isfinite(bend(SPHERICITY, tied))


@pytest.mark.slow
def test_a_spectrum_combines_like_a_built_in():
    x = sample(0, 25, 4)
    own, built_in = (
        gcvx.fit(x, T, penalties.Exp(p, 0.5) + penalties.Inverse(2 * p), 0.5).scatter
        for p in (SPHERICITY, penalties.Sphericity())
    )
    assert distance(own, built_in) < 1e-7
    with pytest.raises(ValueError, match="minimum="):
        penalties.Exp(Term.from_spectrum(lambda v: jnp.sum((v - 1) ** 2)))
    with pytest.raises(ValueError, match="one scalar"):
        gcvx.fit(x, penalty=Term.from_spectrum(jnp.exp), alpha=1.0)


def local_sphericity(a, b):
    s = geometry.exp_map(a, factor=b)
    return jnp.exp(jnp.linalg.slogdet(s)[1] / len(s)) * jnp.trace(jnp.linalg.inv(s)) / len(s)


def local_kl(a, b):
    """Right only to second order in A."""
    w = jnp.linalg.inv(b)
    inverse = w.conj().T @ (jnp.eye(len(a), dtype=a.dtype) - a + a @ a / 2) @ w
    return 2 * jnp.linalg.slogdet(b)[1] + jnp.trace(a + inverse)


def local_geodesic(a, b):
    logs = geometry.logm(geometry.exp_map(a, factor=b))
    return jnp.trace(logs @ logs)


LOCAL = {
    penalties.KL: Term.from_local(local_kl),
    penalties.Sphericity: Term.from_local(local_sphericity, scale_invariant=True),
    penalties.Geodesic: Term.from_local(local_geodesic),
}


@pytest.mark.parametrize(
    ("kind", "is_complex"),
    [
        pytest.param(kind, field, marks=[] if kind is penalties.KL and field else pytest.mark.slow)
        for kind in LOCAL
        for field in (False, True)
    ],
)
def test_a_function_of_a_and_b_has_the_closed_forms(kind, is_complex):
    rng = np.random.default_rng(0)
    a = random_generator(rng, 4, is_complex)

    @eqx.filter_jit
    def calculus(term, b):
        inverse = penalties.Inverse(term).gradient(factor=b)
        return term.local(a, factor=b), term.gradient(factor=b), term.hessian(a, factor=b), inverse

    for b in random_factor(rng, 4, is_complex), 2 * np.eye(4) + 0 * a:
        for found, expected in zip(calculus(LOCAL[kind], b), calculus(kind(), b), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-9, equal_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-7), (np.complex64, 1e-3)])
def test_partial_newton_validates_a_batch_under_jit_with_a_local_term(dtype, rtol):
    x = np.stack([sample(k, 12, 4, is_complex=dtype is np.complex64) for k in (0, 1)]).astype(dtype)

    def scores(x, penalty, solver):
        return gcvx.cross_validate(x, penalty=penalty, alphas=[0.5, 2.0], solver=solver).scores

    found = eqx.filter_jit(scores)(x, LOCAL[penalties.Sphericity], gcvx.solvers.PartialNewton())
    assert np.isfinite(found).all() and found.dtype == x.real.dtype
    np.testing.assert_allclose(found, scores(x, penalties.Sphericity(), None), rtol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_fit_has_two_derivatives_in_what_a_local_term_closes_over(is_complex):
    x = sample(0, 25, 4, is_complex=is_complex)

    def own(t):
        target = t ** jnp.arange(4.0)
        return Term.from_local(lambda a, b: local_sphericity(a, b / target[:, None] ** 0.5), True)

    def built_in(t):
        return penalties.Sphericity(t ** jnp.arange(4.0))

    def size(make, t):
        return jnp.sum(jnp.abs(gcvx.fit(x, T, make(t), 1.0, center=0.0, tol=1e-12).scatter) ** 2)

    def derivatives(t):
        return jax.jvp(jax.grad(lambda t: size(own, t)), (t,), (1.0,))

    t, h = np.array([0.7, 1.5]), 1e-4
    first, second = jax.jit(jax.vmap(derivatives))(t)
    at = jax.jit(jax.value_and_grad(lambda t: size(built_in, t)))
    differences = [np.subtract(at(u + h), at(u - h)) / (2 * h) for u in t]
    np.testing.assert_allclose(np.transpose([first, second]), differences, rtol=1e-5)


@pytest.mark.slow
def test_a_local_term_works_in_a_layer():
    x = sample(0, 25, 4)
    own, built_in = (
        gcvx.nn.ScatterPool(penalty=p)(x)
        for p in (LOCAL[penalties.Sphericity], penalties.Sphericity())
    )
    np.testing.assert_allclose(own, built_in, atol=1e-7, equal_nan=False)


@pytest.mark.slow
def test_an_exponential_by_eigh_is_named_as_the_cause():
    def naive(a, b):
        values, vectors = jnp.linalg.eigh(a)
        return jnp.sum((b @ vectors) ** 2 * jnp.exp(values))

    with pytest.raises(FitError, match=r"not finite.*gcvx\.geometry"):
        gcvx.fit(sample(0, 25, 4), T, Term.from_local(naive), 1.0, center=0.0)


def rounded_abs(t):
    return jnp.sqrt(t**2 + 1e-4)


def rounded_max(t):
    return jax.nn.logsumexp(100 * t) / 100


def l1_penalty(size):
    own = Term.from_spectrum(lambda v: jnp.sum(size(v - v.mean())), True, "diagonal")
    return T, 4 * own + penalties.Sphericity()


def max_penalty(largest):
    return T, Term.from_local(
        lambda a, b: largest(jnp.log(jnp.diag(geometry.exp_map(a, factor=b))))
    )


def kinked_loss(size):
    return losses.Custom(lambda s, q: q * jnp.log(s) + 3 * size(jnp.log(s))), penalties.KL()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("make", "kinked", "rounded", "name"),
    [
        (l1_penalty, jnp.abs, rounded_abs, "penalty"),
        (max_penalty, jnp.max, rounded_max, "penalty"),
        (kinked_loss, jnp.abs, rounded_abs, "loss"),
    ],
)
def test_a_kink_is_named_and_the_remedy_works(make, kinked, rounded, name, dtype):
    x = sample(0, 25, 4).astype(dtype)
    with pytest.raises(FitError, match=f"The {name} is not smooth") as caught:
        gcvx.fit(x, *make(kinked), 0.5, center=0.0)
    assert "singular" not in str(caught.value)
    assert gcvx.fit(x, *make(rounded), 0.5, center=0.0).converged
    with pytest.raises(FitError, match=r"steps\. Leave `max_steps`"):
        gcvx.fit(x, *make(rounded), 0.5, center=0.0, max_steps=1)


class OwnT(losses.Loss):
    df: float
    concave = True

    def rho(self, s, q, *, is_complex=False):
        return (self.df + q) * jnp.log1p(s / self.df)

    def log_normaliser(self, q, *, is_complex=False):
        df = self.df
        return gammaln((df + q) / 2) - gammaln(df / 2) - q / 2 * jnp.log(df * jnp.pi)


@pytest.mark.slow
def test_a_subclassed_loss_validates_by_the_fast_routes():
    x = sample(0, 25, 4)
    assert gcvx.explain(x, OwnT(3.0)).route == gcvx.explain(x, T).route
    own, built_in = (gcvx.cross_validate(x, loss, alphas=[0.3, 3.0]) for loss in (OwnT(3.0), T))
    np.testing.assert_allclose(own.log_likelihood, built_in.log_likelihood, rtol=1e-9)
    assert distance(own.fit.covariance, built_in.fit.covariance) < 1e-7
    np.testing.assert_allclose(OwnT(3.0).psi(2.0, 4), 7 * 2 / 5)


@pytest.mark.slow
def test_a_subclassed_loss_has_derivatives_and_works_in_a_layer():
    x = sample(0, 25, 4)

    def slope(kind):
        return jax.jit(jax.grad(lambda df: gcvx.fit(x, kind(df), alpha=1.0, center=0.0).logdet))(
            3.0
        )

    np.testing.assert_allclose(slope(OwnT), slope(losses.StudentT), rtol=1e-6)
    own, built_in = (gcvx.nn.ScatterPool(k, penalties.Sphericity(), 1.0)(x) for k in (OwnT(3.0), T))
    np.testing.assert_allclose(own, built_in, atol=1e-7)


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (losses.Tyler, ["rho"], "overrides `rho`"),
        (losses.Tyler, ["psi"], "overrides `psi`"),
        (losses.Loss, ["rho", "psi"], "overrides `psi`"),
        (losses.Loss, [], "must define `rho"),
    ],
)
def test_an_override_that_would_be_ignored_raises(base, members, message):
    with pytest.raises(TypeError, match=message):
        type(base)("Mine", (base,), dict.fromkeys(members, lambda self, s, q: s))()


@pytest.mark.parametrize("q", [2, 5])
def test_the_rule_takes_the_mean_curvature_over_all_directions(q):
    """-log det of the correlations has H = 1 off the diagonal, and 0 on it."""
    penalty = gcvx.Term.from_function(
        lambda s: jnp.log(jnp.diag(s)).sum() - jnp.linalg.slogdet(s)[1], scale_invariant=True
    )
    found = gcvx.fit(sample(0, 40, q), penalty=penalty, alpha="auto")
    assert float(found.alpha) == pytest.approx(1.5 * q / 39 / (q / (q + 2)))
