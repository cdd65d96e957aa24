"""How long a first answer takes: `python benchmarks/first_call.py [CASE ...] [--baseline FOLDER]`.

Each measurement is a fresh process with no disk cache. The unit is the first call of `yardstick` in
that process. `--baseline` names another checkout of gcvx, to be timed in turn with this one.
"""

import argparse
import gc
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import gcvx


def yardstick(x: jax.Array) -> jax.Array:
    """A bare jitted estimator of about 20 kernels. Its first call is the unit of compile time."""
    n, q = x.shape

    def weiszfeld(_: int, centre: jax.Array) -> jax.Array:
        w = 1 / jnp.linalg.norm(x - centre, axis=1)
        return w @ x / w.sum()

    y = x - jax.lax.fori_loop(0, 30, weiszfeld, x.mean(0))

    def step(state: Any) -> Any:
        lower = jnp.linalg.cholesky(state[0])
        whitener = jax.scipy.linalg.solve_triangular(lower, jnp.eye(q), lower=True)
        s = jnp.sum((y @ whitener.T) ** 2, axis=1)
        ridge = 0.1 * jnp.exp(2 * jnp.log(jnp.diag(lower)).mean())
        new = (y.T * (q / s / n)) @ y + ridge * jnp.eye(q)
        new /= jnp.trace(new)
        return new, jnp.linalg.norm(whitener @ new @ whitener.T - jnp.eye(q))

    return jax.lax.while_loop(lambda state: state[1] > 1e-8, step, (jnp.eye(q) / q, 1.0))[0]


def _rows(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_t(3, shape)


def _seconds(function: Callable[..., Any], *args: Any) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function(*args))
    return time.perf_counter() - start


def fit() -> dict[str, float]:
    def call(x: np.ndarray) -> jax.Array:
        return gcvx.fit(x, alpha=1.0).covariance

    return {
        "fit, 200 x 10": _seconds(call, _rows(200, 10)),
        "then one more row": _seconds(call, _rows(201, 10)),
    }


def validate(n: int, q: int) -> dict[str, float]:
    seconds = _seconds(lambda x: gcvx.cross_validate(x).fit.covariance, _rows(n, q))
    return {f"cross_validate, {n} x {q}": seconds}


def mapped() -> dict[str, float]:
    lower = jax.jit(jax.vmap(gcvx.cross_validate)).lower
    seconds = _seconds(lambda x: lower(x).compile(), _rows(8, 200, 10))
    return {"jit(vmap(cross_validate)), 8 x 200 x 10": seconds}


def plain_pool(x: jax.Array) -> jax.Array:
    values, vectors = jnp.linalg.eigh(jnp.cov(x.T) + 1e-3 * jnp.eye(x.shape[1]))
    return (vectors * jnp.log(values)) @ vectors.T


def training() -> dict[str, float]:
    """An Adam step of a classifier: a small network on each row, pooling, a linear layer."""

    def compile_step(pool: Any) -> float:
        first, second = jax.random.split(jax.random.key(0))
        model = (eqx.nn.MLP(6, 8, 16, 1, key=first), pool, eqx.nn.Linear(64, 3, key=second))
        optimiser = optax.adam(1e-2)

        def loss(model: Any, x: jax.Array, labels: jax.Array) -> jax.Array:
            logits = jax.vmap(lambda item: model[2](model[1](jax.vmap(model[0])(item)).ravel()))(x)
            return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

        @eqx.filter_jit
        def step(model: Any, state: Any, x: jax.Array, labels: jax.Array) -> Any:
            updates, state = optimiser.update(eqx.filter_grad(loss)(model, x, labels), state)
            return eqx.apply_updates(model, updates), state

        state = optimiser.init(eqx.filter(model, eqx.is_array))
        return _seconds(step, model, state, _rows(16, 32, 6), np.arange(16) % 3)

    return {
        "training step, plain log-covariance pooling": compile_step(plain_pool),
        "training step, ScatterPool": compile_step(gcvx.nn.ScatterPool()),
    }


def shapes() -> None:
    """Print the resident memory and the memory mappings as new shapes are fitted, on Linux."""
    sizes = [(n, 5) for n in range(20, 320)] + [(200, q) for q in range(6, 106)]
    for done, size in enumerate(sizes, 1):
        gcvx.fit(_rows(*size), alpha=1.0).covariance.block_until_ready()
        if done % (100 if done <= 300 else 20) == 0:
            gc.collect()
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            mappings = len(Path("/proc/self/maps").read_text().splitlines())
            megabytes = pages * os.sysconf("SC_PAGE_SIZE") / 1e6
            print(f"{done} shapes: {megabytes:,.0f} MB, {mappings:,} mappings", flush=True)


CASES = {
    "fit": fit,
    "tall": partial(validate, 200, 10),
    "wide": partial(validate, 30, 50),
    "mapped": mapped,
    "training": training,
}


def _in_worker(name: str, root: Path) -> dict[str, float]:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command, environment["PYTHONPATH"] = [sys.executable, __file__, "--worker", name], str(root)
    return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; or shapes, alone")
    parser.add_argument("--baseline", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.cases == ["shapes"]:
        return shapes()
    if args.worker:
        jax.jit(jnp.negative)(1.0)  # starts the backend, which is no part of either time
        unit = _seconds(jax.jit(yardstick), _rows(200, 10))
        return print(json.dumps({"unit": unit} | CASES[args.cases[0]]()))
    roots = [Path(__file__).parents[1], *filter(None, [args.baseline])]
    print(f"JAX {jax.__version__}: medians, for " + ", then ".join(map(str, roots)))
    for name in args.cases or CASES:
        runs = [[_in_worker(name, root) for root in roots] for _ in range(args.repeats)]
        for label in list(runs[0][0])[1:]:
            cells = [
                f"{statistics.median(run[label] / run['unit'] for run in own):.2f} units "
                f"({statistics.median(run[label] for run in own):.2f} s)"
                for own in zip(*runs, strict=True)
            ]
            print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
