import functools
import pickle
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import gcvx
from gcvx import Status
from gcvx.losses import Custom, Gaussian, StudentT, Tyler
from gcvx.nn import ScatterPool, Whiten
from gcvx.nn._finite import finite_derivative
from gcvx.penalties import KL, Geodesic, Sphericity
from gcvx.structures import Circulant, Kronecker

from .helpers import normal, sample

slow = pytest.mark.slow
N, Q = 16, 32
POOL = ScatterPool(StudentT(4.0), Sphericity(np.ones(Q)), 200.0)
EVERYTHING = ("alpha", "df", "target")
fit_as_layers = functools.partial(gcvx.fit, center="soft_median")


def relu_rows(seed, *shape):
    return np.maximum(np.random.default_rng(seed).standard_normal(shape), 0).astype(np.float32)


def projection(output):
    """A fixed linear function that weighs every entry differently."""
    weights = np.random.default_rng(1).standard_normal(output.shape[-2:])
    return jnp.sum(output * np.broadcast_to(weights, output.shape).astype(output.dtype))


@eqx.filter_jit
def probe(layer, x, mask):
    def value(args):
        output, status = args[0].with_status(args[1], mask)
        return projection(output), (output, status)

    (of_layer, of_x), (output, status) = eqx.filter_grad(value, has_aux=True)((layer, x))
    return output, status, of_layer.offsets, of_x


def awkward_batch(q):
    x, row = relu_rows(0, N, q), np.arange(N)[:, None]
    full = np.ones(N, bool)
    items = {
        "plain": (x, full),
        "dead features": (x * (np.arange(q) % 2), full),
        "rows of zeros": (x * (row > 3), full),
        "padded": (np.where(row < 12, x, np.nan), row[:, 0] < 12),
        "tiny": (x * 2.0**-100, full),
        "huge": (x * 2.0**100, full),
        "one live feature": (x * (np.arange(q) == 0), full),
        "one live row": (x * (row == 0), full),
        "collinear": (row**2 / 99 * x[0], full),
        "two rows": (x, row[:, 0] < 2),
        "all zero": (0 * x, full),
        "all equal": (np.where(row < 12, x[0], np.nan), row[:, 0] < 12),
        "all masked": (x, ~full),
        "NaN": (np.where(row == 2, np.nan, x), full),
        "infinite": (np.full_like(x, np.inf), full),
    }
    rows, masks = zip(*items.values(), strict=True)
    return list(items), np.array(rows, np.float32), np.array(masks)


@pytest.mark.parametrize(
    ("layer", "q", "neutral"),
    [
        (POOL, Q, 0),
        pytest.param(ScatterPool(Tyler(), Sphericity(), 400.0, scale="shape"), Q, 0, marks=slow),
        pytest.param(Whiten(POOL.loss, POOL.penalty, 200.0, EVERYTHING), Q, 0, marks=slow),
        # So wide that `fit` would work in the rows' span, which has no derivative at these inputs.
        pytest.param(ScatterPool(StudentT(4.0), Geodesic(), 1.0, "sqrt"), 48, 1, marks=slow),
    ],
)
def test_failed_items_are_nan_and_only_those_with_no_spread_are_neutral(layer, q, neutral):
    names, x, mask = awkward_batch(q)
    output, status, of_offsets, of_x = jax.device_get(probe(layer, x, mask))
    assert output.dtype == np.float32
    assert all(np.isfinite(a).all() for a in (of_x, *of_offsets.values()))
    by_name = dict(zip(names, status, strict=True))
    for name in ("plain", "dead features", "rows of zeros", "padded"):
        assert by_name[name] == Status.CONVERGED, name
        assert np.abs(of_x[names.index(name)]).max() > 1e-2, name
    assert by_name["all zero"] == Status.NO_SOLUTION
    assert by_name["all masked"] == by_name["NaN"] == Status.INVALID_INPUT
    failed = status != Status.CONVERGED
    flat = np.isin(names, ["all zero", "all equal", "all masked"])
    assert np.all(output[flat] == neutral * np.eye(*output.shape[1:]))
    assert np.isnan(output[failed & ~flat]).all() and np.isfinite(output[~failed]).all()
    assert not of_x[failed].any()
    assert not of_x[~mask].any()


