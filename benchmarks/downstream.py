"""Standard errors and classification: `python -m benchmarks.downstream [coverage cost classes]`."""

import sys
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.model_selection import StratifiedKFold

import gcvx
from gcvx.losses import StudentT
from gcvx.sklearn import RobustDiscriminant

from .case import timed
from .quality import table
from .quality_cases import DATA, LAWS


def _statistics(fit: gcvx.Fit) -> jax.Array:
    values = fit.components(2)[0]
    return jnp.stack([fit.correlation[0, 1], jnp.log(values[0] / values[1])])


def _sample(law: str, *shape: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows with correlations 0.6^|i - j|, and the true statistics."""
    rng, places = np.random.default_rng(0), np.arange(shape[-1])
    scatter = 0.6 ** np.abs(places[:, None] - places)
    x, values = (
        rng.standard_normal(shape) @ np.linalg.cholesky(scatter).T,
        np.linalg.eigvalsh(scatter),
    )
    if df := LAWS[law]:
        x /= np.sqrt(rng.chisquare(df, (*shape[:-1], 1)) / df)
    return x, np.array([0.6, np.log(values[-1] / values[-2])])


def coverage(repeats: int = 2000) -> None:
    rows = []
    for n, q in (90, 3), (150, 5):
        for law in "Gaussian", "t3":
            x, truth = _sample(law, repeats, n, q)
            value, error = gcvx.standard_error(_statistics, x, StudentT(3))
            covered = np.mean(np.abs(value - truth) <= 1.96 * error, axis=0)
            rows.append([f"{n} x {q}", law, *(f"{share:.1%}" for share in covered)])
    table("Coverage at 95%", ["n x q", "Law", "correlation", "log eigenvalue ratio"], rows)


def cost() -> None:
    def correlation(fit: gcvx.Fit) -> jax.Array:
        return fit.correlation[0, 1]

    error = partial(gcvx.standard_error, correlation, loss=StudentT(3))
    for n, q in (300, 10), (3000, 50):
        x, calls = _sample("t3", n, q)[0], (lambda x: correlation(gcvx.fit(x, StudentT(3))), error)
        for name, wrap in ("outside jit", lambda f: f), ("under jit", jax.jit):
            own = [partial(wrap(call), x) for call in calls]
            fitting, both = np.min([[timed(f, 0.3).seconds for f in own] for _ in range(3)], axis=0)
            print(f"{n} x {q}, {name}: {both:.2g} s, {both / fitting:.1f} fits")


def _tables() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    found = {
        "wine": load_wine(return_X_y=True),
        "breast cancer": load_breast_cancer(return_X_y=True),
        "600 digits": tuple(a[::3] for a in load_digits(return_X_y=True)),
    }
    if (DATA / "p300.npz").exists():
        data = np.load(DATA / "p300.npz")
        found["P300"] = data["x"].reshape(len(data["y"]), -1).astype(float), data["y"]
    return found


def classes() -> None:
    """Accuracy over five shuffled folds, twice for the smaller tables."""
    models: dict[str, Any] = {
        "RobustDiscriminant": RobustDiscriminant(),
        "LDA": LinearDiscriminantAnalysis("lsqr", "auto"),
        "QDA": QuadraticDiscriminantAnalysis(solver="eigen", shrinkage="auto", tol=0),
    }
    rows = []
    for name, (x, y) in _tables().items():
        found, rng = [], np.random.default_rng(0)
        for seed in range(2 if x.size < 2e4 else 1):
            for train, test in StratifiedKFold(shuffle=True, random_state=seed).split(x, y):
                factors = np.where(rng.permutation(len(train)) < 0.05 * len(train), 10, 1)[:, None]
                fits = [
                    model.fit(x[train] * factor, y[train]).score(x[test], y[test])
                    for factor in (1, factors)
                    for model in models.values()
                ]
                found.append(fits)
        rows.append([name, *(f"{100 * share:.1f}" for share in np.mean(found, axis=0))])
    table("Accuracy, %", ["", *models, *(f"{name}, spoilt" for name in models)], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (coverage, cost, classes)}
    for name in sys.argv[1:] or parts:
        parts[name]()
