"""The layers' passes beside plain log-covariance pooling: `python -m benchmarks.layers`.

They are jitted, warm and in float32. The error is the gradient's, against the layer in float64.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gcvx
from gcvx.losses import StudentT
from gcvx.penalties import Sphericity

from .case import timed
from .first_call import plain_pool

SHAPES = (64, 128, 16), (32, 196, 64), (64, 16, 6)
LAYERS = {
    "StudentT(3), Sphericity(), 1.0": lambda: gcvx.nn.ScatterPool(StudentT(3), Sphericity(), 1.0),
    "the defaults": gcvx.nn.ScatterPool,
}


def features(shape: tuple[int, ...]) -> np.ndarray:
    """Correlated rows with heavy tails."""
    rng, q = np.random.default_rng(0), shape[-1]
    x = rng.standard_normal(shape) @ (np.eye(q) + 0.5 * rng.standard_normal((q, q)) / q**0.5)
    return (x / np.sqrt(rng.chisquare(5, (*shape[:-1], 1)) / 5)).astype(np.float32)


def gradient(pool: Callable[[Any], jax.Array]) -> Any:
    return jax.jit(jax.grad(lambda x: jnp.sum(jnp.sin(pool(x)))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--errors", action="store_true", help="also compare with float64")
    errors = parser.parse_args().errors
    print("| Batch | Layer | Gradient, ms | Over plain pooling's | Error |\n|---|---|--:|--:|--:|")
    for shape in SHAPES:
        x, plain = jnp.asarray(features(shape)), gradient(jax.vmap(plain_pool))
        for name, layer in LAYERS.items():
            own, error = gradient(layer()), np.nan
            rounds = [[timed(lambda: f(x), 0.2).seconds for f in (own, plain)] for _ in range(4)]  # noqa: B023
            if errors:
                found = np.asarray(own(x))
                with jax.enable_x64():
                    exact = np.asarray(own(np.asarray(x, float)))
                error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
            ours, theirs = np.min(rounds, axis=0)
            cells = " x ".join(map(str, shape)), name, f"{1e3 * ours:.3g}", f"{ours / theirs:.1f}"
            print("|", " | ".join([*cells, f"{error:.0e}"]), "|", flush=True)


if __name__ == "__main__":
    main()
