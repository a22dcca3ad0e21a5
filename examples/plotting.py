"""The tutorials' picture: each group's test accuracy under several models. It needs matplotlib."""

import numpy as np
from matplotlib.figure import Figure

import torch_ct


def plot_accuracies(reports: dict[str, torch_ct.Evaluation]) -> Figure:
    """Bars with confidence intervals. The groups are in the order of their accuracy under the first model."""
    first = next(iter(reports.values()))
    groups = sorted(first, key=lambda group: first[group].accuracy)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes, width = figure.subplots(), 0.8 / len(reports)
    for place, (name, report) in enumerate(reports.items()):
        accuracy, low, high = np.array([(report[group].accuracy, *report[group].interval) for group in groups]).T
        centres = np.arange(len(groups)) - 0.4 + (place + 0.5) * width
        color = "silver" if place == 0 else f"C{place - 1}"
        axes.bar(centres, accuracy, width, yerr=(accuracy - low, high - accuracy), label=name, color=color)
    axes.set_xticks(range(len(groups)), map(str, groups))
    axes.set(ylabel="test accuracy", ylim=(0, 1))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=len(reports), frameon=False)
    return figure
