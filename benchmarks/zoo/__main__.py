"""Refit a classifier from each family of torchvision and timm, and from many of Hugging Face's.

Results are appended to a file, and a second call goes on where the first stopped.
"""

import argparse
import json
import sys
from collections import Counter
from dataclasses import asdict
from pathlib import Path

from tqdm import tqdm

from benchmarks.zoo.models import families
from benchmarks.zoo.trial import Outcome, trial

LIBRARIES = ("torchvision", "timm", "transformers")
CERTIFIED_SHARE = 0.95


def summarize(outcomes: dict[str, Outcome]) -> bool:
    """Print the results. Returns whether enough were certified, and every other one was refused with advice."""
    for library in LIBRARIES:
        verdicts = Counter(outcome.verdict for name, outcome in outcomes.items() if name.startswith(f"{library}/"))
        print(
            f"{library}: {verdicts.total()} families",
            *(f"{count} {verdict}" for verdict, count in verdicts.items()),
            sep=", ",
        )
    rest = {name: outcome for name, outcome in outcomes.items() if outcome.verdict != "certified"}
    for name, outcome in rest.items():
        print(f"{name} {outcome.verdict}: {outcome.detail}")
    certified, errors = len(outcomes) - len(rest), [outcome.error or 0.0 for outcome in outcomes.values()]
    print(f"certified {certified} of {len(outcomes)}, in {sum(o.seconds for o in outcomes.values()):.0f} core-seconds")
    print(f"a model's own loss and its certificate's differ by at most {max(errors):.1e}")
    return certified >= CERTIFIED_SHARE * len(outcomes) and all(o.verdict == "refused" for o in rest.values())


def main(arguments: list[str] | None = None) -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="libraries or families, such as timm or timm/resnet; by default all")
    parser.add_argument("--results", type=Path, default=Path(".cache/zoo.jsonl"), help="delete it to start afresh")
    options = parser.parse_args(arguments)
    wanted = options.only or LIBRARIES
    builds = {
        f"{library}/{family}/{member}": build
        for library in {name.partition("/")[0]: None for name in wanted}
        for family, (member, build) in families(library).items()
        if library in wanted or f"{library}/{family}" in wanted
    }
    if not builds:
        parser.error(f"there is no family among {wanted}")
    options.results.parent.mkdir(parents=True, exist_ok=True)
    options.results.touch()
    done = {name: Outcome(**fields) for name, fields in map(json.loads, options.results.read_text().splitlines())}
    for name in tqdm([name for name in builds if name not in done], disable=None):
        done[name] = trial(builds[name])
        with options.results.open("a") as file:
            print(json.dumps([name, asdict(done[name])]), file=file)
    return summarize({name: done[name] for name in builds})


if __name__ == "__main__":
    sys.exit(not main())
