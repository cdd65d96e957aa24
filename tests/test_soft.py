"""`center="soft_median"`, `target="soft"` and the floor, in the core and in the layers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gcvx
from gcvx._base.autodiff import precise
from gcvx._drivers.fit import fit_one
from gcvx._drivers.plan import make_request
from gcvx._estimation.request import check_sample
from gcvx._run.resources import Resources
from gcvx.losses import StudentT, Tyler
from gcvx.nn import RunningWhiten, ScatterPool, Whiten
from gcvx.penalties import KL, Sphericity
from gcvx.solvers._loop import Limits
from gcvx.structures import Kronecker

from .helpers import normal, sample

pytestmark = pytest.mark.filterwarnings("ignore::gcvx.FitWarning")
slow = pytest.mark.slow
T, SOFT = StudentT(4.0), Sphericity("soft")


def soft_fit(x, penalty=SOFT, alpha=1.0, **options):
    return gcvx.fit(x, T, penalty, alpha, center="soft_median", **options)


def test_the_centre_is_equivariant_and_ignores_far_rows():
    rng = np.random.default_rng(0)
    x, turn = normal(rng, (40, 4)), np.linalg.qr(normal(rng, (4, 4)))[0]
    far = [np.vstack([x[:36], x[36:] + 10.0**k]) for k in (2, 4, 6, 9)]
    found = soft_fit(np.stack([x, 3 * x @ turn + 5, *far]), Sphericity()).location
    assert_allclose(found[1], 3 * found[0] @ turn + 5, rtol=1e-9)
    # The mean's own sampling error is 2 / sqrt(36).
    assert np.linalg.norm(np.asarray(found[2:]) - x[:36].mean(0), axis=1).max() < 1 / 3


def test_whole_weights_are_repeats_and_zero_deletes():
    x, counts = sample(0, 12, 4), np.arange(12) % 3
    spoilt = np.where(counts[:, None] > 0, x, np.nan)
    found, expected = soft_fit(spoilt, weights=counts), soft_fit(np.repeat(x, counts, 0))
    assert_allclose(found.location, expected.location, atol=1e-9)
    assert_allclose(found.scatter, expected.scatter, rtol=1e-6)


def test_the_target_is_flat_in_one_unit_and_follows_others():
    x = normal(np.random.default_rng(0), (400, 4))
    assert_allclose(SOFT.bind(x * [1, 1.2, 0.8, 1]).target, 1, atol=0.05)
    target = SOFT.bind(x * [1, 1e-1, 1e-2, 0]).target
    assert 50 < target[1] / target[2] < 200 and 0 < target[3] < target[2] / 100
    gaps = np.where(np.arange(1600).reshape(400, 4) % 7 == 0, np.nan, x) * [1, 1e-1, 1e-2, 1]
    found = soft_fit(gaps, alpha=1e4, missing="use").scatter
    assert 50 < found[1, 1] / found[2, 2] < 200


@pytest.mark.parametrize("shape", [(30, 3), pytest.param((8, 12), marks=slow)])
def test_leave_one_out_is_that_of_separate_fits(shape):
    x = sample(0, *shape)
    found = gcvx.cross_validate(x, T, KL(), [3.0], center="soft_median").row_scores[0]
    fits = soft_fit(np.stack([np.delete(x, i, 0) for i in range(len(x))]), KL(), 3.0)
    offsets = x - fits.location
    s = np.einsum("ij,ijk,ik->i", offsets, np.linalg.inv(fits.scatter), offsets)
    assert_allclose(found, T.rho(s, shape[1]) + np.linalg.slogdet(fits.scatter)[1], rtol=1e-6)


@pytest.mark.parametrize("shape", [(20, 4), pytest.param((6, 9), marks=slow)])
def test_the_default_layers_are_the_fit_with_their_arguments(shape):
    x = sample(0, *shape) * np.logspace(0, 2, shape[1])
    fit = soft_fit(x, alpha="auto")
    values, vectors = np.linalg.eigh(fit.covariance)
    assert_allclose(ScatterPool()(x), vectors * np.log(values) @ vectors.T, atol=1e-7)
    assert_allclose(Whiten()(x), fit.whiten(x), atol=1e-7)


@pytest.mark.parametrize(
    ("n", "loss", "penalty", "options"),
    [
        (9, T, Sphericity(), {}),
        (4, T, Sphericity(), {}),
        pytest.param(4, Tyler(), Sphericity(), {}, marks=slow),
        pytest.param(4, T, KL(), {}, marks=slow),
        pytest.param(9, T, Sphericity(), {"structure": Kronecker(2, 3)}, marks=slow),
        pytest.param(260, T, Sphericity(), {"center": "pairs"}, marks=slow),
    ],
)
def test_each_route_minimises_the_objective_with_a_floor(n, loss, penalty, options):
    """At a floor that is large enough to see, with the derivative of the minimiser."""
    x, e, center = sample(0, n, 6), 0.05, options.get("center", 0.0)

    @precise
    def scatter(x):
        own, centring = check_sample(None, x, np.ones(n), center, np.asarray(2.0))
        rest = (None, Limits(), Resources(), options.get("structure"))
        request = make_request(None, own, centring, loss, penalty, *rest, any_rank=True, floor=e)
        return fit_one(request[0], own).scatter

    direction, pushed = sample(1, n, 6), jax.jit(lambda x, v: jax.jvp(scatter, (x,), (v,)))
    found, slope = pushed(x, direction)
    above, below = (pushed(x + h * direction, direction)[0] for h in (1e-3, -1e-3))
    assert_allclose(slope, (above - below) / 2e-3, atol=1e-4 * np.abs(slope).max())
    rows = (x[:, None] - x)[np.triu_indices(n, 1)] if center == "pairs" else x

    def objective(s):
        inverse = jnp.linalg.inv(s)
        distances = jnp.sum(rows @ (inverse + e * jnp.trace(inverse) * np.eye(6)) * rows, axis=1)
        return jnp.mean(loss.rho(distances, 6)) + jnp.linalg.slogdet(s)[1] + 2 * penalty(s)

    # Under a structure, along those of its directions that move one factor.
    gradient = jax.grad(objective)(found) @ found
    blocks = gradient.reshape(2, 3, 2, 3)
    parts = [np.einsum("ijik", blocks), np.einsum("ijkj", blocks)]
    for part in parts if "structure" in options else [gradient]:
        assert_allclose(part, 0, atol=1e-7)


def _running(x, mask, weights):
    layer, state = eqx.nn.make_with_state(RunningWhiten)(x.shape[1], dtype=x.dtype)
    state = layer(sample(1, *x.shape, is_complex=jnp.iscomplexobj(x)), state)[1]
    return layer(x, state, mask, weights=weights)[0]


@pytest.mark.parametrize(
    ("kind", "n", "is_complex"),
    [
        ("pool", 14, False),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                *((kind, 14, True) for kind in ("pool", "whiten", "running")),
                *((kind, 14, False) for kind in ("whiten", "running")),
                ("pool", 5, False),
                ("pool", 5, True),
            ]
        ),
    ],
)
def test_two_derivatives_of_the_defaults_match_finite_differences(kind, n, is_complex):
    rng, mask = np.random.default_rng(0), np.arange(n) != 1
    x, direction = normal(rng, (2, n, 6), is_complex) * np.logspace(0, -2.2, 6)
    x[1], (scores, turn) = np.nan, normal(rng, (2, n)) / 2
    layers = {"pool": ScatterPool(), "whiten": Whiten(), "running": _running}
    probe = normal(rng, (6 if kind == "pool" else n, 6), is_complex)

    def value(t):
        output = layers[kind](x + t * direction, mask, weights=jnp.exp(scores + t * turn))
        return jnp.vdot(probe, output).real

    pushed = jax.jit(lambda t: jax.jvp(jax.value_and_grad(value), (t,), (1.0,)))
    near = np.array([pushed(1e-3 * k)[0] for k in (-2, -1, 1, 2)])
    (_, reverse), forward = pushed(0.0)
    assert_allclose(forward, np.array([1, -8, 8, -1]) @ near / 12e-3, rtol=1e-4, atol=1e-5)
    assert_allclose(reverse, forward[0], rtol=1e-7)


@pytest.mark.parametrize("shape", [(10, 4), pytest.param((6, 24), marks=slow)])
def test_the_gradient_is_ordinary_with_a_row_at_the_centre_and_right_for_a_far_one(shape):
    half, pool = normal(np.random.default_rng(0), shape), ScatterPool()
    x = np.stack([np.vstack([half, -half, 10.0**k * half[:1] ** 2]) for k in (-2, -6, -12, 5)])
    value = jax.jit(jax.vmap(jax.value_and_grad(lambda x: jnp.sum(pool(x)[0]))))
    slopes, direction = np.asarray(value(x)[1]), np.zeros_like(x)
    assert np.abs(slopes[1:3]).max() < 2 * np.abs(slopes[0]).max()
    direction[3, -1] = x[3, -1]
    above, below = (value(x + h * direction)[0][3] for h in (1e-2, -1e-2))
    assert_allclose(np.sum(slopes * direction), (above - below) / 2e-2, rtol=1e-2, atol=1e-5)


def test_outliers_in_one_column_leave_the_other_variances():
    x = normal(np.random.default_rng(0), (196, 64))
    x[:9, 0] += 1000
    assert 0.6 < np.median(np.diag(ScatterPool(output="matrix")(x))[1:]) < 1.2


def test_the_default_layer_moves_smoothly_as_features_die():
    x = normal(np.random.default_rng(0), (48, 6)) + np.linspace(-1, 0.6, 400)[:, None, None]
    output = ScatterPool()(np.maximum(x, 0).astype(np.float32))
    steps = np.linalg.norm(np.diff(output, axis=0), axis=(1, 2))
    assert np.max(steps[1:] / steps[:-1]) < 2
