"""A progress bar for long calls. Only a call made outside `jit` ever compiles the callback in."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import jax
from jax import Array

# Roughly ten seconds on two CPU cores.
_LONG = 2e11
_bars: list[Any] = []


def is_long(operations: float) -> bool:
    """Whether a call deserves a bar, and someone is there to see it."""
    return operations > _LONG and (sys.stderr.isatty() or "ipykernel" in sys.modules)


def _advance(_: Any) -> None:
    if _bars and _bars[-1].n < _bars[-1].total:
        _bars[-1].update()


def tick(after: Array) -> None:
    """Advance the bar by one, once `after` has been computed."""
    jax.debug.callback(_advance, after)


@contextlib.contextmanager
def bar(total: int, show: bool) -> Iterator[None]:
    if not show:
        yield
        return
    from tqdm import tqdm

    with tqdm(total=total, desc="cross-validating", unit="alpha") as shown:
        _bars.append(shown)
        try:
            yield
            jax.effects_barrier()
        finally:
            _bars.remove(shown)
