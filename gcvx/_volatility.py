"""A covariance forecast that follows volatility. Rows are centred returns, from the oldest.

The constants were fixed on skfolio's 20 stocks from 1992 to 2003; see docs/quality.md.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

# The recent part's share of a variance, and its half-life in rows: of each asset, of the common
# level of volatility, and of the market's return.
_OWN_SHARE, _LEVEL, _MARKET = 0.6, (0.3, 15.0), (0.5, 20.0)
_FAR = 5.0  # deviations, at which a return's part in any volatility is capped
_TICK = 8.0  # deviations, at which a row is clipped, so that a bad tick does not ruin the forecast


def _recent(squares: np.ndarray, share: float, half_life: float) -> np.ndarray:
    """Row t blends the exponential average before t with the mean, over that mean.

    It has one row more. A gap counts as the mean.
    """
    seen, decay = ~np.isnan(squares), 0.5 ** (1 / half_life)
    means = np.nansum(squares, axis=0) / np.maximum(seen.sum(axis=0), 1)
    excess = np.where(seen & (means > 0), squares / np.where(means > 0, means, 1) - 1, 0)
    averages = lfilter([1 - decay], [1, -decay], excess, axis=0)
    return 1 + share * np.insert(averages, 0, 0, axis=0)


def _row_means(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(np.ma.masked_invalid(values).mean(axis=1), np.nan)


class Standardised(NamedTuple):
    rows: np.ndarray
    scales: np.ndarray  # of the next row
    market: float  # the factor on the next row's part along the mean return

    def mixing(self, covariance: np.ndarray) -> np.ndarray:
        """The next return is this matrix times a row of that covariance."""
        # By the columns' own deviations, so that one bad tick does not pass for the market.
        mean = covariance.diagonal() ** -0.5
        along = np.outer(covariance @ mean, mean) / (mean @ covariance @ mean)
        return self.scales[:, None] * (np.eye(len(mean)) + (self.market - 1) * along)


def standardised(x: np.ndarray, half_life: float) -> Standardised:
    """Divide by each asset's recent deviation and by the common level's, and then the part along
    the mean return by the market's."""
    sizes = np.nanquantile(np.where(x == 0, np.nan, np.abs(x)), 0.9, axis=0)
    capped = np.clip(x / sizes, -_FAR, _FAR) ** 2
    variances = _recent(capped, _OWN_SHARE, half_life) * np.nanmean(capped, axis=0)
    levels = _recent(_row_means(np.minimum(capped / variances[:-1], _FAR**2)), *_LEVEL)
    scales = sizes * np.sqrt(variances * levels[:, None])
    z = x / scales[:-1]
    market = _row_means(tame := np.clip(z, -_FAR, _FAR))
    products = np.nan_to_num(market**2) @ ~np.isnan(z)
    betas = np.nan_to_num(market) @ np.nan_to_num(tame) / np.where(products > 0, products, 1)
    factors = np.sqrt(_recent(market**2, *_MARKET))
    z += np.outer(market * (1 / factors[:-1] - 1), betas) * (x != 0)  # `estimate` must see ties
    # An asset that seldom moves has its variance in few returns, which are no bad ticks.
    limits = _TICK * np.sqrt(np.sum(~np.isnan(x), axis=0) / np.sum(np.nan_to_num(x) != 0, axis=0))
    return Standardised(np.clip(z, -limits, limits), scales[-1], factors[-1])
