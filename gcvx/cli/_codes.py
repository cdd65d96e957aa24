"""Notice numbers that probably stand for missing values."""

import numpy as np

# These are suspected even in a single cell, if they are the least of a column.
_USUAL = (-99.99, -99.9, -999, -999.9, -999.99, -9999, -99999)


def missing_codes(values: np.ndarray) -> list[float]:
    """Find the values of a table that are repeated far from all others, commonest first.

    Each column is searched, and so is the whole table, for codes that are spread thinly over it.
    """
    found = set(_USUAL) & set(np.fmin.reduce(values.real))
    # A column of one or two values is a constant or an indicator, whatever they are.
    columns = (column[~np.isnan(column)] for column in values.real.T)
    varied = [column for column in columns if len(np.unique(column)) > 2]
    for sample in [*varied, np.concatenate([[], *varied])]:
        levels, counts = np.unique(sample, return_counts=True)
        # A value that fills nearly all cells is the norm, and the others are rare events.
        repeated = np.flatnonzero((counts > 1) & (sample.size - counts >= max(5, sample.size / 20)))
        # Quartered, so that no difference overflows.
        steps = np.diff(levels / 4)
        gaps = np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf])
        for k in repeated[np.argsort(gaps[repeated])[-3:]]:
            # Over distinct values, so that a mass of zeros cannot make the rest look narrow.
            rest = np.delete(levels, k) / 4
            # Far is 3 interquartile ranges, 5 steps of rounded data, and more for a mere pair.
            unit = max(np.ptp(np.percentile(rest, [25, 75])), np.median(np.diff(rest)) * (5 / 3))
            if gaps[k] / (3 if counts[k] > 2 else 30) > unit:
                found.add(levels[k])
    cells = {float(code): np.count_nonzero(values.real == code) for code in sorted(found)}
    return sorted((code for code in cells if cells[code]), key=lambda code: -cells[code])
