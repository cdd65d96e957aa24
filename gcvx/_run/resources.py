"""The memory and the devices that a call may use, and how many problems to take at once."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from .._base._compat import BLOCKS_ON_BATCHES
from .stages import device_of

DEFAULT_MEMORY = 2**30
# A CPU is fastest while a chunk stays in cache; a GPU wants the widest chunk that fits.
_CACHE = 2**21


class Resources(NamedTuple):
    """The bytes of working memory to plan for on each device, and the devices to spread over."""

    memory: int = DEFAULT_MEMORY
    mesh: Mesh | None = None
    foreign: bool = False  # whether the work calls a user's function of a matrix
    platform: str | None = None  # by default, that of JAX's default device
    given: bool = False  # whether the user has set `memory`
    uneven: bool = False  # whether the problems' numbers of steps differ widely

    def on(self, arrays: Any) -> "Resources":
        """For the device of these arrays. On an accelerator, plan for a quarter of its memory."""
        device = device_of(arrays) if self.mesh is None else self.mesh.devices.flat[0]
        memory = self.memory
        if device.platform != "cpu" and not self.given:
            memory = int(_own_memory(device) or 4 * memory) // 4
        return self._replace(memory=memory, platform=device.platform)

    @property
    def on_cpu(self) -> bool:
        return (self.platform or device_of(None).platform) == "cpu"

    @property
    def may_batch(self) -> bool:
        """A user's function decomposes matrices by JAX's own calls, and so can deadlock."""
        return not (self.foreign and BLOCKS_ON_BATCHES and self.on_cpu)

    def width(self, item_bytes: float, on_cpu: int | None = None) -> int:
        """How many items to work on at once: on a CPU `on_cpu`, or as many as its cache holds."""
        most = self.memory // item_bytes
        if self.on_cpu:
            most = min(most, on_cpu or _CACHE // item_bytes)
        return max(1, int(most))

    def lanes(self, item_bytes: float) -> int:
        """The same for items that each evaluate the penalty."""
        # Under vmap a finished item goes on stepping, which a GPU does for nothing.
        return self.width(item_bytes) if self.may_batch and not (self.uneven and self.on_cpu) else 1


def check_resources(memory: float | None, mesh: Mesh | None) -> Resources:
    if memory is not None and not (isinstance(memory, int | float) and 0 < memory < math.inf):
        raise ValueError(f"`memory` must be a positive number of bytes, but is {memory!r}.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    # A plain Mesh has automatic axes, which accept arrays that are not sharded yet.
    mesh = None if mesh is None else Mesh(mesh.devices, mesh.axis_names)
    return Resources(int(memory or DEFAULT_MEMORY), mesh, given=memory is not None)


def _container_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control group and its ancestors, in both versions."""
    groups = ["/"]
    with contextlib.suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
        groups += [line.split(":", 2)[2] for line in lines if line.split(":")[1] in ("", "memory")]
    for group in (g for name in groups for g in (Path(name), *Path(name).parents)):
        for name in (
            f"sys/fs/cgroup{group}/memory.max",
            f"sys/fs/cgroup/memory{group}/memory.limit_in_bytes",
        ):
            with contextlib.suppress(OSError, ValueError):
                yield int((root / name).read_text())


def _own_memory(device: Any) -> int | None:
    """None for a CPU, and for a device that is only compiled for or belongs to another process."""
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        return (device.memory_stats() or {}).get("bytes_limit")
    return None


def device_memory(platform: str | None = None) -> float:
    """The bytes that one device has in all."""
    device = device_of(None)
    if platform not in (None, device.platform):
        device = jax.local_devices(backend=platform)[0]
    if own := _own_memory(device):
        return own
    try:
        return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_container_limits()])
    except (AttributeError, ValueError):
        return 2**36


def check_room(needed: float, what: str, alternative: str, platform: str | None = None) -> None:
    """Refuse at once what would exhaust the device."""
    if needed > 2**27 and needed > (limit := device_memory(platform)):
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and the limit on this device is "
            f"{limit / 1e9:,.1f} GB. {alternative}"
        )
