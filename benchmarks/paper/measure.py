"""Run one cell, check its output with the independent gap, and keep the result on disk."""

import json
import time
from dataclasses import asdict, dataclass
from pathlib import Path

from benchmarks.paper import library, single_loop
from benchmarks.paper.cells import Cell
from benchmarks.paper.cutting_planes import Run, cutting_planes
from benchmarks.paper.gap import GapMeter
from benchmarks.paper.objective import Problem
from benchmarks.paper.problems import build

NESTED = {"nested-cold": {"warm": False}, "nested-warm": {}, "nested-adaptive": {"fraction": 0.1}}
SINGLE_LOOP = {"extragradient": single_loop.extragradient, "gda": single_loop.multiplicative_weights}


@dataclass(frozen=True)
class Result:
    tx: int
    ty: int
    claimed: float  # the gap by the method's own certificate, where it has one
    gap: float  # the independent evaluation of its output
    reached: bool
    seconds: float
    oracle_seconds: float
    kernel_seconds: float
    history: list[tuple[int, int, float]]


def _run(cell: Cell, problem: Problem) -> Run:
    if cell.method in NESTED:
        return cutting_planes(problem, cell.tol, **NESTED[cell.method])
    if cell.method.startswith("level-"):
        return cutting_planes(problem, cell.tol, fraction=float(cell.method.removeprefix("level-")), level=True)
    if cell.method in SINGLE_LOOP:
        return single_loop.tuned(SINGLE_LOOP[cell.method], problem, cell.tol, cell.max_calls)
    if cell.method == "agd":
        runner = single_loop.Runner(problem, single_loop.primal_agd(problem))
        return runner.finish(cell.tol, cell.max_calls)
    return library.solve(problem, cell.method, cell.tol)


def measure(cell: Cell) -> Result:
    problem = build(cell.problem, cell.kappa)
    start = time.perf_counter()
    run = _run(cell, problem)
    seconds = time.perf_counter() - start
    tx, ty, claimed = run.history[-1]
    gap = GapMeter(problem, accuracy=1e-7)(run.x, run.weights)
    if not gap <= claimed * (1 + 1e-6) + 1e-13:
        raise AssertionError(f"{cell.name} claimed a gap of {claimed}, but its output has {gap}")
    times = seconds, run.oracle_seconds, run.kernel_seconds
    return Result(tx, ty, float(claimed), gap, bool(claimed <= cell.tol), *times, run.history)


class Store:
    """One JSON file for each finished cell."""

    def __init__(self, folder: Path):
        self.folder = folder

    def load(self, cell: Cell) -> Result | None:
        path = self.folder / f"{cell.name}.json"
        return Result(**json.loads(path.read_text())) if path.exists() else None

    def save(self, cell: Cell, result: Result) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        unfinished = self.folder / f"{cell.name}.part"
        unfinished.write_text(json.dumps(asdict(result)))
        unfinished.replace(self.folder / f"{cell.name}.json")
