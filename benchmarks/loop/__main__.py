"""Print the training loop's tables: python -m benchmarks.loop [--only accuracy time]

Each result is saved when it is known, so an interrupted run resumes. Delete a method's folder to measure it again.
"""

import argparse
from pathlib import Path

import torch

from benchmarks.feature_cache import FOLDER
from benchmarks.loop import comparison, timing
from benchmarks.loop.tasks import DEVELOPMENT, RESERVED

PARTS = ("accuracy", "time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--results", type=Path, default=FOLDER.parent / "loop", help="where results are saved")
    arguments = parser.parse_args()
    tasks, seeds, folder = DEVELOPMENT | RESERVED, range(arguments.seeds), arguments.results
    torch.set_num_threads(1)
    if "accuracy" in arguments.only:
        results = {name: comparison.run_task(name, tasks[name], seeds, folder, comparison.METHODS) for name in tasks}
        for title, names in ("Development", DEVELOPMENT), ("Reserved", RESERVED), ("All", tasks):
            print(f"## {title} tasks\n\n{comparison.table(results, list(names))}\n", flush=True)
    if "time" in arguments.only:
        print(f"## Time\n\n{timing.table(tasks, seeds, folder)}")


if __name__ == "__main__":
    main()