def test_failed_items_add_zero_to_a_shared_gradient():
    names, x, mask = awkward_batch(Q)
    copies = probe(POOL, np.stack([x[0]] * len(x)), np.ones_like(mask))[2]["alpha"]
    kinds = [names.index(name) for name in ("all zero", "all masked", "NaN")]
    index = [0, *np.resize(kinds, len(x) - 1)]
    alone = probe(POOL, x[index], mask[index])[2]["alpha"]
    assert abs(alone) > 0.01
    assert_allclose(alone, copies / len(x), rtol=1e-4)


def test_a_shared_value_loses_only_the_derivative_of_the_item_that_failed():
    def root(shared, own):
        shared, own = finite_derivative((shared, own))
        return jnp.sqrt(shared * own)

    total = jax.grad(lambda t: jnp.nansum(jax.vmap(root, (None, 0))(t, np.array([4.0, -1, 16]))))
    assert total(1.0) == pytest.approx((2 + 4) / 2)


@slow
def test_a_failed_item_spares_second_derivatives_through_a_scan():
    layer, x = ScatterPool(StudentT(4.0), alpha=1.0), sample(0, 10, 3)
    batch, h = np.stack([x, np.ones_like(x)]), 1e-3

    def total(t):
        return jnp.sum(jax.lax.map(lambda rows: jnp.sum(layer(t * rows) ** 2), batch))

    down, at, up = (np.sum(np.square(layer(t * x))) for t in (1 - h, 1, 1 + h))
    assert_allclose(jax.jit(jax.grad(jax.grad(total)))(1.0), (up - 2 * at + down) / h**2, rtol=1e-3)


@slow
def test_an_item_of_two_rows_spares_the_shared_gradient():
    layer = ScatterPool(StudentT(4.0), Geodesic(), 1.0, "sqrt")
    names, x, mask = awkward_batch(48)

    def gradient(first, rest):
        index = [names.index(first)] + [names.index(rest)] * (len(x) - 1)
        return probe(layer, x[index], mask[index])[2]["alpha"]

    alone = gradient("plain", "all zero")
    assert abs(alone) > 0.01
    assert_allclose(gradient("plain", "two rows") - gradient("all zero", "two rows"), alone, 1e-4)


