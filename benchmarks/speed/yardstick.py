"""`fit_head` against the fastest peer, each peer at the loosest tolerance that brings it within the same gap."""

import math
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import torch_ct
from benchmarks.speed.ordinary import balanced_weights, gap_of, solvers
from benchmarks.speed.workloads import Workload

GAP = 1e-6
HOPELESS = 2.0  # a peer that needs this many times the fastest one's time is stopped, and not timed again
SEARCH_SECONDS = 120.0  # the limit of one fit, while no peer has reached the gap
REPEAT_SECONDS = 2.0  # each side is repeated until it has run for this long
MOST_REPEATS = 15
_MOST_HALVINGS = 24


@dataclass(frozen=True)
class Setting:
    """`gap` is what the peer reached at `tol`."""

    solver: str
    tol: float
    gap: float


def timed(work: Callable, clock: Callable[[], float] = time.perf_counter):
    began = clock()
    result = work()
    return clock() - began, result


def robust_fit(workload: Workload, ridge: float, **options) -> int:
    """The passes of a certified `fit_head`, which gets its default loss."""
    certificate = torch_ct.fit_head(
        workload.features, workload.labels, workload.groups, weight_decay=ridge, **options
    ).certificate
    if not certificate.certified:
        raise RuntimeError(f"fit_head ended {certificate.status}")
    return certificate.gradient_calls + certificate.value_calls


def ordinary_fit(workload: Workload, ridge: float, solver: str, tol: float) -> Callable:
    """The peer's fit, ready to be timed: the column of ones and the row weights are made beforehand."""
    fit = partial(solvers(workload)[solver], workload, balanced_weights(workload), ridge, tol)

    def quietly():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return fit()

    return quietly


def search(workload: Workload, ridge: float) -> tuple[list[Setting], list[str]]:
    """The best settings of the peers that may be fastest, and the names of the rest. It goes by CPU time.

    If no peer reaches the gap (float32 may not allow it), the one that came nearest stands in.
    """
    found, fastest = [], SEARCH_SECONDS / HOPELESS
    for solver in solvers(workload):
        if tried := list(_tolerances(workload, ridge, solver, HOPELESS * fastest)):
            seconds, setting = min(tried, key=lambda entry: (max(entry[1].gap, GAP), -entry[1].tol))
            found.append((seconds, setting))
            fastest = min(fastest, seconds) if setting.gap <= GAP else fastest
    best = [setting for seconds, setting in found if setting.gap <= GAP and seconds <= HOPELESS * fastest]
    best = best or [min((setting for _, setting in found), key=lambda setting: setting.gap)]
    return best, [solver for solver in solvers(workload) if all(solver != setting.solver for setting in best)]


def _tolerances(workload: Workload, ridge: float, solver: str, limit: float) -> Iterator[tuple[float, Setting]]:
    """Fits at tolerances 2^-k, which close in on the least k that reaches the gap within `limit` seconds."""
    too_loose, tight_enough = 0, math.inf
    halvings, gaps = round(2 - math.log2(2 * ridge * GAP) / 2), []
    last = halvings + _MOST_HALVINGS
    while too_loose < halvings < min(tight_enough, last) and not (gaps and gaps.count(gaps[-1]) > 3):
        try:
            with _time_limit(limit):
                seconds, head = timed(ordinary_fit(workload, ridge, solver, 2.0**-halvings), time.process_time)
        except TimeoutError:
            if gaps or tight_enough < math.inf:
                return
            tight_enough, halvings = halvings, halvings - 3  # the first guess may have been too tight
            continue
        gaps.append(gap_of(head, workload, ridge))
        yield seconds, Setting(solver, 2.0**-halvings, gaps[-1])
        too_loose, tight_enough = (too_loose, halvings) if gaps[-1] <= GAP else (halvings, tight_enough)
        # The gap goes with the square of the gradient, which is what most tolerances bound.
        guess = halvings + min(5, max(-5, math.ceil(math.log2(max(gaps[-1], 1e-30) / GAP) / 2)))
        halvings = int(max(too_loose + 1, min(tight_enough - 1, guess)))


@contextmanager
def _time_limit(cpu_seconds: float) -> Iterator[None]:
    def expire(*_):
        raise TimeoutError

    signal.signal(signal.SIGPROF, expire)
    signal.setitimer(signal.ITIMER_PROF, cpu_seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def best_time(work: Callable):
    """The least time of several runs, and the last result. A long run is made once."""
    times = []
    while sum(times) < REPEAT_SECONDS and len(times) < MOST_REPEATS:
        seconds, result = timed(work)
        times.append(seconds)
    return min(times), result
