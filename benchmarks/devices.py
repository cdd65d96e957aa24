"""Whatever device is present beside the CPU: `python -m benchmarks.devices`.

Times are warm. The last column is the largest difference between the two devices' answers,
relative to the largest answer.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import gcvx

from . import layers, reference
from .case import timed
from .estimation import PAPER, TOL


def _partial_newton(x: jax.Array) -> jax.Array:
    solver = gcvx.solvers.PartialNewton()
    return gcvx.cross_validate(x, **PAPER, center=0.0, tol=TOL, solver=solver).scores


CASES: dict[str, tuple[Callable[[jax.Array], jax.Array], np.ndarray]] = {
    "64 default cross-validations of 18 x 9": (
        lambda x: gcvx.cross_validate(x).scores.min(axis=-1),
        np.stack([reference.cauchy_sample(seed, 18, 9, 3)[0] for seed in range(64)]),
    ),
    "The gradient of ScatterPool(), 32 x 196 x 64, float32": (
        layers.gradient(lambda x: gcvx.nn.ScatterPool()(x)),
        layers.features((32, 196, 64)),
    ),
    "The paper's experiment by PartialNewton()": (_partial_newton, reference.cauchy_sample(0)[0]),
}


def measure(call: Callable[[jax.Array], jax.Array], x: np.ndarray, device: Any) -> tuple[Any, ...]:
    """The answer, the warm seconds, and those of compiling."""
    with jax.default_device(device):
        rows, start = jax.device_put(x, device), time.perf_counter()
        jax.block_until_ready(call(rows))
        first, (answer, warm) = time.perf_counter() - start, timed(lambda: call(rows), 1.0)
    return np.asarray(answer), warm, max(first - warm, 0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    cpu, own = jax.devices("cpu")[0], jax.devices()[0]
    print(f"| Case | CPU, s | {own.device_kind}, s | Speed-up | Compiling, s | Difference |")
    print("|---|--:|--:|--:|--:|--:|")
    for title, case in CASES.items():
        expected, before, _ = found = measure(*case, cpu)
        answer, seconds, compiling = found if own == cpu else measure(*case, own)
        difference = np.abs(answer - expected).max() / np.abs(expected).max()
        cells = f"{before:.3g} | {seconds:.3g} | {before / seconds:.1f} | {compiling:.0f}"
        print(f"| {title} | {cells} | {difference:.0e} |", flush=True)
