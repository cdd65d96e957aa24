"""Padding an axis to one of a few lengths, so that calls of similar size share their programs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .meshes import explicit_mesh
from .stages import outside_traces


def bucket(count: int, fine: bool = False) -> int:
    """The padded length: 16, 24, 32, 48, ..., in relatively smaller steps as the work grows.

    `fine` is for work that grows as a high power of it.
    """
    if fine and count <= 60:
        return -(-count // 6) * 6
    medium, large = (0, 128) if fine else (128, 512)
    per_octave = 32 if count > 4096 else 8 if count > large else 4 if count > medium else 2
    step = (1 << (max(count, 16) - 1).bit_length()) // (2 * per_octave)
    return -(-max(count, 16) // step) * step


def may_pad(*args: Any) -> bool:
    """Whether the arrays are concrete, and each lies whole on one device, under no mesh."""
    arrays = [a for a in jax.tree.leaves(args) if isinstance(a, jax.Array)]
    is_plain = outside_traces(args) and explicit_mesh(args) is None
    return is_plain and all(len(a.sharding.device_set) == 1 for a in arrays)


def _aligned_pad(array: np.ndarray, widths: list[tuple[int, int]], fill: float) -> Any:
    """`np.pad` at a multiple of 64 bytes, which JAX reads on a CPU without another copy."""
    shape = np.add(array.shape, [after for _, after in widths])
    room = np.zeros(shape.prod() * array.itemsize + 64, np.uint8)
    found = np.ndarray(shape, array.dtype, room, -room.ctypes.data % 64)
    if fill:
        found[...] = fill
    found[tuple(map(slice, array.shape))] = array
    return found


def resized(array: Any, length: int, axis: int = -1, fill: float = 0) -> Any:
    """`array`, cut off or extended by `fill`. On a CPU, NumPy does that without compiling."""
    if array is None or array.shape[axis] == length:
        return array
    on_device = isinstance(array, jax.Array)
    index, widths = [slice(None)] * array.ndim, [(0, 0)] * array.ndim
    index[axis], widths[axis] = slice(length), (0, max(length - array.shape[axis], 0))
    if on_device and array.device.platform != "cpu":
        found = jnp.pad(array[tuple(index)], widths, constant_values=array.dtype.type(fill))
    else:
        found = _aligned_pad(np.asarray(array)[tuple(index)], widths, fill)
    return jax.device_put(found, array.device if array.committed else None) if on_device else found
