"""Benchmark cases for leave-one-out with n near q, for batches of small problems, and for pairs."""

import functools
from typing import Any

import jax
import numpy as np

import gcvx
from gcvx.penalties import Sphericity

from . import peers, reference
from .case import Case, Timed, data_folder

# The peers, and the fits that leave a row out, have one target for all folds.
_PAPER = {"penalty": Sphericity()}


def _rows(n: int, q: int, seed: int = 0) -> np.ndarray:
    return reference.cauchy_sample(seed, n, q, 3.0)[0]


def _by_fits(x: np.ndarray, alphas: Any, center: Any, count: int) -> np.ndarray:
    """The default scores of the first rows, from fits that leave each out."""
    scores = []
    for i, row in enumerate(x[:count]):
        fits = gcvx.path(x, alphas=alphas, center=center, weights=np.arange(len(x)) != i, **_PAPER)
        z = row - np.asarray(fits.location)
        s = np.sum(z.conj() * np.linalg.solve(fits.scatter, z[..., None])[..., 0], axis=1).real
        scores.append(len(row) * np.log(s) + np.linalg.slogdet(fits.scatter)[1])
    return np.transpose(scores)


def _default(title: str, x: np.ndarray, center: Any, mapped: bool = False) -> Case:
    """Default cross-validation. The error is the largest in the scores of three rows."""
    validate = functools.partial(gcvx.cross_validate, center=center, progress=False, **_PAPER)
    validate = jax.jit(jax.vmap(validate)) if mapped else validate
    stack = x.reshape(-1, *x.shape[-2:])
    alphas = functools.cache(lambda: np.reshape(validate(x).alphas, (len(stack), -1)))
    expected = functools.cache(lambda: _by_fits(stack[0], alphas()[0], center, 3))

    def error(answer: Any) -> float:
        if answer is None:
            return 0.0
        first = np.reshape(answer, (*alphas().shape, -1))[0, :, :3]
        return float(np.max(np.abs(first - expected())))

    def sketch() -> Timed | None:
        # It knows only the centre 0, so beside another centre its answer is not compared.
        found = peers.sketch(stack, alphas(), True)
        return found and (found if center == 0 else found._replace(answer=None))

    others = {} if np.iscomplexobj(x) else {"sketch": sketch}
    return Case(title, lambda: validate(x).row_scores, error, others)


def exact(n: int, center: Any = 0.0) -> Case:
    title = f"Default leave-one-out, {n} x 100" + ", known centre" * (center == 0)
    return _default(title, _rows(n, 100), center)


def small_batch(mapped: bool = False) -> Case:
    x = np.stack([_rows(18, 9, seed) for seed in range(64)])
    return _default("64 of 18 x 9, known centre" + ", jit(vmap)" * mapped, x, 0.0, mapped)


def radar() -> Case:
    x = np.loadtxt(data_folder() / "uavsar_complex.csv", delimiter=",", skiprows=1)
    x = (x[:, ::2] + 1j * x[:, 1::2])[: 64 * 16].reshape(64, 16, 8)
    return _default("64 radar windows of 16 x 8 complex, known centre", x, 0.0)


def eeg() -> Case:
    x = np.loadtxt(data_folder() / "eeg.csv", delimiter=",", skiprows=1)
    case = _default("40 EEG windows of 32 x 16", x[:, ::4].reshape(40, 32, 16), "spatial_median")
    case.peers.clear()
    return case


def one_step(n: int, q: int) -> Case:
    """The error is the largest, over the alphas, in the mean score of 12 rows (3 for large n)."""
    x, count = _rows(n, q), 12 if n < 500 else 3
    alphas = q * q / n * np.geomspace(0.3, 300, 18)
    expected = functools.cache(lambda: _by_fits(x, alphas, 0.0, count))

    def run() -> jax.Array:
        return gcvx.cross_validate(
            x, alphas=alphas, center=0.0, approximate=True, **_PAPER
        ).row_scores

    def error(answer: Any) -> float:
        return float(np.abs(np.mean(np.reshape(answer, (18, n))[:, :count] - expected(), 1)).max())

    others = {"sketch": lambda: peers.sketch(x[None], alphas[None], False)}
    return Case(f"One-step leave-one-out, {n} x {q}", run, error, others, accuracy=0.05)


def pairs(n: int) -> Case:
    """The error is |G| on the differences written out: all, or a million random ones."""
    x = _rows(n, 20)
    i, j = np.triu_indices(n, 1) if n <= 1000 else np.random.default_rng(0).choice(n, (2, 10**6))

    def error(scatter: Any) -> float:
        z = (x[i] - x[j])[i != j] @ np.linalg.inv(np.linalg.cholesky(scatter)).T
        return float(np.linalg.norm(20 * (z.T / np.sum(z * z, 1)) @ z / len(z) - np.eye(20)))

    title, accuracy = f"Tyler fit to the pairs of {n:,} x 20", 1e-7 if n <= 1000 else 0.05
    return Case(title, lambda: gcvx.fit(x, center="pairs").scatter, error, accuracy=accuracy)
