"""Other packages' Tyler estimates about a known centre, each run to a tight tolerance."""

import runpy
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from . import reference
from .case import Timed, data_folder, timed

# Each peer measures convergence in its own way. These give errors near gcvx's default, about 1e-8.
_TOL = 1e-8

_FASTM = f"""
if (!requireNamespace("fastM", quietly = TRUE)) quit(status = 3)
arguments <- commandArgs(TRUE)
shape <- as.integer(arguments[3:5])
x <- array(readBin(arguments[1], "double", prod(shape)), shape)
samples <- lapply(seq_len(shape[3]), function(k) x[, , k])
fit <- function(rows) fastM::TYLERshape(rows, location = FALSE, eps = {_TOL}, maxiter = 1000)$Sigma
seconds <- min(replicate(3, system.time(fits <<- lapply(samples, fit))[["elapsed"]]))
writeBin(c(seconds, unlist(fits)), arguments[2])
"""


def numpy_baseline(samples: np.ndarray) -> Timed:
    def run() -> np.ndarray:
        factors = [reference.fit(x, reference.tyler(), tol=_TOL)[0] for x in samples]
        return np.stack([b @ b.T for b in factors])

    return timed(run)


def sketch(x: np.ndarray, alphas: np.ndarray, exact: bool) -> Timed | None:
    """Leave-one-out row scores by a NumPy sketch that is not distributed, on one BLAS thread.

    `x` is a stack of problems, each with its ascending `alphas`.
    """
    path = data_folder().parent / "sketches.py"
    if not path.exists():
        return None
    leave_one_out = runpy.run_path(str(path))["leave_one_out"]

    def run() -> np.ndarray:
        scores = np.zeros((*alphas.shape, x.shape[1]))
        for rows, grid, own in zip(x, alphas, scores, strict=True):
            theta = None
            for k in reversed(range(len(grid))):
                theta, *found = leave_one_out(rows, grid[k], theta, range(len(rows) * exact))
                own[k] = found[exact]
        return scores

    with threadpool_limits(1):
        return timed(run)


def pyriemann(samples: np.ndarray) -> Timed:
    from pyriemann.geometry.covariance import covariance_mest

    channels = np.ascontiguousarray(samples.swapaxes(1, 2))
    options = dict(assume_centered=True, tol=_TOL, n_iter_max=1000)
    return timed(lambda: np.stack([covariance_mest(x, "tyl", **options) for x in channels]))


def statsmodels(samples: np.ndarray) -> Timed:
    from statsmodels.robust.covariance import cov_tyler

    return timed(lambda: np.stack([cov_tyler(x, maxiter=1000, eps=_TOL).cov for x in samples]))


def fastm(samples: np.ndarray) -> Timed | None:
    if not shutil.which("Rscript"):
        return None
    count, n, q = samples.shape
    with tempfile.TemporaryDirectory() as folder:
        script, data, output = (Path(folder) / name for name in ("time.R", "x.bin", "fits.bin"))
        script.write_text(_FASTM)
        samples.swapaxes(1, 2).tofile(data)
        done = subprocess.run(["Rscript", script, data, output, *map(str, (n, q, count))])
        if done.returncode == 3:
            return None
        done.check_returncode()
        numbers = np.fromfile(output)
    return Timed(numbers[1:].reshape(count, q, q), float(numbers[0]))
