"""Draw each method's worst-group test accuracy on each task, beside that of balanced ERM."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.accuracy.comparison import OURS, Results, means
from benchmarks.accuracy.peers import PEERS

BASELINE = "balanced ERM"
MARKERS = {"tuned thresholds": "s", "DFR": "^", "online group DRO": "v", "optweights": "D"}


def draw(results: Results, sections: dict[str, list[str]], path: Path) -> None:
    heights = [len(tasks) + 1 for tasks in sections.values()]
    figure = Figure(figsize=(8.5, 1.5 + 0.3 * sum(heights)), layout="constrained")
    panels = figure.subplots(len(sections), squeeze=False, sharex=True, height_ratios=heights)[:, 0]
    for axes, (title, tasks) in zip(panels, sections.items(), strict=True):
        worst = {method: means(results, tasks, method) for method in [*PEERS, OURS]}
        worst = {method: np.append(values, values.mean()) for method, values in worst.items()}
        places, base = np.arange(len(tasks) + 1), worst[BASELINE]
        axes.barh(places, worst[OURS] - base, 0.62, color="#9ecae9", edgecolor="#2a6fa8", label=OURS)
        for index, (method, marker) in enumerate(MARKERS.items(), 1):
            axes.plot(worst[method] - base, places, marker, color=f"C{index}", markersize=5, label=method)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set_yticks(places, [*tasks, "mean"])
        axes.get_yticklabels()[-1].set_fontweight("bold")
        axes.invert_yaxis()
        figures = axes.secondary_yaxis("right")
        figures.set_yticks(places, [f"{old:.1f} → {new:.1f}%" for old, new in zip(base, worst[OURS], strict=True)])
        axes.set_title(title, loc="left", fontsize=10)
        axes.grid(axis="x", alpha=0.3)
    panels[-1].set_xlabel(f"worst-group test accuracy, in points above {BASELINE}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=110)
