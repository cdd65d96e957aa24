"""Structured fits and layers: `python -m benchmarks.structures [speed] [p300] [windows]`.

The last two read real data from the folder that `GCVX_DATA` names.
"""

import argparse
import os
import resource
import statistics
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg

import gcvx
from gcvx.structures import Kronecker

DATA = Path(os.environ.get("GCVX_DATA") or Path(__file__).parents[2] / "shared" / "data")


def _whitener(scatter: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(scatter))


def _shape(scatter: np.ndarray) -> np.ndarray:
    return scatter / np.exp(np.linalg.slogdet(scatter)[1] / len(scatter))


def alternation(x: np.ndarray, sweeps: int) -> tuple[np.ndarray, np.ndarray]:
    """Tyler's estimate for centred matrices x of shape (n, a, b), one factor at a time.

    Both factors have determinant 1.
    """
    b, left = x.shape[2], np.eye(x.shape[1])
    lengths = np.linalg.norm(x.reshape(len(x), -1), axis=1)
    half = x
    for _ in range(sweeps):
        rows = (half / lengths[:, None, None]).reshape(-1, b)
        second = rows.T @ rows.conj()
        turned = (x.reshape(-1, b) @ _whitener(second).T).reshape(x.shape)
        grams = turned @ turned.conj().mT
        distances = np.einsum("nij,ji->n", grams, left.conj().T @ left).real
        first = np.einsum("nij,n->ij", grams, 1 / distances)
        left = _whitener(first)
        lengths = np.sqrt(np.einsum("nij,ji->n", grams, left.conj().T @ left).real)
        half = left @ x
    return _shape(first), _shape(second)


def _error(found: Any, exact: Any) -> float:
    """The geodesic distance between the shapes of two Kronecker products."""
    logs = [np.log(scipy.linalg.eigvalsh(f, e)) for f, e in zip(found, exact, strict=True)]
    return float(np.sqrt(len(logs[0]) * len(logs[1]) * (logs[0].var() + logs[1].var())))


def speed(n: int = 100, a: int = 64, b: int = 256) -> None:
    """t3 rows with AR(0.7) and AR(0.9) factors, about a known centre."""
    rng = np.random.default_rng(0)
    left, right = (
        np.linalg.cholesky(scipy.linalg.toeplitz(rate ** np.arange(size)))
        for rate, size in ((0.7, a), (0.9, b))
    )
    x = left @ rng.standard_normal((n, a, b)) @ right.T / np.sqrt(rng.chisquare(3, (n, 1, 1)) / 3)

    def ours() -> Any:
        found = gcvx.fit(x.reshape(n, -1), center=0.0, structure=Kronecker(a, b))
        return jax.block_until_ready(found.factors)

    def seconds(function: Any) -> float:
        # The other library's threads spin for a while after a call.
        time.sleep(0.3)
        start = time.perf_counter()
        function()
        return time.perf_counter() - start

    first = seconds(ours)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    exact = alternation(x, 30)
    error = _error(ours(), exact)
    errors = ((k, _error(alternation(x, k), exact)) for k in range(1, 30))
    sweeps, theirs = next((k, e) for k, e in errors if e <= max(error, 1e-11))
    times = [(seconds(ours), seconds(lambda: alternation(x, sweeps))) for _ in range(9)]
    warm, plain = map(statistics.median, zip(*times, strict=True))
    print(f"JAX {jax.__version__}, {n} rows of {a} x {b}")
    print(f"gcvx: {warm:.3f} s, error {error:.1e}; first call {first:.1f} s, peak {peak:.2f} GB")
    print(f"NumPy: {plain:.3f} s, error {theirs:.1e} after {sweeps} sweeps")
    print(f"NumPy, one sweep fewer: error {_error(alternation(x, sweeps - 1), exact):.1e}")


def block_aucs(x: np.ndarray, y: np.ndarray, precision: Any, size: int = 96) -> list[float]:
    """LDA trained on each block of trials and tested on the rest. `precision` takes residuals."""
    from sklearn.metrics import roc_auc_score

    rows, targets, found = x.reshape(len(x), -1).astype(float), y == y.max(), []
    for block in range(len(x) // size):
        train = np.arange(len(x)) // size == block
        means = np.array([rows[train & (targets == k)].mean(axis=0) for k in (False, True)])
        residuals = (rows - means[targets.astype(int)])[train]
        scores = rows[~train] @ (np.asarray(precision(residuals)) @ (means[1] - means[0]))
        found.append(roc_auc_score(targets[~train], scores))
    return found


def p300() -> None:
    from sklearn.covariance import LedoitWolf

    data = np.load(DATA / "p300.npz")
    options: Any = {"center": 0.0, "structure": Kronecker(*data["x"].shape[1:])}
    for name, precision in {
        "LedoitWolf": lambda r: LedoitWolf(assume_centered=True).fit(r).precision_,
        'no structure, alpha="auto"': lambda r: gcvx.fit(r, alpha="auto", center=0.0).precision,
        "Kronecker, no penalty": lambda r: gcvx.fit(r, **options).precision,
        "Kronecker, 5 folds": lambda r: gcvx.cross_validate(r, folds=5, **options).fit.precision,
        'Kronecker, alpha="auto"': lambda r: gcvx.fit(r, alpha="auto", **options).precision,
    }.items():
        print(
            f"| {name} | {np.mean(block_aucs(data['x'], data['y'], precision)):.3f} |", flush=True
        )


def windows() -> None:
    """`ScatterPool` with alpha by rule on every window of 8 to 32 rows, as one masked batch."""
    rows = np.loadtxt(DATA / "eeg.csv", np.float32, delimiter=",", skiprows=1)
    cuts = np.array([(start, n) for n in range(8, 33) for start in range(len(rows) - n + 1)])
    x, mask = rows[(cuts[:, :1] + np.arange(32)) % len(rows)], np.arange(32) < cuts[:, 1:]
    for loss in (gcvx.losses.StudentT(4), gcvx.losses.Tyler()):
        pool = gcvx.nn.ScatterPool(loss, gcvx.penalties.Sphericity(), "auto")
        converged = np.sum(np.asarray(pool.with_status(x, mask)[1]) == gcvx.Status.CONVERGED)
        print(f"{type(loss).__name__}: {converged:,} of {len(x):,} converge", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["speed", "p300"])
    jax.config.update("jax_enable_x64", True)
    for case in parser.parse_args().cases:
        {"speed": speed, "p300": p300, "windows": windows}[case]()
