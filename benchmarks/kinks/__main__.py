"""Time `fit_head` on kinked losses and l1, in CPU seconds on one thread. It needs `pip install skglm`, and Linux."""

import os
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks.kinks import peers
from benchmarks.kinks.cost import in_own_process
from benchmarks.kinks.workloads import WORKLOADS, Workload, acs_hours, acs_income, text
from benchmarks.parts import run_parts
from benchmarks.speed.yardstick import timed

_SHORT = 0.5  # seconds; a shorter run is made twice, and the faster counts
_PATIENCE = 1.5  # seconds; a peer that takes longer at one tolerance is not tried at a tighter one


def best_time(work: Callable[[], Any]) -> tuple[Any, float]:
    seconds, result = timed(work, time.process_time)
    return result, min(seconds, timed(work, time.process_time)[0]) if seconds < _SHORT else seconds


def fixed_weight_time(work: Workload, weights: np.ndarray, upper: float) -> tuple[str, float, float]:
    """The peer, its time at its best setting, and how far it stays above `upper`, if that is over the tolerance."""
    (name, ladders), results = peers.fixed_weight_peer(work, weights), []
    if name == "skglm":
        ladders[0][0]()  # compiles it
    for ladder in ladders:
        for run in ladder:
            head, seconds = best_time(run)
            excess = peers.objective_of(head, work, weights) - upper
            results.append((excess if excess > work.tol else 0.0, seconds))
            if excess <= work.tol or seconds > _PATIENCE:
                break
    excess, seconds = min(results)
    return name, seconds, excess


def compare(name: str, work: Workload) -> float | None:
    """Print a row of the table, and return the ratio of our time to that of CVXPY, unless that failed."""
    fit, ours = best_time(work.fit)
    certificate, (head, theirs) = fit.certificate, best_time(lambda: peers.clarabel(work))
    if not certificate.certified or (head is not None and peers.objective_of(head, work) < certificate.lower):
        raise AssertionError(f"{name}: not certified, or Clarabel is under the lower bound\n{certificate}")
    peer, seconds, excess = fixed_weight_time(work, np.array(list(certificate.weights.values())), certificate.upper)
    ratio, note = "failed" if head is None else f"{ours / theirs:.2f}", f", {excess:.0e} short" if excess else ""
    print(
        f"| {name} | {work.X.shape[0]:,} × {work.X.shape[1]:,} | {certificate.gradient_calls} | {ours:.2f} | "
        f"{theirs:.2f} | {ratio} | {peer}{note} | {seconds:.3f} | {ours / seconds:.2g} |",
        flush=True,
    )
    return None if head is None else ours / theirs


def against_peers() -> None:
    small = WORKLOADS["Adult, hinge"]().sample(200)
    small.fit(), peers.clarabel(small)  # what a first call imports is no part of the cost
    ratios = [compare(name, work()) for name, work in WORKLOADS.items()]
    print(f"geometric mean of the ratios to CVXPY: {statistics.geometric_mean(filter(None, ratios)):.3f}")


def growth() -> None:
    for rows in 30_000, 300_000:
        in_own_process("ACS, hinge", acs_income(rows, "hinge"))
        in_own_process("ACS, 90% quantile", acs_hours(rows, "quantile", quantile=0.9))
        in_own_process("ACS, logistic, l1", acs_income(rows, "logistic", weight_decay=0, l1=1e-3))


def wide() -> None:
    in_own_process("text, hinge", text(7_205, "hinge"))
    in_own_process("text, logistic, l1", text(7_205, "logistic", weight_decay=0, l1=1e-4))
    in_own_process("text, hinge, l1", text(7_205, "hinge", weight_decay=0, l1=3e-4))


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that this one starts
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    with threadpool_limits(1):
        run_parts(__doc__, {"peers": against_peers, "growth": growth, "wide": wide})
