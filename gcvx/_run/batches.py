"""`run`: a function of one problem, applied to a batch over a CPU's cores and over devices."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from . import parts, progress
from .maps import map_items, on_each_device
from .meshes import leading_spec
from .padding import may_pad
from .resources import Resources
from .stages import compiled

# Less than this is done before threads would pay.
_BYTES_PER_CORE = 2**22
# From this size the libraries run threads of their own, which ours would only disturb.
_LARGEST_MATRIX = 64


class Cost(NamedTuple):
    """Of one problem, roughly."""

    bytes: float = 0  # of working memory; with 0, a batch is taken whole
    operations: float = 0
    passes: int = 1  # over the first array
    size: int = _LARGEST_MATRIX  # of its matrices
    steps: int = 1  # of a progress bar
    staged: bool = False  # whether its function is a driver, to be run stage by stage if alone


class _Job(NamedTuple):
    """What a program is specific to."""

    function: Callable[..., Any]
    ranks: tuple[int, ...]
    width: int | None
    mesh: Mesh | None
    passes: int

    def batch(self, arrays: Sequence[Any]) -> tuple[int, ...]:
        pairs = zip(arrays, self.ranks, strict=True)
        return jnp.broadcast_shapes(*(a.shape[: a.ndim - r] for a, r in pairs if a is not None))

    def entries(self, _: Any, arrays: Sequence[Any]) -> float:
        core = arrays[0].shape[arrays[0].ndim - self.ranks[0] :]
        return math.prod(self.batch(arrays) + core) * self.passes

    def spec(self, _: Any, arrays: Sequence[Any]) -> tuple[Any, ...]:
        """The results are sharded as the first array's batch is."""
        batch, first = self.batch(arrays), arrays[0]
        return leading_spec(first, len(batch) * (batch == first.shape[: -self.ranks[0]]))


@functools.partial(compiled, work=_Job.entries, spec=_Job.spec)
def _mapped(job: _Job, shared: Any, arrays: Sequence[Any]) -> Any:
    """The whole batch as one program. The mesh goes to the batch or, without one, to the folds."""
    batch = job.batch(arrays)
    count = math.prod(batch)

    def each(shared: Any, arrays: Sequence[Any]) -> Any:
        if not batch:
            return job.function(shared, *arrays)
        varying = {
            i: jnp.broadcast_to(a, batch + core).reshape(count, *core)
            for i, (a, rank) in enumerate(zip(arrays, job.ranks, strict=True))
            if a is not None and a.ndim > rank
            for core in [a.shape[a.ndim - rank :]]
        }

        def one(own: dict[int, Any]) -> Any:
            return job.function(shared, *(own.get(i, a) for i, a in enumerate(arrays)))

        found = map_items(one, varying, job.width or count, job.mesh)
        return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), found)

    return on_each_device(each, job.mesh, shared, arrays)


@compiled
def _as_batch(result: Any) -> Any:
    return jax.tree.map(lambda a: a[None], result)


def _threads(cost: Cost, room: Resources, batch: tuple[int, ...]) -> int:
    if cost.size >= _LARGEST_MATRIX:
        return 1
    worthwhile = math.prod(batch) * cost.bytes // (4 * _BYTES_PER_CORE)
    most = min(batch[0], worthwhile, room.memory // cost.bytes // room.width(cost.bytes))
    return max(1, int(min(parts.threads_for(room), most)))


def _on_host(job: _Job, shared: Any, arrays: Sequence[Any], cost: Cost, room: Resources) -> Any:
    """Split the batch's first axis between threads, and into steps that are soon done."""
    batch, tick, reached = job.batch(arrays), progress.ticker(), [0]
    if not batch:
        return job.function(shared, *arrays) if cost.staged else _mapped(job, shared, arrays)

    def taken(index: Any, broadcast: Any) -> list[Any]:
        return [
            a if a is None or a.ndim < len(batch) + rank else a[index if len(a) > 1 else broadcast]
            for a, rank in zip(arrays, job.ranks, strict=True)
        ]

    def alone(items: slice) -> Any:
        return _as_batch(_on_host(job, shared, taken(items.start, 0), cost, room))

    def together(items: slice) -> Any:
        whole = items.stop - items.start == batch[0]
        found = _mapped(job, shared, arrays if whole else taken(items, slice(None)))
        if tick:
            jax.block_until_ready(found)
            reached.append(min(items.stop - items.start, batch[0] - sum(reached)))
            tick(reached[-1] * math.prod(batch[1:]) * cost.steps)
        return found

    # A long driver cuts its own work further.
    if cost.staged and parts.count_for(cost.operations, room) > 1:
        return parts.in_parts(alone, batch[0], batch[0], 1)
    threads = _threads(cost, room, batch)
    count = parts.count_for(cost.operations * math.prod(batch), room)
    return parts.in_parts(together, batch[0], max(count, 10 * threads if tick else 1), threads)


def run(
    function: Callable[..., Any],
    shared: Any,
    arrays: Sequence[Any],
    ranks: Sequence[int],
    cost: Cost = Cost(),
    room: Resources = Resources(),
) -> Any:
    """`function(shared, *arrays)` for each problem, with the batch's axes leading in the result.

    The last `ranks` axes of each array are one problem's, and the others broadcast.
    """
    width = room.lanes(cost.bytes) if cost.bytes else None if room.may_batch else 1
    job, arrays = _Job(function, tuple(ranks), width, room.mesh, cost.passes), list(arrays)
    if room.mesh is None and may_pad(shared, arrays):
        return _on_host(job, shared, arrays, cost, room)
    return _mapped(job, shared, arrays)
