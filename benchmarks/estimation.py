"""Benchmark cases for fits, cross-validation and derivatives."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gcvx
from gcvx import losses, penalties

from . import peers, reference
from .case import Case, Timed, geodesic_distance, timed

PAPER_GRID = 2.0 ** np.arange(1, 16)
TALL_GRID = 2.0 ** np.arange(-9, 1)
PAPER = {"penalty": penalties.Sphericity(), "alphas": PAPER_GRID}
TOL = 1e-7  # reference.py's own


def _rows(n: int, q: int, df: float = 3.0, seed: int = 0) -> np.ndarray:
    return reference.cauchy_sample(seed, n, q, df)[0]


def _validation(title: str, x: np.ndarray, *args: Any, products: float = 0, **options: Any) -> Case:
    """The error is the largest difference in the score per row from a solve at tolerance 1e-10."""
    options = {"center": 0.0, "tol": TOL, **options}

    def scores(**changes: Any) -> jax.Array:
        return gcvx.cross_validate(x, *args, **{**options, **changes}).scores

    tight = functools.cache(lambda: np.asarray(scores(tol=1e-10)))

    def error(answer: Any) -> float:
        return float(np.max(np.abs(answer - tight()))) / len(x)

    return Case(title, scores, error, operations=(lambda: products) if products else None)


def _against_baseline(case: Case, *args: Any) -> Case:
    case.peers["reference.py"] = lambda: timed(lambda: reference.cross_validate(*args))
    return case


def paper() -> Case:
    x = _rows(30, 50, 1)

    def partial_newton(wrap: Any) -> Timed:
        options = dict(center=0.0, tol=TOL, solver=gcvx.solvers.PartialNewton())
        scores = wrap(lambda x: gcvx.cross_validate(x, **PAPER, **options).scores)
        jax.block_until_ready(scores(x))
        return timed(lambda: scores(x))

    case = _validation("The paper's experiment", x, **PAPER)
    case.peers["our PartialNewton"] = lambda: partial_newton(lambda f: f)
    case.peers["the same under jit"] = lambda: partial_newton(jax.jit)
    return _against_baseline(case, x, reference.tyler(), "exp_pi1", PAPER_GRID)


def _sampled(
    title: str, x: np.ndarray, ours: tuple, theirs: tuple, alphas: Any, every: int
) -> Case:
    """reference.py is timed on a sample of the folds, and errors are those of row 0's scores."""
    folds, (loss, penalty) = np.arange(0, len(x), every), theirs

    def baseline() -> Timed:
        scores, full, seconds = np.zeros((len(alphas), len(folds))), None, 0.0
        for k in reversed(range(len(alphas))):
            full, _ = reference.fit(x, loss, penalty, alphas[k], full, TOL)
            start = time.perf_counter()
            for j, i in enumerate(folds):
                b, _ = reference.fit(np.delete(x, i, axis=0), loss, penalty, alphas[k], full, TOL)
                z = np.linalg.solve(b, x[i])
                scores[k, j] = loss.rho(z @ z, len(z)) + 2 * np.linalg.slogdet(b)[1]
            seconds += time.perf_counter() - start
        return Timed(scores, seconds * len(x) / len(folds))

    def run() -> np.ndarray:
        cv = gcvx.cross_validate(x, *ours, alphas, center=0.0, tol=TOL, progress=False)
        return np.asarray(cv.row_scores)[:, folds]

    def error(answer: Any) -> float:
        weights = np.arange(len(x)) > 0
        scatters = gcvx.path(x, *ours, alphas, center=0.0, weights=weights, tol=1e-10).scatter
        exact = loss.rho(np.linalg.solve(scatters, x[0]) @ x[0], x.shape[1])
        return float(np.max(np.abs(answer[:, 0] - exact - np.linalg.slogdet(scatters)[1])))

    return Case(title, run, error, {"reference.py": baseline})


def geodesic_shape() -> Case:
    ours, theirs = (losses.Tyler(), penalties.GeodesicShape()), (reference.tyler(), "pi2")
    title, alphas = "Its sample, Tyler + GeodesicShape", 2.0 ** np.arange(-4, 3)
    return _sampled(title, _rows(30, 50, 1), ours, theirs, alphas, 10)


