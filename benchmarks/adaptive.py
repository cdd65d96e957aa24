"""Speed and memory of `estimate`, trimming and gaps: `python -m benchmarks.adaptive [CASE ...]`.

Each case runs in a fresh process.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from sklearn.covariance import MinCovDet, ledoit_wolf
from threadpoolctl import threadpool_limits

import gcvx
from gcvx.losses import StudentT
from gcvx.penalties import KL
from gcvx.sklearn import AdaptiveCovariance, OutlierDetector

from .case import geodesic_distance, timed
from .quality_cases import DATA, Simulated
from .quality_peers import prototypes, qis


def _rows(n: int, q: int, seed: int = 0) -> np.ndarray:
    return Simulated("factors", "t3", n, q).draw(seed)[0]


def _once(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def _warm(function: Callable[[], Any]) -> float:
    function()
    return timed(function, 2.0).seconds


def _beside(
    title: str, own: float, name: str, peer: Callable[[], Any] | None, times: int = 1
) -> None:
    if peer is None:
        return print(f"{title}: {own:.3g} s")
    # The peer gets the better of one BLAS thread and all.
    with threadpool_limits(1):
        seconds = timed(peer, 2.0).seconds
    seconds = times * min(seconds, timed(peer, 2.0).seconds)
    print(f"{title}: {own:.3g} s; {name} {seconds:.3g} s, {seconds / own:.1f} times as long")


def _peak() -> str:
    return f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"


def _spoilt(n: int, q: int, share: float = 0.03, value: float = 30.0) -> np.ndarray:
    return np.where(np.random.default_rng(0).random((n, q)) < share, value, _rows(n, q))


def _first(title: str, function: Callable[[np.ndarray], Any], x: np.ndarray) -> None:
    own, theirs = _once(lambda: function(x)), _once(lambda: MinCovDet(random_state=0).fit(x).dist_)
    print(f"First {title}, 1,100 x 13: {own:.2g} s, {own / theirs:.2f} times MinCovDet's time")


def first() -> None:
    _first("AdaptiveCovariance", lambda x: AdaptiveCovariance().fit(x).location_, _rows(1100, 13))


def first_detector() -> None:
    _first("OutlierDetector", lambda x: OutlierDetector().fit(x).predict(x + 1), _spoilt(1100, 13))


def command() -> None:
    def seconds(*words: str) -> float:
        with tempfile.TemporaryDirectory() as cache:
            options: Any = {"env": os.environ | {"XDG_CACHE_HOME": cache}, "capture_output": True}
            return _once(
                lambda: subprocess.run([sys.executable, *words], check=True, **options).returncode
            )

    if (path := DATA / "topgear.csv").exists():
        base = min(seconds("-c", "import gcvx") for _ in range(2))
        for more in ["--drop-missing", "rows"], ["--missing", "use"]:
            own = seconds("-m", "gcvx", "outliers", str(path), *more)
            print(
                "gcvx outliers topgear.csv", *more, f"takes {own - base:.2f} s more than the import"
            )


def windows() -> None:
    batch = np.stack([_rows(100, 16, seed) for seed in range(150)])
    own, theirs = map(
        _warm, (lambda: gcvx.estimate(batch).covariance, lambda: [*map(ledoit_wolf, batch)])
    )
    print(f"150 of 100 x 16: {own:.3g} s, {own / theirs:.1f} times as long as ledoit_wolf")


def scaling() -> None:
    """Time and NumPy's peak memory for ten times the rows, or the columns of a wide table."""

    def cost(n: int, q: int, value: float, **options: Any) -> np.ndarray:
        x = _spoilt(n, q, 0.02, value)
        seconds = _once(lambda: gcvx.estimate(x, **options).logdet)
        tracemalloc.start()
        gcvx.estimate(x, **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, peak / 1e6])

    cost(50, 5, 0.0)
    kinds = [
        (0.0, {}),
        (30.0, {"trim": 0.4}),
        (30.0, {"cells": True}),
        (np.nan, {"missing": "use"}),
    ]
    for sizes in [(10_000, 10), (100_000, 10)], [(50, 1000), (50, 10_000)]:
        for value, options in kinds:
            small, large = (cost(*size, value, **options) for size in sizes)
            print(
                sizes[1],
                options,
                "{:.2g} s, {:.0f} MB: {:.1f} and {:.1f} times".format(*large, *large / small),
            )


