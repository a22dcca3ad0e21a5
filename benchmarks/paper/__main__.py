"""Reproduce the paper's experiments. Each finished cell is kept, so a stopped run goes on where it left off."""

import argparse
import re
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.paper.cells import is_large, tables
from benchmarks.paper.measure import Store, measure
from benchmarks.paper.plots import draw
from benchmarks.paper.report import report

ROOT = Path(__file__).parents[2]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", dest="mode", action="store_const", const="quick", help="toy problems, in seconds")
    size.add_argument("--full", dest="mode", action="store_const", const="full", help="the larger cells too")
    parser.add_argument("--only", default="", metavar="REGEX", help="run only the cells whose names match")
    parser.add_argument("--again", action="store_true", help="run cells even if their results are kept")
    parser.add_argument("--cache", type=Path, default=ROOT / ".cache" / "paper", help="where results are kept")
    parser.add_argument("--images", type=Path, help="where plots go (docs/images, or the cache with --quick)")
    parser.set_defaults(mode="default")
    arguments = parser.parse_args(argv)

    plan, store = tables(arguments.mode), Store(arguments.cache)
    cells = dict.fromkeys(cell for rows in plan.values() for row in rows for cell in row.values())
    for cell in cells:
        wanted = re.search(arguments.only, cell.name) and (arguments.mode == "full" or not is_large(cell))
        if wanted and (arguments.again or not store.load(cell)):
            print(f"running {cell.name}", file=sys.stderr)
            with threadpool_limits(1):
                store.save(cell, measure(cell))
    results = {cell: result for cell in cells if (result := store.load(cell))}
    print(report(plan, results))
    draw(plan, results, arguments.images or (arguments.cache if arguments.mode == "quick" else ROOT / "docs/images"))


if __name__ == "__main__":
    main()
