"""Covariance forecasts for the next 20 days from 500: `python -m benchmarks.forecasts`.

Each ± is the standard error of the paired difference from the first estimator. With `causes` it
shows why the minimum-variance portfolio's variance is forecast too low.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
from skfolio.datasets import load_sp500_dataset
from skfolio.moments import EWCovariance, RegimeAdjustedEWCovariance

from gcvx.skfolio import AdaptiveCovariance, DynamicCovariance

from .quality import held, paired, risks, table
from .quality_cases import DATA, Market, log_returns
from .quality_peers import of, qis

ESTIMATORS = {
    "DynamicCovariance": DynamicCovariance(),
    "AdaptiveCovariance": AdaptiveCovariance(),
    "EWCovariance": EWCovariance(),
    "RegimeAdjustedEWCovariance": RegimeAdjustedEWCovariance(),
    "the same at 40 and 250": RegimeAdjustedEWCovariance(half_life=40, corr_half_life=250),
}


def markets() -> Iterator[Market]:
    if (DATA / "stocks.npz").exists():
        stocks = np.load(DATA / "stocks.npz")["x"].astype(float)
        yield Market("64 stocks, 2003 to 2007", stocks * (np.abs(stocks) <= 35), 500, 64)
    returns = log_returns(load_sp500_dataset(), "2004", "2022").to_numpy()
    yield Market("skfolio's 20, 2004 to 2022", returns, 500, 20)


def _scores(covariance: np.ndarray, days: np.ndarray) -> list[float]:
    """The least variance as realised, and realised over forecast: for equal weights, and for it."""
    least, _, forecast, realised = held(covariance, days)
    return [least, realised / forecast, least * np.linalg.inv(covariance).sum()]


def compare() -> None:
    for market in markets():
        scores = [
            [_scores(of(model)(x), days) for model in ESTIMATORS.values()]
            for x, days in market.windows(1000)
        ]
        least, *ratios = np.transpose(scores, (2, 1, 0))
        columns = {
            "QLIKE, equal weights": paired(ratios[0] - np.log(ratios[0]) - 1, 3),
            "Risk, % a year": risks(least),
            "Realised over forecast": [f"{r:.2f}" for r in ratios[1].mean(axis=1)],
        }
        rows = zip(ESTIMATORS, *columns.values(), strict=True)
        table(f"{market.name}: {len(scores)} windows", ["", *columns], rows)


def causes() -> None:
    """Shuffled days have no drift, and Gaussian ones no heavy tails either."""
    rng, ways = np.random.default_rng(0), [of(AdaptiveCovariance()), qis, of(DynamicCovariance())]
    market, found = next(markets()), []
    for x, days in market.windows(1000):
        real = np.vstack([x, days])
        gaussian = rng.multivariate_normal(np.zeros(market.q), np.cov(real.T), len(real))
        samples = real, rng.permutation(real), gaussian
        found.append([[_scores(way(y[:500]), y[500:])[2] for way in ways] for y in samples])
    ratios = zip(("as they came", "shuffled", "Gaussian"), np.mean(found, axis=0), strict=True)
    rows = [[name, *(f"{r:.2f}" for r in own)] for name, own in ratios]
    table(
        "Realised over forecast", ["Days", "AdaptiveCovariance", "QIS", "DynamicCovariance"], rows
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    causes() if sys.argv[1:] == ["causes"] else compare()
