"""Keep compiled programs between runs, since compiling is most of a small job."""

import contextlib
import glob
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from platformdirs import user_cache_path

_MOST_BYTES = 256 * 2**20
_FOLDER, _LEAST_TIME = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
_UNREADABLE = r"Error reading persistent compilation cache entry for '(.+?)'"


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
        folder = user_cache_path("gcvx", appauthor=False, opinion=False)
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


def _discard(warning: object) -> bool:
    """Delete an entry of our own that a warning calls unreadable, and tell if that was done."""
    match, folder = re.match(_UNREADABLE, str(warning)), jax.config.values[_FOLDER]
    if not (match and folder and folder == _own_folder()):
        return False
    try:
        # The warning names only the function, so its programs for other shapes go too.
        entries = list(Path(folder).glob(f"{glob.escape(match[1])}-*-cache"))
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)


def repairing(show: Callable[[object], None]) -> Callable[..., None]:
    """Make a `warnings.showwarning` that deletes damaged entries, and shows all other warnings.

    JAX warns before it compiles afresh, and then saves the program only if its entry is gone.
    """
    return lambda warning, *_, **__: None if _discard(warning) else show(warning)


@contextlib.contextmanager
def compilation_cache(enabled: bool) -> Iterator[None]:
    """Use the user's cache folder, unless JAX has been given one, and then restore the settings."""
    before = {name: jax.config.values[name] for name in (_FOLDER, _LEAST_TIME)}
    jax.config.update(_FOLDER, (before[_FOLDER] or _own_folder()) if enabled else None)
    if _LEAST_TIME.upper() not in os.environ:
        # A run is many small programs, and by default JAX keeps only those that took a second.
        jax.config.update(_LEAST_TIME, 0.0)
    reset_cache()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _UNREADABLE)
            yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        reset_cache()
