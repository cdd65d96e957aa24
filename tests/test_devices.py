"""Lowering for a GPU, and the same answers on many devices and processes."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import gcvx
from benchmarks import h100, reference
from gcvx._base import lapack
from gcvx._run import resources
from gcvx._run.resources import Resources, check_resources

from . import meshes_worker
from .devices_worker import answers
from .helpers import distance, sample

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(("n", "q"), [(8, 12), (30, 4)])
@pytest.mark.parametrize(
    "function",
    [lambda x: gcvx.fit(x, alpha=1.0).covariance, lambda x: gcvx.cross_validate(x).fit.covariance],
    ids=["fit", "cross_validate"],
)
def test_it_lowers_for_cuda_with_no_callback_and_full_precision(function, n, q):
    rows = jax.ShapeDtypeStruct((n, q), np.float32)
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(rows).mlir_module()
    assert "callback" not in text.replace("no_callback", "")
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.slow
@pytest.mark.skipif(not h100.is_available(), reason="needs JAX's CUDA plugin")
@pytest.mark.parametrize("case", h100.CASES)
def test_on_an_h100_the_library_calls_do_not_grow_with_the_batch_or_the_folds(case):
    environment = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"}
    command = [sys.executable, "-m", "benchmarks.h100", case]
    few, many = json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))["counts"]
    assert 0 < many["calls"] <= few["calls"]
    assert many["waits"] <= few["waits"]


@pytest.mark.parametrize("name", ["_eigh", "_svd"])
def test_off_the_cpu_no_nan_reaches_an_iterative_decomposition(name):
    def checked(a):
        assert np.isfinite(a).all()
        return getattr(lapack, name)(a)

    stack = np.stack([np.diag([1.0, 2]), np.full((2, 2), np.nan)])
    plain = getattr(lapack, name)(stack[0])
    for found, expected in zip(lapack._finite_only(checked)(stack), plain, strict=True):
        np.testing.assert_allclose(found[0], expected)
        assert np.isnan(found[1]).all()


def test_the_plan_follows_the_device_of_the_arrays(monkeypatch):
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 80e9})
    assert Resources().on(jax.device_put(1.0, jax.devices("cpu")[0])).on_cpu
    monkeypatch.setattr(resources, "device_of", lambda _: card)
    room = check_resources(None, None).on(None)
    assert (room.on_cpu, room.memory, room.width(1e6)) == (False, 20e9, 20_000)
    assert check_resources(5e6, None).on(None).width(1e6) == 5


@pytest.mark.parametrize("platform", ["cpu", pytest.param("gpu", marks=pytest.mark.gpu)])
@pytest.mark.parametrize(("n", "q"), [(30, 50), (200, 5)])
def test_each_device_agrees_with_the_baseline(n, q, platform):
    x, penalty = sample(0, n, q), gcvx.penalties.Sphericity()
    with jax.default_device(jax.devices(platform)[0]):
        cv = gcvx.cross_validate(x.astype(np.float32), penalty=penalty, alphas=[64.0], center=0.0)
    b, _ = reference.fit(x, reference.tyler(), "exp_pi1", 64.0)
    assert distance(cv.fit.scatter, b @ b.T) < 1e-3
    expected = reference.cross_validate(x, reference.tyler(), "exp_pi1", [64.0])
    np.testing.assert_allclose(cv.scores, expected, rtol=1e-4)


def check_worker(command, outputs):
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr[-3000:]
    expected = answers(None)
    for output in outputs:
        found = json.loads(output.read_text())
        assert found.keys() == expected.keys()
        for name, value in expected.items():
            np.testing.assert_allclose(found[name], value, rtol=1e-7, atol=1e-7, err_msg=name)


@pytest.mark.slow
def test_four_devices_equal_one(tmp_path):
    output = tmp_path / "answers.json"
    check_worker([sys.executable, "-m", "tests.devices_worker", output], [output])


@pytest.mark.slow
def test_two_processes_equal_one(tmp_path):
    # A network namespace with only loopback confines every socket, the collectives' own included.
    isolate = ["unshare", "--net", "--uts", *(["--map-root-user"] if os.getuid() else [])]
    if not shutil.which("unshare") or subprocess.run([*isolate, "true"], check=False).returncode:
        pytest.skip("needs a private network namespace")
    outputs = [tmp_path / f"{rank}.json" for rank in range(2)]
    check_worker([*isolate, sys.executable, "-m", "tests.devices_worker", *outputs], outputs)


@pytest.mark.slow
@pytest.mark.parametrize("use", meshes_worker.USES)
def test_values_and_gradients_when_sharded_under_a_mesh_and_in_shard_map(use):
    command = [sys.executable, "-m", "tests.meshes_worker", use]
    errors = json.loads(subprocess.check_output(command, cwd=ROOT))
    assert len(errors) == 4 and max(errors.values()) < 1e-6
