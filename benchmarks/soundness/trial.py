"""Solve one case and judge every claim made on the way."""

import time
import traceback
import warnings
from dataclasses import dataclass, field
from typing import Any

from benchmarks.soundness.cases import Case
from benchmarks.soundness.entries import claims
from benchmarks.soundness.judge import faults


@dataclass
class Outcome:
    seed: int
    entry: str
    method: str
    dtype: str
    status: str = "crashed"
    gap: float = float("inf")
    passes: int = 0
    claims: int = 0
    seconds: float = 0.0
    faults: list[str] = field(default_factory=list)
    crash: str = ""


def trial(case: Case, **options: Any) -> Outcome:
    """`options` go to the library. A numerical warning that reaches the user counts as a crash."""
    outcome, began = Outcome(case.seed, case.entry, case.method, case.dtype), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        try:
            for claim in claims(case, **options):
                outcome.faults += faults(case, claim)
                outcome.claims += 1
            outcome.status, outcome.gap, outcome.passes = claim.status, claim.upper - claim.lower, claim.passes
        except Exception:
            outcome.crash = traceback.format_exc()
    outcome.seconds = time.process_time() - began
    return outcome
