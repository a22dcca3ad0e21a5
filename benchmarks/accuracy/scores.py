"""Score a classifier, keep the scores on disk, and print them as a table."""

import json
import statistics
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from benchmarks.fashion import Split

Scores = dict[str, float | str]


@torch.no_grad()
def accuracies(model: nn.Module, split: Split) -> tuple[float, float]:
    """The accuracy of the worst group, and that over all rows."""
    model.eval()
    correct = (torch.cat([model(batch) for batch in split.inputs.split(256)]).argmax(1) == split.targets).double()
    return min(correct[split.groups == group].mean().item() for group in split.groups.unique()), correct.mean().item()


def best_on(validation: Split, candidates: Iterable[tuple[nn.Module, str]]) -> tuple[nn.Module, str]:
    """The model, with the note on its settings, that has the best worst-group accuracy."""
    return max(candidates, key=lambda candidate: accuracies(candidate[0], validation))


def remembered(path: Path, compute: Callable[[], Any]) -> Any:
    """The JSON value in `path`, computed and saved if it is not there."""
    if not path.exists():
        value = compute()
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(value))
        partial.replace(path)
    return json.loads(path.read_text())


def measure(path: Path, train: Callable[[], tuple[nn.Module, str]], test: Split) -> Scores:
    """Train and score, unless `path` already holds the result. The time is this process's CPU time."""

    def scores() -> Scores:
        start = time.process_time()
        model, note = train()
        seconds = time.process_time() - start
        worst, mean = accuracies(model, test)
        return {"worst": 100 * worst, "mean": 100 * mean, "seconds": seconds, "note": note}

    return remembered(path, scores)


def table(results: dict[str, list[Scores]]) -> str:
    """Markdown, with means over the seeds."""
    lines = ["| method | worst group, % | its standard deviation | all rows, % | CPU seconds |", "|---" * 5 + "|"]
    for method, runs in results.items():
        worst, mean, seconds = ([run[key] for run in runs] for key in ("worst", "mean", "seconds"))
        spread = statistics.stdev(worst) if len(runs) > 1 else 0.0
        figures = statistics.mean(worst), spread, statistics.mean(mean), statistics.mean(seconds)
        lines.append(f"| {method} | {' | '.join(f'{figure:.1f}' for figure in figures)} |")
    return "\n".join(lines)
