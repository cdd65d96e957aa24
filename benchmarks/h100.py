"""Compile for an NVIDIA H100 without having one: `python -m benchmarks.h100 [CASE ...]`.

It needs JAX's CUDA plugin and `ptxas`. It counts calls and waits, and times nothing.
"""

import collections
import importlib.util
import json
import os
import re
import sys
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import gcvx
from gcvx._run import resources

# The card's public specifications, in XLA's format.
_H100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  core_count: 132  fpus_per_core: 128
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000  l2_cache_size: 52428800  clock_rate_ghz: 1.98
  device_memory_size: 84978434048  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  cuda_compute_capability { major: 9 }
}
platform_name: "CUDA"
dnn_version_info { major: 9 minor: 10 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""


def is_available() -> bool:
    return any(importlib.util.find_spec(f"jax_cuda{v}_plugin") for v in (12, 13))


def compiled(function: Callable[..., Any], *shapes: tuple[int, ...]) -> str:
    """The optimised program, for arguments in float64."""
    device = topologies.get_topology_desc(
        "", "cuda", target_config=_H100, topology="1x1x1"
    ).devices[0]
    there = jax.sharding.SingleDeviceSharding(device)
    arguments = [jax.ShapeDtypeStruct(shape, np.float64, sharding=there) for shape in shapes]
    # It cannot be made the default device, as nothing can run on it.
    with jax.enable_x64(), mock.patch.object(resources, "device_of", lambda _: device):
        return jax.jit(function).lower(*arguments).compile().as_text()


def counts(program: str) -> dict[str, int]:
    """The places that call cuSOLVER or cuBLAS's solver, and those at which the host waits.

    A loop of known length counts as that many copies of its body, and any other as one. So does an
    LU of non-square matrices, which jaxlib takes one at a time.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", program, re.M | re.S))

    def total(name: str) -> collections.Counter[str]:
        found: collections.Counter[str] = collections.Counter()
        for line in bodies[name].splitlines():
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            if re.search(r'custom_call_target="(cusolver|__cublas\$triangular)', line):
                lu = re.search(r"= \(\w+\[([\d,]+)\].*getrf", line)
                *batch, rows, columns = map(int, lu[1].split(",")) if lu else (0, 0)
                found["calls"] += int(np.prod(batch)) if rows != columns else 1
            found["waits"] += " conditional(" in line or (" while(" in line and not trips)
            called = re.findall(
                r"(?:body|_computations?|to_apply)=\{?(%[^ ,}]+(?:, %[^ ,}]+)*)", line
            )
            for inner in re.findall(r"%([^ ,]+)", " ".join(called)):
                for key, count in total(inner).items():
                    found[key] += count * (int(trips[1]) if trips else 1)
        return found

    return dict(total(re.search(r"^ENTRY %(\S+)", program, re.M)[1]))


def _layer_gradient(x: jax.Array) -> jax.Array:
    pool = gcvx.nn.ScatterPool()
    return eqx.filter_grad(lambda x: jnp.sum(jax.vmap(pool)(x)))(x)


def _scores(x: jax.Array, **options: Any) -> jax.Array:
    return gcvx.cross_validate(x, **options).scores


_PAPER = partial(
    _scores, penalty=gcvx.penalties.Sphericity(), alphas=2.0 ** np.arange(1, 16), center=0.0
)
# Each with a small shape, and one with more problems or more folds.
CASES = {
    "fit": (lambda x: gcvx.fit(x, alpha=1.0).covariance, (4, 40, 5), (400, 40, 5)),
    "the paper's experiment": (_PAPER, (30, 50), (16, 45, 50)),
    "default cross_validate": (_scores, (4, 18, 9), (64, 24, 9)),
    "a layer's gradient": (_layer_gradient, (4, 32, 8), (400, 32, 8)),
}


def main() -> None:
    # Without these the plugin would look for a card, and for the libraries that run on one.
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()
    for name in [a for a in sys.argv[1:] if a in CASES] or CASES:
        function, *shapes = CASES[name]
        found = [counts(compiled(function, shape)) for shape in shapes]
        print(json.dumps({"case": name, "shapes": shapes, "counts": found}), flush=True)


if __name__ == "__main__":
    main()
