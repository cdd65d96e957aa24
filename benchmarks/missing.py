"""Estimates from rows with gaps: `python -m benchmarks.missing [--split choose]`."""

import argparse
import warnings

import jax
import numpy as np

import gcvx

from . import quality_cases as cases
from .quality import held, paired, risks, table
from .quality_peers import attempt, shape_error


def _estimate(x: np.ndarray) -> np.ndarray:
    return gcvx.estimate(x).covariance


WAYS = {
    'missing="use"': lambda x: gcvx.estimate(x, missing="use").covariance,
    "drop rows": lambda x: _estimate(x[~np.isnan(x).any(axis=1)]),
    "column medians": lambda x: _estimate(np.where(np.isnan(x), np.nanmedian(x, axis=0), x)),
    "zeros": lambda x: _estimate(np.nan_to_num(x)),
}


def at_random(split: str, repeats: int = 10) -> None:
    rows = []
    for model in dict.fromkeys(case.model for case in cases.simulated(split)):
        for law, share in ("Gaussian", 0.3), ("t3", 0.3), ("t3", 0.05):
            found = []
            for repeat in range(repeats):
                whole, truth = cases.Simulated(model, law, 200, 20).draw(repeat)
                x = np.where(
                    np.random.default_rng(repeat).random(whole.shape) < share, np.nan, whole
                )
                matrices = [*(attempt(way, x) for way in list(WAYS.values())[:3]), _estimate(whole)]
                found.append([shape_error(matrix, truth) for matrix in matrices])
            rows.append([model, law, f"{share:.0%}", *paired(np.transpose(found))])
    table("Shape error, 200 x 20", ["Model", "Law", "Missing", *list(WAYS)[:3], "no gaps"], rows)


def late_listings(split: str, windows: int = 50) -> None:
    """A third of the assets lack the first 20% to 80% of the window."""
    found = {}
    for market in (market for market in cases.markets(split) if market.name == "stocks"):
        scores, rng = [], np.random.default_rng(0)
        for whole, days in market.windows(windows):
            starts = rng.uniform(0.2, 0.8, market.q) * (rng.permutation(market.q) < market.q // 3)
            x = np.where(np.arange(market.n)[:, None] < starts * market.n, np.nan, whole)
            matrices = [*(attempt(way, x) for way in WAYS.values()), attempt(_estimate, whole)]
            scores.append([held(matrix, days)[0] for matrix in matrices])
        found[f"stocks, {market.n} x {market.q}"] = risks(np.transpose(scores))
    rows = zip([*WAYS, "no gaps"], *found.values(), strict=True)
    table("Minimum-variance risk, % a year", ["", *found], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=cases.SPLITS, default="report")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    at_random(split := parser.parse_args().split)
    late_listings(split)
