"""Statistical quality beside the usual estimators: `python -m benchmarks.quality --help`.

Every estimator sees the same samples, so differences come with paired standard errors.
"""

import argparse
import json
import platform
import sys
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from sklearn.covariance import OAS, EmpiricalCovariance, LedoitWolf, MinCovDet
from statsmodels.robust.covariance import cov_tyler_regularized

from gcvx import FitWarning
from gcvx.sklearn import RobustCovariance, RobustCovarianceCV

from . import quality_cases as cases
from .quality_tables import tables

# From rows to a location and a covariance.
Estimator = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
BASELINE = "LedoitWolf"


def _wrap(model: Any, full_rank: bool = False) -> Estimator:
    def estimate(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if full_rank and len(x) <= x.shape[1]:
            raise np.linalg.LinAlgError("singular unless n > q")
        model.fit(x)
        return model.location_, model.covariance_

    return estimate


def _scaled_rule(factor: float) -> Estimator:
    def estimate(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _wrap(RobustCovariance(factor * RobustCovariance().fit(x).alpha_))(x)

    return estimate


def _statsmodels(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """It needs centred rows and returns a shape, so it is given a spatial median and a scale."""
    centre = np.median(x, axis=0)
    for _ in range(100):
        centre = np.average(x, 0, 1 / np.maximum(np.linalg.norm(x - centre, axis=1), 1e-12))
    z = x - centre
    # Its plug-in divides by each column's spread, so a constant column is left to the ridge.
    varies = np.ptp(x, axis=0) > 0
    pilot = cov_tyler_regularized(z[:, varies], maxiter=1).shrinkage_factor
    shape = cov_tyler_regularized(
        z, start_cov=np.eye(x.shape[1]), shrinkage_factor=pilot, eps=1e-6
    ).cov
    return centre, shape * np.mean(np.sum(z * z, axis=1)) / np.trace(shape)


MAIN: dict[str, Estimator] = {
    "gcvx rule": _wrap(RobustCovariance()),
    BASELINE: _wrap(LedoitWolf()),
    "OAS": _wrap(OAS()),
    "sample": _wrap(EmpiricalCovariance(), full_rank=True),
    "MinCovDet": _wrap(MinCovDet(random_state=0), full_rank=True),
    "statsmodels": _statsmodels,
}
# Each changes one option of "gcvx rule", whose fits cost a hundredth of cross-validation.
VARIANTS: dict[str, Estimator] = {
    "Tyler": _wrap(RobustCovariance(loss="tyler")),
    "Gaussian": _wrap(RobustCovariance(loss="gaussian")),
    "diagonal": _wrap(RobustCovariance(target="diagonal")),
    "geodesic": _wrap(RobustCovariance(penalty="geodesic_shape")),
    "alpha / 10": _scaled_rule(0.1),
    "alpha / 1.5": _scaled_rule(1 / 1.5),
    "alpha x 2": _scaled_rule(2),
}


def shape_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The geodesic distance, after scaling both matrices to determinant 1."""
    logs = np.log(scipy.linalg.eigvalsh(estimate, truth))
    return float(np.linalg.norm(logs - logs.mean()))


def held_out(location: np.ndarray, covariance: np.ndarray, days: np.ndarray) -> list[float]:
    """Per day: the minimum-variance portfolio's squared return, and two log-likelihoods.

    The second is that of the days' directions (angular Gaussian, relative to uniform), which does
    not depend on the estimate's scale or on the weight of the tails.
    """
    root, q = np.linalg.cholesky(covariance), len(covariance)
    weights = scipy.linalg.cho_solve((root, True), np.ones(q))
    offsets, logdet = days - location, 2 * np.sum(np.log(root.diagonal()))
    distances = np.sum(scipy.linalg.solve_triangular(root, offsets.T, lower=True) ** 2, axis=0)
    return [
        np.mean((days @ weights / weights.sum()) ** 2),
        -(distances.mean() + logdet + q * np.log(2 * np.pi)) / 2,
        -(q * np.mean(np.log(distances / np.sum(offsets**2, axis=1))) + logdet) / 2,
    ]


def _attempt(estimator: Estimator, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The estimate, or None if there is none that is positive definite."""
    try:
        with warnings.catch_warnings():
            for category in (FitWarning, UserWarning, RuntimeWarning):
                warnings.simplefilter("ignore", category)
            location, covariance = estimator(x)
        values = np.linalg.eigvalsh(covariance)
    except (ValueError, np.linalg.LinAlgError):
        return None
    return (location, covariance) if values[0] > 1e-15 * values[-1] else None


def _summary(terms: dict[str, np.ndarray]) -> dict[str, dict[str, float | None]]:
    """Means and standard errors. An estimator that failed on any sample gets only the count."""

    def error(values: np.ndarray) -> float:
        return float(np.std(values, ddof=1) / np.sqrt(len(values)))

    return {
        name: {"mean": None, "failures": int(np.isnan(values).sum())}
        if np.isnan(values).any()
        else {
            "mean": float(values.mean()),
            "se": error(values),
            "se_of_difference": error(values - terms[BASELINE]),
        }
        for name, values in terms.items()
    }


def run_simulated(
    case: cases.Simulated, estimators: dict[str, Estimator], split: str, repeats: int
) -> dict[str, Any]:
    errors = {name: np.full(repeats, np.nan) for name in estimators}
    for repeat in range(repeats):
        x, truth = case.draw(split, repeat)
        for name, estimator in estimators.items():
            if found := _attempt(estimator, x):
                errors[name][repeat] = shape_error(found[1], truth)
    return {**case._asdict(), "repeats": repeats, "shape_error": _summary(errors)}


def run_market(market: cases.Market, estimators: dict[str, Estimator], most: int) -> dict[str, Any]:
    windows = list(market.windows(most))
    scores = {name: np.full((len(windows), 3), np.nan) for name in estimators}
    for index, (x, days) in enumerate(windows):
        for name, estimator in estimators.items():
            if found := _attempt(estimator, x):
                scores[name][index] = held_out(*found, days)

    def risk_terms(squares: np.ndarray) -> np.ndarray:
        # Annualised risk, linearised: the mean is exact, and the spread is the delta method's.
        risk = np.sqrt(252 * np.nanmean(squares)) if np.nansum(squares) > 0 else 0.0
        return (risk + 252 * squares / risk) / 2 if risk else squares

    return {
        "market": market.name,
        "n": market.n,
        "q": market.returns.shape[1],
        "windows": len(windows),
        "risk": _summary({name: risk_terms(s[:, 0]) for name, s in scores.items()}),
        "gaussian_likelihood": _summary({name: s[:, 1] for name, s in scores.items()}),
        "angular_likelihood": _summary({name: s[:, 2] for name, s in scores.items()}),
    }


def run(
    estimators: dict[str, Estimator],
    extra: dict[str, Estimator],
    grid: list[cases.Simulated],
    markets: list[cases.Market],
    split: str,
    sizes: tuple[int, int],
) -> dict[str, Any]:
    """`extra` runs on the markets only, and `sizes` counts repeats and windows."""
    section: dict[str, Any] = {"simulated": [], "markets": []}
    for case in grid:
        print(case, file=sys.stderr)
        section["simulated"].append(run_simulated(case, estimators, split, sizes[0]))
    for market in markets:
        print(market.name, market.n, file=sys.stderr)
        section["markets"].append(run_market(market, estimators | extra, sizes[1]))
    return section


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    parser.add_argument("--split", choices=cases.SPLITS, default="report")
    for flag, default in (("--sizes", (12, 50)), ("--cv-sizes", (4, 12))):
        parser.add_argument(
            flag, type=int, nargs=2, default=default, metavar=("REPEATS", "WINDOWS")
        )
    parser.add_argument("--quick", action="store_true", help="a few cases, to check that it runs")
    parser.add_argument("--output", type=Path, help="write the JSON here, and print tables instead")
    args = parser.parse_args(argv)
    if min(*args.sizes, *args.cv_sizes) < 2:
        parser.error("a standard error needs at least 2 repeats and 2 windows")

    grid, markets = cases.simulated(), cases.markets(args.split)
    core = {name: MAIN[name] for name in ("gcvx rule", BASELINE, "OAS")}
    sections: dict[str, Any]
    if args.split == "choose":
        grid = [case for case in grid if case.q == cases.Q]
        sections = {"variants": (core | VARIANTS, {}, args.sizes)}
    else:
        # Rotation matters to the diagonal target only.
        grid, markets = [case for case in grid if case.model != "rotated"], markets[:3]
        extra = {name: VARIANTS[name] for name in ("Tyler", "diagonal", "alpha / 10")}
        cv = {"gcvx CV": _wrap(RobustCovarianceCV())}
        sections = {"rule": (MAIN, extra, args.sizes), "cv": (cv | core, {}, args.cv_sizes)}
    if args.quick:
        grid = [case for case in grid if case.n == 10 and case.model == "factor"]
        markets = [markets[0]._replace(n=10)]
        sections = {name: (plan[0], {}, (3, 3)) for name, plan in sections.items()}

    packages = ("gcvx", "jax", "scikit-learn", "statsmodels", "skfolio", "CurrencyConverter")
    report: dict[str, Any] = {"split": args.split, "machine": platform.machine(), "sections": {}}
    report["versions"] = {name: version(name) for name in packages}
    for name, (estimators, extra, sizes) in sections.items():
        report["sections"][name] = run(estimators, extra, grid, markets, args.split, sizes)
        report["cpu_seconds"] = round(time.process_time())
        text = json.dumps(report, indent=1, allow_nan=False)
        if args.output:
            args.output.write_text(text + "\n")
            print(f"## {name}\n\n{tables(report['sections'][name])}\n", flush=True)
    if not args.output:
        print(text)


if __name__ == "__main__":
    main()
