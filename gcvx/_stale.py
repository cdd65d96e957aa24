"""Stale prices, whose zero returns would pass for low risk. The columns share a unit."""

import numpy as np

from ._base.summary import STALE

# So many zero returns in a row are a halt, or filler before a listing.
_HALT = 10


def _trading_days(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The rows in which some price moved. A holiday says nothing about any one asset."""
    return (weights > 0) & np.any(np.nan_to_num(x) != 0, axis=1)


def stale_assets(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """If all are stale, that is the nature of the market, and only constant ones count."""
    days, shares = _trading_days(x, weights), np.ones(x.shape[1])
    for j, column in enumerate(x.T):
        if (seen := days & ~np.isnan(column)).any():
            totals = np.bincount(np.unique(column[seen], return_inverse=True)[1], weights[seen])
            shares[j] = totals.max() / totals.sum()
    return shares > STALE if np.any(shares <= STALE) else shares == 1


def halts(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The cells in long runs of zeros, for rows in the order of time."""
    days, found = _trading_days(x, weights), np.zeros(x.shape, bool)
    for j, column in enumerate(x.T):
        zeros, runs = column == 0, np.cumsum(np.nan_to_num(column) != 0)
        found[:, j] = zeros & (np.bincount(runs, zeros & days)[runs] >= _HALT)
    return found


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
