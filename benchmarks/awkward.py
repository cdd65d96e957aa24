"""A seeded sweep of awkward problems: `python -m benchmarks.awkward [--each 250]`.

A result must fail with a status, or else be stationary by reference.py's gradient, equal the same
problem's result in a batch, and have variances that the data allow. A warning excuses those only
with a named penalty, or an alpha below the rule's. For each failure, every remedy in its message is
followed. `estimate` minimises nothing, and may fail only where no column varies.
"""

import argparse
import collections
import itertools
import sys
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

import gcvx
from gcvx import losses, penalties

from . import reference

# A variance is at most this times the column's largest squared deviation from its centre, and at
# least its median squared deviation divided by this.
FACTOR = 200

LOSSES = {
    "tyler": (losses.Tyler(), reference.tyler()),
    "t": (losses.StudentT(3), reference.student_t(3)),
    "gaussian": (losses.Gaussian(), reference.gaussian()),
}
PENALTIES = {
    "default": penalties.Sphericity(target="auto"),
    "exp_pi1": penalties.Sphericity(),
    "Pi1": penalties.KL(),
    "pi2": penalties.GeodesicShape(),
    "Pi0": penalties.SymmetricKL(),
}
KINDS = ("plain", "binary", "rounded", "constant", "ties", "units", "dependent", "outlier")


class Group(NamedTuple):
    """Problems that share their compiled programs."""

    n: int
    q: int
    dtype: str
    loss: str
    penalty: str
    center: Any
    validate: bool = False


class Adaptive(NamedTuple):
    """The same for `estimate`."""

    n: int
    q: int
    dtype: str
    trim: float
    missing: str


def groups() -> list[Group | Adaptive]:
    shapes = [(9, 24), (12, 12), (14, 12), (40, 5), (8, 45), (24, 8)]
    models = [
        ("tyler", "exp_pi1", "spatial_median"),
        ("t", "exp_pi1", "mean"),
        ("t", "Pi1", 0.0),
        ("tyler", "pi2", "spatial_median"),
        ("gaussian", "Pi0", "mean"),
        ("t", "exp_pi1", "spatial_median"),
    ]
    grid = itertools.product(enumerate(shapes), enumerate(models))
    found = [Group(*s, ("float64", "float32")[(i + j) % 2], *m) for (i, s), (j, m) in grid]
    validated = itertools.product([(9, 24), (40, 5)], ["float64", "float32"])
    found += [Group(*shape, dtype, *models[0], True) for shape, dtype in validated]
    dtypes = itertools.cycle(["float64", "float32", "float32", "float64", "float64"])
    defaults = itertools.product(shapes, [False, True])
    default = "tyler", "default", "spatial_median"
    found += [Group(*shape, next(dtypes), *default, validate) for shape, validate in defaults]
    adaptive = itertools.product([(9, 24), (14, 12), (40, 5)], [0.0, 0.3], ["raise", "use"])
    return found + [Adaptive(*shape, next(dtypes), *options) for shape, *options in adaptive]


