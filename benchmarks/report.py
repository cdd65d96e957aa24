"""The benchmark's table and plot."""

from pathlib import Path
from typing import Any

HEADER = (
    "| Case | JAX | Compile, s | Warm, s | Peak, GB | Error | Product rate "
    "| Peer's time / ours (its error) |\n"
    "|---|---|--:|--:|--:|--:|--:|---|"
)


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def row(result: dict[str, Any]) -> str:
    warm, share = result["warm_seconds"], result["share_of_product_rate"]
    peers = [
        f"{name} {_figure(peer['seconds'] / warm)} ({peer['error']:.0e})"
        for name, peer in result["peers"].items()
    ]
    cells = [
        result["title"],
        result["jax"],
        f"{result['compile_seconds']:.1f}",
        _figure(warm),
        f"{result['peak_bytes'] / 1e9:.2f}",
        f"{result['error']:.0e}",
        "" if share is None else f"{share:.0%}",
        ", ".join(peers),
    ]
    return "| " + " | ".join(cells) + " |"


def buffers(results: list[dict[str, Any]]) -> str:
    return "".join(
        f"\n{result['title']}, buffers of {label}: {size / 1e6:,.1f} MB"
        for result in results
        for label, size in result["buffer_bytes"].items()
    )


def plot(results: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    bars = {
        f"{result['title']}, JAX {result['jax']}: {name}": peer["seconds"] / result["warm_seconds"]
        for result in results
        for name, peer in result["peers"].items()
    }
    figure = Figure(figsize=(11, 1.2 + 0.28 * len(bars)), layout="constrained")
    axes = figure.subplots()
    drawn = axes.barh(list(bars), [ratio - 1 for ratio in bars.values()], left=1)
    axes.bar_label(drawn, [_figure(ratio) for ratio in bars.values()], padding=3, fontsize=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="peer's time / gcvx's time, once compiled")
    axes.margins(x=0.1, y=0.01)
    axes.invert_yaxis()
    figure.savefig(path, dpi=110)
