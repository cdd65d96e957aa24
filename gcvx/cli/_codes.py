"""Notice numbers that probably stand for missing values."""

import re
from collections import Counter

import numpy as np

# These are suspected even in a single cell, if they are the least of a column.
_USUAL = (-99.99, -99.9, -999, -999.9, -999.99, -9999, -99999)


def _least_gap(level: float, count: int, rest: np.ndarray) -> float:
    """In interquartile ranges: the more a value looks like a code, the nearer it may lie."""
    if count < 3:
        return 30
    if level < 0 <= rest[0]:
        return 1
    return 3 if level <= 0 or re.fullmatch(r"([789])\1+\d?", f"{level:g}".replace(".", "")) else 30


def _far_values(sample: np.ndarray) -> set[float]:
    levels, counts = np.unique(sample, return_counts=True)
    # A value that fills nearly all cells is the norm, and the others are rare events.
    repeated = np.flatnonzero((counts > 1) & (sample.size - counts >= max(5, sample.size / 20)))
    # Quartered, so that no difference overflows.
    steps, found = np.diff(levels / 4), set()
    gaps = np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf])
    for k in repeated[np.argsort(gaps[repeated])[-3:]]:
        # Over distinct values, so that a mass of zeros cannot make the rest look narrow.
        rest = np.delete(levels, k) / 4
        unit = max(np.ptp(np.percentile(rest, [25, 75])), np.median(np.diff(rest)) * (5 / 3))
        if gaps[k] / _least_gap(levels[k], counts[k], rest) > unit:
            found.add(levels[k])
    return found


def missing_codes(values: np.ndarray) -> list[float]:
    """Find the values of a table that are repeated far from all others, commonest first.

    Each column is searched, and so is the whole table, for codes that are spread thinly over it.
    """
    # A column of one or two values is a constant or an indicator, whatever they are.
    columns = (column[~np.isnan(column)] for column in values.real.T)
    varied = [column for column in columns if len(np.unique(column)) > 2]
    found = set(_USUAL) & set(np.fmin.reduce(values.real))
    found |= _far_values(np.concatenate([[], *varied]))
    far: Counter[float] = Counter()
    for column in varied:
        far.update({level: np.count_nonzero(column == level) for level in _far_values(column)})
    cells = {float(code): np.count_nonzero(values.real == code) for code in sorted({*found, *far})}
    # A code holds for the whole file, so 0 is none if most zeros are ordinary in their columns.
    found |= {code for code in far if code < 0 or 2 * far[code] > cells[code]}
    return sorted((code for code in cells if code in found), key=lambda code: -cells[code])