def draw(rng: np.random.Generator, n: int, q: int, kind: str) -> tuple[Any, Any, float]:
    """Rows, weights, and an alpha from far too small to far too large."""
    x = rng.standard_normal((n, q)) / np.sqrt(rng.chisquare(3, (n, 1)) / 3)
    if kind == "binary":
        x = 1.0 * (rng.random((n, q)) < rng.uniform(0.1, 0.5, q))
    elif kind == "rounded":
        x = np.round(x)
    elif kind == "constant":
        x[rng.integers(2) :, rng.integers(q)] = rng.choice([0, 3.3])
    elif kind == "ties":
        x[: rng.integers(2, n - 2)] = x[0]
    elif kind == "units":
        x *= 10 ** rng.uniform(-1, 1, q) ** rng.choice([1, 3])
        x *= np.where(rng.random(q) < 0.2, 10.0 ** rng.integers(5), 1)
    elif kind == "dependent":
        x = x[:, : q // 2] @ rng.standard_normal((q // 2, q))
    elif kind == "outlier":
        x[0] *= 10.0 ** rng.integers(2, 7)
    weights = [np.ones(n), rng.uniform(0.1, 1, n), rng.integers(1, 4, n) * (np.arange(n) != 1)]
    return x, weights[rng.integers(3)], 10 ** rng.uniform(-2, 5)


def _unit(weights: Any) -> Any:
    """Weights that are not counts are relative to the largest."""
    return 1 if np.all(weights == np.round(weights)) else weights.max()


def _rule(x: Any, weights: Any) -> float:
    """For `Sphericity`; see docs/adapters.md."""
    merged = np.bincount(np.unique(x, axis=0, return_inverse=True)[1].ravel(), weights)
    few = np.count_nonzero(merged) <= x.shape[1]
    w = merged / merged.max() if few else weights / _unit(weights)
    return 1.5 * x.shape[1] ** 2 / max(max(w.sum(), w.sum() ** 2 / (w @ w)) - 1, 1)


def stationary(group: Group, x: Any, weights: Any, fit: gcvx.Fit) -> bool:
    """Whether G is within 1e-6 of its terms, or what rounding S leaves, up to 0.25."""
    scatter, loss = np.asarray(fit.scatter, float), LOSSES[group.loss][1]
    offsets, name = x - np.asarray(fit.location, float), group.penalty
    if name == "default":
        bound = PENALTIES[name].bind(x.astype(group.dtype), weights / _unit(weights))
        units, name = np.sqrt(np.asarray(bound.target, float)), "exp_pi1"
        scatter, offsets = scatter / np.outer(units, units), offsets / units
    values, eps = np.linalg.eigvalsh(scatter), np.finfo(group.dtype).eps
    if values[0] <= 0:
        return False
    weights = weights * (np.abs(offsets).max(axis=1) > 0 if loss.scale_invariant else 1)
    offsets, weights = offsets[weights > 0], weights[weights > 0]
    b = np.linalg.cholesky(scatter)
    inverse, alpha = np.linalg.inv(b), float(fit.alpha)
    z = offsets @ inverse.T
    own = (z.T * weights * loss.d1(np.sum(z * z, axis=1), group.q)) @ z / weights.sum()
    slope, hessian = reference.penalty_derivatives(name, b, inverse)
    size = 1 + np.linalg.norm(own, 2) + alpha * np.linalg.norm(hessian(np.eye(group.q)), 2)
    error = np.linalg.norm(np.eye(group.q) - own + alpha * slope, 2) / size
    return bool(error <= min(max(1e-6, 1e3 * eps, 30 * eps * values[-1] / values[0]), 0.25))


def possible(x: Any, weights: Any, center: Any, variances: Any) -> bool:
    """A column that never varies must have next to no variance. One value says nothing."""
    cells = weights[:, None] * ~np.isnan(x)
    known, x = np.sum(cells > 0, axis=0) > 1, np.nan_to_num(x)
    options = {"weights": np.where(known, cells, 1), "method": "inverted_cdf"}
    centre = np.quantile(x, 0.5, 0, **options) if isinstance(center, str) else center
    squares = np.where(cells > 0, x - centre, 0) ** 2
    low, high = np.quantile(squares, 0.5, 0, **options) / FACTOR, FACTOR * squares.max(axis=0)
    high = np.where(high > 0, high, np.min(variances[high > 0], initial=np.inf) / FACTOR)
    return bool(np.all(variances > 0) and np.all(((low <= variances) & (variances <= high))[known]))


def _solve(group: Group, x: Any, weights: Any, alpha: Any, /, **changes: Any) -> gcvx.Fit:
    options = {"loss": LOSSES[group.loss][0], "penalty": PENALTIES[group.penalty], "x": x}
    if group.penalty == "default":
        del options["penalty"]
    options |= {"center": group.center, "weights": weights} | changes
    if group.validate and "alpha" not in changes:
        return gcvx.cross_validate(**options).fit
    return gcvx.fit(**{"alpha": alpha, **options})


def _scores_tie(group: Group, x: Any, weights: Any, alpha: float) -> bool:
    """Whether another alpha scores as the chosen one does, but for rounding."""
    named = {} if group.penalty == "default" else {"penalty": PENALTIES[group.penalty]}
    with warnings.catch_warnings(action="ignore"):
        cv = gcvx.cross_validate(x.astype(group.dtype), weights=weights, **named)
    same, best = np.isclose(cv.alphas, alpha, 1e-4), np.min(cv.scores)
    ties = np.isclose(cv.scores, best, 200 * np.finfo(group.dtype).eps, 0)
    return bool(np.any(same & ties) and not np.isclose(cv.alpha, alpha, 1e-4))


def judge(group: Group, x: Any, weights: Any, alpha: float, batched: Any) -> str:
    """One problem's verdict. Those in capitals are faults."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = _solve(group, x, weights, alpha)
        except gcvx.FitError as error:
            for remedy in error._cause.remedies:
                changes = dict(remedy.changes)
                rows, changes["throw"] = changes.pop("x", x), False
                if not _solve(group, rows, weights, alpha, **changes).converged:
                    return f"REMEDY FAILS: {error}"
            return "failed, with a cause"
    covariance, x = np.asarray(fit.covariance, float), x.astype(float)
    if group.penalty == "default" and (group.validate or alpha >= _rule(x, weights) * 0.9999):
        caught = []
    if not stationary(group, x, weights, fit):
        return "NOT STATIONARY"
    scale, tol = np.sqrt(covariance.diagonal()), 1e-4 if group.dtype == "float64" else 0.05
    # At the limit of the dtype one of the two calls may fail, which its status shows.
    differs = np.max(np.abs(batched[0] - covariance) / np.outer(scale, scale)) > tol
    if differs and not (group.validate and _scores_tie(group, x, weights, batched[1])):
        named = any("ran out of digits" in str(warning.message) for warning in caught)
        return "warned of its precision" if named else "DIFFERS FROM THE BATCH"
    if possible(x, weights, group.center, scale**2):
        return "sound"
    named = any("the variance" in str(warning.message) for warning in caught)
    return "warned of its variances" if named else "IMPOSSIBLE VARIANCE"


def _estimate(group: Adaptive, x: Any, weights: Any) -> gcvx.Fit:
    return gcvx.estimate(x, weights=weights, trim=group.trim, missing=group.missing, throw=False)


def judge_estimate(group: Adaptive, x: Any, weights: Any) -> str:
    fit, x = _estimate(group, x, weights), x.astype(float)
    if not fit.converged:
        varies = np.any(np.nanmax(x[weights > 0], 0) > np.nanmin(x[weights > 0], 0))
        return f"REFUSED: {fit}" if varies else "failed, with a cause"
    if not np.all(np.isfinite(fit.mahalanobis(x[np.asarray(fit.kept)].astype(group.dtype)))):
        return "NO DISTANCES"
    variances = np.diag(np.asarray(fit.covariance, float))
    sound = possible(x, weights * np.asarray(fit.kept), "median", variances)
    return "sound" if sound else "IMPOSSIBLE VARIANCE"


def sweep(group: Group | Adaptive, each: int) -> list[str]:
    rng = np.random.default_rng(groups().index(group))
    drawn = [draw(rng, group.n, group.q, KINDS[i % len(KINDS)]) for i in range(each)]
    x, weights, alphas = (np.array(part, group.dtype) for part in zip(*drawn, strict=True))
    with warnings.catch_warnings(action="ignore"):
        if isinstance(group, Adaptive):
            shares = rng.uniform(0.02, 0.3, (each, 1, 1)) * (group.missing == "use")
            x[rng.random(x.shape) < shares] = np.nan
            return [judge_estimate(group, *problem) for problem in zip(x, weights, strict=True)]
        if group.penalty == "default":
            by_rule = np.arange(each) // len(KINDS) % 2 == 0
            alphas[by_rule] = list(map(_rule, x[by_rule], weights[by_rule]))
        fits = _solve(group, x, weights, alphas, throw=False)
    batched = zip(np.asarray(fits.covariance), np.asarray(fits.alpha), strict=True)
    return [judge(group, *problem) for problem in zip(x, weights, alphas, batched, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=250, help="problems in each of the 64 groups")
    parser.add_argument("--groups", type=int, nargs="+", help="only these")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    total: collections.Counter[str] = collections.Counter()
    for number in args.groups or range(len(groups())):
        verdicts = sweep(groups()[number], args.each)
        total.update(verdict.split(":")[0] for verdict in verdicts)
        for i, verdict in enumerate(verdicts):
            if verdict[0].isupper():
                print(
                    number, tuple(groups()[number]), i, KINDS[i % len(KINDS)], verdict, flush=True
                )
    print(dict(total))
    sys.exit(any(verdict[0].isupper() for verdict in total))


if __name__ == "__main__":
    main()
