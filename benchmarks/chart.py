"""A chart of the ratios to the fastest peer."""

from collections.abc import Sequence
from pathlib import Path

from benchmarks.harness import Result


def draw(results: Sequence[Result], title: str, path: Path) -> None:
    from matplotlib.figure import Figure  # optional

    figure = Figure((7, 1 + 0.24 * len(results)), layout="constrained")
    ax = figure.subplots()
    ratios = [min(result.ratios.values()) for result in results]
    bars = ax.barh([result.name for result in results], [r - 1 for r in ratios], left=1)
    ax.bar_label(bars, [f"{r:.1f}" for r in ratios], padding=3)
    ax.axvline(1, color="black", lw=1)
    ax.set(xscale="log", xlabel="times faster than the fastest peer", title=title)
    ax.set_xlim(min(0.8, min(ratios) / 1.6), 1.8 * max(ratios))
    ax.set_ylim(len(results) - 0.4, -0.6)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    figure.savefig(path, dpi=100)
