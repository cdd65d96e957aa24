"""The samples of the quality benchmarks, simulated and real."""

import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, toeplitz
from scipy.stats import ortho_group

DATA = Path(os.environ.get("GCVX_DATA") or Path(__file__).parents[2] / "shared" / "data")
LAWS = {"Gaussian": None, "t3": 3, "Cauchy": 1}
HOLD = 20  # days for which each window's estimate is used

# Constants are fixed on one split and reported on the other. They share no model, seed or day.
SPLITS = ("report", "choose")
_MODELS = {
    "report": ("random basis", "factors", "blocks", "mixed units"),
    "choose": ("spikes", "power law", "three factors", "AR 0.7", "AR 0.3", "AR 0.7, units"),
}
_SIZES = {
    "report": [(10, 40), (40, 40), (120, 40), (400, 40), (48, 12)],
    "choose": [(8, 32), (32, 32), (96, 32), (320, 32), (40, 10)],
}
_DISCRETE = {
    "15% indicators": lambda z: z > 1.036,
    "rounded": lambda z: np.round(0.6 * z),
    "zero-inflated": lambda z: np.maximum(z - 0.5, 0),
}


def scatter_of(model: str, q: int, rng: np.random.Generator) -> np.ndarray:
    spectra = {
        "random basis": np.geomspace(1, 100, q),
        "spikes": np.array([100.0, 25, 9, 4] + [1] * (q - 4)),
        "power law": np.arange(1, q + 1) ** -1.5,
    }
    if model in spectra:
        basis = ortho_group.rvs(q, random_state=rng)
        return (basis * spectra[model]) @ basis.T
    if model == "three factors":
        loadings = rng.normal([1, 0, 0], [0.3, 0.5, 0.5], (q, 3))
        return loadings @ loadings.T + np.diag(rng.uniform(0.5, 1.5, q) ** 2)
    if model.startswith("correlation"):
        return float(model[12:]) + (1 - float(model[12:])) * np.eye(q)
    if model == "factors":
        loadings = rng.standard_normal((q, 5)) * [1.5, 1, 0.7, 0.5, 0.3]
        return loadings @ loadings.T + np.diag(rng.lognormal(0, 0.5, q))
    if model.startswith("AR"):
        scatter = toeplitz(float(model[3:].split(",")[0]) ** np.arange(q))
    else:
        sizes = zip((q // 2, q // 3, q - q // 2 - q // 3), (0.3, 0.6, 0.8), strict=True)
        scatter = block_diag(*(rho + (1 - rho) * np.eye(size) for size, rho in sizes))
    units = 10 ** rng.uniform(-1, 1, q) if model.endswith("units") else np.ones(q)
    return scatter * np.outer(units, units)


class Simulated(NamedTuple):
    model: str
    law: str
    n: int
    q: int

    def draw(self, repeat: int, more: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """A sample with `more` further rows, and its scatter."""
        rng = np.random.default_rng([zlib.crc32(repr(tuple(self)).encode()), repeat])
        scatter, df, n = scatter_of(self.model, self.q, rng), LAWS[self.law], self.n + more
        x = rng.standard_normal((n, self.q)) @ np.linalg.cholesky(scatter).T
        return x / (1 if df is None else np.sqrt(rng.chisquare(df, (n, 1)) / df)), scatter


def simulated(split: str) -> list[Simulated]:
    return [
        Simulated(model, law, *size)
        for size in _SIZES[split]
        for model in _MODELS[split]
        for law in LAWS
    ]


class Discrete(NamedTuple):
    """Gaussian columns, AR(0.7), of which every other one is then made discrete."""

    model: str
    n: int
    q: int

    def draw(self, repeat: int) -> tuple[np.ndarray, np.ndarray]:
        """A sample, and the covariance of 100,000 further rows."""
        rng = np.random.default_rng([zlib.crc32(repr(tuple(self)).encode()), repeat])
        root = np.linalg.cholesky(scatter_of("AR 0.7", self.q, rng))
        x = rng.standard_normal((self.n + 100_000, self.q)) @ root.T
        x[:, ::2] = _DISCRETE[self.model](x[:, ::2])
        return x[: self.n], np.cov(x[self.n :].T)


def hard() -> list[Simulated | Discrete]:
    """Thin directions and ties."""
    sizes, levels = [(40, 40), (400, 12)], ("AR 0.99", "correlation 0.99", "correlation 0.9999")
    close = [
        Simulated(m, law, *size) for m in levels for law in ("Gaussian", "t3") for size in sizes
    ]
    return [*close, *(Discrete(model, *size) for model in _DISCRETE for size in sizes)]


class Market(NamedTuple):
    name: str
    returns: np.ndarray  # daily, in percent
    n: int
    q: int

    def windows(self, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Up to `count` evenly spread windows of q random assets, each with the days after it."""
        ends = np.arange(self.n, len(self.returns) - HOLD + 1, HOLD)
        for end in ends[np.unique(np.linspace(0, len(ends) - 1, count).astype(int))]:
            assets = np.sort(
                np.random.default_rng(end).permutation(self.returns.shape[1])[: self.q]
            )
            yield self.returns[end - self.n : end, assets], self.returns[end : end + HOLD, assets]


def log_returns(prices: pd.DataFrame, first: str, last: str) -> pd.DataFrame:
    return 100 * np.log(prices.sort_index().loc[first:last].dropna(axis=1)).diff().iloc[1:]


def markets(split: str) -> list[Market]:
    """The stocks that are reported are left out if `DATA` lacks them. Nothing is downloaded."""
    from currency_converter import CURRENCY_FILE
    from skfolio.datasets import load_sp500_dataset

    found, years = [], ("2014", "2016") if split == "report" else ("2017", "2019")
    if split == "choose":
        stocks = log_returns(load_sp500_dataset(), "1990", "2002").to_numpy()
        found = [Market("stocks", stocks, n, 20) for n in (12, 50)]
    elif (DATA / "stocks.npz").exists():
        stocks = np.load(DATA / "stocks.npz")["x"].astype(float)
        # The prices are not adjusted for splits.
        found = [Market("stocks", stocks * (np.abs(stocks) <= 35), n, 100) for n in (60, 250)]
    rates = log_returns(pd.read_csv(CURRENCY_FILE, index_col=0, parse_dates=True), *years)
    free, q = rates.drop(columns="BGN").to_numpy(), rates.shape[1]
    found += [Market("ECB", free, n, q - 1) for n in (40, 120)]
    return [*found, Market("ECB with BGN", rates.to_numpy(), 40, q)]
