"""A solver as users see it: certificates with their labels, a clock, the monitors, and a warning at a poor end."""

import math
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_ct.bounds.bracket import Incumbent
from torch_ct.bounds.certificate import Certificate, Convexity, Status
from torch_ct.driver.solver import Solver
from torch_ct.monitor.board import Board
from torch_ct.monitor.progress import progress_bar
from torch_ct.problem.tolerance import Budget
from torch_ct.problem.warn import warn


@dataclass
class Run:
    solver: Solver
    names: list[Hashable]
    settings: dict[str, Any]
    seconds: float = 0.0

    def certificate(self, incumbent: Incumbent | None = None) -> Certificate:
        """The bounds for `incumbent`, by default the point that the model holds."""
        solver, bracket = self.solver, self.solver.bracket
        incumbent = incumbent or bracket.stored
        losses = None if incumbent.sample is None else incumbent.sample.losses
        convexity = Convexity.PROVED if bracket.problem.proved_convex else Convexity.ASSUMED
        choice = solver.choice
        return Certificate(
            lower=-math.inf if bracket.refuted else float(bracket.lower),
            upper=float(incumbent.upper),
            weights={} if bracket.model is None else dict(zip(self.names, bracket.model.y.tolist(), strict=True)),
            losses={} if losses is None else dict(zip(self.names, losses.tolist(), strict=True)),
            status=solver.status,
            convexity=Convexity.REFUTED if bracket.refuted else convexity,
            gradient_calls=solver.oracle.gradient_calls,
            value_calls=solver.oracle.value_calls,
            seconds=self.seconds,
            settings=self.settings
            | {"method": choice.name, "tol": solver.tolerance.tol, "rtol": solver.tolerance.rtol},
        )

    def drive(self, budget: Budget, board: Board | None = None, stop: Callable[[], bool] = lambda: False) -> None:
        """Run until the end, the budget, or a step after which `stop()` is true."""
        solver, began, before = self.solver, time.perf_counter(), self.seconds

        def after_step() -> bool:
            self.review()
            self.seconds = before + time.perf_counter() - began
            certificate = self.certificate()
            show(certificate)
            if board is not None:
                board.record(certificate, solver.oracle.passes)
            return stop()

        try:
            with progress_bar(True) as show:
                solver.run(budget, after_step)
        except BaseException:
            if not solver.done:
                solver.status = Status.INTERRUPTED
            raise
        finally:
            self.seconds = before + time.perf_counter() - began
            if board is not None and solver.status is not Status.RUNNING:
                board.finish(self.certificate(), solver.oracle.passes)

    def review(self) -> None:
        """Called after each step, before it is reported."""

    def acceptable(self, losses: np.ndarray) -> bool:
        """Whether a closed gap is enough to call a point with these losses certified."""
        return True


def warn_unless_certified(certificate: Certificate) -> None:
    if not certificate.certified:
        warn(f"not certified: status {certificate.status}, gap {certificate.gap:.3g}. {certificate.message}")
