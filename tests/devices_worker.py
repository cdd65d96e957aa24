"""Runs the same calls on several devices. One output path: 4 devices. Two: 2 processes of 2."""

import fcntl
import json
import socket
import struct
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import gcvx


def answers(mesh):
    rng = np.random.default_rng(0)
    wide, tall, batch = (rng.standard_t(3, shape) for shape in [(9, 14), (31, 3), (5, 20, 3)])
    rows = whole = rng.standard_t(3, (40, 3))
    if mesh is not None:
        by_rows = NamedSharding(mesh, PartitionSpec(mesh.axis_names[0]))
        rows = jax.make_array_from_callback(whole.shape, by_rows, lambda index: whole[index])
    found = {
        "wide folds": gcvx.cross_validate(wide, alphas=[20.0], mesh=mesh).row_scores,
        "tall folds": gcvx.cross_validate(tall, alphas=[1.0], mesh=mesh).row_scores,
        "gradient": jax.jit(
            jax.grad(lambda a: gcvx.cross_validate(wide, alphas=a, center=0.0, mesh=mesh).scores[0])
        )(np.array([20.0])),
        "batch": gcvx.fit(batch, mesh=mesh).covariance,
        "sharded rows": gcvx.fit(rows).covariance,
        "sharded rows under jit": jax.jit(lambda x: gcvx.fit(x, center=0.0).covariance)(rows),
    }
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def work(output, rank):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4 if rank is None else 2)
    if rank is not None:
        address = "127.0.0.1:12355"
        jax.distributed.initialize(
            address,
            2,
            rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    mesh = jax.make_mesh((4,), ("devices",), axis_types=(jax.sharding.AxisType.Explicit,))
    Path(output).write_text(json.dumps(answers(mesh)))


def launch(outputs):
    """Inside a fresh network namespace, bring loopback up and start the two processes."""
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en"))] == []
    socket.sethostname("localhost")
    set_flags, up = 0x8914, 0x41
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_flags, struct.pack("16sH22x", b"lo", up))
    command = [sys.executable, "-m", "tests.devices_worker", "--rank"]
    workers = [subprocess.Popen([*command, str(i), output]) for i, output in enumerate(outputs)]
    try:
        return max(abs(worker.wait(800)) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    if sys.argv[1] == "--rank":
        work(sys.argv[3], int(sys.argv[2]))
    elif len(sys.argv) == 2:
        work(sys.argv[1], None)
    else:
        sys.exit(launch(sys.argv[1:]))
