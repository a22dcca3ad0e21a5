"""The time of `tune=True` over that of `LogisticRegressionCV`, and its memory over that of one fit."""

import ctypes
import multiprocessing
import re
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegressionCV

import torch_ct
from benchmarks.accuracy.comparison import file_name, tuned
from benchmarks.accuracy.scores import remembered
from benchmarks.accuracy.tasks import Task, take


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def cross_validation_seconds(task: Task) -> float:
    """Five folds and ten strengths, on the raw features or on standardized ones, whichever is faster."""
    features, labels = task.train.inputs.numpy(), task.train.targets.numpy()
    standardized = (features - features.mean(0)) / np.maximum(features.std(0), 1e-6)
    with warnings.catch_warnings(action="ignore"):  # of its iteration limit, which only makes it faster
        return min(
            cpu_seconds(partial(LogisticRegressionCV(Cs=10, cv=5).fit, X, labels)) for X in (features, standardized)
        )


def extra_megabytes(work: Callable[[Task], object], task: Task) -> float:
    """How far `work` raises the resident memory of a forked process above what it has with the data. Linux only."""

    def kilobytes(field: str) -> int:
        return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    def child() -> None:
        with warnings.catch_warnings(action="ignore"):
            work(Task(take(task.train, np.arange(200)), task.test))  # loads the libraries' code
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = kilobytes("VmRSS")
        work(task)
        rise.value = (kilobytes("VmHWM") - before) / 1024

    context = multiprocessing.get_context("fork")
    rise = context.Value("d", np.nan)
    process = context.Process(target=child)
    process.start()
    process.join()
    return rise.value


def costs(task: Task) -> dict[str, float]:
    return {
        "megabytes": extra_megabytes(tuned, task),
        "one fit's megabytes": extra_megabytes(lambda task: torch_ct.fit_head(*task.train), task),
        "seconds": cpu_seconds(partial(tuned, task)),
    }


def table(draws: dict[str, Callable[[int], Task]], folder: Path) -> str:
    """Markdown, for the first seed."""
    lines = ["| task | rows × columns | CPU seconds | time ratio | MB | memory ratio |", "|---|---|---|---|---|---|"]
    for name, draw in draws.items():
        task, file = draw(0), f"{file_name(name)}.json"
        ours = remembered(folder / "costs" / file, partial(costs, task))
        theirs = remembered(folder / "cross-validation" / file, partial(cross_validation_seconds, task))
        ratios = ours["seconds"] / theirs, ours["megabytes"] / ours["one fit's megabytes"]
        shape = " × ".join(f"{length:,}" for length in task.train.inputs.shape)
        cells = [
            name,
            shape,
            f"{ours['seconds']:.1f}",
            f"{ratios[0]:.2f}",
            f"{ours['megabytes']:.0f}",
            f"{ratios[1]:.2f}",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)
