"""A user's own penalties and losses, written on public names, against the built-in ones."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import gcvx
from benchmarks import reference
from gcvx import Term, losses, penalties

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
