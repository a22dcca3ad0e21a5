"""Time torch_ct against an ordinary fit and against its peers. Run it on an idle machine."""

import math
import os
import sys

from benchmarks.paper.problems import build
from benchmarks.paper.report import markdown, power
from benchmarks.parts import run_parts
from benchmarks.speed import grid, overhead, peers
from benchmarks.speed.workloads import image_features

SLOW_BLAS = {"OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"}  # they hold NumPy, and so the peers, to an older processor


def other_tools(limit: float = 20.0) -> None:
    for race, name in (peers.worst_group, "adult"), (peers.constrained, "adult-constrained"):
        times = race(build(name, 1e4), limit)
        ours = next(iter(times.values()))
        rows = (
            [tool]
            + [f"{t:.2f} s, {t / o:.1f}×" if t < math.inf else "not reached" for t, o in zip(own, ours, strict=True)]
            for tool, own in times.items()
        )
        print(markdown((name, *(f"to {power(gap)}" for gap in peers.GAPS)), rows), end="\n\n")
    print(f"Tuned peers had {limit:.0f} s.\n")


def own_overhead() -> None:
    workload = image_features()
    result = overhead.share_in_user_code(workload)
    certificate = result["certificate"]
    print(
        f"GroupDROCertifier: {result['share']:.0%} of {result['seconds']:.1f} s in the user's passes "
        f"({certificate.gradient_calls + certificate.value_calls} passes, {certificate.status})."
    )
    print(f"A fit_head pass takes {overhead.pass_over_products(workload):.2f}× its two bare matrix products.")


PARTS = {"fits": grid.report, "peers": other_tools, "overhead": own_overhead}

if __name__ == "__main__":
    if SLOW_BLAS & os.environ.keys():  # OpenBLAS has read them already, so start again without
        os.execve(sys.executable, sys.orig_argv, {k: v for k, v in os.environ.items() if k not in SLOW_BLAS})
    run_parts(__doc__, PARTS)
