"""`minimize` and the checks on a tuple or dict of matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gcvx
from gcvx import solvers

from .helpers import distance, random_scatter, sample

slow = pytest.mark.slow
KEY = jax.random.key(0)
EYE = np.eye(3)
ROWS = [sample(seed, 4, 3) for seed in (0, 1)]


def divergence(s, t):
    ratio = jnp.linalg.solve(s, t)
    return jnp.trace(ratio).real - jnp.linalg.slogdet(ratio)[1]


def tyler(x, s):
    distances = jnp.sum(x.T * jnp.linalg.solve(s, x.T), axis=0)
    return len(s) * jnp.mean(jnp.log(distances)) + jnp.linalg.slogdet(s)[1]


def groups(m, alpha=0.5):
    pairs = zip(ROWS, m["groups"], strict=True)
    return sum(tyler(x, s) + alpha * divergence(s, m["shared"]) for x, s in pairs)


START = {"groups": (EYE, EYE), "shared": EYE}
SHARED = {"groups": False, "shared": True}


@slow
def test_groups_about_a_shared_matrix_are_the_fixed_point():
    found = gcvx.minimize(groups, START, scale_invariant=SHARED).value
    own, shared = [EYE, EYE], EYE
    for _ in range(2000):
        weights = [
            3 / np.sum(x.T * np.linalg.solve(s, x.T), 0) for x, s in zip(ROWS, own, strict=True)
        ]
        own = [(x.T * w @ x / 4 + 0.5 * shared) / 1.5 for x, w in zip(ROWS, weights, strict=True)]
        shared = np.linalg.inv(np.mean(np.linalg.inv(own), axis=0))
    scale = np.linalg.det(shared) ** (1 / 3)
    for a, b in zip([*found["groups"], found["shared"]], [*own, shared], strict=True):
        assert distance(a, b / scale) < 1e-7


@slow
def test_two_derivatives_match_finite_differences():
    def value(alpha):
        found = gcvx.minimize(lambda m: groups(m, alpha), START, scale_invariant=SHARED).value
        return found["groups"][0][0, 1] + found["shared"][2, 2]

    both = jax.jit(lambda a: jax.jvp(jax.value_and_grad(value), (a,), (1.0,)))
    above, below = both(0.5 + 1e-4)[0], both(0.5 - 1e-4)[0]
    assert_allclose(both(0.5)[1], (np.array(above) - np.array(below)) / 2e-4, rtol=1e-5)
    assert_allclose(both(0.5)[0][1], both(0.5)[1][0], rtol=1e-8)


@slow
@pytest.mark.parametrize("is_complex", [True, False])
@pytest.mark.parametrize("unimodular", [True, False])
@pytest.mark.parametrize("solver", [None, solvers.DenseNewton(), solvers.GradientDescent()])
def test_sizes_may_differ_and_leading_axes_broadcast(solver, unimodular, is_complex):
    rng = np.random.default_rng(0)
    wanted = 1e2 * random_scatter(rng, 2, is_complex), random_scatter(rng, 3, is_complex)
    start = np.stack([np.eye(2), 5 * np.eye(2)]), 2 * EYE
    found = gcvx.minimize(
        lambda s: divergence(s[0], wanted[0]) + divergence(s[1], wanted[1]),
        tuple(a.astype(wanted[0].dtype) for a in start),
        scale_invariant=unimodular,
        solver=solver,
    )
    assert [a.shape for a in found.value] == [(2, 2, 2), (2, 3, 3)]
    for values, s in zip(found.value, wanted, strict=True):
        scale = np.linalg.det(s).real ** (unimodular / len(s))
        assert max(distance(value, s / scale) for value in values) < 1e-7


def test_a_tuple_is_still_a_batch_for_a_function_of_one_matrix():
    for f in (lambda s: divergence(s, 2 * EYE), gcvx.penalties.KL(2 * EYE)):
        found = jax.eval_shape(lambda f=f: gcvx.minimize(f, (EYE, 3 * EYE)))
        assert (found.value.shape, found.status.shape) == ((2, 3, 3), (2,))


@slow
def test_convexity_is_judged_jointly():
    def apart(s):
        """Convex in either matrix while the other is fixed."""
        u, v = (jnp.linalg.slogdet(m)[1] for m in s)
        return u**2 + v**2 + 3 * u * v

    found = gcvx.check_convexity(apart, (2, 3), key=KEY)
    assert not found.convex
    u, v = (np.trace(a) for a in found.generator)
    assert_allclose(found.curvature, 2 * (u**2 + v**2 + 3 * u * v), rtol=1e-6)
    assert [b.shape for b in found.factor] == [(2, 2), (3, 3)]
    sizes = {"groups": (3, 3), "shared": 3}
    assert gcvx.check_convexity(groups, sizes, key=KEY).convex
    assert gcvx.check_derivatives(groups, sizes, key=KEY).correct


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: gcvx.minimize(groups, {}), ValueError, "empty"),
        (lambda: gcvx.minimize(groups, {"a": np.ones(3)}), ValueError, "square"),
        (lambda: gcvx.minimize(gcvx.penalties.KL(), {"a": EYE}), TypeError, "one matrix"),
        (lambda: gcvx.minimize(groups, {"a": EYE, "b": EYE + 0j}), TypeError, "mixes"),
        (lambda: gcvx.minimize(groups, START, scale_invariant=(True,)), ValueError, "arranged"),
        (lambda: gcvx.check_convexity(groups, (3, 0), key=KEY), ValueError, "positive integer"),
        (
            lambda: gcvx.check_convexity(groups, (3, 3, 3), key=KEY, around=START),
            ValueError,
            "`around` must have shape",
        ),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