def degenerate_items(n, q):
    """Finite items with some spread, by name, and their masks."""
    rng = np.random.default_rng(0)
    x, row, column = rng.standard_normal((n, q)), np.arange(n)[:, None], np.arange(q)
    items = {
        **{f"{k} live features": np.maximum(x, 0) * (column < k) for k in (1, 2, q // 2, q - 1)},
        **{f"{share} repeats": np.where(row < share * n, x[0], x) for share in (0.2, 0.5, 0.9)},
        **{f"{share} zeros": x * (row >= share * n) for share in (0.3, 0.9)},
        **{f"{k} distinct rows": x[row[:, 0] % k] for k in (2, 3)},
        "one cell": 1.0 * (row == 0) * (column == 0),
        "one-hot": np.eye(q)[row[:, 0] % 3],
        "line": x[:, :1] * x[0] + x[1],
        "units": x * np.logspace(-4, 0, q),
        "outlier": x * np.where(row == 0, 1e6, 1),
    }
    masks = [np.ones(n, bool)] * len(items) + [row[:, 0] < k for k in (2, 3, 5)]
    items |= {f"{k} rows": x for k in (2, 3, 5)}
    return list(items), np.array(list(items.values()), np.float32), np.array(masks)


AUTO = ScatterPool(StudentT(4.0), Sphericity(), "auto")


@pytest.mark.parametrize(
    ("layer", "n", "q"),
    [
        (AUTO, 64, 8),
        pytest.param(AUTO, N, Q, marks=slow),
        pytest.param(Whiten(Tyler(), Sphericity(), "auto"), N, Q, marks=slow),
        pytest.param(Whiten(StudentT(4.0), Sphericity(), "auto"), 200, 12, marks=slow),
        *(
            pytest.param(ScatterPool(AUTO.loss, Sphericity(), "auto", center=c), 12, 6, marks=slow)
            for c in (0.0, "mean", "pairs", "spatial_median")
        ),
        *(
            pytest.param(layer, n, q, marks=slow)
            for layer, n, q in [
                (ScatterPool(penalty=Sphericity("auto"), center="spatial_median"), 24, 6),
                (ScatterPool(), 100, 64),
                (ScatterPool(), N, Q),
                (Whiten(), 64, 8),
                (ScatterPool(Gaussian()), 64, 8),
                (ScatterPool(center="pairs"), 260, 4),
                (ScatterPool(structure=Kronecker(2, 4)), 24, 8),
                (ScatterPool(structure=Circulant()), 24, 8),
            ]
        ),
    ],
)
def test_with_auto_no_finite_item_fails_at_any_scale(layer, n, q):
    names, x, mask = degenerate_items(n, q)
    plain, *_, slopes = jax.device_get(probe(layer, x, mask))
    sizes = np.abs(slopes).max((1, 2), keepdims=True)
    assert sizes.all()
    for scale in (1, 2.0**-50, 2.0**50):
        output, status, of_offsets, of_x = jax.device_get(probe(layer, x * scale, mask))
        assert not status.any(), np.array(names)[status > 0]
        shift = 2 * np.log(scale) * np.eye(q) if isinstance(layer, ScatterPool) else 0
        assert_allclose(output - shift, plain, atol=1e-4)
        assert_allclose(of_x * scale / sizes, slopes / sizes, atol=1e-4)
        assert np.isfinite(of_offsets["alpha"]) and of_offsets["alpha"] != 0


@pytest.mark.filterwarnings("ignore::gcvx.FitWarning")
def test_the_floor_bounds_the_condition_number_and_spares_other_items():
    names, x, mask = degenerate_items(64, 8)
    # Beside ordinary rows, some whose squares overflow.
    x[names.index("outlier")] = x[-1] * np.where(np.arange(64)[:, None] < 2, 1e15, 1e-15)
    output = dict(zip(names, probe(AUTO, x, mask)[0], strict=True))
    for name in ("1 live features", "2 live features", "line", "one-hot"):
        assert 2e4 < np.exp(np.ptp(np.linalg.eigvalsh(output[name]))) < 4.1e5, name
    for name in ("4 live features", "7 live features", "units", "outlier"):
        rows = x[names.index(name)].astype(float)
        covariance = fit_as_layers(rows, AUTO.loss, Sphericity(), 1.5 * 8**2 / 63).covariance
        values, vectors = np.linalg.eigh(covariance)
        # The floor adds 2.5e-6 of the trace, which the ridge multiplies by up to q.
        error = np.abs(np.asarray(output[name]) - vectors * np.log(values) @ vectors.T).max()
        assert error < 2e-3 + 8 * 2.5e-6 * values.sum() / values[0], name


@slow
@pytest.mark.parametrize(("n", "q"), [(64, 20), (N, Q)])
def test_gradients_at_the_floor_and_of_two_rows_match_finite_differences(n, q):
    rng = np.random.default_rng(0)
    live = np.arange(q) < np.array([2, q])[:, None, None]
    x, direction = rng.standard_normal((2, 2, n, q)) * live
    mask = np.arange(n) < np.array([[n], [2]])
    output, status, _, of_x = probe(AUTO, x, mask)
    # The rule alone would give the first item a condition number beyond float64.
    assert not status.any() and 1e9 < np.exp(np.ptp(np.linalg.eigvalsh(output[0]))) < 4.1e11
    above, below = (probe(AUTO, x + h * direction, mask)[0] for h in (1e-3, -1e-3))
    for k in range(2):
        expected = projection(above[k] - below[k]) / 2e-3
        assert_allclose(np.sum(of_x[k] * direction[k]), expected, rtol=2e-3)


def test_the_log_of_any_size_of_input_and_of_padded_input_is_right():
    names, x, mask = awkward_batch(Q)
    output = dict(zip(names, np.asarray(probe(POOL, x, mask)[0]), strict=True))
    for name, power in (("tiny", -100), ("huge", 100)):
        assert_allclose(output[name], output["plain"] + power * np.log(4) * np.eye(Q), atol=1e-4)
    with pytest.warns(gcvx.FitWarning, match="Constant in most rows: column 29"):
        short = fit_as_layers(x[0, :12].astype(float), POOL.loss, POOL.penalty, 200.0)
    assert_allclose(output["padded"], scipy.linalg.logm(np.asarray(short.covariance)), atol=1e-3)


@pytest.mark.parametrize(
    ("output", "scale", "is_complex"),
    [
        ("matrix", "covariance", False),
        pytest.param("sqrt", "covariance", False, marks=slow),
        pytest.param("log", "shape", False, marks=slow),
        pytest.param("log", "covariance", True, marks=slow),
        pytest.param("whiten", "covariance", False, marks=slow),
        pytest.param("whiten", "covariance", True, marks=slow),
    ],
)
def test_outputs_match_scipy(output, scale, is_complex):
    x, arguments = 37 * sample(0, 20, 4, is_complex=is_complex), (Tyler(), Sphericity(), 2.0)
    matrix = np.asarray(gcvx.fit(x, *arguments, center=5.0).covariance)
    if scale == "shape":
        matrix = matrix / np.linalg.det(matrix) ** (1 / 4)
    if output == "whiten":
        layer = Whiten(*arguments, center=5.0)
        expected = np.linalg.solve(scipy.linalg.sqrtm(matrix), (x - 5).T).T
    else:
        layer = ScatterPool(*arguments, output, scale, center=5.0)
        function = {"matrix": np.array, "sqrt": scipy.linalg.sqrtm, "log": scipy.linalg.logm}
        expected = function[output](matrix)
    assert_allclose(layer(x), expected, rtol=1e-7, atol=1e-7)


@slow
@pytest.mark.parametrize(("output", "function"), [("log", np.log), ("sqrt", np.sqrt)])
def test_a_target_from_the_data_keeps_small_units_in_float32(output, function):
    x, arguments = sample(0, 40, 4) * [1e-2, 1e2, 1, 1e-3], (AUTO.loss, Sphericity("auto"), "auto")
    vectors, values, _ = np.linalg.svd(np.linalg.cholesky(fit_as_layers(x, *arguments).covariance))
    found = ScatterPool(*arguments, output)(x.astype(np.float32))
    assert_allclose(found, vectors * function(values**2) @ vectors.T, rtol=1e-3, atol=1e-5)


@slow
def test_a_log_beyond_the_dtype_is_flagged():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    x = (rng.standard_normal((40, 4)) * [1, 1, 1, 1e-4]) @ turn
    layer = ScatterPool(Tyler(), Sphericity(), 0.0, learn=())
    assert layer.with_status(x)[1] == Status.CONVERGED
    assert layer.with_status(x.astype(np.float32))[1] != Status.CONVERGED


def repeated_eigenvalues(case):
    if case == "axes":
        return np.vstack([np.eye(4), -np.eye(4)]), 2.0
    return (sample(0, 4, 7), 30.0) if case == "few rows" else (sample(0, 8, 4), 1e8)


@slow
@pytest.mark.parametrize("case", ["axes", "few rows", "huge alpha"])
@pytest.mark.parametrize("output", ["log", "sqrt", "whiten"])
def test_derivatives_at_repeated_eigenvalues_match_finite_differences(output, case):
    x, alpha = repeated_eigenvalues(case)
    arguments = (StudentT(4.0), Sphericity(np.ones(x.shape[1])), alpha)
    if output == "whiten":
        layer = Whiten(*arguments, EVERYTHING)
    else:
        layer = ScatterPool(*arguments, output, learn=EVERYTHING)
    mask, rng = np.ones(len(x), bool), np.random.default_rng(2)
    _, status, of_offsets, of_x = probe(layer, x, mask)
    assert status == Status.CONVERGED
    for name, gradient in {**of_offsets, "x": of_x}.items():
        direction = normal(rng, gradient.shape)

        def at(step, name=name, direction=direction):
            if name == "x":
                return projection(probe(layer, x + step * direction, mask)[0])
            other = eqx.tree_at(lambda a: a.offsets[name], layer, jnp.asarray(step * direction))
            return projection(probe(other, x, mask)[0])

        h = 1e-3
        expected = (8 * (at(h) - at(-h)) - (at(2 * h) - at(-2 * h))) / (12 * h)
        assert_allclose(np.sum(gradient * direction), expected, 1e-5, 1e-6, err_msg=name)


@slow
def test_forward_and_second_derivatives_match_finite_differences():
    x, alpha = repeated_eigenvalues("few rows")
    layer, h = ScatterPool(Tyler(), Sphericity(), alpha), 1e-4
    direction = normal(np.random.default_rng(0), x.shape)
    both = jax.value_and_grad(lambda x: projection(layer(x)))
    pushed = jax.jit(lambda x: jax.jvp(both, (x,), (direction,)))
    above, below = pushed(x + h * direction)[0], pushed(x - h * direction)[0]
    for found, high, low in zip(pushed(x)[1], above, below, strict=True):
        assert_allclose(found, (high - low) / (2 * h), rtol=1e-5, atol=1e-6)


@slow
def test_training_in_float32_lowers_the_loss_and_moves_only_alpha():
    with jax.enable_x64(False):
        rng, labels = np.random.default_rng(0), np.arange(8) % 2
        x = rng.standard_normal((8, N, 6)).astype(np.float32)
        x[labels == 1, :, 0] = x[labels == 1, :, 1]  # the classes differ in correlation alone
        keys = jax.random.split(jax.random.key(0))
        pool = ScatterPool(StudentT(4.0), 2 * Sphericity(np.full(Q, 3.0)), 200.0)
        model = (eqx.nn.Linear(6, Q, key=keys[0]), pool, eqx.nn.Linear(Q * Q, 2, key=keys[1]))
        optimiser = optax.adamw(3e-3, weight_decay=0.1)
        state = optimiser.init(eqx.filter(model, eqx.is_array))

        def objective(model):
            pooled, status = model[1].with_status(jax.nn.relu(jax.vmap(jax.vmap(model[0]))(x)))
            logits = jax.vmap(model[2])(pooled.reshape(len(x), -1))
            return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean(), status

        @eqx.filter_jit
        def step(model, state):
            (value, status), grads = eqx.filter_value_and_grad(objective, has_aux=True)(model)
            updates, state = optimiser.update(grads, state, eqx.filter(model, eqx.is_array))
            return eqx.apply_updates(model, updates), state, value, status

        values = []
        for _ in range(200):
            model, state, value, status = step(model, state)
            values.append(value)
            assert not status.any()
        assert value.dtype == np.float32 and np.isfinite(values).all()
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model))
        assert values[-1] < values[0] / 10
        assert abs(np.log(model[1].alpha / 200)) > 0.01
        assert eqx.tree_equal((model[1].loss, model[1].penalty), (pool.loss, pool.penalty))


