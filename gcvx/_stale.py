"""Stale prices, whose zero returns would pass for low risk. The columns share a unit."""

import numpy as np

# So many equal returns in a row may be a halt.
_HALT = 10


def halts(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For rows in the order of time: the zeros before a listing, and the last run of a stale asset.

    Other zeros are returns, as the price that catches up carries their variance. So a run at either
    end counts only if it is over twice as long as any that the asset has come back from.
    """
    before, last = np.zeros((2, *x.shape), bool)
    # A holiday says nothing about any one asset.
    days = (weights > 0) & np.any(np.nan_to_num(x) != 0, axis=1)
    for j, column in enumerate(x.T):
        seen = np.flatnonzero(days & ~np.isnan(column))
        rounding = 1e-9 * np.abs(column[seen]).max(initial=0)
        starts = np.flatnonzero(np.abs(np.diff(column[seen], prepend=np.inf)) > rounding)
        runs = np.diff(starts, append=len(seen))
        least = max(_HALT, 2 * runs[1:-1].max(initial=0) + 1)
        if len(runs) < 2:
            last[:, j] = True
            continue
        before[: seen[starts[1]], j] = runs[0] >= least and abs(column[seen[0]]) <= rounding
        last[seen[starts[-1]] :, j] = runs[-1] >= least
    return before, last


def with_stale_assets(covariance: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """`covariance`, followed by assets with these variances or, if more, its median one.

    Uncorrelated, they would look like hedges. They load on the mean of the standardised returns,
    which keeps the matrix positive definite, by as much as gives them the mean correlation.
    """
    q, deviations = len(covariance), np.sqrt(covariance.diagonal())
    with_mean = (covariance / np.outer(deviations, deviations)).mean(axis=1)
    variance = with_mean.mean()  # of the mean
    beta = max(q * variance - 1, 0) / max(q - 1, 1) / variance
    scales = np.sqrt(np.maximum(variances, np.median(covariance.diagonal())))
    across = beta * np.outer(scales, with_mean * deviations)
    among = beta**2 * variance * np.outer(scales, scales)
    np.fill_diagonal(among, scales**2)
    return np.block([[covariance, across.T], [across, among]])
