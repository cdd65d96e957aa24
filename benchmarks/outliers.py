"""Trimming and p-values: `python -m benchmarks.outliers [errors] [flags] [labelled]`."""

import argparse
import itertools
import warnings

import jax
import numpy as np
from sklearn.covariance import MinCovDet
from sklearn.metrics import roc_auc_score

import gcvx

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
        means, spread = 100 * np.mean(rates, 0), 100 * np.std(rates, 0) / np.sqrt(repeats)
        rows.append([law, f"{n} x {q}", *map("{:.1f} ± {:.1f}".format, means, spread)])
    table("Clean rows flagged at 2.5%, in percent", ["Law", "n x q", "Fitted", "New"], rows)


def labelled() -> None:
    sets, rows = np.load(DATA / "outliers.npz"), []
    for name in (name for name in sets if f"{name}_outlier" in sets):
        x, labels = sets[name].astype(float), sets[f"{name}_outlier"]
        own = -np.asarray(gcvx.estimate(x, trim=0.4).row_pvalues)
        peer = MinCovDet(random_state=0).fit(x).mahalanobis(x)
        rows.append([name, *(f"{roc_auc_score(labels, s):.3f}" for s in (own, peer))])
    table("AUC", ["", "gcvx", "MinCovDet"], rows)
    pvalues = gcvx.estimate(
        np.loadtxt(DATA / "octane.csv", delimiter=",", skiprows=1), trim=0.4
    ).row_pvalues
    print("Octane, the eight least p-values:", np.argsort(pvalues)[:8], np.sort(pvalues)[:8])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (errors, flags, labelled)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for part in parser.parse_args().parts or parts:
        parts[part]()
