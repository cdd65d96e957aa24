"""Against fastM's recorded results, pyRiemann and statsmodels."""

import json
from pathlib import Path

import numpy as np
import pytest
from pyriemann.geometry.covariance import covariance_mest
from scipy.stats import chi2
from sklearn.datasets import load_wine
from statsmodels.robust.covariance import cov_tyler_regularized

import gcvx
from gcvx import losses, penalties

from .helpers import distance, sample, shape_distance, shared_data

RECORDS = json.loads((Path(__file__).parent / "data" / "fastm_reference.json").read_text())
CENTRES = {"t_joint": "joint", "duembgen": "pairs", "t_symmetrized": "pairs"}


@pytest.mark.parametrize(
    "record",
    [
        pytest.param(
            record,
            id=f"{record['dataset']}-{record['estimator']}-{record['df']}",
            marks=[] if record["dataset"] == "wine" else [pytest.mark.slow],
        )
        for record in RECORDS
    ],
)
def test_fastm(record):
    x = load_wine().data if record["dataset"] == "wine" else shared_data(record["dataset"] + ".csv")
    x = np.delete(x, np.array(record["dropped_rows"], int), axis=0)
    loss = losses.StudentT(record["df"]) if record["df"] else losses.Tyler()
    fit = gcvx.fit(x, loss, center=CENTRES.get(record["estimator"], record["center"]))
    assert distance(fit.scatter, np.array(record["scatter"])) < 1e-7
    if record["estimator"] == "t_joint":
        np.testing.assert_allclose(fit.location, record["location"], rtol=1e-7)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:pyriemann")
@pytest.mark.parametrize("is_complex", [False, True])
def test_pyriemann(is_complex):
    x = sample(0, 80, 3, is_complex=is_complex)

    def theirs(kind, **options):
        return covariance_mest(
            x.T, kind, assume_centered=True, tol=1e-13, n_iter_max=5000, **options
        )

    assert shape_distance(gcvx.fit(x, center=0.0).scatter, theirs("tyl")) < 1e-7
    # It uses the complex constants on real data too.
    student = gcvx.fit(x, losses.StudentT(6 if is_complex else 3), center=0.0)
    assert distance(student.scatter, theirs("stu", nu=6)) < 1e-7
    # Its Huber constants take q degrees of freedom, for real and complex data alike.
    c = chi2.ppf(0.9, 3) / 2
    huber = losses.Huber.from_constants(c, c / (chi2.cdf(2 * c, 4) + c * 0.1 / 3))
    assert distance(gcvx.fit(x, huber, center=0.0).scatter, theirs("hub", q=0.9)) < 1e-7


@pytest.mark.parametrize(("n", "q"), [(6, 9), (25, 4)])
def test_statsmodels(n, q):
    x = sample(1, n, q)
    theirs = cov_tyler_regularized(x, shrinkage_factor=0.5, maxiter=5000, eps=1e-15).cov
    alpha = np.trace(np.linalg.inv(theirs))
    fit = gcvx.fit(x, losses.Tyler(), penalties.LogSphericity(), alpha, center=0.0)
    assert shape_distance(fit.scatter, theirs) < 1e-7
