"""The decompositions agree with JAX's own, and no batch of them can deadlock a CPU."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gcvx
from gcvx import penalties
from gcvx._base import _compat, lapack

from .helpers import normal


def lower(a):
    return jnp.linalg.cholesky(a)


def squares(values, vectors):
    return values, jnp.real(vectors * jnp.conj(vectors))


PAIRS = {
    "cholesky": (lapack.cholesky, lower),
    "invert_lower": (lambda a: lapack.invert_lower(lower(a)), lambda a: jnp.linalg.inv(lower(a))),
    "whitener": (lambda a: lapack.whitener(a + a.conj().T), lambda a: jnp.linalg.inv(lower(2 * a))),
    "invert": (lapack.invert, lambda a: [jnp.linalg.inv(a), jnp.linalg.slogdet(a)[1]]),
    "solve": (lambda a: lapack.solve(a, a[::-1] ** 2), lambda a: jnp.linalg.solve(a, a[::-1] ** 2)),
    "eigh": (lambda a: squares(*lapack.eigh(a)), lambda a: squares(*jnp.linalg.eigh(a))),
}


@pytest.mark.parametrize("name", PAIRS)
def test_values_and_two_derivatives_equal_jaxs(name):
    noise, direction = normal(np.random.default_rng(0), (2, 3, 4, 4), True)
    a = noise + 3 * np.diag([1.0, 2, 3, 4])

    def derivatives(function):
        def total(a):
            return sum(jnp.sum(jnp.sin(r).real) for r in jax.tree.leaves(jax.vmap(function)(a)))

        return jax.jit(lambda a: jax.jvp(jax.value_and_grad(total), (a,), (direction,)))(a)

    ours, theirs = (jax.tree.leaves(derivatives(function)) for function in PAIRS[name])
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10, equal_nan=False)


@pytest.mark.parametrize("size", [31, 32, 45, 96, 97])
def test_a_triangle_is_inverted_whole_whatever_its_strips(size):
    x = normal(np.random.default_rng(2), (2, size, 2 * size))
    factor = np.linalg.cholesky(x @ x.mT)
    np.testing.assert_allclose(lapack.invert_lower(factor), np.linalg.inv(factor), atol=1e-13)


@pytest.mark.parametrize(("size", "is_complex"), [(80, False), (130, True)])
def test_factorisations_in_blocks_equal_numpys(size, is_complex):
    x = normal(np.random.default_rng(2), (2, size, 2 * size), is_complex)
    a, square = x @ x.conj().mT, x[..., :size] * (1 - np.eye(size))  # which needs pivots
    np.testing.assert_allclose(lapack.cholesky(a), np.linalg.cholesky(a), atol=1e-12)
    assert np.isnan(np.diagonal(lapack.cholesky(a[0] - 1e4 * np.diag(np.eye(size)[-1])))).all()
    inverse, logdet = lapack.invert(square)
    np.testing.assert_allclose(inverse, np.linalg.inv(square), atol=1e-9)
    np.testing.assert_allclose(logdet, np.linalg.slogdet(square)[1])
    found = lapack.solve(square[0], x[0, :, -1])
    np.testing.assert_allclose(found, np.linalg.solve(square[0], x[0, :, -1]), atol=1e-9)


@pytest.mark.parametrize(("count", "size"), [(40, 7), (40, 26), (1, 70)])
def test_a_whitener_is_the_inverse_factor_by_every_method(count, size):
    x = normal(np.random.default_rng(3), (count, size, 2 * size), True)
    a = x @ x.conj().mT
    np.testing.assert_allclose(lapack.whitener(a), np.linalg.inv(np.linalg.cholesky(a)), atol=1e-13)


def test_a_batch_that_is_split_unevenly_keeps_its_order():
    x = normal(np.random.default_rng(1), (3, 7, 40, 40))
    np.testing.assert_allclose(lapack.eigh(x @ x.mT)[0], np.linalg.eigvalsh(x @ x.mT), atol=1e-10)


def test_a_symbolic_batch_exports():
    stack = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3, 3"), float)
    exported = jax.export.export(jax.jit(gcvx.geometry.logm))(stack)
    found = exported.call(np.stack([np.eye(3), np.e * np.eye(3)]))
    np.testing.assert_allclose(found, [np.zeros((3, 3)), np.eye(3)], atol=1e-14)


def test_an_explicitly_sharded_batch():
    mesh = jax.make_mesh((1,), ("items",), axis_types=(jax.sharding.AxisType.Explicit,))
    stack = np.arange(1.0, 17)[:, None, None] * np.eye(40)
    sharded = jax.device_put(stack, jax.NamedSharding(mesh, jax.P("items")))
    np.testing.assert_allclose(jax.jit(gcvx.geometry.shape)(sharded), stack / stack[:, :1, :1])


def threaded_calls(function, shape):
    """The shapes of the batched calls that are large enough for jaxlib to thread."""
    text = jax.jit(function).lower(jax.ShapeDtypeStruct(shape, float)).as_text()
    calls = re.findall(r"custom_call @lapack_\w(\w+)_ffi.* : \(tensor<([\dx]+)x", text)
    assert calls
    found = []
    for name, dimensions in calls:
        *batch, rows, columns = map(int, dimensions.split("x"))
        each = {"syevd": 10, "gesdd": 10, "potrf": 1 / 3}.get(name, 1) * rows * columns**2
        if math.prod(batch) > 1 and math.prod(batch) * each >= 200_000:
            found.append((name, dimensions))
    return found


OWN = gcvx.Term.from_function(lambda s: jnp.linalg.slogdet(s)[1] + jnp.trace(jnp.linalg.inv(s)))
POOL = gcvx.nn.ScatterPool(gcvx.losses.StudentT(3), penalties.Sphericity(), 9.0)


@pytest.mark.skipif(not _compat.BLOCKS_ON_BATCHES, reason="this jaxlib cannot deadlock on batches")
@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (jax.grad(lambda x: jnp.sum(jax.vmap(POOL)(x))), (16, 16, 32)),
        (lambda x: gcvx.cross_validate(x, penalty=OWN, alphas=[1.0]).fit.covariance, (100, 20)),
        (lambda x: gcvx.minimize(OWN, x).value, (100, 20, 20)),
    ],
    ids=["layer", "a user's penalty", "a user's function"],
)
def test_no_batch_reaches_a_jaxlib_that_blocks_on_it(function, shape):
    assert threaded_calls(jnp.linalg.eigh, (16, 32, 32))
    assert threaded_calls(function, shape) == []