@pytest.mark.parametrize("learn", [(), ("alpha",), ("df",), ("target",), EVERYTHING])
@pytest.mark.parametrize("selects", [eqx.is_array, eqx.is_inexact_array, eqx.is_array_like])
@pytest.mark.parametrize("push", [-1e6, 1e6])
def test_what_is_learnt_stays_in_range_and_the_rest_stays_fixed(learn, selects, push):
    layer = Whiten(StudentT(jnp.asarray(4.0)), KL(jnp.full(3, 2.0)), jnp.asarray(5.0), learn)
    updates = jax.tree.map(lambda a: jnp.full_like(a, push), eqx.filter(layer, selects))
    after = eqx.apply_updates(layer, updates)
    values = {"alpha": after.alpha, "df": after.loss.df, "target": after.penalty.target}
    for name, start in {"alpha": 5, "df": 4, "target": 2}.items():
        value = np.asarray(values[name], np.float32)
        assert np.all((value > 0) & np.isfinite(value))
        assert np.all(np.sign(value - start) == np.sign(push) * (name in learn))


def test_equal_layers_have_one_structure_and_different_ones_do_not():
    def structure(df):
        return jax.tree.structure(ScatterPool(StudentT(df), KL(np.ones(3)), 1.0))

    assert structure(4.0) == structure(4.0) != structure(5.0)
    assert eqx.tree_equal(pickle.loads(pickle.dumps(POOL)), POOL)


