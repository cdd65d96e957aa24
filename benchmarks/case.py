"""What a benchmark case is."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg


class Timed(NamedTuple):
    """An answer, and the seconds that it took."""

    answer: Any
    seconds: float


@dataclass
class Case:
    """One task, for gcvx and for its peers. Cases run in float64, each in a process of its own."""

    title: str
    run: Callable[[], Any]  # gcvx's answer; the first call compiles
    error: Callable[[Any], float]  # of an answer, gcvx's or a peer's, by an independent yardstick
    # Each times itself, so as to leave out its start-up, and returns None if it is not installed.
    peers: dict[str, Callable[[], Timed | None]] = field(default_factory=dict)
    # The operations of the matrix products that one pass over the problem cannot avoid, times the
    # passes that gcvx makes; None where products are not the main cost.
    operations: Callable[[], float] | None = None
    # Bytes of a compiled program's buffers, by a label.
    buffers: Callable[[], dict[str, int]] = dict
    accuracy: float = 1e-4  # the largest error at which times are still compared


def timed(function: Callable[[], Any], budget: float = 3.0) -> Timed:
    """The best time of as many calls as fit in `budget` seconds, and of at least one."""
    times: list[float] = []
    while sum(times) < budget and len(times) < 100:
        start = time.perf_counter()
        answer = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return Timed(answer, min(times))


def data_folder() -> Path:
    """Of real data that the project may not distribute."""
    return Path(os.environ.get("GCVX_DATA") or Path(__file__).parents[2] / "shared" / "data")


def geodesic_distance(a: Any, b: Any, shape_only: bool = False) -> float:
    logs = np.log(scipy.linalg.eigvalsh(np.asarray(a), np.asarray(b)))
    return float(np.linalg.norm(logs - shape_only * logs.mean()))
