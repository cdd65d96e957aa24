"""Keep compiled programs between runs, since compiling is most of a small job."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

_MOST_BYTES = 256 * 2**20


def _user_folder() -> Path:
    chosen = os.environ.get("XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _prune(folder: Path) -> None:
    """Every new shape of data adds a program, so drop the oldest beyond a limit."""
    entries = [(path.stat(), path) for path in folder.glob("jit_*-cache")]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)


def _own_folder() -> str | None:
    """The cache's folder, or None if it cannot be used safely."""
    try:
        folder = _user_folder() / "gcvx"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        # The entries are machine code, so nobody else may be able to write them.
        if sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return None
        if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
            return None
        _prune(folder)
    except (OSError, RuntimeError):  # RuntimeError: there is no home.
        return None
    return str(folder)


@contextlib.contextmanager
def compilation_cache(enabled: bool) -> Iterator[None]:
    """Use the user's cache folder, unless JAX has been given one, and then restore the setting."""
    before = jax.config.values["jax_compilation_cache_dir"]
    folder = (before or _own_folder()) if enabled else None
    jax.config.update("jax_compilation_cache_dir", folder)
    reset_cache()
    try:
        yield
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
        reset_cache()
