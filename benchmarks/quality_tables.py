"""The quality benchmark's report as Markdown tables."""

from typing import Any

_MEASURES = {
    "risk": "Minimum-variance risk, % a year (lower is better)",
    "angular_likelihood": "Held-out angular log-likelihood per day (higher is better)",
    "gaussian_likelihood": "Held-out Gaussian log-likelihood per day (higher is better)",
}


def _number(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1000 else f"{value:.1e}"


def _cell(entry: dict[str, Any], error: str) -> str:
    if entry["mean"] is None:
        return "–"
    return _number(entry["mean"]) + (f" ± {_number(entry[error])}" if entry[error] else "")


def _table(title: str, header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"{title}\n\n" + "\n".join("| " + " | ".join(line) + " |" for line in lines)


def tables(report: dict[str, Any]) -> str:
    """Shape errors carry their own standard errors; markets those of the gap to LedoitWolf."""
    simulated, markets = report["simulated"], report["markets"]
    rows = [
        [case["model"], case["law"], f"{case['n']} x {case['q']}"]
        + [_cell(entry, "se") for entry in case["shape_error"].values()]
        for case in simulated
    ]
    header = ["Model", "Law", "n x q", *simulated[0]["shape_error"]]
    parts = [_table("Shape error (lower is better)", header, rows)]
    header = ["Estimator", *(f"{m['market']}, {m['n']} x {m['q']}" for m in markets)]
    for key, title in _MEASURES.items():
        rows = [
            [name, *(_cell(market[key][name], "se_of_difference") for market in markets)]
            for name in markets[0][key]
        ]
        parts.append(_table(title, header, rows))
    return "\n\n".join(parts)