def test_a_layer_does_not_share_its_target_with_the_caller():
    target = np.ones(3)
    layer = Whiten(Tyler(), KL(target), 1.0)
    target[0] = 7
    assert_array_equal(layer.penalty.target, 1)


@slow
def test_a_custom_loss_works_in_a_sequence_of_layers():
    custom = Custom(lambda s, q: (4 + q) * jnp.log1p(s / 4))
    x = sample(0, 20, 4)
    found, expected = (
        eqx.nn.Sequential([Whiten(loss, KL(), 0.5), eqx.nn.Lambda(jnp.tanh)])(x)
        for loss in (custom, StudentT(4.0))
    )
    assert_allclose(found, expected, atol=1e-6)


@slow
@pytest.mark.parametrize("layer", [POOL, Whiten(Tyler(), Geodesic(), 1.0)])
def test_the_gradient_exports_for_cuda_with_no_host_callback(layer):
    gradient = jax.jit(jax.grad(lambda args: projection(args[0](args[1]))))
    exported = jax.export.export(gradient, platforms=["cuda"])((layer, relu_rows(0, N, Q)))
    calls = " ".join(re.findall(r"custom_call @(\w+)", exported.mlir_module()))
    assert "cusolver" in calls and "callback" not in calls


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ScatterPool(Tyler(), KL(), 1.0, output="exp"), ValueError, "`output`"),
        (lambda: ScatterPool(Tyler(), KL(), 1.0, scale="unit"), ValueError, "`scale`"),
        (lambda: Whiten(Tyler, KL(), 1.0), TypeError, "`loss`"),
        (lambda: Whiten(Tyler(), None, 1.0), TypeError, "`penalty`"),
        (lambda: Whiten(Tyler(), KL(), -1.0), ValueError, "at least 0"),
        (lambda: Whiten(Tyler(), KL(), 0.0), ValueError, "start above 0"),
        (lambda: Whiten(Tyler(), KL(), 1.0, center="mode"), ValueError, "`center`"),
        (lambda: Whiten(Tyler(), KL(), 1.0, ["beta"]), ValueError, "not 'beta'"),
        (lambda: Whiten(Tyler(), KL(), 1.0, ["df"]), ValueError, "StudentT"),
        (lambda: Whiten(Tyler(), KL("diagonal"), 1.0, ["target"]), ValueError, "np.ones"),
        (lambda: jax.jit(lambda a: Whiten(Tyler(), KL(), a))(1.0), TypeError, "traced"),
        (lambda: POOL(np.ones(Q)), ValueError, "1-D"),
        (lambda: POOL(np.ones((N, Q)), np.ones(N)), TypeError, "boolean"),
        (lambda: POOL(np.ones((N, Q)), np.ones(Q, bool)), ValueError, "one entry per row"),
        (lambda: POOL(np.ones((N, 5))), ValueError, "5 columns"),
        # With Tyler's loss and KL a minimiser needs alpha > q / rank - 1 = 32 / 15 - 1.
        (
            lambda: jax.jit(Whiten(Tyler(), KL(), 1.0).__call__)(np.ones((N, Q))),
            ValueError,
            "1.133",
        ),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


@slow
@pytest.mark.parametrize(("moving", "dtype"), [(0, "float32"), (1, "float32"), ((0, 1), complex)])
def test_the_gradient_of_any_subset_of_the_arguments_traces(moving, dtype):
    arguments = (Whiten(Tyler(), KL(), 1.0), jnp.ones((2, 9, 3), dtype))
    gradient = jax.grad(lambda layer, x: jnp.real(layer(x)).sum(), moving)
    expected = arguments if moving == (0, 1) else arguments[moving]
    found = jax.eval_shape(gradient, *arguments)
    assert [(a.shape, a.dtype) for a in jax.tree.leaves(found)] == [
        (a.shape, a.dtype) for a in jax.tree.leaves(expected)
    ]
