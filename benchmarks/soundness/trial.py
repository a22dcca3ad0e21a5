"""Solve one case and judge every claim made on the way."""

import time
import traceback
import warnings
from dataclasses import dataclass, field
from typing import Any

from benchmarks.soundness.cases import Case, Options, draw
from benchmarks.soundness.entries import claims
from benchmarks.soundness.judge import faults
from benchmarks.soundness.options import with_options
from benchmarks.soundness.user import Refused


@dataclass
class Outcome:
    """`options` names those that the case drew, and `commit` the code that was judged."""

    seed: int
    entry: str
    method: str
    dtype: str
    status: str = "crashed"
    convexity: str = "unstated"
    options: list[str] = field(default_factory=list)
    gap: float = float("inf")
    passes: int = 0
    claims: int = 0
    seconds: float = 0.0
    faults: list[str] = field(default_factory=list)
    crash: str = ""
    commit: str = ""


def trial(case: Case, **options: Any) -> Outcome:
    """`options` go to the library. A numerical warning that reaches the user counts as a crash."""
    outcome = Outcome(case.seed, case.entry, case.method, case.dtype, options=_drawn(case.options))
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        try:
            for claim in claims(case, **options):
                outcome.faults += faults(claim)
                outcome.claims += 1
            outcome.status, outcome.convexity = claim.status, claim.convexity
            outcome.gap, outcome.passes = claim.upper - claim.lower, claim.passes
        except Refused:
            outcome.status = "refused"
        except Exception:
            outcome.crash = traceback.format_exc()
    outcome.seconds = time.process_time() - began
    return outcome


def trial_of_seed(seed: int) -> Outcome:
    return trial(with_options(draw(seed)))


def _drawn(options: Options) -> list[str]:
    defaults = vars(Options())
    return [
        f"{name}={value}" if isinstance(value, str) else name
        for name, value in vars(options).items()
        if name != "batch_size" and (value is not None if defaults[name] is None else value != defaults[name])
    ]
