"""Print the accuracy tables: python -m benchmarks.accuracy [--quick] [--tasks images text end-to-end]

Each result is saved when it is known, so an interrupted run resumes. Delete the results folder to measure again.
"""

import argparse
import re
from functools import partial
from pathlib import Path

from benchmarks.accuracy import heads, networks
from benchmarks.accuracy.scores import measure, table
from benchmarks.fashion import spurious_features, spurious_images
from benchmarks.feature_cache import FOLDER
from benchmarks.sentences import newsgroup_features

SEEDS = (0, 1, 2)
TASKS = ("images", "text", "end-to-end")


def run(task: str, quick: bool, folder: Path) -> str:
    """The table of one task. Quick mode has one seed and about a twentieth of the rows."""
    sizes = (512, 100, 200) if quick else (10000, 1200, 4000)
    load, methods = {
        "images": (partial(spurious_features, sizes=sizes), heads.METHODS),
        "text": (partial(newsgroup_features, stride=20 if quick else 1), heads.METHODS),
        "end-to-end": (partial(spurious_images, sizes=sizes), networks.METHODS),
    }[task]
    results = {name: [] for name in methods}
    for seed in SEEDS[:1] if quick else SEEDS:
        train, validation, test = load(seed)
        for name, method in methods.items():
            path = folder / (task + "-quick" * quick) / f"{re.sub(r'[^a-z0-9]+', '-', name.lower())}-seed{seed}.json"
            results[name].append(measure(path, partial(method, train, validation, seed), test))
    return table(results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--quick", action="store_true", help="one seed and few rows")
    parser.add_argument("--results", type=Path, default=FOLDER.parent / "accuracy", help="where results are saved")
    arguments = parser.parse_args()
    for task in arguments.tasks:
        print(f"## {task}\n\n{run(task, arguments.quick, arguments.results)}\n", flush=True)


if __name__ == "__main__":
    main()
