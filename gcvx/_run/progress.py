"""A progress bar, which the host advances between stages."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

_bar: contextvars.ContextVar[Any] = contextvars.ContextVar("bar", default=None)


def ticker() -> Callable[[int], None] | None:
    """If a bar is showing, a function that advances it by a number of alphas."""
    shown = _bar.get()
    return None if shown is None else shown.update


@contextlib.contextmanager
def bar(total: int, show: bool) -> Iterator[None]:
    if not show:
        yield
        return
    from tqdm import tqdm

    with tqdm(total=total, desc="cross-validating", unit="alpha") as shown:
        token = _bar.set(shown)
        try:
            yield
        finally:
            _bar.reset(token)
