"""The pictures that `--plot` writes."""

import io
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from gcvx import CrossValidation, Fit
from gcvx.cli._errors import FileError, one_line
from gcvx.cli._read import Table
from gcvx.cli._write import check_writable, write_bytes

_FORMATS = (".png", ".pdf", ".svg")
_MOST_LABELS = 8


def check_picture(path: str, *, sources: list[str]) -> None:
    """Refuse, before a long fit, a picture that could not be written after it."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise FileError(f"cannot write {path}: the name must end in one of {', '.join(_FORMATS)}")
    check_writable(path, sources=sources)
    try:
        import_module("gcvx.plot")
    except ImportError as error:
        raise FileError(f"--plot: {error}") from None


def write_picture(
    path: str, table: Table, fit: Fit, cv: CrossValidation | None, *, sources: list[str]
) -> None:
    """Draw the scores, if there are any, and each row's distance at its place in the file."""
    # A bare Figure needs no display, whatever backend the user has set.
    from matplotlib.figure import Figure

    from gcvx import plot

    panels = 1 if cv is None else 2
    figure = Figure(figsize=(5.5 * panels, 4), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    if cv is not None:
        plot.cv_curve(cv, ax=axes[0])
    n, q = table.values.shape
    # With few rows, the fitted rows' distances are far from chi-squared.
    quantile = 0.975 if n >= 5 * q else None
    plot.distances(fit, table.values, positions=table.rows, quantile=quantile, ax=axes[-1])
    axes[-1].set_xlabel(f"{table.unit} of the file")
    _save(path, figure, sources)


def write_outliers(
    path: str,
    fit: Fit,
    table: Table,
    distances: np.ndarray,
    flagged: np.ndarray,
    faulty: np.ndarray,
    *,
    sources: list[str],
) -> None:
    """Draw each row's distance at its place in the file, label the farthest ones, and map the
    residuals of those that are flagged or have `faulty` cells."""
    from matplotlib.figure import Figure

    from gcvx import plot

    figure = Figure(figsize=(13, 6.5), layout="constrained")
    (ax, right), places, many = figure.subplots(1, 2), np.array(table.rows), len(distances) > 2000
    shown = flagged | faulty | ~np.any(flagged | faulty)
    labels = [one_line(label) for label in table.labels] or [f"{table.unit} {i}" for i in places]
    names = {"rows": np.array(labels)[shown], "columns": [*map(one_line, table.columns)]}
    plot.cells(fit, table.values[shown], **names, ax=right)  # type: ignore[arg-type]
    heights = np.minimum(distances, 1e100)
    for rows, colour, name in (~flagged, "C0", "ordinary"), (flagged, "C3", "flagged"):
        style: Any = {"markersize": 2 if many else 6, "rasterized": many, "color": colour}
        ax.plot(places[rows], heights[rows], ".", label=f"{name}: {rows.sum()}", **style)
    for i in np.argsort(-heights * flagged)[: min(_MOST_LABELS, flagged.sum())]:
        text = one_line(table.labels[i])[:24] if table.labels else str(places[i])
        style = {"textcoords": "offset points", "fontsize": 7, "parse_math": False}
        ax.annotate(text, (places[i], heights[i]), (3, 3), **style)
    if heights.max() > 20 * np.median(heights) > 0:
        ax.set_yscale("log")
    ax.set(xlabel=f"{table.unit} of the file", ylabel="Mahalanobis distance")
    ax.margins(x=0.12)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    _save(path, figure, sources)


def _save(path: str, figure: Any, sources: list[str]) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=Path(path).suffix.lower()[1:], dpi=120)
    write_bytes(path, buffer.getvalue(), sources=sources)
