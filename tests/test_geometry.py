import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from gcvx import geometry

from .helpers import distance, normal, random_factor, random_generator, random_scatter

FIELDS = pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
SLOW_COMPLEX = pytest.mark.parametrize(
    "is_complex", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["real", "complex"]
)
Q = 4
pytestmark = pytest.mark.filterwarnings("ignore:logm result may be inaccurate")

FUNCTIONS = {
    "expm": (geometry.expm, scipy.linalg.expm),
    "logm": (geometry.logm, scipy.linalg.logm),
    "sqrtm": (geometry.sqrtm, lambda s: scipy.linalg.expm(scipy.linalg.logm(s) / 2)),
    "invsqrtm": (geometry.invsqrtm, lambda s: scipy.linalg.expm(-scipy.linalg.logm(s) / 2)),
    "powm": (
        lambda s: geometry.powm(s, 0.3),
        lambda s: scipy.linalg.expm(0.3 * scipy.linalg.logm(s)),
    ),
}
GAPS = [0, 1e-15, 1e-12, 1e-9, 2e-8, 1e-7, 1e-6, 1e-4, 5e-4, 1e-3, 1e-2, 0.3]


def clustered(rng, gap, is_complex):
    u = np.linalg.qr(normal(rng, (Q, Q), is_complex))[0]
    s = (u * [0.7, 0.7 * (1 + gap), 0.7 * (1 + 3 * gap), 2.0]) @ u.conj().T
    return (s + s.conj().T) / 2


def exact_derivatives(function, s, d, e):
    """Df[d], Df[e] and D^2f[d, e], as blocks of the function of a block triangular matrix."""
    z = np.zeros_like(s)
    blocks = function(np.block([[s, d, e, z], [z, s, z, e], [z, z, s, d], [z, z, z, s]]))
    return np.split(blocks[:Q], 4, axis=1)[1:]


@FIELDS
@pytest.mark.parametrize("name", FUNCTIONS)
def test_matrix_functions_match_scipy(name, is_complex):
    ours, theirs = FUNCTIONS[name]
    rng = np.random.default_rng(0)
    stack = np.stack([random_scatter(rng, Q, is_complex) for _ in range(3)])
    assert_allclose(jax.jit(ours)(stack), [theirs(s) for s in stack], rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    "dtype",
    [np.float64, *(pytest.param(t, marks=pytest.mark.slow) for t in ("D", "f", "F"))],
)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_two_derivatives_at_repeated_and_nearly_repeated_eigenvalues(name, dtype):
    ours, theirs = FUNCTIONS[name]
    is_complex, double = np.dtype(dtype).kind == "c", np.finfo(dtype).bits == 64
    rng = np.random.default_rng(1)
    d, e, c = (random_generator(rng, Q, is_complex) for _ in range(3))

    @jax.jit
    def derivatives(s, d, e, c):
        def f(t):
            return geometry.inner(c, ours(s + t[0] * d + t[1] * e))

        zero, forward, reverse = jnp.zeros(2, np.finfo(dtype).dtype), jax.jacfwd, jax.jacrev
        seconds = [a(b(f))(zero)[0, 1] for a in (forward, reverse) for b in (forward, reverse)]
        return jnp.stack([forward(f)(zero), reverse(f)(zero)]), jnp.stack(seconds)

    for s in [np.eye(Q), *(clustered(rng, gap, is_complex) for gap in GAPS)]:
        *first, second = (np.vdot(c, m).real for m in exact_derivatives(theirs, s, d, e))
        firsts, seconds = derivatives(*(m.astype(dtype) for m in (s, d, e, c)))
        assert firsts.dtype == np.finfo(dtype).dtype
        assert_allclose(firsts, [first, first], rtol=0, atol=1e-11 if double else 1e-4)
        # Between close eigenvalues the second derivative keeps half of the digits.
        assert_allclose(seconds, second, rtol=0, atol=1e-6 if double else 2e-2)


