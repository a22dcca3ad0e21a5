"""The time and the memory of one fit."""

import math
import time
import warnings
from multiprocessing import get_context

from benchmarks.kinks.workloads import Workload
from benchmarks.scale.job import with_peak_memory
from benchmarks.speed.yardstick import timed


def print_cost(name: str, work: Workload) -> None:
    warnings.simplefilter("ignore")
    work.sample(200).fit()  # what a first call imports and allocates is no part of the cost
    (seconds, fit), megabytes = with_peak_memory(lambda: timed(work.fit, time.process_time))
    certificate = fit.certificate
    print(
        f"| {name} | {work.X.shape[0]:,} × {work.X.shape[1]:,} | {certificate.status} | {certificate.gradient_calls} | "
        f"{seconds:.1f} | {math.ceil(megabytes)} | {int(fit.head.weight.count_nonzero()):,} |",
        flush=True,
    )


def in_own_process(name: str, work: Workload) -> None:
    """So that no fit uses memory which an earlier one has freed."""
    context = get_context("forkserver")
    context.set_forkserver_preload([__name__])
    process = context.Process(target=print_cost, args=(name, work))
    process.start()
    process.join()
