"""Matching an argument to the data by its labels, where both have them."""

import numbers
import warnings
from typing import Any

import numpy as np

from .frames import column_labels
from .status import FitWarning

Labels = tuple[Any, ...] | None


def labels_of(value: Any, axis: str) -> Labels:
    """The "columns" of a frame, or the "index" of a pandas object."""
    found = column_labels(value) if axis == "columns" else getattr(value, axis, None)
    if found is None or callable(found):
        return None
    return tuple(np.nan if isinstance(a, float) and a != a else a for a in found)  # one NaN for all


def order_of(own: Labels, wanted: Labels, name: str) -> Any:
    """The index that puts entries labelled `own` in the order of `wanted`."""
    if own is None or wanted is None or own == wanted or len(own) != len(wanted):
        return slice(None)
    places = {label: place for place, label in enumerate(own)}
    if len(places) == len(own) and places.keys() == set(wanted):
        if own != tuple(range(len(own))):
            return np.array([places[label] for label in wanted])
        warnings.warn(
            f"`{name}` has pandas' default labels, and the data have the same in another order. It "
            f"is used by position. Pass `{name}.to_numpy()` to "
            "confirm that, or reorder it by `loc`.",
            FitWarning,
            stacklevel=5,
        )
    # Labels that pandas made up, or that name something else, say nothing about the order.
    if tuple(range(len(own))) in (own, wanted) or places.keys().isdisjoint(wanted):
        return slice(None)
    odd = [label for label in wanted if label not in places]
    fault = f"it lacks {odd[0]!r}" if odd else "some are repeated"
    raise ValueError(
        f"The labels of `{name}` do not match those of the data: {fault}. Give both the same "
        f"labels, or pass `{name}.to_numpy()` to use it by position."
    )


def aligned(value: Any, wanted: Labels, name: str) -> Any:
    """A Series, or a square DataFrame, in the order of `wanted`. Anything else is left as it is."""
    if wanted is None or not hasattr(value, "iloc"):
        return value
    value = value.iloc[order_of(labels_of(value, "index"), wanted, name)]
    if value.ndim == 1:
        return value
    return value.iloc[:, order_of(labels_of(value, "columns"), wanted, name)]


def _key(label: Any) -> Any:
    """A label in a form that compares by value and can be saved: text, an integer or a tuple."""
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    if isinstance(label, numbers.Real) and float(label).is_integer():
        return int(label)  # type: ignore[call-overload]
    return str(label)


def column_keys(table: Any) -> Labels:
    """The labels of a table's columns, or of a Series that is one row."""
    if isinstance(table, np.ndarray):  # The adapters' arrays have `columns` for messages only.
        return None
    found = labels_of(table, "index" if hasattr(table, "iloc") and table.ndim == 1 else "columns")
    return found and tuple(map(_key, found))


def _some(labels: list[Any]) -> str:
    return ", ".join(map(repr, labels[:5])) + f" and {len(labels) - 5} more" * (len(labels) > 5)


def column_order(own: Labels, fitted: Labels) -> np.ndarray | None:
    """The index that puts the columns `own` in the order of `fitted`, or None to go by position."""
    if own is None or fitted is None or own == fitted:
        return None
    places, known = {label: place for place, label in enumerate(own)}, set(fitted)
    # Labels that pandas made up say nothing about names.
    if known.isdisjoint(own) and any(a == tuple(range(len(a))) for a in (own, fitted)):
        return None
    faults = [
        f"it {verb} {_some(odd)}"
        for verb, odd in [
            ("lacks", [label for label in fitted if label not in places]),
            ("has the unknown", [label for label in own if label not in known]),
        ]
        if odd
    ]
    if not faults and len(own) == len(places) == len(fitted):
        return np.array([places[label] for label in fitted])
    raise ValueError(
        f"The columns of `y` are not those that were fitted: "
        f"{', and '.join(faults) or 'some labels are repeated'}. Select or rename its columns, or "
        "pass `y.to_numpy()` to use them by position."
    )