@FIELDS
def test_distances_geodesics_and_maps(is_complex):
    rng = np.random.default_rng(2)
    b, a = random_factor(rng, Q, is_complex), random_generator(rng, Q, is_complex)
    s0, s1 = b @ b.conj().T, b @ scipy.linalg.expm(a) @ b.conj().T
    times = np.array([-0.5, 0, 0.3, 1])
    path = [b @ scipy.linalg.expm(t * a) @ b.conj().T for t in times]
    assert_allclose(jax.jit(geometry.distance)(s0, s1), distance(s0, s1), rtol=1e-12)
    assert_allclose(jax.jit(geometry.geodesic)(s0, s1, times), path, atol=1e-11)
    assert_allclose(jax.jit(geometry.exp_map)(a, factor=b), s1, atol=1e-11)
    assert_allclose(jax.jit(geometry.log_map)(s1, factor=b), a, atol=1e-11)
    assert_allclose(jax.jit(geometry.shape)(s1), s1 / np.linalg.det(s1) ** (1 / Q), atol=1e-11)


def test_distance_has_a_zero_gradient_at_zero_and_is_nan_off_the_cone():
    measure = jax.jit(jax.value_and_grad(geometry.distance))
    value, gradient = measure(np.eye(Q), np.eye(Q))
    assert value == 0 and np.all(gradient == 0)
    assert np.isnan(measure(np.eye(Q), np.diag([1.0, 1, 1, -1]))[0])


@FIELDS
def test_conversions_between_euclidean_and_geodesic_derivatives(is_complex):
    # For log det S + tr(C S) all four are known on paper.
    rng = np.random.default_rng(3)
    b, a = random_factor(rng, Q, is_complex), random_generator(rng, Q, is_complex)
    c, inverse = random_scatter(rng, Q, is_complex), np.linalg.inv(b @ b.conj().T)
    flat, curved = inverse + c, np.eye(Q) + b.conj().T @ c @ b

    def flat_form(d):
        return -jnp.trace(inverse @ d @ inverse @ d).real

    def curved_form(a):
        return jnp.trace(c @ b @ a @ a @ b.conj().T).real

    assert_allclose(geometry.geodesic_gradient(flat, factor=b), curved, atol=1e-12)
    assert_allclose(geometry.euclidean_gradient(curved, factor=b), flat, atol=1e-12)
    assert_allclose(geometry.geodesic_hessian(a, flat, flat_form, factor=b), curved_form(a), 1e-11)
    assert_allclose(
        geometry.euclidean_hessian(a, curved, curved_form, factor=b), flat_form(a), 1e-11
    )


def stack_of(seed, n, is_complex=False, q=Q):
    rng = np.random.default_rng(seed)
    return np.stack([random_scatter(rng, q, is_complex) for _ in range(n)])


def residual(mean, matrices, weights):
    """|G| at `mean` by SciPy, which bounds the distance to the true mean."""
    total = 0
    for weight, matrix in zip(weights, matrices, strict=True):
        values, vectors = scipy.linalg.eigh(matrix, np.asarray(mean, matrix.dtype))
        vectors = np.linalg.cholesky(np.asarray(mean, matrix.dtype)).conj().T @ vectors
        total = total + weight * (vectors * np.log(values)) @ vectors.conj().T
    return np.linalg.norm(total) / np.sum(weights)


@SLOW_COMPLEX
def test_the_mean_of_two_lies_on_their_geodesic(is_complex):
    pair = stack_of(4, 2, is_complex)
    for weights, t in ((None, 0.5), ([3, 1], 0.25), ([0, 2], 1)):
        power = scipy.linalg.fractional_matrix_power(np.linalg.solve(*pair), t)
        assert_allclose(geometry.mean(pair, weights), pair[0] @ power, atol=1e-8)


def test_the_mean_of_a_hundred_matches_pyriemann():
    peer = pytest.importorskip("pyriemann.geometry.mean")
    stack, weights = stack_of(5, 100), np.random.default_rng(5).uniform(size=100)
    expected = peer.mean_riemann(stack, tol=1e-12, maxiter=200, sample_weight=weights.copy())
    assert distance(np.asarray(geometry.mean(stack, weights)), expected) < 1e-8


