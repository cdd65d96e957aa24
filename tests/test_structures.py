"""Structured fits against stacked rows, a NumPy alternation, autodiff and finite differences."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.stats

import gcvx
from benchmarks.structures import alternation, block_aucs
from gcvx import losses, penalties, solvers
from gcvx._base.autodiff import precise
from gcvx._terms.blocks import joined, split
from gcvx._terms.expansion import confined
from gcvx._terms.kronecker import Factored, KroneckerFrame
from gcvx.structures import Blocks, Circulant, Kronecker, Persymmetric, Symmetry

from .helpers import (
    PENALTIES,
    distance,
    normal,
    random_factor,
    random_generator,
    random_scatter,
    sample,
    shared_file,
)

pytestmark = pytest.mark.filterwarnings("ignore::gcvx.FitWarning")
slow = pytest.mark.slow
T = losses.StudentT(3.0)
EYE = np.eye(6)
SHIFTS = np.array([np.roll(EYE, k, axis=0) for k in range(6)])
SIGNS = np.array([np.diag([1, s, 1, t, s, 1]) for s in (1, -1) for t in (1, -1)])
_TURN = np.linalg.qr(normal(np.random.default_rng(0), (6, 6)))[0]
# The permutations of three pairs of coordinates, which do not commute, in a random basis.
_ORDERS = [(0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)]
GROUP = _TURN @ np.array([np.kron(np.eye(3)[list(p)], np.eye(2)) for p in _ORDERS]) @ _TURN.T


def _by(group):
    return lambda x: np.concatenate(x @ group.mT)


# Each with the rows whose plain fit it must equal.
SYMMETRIES = {
    "persymmetric": (Persymmetric(), lambda x: np.concatenate([x, x[:, ::-1].conj()])),
    "blocks": (Blocks(list("abacba")), _by(SIGNS)),
    "circulant": (Circulant(), _by(SHIFTS)),
    "group": (Symmetry(GROUP), _by(GROUP)),
}
STRUCTURES = {name: pair[0] for name, pair in SYMMETRIES.items()} | {"kronecker": Kronecker(2, 3)}
SPECTRUM = gcvx.Term.from_spectrum(lambda v: jnp.sum(jnp.cosh(v)) + jax.nn.logsumexp(2 * v))
TERMS = {
    "tyler": (losses.Tyler(), None, None),
    "ridge": (T, penalties.Sphericity(), 0.7),
    "newton": (losses.GeneralizedGaussian(1.3), penalties.Geodesic(), 0.2),
}


def cases(*axes, default):
    """Every combination, of which all but those in `default` are slow."""
    grid = [
        tuple(axis[i] for axis, i in zip(axes, at, strict=True))
        for at in np.ndindex(*map(len, axes))
    ]
    return [pytest.param(*case, marks=[] if case in default else [slow]) for case in grid]


@pytest.mark.parametrize(
    ("name", "terms", "is_complex"),
    cases(
        list(SYMMETRIES),
        list(TERMS),
        [False, True],
        default=[
            ("persymmetric", "ridge", True),
            ("group", "tyler", False),
        ],
    ),
)
@slow
def test_a_symmetry_is_the_fit_of_the_stacked_rows(name, terms, is_complex):
    (structure, stack), x = SYMMETRIES[name], sample(1, 5, 6, is_complex=is_complex)
    found = gcvx.fit(x, *TERMS[terms], center=0.0, structure=structure)
    assert distance(found.scatter, gcvx.fit(stack(x), *TERMS[terms], center=0.0).scatter) < 1e-7


@pytest.mark.parametrize(
    ("a", "b", "is_complex"), cases([6, 9], [8], [False, True], default=[(6, 8, True)])
)
def test_kronecker_is_the_alternation(a, b, is_complex):
    rng = np.random.default_rng(0)
    left, right = (random_factor(rng, size, is_complex) for size in (a, b))
    x = left @ normal(rng, (5, a, b), is_complex) @ right.T * rng.lognormal(size=(5, 1, 1))
    found = gcvx.fit(x.reshape(5, -1), center=0.0, structure=Kronecker(a, b))
    first, second = alternation(x, 500)
    assert distance(found.scatter, np.kron(first, second)) < 1e-7
    assert distance(found.factors[0], first) < 1e-7
    np.testing.assert_allclose(np.kron(*found.factors), found.covariance, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "penalty", "is_complex"),
    cases(
        list(STRUCTURES),
        [*PENALTIES, "spectrum"],
        [False, True],
        default=[("kronecker", "Pi2", True)],
    ),
)
@precise  # as the methods that it calls are private
def test_the_restricted_g_and_h_are_those_of_autodiff(name, penalty, is_complex):
    rng, structure = np.random.default_rng(0), STRUCTURES[name]
    x, penalty = sample(0, 4, 6, is_complex=is_complex), PENALTIES.get(penalty, lambda: SPECTRUM)()
    objective, scatter = gcvx.objective(x, T, penalty, 0.3), random_scatter(rng, 6, is_complex)
    factors = [random_factor(rng, size, is_complex) for size in (2, 3)]
    raw = [random_generator(rng, 5 if name == "kronecker" else 6, is_complex) for _ in range(2)]

    @jax.jit
    def both():
        if name == "kronecker":
            term, frame = Factored(objective, (2, 3)), KroneckerFrame.of_sizes(2, 3, x)
            frame, b = frame.at(joined(factors)), jnp.kron(*factors)
        else:
            term, frame = (
                objective,
                structure._frame(structure._factor(structure._nearest(scatter))),
            )
            b = frame.factor

        def full(a):
            if name != "kronecker":
                return a
            first, second = split(frame.weigh(a, -0.5), (2, 3))
            return jnp.kron(first, np.eye(3)) + jnp.kron(np.eye(2), second)

        local, (a, c) = confined(term._expand(frame), frame), map(frame.project, raw)

        def along(t):
            return objective.local(t[0] * full(a) + t[1] * full(c), factor=b)

        # G and H are given the unprojected matrices, and must project them themselves.
        slopes = jnp.array([jnp.vdot(m, local.gradient).real for m in raw])
        bends = jnp.array([[jnp.vdot(m, local.hvp(k)).real for k in raw] for m in raw])
        zero = jnp.zeros(2)
        return (local.value, slopes, bends), (
            along(zero),
            jax.jacfwd(along)(zero),
            jax.jacfwd(jax.jacfwd(along))(zero),
        )

    for found, expected in zip(*both(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


@slow
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("terms", ["ridge", "tyler", "newton"])
@pytest.mark.parametrize("name", list(STRUCTURES)[::-1])
def test_gradients_match_finite_differences(name, terms, is_complex):
    rng, (loss, penalty, alpha) = np.random.default_rng(0), TERMS[terms]
    x = sample(2, 7, 6, is_complex=is_complex)
    direction, probe = normal(rng, x.shape, is_complex), normal(rng, (6, 6), is_complex)

    @jax.jit
    @jax.value_and_grad
    def along(t):
        strength = alpha and alpha * (1 + t)
        found = gcvx.fit(x + t * direction, loss, penalty, strength, structure=STRUCTURES[name])
        return jnp.vdot(probe, found.covariance).real

    h = 1e-3
    values = np.array([along(k * h)[0] for k in (-2, -1, 1, 2)])
    np.testing.assert_allclose(along(0.0)[1], values @ [1, -8, 8, -1] / (12 * h), rtol=2e-5)


@slow
@pytest.mark.parametrize("target", ["matrix", "vector"])
@pytest.mark.parametrize("penalty", [*PENALTIES, "spectrum"])
@pytest.mark.parametrize("name", ["kronecker", "group", "persymmetric"])
def test_the_fit_is_stationary_within_the_structure(name, penalty, target):
    """By the dense objective's gradient along the structure's own geodesics."""
    rng, x, structure = np.random.default_rng(0), 5 * sample(3, 3, 6), STRUCTURES[name]
    target = random_scatter(rng, 6) if target == "matrix" else rng.uniform(1, 9, 6)
    target = np.asarray(structure._nearest(jnp.asarray(target)))
    if penalty == "spectrum":
        penalty = gcvx.Term.from_spectrum(SPECTRUM.function, target=target)
    else:
        penalty = PENALTIES[penalty](target)
    found = gcvx.fit(x, T, penalty, 0.6, center=0.0, structure=structure)
    assert structure._holds(found.scatter)
    root = scipy.linalg.sqrtm(np.asarray(found.scatter))
    gradient = np.asarray(gcvx.objective(x, T, penalty, 0.6).gradient(factor=root))
    assert np.abs(gradient).max() > 0.01
    if name == "kronecker":
        parts = [np.einsum(axes, gradient.reshape(2, 3, 2, 3)) for axes in ("ibjb->ij", "aiaj->ij")]
    elif name == "group":
        parts = [np.mean(GROUP @ gradient @ GROUP.mT, axis=0)]
    else:
        parts = [gradient + gradient[::-1, ::-1]]
    assert max(np.abs(part).max() for part in parts) < 1e-7


@slow
@pytest.mark.parametrize("name", ["kronecker", "group"])
@pytest.mark.parametrize(
    "solver",
    [
        solvers.Newton(),
        solvers.DenseNewton(),
        solvers.GradientDescent(),
        solvers.PartialNewton(),
        solvers.FixedPoint(),
        solvers.Optax(optax.lbfgs()),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_every_solver_keeps_the_structure_or_refuses(name, solver):
    x, options = sample(1, 5, 6), {"center": 0.0, "structure": STRUCTURES[name]}
    start = random_scatter(np.random.default_rng(0), 6)
    if name == "kronecker" and isinstance(solver, solvers.PartialNewton | solvers.FixedPoint):
        with pytest.raises(ValueError, match="Kronecker"):
            gcvx.fit(x, *TERMS["ridge"], solver=solver, **options)
        return
    found = gcvx.fit(x, *TERMS["ridge"], solver=solver, init=start, **options)
    assert distance(found.scatter, gcvx.fit(x, *TERMS["ridge"], **options).scatter) < 1e-6


@slow
@pytest.mark.parametrize("center", ["spatial_median", "joint", "pairs"])
@pytest.mark.parametrize("name", ["kronecker", "circulant"])
def test_cross_validation_scores_the_refitted_folds(name, center):
    x, alphas = sample(1, 5, 6), [0.3, 3.0]
    options = {"penalty": penalties.Sphericity(), "center": center, "structure": STRUCTURES[name]}
    cv = gcvx.cross_validate(x, T, alphas=alphas, **options)
    for i in range(5):
        fold = gcvx.path(x, T, alphas=alphas, weights=np.arange(5) != i, **options)
        for k, (scatter, location) in enumerate(zip(fold.scatter, fold.location, strict=True)):
            offsets = x[i] - (np.delete(x, i, 0) if center == "pairs" else np.array([location]))
            distances = np.sum(offsets.T * np.linalg.solve(scatter, offsets.T), axis=0)
            expected = np.mean(9 * np.log1p(distances / 3)) + np.linalg.slogdet(scatter)[1]
            np.testing.assert_allclose(cv.row_scores[k, i], expected, rtol=1e-6)


@slow
@pytest.mark.parametrize(
    ("structure", "n"),
    [
        (Kronecker(4, 6), 6),
        (Circulant(), 6),
        (Persymmetric(), 20),
        (Blocks(np.arange(24) // 4), 12),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_covariance_suits_new_gaussian_rows(structure, n):
    """Their squared distances have the median of chi-squared, unlike the fitted rows' own."""
    rng = np.random.default_rng(0)
    truth = np.asarray(structure._nearest(jnp.asarray(random_scatter(rng, 24))))
    x = normal(rng, (200, n + 50, 24)) @ np.linalg.cholesky(truth).T
    found = gcvx.fit(x[:, :n], alpha=1.0, center=0.0, structure=structure)
    own, new = (np.median(found.mahalanobis(rows)) for rows in (x[:, :n], x[:, n:]))
    assert own < new
    np.testing.assert_allclose(new, scipy.stats.chi2.median(24), rtol=0.15)


