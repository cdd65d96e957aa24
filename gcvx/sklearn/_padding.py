"""Padding to a few sizes, so that a changing number of rows reuses compiled code."""

from typing import Any

import numpy as np

from .._estimation.pairs import ALL_PAIRS_UP_TO

_FEWEST_ROWS = 16


def bucket(count: int) -> int:
    """The first of 1, 2, 3, 4, 6, 8, 12, 16, 24, ... that is at least `count`."""
    power = 1 << (count - 1).bit_length()
    return power * 3 // 4 if count <= power * 3 // 4 else power


def padded_rows(n: int, q: int, center: Any) -> int:
    """How many rows to compute with."""
    if isinstance(center, str) and center == "pairs" and n > ALL_PAIRS_UP_TO:
        # Only some pairs are used here, and padding would change which.
        return n
    size = bucket(max(n, _FEWEST_ROWS))
    # Fewer rows than columns have a much faster route, which padding must not close.
    return min(size, q - 1) if max(n, _FEWEST_ROWS) < q else size


def pad(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    """Append zeros along `axis`, up to `size`."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return np.pad(array, widths)


def block_labels(weights: np.ndarray, folds: int) -> np.ndarray:
    """Split the rows of positive weight into contiguous blocks.

    The others fill the blocks up, so that their sizes depend on the padded length alone.
    """

    def sizes(total: int) -> np.ndarray:
        return total // folds + (np.arange(folds) < total % folds)

    used = weights > 0
    own = sizes(int(used.sum()))
    labels = np.empty(len(weights), int)
    labels[used] = np.repeat(np.arange(folds), own)
    labels[~used] = np.repeat(np.arange(folds), sizes(len(weights)) - own)
    return labels
