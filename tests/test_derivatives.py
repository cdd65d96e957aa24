"""Implicit derivatives against finite differences, and under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import gcvx
from gcvx import losses, penalties, solvers

from .helpers import normal, random_scatter, sample

slow = pytest.mark.slow
LOSSES = {
    "tyler": lambda p: losses.Tyler(),
    "t": lambda p: losses.StudentT(4 * p),
    "huber": lambda p: losses.Huber(p),
    "gaussian": lambda p: losses.Gaussian(),
    "power": lambda p: losses.GeneralizedGaussian(p),
    "custom": lambda p: losses.Custom(lambda s, q: 2 * q * (1 + s) ** p),
}


def probe(*arrays):
    """A scalar that depends on every entry."""
    rng = np.random.default_rng(7)
    return sum(
        jnp.mean(jnp.sin(jnp.real(a.astype(complex) * normal(rng, a.shape, True)))) for a in arrays
    )


def members(fit, y):
    return probe(
        *(fit.scatter, fit.covariance, fit.precision, fit.logdet, fit.location),
        *(fit.robust_weights, jnp.log(fit.mahalanobis(y)), fit.whiten(y)),
    )


def check(function, arguments, second=True):
    """JVP, VJP and a Hessian-vector product, along a random direction in each argument."""
    point, unravel = ravel_pytree(arguments)
    flat = lambda v: function(**unravel(v))  # noqa: E731
    value_and_grad = jax.value_and_grad(flat)
    both = jax.jit(lambda v, d: jax.jvp(value_and_grad if second else flat, (v,), (d,)))
    backward = (lambda v: both(v, 0 * v)[0]) if second else jax.jit(value_and_grad)
    rng, h = np.random.default_rng(0), 1e-5
    for name in arguments:
        moved = {k: rng.standard_normal(np.shape(a)) * (k == name) for k, a in arguments.items()}
        direction = ravel_pytree(moved)[0]
        stencil = zip(*(backward(point + k * h * direction) for k in (2, 1, -1, -2)), strict=True)
        slope, bend = ((8 * (b - c) - (a - d)) / (12 * h) for a, b, c, d in stencil)
        tangents = both(point, direction)[1]
        close = dict(rtol=1e-5, atol=1e-7, err_msg=name, equal_nan=False)
        np.testing.assert_allclose(tangents[0] if second else tangents, slope, **close)
        np.testing.assert_allclose(backward(point)[1] @ direction, slope, **close)
        if second:
            assert np.linalg.norm(tangents[1] - bend) <= 1e-5 * np.linalg.norm(bend) + 1e-7, name


def problem(n, q, is_complex, center):
    """Real arguments, and a function that assembles the call from them."""
    rng = np.random.default_rng(1)
    x = sample(1, n, q, 8.0, is_complex)
    arguments = dict(
        x=np.stack([x.real, x.imag]) if is_complex else x,
        alpha=np.array(1.5 * q if n < q else 0.5),
        weights=rng.uniform(0.5, 1.8, n),
        parameter=np.array(0.7),
        target=np.linalg.cholesky(random_scatter(rng, q)),
    )
    if center == "given":
        arguments["location"] = 0.1 * rng.standard_normal(q)

    def assemble(loss, penalty, x, alpha, weights, parameter, target, location=center):
        rows = jax.lax.complex(x[0], x[1]) if is_complex else x
        call = (rows, LOSSES[loss](parameter), penalty(target @ target.T))
        return call, alpha, dict(center=location, weights=weights, tol=1e-12)

    return arguments, assemble


def diagonal(penalty):
    return lambda target: penalty("diagonal")


def mixed(target):
    return penalties.Exp(penalties.LogCondition(target), 0.5) + 0.3 * penalties.Inverse(
        penalties.KL()
    )


@pytest.mark.parametrize(
    ("loss", "penalty", "n", "q", "is_complex", "center", "solver"),
    [
        ("t", penalties.Sphericity, 5, 7, False, "spatial_median", None),
        ("tyler", penalties.GeodesicShape, 12, 3, True, "given", None),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                ("tyler", penalties.LogSphericity, 30, 4, False, "joint", None),
                ("t", penalties.KL, 5, 7, True, "joint", None),
                ("huber", penalties.KL, 5, 7, True, "given", None),
                ("gaussian", penalties.Geodesic, 5, 7, True, "mean", solvers.FewRows()),
                (
                    "custom",
                    penalties.LogCondition,
                    5,
                    7,
                    False,
                    "spatial_median",
                    solvers.FewRows(),
                ),
                ("power", penalties.SymmetricKL, 12, 3, False, "pairs", solvers.PartialNewton()),
                ("t", diagonal(penalties.KL), 12, 3, True, "joint", None),
                ("huber", mixed, 12, 3, True, "spatial_median", None),
            ]
        ),
    ],
)
def test_every_member_of_a_fit(loss, penalty, n, q, is_complex, center, solver):
    arguments, assemble = problem(n, q, is_complex, center)

    def function(**values):
        call, alpha, options = assemble(loss, penalty, **values)
        return members(gcvx.fit(*call, alpha, solver=solver, **options), sample(2, 3, q))

    check(function, arguments)


@slow
@pytest.mark.parametrize(
    ("loss", "penalty", "n", "q", "is_complex", "center", "options"),
    [
        ("t", penalties.Sphericity, 9, 11, False, "spatial_median", {}),
        ("tyler", penalties.Geodesic, 15, 3, True, "given", {}),
        (
            "power",
            penalties.LogCondition,
            6,
            8,
            True,
            "mean",
            dict(solver=solvers.FewRows(), folds=3),
        ),
        ("t", penalties.KL, 15, 3, False, "spatial_median", dict(approximate=True)),
    ],
)
def test_cv_scores(loss, penalty, n, q, is_complex, center, options):
    arguments, assemble = problem(n, q, is_complex, center)

    def function(**values):
        call, alpha, more = assemble(loss, penalty, **values)
        cv = gcvx.cross_validate(*call, jnp.stack([alpha, 2 * alpha]), **more, **options)
        return jnp.sum(cv.scores) / n + probe(cv.fit.covariance)

    check(function, arguments)


CROSS = np.concatenate([np.eye(3), -np.eye(3)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x", "penalty", "alpha"),
    [
        (CROSS, penalties.Geodesic(), 1.0),
        pytest.param(CROSS, penalties.Sphericity(), 1.0, marks=slow),
        pytest.param(sample(0, 3, 6), penalties.GeodesicShape(), 1.0, marks=slow),
        pytest.param(sample(0, 3, 6), penalties.Sphericity(), 1e8, marks=slow),
        pytest.param(sample(0, 9, 3), penalties.GeodesicShape(), 1e8, marks=slow),
        pytest.param(
            sample(0, 3, 6)[[0, 1, 2, 2]] * [1, 1, 0, 1, 1, 1], penalties.KL(), 1.0, marks=slow
        ),
    ],
)
def test_repeated_eigenvalues(x, penalty, alpha):
    def function(x):
        tol = None if alpha > 1 else 1e-12
        fit = gcvx.fit(x, losses.StudentT(3), penalty, alpha, center=0.0, tol=tol)
        return members(fit, sample(2, 3, x.shape[1])) + probe(gcvx.geometry.logm(fit.covariance))

    check(function, dict(x=x))


@slow
def test_a_spatial_median_on_a_row_moves_with_it():
    x = np.array([[0.0, 0.05], [1, 0], [-1, 0.1], [0.2, 1], [0, -1.5]])
    terms = losses.StudentT(3), penalties.Sphericity(), 1.0
    assert np.array_equal(gcvx.fit(x, *terms).location, x[0])
    check(lambda x: members(gcvx.fit(x, *terms, tol=1e-12), x[1:] + 1), dict(x=x))


@slow
def test_a_joint_location_on_a_row_moves_with_it():
    x = sample(6, 10, 2, 2.0)
    fit = gcvx.fit(x, center="joint")
    np.testing.assert_allclose(x[fit.robust_weights == 0], fit.location[None], atol=1e-15)
    check(lambda x: members(gcvx.fit(x, center="joint", tol=1e-12), x + 1), dict(x=x))


def logdet(alpha, x):
    return gcvx.fit(x, losses.StudentT(3), alpha=alpha, center=0.0, tol=1e-12).logdet


@slow
@pytest.mark.parametrize(("n", "q"), [(5, 7), (12, 3)])
def test_transformations_compose_in_any_order(n, q):
    xs, h = np.stack([sample(seed, n, q) for seed in range(3)]), 1e-3
    down, at, up = (logdet(2.0 + step, xs) for step in (-h, 0, h))
    slopes, bend = (up - down) / (2 * h), np.sum(up - 2 * at + down) / h**2

    def scanned(alpha):
        return jax.lax.scan(lambda total, x: (total + logdet(alpha, x), None), 0.0, xs)[0]

    def mapped(alpha):
        return jnp.sum(jax.vmap(jax.jit(logdet), (None, 0))(alpha, xs))

    np.testing.assert_allclose(jax.vmap(jax.grad(logdet), (None, 0))(2.0, xs), slopes, rtol=1e-4)
    np.testing.assert_allclose(
        jax.lax.map(lambda x: jax.grad(logdet)(2.0, x), xs), slopes, rtol=1e-4
    )
    for total in (scanned, mapped):
        np.testing.assert_allclose(jax.jit(jax.grad(total))(2.0), slopes.sum(), rtol=1e-4)
        np.testing.assert_allclose(jax.grad(jax.grad(total))(2.0), bend, rtol=1e-3)


@slow
@pytest.mark.parametrize(("n", "q"), [(12, 3), (5, 7)])
def test_tiny_cotangents_survive_float32(n, q):
    x = sample(0, n, q).astype(np.float32)
    gradient = jax.jit(jax.grad(lambda x, c: c * jnp.sum(gcvx.fit(x, alpha=2.0).covariance ** 2)))
    plain = gradient(x, np.float32(1))
    assert np.abs(plain).max() > 0.1
    np.testing.assert_allclose(
        gradient(x, np.float32(1e-13)) * 1e13, plain, atol=1e-4 * np.abs(plain).max()
    )
    np.testing.assert_array_equal(gradient(x, np.float32(0)), 0)


@pytest.mark.parametrize(("n", "q"), [(5, 7), pytest.param(12, 3, marks=slow)])
def test_a_failed_item_adds_nothing_to_a_shared_gradient(n, q):
    xs = np.stack([sample(seed, n, q) for seed in range(4)])
    xs[1, 0, 0], xs[2] = np.nan, 0
    gradient = jax.jit(jax.grad(lambda alpha, xs: jnp.sum(logdet(alpha, xs)), (0, 1)))
    by_alpha, by_data = gradient(2.0, xs)
    np.testing.assert_allclose(
        by_alpha, gradient(2.0, xs[[0, 3, 0, 3]])[0] / 2, rtol=1e-7, equal_nan=False
    )
    np.testing.assert_array_equal(by_data[1:3], 0)


@slow
def test_a_failed_alpha_does_not_poison_the_others():
    x = sample(0, 6, 9)

    def best(x, alphas):
        return jnp.min(
            gcvx.cross_validate(x, penalty=penalties.KL(), alphas=alphas, center=0.0).scores
        )

    gradient = jax.jit(jax.grad(best))
    expected = gradient(x, jnp.array([3.0, 3.0, 3.0]))
    np.testing.assert_allclose(
        gradient(x, jnp.array([0.1, 0.7, 3.0])), expected, rtol=1e-6, equal_nan=False
    )


@slow
def test_few_rows_need_no_large_matrix_even_for_derivatives():
    x = jax.ShapeDtypeStruct((5, 777), float)
    for penalty in (penalties.Sphericity(), penalties.GeodesicShape("diagonal")):

        def value(x, penalty=penalty):
            return jnp.sum(gcvx.fit(x, penalty=penalty, alpha=9.0).mahalanobis(x))

        program = str(jax.make_jaxpr(jax.grad(value))(x))
        assert "5,777]" in program
        assert "777,777]" not in program


@slow
def test_float32_gradients_at_a_tiny_scale():
    def value(x):
        fit = gcvx.fit(x, alpha=2.0)
        return jnp.sum(fit.whiten(x) ** 3) + jnp.sum(gcvx.geometry.logm(fit.covariance)[0])

    x, gradient = sample(0, 12, 3).astype(np.float32), jax.jit(jax.grad(value))
    plain, tiny = gradient(x), gradient(x * np.float32(1e-12))
    np.testing.assert_allclose(
        tiny * 1e-12, plain, atol=2e-3 * np.abs(plain).max(), equal_nan=False
    )
