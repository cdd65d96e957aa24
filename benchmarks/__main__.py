"""Time gcvx beside its peers: `python -m benchmarks [CASE ...] [--output FOLDER]`.

Each case runs in a fresh process, so that its compile time and peak memory are its own. The command
fails if any answer, gcvx's or a peer's, misses the accuracy that makes the times comparable.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import gcvx

from . import estimation, folds, report, toolkit
from .case import data_folder, timed

CASES = {
    "paper": estimation.paper,
    "geodesic-shape": estimation.geodesic_shape,
    "own-spectrum": estimation.own_spectrum,
    "square-108": partial(folds.exact, 108),
    "square-108-centred": partial(folds.exact, 108, "spatial_median"),
    "square-250": partial(folds.exact, 250),
    "square-250-centred": partial(folds.exact, 250, "spatial_median"),
    "step-108": partial(folds.one_step, 108, 100),
    "step-250": partial(folds.one_step, 250, 100),
    "step-1000": partial(folds.one_step, 1000, 500),
    "small-batch": folds.small_batch,
    "small-batch-vmap": partial(folds.small_batch, True),
    "radar-batch": folds.radar,
    "eeg-batch": folds.eeg,
    "pairs-1000": partial(folds.pairs, 1000),
    "pairs-100000": partial(folds.pairs, 100_000),
    "tall-500": partial(estimation.tall, 500, 20),
    "tall-500-centred": partial(estimation.tall, 500, 20, "spatial_median"),
    "tall-2000": partial(estimation.tall, 2000, 10),
    "tall-2000-centred": partial(estimation.tall, 2000, 10, "spatial_median"),
    "large": estimation.large,
    "many-fits": partial(estimation.tyler_fits, 500, 256, 32),
    "one-fit": partial(estimation.tyler_fits, 1, 20_000, 50),
    "wide-2000": partial(estimation.wide, 2000),
    "wide-20000": partial(estimation.wide, 20_000),
    "approximate-10000": partial(estimation.approximate, 10_000),
    "approximate-100000": partial(estimation.approximate, 100_000),
    "path-100000": partial(estimation.path, 100_000),
    "gradient-16": partial(estimation.gradient, 16),
    "gradient-256": partial(estimation.gradient, 256),
    "mean": toolkit.karcher_mean,
    "user-objective": toolkit.user_objective,
}
if not data_folder().exists():
    del CASES["radar-batch"], CASES["eeg-batch"]
_IN_JAX = ("our PartialNewton", "GeodesicShape", "value alone", "unrolled")


def _peak_bytes() -> int:
    stats = jax.local_devices()[0].memory_stats()
    if stats and "peak_bytes_in_use" in stats:
        return stats["peak_bytes_in_use"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def measure(name: str, with_peers: bool) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gcvx.FitWarning)
    case = CASES[name]()
    start = time.perf_counter()
    jax.block_until_ready(case.run())
    first = time.perf_counter() - start
    answer, warm = timed(case.run)
    peak = _peak_bytes()
    peers = case.peers if with_peers else {}
    others = {peer: result for peer, run in peers.items() if (result := run()) is not None}
    square = jnp.ones((1500, 1500))
    jax.block_until_ready(square @ square)  # on a GPU, compiling it takes the whole budget
    rate = 2 * 1500**3 / timed(lambda: square @ square, 0.5).seconds
    return {
        "case": name,
        "jax": jax.__version__,
        "device": jax.devices()[0].device_kind,
        "title": case.title,
        "first_call_seconds": first,
        "compile_seconds": max(first - warm, 0),
        "warm_seconds": warm,
        "peak_bytes": peak,
        "error": case.error(answer),
        "buffer_bytes": case.buffers() if with_peers else {},
        "accuracy": case.accuracy,
        "product_rate": rate,
        "share_of_product_rate": case.operations() / warm / rate if case.operations else None,
        "peers": {
            peer: {"seconds": result.seconds, "error": case.error(result.answer)}
            for peer, result in others.items()
        },
    }


def _in_worker(python: str, name: str, role: str) -> dict[str, Any] | None:
    command = [python, "-m", "benchmarks", "--worker", role, name]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    return None if done.returncode else json.loads(done.stdout.splitlines()[-1])


def serve(name: str) -> None:
    """Print the error, and then a warm time for each line that arrives."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gcvx.FitWarning)
    case = CASES[name]()
    print(case.error(case.run()) / case.accuracy, flush=True)
    for _ in sys.stdin:
        print(timed(case.run, 0.3).seconds, flush=True)


def _beside(baseline: Path, names: list[str]) -> None:
    """Warm times of another checkout's gcvx and of this one's, in turns, as the machine drifts."""
    code = "import sys; sys.path.insert(0, {!r}); import gcvx; del sys.path[0]\n"
    code += "from benchmarks.__main__ import serve; serve({!r})"
    print("| Case | Baseline, s | Now, s | Ratio |\n|---|--:|--:|--:|")
    for name in names:
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with (
            subprocess.Popen(
                [sys.executable, "-c", code.format(str(baseline), name)], **pipes
            ) as old,
            subprocess.Popen([sys.executable, "-c", code.format(".", name)], **pipes) as new,
        ):
            if not all(float(worker.stdout.readline() or "nan") <= 1 for worker in (old, new)):
                sys.exit(f"Failed, or missed the accuracy: {name}")
            rounds: list[list[float]] = []
            while len(rounds) < 7 and sum(map(sum, rounds)) < 25:
                rounds.append([])
                for worker in (old, new):
                    print(file=worker.stdin, flush=True)
                    rounds[-1].append(float(worker.stdout.readline()))
        before, now = map(min, zip(*rounds, strict=True))
        print(f"| {name} | {before:.3g} | {now:.3g} | {now / before:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"))
    parser.add_argument("--also", metavar="PYTHON", help="time gcvx under this interpreter too")
    parser.add_argument("--baseline", type=Path, help="only compare with the checkout here")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(CASES)}")
    if args.worker:
        print(json.dumps(measure(args.cases[0], args.worker == "peers")))
        return
    if args.baseline:
        return _beside(args.baseline, args.cases or list(CASES))
    args.output.mkdir(parents=True, exist_ok=True)
    results, faults = [], []
    print(report.HEADER, flush=True)
    for name in args.cases or CASES:
        found = [_in_worker(sys.executable, name, "peers")]
        if args.also and found[0] and (second := _in_worker(args.also, name, "alone")):
            # Peers that are themselves JAX programs belong to the first interpreter.
            shared = {k: v for k, v in found[0]["peers"].items() if k not in _IN_JAX}
            found.append({**second, "peers": shared})
        if None in found or len(found) < 1 + bool(args.also):
            faults.append(name)
        for result in filter(None, found):
            errors = [result["error"], *(peer["error"] for peer in result["peers"].values())]
            if not all(error <= result["accuracy"] for error in errors):
                faults.append(name)
            print(report.row(result), flush=True)
            results.append(result)
        (args.output / "speed.json").write_text(json.dumps(results, indent=1))
    print(report.buffers(results))
    report.plot(results, args.output / "speed.png")
    if faults:
        sys.exit(f"Failed, or missed the accuracy: {', '.join(faults)}")


if __name__ == "__main__":
    main()
