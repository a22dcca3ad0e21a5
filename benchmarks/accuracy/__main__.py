"""Print the accuracy tables: python -m benchmarks.accuracy [--only heads floors costs] [--plot FILE]

Each result is saved when it is known, so an interrupted run resumes. Delete a method's folder to measure it again.
"""

import argparse
from functools import partial
from pathlib import Path

from benchmarks.accuracy import comparison, costs, floors, plot
from benchmarks.accuracy.peers import PEERS
from benchmarks.accuracy.tasks import DEVELOPMENT, RESERVED
from benchmarks.feature_cache import FOLDER

PARTS = ("heads", "floors", "costs")
SECTIONS = {"Means over the seeds": [*DEVELOPMENT, *RESERVED]}


def heads(seeds: range, folder: Path, image: Path | None) -> str:
    methods = [*PEERS, comparison.OURS]
    results = {
        name: comparison.run_task(name, draw, seeds, folder, methods) for name, draw in (DEVELOPMENT | RESERVED).items()
    }
    if image is not None:
        plot.draw(results, SECTIONS, image)
    return f"{comparison.accuracy_table(results, list(results))}\n\n{comparison.summary(results, list(results))}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--results", type=Path, default=FOLDER.parent / "accuracy", help="where results are saved")
    parser.add_argument("--plot", type=Path, help="where to draw the heads' worst-group accuracies")
    arguments = parser.parse_args()
    seeds, folder = range(arguments.seeds), arguments.results
    parts = {
        "heads": partial(heads, seeds, folder, arguments.plot),
        "floors": partial(floors.table, seeds, folder, list(floors.CASES)),
        "costs": partial(costs.table, DEVELOPMENT | RESERVED, folder),
    }
    for name in arguments.only:
        print(f"## {name}\n\n{parts[name]()}\n", flush=True)


if __name__ == "__main__":
    main()
