"""Time torch_ct against an ordinary fit and against its peers. Run it on an idle machine."""

import math
import os
import sys

from benchmarks.paper.problems import build
from benchmarks.paper.report import markdown, power
from benchmarks.parts import run_parts
from benchmarks.speed import certifier, compiled, grid, peers, pieces

SLOW_BLAS = {"OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"}  # they hold NumPy, and so the peers, to an older processor


def other_tools(limit: float = 20.0) -> None:
    rows = []
    for race, name in (peers.worst_group, "adult"), (peers.constrained, "adult-constrained"):
        for tool, times in race(build(name, 1e4), limit).items():
            rows.append([name, tool, *(f"{t:.2f}" if t < math.inf else f"over {limit:.0f}" for t in times)])
    print(markdown(("problem", "tool", *(f"to {power(gap)}, s" for gap in peers.GAPS)), rows), end="\n\n")


PARTS = {
    "fits": grid.report,
    "closures": certifier.report_linear,
    "backbones": certifier.report_frozen,
    "pieces": pieces.report,
    "peers": other_tools,
    "compiled": compiled.report,
}

if __name__ == "__main__":
    if SLOW_BLAS & os.environ.keys():  # OpenBLAS has read them already, so start again without
        os.execve(sys.executable, sys.orig_argv, {k: v for k, v in os.environ.items() if k not in SLOW_BLAS})
    run_parts(__doc__, PARTS)
