"""Running a driver of one problem on a batch, over a CPU's cores and over devices."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._base import mapping, parts, progress
from .._base.meshes import leading_spec
from .._base.padding import may_pad
from .._base.stages import compiled, entry_point
from .._base.trees import replaced
from .._estimation import hazards
from .._estimation.request import Request, Sample, batch_shape, core_ranks
from .plan import ALPHAS, operations

# Less than this is done before threads would pay.
_BYTES_PER_CORE = 2**22
# From this size the libraries run threads of their own, which ours would only disturb.
_LARGEST_MATRIX = 64
# From this many entries, passing the rows between stages would be a large part of a fit.
_LARGE_FIT = 2**18


def _entries(one: Any, request: Request, sample: Sample, alpha_axes: int) -> float:
    size = math.prod(sample.x.shape[-2:])
    return math.prod(batch_shape(sample, alpha_axes)) * size * request.fits_at_once


def _spec(one: Any, request: Request, sample: Sample, alpha_axes: int) -> tuple[Any, ...]:
    batch = batch_shape(sample, alpha_axes)
    return leading_spec(sample.x, len(batch) * (batch == sample.x.shape[:-2]))


@functools.partial(compiled, work=_entries, spec=_spec)
def _mapped(one: Callable[..., Any], request: Request, sample: Sample, alpha_axes: int) -> Any:
    """The whole batch as one program. The mesh goes to the batch or, without one, to the folds."""
    batch, room = batch_shape(sample, alpha_axes), request.resources
    if not batch:
        return mapping.on_each_device(one, room.mesh, request, sample)
    width = room.lanes(request.item_bytes(sample.x))

    def run(request: Request, sample: Sample) -> Any:
        varying = {
            name: jnp.broadcast_to(a, batch + core).reshape(math.prod(batch), *core)
            for name, a, rank in zip(Sample._fields, sample, core_ranks(alpha_axes), strict=True)
            if a is not None and a.ndim > rank
            for core in [a.shape[a.ndim - rank :]]
        }
        share = room._replace(memory=max(1, room.memory // width), mesh=None)
        inner = replaced(request, resources=share)
        found = mapping.map_items(
            lambda own: one(inner, sample._replace(**own)), varying, width, room.mesh
        )
        return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), found)

    return mapping.on_each_device(run, room.mesh, request, sample)


@entry_point
def _single(one: Callable[..., Any], request: Request, sample: Sample) -> Any:
    return one(request, sample)


@compiled
def _as_batch(result: Any) -> Any:
    return jax.tree.map(lambda a: a[None], result)


def _threads(request: Request, sample: Sample, batch: tuple[int, ...]) -> int:
    size, room = request.item_bytes(sample.x), request.resources
    if request.route.size(*sample.x.shape[-2:]) >= _LARGEST_MATRIX:
        return 1
    worthwhile = math.prod(batch) * size // (4 * _BYTES_PER_CORE)
    most = min(batch[0], worthwhile, room.memory // size // room.width(size))
    return max(1, int(min(parts.threads_for(room), most)))


def _in_parts(one: Callable[..., Any], request: Request, sample: Sample, alpha_axes: int) -> Any:
    """Split the batch's first axis between threads, and into steps that are soon done."""
    batch, tick, room = batch_shape(sample, alpha_axes), progress.ticker(), request.resources
    alphas = 1 if not alpha_axes else ALPHAS if sample.alpha is None else sample.alpha.shape[-1]
    each = operations(request, sample.x, alphas)
    # A long cross-validation is cut further, by alphas and folds.
    singly = request.validation is not None and parts.count_for(each, room) > 1
    reached = [0]

    def run(rows: slice) -> Any:
        own = Sample(
            *(
                a if a is None or a.ndim < len(batch) + rank else a[pick if len(a) > 1 else whole]
                for a, rank in zip(sample, core_ranks(alpha_axes), strict=True)
                for pick, whole in [(rows.start, 0) if singly else (rows, slice(None))]
            )
        )
        if singly:
            found = (
                _in_parts(one, request, own, alpha_axes)
                if batch[1:]
                else _single(one, request, own)
            )
            return _as_batch(found)
        found = _mapped(one, request, own, alpha_axes)
        if tick:
            jax.block_until_ready(found)
            new = min(rows.stop - rows.start, batch[0] - sum(reached))
            reached.append(new)
            tick(new * math.prod(batch[1:]) * alphas)
        return found

    if singly:
        return parts.in_parts(run, batch[0], batch[0], 1)
    threads = _threads(request, sample, batch)
    count = max(parts.count_for(each * math.prod(batch), room), 10 * threads if tick else 1)
    return parts.in_parts(run, batch[0], count, threads)


def _on_host(one: Callable[..., Any], request: Request, sample: Sample, alpha_axes: int) -> Any:
    if batch_shape(sample, alpha_axes):
        return _in_parts(one, request, sample, alpha_axes)
    if request.validation is not None or sample.x.size < _LARGE_FIT:
        return _single(one, request, sample)
    return _mapped(one, request, sample, alpha_axes)


def run(one: Callable[..., Any], request: Request, sample: Sample, alpha_axes: int) -> Any:
    """`one(request, sample)` for each problem. `alpha_axes` is how many axes its alpha has."""
    args = (one, request, sample, alpha_axes)
    if caveat := request.centring.caveat(sample.x.shape[-2]):
        hazards.warn(caveat)
    return (_on_host if request.resources.mesh is None and may_pad(args) else _mapped)(*args)
