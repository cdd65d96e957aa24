"""Results are lawful pytrees, and JAX's debugging settings change nothing."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import gcvx
from gcvx._run import stages
from gcvx.losses import StudentT
from gcvx.penalties import Sphericity

from .helpers import sample

X = sample(0, 20, 4)
BATCH = np.stack([sample(seed, 20, 4) for seed in range(6)]).reshape(2, 3, 20, 4)


def fit(x, **options):
    return gcvx.fit(x, alpha=1.0, **options)


def test_a_fit_keeps_its_pvalues_through_transformations():
    expected = fit(X).pvalues(X)
    for moved in jax.jit(fit)(X), jax.device_get(fit(X)), jax.tree.map(jnp.copy, fit(X)):
        np.testing.assert_allclose(moved.pvalues(X), expected, atol=1e-7)


def test_a_batch_takes_any_numpy_index():
    fits = fit(BATCH)
    whole = np.asarray(fits.covariance)
    for index in 1, (0, -1), np.s_[..., ::2], np.s_[:, None], np.eye(2, 3, dtype=bool), [1, 1]:
        places = np.arange(6).reshape(2, 3)[index]
        np.testing.assert_allclose(fits[index].covariance, whole.reshape(6, 4, 4)[places])
    np.testing.assert_allclose(fits[1, 2].row_pvalues, fit(BATCH[1, 2]).row_pvalues, atol=1e-7)
    np.testing.assert_allclose(jax.jit(lambda f, i: f[i, 0].covariance)(fits, 1), whole[1, 0])
    assert len(list(fits)) == 2
    with pytest.raises(IndexError):
        fits[0, 3]
    with pytest.raises(TypeError, match="only a batch"):
        fits[0, 0][0]


@pytest.mark.slow
def test_vmap_over_cross_validation_can_be_indexed():
    cv = jax.jit(jax.vmap(gcvx.cross_validate))(BATCH[0])[1]
    alone = gcvx.cross_validate(BATCH[0, 1])
    np.testing.assert_allclose(cv.scores, alone.scores, rtol=1e-6)
    np.testing.assert_allclose(cv.fit.pvalues(X), alone.fit.pvalues(X), atol=1e-6)


CALLS = {
    "fit": fit,
    "trim": lambda x: fit(x, trim=0.2),
    "path": lambda x: gcvx.path(x, alphas=[30.0, 90.0]),
    "cross_validate": lambda x: gcvx.cross_validate(x, alphas=[30.0, 90.0]),
    "estimate": gcvx.estimate,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best alpha lies at the edge")
@pytest.mark.parametrize("n, q", [(20, 22), (13, 13), (33, 33)])
@pytest.mark.parametrize("name", CALLS)
def test_padding_shows_in_no_result(name, n, q):
    def skeleton(tree):
        return jax.tree.structure(tree), [(a.shape, a.dtype) for a in jax.tree.leaves(tree)]

    x = sample(0, n, q)
    assert skeleton(CALLS[name](x)) == skeleton(jax.eval_shape(CALLS[name], x))


def trained(x):
    layer, state = eqx.nn.make_with_state(gcvx.nn.RunningWhiten)(4, StudentT(4), Sphericity(), 1.0)
    return eqx.filter_grad(lambda layer: jnp.sum(layer(x, state)[0] ** 3))(layer).whiten.offsets


def members(found):
    names = "covariance", "precision", "correlation", "location", "robust_weights", "row_pvalues"
    return [getattr(found, name) for name in names], found.pvalues(X), found.whiten(X[0])


GAPS = np.where(np.eye(20, 4), np.nan, X)
POOL = gcvx.nn.ScatterPool(StudentT(4), Sphericity(), "auto")
USES = {
    "fit": lambda: members(fit(X, weights=np.arange(1, 21)).rescaled("variance")),
    "complex": lambda: fit((X + 1j * X[::-1]).astype(np.complex64)).covariance,
    "batch": lambda: gcvx.fit(BATCH, alpha=np.ones(3), center=np.zeros(4))[0].covariance,
    "rule": lambda: gcvx.fit(jnp.asarray(X), alpha="auto", trim=0.2).kept,
    "estimate": lambda: members(gcvx.estimate(X, trim=0.2)),
    "gaps": lambda: jax.jit(lambda x: gcvx.estimate(x, missing="use").impute(x))(GAPS[4:]),
    "cross_validate": lambda: (cv := gcvx.cross_validate(X), cv.scores, cv.by_rule)[1:],
    "gradient": lambda: jax.jit(jax.grad(lambda x: fit(x, trim=0.2).logdet))(X),
    "layer": lambda: jax.grad(lambda x: POOL(x, np.arange(20) > 1).sum())(BATCH[0]),
    "running": lambda: trained(X),
    "mean": lambda: gcvx.geometry.logm(gcvx.geometry.mean(BATCH[0].mT @ BATCH[0])),
}


@pytest.mark.parametrize(
    "name", [n if n == "fit" else pytest.param(n, marks=pytest.mark.slow) for n in USES]
)
def test_strict_promotion_and_the_search_for_nan(name):
    with contextlib.ExitStack() as settings:
        settings.enter_context(jax.numpy_rank_promotion("raise"))
        settings.enter_context(jax.numpy_dtype_promotion("strict"))
        settings.enter_context(jax.debug_nans(True))
        stages.clear()
        found = USES[name]()
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(found))


def test_the_threads_of_blas_are_left_alone(monkeypatch):
    seen, join = [], stages.join_arrays

    def counts():
        return [info["num_threads"] for info in threadpoolctl.threadpool_info()]

    fit(x := sample(0, 48, 40))
    monkeypatch.setattr(stages, "join_arrays", lambda *a: seen.append(counts()) or join(*a))
    with threadpoolctl.threadpool_limits(2):
        fit(x)
        assert seen and all(during == counts() for during in seen)


def test_an_option_that_the_compiler_lacks_is_left_out():
    assert stages._are_known(("xla_backend_optimization_level", 1))
    assert not stages._are_known(("xla_option_of_a_past_release", True))


def test_a_failed_compilation_is_tried_again():
    faults = [MemoryError]

    @stages.compiled
    def double(x):
        if faults:
            raise faults.pop()
        return 2 * x

    with pytest.raises(MemoryError):
        double(X)
    np.testing.assert_array_equal(double(X), 2 * X)
