"""Run `GroupDROLoop` and its peers on every task, and tabulate their worst-group test accuracies."""

import warnings
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.accuracy.comparison import Results, file_name, means
from benchmarks.accuracy.scores import Scores, measure
from benchmarks.loop import methods
from benchmarks.loop.tasks import Task

PLAIN, DFR, UNTRAINED, OURS = "ERM", "ERM, then DFR", "tuned head, untrained model", "GroupDROLoop"
RIVALS = [*methods.PEERS, DFR]
METHODS = [PLAIN, *RIVALS, UNTRAINED, OURS]


def run_task(
    name: str, draw: Callable[[int], Task], seeds: Iterable[int], folder: Path, chosen: Iterable[str]
) -> dict[str, list[Scores]]:
    """Each method's scores by seed."""
    results: dict[str, list[Scores]] = {}
    for seed in seeds:
        task = draw(seed)
        trainers = _trainers(task, seed)
        for method in chosen:
            path = folder / file_name(method) / f"{file_name(name)}-seed{seed}.json"
            with warnings.catch_warnings(action="ignore"):  # of small groups, and of iteration limits on DFR's grid
                results.setdefault(method, []).append(measure(path, trainers[method], task.test))
    return results


def _trainers(task: Task, seed: int) -> dict[str, Callable]:
    plain = cache(partial(methods.erm, task, seed))
    others = methods.PEERS | {UNTRAINED: methods.frozen, OURS: methods.loop}
    trainers = {name: partial(method, task, seed) for name, method in others.items()}
    return trainers | {PLAIN: plain, DFR: lambda: methods.dfr(plain()[0], task, seed)}


def table(results: Results, tasks: list[str]) -> str:
    """Markdown, with means over the seeds, and then our lead over the peers."""
    worst = {method: means(results, tasks, method) for method in METHODS}
    rows = np.array(list(worst.values())).T

    def line(title: str, row: np.ndarray) -> str:
        cells = [f"**{value:.1f}**" if value == row.max() else f"{value:.1f}" for value in row]
        return f"| {' | '.join([title, *cells])} |"

    overall = np.array([means(results, tasks, method, "mean").mean() for method in METHODS])
    lines = [f"| task | {' | '.join(METHODS)} |", "|---" * (len(METHODS) + 1) + "|", *map(line, tasks, rows)]
    lines += [line("mean", rows.mean(0)), line("mean over all rows", overall), ""]
    best_of_each_task = np.max([worst[rival] for rival in RIVALS], axis=0)
    for name, theirs in [
        *((peer, worst[peer]) for peer in [*RIVALS, UNTRAINED]),
        ("each task's best", best_of_each_task),
    ]:
        lead = worst[OURS] - theirs
        lines.append(f"Over {name}: mean {lead.mean():+.1f}, median {np.median(lead):+.1f}, least {lead.min():+.1f}")
    return "\n".join(lines)