def own_spectrum() -> Case:
    """`Sphericity` as a user would write it, beside `GeodesicShape` on as many alphas."""
    x = _rows(30, 50, 1)
    own = gcvx.Term.from_spectrum(lambda v: jnp.mean(jnp.exp(v.mean() - v)), scale_invariant=True)
    options = {"center": 0.0, "tol": TOL}
    built_in = functools.cache(lambda: gcvx.cross_validate(x, **PAPER, **options).scores)

    def geodesic_shape() -> Timed:
        penalty, alphas = penalties.GeodesicShape(), PAPER_GRID / 32
        call = functools.partial(gcvx.cross_validate, x, penalty=penalty, alphas=alphas, **options)
        call()
        return Timed(None, timed(call).seconds)

    return Case(
        "Its sample, Sphericity by from_spectrum",
        lambda: gcvx.cross_validate(x, penalty=own, alphas=PAPER_GRID, **options).scores,
        lambda found: 0.0 if found is None else float(np.max(np.abs(found - built_in()))) / len(x),
        {"GeodesicShape": geodesic_shape},
    )


def tall(n: int, q: int, center: Any = 0.0, alphas: np.ndarray = TALL_GRID) -> Case:
    x, known = _rows(n, q), not isinstance(center, str)
    title = f"Leave-one-out, {n} x {q}" + ", default centre" * (not known)
    terms = (losses.StudentT(3), penalties.KL(), alphas)
    case = _validation(title, x, *terms, center=center, products=len(alphas) * 2 * n * n * q * q)
    return _against_baseline(case, x, reference.student_t(3), "Pi1", alphas) if known else case


def large() -> Case:
    ours, theirs = (losses.StudentT(3), penalties.KL()), (reference.student_t(3), "Pi1")
    title, alphas = "Leave-one-out, 2000 x 64, 15 alphas", 2.0 ** np.arange(-14, 1)
    case = _sampled(title, _rows(2000, 64), ours, theirs, alphas, 200)
    case.operations = lambda: 15 * 2 * 2000**2 * 64**2
    return case


def wide(q: int) -> Case:
    """Five strong factors; the default centre and the automatic range."""
    rng = np.random.default_rng(0)
    x = 3 * rng.standard_normal((60, 5)) @ rng.standard_normal((5, q)) + rng.standard_normal(
        (60, q)
    )
    x /= np.sqrt(rng.chisquare(3, (60, 1)) / 3)

    def run(tol: float | None = TOL) -> jax.Array:
        return gcvx.cross_validate(x, tol=tol).scores.min()

    return Case(f"Default leave-one-out, 60 x {q:,}", run, lambda a: float(abs(a - run(1e-9))) / 60)


def approximate(n: int) -> Case:
    """The error is the largest in the scores of 5 rows, against fits that really leave them out."""
    x, terms = _rows(n, 20), (losses.StudentT(3), penalties.KL(), TALL_GRID)

    def run() -> jax.Array:
        return gcvx.cross_validate(x, *terms, approximate=True, center=0.0).row_scores[:, :5]

    def error(answer: Any) -> float:
        exact = np.zeros(answer.shape)
        for i in range(5):
            scatters = gcvx.path(x, *terms, center=0.0, weights=np.arange(n) != i).scatter
            s = np.linalg.solve(scatters, x[i]) @ x[i]
            exact[:, i] = 23 * np.log1p(s / 3) + np.linalg.slogdet(scatters)[1]
        return float(np.max(np.abs(answer - exact)))

    title = f"Approximate leave-one-out, {n:,} x 20"
    return Case(title, run, error, operations=lambda: 10 * 4 * n * 210**2, accuracy=1e-2)


def path(n: int) -> Case:
    x = _rows(n, 20)

    def run() -> gcvx.Fit:
        return gcvx.path(x, losses.StudentT(3), penalties.KL(), TALL_GRID, center=0.0)

    def error(fits: gcvx.Fit) -> float:
        pairs = zip(np.asarray(fits.scatter), TALL_GRID, strict=True)
        loss = reference.student_t(3)
        return max(
            float(np.linalg.norm(reference.gradient(x, s, loss, "Pi1", a))) for s, a in pairs
        )

    return Case(
        f"Path, {n:,} x 20", run, error, {}, lambda: 4 * n * 400 * int(sum(run().steps + 1))
    )


