import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import gcvx
from gcvx.optim import geodesic

from .helpers import distance, random_generator, random_scatter, sample

Q = 4


def lenient(inner):
    """Optax's own optimisers need standard promotion. What gcvx adds to them must not."""

    def update(*args):
        with jax.numpy_dtype_promotion("standard"):
            return inner.update(*args)

    return optax.GradientTransformation(inner.init, update)


def one_step(optimiser, params, gradients):
    state = optimiser.init(params)
    return optax.apply_updates(params, jax.jit(optimiser.update)(gradients, state, params)[0])


def test_adam_stays_positive_definite_in_float32_and_reaches_the_minimiser():
    x = (sample(0, 50, Q) * [0.01, 1, 1, 30]).astype(np.float32)
    f, start = gcvx.objective(x, gcvx.losses.StudentT(3)), np.eye(Q, dtype=np.float32)
    optimiser = geodesic(lenient(optax.adam(optax.cosine_decay_schedule(0.1, 1000))))

    def step(carry, _):
        s, state = carry
        updates, state = optimiser.update(jax.grad(f)(s), state, s)
        return (optax.apply_updates(s, updates), state), s

    path = np.asarray(jax.lax.scan(step, (start, optimiser.init(start)), length=1000)[1])
    assert path.dtype == np.float32 and np.array_equal(path, path.transpose(0, 2, 1))
    assert np.linalg.eigvalsh(path.astype(float)).min() > 0
    assert distance(path[-1], np.asarray(gcvx.minimize(f, start).value)) < 1e-2


@pytest.mark.parametrize("is_complex", [False, True])
def test_gradient_descent_follows_geodesics_for_marked_parameters_only(is_complex):
    rng = np.random.default_rng(1)
    s, e = random_scatter(rng, Q, is_complex), random_generator(rng, Q, is_complex)
    params = {"cone": {"stack": np.stack([s, 2 * s])}, "plain": s, "absent": None}
    gradients = {"cone": {"stack": np.stack([e, -e])}, "plain": e, "absent": None}
    where = {"cone": True, "plain": False, "absent": None}
    moved = one_step(geodesic(optax.sgd(0.1), where), params, gradients)
    expected = [c * s @ scipy.linalg.expm(-0.1 * g @ s * c) for c, g in ((1, e), (2, -e))]
    assert_allclose(moved["cone"]["stack"], expected, atol=1e-12)
    assert_allclose(moved["plain"], s - 0.1 * e, atol=1e-15)


class Model(eqx.Module):
    metric: jax.Array
    shift: jax.Array

    def __call__(self, x):
        return self.metric @ (x - self.shift)


@pytest.mark.parametrize(
    "where", [Model(True, False), lambda model: jax.tree.map(lambda a: a.ndim == 2, model)]
)
def test_weight_decay_shrinks_towards_the_identity(where):
    model = Model(random_scatter(np.random.default_rng(2), Q), np.ones(Q))
    optimiser = geodesic(lenient(optax.adamw(0.5, weight_decay=0.4)), where)
    moved = one_step(optimiser, model, jax.tree.map(np.zeros_like, model))
    assert_allclose(moved.metric, scipy.linalg.fractional_matrix_power(model.metric, 0.8))
    assert_allclose(moved.shift, 0.8)


def test_a_huge_step_is_shortened():
    eye = np.eye(Q, dtype=np.float32)
    assert_allclose(one_step(geodesic(optax.sgd(1e6)), eye, eye), np.exp(-4) * eye, atol=1e-6)


FREE = optax.contrib.schedule_free_adamw(0.05)


@pytest.mark.parametrize(
    "inner",
    [
        FREE,
        optax.contrib.schedule_free_sgd(0.1),
        optax.contrib.schedule_free(optax.rmsprop(0.1), 0.1),
        optax.chain(optax.clip(1.0), FREE),
        optax.apply_if_finite(FREE, 3),
        optax.flatten(FREE),
        optax.masked(FREE, {"s": True, "shift": False}),
    ],
)
def test_schedule_free_optimisers_are_refused_however_they_are_wrapped(inner):
    optimiser = geodesic(inner, {"s": True, "shift": False})
    with pytest.raises(ValueError, match="schedule-free.*optax.adamw"):
        jax.jit(optimiser.init)({"s": np.eye(Q), "shift": np.ones(Q)})


def test_the_other_parameters_may_be_schedule_free():
    params = {"s": np.eye(Q), "shift": np.ones(Q)}
    inner = optax.partition({"s": optax.sgd(0.1), "shift": FREE}, {"s": "s", "shift": "shift"})
    moved = one_step(geodesic(lenient(inner), {"s": True, "shift": False}), params, params)
    assert_allclose(moved["s"], np.exp(-0.1) * np.eye(Q))
    assert_allclose(moved["shift"], one_step(lenient(FREE), params["shift"], params["shift"]))


@pytest.mark.parametrize(
    "inner",
    [
        optax.adamw(optax.cosine_decay_schedule(0.1, 3000), weight_decay=0),
        optax.contrib.cocob(),
        optax.contrib.dog(),
        # At a constant rate it keeps leaving the minimum, even of a plain quadratic.
        optax.contrib.prodigy(optax.cosine_decay_schedule(1.0, 3000)),
        optax.contrib.mechanize(optax.adam(1.0)),
    ],
)
def test_the_remedy_and_optimisers_that_only_remember_their_start_converge(inner):
    best, optimiser = random_scatter(np.random.default_rng(3), Q), geodesic(lenient(inner))

    def step(carry, _):
        s, state = carry
        updates, state = optimiser.update(np.linalg.inv(best) - jnp.linalg.inv(s), state, s)
        return (optax.apply_updates(s, updates), state), None

    (s, _), _ = jax.lax.scan(step, (np.eye(Q), optimiser.init(np.eye(Q))), length=3000)
    assert distance(np.asarray(s), best) < 1e-2


@pytest.mark.parametrize(
    ("inner", "name"),
    [
        (optax.lbfgs(), "value_fn"),
        (optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True), "grad_fn"),
        (optax.contrib.sophia(0.1), "obj_fn"),
    ],
)
def test_optimisers_that_call_the_objective_are_refused(inner, name):
    optimiser, eye = geodesic(inner), np.eye(Q)
    with pytest.raises(ValueError, match=name):
        optimiser.update(eye, optimiser.init(eye), eye, **{name: jnp.trace})


def test_misuse_is_refused():
    optimiser, eye = geodesic(optax.sgd(0.1)), np.eye(Q)
    with pytest.raises(ValueError, match=r"params\['bias'\].*`where`"):
        optimiser.init({"bias": np.ones(Q), "s": eye})
    with pytest.raises(ValueError, match="not symmetric positive definite"):
        optimiser.init(-eye)
    with pytest.raises(TypeError, match="float32"):
        optimiser.init(jnp.eye(Q, dtype=jnp.bfloat16))
    with pytest.raises(ValueError, match="needs the parameters"):
        optimiser.update(eye, optimiser.init(eye))
    with pytest.raises(ValueError, match="line searches"):
        optimiser.update(eye, optimiser.init(eye), eye, value_fn=jnp.trace)
    with pytest.raises(TypeError, match="`inner`"):
        geodesic(optax.adam)
