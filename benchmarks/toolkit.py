"""The general toolkit: a Karcher mean against pyRiemann, and a user's function against pymanopt."""

import functools
import importlib.util
import itertools
import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gcvx

from .case import Case, Timed, timed

# Every contender is asked for this |G|, which is gcvx's default.
TOLERANCE = 1e-8


def _spectral(function: Callable[[Any], Any], matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def karcher_mean() -> Case:
    """Sample covariances of 64 rows each, as from short windows of a 32-channel recording."""
    rng = np.random.default_rng(0)
    mixing = np.eye(32) + 0.1 * rng.standard_normal((32, 32))
    rows = (rng.standard_normal((200, 64, 32)) * rng.lognormal(0, 0.3, (200, 1, 32))) @ mixing
    matrices = np.swapaxes(rows, 1, 2) @ rows / 64

    def error(mean: Any) -> float:
        # |G|, which here bounds the geodesic distance to the true mean.
        whitener = _spectral(lambda v: v**-0.5, np.asarray(mean))
        return float(np.linalg.norm(_spectral(np.log, whitener @ matrices @ whitener).mean(axis=0)))

    def pyriemann() -> Timed | None:
        if importlib.util.find_spec("pyriemann") is None:
            return None
        from pyriemann.geometry.mean import mean_riemann

        return timed(lambda: mean_riemann(matrices, tol=TOLERANCE, maxiter=500))

    return Case(
        "Karcher mean of 200 matrices of 32 x 32",
        lambda: gcvx.geometry.mean(matrices),
        error,
        {"pyRiemann": pyriemann},
    )


def _rows() -> np.ndarray:
    rng = np.random.default_rng(0)
    mixing = np.eye(50) + 0.1 * rng.standard_normal((50, 50))
    return rng.standard_normal((200, 50)) @ mixing / np.sqrt(rng.chisquare(3, (200, 1)) / 3)


def _objective(xp: Any, x: np.ndarray) -> Callable[[Any], Any]:
    """A t likelihood with a penalty, as a user would write it with the array library `xp`."""

    def f(s: Any) -> Any:
        inverse = xp.linalg.inv(s)
        misfit = 53 * xp.mean(xp.log1p(xp.sum((x @ inverse) * x, axis=1) / 3))
        return misfit + xp.linalg.slogdet(s)[1] + 0.05 * (xp.trace(s) + xp.trace(inverse))

    return f


def _gradient_norm(x: np.ndarray, s: Any) -> float:
    b = np.linalg.cholesky(np.asarray(s))
    z, gram = np.linalg.solve(b, x.T), b.T @ b
    scatter = (z * 53 / (3 + np.sum(z * z, axis=0))) @ z.T / len(x)
    return float(np.linalg.norm(np.eye(50) - scatter + 0.05 * (gram - np.linalg.inv(gram))))


def _pymanopt_runs() -> list[dict[str, Any]]:
    """pymanopt's solvers, each with both of the backends that differentiate for it here."""
    import autograd.numpy as anp
    import pymanopt
    from pymanopt import optimizers

    x, manifold = _rows(), pymanopt.manifolds.SymmetricPositiveDefinite(50)
    costs = {
        "jax": pymanopt.function.jax(manifold)(jax.jit(_objective(jnp, x))),
        "autograd": pymanopt.function.autograd(manifold)(_objective(anp, x)),
    }
    runs = []
    # NelderMead is left out: here one step averages 1,275 matrices, and outlasts all other solvers.
    names = ("TrustRegions", "ConjugateGradient", "SteepestDescent", "ParticleSwarm")
    for name, backend in itertools.product(names, costs):
        # The swarm uses no derivatives, starts from a population of its own, and stops on a budget.
        blind = name == "ParticleSwarm"
        if blind and backend == "jax":
            continue
        solver = getattr(optimizers, name)(
            max_time=2 if blind else 10, min_gradient_norm=TOLERANCE, verbosity=0
        )
        problem = pymanopt.Problem(manifold, costs[backend])
        solve = functools.partial(solver.run, problem, initial_point=None if blind else np.eye(50))
        try:
            if backend == "jax":
                solve()  # compiles
            result, seconds = timed(solve)
            error = _gradient_norm(x, result.point)
        except (ArithmeticError, ValueError, NotImplementedError) as failure:
            print(f"{name} with {backend} failed: {failure!r}", file=sys.stderr)
            continue
        print(f"{name} with {backend}: {seconds:.3f} s, |G| = {error:.1e}", file=sys.stderr)
        if np.isfinite(error):
            runs.append({"point": result.point.tolist(), "seconds": seconds, "error": error})
    return runs


def user_objective() -> Case:
    """Both sides get the same plain function of S, and differentiate it automatically."""
    x = _rows()
    f, start = _objective(jnp, x), np.eye(50)
    solve = jax.jit(lambda init: gcvx.minimize(f, init).value)

    def pymanopt() -> Timed | None:
        if not all(importlib.util.find_spec(name) for name in ("pymanopt", "autograd")):
            return None
        # Importing pymanopt changes JAX's settings, so it gets a process of its own.
        command = [sys.executable, "-m", "benchmarks.toolkit"]
        root = Path(__file__).parents[1]
        output = subprocess.run(command, cwd=root, stdout=subprocess.PIPE, check=True).stdout
        # The fastest to come near the tolerance, where line searches stall; else the most accurate.
        near = 10 * TOLERANCE
        best = min(json.loads(output), key=lambda r: (max(r["error"], near), r["seconds"]))
        return Timed(np.array(best["point"]), best["seconds"])

    return Case(
        "A user's function of a 50 x 50 matrix",
        lambda: solve(start),
        lambda s: _gradient_norm(x, s),
        {"pymanopt": pymanopt},
    )


if __name__ == "__main__":
    print(json.dumps(_pymanopt_runs()))