def tyler_fits(count: int, n: int, q: int) -> Case:
    """The error is the largest shape distance from reference.py at tolerance 1e-12."""
    samples = np.stack([_rows(n, q, seed=seed) for seed in range(count)])
    rows = samples if count > 1 else samples[0]

    @functools.cache
    def tight() -> list[np.ndarray]:
        factors = [reference.fit(x, reference.tyler(), tol=1e-12)[0] for x in samples[:20]]
        return [b @ b.T for b in factors]

    def error(answer: Any) -> float:
        found = np.reshape(answer, (count, q, q))
        return max(geodesic_distance(a, b, True) for a, b in zip(found, tight(), strict=False))

    others = {
        "reference.py": peers.numpy_baseline,
        "pyRiemann": peers.pyriemann,
        "statsmodels": peers.statsmodels,
        "fastM": peers.fastm,
    }
    return Case(
        f"{count} Tyler fits of {n} x {q}" if count > 1 else f"One Tyler fit of {n:,} x {q}",
        lambda: gcvx.fit(rows, center=0.0).scatter,
        error,
        {name: functools.partial(peer, samples) for name, peer in others.items()},
        lambda: 4 * n * q * q * int(np.sum(gcvx.fit(rows, center=0.0).steps + 1)),
    )


def _unrolled(x: jax.Array, alpha: jax.Array, steps: int) -> jax.Array:
    """The textbook fixed-point iteration for t(3) with the KL penalty."""
    n, q = x.shape

    def step(scatter: jax.Array, _: None) -> tuple[jax.Array, None]:
        z = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(scatter), x.T, lower=True)
        weights = (3 + q) / (3 + jnp.sum(z * z, axis=0)) / n
        return ((x.T * weights) @ x + alpha * jnp.eye(q)) / (1 + alpha), None

    return jax.lax.scan(step, jnp.eye(q), length=steps)[0]


def gradient(n: int) -> Case:
    """Value and gradient of 64 fits. The error is the gradient's, against 1,000 unrolled steps."""
    x, alpha = jnp.stack([_rows(n, 32, seed=seed) for seed in range(64)]), jnp.asarray(0.5)

    def implicit(x: jax.Array, alpha: jax.Array, **options: Any) -> jax.Array:
        fits = gcvx.fit(x, losses.StudentT(3), penalties.KL(), alpha, center=0.0, **options)
        return jnp.sum(jnp.sin(fits.scatter / 10))

    def unrolled(steps: int) -> Callable[..., Any]:
        def value(x: jax.Array, alpha: jax.Array) -> jax.Array:
            return jnp.sum(jnp.sin(jax.lax.map(lambda one: _unrolled(one, alpha, steps), x) / 10))

        return jax.jit(jax.value_and_grad(value, (0, 1)))

    tight = functools.cache(lambda: unrolled(1000)(x[:2], alpha)[1][0])

    def error(answer: Any) -> float:
        if not isinstance(answer, tuple):
            return float(abs(answer / both(x, alpha)[0] - 1))
        return float(jnp.linalg.norm(answer[1][0][:2] - tight()) / jnp.linalg.norm(tight()))

    def value_alone() -> Timed:
        compiled = jax.jit(implicit).lower(x, alpha).compile()
        return timed(lambda: compiled(x, alpha))

    def at_equal_accuracy() -> Timed:
        wanted, steps = max(error(both(x, alpha)), 1e-8), 10
        while error(unrolled(steps)(x[:2], alpha)) > wanted and steps < 1000:
            steps = int(1.5 * steps)
        compiled = unrolled(steps).lower(x, alpha).compile()
        return timed(lambda: compiled(x, alpha))

    def buffers() -> dict[str, int]:
        found = {}
        for steps in (20, 2000):
            ours = jax.value_and_grad(functools.partial(implicit, max_steps=steps), (0, 1))
            for name, function in {"gcvx": jax.jit(ours), "unrolled": unrolled(steps)}.items():
                analysis = function.lower(x, alpha).compile().memory_analysis()
                found[f"{name}, {steps:,} steps"] = analysis.temp_size_in_bytes
        return found

    both = jax.jit(jax.value_and_grad(implicit, (0, 1)))
    return Case(
        f"Value and gradient, 64 fits of {n} x 32",
        lambda: both(x, alpha),
        error,
        {"value alone": value_alone, "unrolled": at_equal_accuracy},
        buffers=buffers,
    )
