"""The tables of a run, and its verdict."""

from collections import Counter
from collections.abc import Callable, Iterable
from statistics import median

from benchmarks.paper.report import markdown
from benchmarks.soundness.cases import CLOSURES, KINKED, LOADERS
from benchmarks.soundness.trial import Outcome
from benchmarks.soundness.user import BUDGET

CERTIFIED_SHARE = 0.995
_PUBLIC_NAMES = {
    **dict.fromkeys(("mapping", "sequence", "vector", "pieces"), "GroupDROCertifier"),
    "constrained": "ConstrainedCertifier",
    "saddle": "solve_saddle",
    "head_gap": "HeadGap",
}
_COLUMNS = ("certified", "precision_limit")


def summarize(outcomes: list[Outcome], details: bool = False) -> bool:
    """Print the tables. Returns whether nothing was false, nothing crashed, and enough was certified."""
    _table(outcomes, lambda o: [_PUBLIC_NAMES.get(o.entry, o.entry)], lambda o: [o.dtype], lambda o: [o.method])
    if details:
        _table(outcomes, lambda o: o.options, lambda o: [o.convexity])
    false, crashed = [o.seed for o in outcomes if o.faults], [o.seed for o in outcomes if o.crash]
    wide = [o for o in outcomes if o.dtype == "float64" and _should_certify(o)]
    missed = [o.seed for o in wide if o.status != "certified"]
    through_code = sum(o.entry in CLOSURES | LOADERS for o in outcomes)
    devices = ", ".join(sorted({o.device for o in outcomes}))
    commits, minutes = ", ".join(sorted({o.commit for o in outcomes})), sum(o.seconds for o in outcomes) / 60
    print(f"{len(outcomes):,} problems on {devices}, {through_code:,} of them through closures, loaders or networks")
    print(f"{sum(o.claims for o in outcomes):,} certificates judged at commit {commits}, in {minutes:.1f} core-minutes")
    habits = Counter(sum(option.startswith("habit=") for option in o.options) for o in outcomes)
    print(f"with one habit: {habits[1]:,}; with two: {habits[2]:,}; with three: {habits[3]:,}")
    print(f"false or damaged: {len(false)} {false[:40]}\ncrashed: {len(crashed)} {crashed[:40]}")
    print(
        f"convex float64 certified within {BUDGET} passes: {len(wide) - len(missed)} of {len(wide)}; not {missed[:40]}"
    )
    return not false and not crashed and len(missed) <= (1 - CERTIFIED_SHARE) * len(wide)


def _should_certify(outcome: Outcome) -> bool:
    if any(option.startswith("habit=") for option in outcome.options):  # those get a short budget
        return False
    kinds = {option.partition("=")[0] for option in outcome.options}
    has_kinks = any(f"loss={loss}" in outcome.options for loss in KINKED)
    if has_kinks and kinds & {"logs", "trap"}:  # there may be no tape to find them on
        return False
    return outcome.status not in ("refused", "measured") and {"rate_gap", "trap=numpy"}.isdisjoint(outcome.options)


def _table(outcomes: list[Outcome], *splits: Callable[[Outcome], Iterable[str]]) -> None:
    rows = [
        _row(name, [outcome for outcome in outcomes if name in names_of(outcome)])
        for names_of in splits
        for name in sorted({name for outcome in outcomes for name in names_of(outcome)})
    ]
    headings = ("", "problems", *(f"`{status}`" for status in _COLUMNS), "other", "median passes", "seconds")
    print(markdown(headings, rows), end="\n\n")


def _row(name: str, part: list[Outcome]) -> list[str]:
    statuses = Counter(outcome.status for outcome in part)
    counts = [f"{statuses.pop(status, 0):,}" for status in _COLUMNS]
    others = ", ".join(f"{count} {status}" for status, count in statuses.most_common())
    passes = [outcome.passes for outcome in part if outcome.passes]
    seconds = sum(outcome.seconds for outcome in part)
    return [f"`{name}`", f"{len(part):,}", *counts, others, f"{median(passes):.0f}" if passes else "", f"{seconds:.0f}"]
