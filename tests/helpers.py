"""Data and independent yardsticks that the tests share."""

import contextlib
import os
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg

from gcvx import penalties

SHARED = Path(os.environ.get("GCVX_DATA") or Path(__file__).parents[2] / "shared" / "data")

# By their names in benchmarks/reference.py.
PENALTIES = {
    "Pi0": penalties.SymmetricKL,
    "Pi1": penalties.KL,
    "Pi2": penalties.Geodesic,
    "pi0": penalties.LogCondition,
    "pi1": penalties.LogSphericity,
    "pi2": penalties.GeodesicShape,
    "exp_pi1": penalties.Sphericity,
}


def shared_file(name):
    if not (SHARED / name).exists():
        pytest.skip(f"needs {name}, which is not distributed with the project; see GCVX_DATA")
    return SHARED / name


def shared_data(name):
    return np.loadtxt(shared_file(name), delimiter=",", skiprows=1)


@contextlib.contextmanager
def compilations():
    """The list of programs that are lowered meanwhile, whether or not a cache then has them."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def normal(rng, shape, is_complex=False):
    x = rng.standard_normal(shape)
    return (x + 1j * rng.standard_normal(shape)) / np.sqrt(2) if is_complex else x


def random_factor(rng, q, is_complex=False):
    return scipy.linalg.expm(normal(rng, (q, q), is_complex) * 0.7 / np.sqrt(q))


def random_scatter(rng, q, is_complex=False):
    b = random_factor(rng, q, is_complex)
    return b @ b.conj().T


def random_generator(rng, q, is_complex=False):
    a = normal(rng, (q, q), is_complex)
    return (a + a.conj().T) / 2


def sample(seed, n, q, df=4.0, is_complex=False):
    """Correlated t rows about 0."""
    rng = np.random.default_rng(seed)
    x = normal(rng, (n, q), is_complex) @ random_factor(rng, q, is_complex).T
    return x / np.sqrt(rng.chisquare(df, (n, 1)) / df)


def _log_ratios(a, b):
    a, b = (np.asarray(m) * np.float64(1) for m in (a, b))
    scale = np.sqrt(np.outer(b.diagonal().real, b.diagonal().real))
    return np.log(scipy.linalg.eigvalsh(a / scale, b / scale))


def distance(a, b):
    """The geodesic distance, by SciPy."""
    return np.linalg.norm(_log_ratios(a, b))


def shape_distance(a, b):
    logs = _log_ratios(a, b)
    return np.linalg.norm(logs - logs.mean())
