"""Matching an argument to the data by its pandas labels, where both have them."""

import warnings
from typing import Any

import numpy as np

from .status import FitWarning

Labels = tuple[Any, ...] | None


def labels_of(value: Any, axis: str) -> Labels:
    """The "index" or the "columns" of a pandas object; the columns of any other table."""
    found = getattr(value, axis, None)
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
