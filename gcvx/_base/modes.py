"""Control flow that is Python's outside `jit` and XLA's inside it.

A driver is written once, with `rarely` and `scan`, and `stages` sets the mode in which it runs.
"""

import contextlib
import enum
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .trees import when

T = TypeVar("T")


class Mode(enum.Enum):
    TRANSFORMED = "traced by the user, with every branch and with derivatives"
    COMPLETE = "traced for values only, with every branch"
    LEAN = "traced for values only, without the rare branches"
    HOST = "run in Python, one compiled stage at a time"
    SHAPES = "run in Python on shapes, to compile the stages ahead of their use"


class _State(threading.local):
    mode = Mode.TRANSFORMED
    deferred: list[Array] | None = None


_state = _State()


def current() -> Mode:
    return _state.mode


@contextlib.contextmanager
def using(mode: Mode) -> Iterator[None]:
    before, _state.mode = _state.mode, mode
    try:
        yield
    finally:
        _state.mode = before


def is_lean() -> bool:
    return _state.mode is Mode.LEAN


def defer(needed: Array | None) -> None:
    """In a lean program: where `needed` holds, discard the result and run the complete program."""
    if needed is not None:
        assert _state.deferred is not None
        _state.deferred.append(jnp.any(needed))


def deferring(function: Callable[..., T]) -> Callable[..., tuple[T, Array | None]]:
    """`function`, also returning whether it deferred. This carries that out of a loop or a map."""

    def wrapped(*args: Any) -> tuple[T, Array | None]:
        flags: list[Array] = []
        before, _state.deferred = _state.deferred, flags
        try:
            result = function(*args)
        finally:
            _state.deferred = before
        return result, functools.reduce(jnp.logical_or, flags) if flags else None

    return wrapped


def rarely(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if any of `needed` holds. Outside `jit` it is compiled only then.

    With `otherwise=None`, `compute` must be right either way, as a complete program always runs it.
    """
    mode = _state.mode
    if mode is Mode.LEAN:
        defer(needed)
    if mode in (Mode.LEAN, Mode.SHAPES):
        return otherwise
    if mode is Mode.HOST:
        return compute() if np.asarray(needed).any() else otherwise
    return compute() if otherwise is None else when(jnp.any(needed), compute, otherwise)


def scan(step: Callable[[T], tuple[T, Any]], state: T, length: int) -> Any:
    """The outputs of `length` steps, for a stage to pass to `stacked`."""
    if _state.mode is Mode.SHAPES:
        return [step(state)[1]] * length
    if _state.mode is Mode.HOST:
        outputs = []
        for _ in range(length):
            state, output = step(state)
            outputs.append(output)
        return outputs

    def body(state: T, _: None) -> tuple[T, Any]:
        (state, output), deferred = deferring(step)(state)
        return state, (output, deferred)

    outputs, deferred = jax.lax.scan(body, state, length=length)[1]
    defer(deferred)
    return outputs


def stacked(outputs: Any) -> Any:
    """What `scan` returned, with the steps along a leading axis."""
    if isinstance(outputs, list):
        return jax.tree.map(lambda *steps: jnp.stack(steps), *outputs)
    return outputs
