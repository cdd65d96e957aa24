"""Trimming and p-values: `python -m benchmarks.outliers [PART ...]`.

The parts are errors, flags, levels, real, labelled and screening.
"""

import argparse
import itertools
import warnings

import jax
import numpy as np
import scipy.stats
from sklearn.covariance import EllipticEnvelope, MinCovDet
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score

import gcvx
from gcvx.sklearn import OutlierDetector

from .quality import paired, table
from .quality_cases import DATA, Simulated
from .quality_peers import attempt, high_breakdown, shape_error

# In the clean rows' metric: the outliers' distance in units of sqrt(q), and their own spread.
KINDS = {"tight cluster": (3, 0.1), "point": (3, 0), "shifted": (3, 1), "scattered": (0, 3)}


def trimmed(x: np.ndarray) -> np.ndarray:
    return gcvx.estimate(x, trim=0.4).covariance


def plain(x: np.ndarray) -> np.ndarray:
    return gcvx.estimate(x).covariance


def errors(repeats: int = 8) -> None:
    all_, rows = {"trim=0.4": trimmed, "no trim": plain} | high_breakdown(), []
    spoilt = [(kind, share) for kind in KINDS for share in (0.05, 0.2, 0.3, 0.4)]
    for (n, q), (kind, share) in itertools.product(
        [(70, 25), (40, 60)], [("Gaussian", 0), ("t3", 0), *spoilt]
    ):
        case, found, bad = (
            Simulated("factors", "Gaussian" if share else kind, n, q),
            [],
            int(share * n),
        )
        for repeat in range(repeats if share else 3 * repeats):
            (x, truth), rng = case.draw(repeat), np.random.default_rng(repeat)
            distance, spread = KINDS.get(kind, (0, 0))
            direction = rng.standard_normal(q)
            centre = distance * np.sqrt(q) * direction / np.linalg.norm(direction)
            clean = np.ones(n, bool)
            clean[rng.permutation(n)[:bad]] = False
            x[~clean] = (centre + spread * rng.standard_normal((bad, q))) @ np.linalg.cholesky(
                truth
            ).T
            matrices = [attempt(plain, x[clean]), *(attempt(e, x) for e in all_.values())]
            found.append([shape_error(matrix, truth) for matrix in matrices])
        rows.append([f"{n} x {q}", kind, f"{share:.0%}", *paired(np.transpose(found))])
    table("Shape error", ["n x q", "Outliers", "Share", "clean rows alone", *all_], rows)


def flags(repeats: int = 100) -> None:
    rows = []
    for law, (n, q) in itertools.product(("Gaussian", "t3"), [(70, 25), (500, 10), (40, 100)]):
        rates = []
        for repeat in range(repeats):
            model = ("random basis", "factors", "blocks", "mixed units")[repeat % 4]
            x = Simulated(model, law, n, q).draw(repeat, more=500)[0]
            fit = gcvx.estimate(x[:n], trim=0.4)
            rates.append(
                [np.mean(np.less(p, 0.025)) for p in (fit.row_pvalues, fit.pvalues(x[n:]))]
            )
        rows.append([law, f"{n} x {q}", *_percent(rates)])
    table("Clean rows flagged at 2.5%, in percent", ["Law", "n x q", "Fitted", "New"], rows)


def _percent(rates: list) -> list[str]:
    means, spread = 100 * np.mean(rates, 0), 100 * np.std(rates, 0) / np.sqrt(len(rates))
    return list(map("{:.2f} ± {:.2f}".format, means, spread))


def _tables() -> dict[str, np.ndarray]:
    return {name: x.astype(float) for name, x in np.load(DATA / "ordinary.npz").items()}


def levels(repeats: int = 20) -> None:
    """Against a clean reference of 10 / level rows."""
    rng, rows = np.random.default_rng(0), []
    laws = {
        "Gaussian": lambda n: rng.standard_normal((n, 8)),
        "t3": lambda n: rng.standard_normal((n, 8)) / np.sqrt(rng.chisquare(3, (n, 1)) / 3),
        "exponential": lambda n: rng.exponential(size=(n, 8)),
    }

    def rate(x: np.ndarray, level: float) -> list[float]:
        n = round(10 / level)
        return [np.mean(OutlierDetector(level, trim=0.0).fit(x[:n]).predict(x[n:]) < 0)]

    for level, (name, draw) in itertools.product((0.01, 0.001), laws.items()):
        rates = [rate(draw(round(60 / level)), level) for _ in range(repeats)]
        rows.append([name, f"{level:.1%}", *_percent(rates)])
    for name, x in _tables().items():
        if len(x) > 1000:
            rates = [rate(rng.permutation(x), 0.01) for _ in range(repeats)]
            rows.append([name, "1.0%", *_percent(rates)])
    table("New rows flagged with trim=0, in percent", ["Rows", "Level", "Flagged"], rows)


