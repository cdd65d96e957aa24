"""All that is known of what earlier releases pickled, or wrote as Equinox's leaves."""

import math
from typing import Any, BinaryIO

import equinox as eqx
import jax
import jax.numpy as jnp

from ._base.linalg import namespace
from ._base.quantiles import lower_median
from ._base.trees import replaced
from ._estimation.scatter import Dense, LowRank
from ._terms import frame

# A pickle looks up each class by the module and the name that it had.
vars(frame).update(Root=frame.CholeskyFactor)


def with_risks(fit: dict[str, Any]) -> Any:
    """The record of a fit on the scale "variance", whose variances f7cfd47 derived on each use."""
    scatter, record = fit["_scatter"], fit["_record"]
    own, level = record.log_variances, scatter.logdet / scatter.q
    xp, varies = namespace(own), own > -math.inf
    fitted = (
        xp.log(scatter.scaled(-level).diagonal()) + (level + fit["_log_calibration"])[..., None]
    )
    logs = xp.where(varies, own - fitted, 0)
    deviation = lower_median(abs(logs - lower_median(logs, varies)[..., None]), varies)[..., None]
    t = xp.clip(
        abs(logs) / xp.clip((deviation / 0.15) ** 2, 1, 40) / math.log(2) - math.log2(1.25), 0, 1
    )
    return replaced(record, log_risks=xp.where(varies, fitted + t * t * (3 - 2 * t) * logs, own))


def fit_state(state: dict[str, Any]) -> dict[str, Any]:
    """e467383 had no record. 8a4db8a kept that of a plain `fit` beside the pytree."""
    state = {"_record": None, "_columns": None} | state
    aside = state.pop("_aside", None)
    state["_record"] = state["_record"] or aside
    return state | {"_record": with_risks(state)} if state.pop("_by_column", False) else state


def record_state(state: dict[str, Any]) -> dict[str, Any]:
    kept = {name: value for name, value in state.items() if name != "is_aside"}
    return {"novelty": None, "cells": None, "log_levels": None, "log_risks": None} | kept


def _fit_from_leaves(file: BinaryIO, like: Any) -> Any:
    """8a4db8a held a wide fit densely where its rows of padding reached the number of columns."""
    start, own = file.tell(), like._scatter
    try:
        return eqx.tree_deserialise_leaves(file, like)
    except RuntimeError:
        if not isinstance(own, LowRank):
            raise
    file.seek(start)
    square = jnp.zeros((*own.columns.shape[:-1], own.q), own.columns.dtype)
    dense = Dense(own.logdet, square, square, own.q)
    return eqx.tree_deserialise_leaves(file, replaced(like, _scatter=dense))


def from_leaves(file: BinaryIO, like: Any) -> Any:
    """`eqx.tree_deserialise_leaves`, for files in which a fit's record is absent, or lacks its
    first leaves."""

    def has_record(node: Any) -> bool:
        return getattr(node, "_record", None) is not None

    def read(node: Any) -> Any:
        if not has_record(node):
            return eqx.tree_deserialise_leaves(file, node)
        fit = _fit_from_leaves(file, replaced(node, _record=None))
        end = file.tell()
        older = replaced(node._record, log_levels=None, log_risks=None)
        for record in node._record, older, replaced(older, novelty=None):
            try:
                fit = replaced(fit, _record=eqx.tree_deserialise_leaves(file, record))
            except RuntimeError:  # the file has ended, or goes on with arrays of other shapes
                file.seek(end)
                continue
            lacks_risks = record.log_risks is None and node._record.log_risks is not None
            return replaced(fit, _record=with_risks(vars(fit))) if lacks_risks else fit
        return fit

    found = jax.tree.map(read, like, is_leaf=has_record)
    if file.read(1):
        raise RuntimeError("The file has more leaves than the template.")
    return found
