"""Solve one case and judge every claim made on the way."""

import random
import re
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from benchmarks.soundness.belongings import Damaged
from benchmarks.soundness.cases import Case, Options
from benchmarks.soundness.entries import claims
from benchmarks.soundness.judge import faults, restated
from benchmarks.soundness.options import case_of
from benchmarks.soundness.user import Refused

_SECONDS = 300  # by the clock; the slowest cases take a tenth of it
_UNUSED = r"(spare|backbone\.\d)\.(weight|bias)"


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
    device: str = "cpu"


def trial(case: Case, **options: Any) -> Outcome:
    """`options` go to the library. A numerical warning that reaches the user counts as a crash."""
    outcome = Outcome(
        case.seed, case.entry, case.method, case.dtype, options=[f"loss={case.loss}", *_drawn(case.options)]
    )
    outcome.device, began = case.options.device, time.process_time()
    for seed in (random.seed, np.random.seed, torch.default_generator.manual_seed):  # for the habits that draw
        seed(case.seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", module=r"torch\.jit")  # torch's first `jvp` calls its own deprecated code
        try:
            for claim in claims(case, **options):
                outcome.faults += faults(restated(claim, moved=()) if _may_shrink(case.options, caught) else claim)
                outcome.claims += 1
            outcome.status, outcome.convexity = claim.status, claim.convexity
            outcome.gap, outcome.passes = claim.upper - claim.lower, claim.passes
            if case.options.unused and not any(re.search(_UNUSED, str(warning.message)) for warning in caught):
                outcome.faults.append("no warning names an unused parameter")
        except Refused:
            outcome.status = "refused"
        except Damaged as damage:
            outcome.faults.append(str(damage))
        except (Exception, _OutOfTime):
            outcome.crash = traceback.format_exc()
    outcome.seconds = time.process_time() - began
    return outcome


def _may_shrink(options: Options, caught: list[warnings.WarningMessage]) -> bool:
    """Code that reads its values in Python may hide a parameter's use. After a warning, the ridge may then move it."""
    may_hide = options.unused in ("spare", "cached") and bool(options.logs or options.habits)
    return may_hide and any("weight_decay shrinks them" in str(warning.message) for warning in caught)


def trial_of_seed(seed: int, device: str = "cpu") -> Outcome:
    with _time_limit():
        return trial(case_of(seed, device))


class _OutOfTime(BaseException):
    """No `Exception`, which the library would take for a failure of the user's code."""


@contextmanager
def _time_limit() -> Iterator[None]:
    """A case that hangs counts as a crash, so that a long run goes on. Windows has no alarm, and so no limit."""

    def give_up(*_: object) -> None:
        raise _OutOfTime

    with ExitStack() as stack:
        if hasattr(signal, "alarm") and threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, give_up))
            stack.callback(signal.alarm, 0)
            signal.alarm(_SECONDS)
        yield


def _drawn(options: Options) -> list[str]:
    defaults = vars(Options())
    return [f"habit={habit}" for habit in options.habits] + [
        f"{name}={value}" if isinstance(value, str) else name
        for name, value in vars(options).items()
        if name not in ("batch_size", "device", "habits")
        and (value is not None if defaults[name] is None else value != defaults[name])
    ]
