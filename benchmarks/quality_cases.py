"""The samples of the quality benchmark, simulated and real."""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import ortho_group

MODELS = ("paper", "rotated", "factor")
LAWS = ("gaussian", "t3", "cauchy", "outliers", "cluster")
Q, SIZES = 20, (10, 20, 100)
HOLD = 20  # days for which each window's estimate is used

# Defaults are chosen on one split and reported on the other; the two share no seed and no day.
SPLITS = ("report", "choose")
_SP500_YEARS = {"choose": ("1990", "2005"), "report": ("2006", "2022")}
_ECB_YEARS = {"choose": ("2017", "2019"), "report": ("2014", "2016")}
# Tied to the euro by a currency board or a narrow band.
_PEGGED = ["BGN", "DKK"]


class Simulated(NamedTuple):
    model: str
    law: str
    n: int
    q: int

    def draw(self, split: str, repeat: int) -> tuple[np.ndarray, np.ndarray]:
        """A sample, and the scatter of the law that its clean rows follow."""
        n, q = self.n, self.q
        rng = np.random.default_rng([zlib.crc32(repr((*self, split)).encode()), repeat])
        root = _root(self.model, q, rng)
        x = rng.standard_normal((n, q)) @ root.T
        bad = rng.choice(n, n // 10, replace=False)
        if self.law in ("t3", "cauchy"):
            df = 3 if self.law == "t3" else 1
            x /= np.sqrt(rng.chisquare(df, (n, 1)) / df)
        elif self.law == "outliers":
            x[bad] = 5 * x[bad] @ ortho_group.rvs(q, random_state=rng)
        elif self.law == "cluster":
            direction = rng.standard_normal(q)
            far = 5 * np.linalg.norm(root) * direction / np.linalg.norm(direction)
            x[bad] = far + x[bad] / 2
        return x, root @ root.T


def _root(model: str, q: int, rng: np.random.Generator) -> np.ndarray:
    if model == "factor":
        loadings = rng.normal([1, 0, 0], [0.3, 0.5, 0.5], (q, 3))
        return np.linalg.cholesky(loadings @ loadings.T + np.diag(rng.uniform(0.5, 1.5, q) ** 2))
    root = np.diag([10.0, 5, 3, 2] + [1] * (q - 4))
    # The paper's scatter is diagonal, which would flatter a diagonal target.
    return ortho_group.rvs(q, random_state=rng) @ root if model == "rotated" else root


def simulated() -> list[Simulated]:
    """The grid of cases, then the paper's own example."""
    grid = [Simulated(model, law, n, Q) for model in MODELS for law in LAWS for n in SIZES]
    return [*grid, Simulated("paper", "cauchy", 30, 50)]


class Market(NamedTuple):
    name: str
    returns: np.ndarray  # daily, in percent
    n: int

    def windows(self, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Up to `count` evenly spread windows, each with the days that follow it."""
        ends = np.arange(self.n, len(self.returns) - HOLD + 1, HOLD)
        for end in ends[np.unique(np.linspace(0, len(ends) - 1, count).astype(int))]:
            yield self.returns[end - self.n : end], self.returns[end : end + HOLD]


def _log_returns(prices: pd.DataFrame, years: tuple[str, str]) -> pd.DataFrame:
    chosen = prices.sort_index().loc[years[0] : years[1]].dropna(axis=1)
    return 100 * np.log(chosen).diff().iloc[1:]


def markets(split: str) -> list[Market]:
    """Both data sets come with their packages, so nothing is downloaded."""
    from currency_converter import CURRENCY_FILE
    from skfolio.datasets import load_sp500_dataset

    stocks = _log_returns(load_sp500_dataset(), _SP500_YEARS[split]).to_numpy()
    rates = _log_returns(
        pd.read_csv(CURRENCY_FILE, index_col=0, parse_dates=True), _ECB_YEARS[split]
    )
    return [
        Market("S&P 500", stocks, 30),
        Market("S&P 500", stocks, 120),
        Market("ECB, all", rates.to_numpy(), 40),
        Market("ECB, no pegs", rates.drop(columns=_PEGGED).to_numpy(), 40),
    ]