def large() -> None:
    for n, q in (1500, 240), (1000, 1000):
        x = _rows(n, q)
        own = _warm(lambda: gcvx.estimate(x).covariance)  # noqa: B023
        theirs = timed(lambda: qis(x), 1.0).seconds  # noqa: B023
        print(f"{n} x {q}: {own:.3g} s, {own / theirs:.1f} times as long as QIS")


def _dirty(n: int, q: int) -> np.ndarray:
    return _rows(n, q) + 10 * (np.arange(n) < n // 10)[:, None]


def _detector(x: np.ndarray) -> float:
    return _warm(lambda: OutlierDetector().fit(x).pvalues_)


def trimmed() -> None:
    own = _detector(x := _dirty(1000, 20))
    _beside(
        "Detector, 1,000 x 20", own, "MinCovDet", lambda: MinCovDet(random_state=0).fit(x).dist_
    )


def tall() -> None:
    middle, large = (_detector(_dirty(n, 10)) for n in (100_000, 1_000_000))
    print(f"100,000 x 10: {middle:.2g} s; 1,000,000: {large / middle:.1f} times that, {_peak()}")


def _t_fit(x: np.ndarray, **options: Any) -> Any:
    return gcvx.fit(x, StudentT(4), KL(), 0.1, center=0.0, missing="use", **options).scatter


def gaps() -> None:
    x = np.where(np.random.default_rng(0).random((200, 20)) < 0.3, np.nan, _rows(200, 20))
    own, exact = _warm(lambda: _t_fit(x)), _t_fit(x, tol=1e-13)
    if (module := prototypes()) is None:
        return print(f"30% of 200 x 20 missing: {own:.3g} s")
    error, steps = geodesic_distance(_t_fit(x), exact), 40
    while geodesic_distance(module.with_missing(x, 4, 0.1, steps), exact) > error:
        steps += 5
    peer = f"prototype ({steps - 5} steps, just short of its error {error:.0e})"
    _beside("30% of 200 x 20 missing", own, peer, lambda: module.with_missing(x, 4, 0.1, steps - 5))


def patterns() -> None:
    rng = np.random.default_rng(0)
    x = np.where(
        (rng.random((50, 400)) < 0.3)[rng.integers(50, size=1000)], np.nan, _rows(1000, 400)
    )
    for name, call in (
        ("fit", _t_fit),
        ("estimate", lambda x: gcvx.estimate(x, missing="use").logdet),
    ):
        print(f"1,000 x 400, 50 patterns, first {name}: {_once(lambda: call(x)):.1f} s, {_peak()}")  # noqa: B023


def _estimate(x: np.ndarray) -> jax.Array:
    return gcvx.estimate(x, missing="use").logdet


def empty_row() -> None:
    x = np.where(np.random.default_rng(0).random((500, 100)) < 0.02, np.nan, _rows(500, 100))
    emptier = x.copy()
    emptier[0, 3:] = np.nan
    for name, call in ("fit", _t_fit), ("estimate", _estimate):
        before, after = (_warm(partial(call, table)) for table in (x, emptier))
        print(f"{name}, 2% of 500 x 100: {before:.2g} s; with a nearly empty row {after:.2g} s")


def wide_gap() -> None:
    for q in 1000, 60_000:
        rng = np.random.default_rng(0)
        x = rng.standard_normal((60, 5)) @ rng.standard_normal((5, q)) + rng.standard_t(5, (60, q))
        before, x[3, 7] = _warm(partial(_estimate, x)), np.nan
        after = _warm(partial(_estimate, x))
        print(f"estimate, 60 x {q:,}: {before:.2g} s; with one NaN {after:.2g} s, {_peak()}")


_ALL = [first, first_detector, command, large, windows, scaling, trimmed, tall]
_ALL += [gaps, patterns, empty_row, wide_gap]
CASES = {case.__name__: case for case in _ALL}

if __name__ == "__main__":
    if len(sys.argv) == 2:
        jax.config.update("jax_enable_x64", True)
        warnings.simplefilter("ignore")
        CASES[sys.argv[1]]()
    else:
        for case in sys.argv[1:] or CASES:
            subprocess.run([sys.executable, "-m", "benchmarks.adaptive", case], check=True)