def test_existence_allows_for_the_structure():
    x = sample(1, 5, 6)
    # Two rows leave the block of three columns singular, and three do not.
    assert gcvx.min_alpha(x[:2], penalty=penalties.KL(), center=0.0) == 2
    for rows, least in ((2, 6 / 5 - 1), (3, 0)):
        options = {"center": 0.0, "structure": STRUCTURES["blocks"]}
        found = gcvx.min_alpha(x[:rows], penalty=penalties.KL(), **options)
        np.testing.assert_allclose(found, least, atol=1e-12)
    with pytest.raises(gcvx.FitError, match="structure `Symmetry`.*too few"):
        gcvx.fit(x, center=0.0, weights=[1, 0, 0, 0, 0], structure=STRUCTURES["group"])


@slow
@pytest.mark.parametrize(
    ("structure", "n", "zeros", "exists"),
    [
        (Kronecker(3, 3), 2, [], False),  # any two rows can be made diagonal together
        (Kronecker(3, 3), 4, [], True),
        (Kronecker(7, 2), 9, [], True),
        (Kronecker(2, 7), 3, [], False),
        (Kronecker(3, 3), 12, [4], True),
        (Kronecker(3, 3), 12, [1, 4, 7], False),
        (Kronecker(3, 3), 12, "apart", False),
        (Blocks([0] * 3 + [1] * 6), 24, "apart", False),
        (Circulant(), 2, [4], True),
        (Persymmetric(), 12, [1], True),
        (Persymmetric(), 12, [1, 7], False),
    ],
)
def test_an_unpenalised_fit_fails_exactly_where_it_must(structure, n, zeros, exists):
    x = sample(0, n, structure.a * structure.b if isinstance(structure, Kronecker) else 9)
    if zeros == "apart":  # two groups of rows, each of which could be rescaled at no cost
        x[: n // 3, 3:], x[n // 3 :, :3], zeros = 0, 0, []
    x[:, zeros] = 0
    found = gcvx.fit(x, center="mean" if zeros and n > 2 else 0.0, structure=structure, throw=False)
    assert found.status == (gcvx.Status.CONVERGED if exists else gcvx.Status.NO_SOLUTION)


def test_a_kronecker_fit_forms_no_large_matrix():
    def members(x):
        cv = gcvx.cross_validate(x, folds=2, structure=Kronecker(30, 40))
        return cv.fit.factors, cv.fit.mahalanobis(x), cv.fit.whiten(x), cv.fit.logdet

    program = str(jax.make_jaxpr(members)(np.ones((8, 1200))))
    shapes = {tuple(map(int, s.split(","))) for s in re.findall(r":[a-z]+\d*\[([\d,]+)\]", program)}
    # The largest holds both factors at each of the 18 alphas.
    assert max(map(np.prod, shapes)) == 18 * (30 + 40) ** 2


def test_the_members_of_a_kronecker_fit_are_the_dense_ones_and_are_saved(tmp_path):
    x = sample(0, 5, 48, is_complex=True)
    found = gcvx.fit(x, center=0.0, structure=Kronecker(6, 8))
    gcvx.save(tmp_path / "fit", found)
    found, covariance = gcvx.load(tmp_path / "fit"), np.asarray(found.covariance)
    white = np.linalg.solve(scipy.linalg.sqrtm(covariance), x.T).T
    np.testing.assert_allclose(found.whiten(x), white, atol=1e-9)
    np.testing.assert_allclose(found.mahalanobis(x), np.sum(np.abs(white) ** 2, axis=1))
    np.testing.assert_allclose(found.precision @ covariance, np.eye(48), atol=1e-9)
    values, vectors = found.components(9)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(covariance)[:-10:-1])
    np.testing.assert_allclose(covariance @ vectors.T, np.multiply(vectors.T, values), atol=1e-9)
    np.testing.assert_allclose(found.logdet, np.linalg.slogdet(covariance)[1])
    np.testing.assert_allclose(jax.device_get(found._scatter).diagonal(), found.scatter.diagonal())


