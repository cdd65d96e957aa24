"""The default layers' gradients beside plain ones: `python -m benchmarks.layers`.

They are in float32, under the caller's `jit`. Compiling includes tracing, and kernels are XLA's
fusions. The error is the gradient's, against the layer in float64.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import gcvx

from . import bare_layer
from .case import timed
from .first_call import plain_pool

SHAPES = (64, 128, 16), (32, 196, 64), (48, 150, 24), (8, 784, 128)


def features(shape: tuple[int, ...]) -> np.ndarray:
    """Correlated rows with heavy tails."""
    rng, q = np.random.default_rng(0), shape[-1]
    x = rng.standard_normal(shape) @ (np.eye(q) + 0.5 * rng.standard_normal((q, q)) / q**0.5)
    return (x / np.sqrt(rng.chisquare(5, (*shape[:-1], 1)) / 5)).astype(np.float32)


def gradient(pool: Callable[[Any], jax.Array]) -> Any:
    return jax.jit(jax.grad(lambda x: jnp.sum(jnp.sin(pool(x)))))


def plain_whiten(x: jax.Array) -> jax.Array:
    values, vectors = jnp.linalg.eigh(jnp.cov(x.T) + 1e-3 * jnp.eye(x.shape[1]))
    return (x - x.mean(0)[None]) @ (vectors * values[None] ** -0.5) @ vectors.T


def running_whiten(x: jax.Array) -> jax.Array:
    layer, state = eqx.nn.make_with_state(gcvx.nn.RunningWhiten)(x.shape[-1], dtype=x.dtype)
    # A state that the compiler cannot see to be the first.
    return layer(x, jax.lax.optimization_barrier(state))[0]


LAYERS = {
    "ScatterPool": (gcvx.nn.ScatterPool(), jax.vmap(plain_pool)),
    "Whiten": (gcvx.nn.Whiten(), jax.vmap(plain_whiten)),
    "RunningWhiten": (running_whiten, lambda x: plain_whiten(x.reshape(-1, x.shape[-1]))),
}


def compiled(layer: Any, x: jax.Array) -> tuple[Any, float]:
    """With the seconds that it took from empty caches."""
    jax.clear_caches()
    start = time.perf_counter()
    return gradient(layer).lower(x).compile(), time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--errors", action="store_true", help="also compare with float64")
    errors = parser.parse_args().errors
    print("| Layer | Batch | Kernels | Compiling, s | Over bare | ms | Over plain | Error |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for shape in SHAPES:
        x = jnp.asarray(features(shape))
        bare = min(compiled(jax.vmap(bare_layer.pool), x)[1] for _ in range(2))
        for name, (layer, usual) in LAYERS.items():
            own, seconds = min((compiled(layer, x) for _ in range(2)), key=lambda pair: pair[1])
            plain, error = compiled(usual, x)[0], np.nan
            rounds = [[timed(lambda: f(x), 0.2).seconds for f in (own, plain)] for _ in range(4)]  # noqa: B023
            if errors:
                with jax.enable_x64():
                    exact = np.asarray(gradient(layer)(np.asarray(x, float)))
                error = np.linalg.norm(np.asarray(own(x)) - exact) / np.linalg.norm(exact)
            ours, theirs = np.min(rounds, axis=0)
            cells = name, " x ".join(map(str, shape)), own.as_text().count(" fusion(")
            figures = seconds, seconds / bare, 1e3 * ours, ours / theirs
            print(
                "",
                *cells,
                *(f"{a:.1f}" for a in figures),
                f"{error:.0e}",
                "",
                sep=" | ",
                flush=True,
            )


if __name__ == "__main__":
    main()
