"""The time of a whole run of `GroupDROLoop`, over that of the same plain loop with validation after each epoch."""

import statistics
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path

from benchmarks.accuracy.comparison import file_name
from benchmarks.accuracy.scores import remembered
from benchmarks.loop import methods
from benchmarks.loop.tasks import Task


def pair(task: Task, seed: int) -> list[float]:
    """The CPU seconds of the plain loop and of ours, one right after the other. Odd seeds run ours first."""
    seconds = {}
    for method in (methods.erm, methods.loop)[:: -1 if seed % 2 else 1]:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(StringIO()):
            start = time.process_time()
            method(task, seed)
            seconds[method] = time.process_time() - start
    return [seconds[methods.erm], seconds[methods.loop]]


def table(tasks: dict[str, Callable[[int], Task]], seeds: range, folder: Path) -> str:
    lines = ["| task | plain loop, CPU seconds | ratio, median | least | most |", "|---" * 5 + "|"]
    for name, draw in tasks.items():
        pairs = [
            remembered(folder / "time" / f"{file_name(name)}-seed{seed}.json", partial(pair, draw(seed), seed))
            for seed in seeds
        ]
        ratios, plain = [ours / plain for plain, ours in pairs], statistics.median(plain for plain, _ in pairs)
        lines.append(
            f"| {name} | {plain:.1f} | {statistics.median(ratios):.2f} | {min(ratios):.2f} | {max(ratios):.2f} |"
        )
    return "\n".join(lines)