def test_the_mean_of_widely_spread_matrices_of_any_scale():
    rng = np.random.default_rng(6)
    stack = np.stack([scipy.linalg.expm(2 * random_generator(rng, Q)) for _ in range(100)])
    stack *= 10 ** rng.uniform(-30, 60, (100, 1, 1))
    weights = rng.uniform(size=100) ** 20
    assert residual(geometry.mean(stack, weights), stack, weights) < 1e-8


def test_the_mean_is_within_tolerance_though_its_last_step_is_not_examined():
    rng = np.random.default_rng(7)
    for spread in np.geomspace(1e-3, 2, 25):
        stack = np.stack([scipy.linalg.expm(spread * random_generator(rng, Q)) for _ in range(100)])
        weights = rng.uniform(size=100) ** 50
        assert residual(geometry.mean(stack, weights), stack, weights) < 1e-8


def test_one_ill_conditioned_matrix_does_not_stop_a_float32_mean_early():
    for seed in range(10):
        stack = np.append(stack_of(seed, 5), [np.diag([1e-7] + [1] * (Q - 1))], axis=0)
        stack = stack.astype(np.float32)
        assert residual(geometry.mean(stack), stack.astype(float), np.ones(6)) < 2e-4


def test_a_bad_matrix_gives_nan_unless_it_is_deleted():
    pair = stack_of(7, 2)
    for bad in (-pair[1], np.nan * pair[1]):
        assert np.isnan(geometry.mean([pair[0], bad])).all()
        assert_allclose(geometry.mean([pair[0], bad], [1, 0]), pair[0], atol=1e-12)


@pytest.mark.parametrize("weights", [[1, -1], [0, 0], [1, np.nan], [1, 1, 1], [1j, 1]])
def test_the_mean_refuses_bad_weights(weights):
    with pytest.raises(ValueError, match="`weights`"):
        geometry.mean(stack_of(7, 2), weights)


def test_the_mean_refuses_a_single_matrix():
    with pytest.raises(ValueError, match="stack"):
        geometry.mean(np.eye(Q))


@pytest.mark.slow
def test_a_batch_of_float32_means_with_one_failure():
    stacks = np.stack([stack_of(seed, 5) for seed in range(3)]).astype(np.float32)
    weights = np.arange(1.0, 6)
    stacks[1, 2] *= -1
    means = geometry.mean(stacks, weights)
    assert means.dtype == np.float32 and np.isnan(means[1]).all()
    assert max(residual(means[i], stacks[i].astype(float), weights) for i in (0, 2)) < 1e-4


def moved_mean(t, stack, moves, weights, c):
    return geometry.inner(c, geometry.mean(stack + t[0] * moves, weights * (1 + t[1] * weights)))


def derivative_case(n, is_complex):
    rng = np.random.default_rng(8)
    moves = np.stack([random_generator(rng, Q, is_complex) for _ in range(n)]) / 10
    return moves, rng.uniform(size=n), random_generator(rng, Q, is_complex)


def differences(f, h):
    return np.array([(8 * (f(d) - f(-d)) - f(2 * d) + f(-2 * d)) / (12 * h) for d in h * np.eye(2)])


def test_the_gradient_of_the_mean_of_a_hundred():
    args = (stack_of(9, 100), *derivative_case(100, False))
    expected = differences(lambda t: moved_mean(t, *args), 1e-2)
    assert_allclose(jax.jit(jax.grad(moved_mean))(np.zeros(2), *args), expected, atol=1e-6)


@pytest.mark.slow
@FIELDS
def test_second_derivatives_of_the_mean_even_of_equal_matrices(is_complex):
    gradient, hessian = jax.jit(jax.grad(moved_mean)), jax.jit(jax.hessian(moved_mean))
    stack = stack_of(10, 2, is_complex)
    for matrices in (stack, stack[[0, 0]]):
        args = (matrices, *derivative_case(2, is_complex))
        expected = differences(lambda t, args=args: moved_mean(t, *args), 1e-2)
        assert_allclose(gradient(np.zeros(2), *args), expected, atol=1e-6)
        expected = differences(lambda t, args=args: gradient(t, *args), 1e-2)
        assert_allclose(hessian(np.zeros(2), *args), expected, atol=1e-6)
