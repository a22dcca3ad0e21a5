"""Solve seeded random problems, and have independent code judge every certificate.

Results are appended to a file. A second call at the same commit, on the same device, goes on where the first stopped.
With `--shard`, several calls share the seeds, each with a file of its own. A last call without it sums them all up.
"""

import argparse
import json
import multiprocessing
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import torch
from tqdm import tqdm

from benchmarks.soundness.options import case_of
from benchmarks.soundness.summary import summarize
from benchmarks.soundness.trial import Outcome, trial_of_seed
from tests.devices.choice import NAMES


def current_commit() -> str:
    command = ["git", "describe", "--always", "--dirty", "--exclude=*"]
    try:
        return subprocess.check_output(command, cwd=Path(__file__).parent, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def _solve(seeds: list[int], device: str, processes: int) -> Iterator[Outcome]:
    solve = partial(trial_of_seed, device=device)
    if processes == 1:
        yield from map(solve, seeds)
        return
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        yield from pool.map(solve, seeds, chunksize=10)


def _earlier(results: Path, commit: str, device: str) -> dict[int, Outcome]:
    """From the file and its shards. A line without its end is being written, or its run was killed."""
    paths = [*results.parent.glob(f"{results.stem}.shard-*{results.suffix}"), *filter(Path.exists, [results])]
    records = [json.loads(line) for path in paths for line in path.read_text().split("\n")[:-1]]
    return {r["seed"]: Outcome(**r) for r in records if (r.get("commit"), r.get("device")) == (commit, device)}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000, help="how many seeds to solve")
    parser.add_argument("--first", type=int, default=0, help="the first of them")
    parser.add_argument("--device", choices=NAMES, default="cpu")
    parser.add_argument("--seeds", type=int, nargs="+", help="solve only these, again, and print each in full")
    parser.add_argument("--processes", type=int, default=1, help="each uses one core")
    parser.add_argument("--shard", type=int, nargs=2, metavar=("K", "N"), help="solve every Nth seed, from the Kth on")
    parser.add_argument("--details", action="store_true", help="also print a table by option")
    parser.add_argument("--results", type=Path, default=Path("runs/soundness.jsonl"))
    options, commit = parser.parse_args(arguments), current_commit()
    wanted = options.seeds or range(options.first, options.first + options.count)
    outcomes, path = _earlier(options.results, commit, options.device), options.results
    if options.shard:
        shard, shards = options.shard
        if not 0 <= shard < shards:
            parser.error("--shard K N needs 0 <= K < N")
        wanted, path = wanted[shard::shards], path.with_name(f"{path.stem}.shard-{shard}-of-{shards}{path.suffix}")
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", buffering=1) as file:
        file.truncate(path.read_bytes().rfind(b"\n") + 1)
        seeds = [seed for seed in wanted if options.seeds or seed not in outcomes]
        for outcome in tqdm(_solve(seeds, options.device, options.processes), total=len(seeds), disable=None):
            outcomes[outcome.seed] = outcome = replace(outcome, commit=commit)
            file.write(json.dumps(asdict(outcome)) + "\n")
            if options.seeds:
                print(case_of(outcome.seed, options.device), replace(outcome, crash=""), outcome.crash, sep="\n")
    return int(not summarize([outcomes[seed] for seed in wanted], options.details))


if __name__ == "__main__":
    torch.set_num_threads(1)
    sys.exit(main())
