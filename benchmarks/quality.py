"""Statistical quality beside the usual estimators: `python -m benchmarks.quality --help`.

Every estimator sees the same samples. Each ± is the standard error of the paired difference from
the first estimator, and a dash is a failure on some sample.
"""

import argparse
from collections.abc import Iterable
from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score

from . import quality_cases as cases
from .quality_peers import (
    Estimator,
    attempt,
    estimators,
    for_portfolios,
    rule_variants,
    shape_error,
)

Estimators = dict[str, Estimator]


def table(title: str, header: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    lines = [names := list(header), ["---"] * len(names), *rows]
    print(
        title + "\n", *("| " + " | ".join(line) + " |" for line in lines), "", sep="\n", flush=True
    )


def paired(terms: np.ndarray, digits: int = 2) -> list[str]:
    """From (estimators, samples), a cell for each estimator."""
    errors = np.std(terms - terms[0], axis=1, ddof=1) / np.sqrt(terms.shape[1])
    return [
        "–" if np.isnan(mean) else f"{mean:.{digits}f}" + f" ± {error:.{digits}f}" * bool(error)
        for mean, error in zip(terms.mean(axis=1), errors, strict=True)
    ]


def shapes(all_: Estimators, split: str, repeats: int) -> None:
    grid, names = cases.simulated(split), list(all_)
    errors = np.empty((len(names), len(grid), repeats))
    for k, repeat in np.ndindex(errors.shape[1:]):
        x, truth = grid[k].draw(repeat)
        errors[:, k, repeat] = [shape_error(attempt(e, x), truth) for e in all_.values()]
    for keys in (
        [case.law for case in grid],
        [c.model for c in grid],
        [f"{c.n} x {c.q}" for c in grid],
    ):
        groups = {key: errors[:, np.array(keys) == key].mean(axis=1) for key in keys}
        table(
            "Mean shape error",
            ["", *groups],
            zip(names, *map(paired, groups.values()), strict=True),
        )

    means = errors.mean(axis=2)
    own, rival = means[0], np.fmin(*(means[names.index(name)] for name in ("LedoitWolf", "QIS")))
    heavy = np.array([case.law != "Gaussian" for case in grid])
    print(
        f"Beside the better of LedoitWolf and QIS: at worst {np.max(own / rival):.3f} times, and "
        f"under heavy tails {np.mean((own / rival)[heavy]):.3f} on average."
    )
    print(
        "Mean over all cases:",
        dict(zip(names, means.mean(axis=1).round(3).tolist(), strict=True)),
        "\n",
    )
    rows = []
    for k, case in enumerate(grid):
        others = np.where(
            np.isnan(means[:, k]) | (np.array(names) == "prototype"), np.inf, means[:, k]
        )
        if best := int(np.argmin(others)):
            mine, theirs = paired(errors[[0, best], k])
            rows.append(
                [case.model, case.law, f"{case.n} x {case.q}", mine, f"{names[best]} {theirs}"]
            )
    table(f"The losses, of {len(grid)} cases", ["Model", "Law", "n x q", names[0], "Best"], rows)


def hard(all_: Estimators, _: str, repeats: int) -> None:
    names = [n for n in all_ if n.startswith(("estimate", "Robust", "Ledoit", "QIS", "MRCD"))]
    rows = []
    for case in cases.hard():
        samples = [case.draw(repeat) for repeat in range(repeats)]
        errors = [[shape_error(attempt(all_[n], x), truth) for x, truth in samples] for n in names]
        model = case.model + f", {getattr(case, 'law', '')}".rstrip(", ")
        rows.append([model, f"{case.n} x {case.q}", *paired(np.array(errors))])
    table("Mean shape error", ["Model", "n x q", *names], rows)


def held(covariance: np.ndarray | None, days: np.ndarray) -> list[float]:
    """The minimum-variance portfolio's mean squared return and its largest weight; then the
    forecast and the realised variance with equal weights."""
    if covariance is None:
        return [np.nan] * 4
    weights = np.linalg.solve(covariance, np.ones(len(covariance)))
    weights /= weights.sum()
    realised = np.mean(days.mean(axis=1) ** 2)
    return [np.mean((days @ weights) ** 2), np.abs(weights).max(), covariance.mean(), realised]


def risks(squares: np.ndarray) -> list[str]:
    """Annualised, and linearised: the mean is exact, and the spread is the delta method's."""
    risk = np.sqrt(252 * squares.mean(axis=1, keepdims=True))
    return paired((risk + 252 * squares / risk) / 2)


def portfolios(all_: Estimators, split: str, windows: int) -> None:
    found: dict[str, Any] = {}
    all_ = all_ | {name: own for name, own in for_portfolios().items() if name in all_}
    for market in cases.markets(split):
        scores = [
            [held(attempt(e, x), days) for e in all_.values()]
            for x, days in market.windows(windows)
        ]
        found[f"{market.name}, {market.n} x {market.q}"] = np.transpose(scores, (2, 1, 0))
    print("Windows:", [scores.shape[2] for scores in found.values()], "\n")
    measures = {
        "Minimum-variance risk, % a year": lambda s: risks(s[0]),
        "Largest weight": lambda s: [f"{w:.2f}" for w in s[1].max(axis=1)],
        "Forecast over realised variance": lambda s: [
            f"{r:.2f}" for r in s[2].mean(1) / s[3].mean(1)
        ],
    }
    for title, cells in measures.items():
        table(title, ["", *found], zip(all_, *map(cells, found.values()), strict=True))


def eeg(all_: Estimators, *_: Any) -> None:
    """LDA with the pooled covariance, trained on each block of 96 trials and tested on the rest."""
    if not (cases.DATA / "p300.npz").exists():
        return
    data = np.load(cases.DATA / "p300.npz")
    x, y = data["x"].reshape(len(data["y"]), -1).astype(float), data["y"] == data["y"].max()
    areas = np.full((len(all_), len(x) // 96), np.nan)
    for block in range(areas.shape[1]):
        own = np.arange(len(x)) // 96 == block
        means = np.array([x[own & (y == label)].mean(axis=0) for label in (False, True)])
        for k, estimator in enumerate(all_.values()):
            if (covariance := attempt(estimator, (x - means[1 * y])[own])) is not None:
                direction = np.linalg.solve(covariance, means[1] - means[0])
                areas[k, block] = roc_auc_score(y[~own], x[~own] @ direction)
    table("P300, 96 x 272", ["", "AUC"], zip(all_, paired(areas, 3), strict=True))


def main() -> None:
    parts = {
        "shapes": (shapes, 12),
        "hard": (hard, 12),
        "portfolios": (portfolios, 60),
        "eeg": (eeg, 0),
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--split", choices=cases.SPLITS, default="report")
    parser.add_argument("--count", type=int, help="of samples for each case, or of windows")
    parser.add_argument("--without", nargs="*", default=[], help="estimators to leave out")
    args = parser.parse_args()
    chosen = estimators() | (rule_variants() if args.split == "choose" else {})
    chosen = {name: estimator for name, estimator in chosen.items() if name not in args.without}
    for name in args.parts or parts:
        parts[name][0](chosen, args.split, args.count or parts[name][1])


if __name__ == "__main__":
    main()
