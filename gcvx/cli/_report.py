"""What `gcvx fit` prints."""

import json
import math

import numpy as np

from gcvx import CrossValidation, Fit, Status
from gcvx._validation.scheme import Scheme
from gcvx.cli._errors import one_line
from gcvx.cli._read import Table
from gcvx.cli._write import jsonable

_MOST_COLUMNS = 8


def as_json(table: Table, fit: Fit, covariance: np.ndarray, cv: CrossValidation | None) -> str:
    """One line of strict JSON, which has no infinity: a failed alpha scores null."""
    scores = [] if cv is None else np.asarray(cv.scores).tolist()
    result = {
        "alpha": None if math.isnan(fit.alpha) else float(fit.alpha),
        "alphas": [] if cv is None else np.asarray(cv.alphas).tolist(),
        "scores": [score if math.isfinite(score) else None for score in scores],
        "n": len(table.rows),
        "q": len(table.columns),
        "columns": table.columns,
        "location": jsonable(np.asarray(fit.location)),
        "covariance": jsonable(covariance),
    }
    return json.dumps(result, allow_nan=False)


def as_text(
    table: Table,
    fit: Fit,
    covariance: np.ndarray,
    cv: CrossValidation | None,
    scheme: Scheme | None,
) -> str:
    """The scores, the alpha, and as much of the estimate as suits a screen."""
    if math.isnan(fit.alpha):
        lines = ["Eigenvalues and the columns' scales were chosen by cross-validation."]
    elif cv is None:
        lines = [f"Given alpha: {float(fit.alpha):.6g}"]
    else:
        lines = [f"Cross-validation by {scheme}; lower is better.", *_scores(cv), ""]
        edge = " (at the edge of the range tried)" * bool(cv.at_edge)
        lines.append(f"Chosen alpha: {float(cv.alpha):.6g}{edge}")
    q, shown = len(table.columns), slice(_MOST_COLUMNS)
    title = "Location and covariance"
    if q > _MOST_COLUMNS:
        title += f" of the first {_MOST_COLUMNS} of {q} columns (--output and --json give all)"
    names = [one_line(name) for name in table.columns[shown]]
    numbers = np.vstack([np.asarray(fit.location)[shown], covariance[shown, shown]])
    rows = [
        [name, *(f"{value:.5g}" for value in row)]
        for name, row in zip(["(location)", *names], numbers, strict=True)
    ]
    return "\n".join([*lines, "", title + ":", *aligned([["", *names], *rows])])


def _scores(cv: CrossValidation) -> list[str]:
    alphas, scores, codes = map(np.asarray, (cv.alphas, cv.scores, cv.status))
    cells = [
        [f"{alpha:.6g}", f"failed: {Status(int(code)).name}" if np.isinf(score) else f"{score:.3f}"]
        for alpha, score, code in zip(alphas, scores, codes, strict=True)
    ]
    lines = aligned([["alpha", "score"], *cells])
    lines[1 + np.abs(alphas - float(cv.alpha)).argmin()] += "  <- chosen"
    return lines


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]
