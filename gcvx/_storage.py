"""`save` and `load`: a zip archive of one JSON header and .npy arrays."""

import io
import json
import os
import warnings
import zipfile
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ._base.files import replacing
from ._base.status import FitWarning
from ._base.trees import is_concrete
from ._estimation.result import Fit
from ._migrations import from_leaves
from ._schema import Reader, decode, encode
from ._validation.result import CrossValidation
from .nn import ScatterPool, Whiten

Storable = Fit | CrossValidation | ScatterPool | Whiten

VERSION = 3
_HEADER = "gcvx.json"
# A file may unpack to this many bytes, or to this many times its size. `save` does not compress.
_MOST_BYTES, _MOST_RATIO = 256 * 2**20, 100


def _is_storable(node: Any) -> bool:
    return isinstance(node, Storable)


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _parts(model: Any) -> dict[str, Any]:
    """A model's layers, results and other numbers, by their paths."""
    return {
        jax.tree_util.keystr(path): leaf
        for path, leaf in jax.tree.leaves_with_path(model, is_leaf=_is_storable)
        if _is_storable(leaf) or eqx.is_array_like(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
    }


def save(path: str | os.PathLike[str], obj: Any) -> None:
    """Write a fit, a cross-validation, a layer or a model, replacing `path` whole or not at all.

    The file holds named arrays and no pickle, and every later version of gcvx reads it.

    Parameters
    ----------
    path : path
        Used as it is; no ending is added.
    obj : Fit, CrossValidation, nn.ScatterPool, nn.Whiten, or a pytree that holds any of them
        A layer's loss and penalty must be built in, since functions are not stored.
    """
    parts = _parts(obj)
    if not any(map(_is_storable, parts.values())):
        raise TypeError(
            "`save(path, obj)` stores a Fit, a CrossValidation, a layer of `gcvx.nn` or a model "
            f"that holds one, not {type(obj).__name__}. For others use `eqx.tree_serialise_leaves`."
        )
    if not is_concrete(obj):
        raise TypeError("Traced values cannot be saved. Call `save` outside jit, vmap and grad.")
    arrays: dict[str, np.ndarray] = {}
    parts = {key: jax.random.key_data(p) if _is_key(p) else p for key, p in parts.items()}
    nodes = {
        key: encode(
            p if _is_storable(p) else np.asarray(p), f"part{i}" if key else "object", arrays
        )
        for i, (key, p) in enumerate(parts.items())
    }
    header = {"version": VERSION, "object": nodes.get("") or {"kind": "model", "parts": nodes}}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        # A bare ZipInfo has a fixed date, so equal objects give equal files.
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


class _Refusal(ValueError):
    """A file that is sound, but cannot be loaded as asked."""


def _form(part: Any) -> str:
    """What a part of a model has to share with the one that replaces it."""
    if isinstance(part, ScatterPool | Whiten):
        return f"{type(part).__name__} with the offsets {jax.tree.map(np.shape, part.offsets)}"
    return type(part).__name__ if _is_storable(part) else f"an array of shape {np.shape(part)}"


def _into(like: Any, nodes: dict[str, Any], read: Reader) -> Any:
    """`like`, with each of its parts replaced by the stored one."""
    remedy = "Pass `like=`, a model that is built as the saved one was."
    if odd := sorted(nodes.keys() ^ _parts(like).keys()):
        where = "has" if odd[0] in nodes else "lacks"
        raise _Refusal(f"{where} the part `model{odd[0]}`, unlike `like`. {remedy}")

    def restored(path: Any, old: Any) -> Any:
        if (key := jax.tree_util.keystr(path)) not in nodes:
            return old
        new = decode(nodes[key], read, isinstance(old, jax.Array | jax.ShapeDtypeStruct))
        if _is_key(old) and _form(new) == _form(jax.eval_shape(jax.random.key_data, old)):
            return jax.random.wrap_key_data(new, impl=jax.random.key_impl(jnp.zeros((), old.dtype)))
        if _is_key(old) or _form(new) != _form(old):
            raise _Refusal(f"has as `model{key}` {_form(new)}, not {_form(old)}. {remedy}")
        if not hasattr(old, "dtype"):
            return new if _is_storable(old) else new.item()
        # Types such as bfloat16 are stored as float32.
        return new if old.dtype.kind in "biufc" else new.astype(old.dtype)

    return jax.tree.map_with_path(restored, like, is_leaf=_is_storable)


def load(path: str | os.PathLike[str], *, like: Any = None) -> Any:
    """Read what `save` wrote. It runs no code from the file.

    Parameters
    ----------
    path : path
    like : pytree, optional
        For a model, one of the same structure. Its numbers are replaced by the file's, and so are
        its layers of `gcvx.nn`, starting values included. With it the file may also be one that
        `eqx.tree_serialise_leaves` wrote, with any release of gcvx.

    Raises
    ------
    ValueError
        If the file is damaged, is not gcvx's, has a newer format, or does not match `like`; or if
        it would unpack to over 256 MiB and over 100 times its size.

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
        if like is not None and file.peek(6).startswith(np.lib.format.MAGIC_PREFIX):
            try:
                return from_leaves(file, like)
            except RuntimeError as error:
                raise ValueError(f"{path} holds leaves that do not match `like`: {error}") from None
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
                if size > max(_MOST_BYTES, _MOST_RATIO * os.fstat(file.fileno()).st_size):
                    raise _Refusal(
                        f"would unpack to {size >> 20} MiB, over {_MOST_RATIO} times its size. "
                        "If you trust it, zip its contents again without compression."
                    )
                header = json.loads(archive.read(_HEADER))
                version = header["version"]
                if type(version) is not int or version < 1:
                    raise ValueError(f"its version is {version!r}")
                if version > VERSION:
                    raise _Refusal(
                        f"has format version {version}, but this gcvx reads up to {VERSION}. "
                        "Upgrade gcvx."
                    )
                node = header["object"]
                is_model = isinstance(node, dict) and node["kind"] == "model"
                if like is not None:
                    obj = _into(like, node["parts"] if is_model else {"": node}, read)
                elif is_model:
                    raise _Refusal("holds a whole model. Build one and pass it as `like=`.")
                elif not _is_storable(obj := decode(node, read)):
                    raise ValueError("it holds no fit or layer")
        except MemoryError:
            raise
        except _Refusal as error:
            raise ValueError(f"{path} {error}") from None
        except Exception as error:  # Damage can surface as nearly any exception of the parsers.
            raise ValueError(
                f"{path} is damaged, or was not written by `gcvx.save` ({error}). "
                "Restore it from a copy, or save it again."
            ) from error
    remedy = "Set JAX_ENABLE_X64=1, or load and use it inside `with jax.enable_x64():`."
    if overflowed:
        raise ValueError(f"{path} holds values beyond float32, and x64 mode is off. {remedy}")
    if rounded:
        message = f"{path} holds float64, which is rounded to float32 as x64 mode is off. {remedy}"
        warnings.warn(message, FitWarning, stacklevel=2)
    return obj
