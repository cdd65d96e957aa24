"""Replace a file whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Give a file that takes the place and permissions of `path` if the block ends normally."""
    # Renaming would put a file in place of a pipe or a device. Over a folder it fails by itself.
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise OSError(errno.EINVAL, "Not a regular file, so choose another name", os.fspath(path))
    # Through links, since a rename would replace the link and leave its file stale.
    target = Path(os.path.realpath(path))
    # Not tempfile's, whose files only their owner can read.
    temporary = target.parent / f".gcvx-{secrets.token_hex(8)}.tmp"
    try:
        with temporary.open("xb") as file:
            if target.is_file():
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        # The temporary name would mean nothing to the caller.
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
