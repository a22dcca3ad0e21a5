"""Solve seeded random problems, and have independent code judge every certificate.

Results are appended to a file, and a second call goes on where the first stopped.
"""

import argparse
import json
import sys
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from statistics import median

import torch
from tqdm import tqdm

from benchmarks.paper.report import markdown
from benchmarks.soundness.cases import draw
from benchmarks.soundness.entries import BUDGET
from benchmarks.soundness.trial import Outcome, trial

CERTIFIED_SHARE = 0.995


def summarize(outcomes: list[Outcome]) -> bool:
    """Print the tables. Returns whether nothing was false, nothing crashed, and enough was certified."""
    for key in ("entry", "method", "dtype"):
        parts = {name: [o for o in outcomes if getattr(o, key) == name] for name in {getattr(o, key) for o in outcomes}}
        headings = (key, "problems", "statuses", "median passes", "most passes", "seconds")
        print(markdown(headings, (_row(name, parts[name]) for name in sorted(parts))), end="\n\n")
    false, crashed = [o.seed for o in outcomes if o.faults], [o.seed for o in outcomes if o.crash]
    wide = [o for o in outcomes if o.dtype == "float64"]
    missed = [o.seed for o in wide if o.status != "certified"]
    print(f"{len(outcomes)} problems and {sum(o.claims for o in outcomes)} certificates judged")
    print(f"false: {len(false)} {false[:40]}\ncrashed: {len(crashed)} {crashed[:40]}")
    print(f"float64 certified within {BUDGET} passes: {len(wide) - len(missed)} of {len(wide)}; not {missed[:40]}")
    return not false and not crashed and len(missed) <= (1 - CERTIFIED_SHARE) * len(wide)


def _row(name: str, part: list[Outcome]) -> list[str]:
    statuses = ", ".join(f"{count} {status}" for status, count in Counter(o.status for o in part).most_common())
    passes, seconds = [o.passes for o in part], sum(o.seconds for o in part)
    return [name, str(len(part)), statuses, f"{median(passes):.0f}", str(max(passes)), f"{seconds:.0f}"]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000, help="solve seeds 0 to COUNT - 1")
    parser.add_argument("--seeds", type=int, nargs="+", help="solve only these, again, and print each in full")
    parser.add_argument("--results", type=Path, default=Path("runs/soundness.jsonl"))
    options = parser.parse_args(arguments)
    options.results.parent.mkdir(parents=True, exist_ok=True)
    with options.results.open("a+", buffering=1) as file:
        file.seek(0)
        lines = file.readlines()
        if lines and not lines[-1].endswith("\n"):  # the last run was killed as it wrote
            file.truncate(file.tell() - len(lines.pop()))
        outcomes = {record["seed"]: Outcome(**record) for record in map(json.loads, lines)}
        for seed in options.seeds or tqdm(
            [seed for seed in range(options.count) if seed not in outcomes], disable=None
        ):
            outcomes[seed] = trial(case := draw(seed))
            file.write(json.dumps(asdict(outcomes[seed])) + "\n")
            if options.seeds:
                print(case, outcomes[seed], outcomes[seed].crash, sep="\n")
    return int(not summarize([outcomes[seed] for seed in options.seeds or range(options.count)]))


if __name__ == "__main__":
    torch.set_num_threads(1)
    sys.exit(main())
