"""The estimators of the quality benchmarks, each from rows to a covariance matrix."""

import contextlib
import importlib.util
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import scipy.linalg
from sklearn.covariance import OAS, LedoitWolf, MinCovDet

from gcvx.sklearn import AdaptiveCovariance, RobustCovariance, RobustCovarianceCV

from .quality_cases import DATA

Estimator = Callable[[np.ndarray], np.ndarray]


def qis(x: np.ndarray) -> np.ndarray:
    """Ledoit and Wolf's quadratic-inverse shrinkage (2022), the best peer that is not robust."""
    n, q = len(x) - 1, x.shape[1]
    values, vectors = np.linalg.eigh(np.cov(x.T))
    c = q / n
    a = 1 / np.maximum(values, 1e-12 * values[-1])[max(0, q - n) :]
    h = (min(c, 1 / c) ** 2 / q) ** 0.35
    gaps = a[:, None] - a
    denominator = gaps**2 + (h * a[:, None]) ** 2
    t = (a[:, None] * gaps / denominator).mean(0)
    size = t**2 + (h * a[:, None] ** 2 / denominator).mean(0) ** 2
    if q <= n:
        d = 1 / (a * ((1 - c) ** 2 + 2 * c * (1 - c) * t + c * c * size))
    else:
        d = np.r_[np.full(q - n, 1 / ((c - 1) * a.mean())), 1 / (a * size)]
    return (vectors * (d * values.sum() / d.sum())) @ vectors.T


def prototypes() -> ModuleType | None:
    """The NumPy prototypes of the methods, if they lie beside the data."""
    if not (path := DATA.parent / "sketches.py").exists():
        return None
    spec: Any = importlib.util.spec_from_file_location("sketches", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def of(model: Any, full_rank: bool = False) -> Estimator:
    def estimate(x: np.ndarray) -> np.ndarray:
        if full_rank and len(x) <= x.shape[1]:
            raise np.linalg.LinAlgError("singular unless n > q")
        return np.array(model.fit(x).covariance_)

    return estimate


def high_breakdown() -> dict[str, Estimator]:
    found = {"MinCovDet": of(MinCovDet(random_state=0), full_rank=True)}
    with contextlib.suppress(ImportError):  # It needs Python 3.12.
        from robustcov import MRCD

        found["MRCD"] = of(MRCD(support_fraction=0.6, quality="fast"))
    return found


def estimators() -> dict[str, Estimator]:
    from skfolio.moments import DenoiseCovariance, GerberCovariance

    found = {
        "estimate": of(AdaptiveCovariance(scale="variance")),
        "RobustCovariance": of(RobustCovariance()),
        "RobustCovarianceCV": of(RobustCovarianceCV(folds=5)),
        "LedoitWolf": of(LedoitWolf()),
        "OAS": of(OAS()),
        "QIS": qis,
        "Gerber": of(GerberCovariance()),
        "Denoise": of(DenoiseCovariance()),
    } | high_breakdown()
    with contextlib.suppress(ImportError):
        from robustcov import RegularizedCauchy, RegularizedTyler

        found |= {model.__name__: of(model()) for model in (RegularizedTyler, RegularizedCauchy)}
    if module := prototypes():
        found["prototype"] = module.adaptive
    return found


def for_portfolios() -> dict[str, Estimator]:
    """The skfolio adapters, which have the rule for stale prices."""
    from gcvx import skfolio

    return {
        "estimate": of(skfolio.AdaptiveCovariance()),
        "RobustCovariance": of(skfolio.RobustCovariance()),
        "RobustCovarianceCV": of(skfolio.RobustCovarianceCV(folds=5)),
    }


def rule_variants() -> dict[str, Estimator]:
    """Each changes one default of `RobustCovariance`."""

    def scaled(factor: float) -> Estimator:
        return lambda x: of(RobustCovariance(factor * RobustCovariance().fit(x).alpha_))(x)

    return {
        "Tyler": of(RobustCovariance(loss="tyler")),
        "identity": of(RobustCovariance(target="identity")),
        "diagonal": of(RobustCovariance(target="diagonal")),
        "geodesic": of(RobustCovariance(penalty="geodesic_shape")),
        "alpha / 1.5": scaled(1 / 1.5),
        "alpha x 2": scaled(2),
    }


def attempt(estimator: Estimator, x: np.ndarray) -> np.ndarray | None:
    """The estimate, or None if there is none that is positive definite."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            covariance = np.asarray(estimator(x))
        values = np.linalg.eigvalsh(covariance)
    except Exception:  # The peers fail in many ways.
        return None
    return covariance if values[0] > 1e-15 * values[-1] else None


def shape_error(estimate: np.ndarray | None, truth: np.ndarray) -> float:
    """The geodesic distance, after scaling both matrices to determinant 1."""
    if estimate is None:
        return np.nan
    logs = np.log(np.maximum(scipy.linalg.eigvalsh(estimate, truth), 1e-300))
    return float(np.linalg.norm(logs - logs.mean()))
