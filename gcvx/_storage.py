"""`save` and `load`: a zip archive of one JSON header and .npy arrays."""

import io
import json
import os
import secrets
import warnings
import zipfile
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from ._base.status import FitWarning
from ._base.trees import is_concrete
from ._estimation.result import Fit
from ._schema import decode, encode
from ._validation.result import CrossValidation
from .nn import ScatterPool, Whiten

Storable = Fit | CrossValidation | ScatterPool | Whiten

VERSION = 1
_HEADER = "gcvx.json"


def save(path: str | os.PathLike[str], obj: Storable) -> None:
    """Write a fit, a cross-validation or a layer, replacing `path` whole or not at all.

    The file holds named arrays and no pickle, and every later version of gcvx reads it.

    Parameters
    ----------
    path : path
        Used as it is; no ending is added.
    obj : Fit, CrossValidation, nn.ScatterPool or nn.Whiten
        A layer's loss and penalty must be built in, since functions are not stored.
    """
    if not isinstance(obj, Storable):
        raise TypeError(
            "`save(path, obj)` stores a Fit, a CrossValidation or a layer of `gcvx.nn`, not "
            f"{type(obj).__name__}. For a whole model use `eqx.tree_serialise_leaves`."
        )
    if not is_concrete(obj):
        raise TypeError("Traced values cannot be saved. Call `save` outside jit, vmap and grad.")
    arrays: dict[str, np.ndarray] = {}
    header = {"version": VERSION, "object": encode(obj, "object", arrays)}
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".gcvx-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                # A bare ZipInfo has a fixed date, so equal objects give equal files.
                archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
                for name, array in arrays.items():
                    with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            temporary.chmod(target.stat().st_mode & 0o777)
        os.replace(temporary, target)
    except OSError as error:
        # The temporary name would mean nothing to the caller.
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. It runs no code from the file.

    Raises
    ------
    ValueError
        If the file is damaged, is not gcvx's, or has a newer format.

    Warns
    -----
    FitWarning
        If float64 values are rounded because JAX's x64 mode is off.
    """
    rounded: list[str] = []
    overflowed: list[str] = []

    def read(name: str, on_device: bool) -> Any:
        # Reading the whole member checks its CRC before any of it is parsed.
        array = np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)
        if array.dtype.kind not in "biufc":
            raise ValueError(f"{name} does not hold numbers")
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        if not on_device:
            return array
        with np.errstate(over="ignore"):
            result = jnp.asarray(array)
        if array.dtype.kind in "fc" and result.dtype != array.dtype:
            rounded.append(name)
            if np.any(np.isfinite(array) & ~np.isfinite(np.asarray(result))):
                overflowed.append(name)
        return result

    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                version = header["version"]
                if type(version) is not int or version < 1:
                    raise ValueError(f"its version is {version!r}")
                obj = decode(header["object"], read) if version <= VERSION else None
                if version <= VERSION and not isinstance(obj, Storable):
                    raise ValueError("it holds no fit or layer")
        except MemoryError:
            raise
        except Exception as error:  # Damage can surface as nearly any exception of the parsers.
            raise ValueError(
                f"{path} is damaged, or was not written by `gcvx.save` ({error}). "
                "Restore it from a copy, or save it again."
            ) from error
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this gcvx reads up to {VERSION}. "
            "Upgrade gcvx."
        )
    remedy = "Set JAX_ENABLE_X64=1, or load and use it inside `with jax.enable_x64():`."
    if overflowed:
        raise ValueError(f"{path} holds values beyond float32, and x64 mode is off. {remedy}")
    if rounded:
        message = f"{path} holds float64, which is rounded to float32 as x64 mode is off. {remedy}"
        warnings.warn(message, FitWarning, stacklevel=2)
    return obj