@slow
@pytest.mark.parametrize("name", list(STRUCTURES)[::-1])
def test_a_batch_in_float32_with_a_diagonal_target(name):
    x = np.stack([sample(seed, 5, 6) for seed in range(3)]) * np.kron([1, 10], [1, 3, 9])
    arguments, structure = (T, penalties.Sphericity("diagonal"), 1.0), STRUCTURES[name]
    found = gcvx.fit(x.astype(np.float32), *arguments, structure=structure)
    assert found.covariance.dtype == np.float32 and structure._holds(found.covariance[1])
    alone = gcvx.fit(x[1], *arguments, structure=structure)
    assert distance(found.covariance[1], alone.covariance) < 2e-3


@slow
def test_lda_on_p300():
    data = np.load(shared_file("p300.npz"))

    def precision(residuals):
        return gcvx.fit(residuals, alpha=3.0, center=0.0, structure=Kronecker(16, 17)).precision

    assert np.mean(block_aucs(data["x"], data["y"], precision)) >= 0.76


def _fit(structure, *arguments, **options):
    return gcvx.fit(sample(1, 5, 6), *arguments, center=0.0, structure=structure, **options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Kronecker(2.0, 3), ValueError, "positive integer"),
        (lambda: Blocks([0, np.nan]), ValueError, "integer or a string"),
        (lambda: Blocks([[0], [1]]), ValueError, "one label for each column"),
        (lambda: Symmetry(SHIFTS[:3]), ValueError, "form no group"),
        (lambda: Symmetry(SHIFTS[1:]), ValueError, "form no group"),
        (lambda: Symmetry([EYE, 2 * EYE]), ValueError, "unitary"),
        (lambda: Symmetry(GROUP.astype(np.float32)), ValueError, "float64"),
        (lambda: Symmetry(EYE), ValueError, r"\(count, q, q\)"),
        (lambda: _fit(Kronecker(2, 2)), ValueError, "4 columns"),
        (lambda: _fit(Circulant), TypeError, "one of `gcvx.structures`"),
        (
            lambda: _fit(Symmetry([np.diag(1j ** (k * np.arange(6))) for k in range(4)])),
            TypeError,
            "complex",
        ),
        (lambda: _fit(Circulant(), alpha=1.0, solver=solvers.FewRows()), ValueError, "FewRows"),
        (
            lambda: _fit(Kronecker(2, 3), T, gcvx.Term.from_function(jnp.trace), 1.0),
            ValueError,
            "penalty of the eigenvalues",
        ),
        (
            lambda: gcvx.cross_validate(sample(0, 20, 6), approximate=True, structure=Circulant()),
            ValueError,
            "structure",
        ),
    ],
)
def test_bad_arguments_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("name", "kind"),
    cases(list(STRUCTURES), ["matrix", "vector"], default=[("kronecker", "vector")]),
)
def test_a_target_must_have_the_structure(name, kind):
    target = random_scatter(np.random.default_rng(0), 6) if kind == "matrix" else np.arange(1, 7)
    if (name, kind) == ("blocks", "vector"):
        assert _fit(STRUCTURES[name], T, penalties.KL(target), 1.0).converged
        return
    with pytest.raises(gcvx.FitError, match="lacks the structure"):
        _fit(STRUCTURES[name], T, penalties.KL(target), 1.0)


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_structure_is_a_value_that_is_saved_with_a_layer(name, tmp_path):
    structure = STRUCTURES[name]
    assert {structure} == {pickle.loads(pickle.dumps(structure))}
    assert sum(structure == other for other in STRUCTURES.values()) == 1
    layer = gcvx.nn.ScatterPool(T, penalties.KL(), "auto", structure=structure)
    gcvx.save(tmp_path / "layer", layer)
    assert jax.tree.structure(gcvx.load(tmp_path / "layer")) == jax.tree.structure(layer)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", SYMMETRIES)
