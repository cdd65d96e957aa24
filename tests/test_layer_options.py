"""The rule for alpha, soft weights and structures in layers; `RunningWhiten`."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import gcvx
from gcvx import Status
from gcvx.losses import StudentT, Tyler
from gcvx.nn import RunningWhiten, ScatterPool, Whiten
from gcvx.penalties import KL, Sphericity
from gcvx.structures import Circulant, Kronecker

from .helpers import normal, sample, shared_data

pytestmark = pytest.mark.filterwarnings("ignore::gcvx.FitWarning")
slow = pytest.mark.slow
T = StudentT(4.0)
X = sample(0, 20, 4)
fit_as_layers = functools.partial(gcvx.fit, center="soft_median")


@slow
@pytest.mark.parametrize(
    ("units", "options"),
    [([1, 10, 100, 1000], {}), ([1e-4, 1e-1, 1e2, 1e4], {"penalty": Sphericity("auto")})],
)
def test_the_defaults_follow_units_over_three_decades_and_auto_over_any(units, options):
    rows = (np.random.default_rng(0).standard_normal((400, 4)) * units).astype(np.float32)
    assert_allclose(np.diag(ScatterPool(**options)(rows)), np.log(np.var(rows, axis=0)), atol=0.2)
    layer, state = eqx.nn.make_with_state(RunningWhiten)(4, **options)
    trained, state = layer(rows, state)
    for white in Whiten(**options)(rows), trained, layer(rows, state, inference=True)[0]:
        assert_allclose(np.cov(white.T), np.eye(4), atol=0.2)


@slow
@pytest.mark.parametrize("kind", [ScatterPool, Whiten])
def test_the_defaults_fit_degenerate_items_with_a_gradient(kind):
    first = np.arange(20)[:, None] == 0
    dead, sparse = X * [1, 1, 0, 0], np.maximum(X - 1, 0)
    items = [dead, sparse, X[:, :1] * X[0], X[np.arange(20) % 2], X * first, 1e15 * X, 1e-15 * X]
    x = jnp.asarray(np.stack(items), np.float32)
    output, pull_back, status = jax.vjp(kind().with_status, x, has_aux=True)
    (gradient,) = pull_back(jnp.cos(output))
    assert not status.any() and np.isfinite(output).all()
    assert np.isfinite(gradient).all() and np.any(gradient, axis=(1, 2)).all()


def test_the_default_layer_is_saved(tmp_path):
    gcvx.save(tmp_path / "pool.gcvx", ScatterPool())
    expected = ScatterPool(T, Sphericity("soft"), "auto", center="soft_median")
    assert eqx.tree_equal(gcvx.load(tmp_path / "pool.gcvx"), expected)


@slow
def test_auto_follows_each_items_rows_and_weights():
    pool = ScatterPool(T, Sphericity(), "auto", "matrix")
    pool = eqx.tree_at(lambda layer: layer.offsets["alpha"], pool, jnp.log(2.0))
    soft = np.random.default_rng(0).uniform(0, 1, 20)
    mask = np.arange(20) < np.array([[20], [9], [20], [20], [20], [20]])
    weights = np.array([np.ones(20), np.ones(20), soft, 50 * soft, 0 * soft, soft - 0.5])
    found, status = pool.with_status(np.where(mask[..., None], X, np.nan), mask, weights=weights)
    assert status.tolist() == [0] * 4 + [Status.INVALID_INPUT] * 2
    assert_array_equal(found[4], np.eye(4))
    assert np.isnan(found[5]).all()
    assert_allclose(found[3], found[2], rtol=1e-7)
    for k, n in enumerate([20, 9, soft.sum() ** 2 / np.sum(soft**2)]):
        alpha = 2 * 1.5 * 4**2 / (n - 1)
        expected = fit_as_layers(X, T, Sphericity(), alpha, weights=weights[k] * mask[k]).covariance
        assert_allclose(found[k], expected, rtol=1e-6)


@slow
@pytest.mark.parametrize(
    "layer",
    [
        ScatterPool(
            T, Sphericity(np.ones(4)), "auto", learn=("alpha", "target"), structure=Kronecker(2, 2)
        ),
        ScatterPool(T, Sphericity(), "auto"),
        ScatterPool(Tyler(), KL(), "auto", "sqrt", structure=Circulant(), center="mean"),
        Whiten(T, Sphericity(), "auto"),
    ],
)
def test_gradients_in_attention_and_offsets_match_finite_differences(layer):
    rng = np.random.default_rng(0)
    scores, direction, probe = normal(rng, 20), normal(rng, 20), normal(rng, (4, 4))
    moves = jax.tree.map(lambda a: normal(rng, a.shape), layer)

    @jax.jit
    @jax.value_and_grad
    def along(t):
        moved = jax.tree.map(lambda a: t[1] * a, moves)
        return jnp.sum(probe * moved(X, weights=jax.nn.softmax(scores + t[0] * direction))[:4])

    for slope, step in zip(along(np.zeros(2))[1], 1e-2 * np.eye(2), strict=True):
        values = np.array([along(k * step)[0] for k in (-2, -1, 1, 2)])
        assert abs(slope) > 1e-3
        assert_allclose(slope, values @ [1, -8, 8, -1] / 12e-2, rtol=2e-5)


@slow
def test_a_structured_pool_is_the_structured_fit_at_a_smaller_alpha():
    pool = ScatterPool(T, Sphericity(), "auto", "matrix", structure=Kronecker(2, 2))
    # The structure has 5 of the 10 parameters.
    expected = fit_as_layers(X, T, Sphericity(), 0.5 * 1.5 * 4**2 / 19, structure=Kronecker(2, 2))
    assert_allclose(pool(X), expected.covariance, rtol=1e-6)


@slow
def test_auto_converges_on_short_windows_of_eeg():
    rows = shared_data("eeg.csv").astype(np.float32)
    starts = np.append(np.arange(0, len(rows) - 32, 5), 458)
    # The last window's spatial median is one of its rows.
    mask = np.arange(32) < np.append(8 + np.arange(len(starts) - 1) % 25, 9)[:, None]
    pool = ScatterPool(T, Sphericity(), "auto", center="spatial_median")
    output, status = pool.with_status(rows[starts[:, None] + np.arange(32)], mask)
    assert output.dtype == np.float32 and not status.any()


def running(momentum=0.75, **options):
    build = eqx.nn.make_with_state(RunningWhiten)
    return build(4, T, Sphericity(), 1.0, momentum=momentum, **options)


def whitened(x, location, covariance):
    return (x - np.asarray(location)) @ np.linalg.inv(scipy.linalg.sqrtm(np.asarray(covariance))).T


@pytest.fixture(scope="module")
def trained():
    layer, state = running()
    for batch in (X, 3 * X[::-1] ** 2):
        state = layer(batch.reshape(2, 10, 4), state)[1]
    return layer, state


def test_running_statistics_move_along_a_geodesic():
    layer, state = running()
    batches = X, 3 * X[::-1] ** 2
    fits = [fit_as_layers(batch, T, Sphericity(), 1.0) for batch in batches]
    for batch, fit in zip(batches, fits, strict=True):
        output, state = layer(batch - fit.location[None] + 7, state)
        assert_allclose(output, fit.whiten(batch), atol=1e-6)
    first, second = (np.asarray(fit.covariance) for fit in fits)
    power = scipy.linalg.fractional_matrix_power(np.linalg.solve(first, second), 1 / 1.75)
    location, covariance = layer.statistics(state)
    assert_allclose(location, 7, rtol=1e-7)
    assert_allclose(covariance, first @ power, rtol=1e-6)


def test_batches_that_differ_in_location_meet_at_the_top_of_a_half_circle():
    """Geodesics of the hyperbolic plane of (location / sqrt(q), deviation) are half circles."""
    layer, state = running(momentum=1 - 1e-9)
    fit, shift = fit_as_layers(X, T, Sphericity(), 1.0), np.array([9.0, -3, 0, 5])
    location, covariance = layer.statistics(layer(X + shift, layer(X, state)[1])[1])
    squared = shift @ np.linalg.solve(fit.covariance, shift) / 4
    assert_allclose(location, fit.location + shift / 2, rtol=1e-6)
    assert_allclose(covariance, (1 + squared / 4) * fit.covariance, rtol=1e-6)


def test_a_batch_with_no_fit_leaves_the_statistics_and_only_a_flat_one_is_whitened(trained):
    layer, state = trained
    flat, spoilt = np.ones_like(X), np.vstack([X[1:], [0, np.nan, 0, 0]])
    # A call uses up its state, so each gets a copy.
    found = [layer.with_status(batch, jax.tree.map(jnp.copy, state)) for batch in (flat, spoilt)]
    assert [status for *_, status in found] == [Status.NO_SOLUTION, Status.INVALID_INPUT]
    assert all(eqx.tree_equal(after, state) for _, after, _ in found)
    assert_allclose(found[0][0], whitened(flat, *layer.statistics(state)), rtol=1e-6)
    assert np.isnan(found[1][0]).all()


def second_moments_after(change):
    """Of new rows in inference, after 200 float32 batches `change(step, rows)`."""
    layer, state = running(momentum=0.95, dtype=np.float32)
    rows = np.random.default_rng(0).standard_normal((200, 100, 4)) + 3
    for step, batch in enumerate(rows):
        state = layer(change(step, batch).astype(np.float32), state)[1]
    new = change(len(rows), rows.reshape(-1, 4)).astype(np.float32)
    white = np.asarray(layer(new, state, inference=True)[0])
    return np.linalg.eigvalsh(white.T @ white / len(white))


WILD = {
    "huge": lambda x: 1e12 * x,
    "tiny": lambda x: 1e-12 * x,
    "shifted": lambda x: x + 1e5,
    "one huge feature": lambda x: x * [1, 100, 1, 1] + [0, 1e4, 0, 0],
}


@pytest.mark.parametrize("when", [0, 120])
@pytest.mark.parametrize("wild", WILD)
@slow
def test_one_wild_batch_does_not_ruin_inference(wild, when):
    moments = second_moments_after(lambda step, x: WILD[wild](x) if step == when else x)
    assert_allclose(moments, 1, atol=0.15)


@pytest.mark.parametrize("wild", ["huge", "tiny", "shifted"])
def test_running_statistics_follow_a_change_that_lasts(wild):
    moments = second_moments_after(lambda step, x: WILD[wild](x) if step >= 20 else x)
    assert_allclose(moments, 1, atol=0.15)


def _trained_by_default(draw, steps, q):
    layer, state = eqx.nn.make_with_state(RunningWhiten)(q, dtype=np.float32)

    def step(state, rows):
        white, state, status = layer.with_status(rows, state)
        return state, (white, status)

    batches = np.stack([draw(k) for k in range(steps)]).astype(np.float32)
    state, (white, status) = jax.lax.scan(step, state, batches)
    assert not status.any()
    return layer, state, white


def test_small_batches_add_up_to_an_unshrunken_covariance():
    rng, root = np.random.default_rng(0), np.linalg.cholesky(0.8 ** abs(np.r_[:8] - np.c_[:8]))
    layer, state, _ = _trained_by_default(lambda _: normal(rng, (16, 8)) @ root.T, 1000, 8)
    ratios = scipy.linalg.eigvalsh(root @ root.T, layer.statistics(state)[1])
    assert 0.7 < ratios[0] < ratios[-1] < 1.3 * ratios[0] < 1.3


@slow
def test_running_statistics_survive_dependent_features_and_one_that_wakes():
    rng = np.random.default_rng(0)

    def draw(step):
        x = normal(rng, (256, 6))
        x[:, :3] -= x[:, :3].mean(1, keepdims=True)
        return x * [1, 1, 1, 1, 0, step >= 600]

    white = _trained_by_default(draw, 601, 6)[2]
    variances = np.var(white[-1], axis=0)
    assert_allclose(variances / variances[3], [2 / 3] * 3 + [1, 0, 1], atol=0.15)
    assert 1 < variances[3] < 6 / 4  # the calibration is for full rank


def test_the_running_target_is_saved_and_an_earlier_penalty_is_kept(tmp_path):
    build = eqx.nn.make_with_state(RunningWhiten)
    models = build(4), build(4, penalty=Sphericity("soft"))
    assert not eqx.tree_equal(models[0][0].whiten, models[1][0].whiten)
    for model, like in (models, models[::-1]):
        gcvx.save(tmp_path / "model", model)
        assert eqx.tree_equal(gcvx.load(tmp_path / "model", like=like)[0].whiten, model[0].whiten)


def test_inference_ignores_the_batch_and_survives_saving(trained, tmp_path):
    layer, state = eqx.nn.inference_mode(trained[0]), trained[1]
    expected = whitened(X, *layer.statistics(state))
    gcvx.save(tmp_path / "model", (layer, state))
    eqx.tree_serialise_leaves(tmp_path / "leaves", (layer, state))
    for model, kept in (
        (layer, state),
        gcvx.load(tmp_path / "model", like=running()),
        eqx.tree_deserialise_leaves(tmp_path / "leaves", running()),
    ):
        output, after = model(X, kept)
        assert_allclose(output, expected, atol=1e-12)
        assert after is kept
    spoilt = layer(np.vstack([X[:1], np.full((19, 4), np.nan)]), state)[0]
    assert_array_equal(spoilt[0], output[0])
    assert np.isnan(spoilt[1:]).all()
    assert not layer(np.full((20, 4), np.nan), state, np.zeros(20, bool))[0].any()
    assert_allclose(layer(X[0], state)[0], expected[0], atol=1e-12)


@slow
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_named_axis_pools_the_batch_with_its_gradient(is_complex):
    x = sample(0, 20, 4, is_complex=is_complex)
    layer, state = running(axis_name="batch", dtype=x.dtype)
    direction, probe = normal(np.random.default_rng(0), (2, 20, 4), is_complex)

    @jax.jit
    def along(t, state):
        def value(t):
            model = eqx.nn.Sequential([layer])
            mapped = jax.vmap(model, (0, None), (0, None), axis_name="batch")
            output, after = mapped(x + t * direction, state)
            return jnp.vdot(probe, output).real, layer.statistics(after)[1]

        return jax.value_and_grad(value, has_aux=True)(t)

    (value, covariance), slope = along(0.0, state)
    fit = fit_as_layers(x, T, Sphericity(), 1.0)
    assert_allclose(covariance, fit.covariance, rtol=1e-6)
    assert_allclose(value, np.vdot(probe, fit.whiten(x)).real, rtol=1e-6)
    assert_allclose(slope, (along(1e-4, state)[0][0] - along(-1e-4, state)[0][0]) / 2e-4, rtol=1e-4)


def _run(x, **options):
    layer, state = running()
    return layer(x, state, **options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Whiten(T, KL(), "rule"), ValueError, '"auto" or a number'),
        (lambda: Whiten(T, KL(), 1.0)(X, weights=np.ones(4)), ValueError, "`weights` needs one"),
        (lambda: ScatterPool(T, KL(), 1.0, structure="circulant"), TypeError, "gcvx.structures"),
        (
            lambda: ScatterPool(T, KL([1, 2, 3, 4]), 1.0, structure=Circulant())(X),
            ValueError,
            "lacks",
        ),
        (lambda: RunningWhiten(4, T, KL(), 1.0, momentum=1), ValueError, "below 1"),
        (lambda: running()[0](X, None), TypeError, "make_with_state"),
        (lambda: _run(X.T), ValueError, "4 features"),
        (lambda: _run(X + 0j), TypeError, "`dtype`"),
        (lambda: _run(X[0]), ValueError, "axis_name"),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
