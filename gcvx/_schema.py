"""The names under which objects are stored.

Every string on the left of these tables is part of the file format and never changes. The classes
and attributes on the right are free to.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from . import losses, penalties, structures
from ._base.trees import replaced
from ._estimation.kronecker import Product
from ._estimation.record import BadCells, Record
from ._estimation.result import Fit
from ._estimation.scatter import Dense, LowRank
from ._migrations import with_risks
from ._terms.frame import CholeskyFactor
from ._terms.term import Scaled, Sum
from ._validation.result import CrossValidation
from .nn import ScatterPool, Whiten
from .nn._parameters import with_running_target
from .solvers._loop import History

Reader = Callable[[str, bool], Any]


def _same(*names: str, **renamed: str) -> dict[str, str]:
    return {name: name for name in names} | renamed


# Results: kind -> (class, stored name -> attribute). Their arrays go to the device.
_RESULTS: dict[str, tuple[Any, dict[str, str]]] = {
    "fit": (
        Fit,
        _same(
            *("alpha", "status", "steps", "gradient_norm", "history"),
            scatter="_scatter",
            log_calibration="_log_calibration",
            location="_location",
            robust_weights="_robust_weights",
        ),
    ),
    "dense": (Dense, _same("logdet", "factor", "whitener", dimension="q")),
    "low_rank": (
        LowRank,
        _same("logdet", "log_floor", "columns", "core", "inverse_core", "root", dimension="q"),
    ),
    "kronecker": (Product, _same("logdet", "first", "second", dimension="q")),
    "root": (CholeskyFactor, _same("inverse", "logdet", factor="forward", diagonal="is_diagonal")),
    "record": (
        Record,
        _same("logs", "dimensions", "weights", "log_variances", "log_bulk"),
    ),
    "bad_cells": (BadCells, _same("marked", "logs", "pvalues")),
    "history": (History, _same("value", "gradient_norm", "step_size")),
    "cross_validation": (
        CrossValidation,
        _same(
            *("alphas", "scores", "status", "row_scores", "log_likelihood", "alpha", "at_edge"),
            *("fit", "ignored_columns", "ignored_directions", "dependent_columns"),
        ),
    ),
}

# What is stored only if it is set.
_LATER = {
    "fit": {"record": "_record", "columns": "_columns"},
    "record": _same("novelty", "cells", "log_levels", "log_risks"),
}

# Losses and penalties, likewise. Their numbers stay in NumPy, unrounded.
_TERMS: dict[str, tuple[Any, dict[str, str]]] = {
    "tyler": (losses.Tyler, {}),
    "student_t": (losses.StudentT, _same("df")),
    "huber": (losses.Huber, _same("quantile", "c", "k")),
    "gaussian": (losses.Gaussian, {}),
    "generalized_gaussian": (losses.GeneralizedGaussian, _same("beta")),
    "symmetric_kl": (penalties.SymmetricKL, _same("target")),
    "kl": (penalties.KL, _same("target")),
    "geodesic": (penalties.Geodesic, _same("target")),
    "log_condition": (penalties.LogCondition, _same("target")),
    "log_sphericity": (penalties.LogSphericity, _same("target")),
    "geodesic_shape": (penalties.GeodesicShape, _same("target")),
    "sphericity": (penalties.Sphericity, _same("target")),
    "exp": (penalties.Exp, _same("penalty", "c", "minimum")),
    "power": (penalties.Power, _same("penalty", "gamma", "minimum")),
    "inverse": (penalties.Inverse, _same("penalty")),
    "scaled": (Scaled, _same("penalty", "weight")),
    "sum": (Sum, _same("terms")),
}

_STRUCTURES: dict[str, tuple[Any, dict[str, str]]] = {
    "kronecker_structure": (structures.Kronecker, _same("a", "b")),
    "blocks": (structures.Blocks, _same("labels")),
    "persymmetric": (structures.Persymmetric, {}),
    "circulant": (structures.Circulant, {}),
    "symmetry": (structures.Symmetry, _same("matrices")),
}

# Layers: their options, which are stored beside the starting values and the offsets.
_LAYERS: dict[str, tuple[Any, dict[str, str]]] = {
    "scatter_pool": (ScatterPool, _same("output", "scale")),
    "whiten": (Whiten, {}),
}
_START = ("loss", "penalty", "alpha", "center")

_KINDS = _RESULTS | _TERMS | _STRUCTURES | _LAYERS
_KIND_OF = {cls: kind for kind, (cls, _) in _KINDS.items()}


def encode(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """`value` as JSON. Its arrays are added to `arrays`, under names that extend `name`."""
    if eqx.is_array(value):
        array = np.asarray(value)
        # Offsets cast to bfloat16 have no .npy type, and float32 holds them exactly.
        arrays[f"{name}.npy"] = array if array.dtype.kind in "biufc" else array.astype(np.float32)
        return {"kind": "array", "file": f"{name}.npy"}
    if value is None or isinstance(value, str | int):
        return value
    if type(value) is tuple:
        return [encode(part, f"{name}.{i}", arrays) for i, part in enumerate(value)]
    if type(value) not in _KIND_OF:
        raise TypeError(
            f"{type(value).__name__} cannot be saved: files hold numbers, not custom functions or "
            "classes. Save the leaves with `eqx.tree_serialise_leaves`, and build the layer again "
            "in code with the same starting values."
        )
    kind = _KIND_OF[type(value)]
    parts = {stored: getattr(value, attribute) for stored, attribute in _KINDS[kind][1].items()}
    later = {stored: getattr(value, name) for stored, name in _LATER.get(kind, {}).items()}
    parts |= {stored: v for stored, v in later.items() if v is not None and v is not False}
    if kind in _LAYERS:
        start = value._start.settings
        parts |= {stored: getattr(start, stored) for stored in _START}
        parts |= {"alpha": "auto"} if start.by_rule else {}
        parts |= {"running": True} if start.running else {}
        parts |= {} if start.structure is None else {"structure": start.structure}
        parts |= {f"{learnt}_offset": offset for learnt, offset in sorted(value.offsets.items())}
    return {"kind": kind} | {key: encode(v, f"{name}.{key}", arrays) for key, v in parts.items()}


def decode(node: Any, read: Reader, on_device: bool = True) -> Any:
    """The inverse of `encode`. `read(file, on_device)` gives an array."""
    if isinstance(node, list):
        return tuple(decode(part, read, on_device) for part in node)
    if not isinstance(node, dict):
        return node
    kind = node["kind"]
    if kind == "array":
        return read(node["file"], on_device)
    if kind not in _KINDS:
        raise ValueError(f"it holds an unknown kind of object, {kind!r}")
    cls, names = _KINDS[kind]
    parts = {to: decode(node[stored], read, kind in _RESULTS) for stored, to in names.items()}
    if kind in _LAYERS:
        return _layer(cls, node, read, parts)
    if kind == "huber":
        quantile = parts.pop("quantile")
        return cls.from_constants(**parts) if quantile is None else cls(quantile)
    later = _LATER.get(kind, {})
    parts |= {to: decode(node[stored], read) for stored, to in later.items() if stored in node}
    if kind != "fit":
        return cls(**parts)
    fit = _checked(cls(**parts))
    return replaced(fit, _record=with_risks(vars(fit))) if node.get("by_column") else fit


def _layer(cls: Any, node: dict[str, Any], read: Reader, options: dict[str, Any]) -> Any:
    start = {name: decode(node[name], read, False) for name in _START}
    start |= {"structure": decode(node["structure"], read)} if "structure" in node else {}
    offsets = {
        name.removesuffix("_offset"): decode(part, read)
        for name, part in node.items()
        if name.endswith("_offset")
    }
    layer = replaced(cls(**start, **options, learn=tuple(offsets)), offsets=offsets)
    return with_running_target(layer) if node.get("running") else layer


def _diagonal_shape(scatter: Any) -> tuple[int, ...]:
    if not isinstance(scatter, Product):
        return (scatter.factor if isinstance(scatter, Dense) else scatter.columns).shape[:-1]
    (*batch, a), (*other, b) = _diagonal_shape(scatter.first), _diagonal_shape(scatter.second)
    return (
        (*batch, a * b) if batch == other and (a, b) == (scatter.first.q, scatter.second.q) else ()
    )


def _checked(fit: Fit) -> Fit:
    """Refuse parts that would broadcast into a wrong answer."""
    scatter: Any = fit._scatter
    batch, q = fit.status.shape, scatter.q
    shapes = (fit._location.shape, _diagonal_shape(scatter))
    if (
        shapes != ((*batch, q),) * 2
        or not scatter.logdet.shape == fit._log_calibration.shape == batch
    ):
        raise ValueError("the shapes of its arrays do not match")
    if fit._columns is not None and len(fit._columns) != q:
        raise ValueError("its labels do not match its columns")
    if (record := fit._record) is not None:
        by_row = {
            a.shape for a in (record.logs, record.dimensions, record.weights) if a is not None
        }
        vectors = record.log_variances, record.log_levels, record.log_risks
        by_column = {a.shape for a in vectors if a is not None}
        others = by_column, record.log_bulk.shape
        if by_row != {fit._robust_weights.shape} or others != ({(*batch, q)}, batch):
            raise ValueError("the shapes of its record do not match")
        if (cells := record.cells) is not None:
            own = {cells.marked.shape[:-1], cells.logs.shape, cells.pvalues.shape}
            if own != by_row or cells.marked.shape[-1] != q:
                raise ValueError("the shapes of its bad cells do not match")
    return fit