def test_the_counts_of_parameters_and_dimensions(name, is_complex):
    structure, stack = SYMMETRIES[name]
    x = normal(np.random.default_rng(0), (40, 6), is_complex)
    scatters = np.array([(rows.T @ rows.conj()).ravel() for rows in map(stack, x[:, None])])
    dimension = np.linalg.matrix_rank(np.hstack([scatters.real, scatters.imag]))
    assert structure._parameters(6, is_complex) == dimension
    for n in (1, 2, 3):
        rank = precise(structure._rank)(jnp.asarray(1.0 * n), 6, is_complex)
        assert float(rank) == np.linalg.matrix_rank(stack(x[:n]))


@slow
def test_newton_takes_over_from_a_slow_alternation(monkeypatch):
    monkeypatch.setattr("gcvx.solvers._alternating.Alternating._opening_steps", 2)
    x = sample(0, 4, 35)
    found = gcvx.fit(x, center=0.0, structure=Kronecker(7, 5))
    assert found.steps > 2
    assert distance(found.scatter, np.kron(*alternation(x.reshape(4, 7, 5), 100))) < 1e-7


@slow
def test_cross_validation_falls_back_on_the_structures_rule():
    # Rows along the axes make every circulant fit a multiple of I, whatever alpha is.
    x, options = np.tile(EYE, (4, 1)), dict(center=0.0, structure=Circulant())
    rule = float(gcvx.fit(x, alpha="auto", **options).alpha)
    cv = gcvx.cross_validate(x, alphas=rule * np.array([0.2, 1, 5]), folds=4, **options)
    assert cv.by_rule and cv.alpha == pytest.approx(rule)


@slow
def test_two_rows_take_the_structures_rule_in_scikit_learn():
    from gcvx.sklearn import RobustCovarianceCV

    # A circulant 6 x 6 matrix has 4 of a free one's 21 parameters.
    found = RobustCovarianceCV(structure=Circulant()).fit(sample(0, 2, 6))
    assert found.alpha_ == pytest.approx(1.5 * 6**2 * 4 / 21)


@pytest.mark.slow
def test_a_kronecker_search_names_an_exact_dependence_that_draws_it_to_the_dtypes_limit():
    trials = np.random.default_rng(0).standard_normal((15, 4, 6))
    referenced = trials - trials.mean(axis=2, keepdims=True)
    with pytest.warns(gcvx.FitWarning, match="exactly dependent, as in average-referenced EEG"):
        gcvx.cross_validate(referenced.reshape(15, -1), structure=Kronecker(4, 6), folds=3)
    dropped = referenced[..., 1:].reshape(15, -1)
    assert gcvx.cross_validate(dropped, structure=Kronecker(4, 5), folds=3).alpha > 0.1
