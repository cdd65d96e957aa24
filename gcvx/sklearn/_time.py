"""The order of a table's rows in time, and weights that decay with age."""

import numbers
import warnings
from typing import Any

import numpy as np


def _parsed(labels: Any) -> Any:
    """Text as dates, if it is written year first or else can be read as a monotonic sequence."""
    import pandas as pd

    for dayfirst in False, True:
        with warnings.catch_warnings(action="ignore"):  # that the text contradicts `dayfirst`
            form = pd.tseries.api.guess_datetime_format(str(labels[0]), dayfirst=dayfirst)
        if form is None or form == "%Y":
            continue
        dates = pd.to_datetime(labels, format=form, errors="coerce", utc=True)
        monotonic = dates.is_monotonic_increasing or dates.is_monotonic_decreasing
        if not dates.hasnans and (monotonic or form.startswith("%Y")):
            return dates
    return None


def as_dates(labels: Any) -> Any:
    """A pandas index of dates, or None if it is no such thing."""
    if (kind := getattr(labels, "inferred_type", None)) == "string":
        return _parsed(labels)
    return labels if kind in ("datetime64", "datetime", "date", "period") else None


def time_order(labels: Any, n: int) -> np.ndarray:
    """The rows from the oldest to the latest: by a pandas index of dates, or else as they stand."""
    rows, labels = np.arange(n), as_dates(labels)
    if labels is None:
        return rows
    # A row without a date stays beside its neighbour.
    ranks = labels.to_series().rank(method="dense").ffill().bfill().to_numpy()
    if ranks[0] > ranks[-1]:
        rows = rows[::-1]
    return rows[np.argsort(ranks[rows], kind="stable")]


def decayed(weights: np.ndarray, half_life: Any) -> np.ndarray:
    """`weights`, given from the oldest row, halved for each `half_life` rows of age."""
    if half_life is None:
        return weights
    if isinstance(half_life, bool) or not (
        isinstance(half_life, numbers.Real) and float(half_life) >= 2
    ):
        raise ValueError(f"`half_life` must be None or at least 2 rows, not {half_life!r}.")
    ages = np.maximum(np.flatnonzero(weights)[-1] - np.arange(len(weights)), 0)
    return weights * 0.5 ** (ages / float(half_life))
