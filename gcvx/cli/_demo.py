"""`gcvx demo`: the example in section 6 of the paper."""

import argparse

import numpy as np
import scipy.linalg

import gcvx


def _sample() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    scales = np.r_[10.0, 5.0, 3.0, 2.0, np.ones(46)]
    x = rng.standard_normal((30, 50)) * scales / np.sqrt(rng.chisquare(1, (30, 1)))
    return x, np.diag(scales**2)


def _errors(estimate: np.ndarray, truth: np.ndarray) -> tuple[float, ...]:
    """The paper's three errors, which compare shapes and so centre the log eigenvalues."""
    (values, vectors), (true_values, true_vectors) = map(np.linalg.eigh, (estimate, truth))
    axis = np.sqrt(max(2 - 2 * abs(vectors[:, -1] @ true_vectors[:, -1]), 0))
    logs = np.log([values / true_values, scipy.linalg.eigvalsh(estimate, truth)])
    return axis, *np.linalg.norm(logs - logs.mean(axis=1, keepdims=True), axis=1)


def run(args: argparse.Namespace) -> None:
    """Print the paper's table for one simulated sample, and the alpha that it chooses."""
    print(
        "30 simulated Cauchy rows in 50 dimensions, with scatter diag(10, 5, 3, 2, 1, ..., 1)^2.\n"
        "Tyler's loss, the sphericity penalty, and leave-one-out cross-validation (CV).\n",
        flush=True,
    )
    x, truth = _sample()
    powers = np.arange(1, 16)
    model = gcvx.losses.Tyler(), gcvx.penalties.Sphericity(), 2.0**powers
    cv = gcvx.cross_validate(x, *model, center=0.0)
    estimates = np.asarray(gcvx.path(x, *model, center=0.0).scatter)
    best = round(np.log2(float(cv.alpha)))

    print(f"{'log2(alpha)':>11}{'CV':>12}{'eigenvector':>13}{'eigenvalues':>13}{'geodesic':>13}")
    for power, score, estimate in zip(powers, np.asarray(cv.scores), estimates, strict=True):
        errors = "".join(f"{error:13.3f}" for error in _errors(estimate, truth))
        print(f"{power:11d}{score:12.3f}{errors}{'  <- chosen' * int(power == best)}")
    print(
        "\nThe last three columns are distances from the true shape: between first eigenvectors,\n"
        "between log eigenvalues, and along the geodesic.\n\n"
        f"Chosen alpha: 2^{best} = {float(cv.alpha):g}"
    )