def _hotelling(x: np.ndarray, new: np.ndarray, level: float) -> np.ndarray:
    n, q = len(x), np.linalg.matrix_rank(x - x.mean(0), 1e-5)
    offsets = new - x.mean(0)
    distances = np.sum(offsets @ np.linalg.pinv(np.cov(x.T), 1e-10) * offsets, axis=1)
    return scipy.stats.f.sf(distances * n * (n - q) / (q * (n * n - 1)), q, n - q) < level


def real(repeats: int = 30, n: int = 190, level: float = 0.025) -> None:
    rng, rows = np.random.default_rng(0), []
    envelope = EllipticEnvelope(contamination=level, random_state=0)
    detectors = {
        "trim=0.4": lambda x, new: OutlierDetector(level).fit(x).predict(new) < 0,
        "trim=0": lambda x, new: OutlierDetector(level, trim=0.0).fit(x).predict(new) < 0,
        "Hotelling": lambda x, new: _hotelling(x, new, level),
        "EllipticEnvelope": lambda x, new: envelope.fit(x).predict(new) < 0,
    }
    for name, whole in _tables().items():
        shuffled = (rng.permutation(whole) for _ in range(repeats))
        rates = [[np.mean(flag(x[:n], x[n:])) for flag in detectors.values()] for x in shuffled]
        rows.append([name, str(whole.shape[1]), *_percent(rates)])
    table("New ordinary rows flagged at 2.5%, in percent", ["Table", "q", *detectors], rows)


def labelled() -> None:
    sets, rows = np.load(DATA / "outliers.npz"), []
    for name in (name for name in sets if f"{name}_outlier" in sets):
        x, labels = sets[name].astype(float), sets[f"{name}_outlier"]
        own = -OutlierDetector().fit(x).pvalues_
        peer = MinCovDet(random_state=0).fit(x).mahalanobis(x)
        rows.append([name, *(f"{roc_auc_score(labels, s):.3f}" for s in (own, peer))])
    table("AUC", ["", "gcvx", "MinCovDet"], rows)
    octane = np.loadtxt(DATA / "octane.csv", delimiter=",", skiprows=1)
    pvalues = OutlierDetector().fit(octane).pvalues_
    print("Octane, the eight least p-values:", np.argsort(pvalues)[:8], np.sort(pvalues)[:8])


def screening(level: float = 0.025) -> None:
    """Real tables, beside MinCovDet and an isolation forest. The searches' rules are judged here.

    The forest has no p-values, and flags by its own default threshold.
    """

    def own(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pvalues = OutlierDetector().fit(x).pvalues_
        return -pvalues, pvalues < level

    def determinant(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distances = MinCovDet(random_state=0).fit(x).dist_
        return distances, distances > scipy.stats.chi2.isf(level, x.shape[1])

    def forest(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = -IsolationForest(random_state=0).fit(x).decision_function(x)
        return scores, scores > 0

    detectors = {"OutlierDetector": own, "MinCovDet": determinant, "IsolationForest": forest}
    sets, rows = np.load(DATA / "labelled.npz"), []
    tables = [
        (sets[k].astype(float), sets[f"{k}_outlier"] > 0) for k in sets if f"{k}_outlier" in sets
    ]
    ordinary = _tables() | {"steel": np.load(DATA / "steel.npz")["x"].astype(float)}
    for name, detect in detectors.items():
        found = []
        for x, labels in tables:
            scores, flagged = detect(x)
            found.append(
                [roc_auc_score(labels, scores), flagged[labels].mean(), flagged[~labels].mean()]
            )
        for part, step in (
            ("all", slice(None)),
            ("even", slice(0, None, 2)),
            ("odd", slice(1, None, 2)),
        ):
            rows.append([name, part, *(f"{mean:.3f}" for mean in np.mean(found[step], axis=0))])
    table("Labelled tables", ["", "Tables", "AUC", "Outliers flagged", "Others flagged"], rows)
    rows = [
        [name, *(f"{d(x)[1].mean():.3f}" for x in ordinary.values())]
        for name, d in detectors.items()
    ]
    table("Rows flagged in tables with no labelled outlier", ["", *ordinary], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (errors, flags, levels, real, labelled, screening)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for part in parser.parse_args().parts or parts:
        parts[part]()
