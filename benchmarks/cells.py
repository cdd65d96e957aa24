"""Bad cells, beside robustcov: `python -m benchmarks.cells [shapes clean power speed]`.

robustcov needs Python 3.12 or later. A bad cell lies so many of its column's deviations from 0,
on a random side.
"""

import itertools
import sys
import warnings
from typing import Any

import jax
import numpy as np

import gcvx
from gcvx.sklearn import OutlierDetector

from .case import timed
from .quality import table
from .quality_cases import Simulated
from .quality_peers import attempt, of, shape_error

MODELS, LAWS = ("factors", "blocks"), ("Gaussian", "t3")
SIZES = (190, 12), (48, 24), (32, 48)
SPOILT = (0.02, 8), (0.05, 5), (0.1, 3), (0.15, 4), (0.15, 8)


def spoilt(x: np.ndarray, scatter: np.ndarray, share: float, size: float, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    wrong = size * np.sqrt(scatter.diagonal()) * rng.choice([-1, 1], x.shape)
    return np.where(rng.random(x.shape) < share, wrong, x)


def _with_cells(x: np.ndarray) -> Any:
    return gcvx.estimate(x, cells=True).covariance


def _without(x: np.ndarray) -> Any:
    return gcvx.estimate(x).covariance


def shapes(repeats: int = 2) -> None:
    from robustcov import CellMCD, CellRCov

    peers = {"CellMCD": of(CellMCD()), "CellRCov": of(CellRCov())}
    ways, means = {"cells=True": _with_cells, "without": _without} | peers, {}
    for (n, q), law, (share, size) in itertools.product(SIZES, LAWS, SPOILT):
        errors = []
        for model, repeat in itertools.product(MODELS, range(repeats)):
            x, truth = Simulated(model, law, n, q).draw(repeat)
            x = spoilt(x, truth, share, size, repeat)
            errors.append([shape_error(attempt(way, x), truth) for way in ways.values()])
        means[f"{n} x {q}", law, f"{share:.0%} at {size}"] = np.mean(errors, axis=0)
    errors = np.array(list(means.values()))
    errors = np.c_[errors, best := np.fmin(*errors[:, 2:].T)]
    groups = {key: [key in case for case in means] for case in means for key in case}
    groups["all"] = [True] * len(means)
    rows = [[key, *(f"{e:.2f}" for e in errors[own].mean(axis=0))] for key, own in groups.items()]
    table("Mean shape error", ["", *ways, "the better peer"], rows)
    for case, own, theirs in zip(means, errors[:, 0], best, strict=True):
        if own > theirs:
            print("Lost:", *case, f"{own:.2f} against {theirs:.2f}")


def clean(repeats: int = 10) -> None:
    for law in LAWS:
        errors = []
        for size, model, repeat in itertools.product(SIZES, MODELS, range(repeats)):
            x, truth = Simulated(model, law, *size).draw(repeat)
            errors.append([shape_error(np.asarray(f(x)), truth) for f in (_with_cells, _without)])
        own, plain = np.transpose(errors)
        changed = f"{np.sum(own != plain)} of {len(own)} samples changed"
        print(f"Clean {law} rows: {own.mean() / plain.mean():.3f} times the error; {changed}")


def power(repeats: int = 6) -> None:
    """New rows with one column shifted by 5 deviations, and new rows as they are."""
    for law, n, q in ("Gaussian", 190, 12), ("Gaussian", 500, 30), ("t3", 190, 12):
        found = []
        for repeat in range(repeats):
            x, truth = Simulated("factors", law, n, q).draw(repeat, 600)
            shifted = x[n:] + 5 * np.diag(np.sqrt(truth.diagonal()))[np.arange(600) % q]
            dirty = spoilt(x[:n], truth, 0.05, 8, repeat)
            detectors = [OutlierDetector().fit(x[:n]), OutlierDetector().fit(dirty)]
            detectors.append(OutlierDetector(cells=False).fit(dirty))
            found.append([[np.mean(d.predict(y) < 0) for d in detectors] for y in (shifted, x[n:])])
        names = "clean reference", "5% of its cells bad", "the same with cells=False"
        for name, (hits, alarms) in zip(names, np.mean(found, axis=0).T, strict=True):
            print(f"{law}, {n} x {q}, {name}: power {hits:.3f}, false alarms {alarms:.3f}")


def speed() -> None:
    from robustcov import CellMCD

    samples = [
        spoilt(*Simulated("factors", "t3", n, 20).draw(0), 0.05, 8, 0) for n in (1000, 10000)
    ]
    for x in samples:
        _with_cells(x)
    small, large = (timed(lambda: _with_cells(x), 1.0).seconds for x in samples)  # noqa: B023
    theirs = timed(lambda: CellMCD().fit(samples[0]).covariance_, 1.0).seconds
    print(f"1,000 x 20: {small:.2g} s; CellMCD takes {theirs / small:.1f} times as long")
    print(f"10,000 x 20: {large / small:.1f} times as long as 1,000")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (shapes, clean, power, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
