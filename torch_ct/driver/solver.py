"""The one driver: it runs a method pass by pass, rounds its best point, and decides when and how the run ends."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torch_ct.bounds.bracket import Bracket
from torch_ct.bounds.certificate import Status
from torch_ct.methods.auto import Auto
from torch_ct.methods.choice import MethodChoice
from torch_ct.methods.kinks import KinkSearch
from torch_ct.methods.paper.response import Response
from torch_ct.methods.probes import Probes
from torch_ct.oracles.oracle import Method, Oracle, Stalled
from torch_ct.oracles.weighted import WeightedOracle
from torch_ct.problem.tolerance import Budget, Tolerance

_SLACK = 1e-7  # of `tol`, the only hint of the scale on which absolute errors matter
_ROUND_EVERY = 16  # steps
_CLOSING_PASSES = 40
_SLOW = 250  # passes
_OVERFLOW = "If it overflows, standardize the features or start nearer to zero."


@dataclass
class Solver:
    """`rounded` is the upper bound of the last point whose rounding was evaluated, and `rounded_gap` the gap then.

    `idle` counts the passes since the gap or the upper bound last fell well below its mark. After `patience`
    of them, a kink is looked for.
    """

    oracle: Oracle
    bracket: Bracket
    tolerance: Tolerance
    choice: MethodChoice
    start: Tensor
    method: Method
    status: Status = Status.RUNNING
    stalled: bool = False
    probed: bool = False
    probes: Probes | None = None
    rounding: Response | None = None
    rounded: float = math.inf
    rounded_gap: float = math.inf
    unrounded_steps: int = 0
    stepping: bool = True
    reopenings: int = 0
    conclusion: Status | None = None
    marked_gap: float = math.inf
    marked_upper: float = math.inf
    idle: int = 0
    patience: int = _SLOW
    kink_search: KinkSearch | None = None

    @classmethod
    def create(cls, oracle: Oracle, start: Tensor, tolerance: Tolerance, choice: MethodChoice) -> "Solver":
        oracle.problem.slack = _SLACK * tolerance.tol
        bracket = Bracket.start(oracle.problem, start)
        return cls(oracle, bracket, tolerance, choice, start, choice.build(oracle, bracket, tolerance))

    @property
    def done(self) -> bool:
        return self.status not in (Status.RUNNING, Status.BUDGET, Status.INTERRUPTED)

    def run(self, budget: Budget, after_step: Callable[[], bool]) -> None:
        """Pass until the run ends, the budget is spent, or `after_step` returns True."""
        last_pass, deadline = self.oracle.passes + budget.passes, time.perf_counter() + budget.seconds
        reserve = 2 if self.oracle.problem.adversary else min(_CLOSING_PASSES, budget.passes / 2)
        if not self.done:
            self.status = Status.RUNNING
        while not self.done:
            passes, seconds = last_pass - self.oracle.passes, deadline - time.perf_counter()
            if (passes < 1 or seconds <= 0) and (self.bracket.stored.upper < math.inf or not budget.final):
                self.status = Status.BUDGET
                return
            closing = budget.final and (passes <= reserve or seconds < 0.1 * budget.seconds)
            if closing and isinstance(self.oracle, WeightedOracle):
                self.oracle.float32_streak = 0
            if self._advance(closing) and after_step():
                return

    def reopen(self) -> None:
        """Go on from the best point after the domain has grown."""
        self.bracket.reprice()
        self.method = self.choice.build(self.oracle, self.bracket, self.tolerance)
        self.status, self.stalled, self.rounded, self.rounded_gap = Status.RUNNING, False, math.inf, math.inf
        self.reopenings, self.conclusion = self.reopenings + 1, None
        self.marked_gap, self.kink_search = math.inf, None

    def conclude(self, status: Status) -> None:
        """End with `status`, once the best point is rounded and convexity is probed."""
        if self.conclusion is None:
            self.status, self.stalled, self.conclusion = Status.RUNNING, True, status

    def _advance(self, closing: bool) -> bool:
        """At most one pass. Returns True when it completes a step and nothing of that step is left to do."""
        bracket = self.bracket
        if self.rounding is not None or self._should_round(closing):
            self._round()
        elif self._verdict() is None:
            self._run_method()
        elif self._should_probe():
            self._probe()
        if self.rounding is not None or self._should_round(closing):
            return False
        verdict = self._verdict()
        if verdict is None:
            return not self.stepping
        if self._should_probe():
            return False
        if not bracket.stored.upper < math.inf:
            raise ValueError(f"the objective is not finite at the starting point. {_OVERFLOW}")
        if bracket.model is None and not bracket.refuted:
            raise ValueError(f"the gradient is not finite at the starting point. {_OVERFLOW}")
        self.status = verdict
        return True

    def _run_method(self) -> None:
        bracket = self.bracket
        if bracket.refuted and bracket.problem.adversary is not None and not isinstance(self.method, Auto):
            self.method = Auto(self.oracle, bracket, self.tolerance, None)  # cuts and transport need convexity
        try:
            if self.kink_search is None:
                self.stepping = not self.method.advance()
                self._watch_progress()
            elif self.kink_search.advance():
                self.kink_search, self.patience = None, 8 * self.patience
        except Stalled:
            self.stalled, self.stepping, self.kink_search = True, False, None
        self.unrounded_steps += not self.stepping

    def _watch_progress(self) -> None:
        bracket = self.bracket
        self.idle += 1
        upper = bracket.best.upper
        if bracket.gap < 2 / 3 * self.marked_gap or upper + 1e-3 * abs(upper) < self.marked_upper:
            self.marked_gap, self.marked_upper, self.idle = bracket.gap, upper, 0
        # The built-in losses are smooth, and the search for a stationary point has its own end.
        exempt = bracket.problem.proved_convex or (bracket.refuted and bracket.problem.adversary is not None)
        if self.idle > self.patience and not exempt:
            self.kink_search, self.stepping = KinkSearch(self.oracle, bracket), True

    def _verdict(self) -> Status | None:
        bracket = self.bracket
        target, gap = self.tolerance.at(bracket.stored.upper), bracket.stored.upper - bracket.lower
        if bracket.refuted:
            return Status.STATIONARY if self.stalled or bracket.gap <= target else None
        if self.conclusion is not None:
            return self.conclusion
        if gap <= target:
            return Status.CERTIFIED
        # What is left of the gap may be allowance for error, or the cost of storing the parameters.
        at_floor = bracket.gap <= max(2.2 * bracket.best.error, 0.02 * gap if self._is_rounded() else 0.0)
        return Status.PRECISION_LIMIT if self.stalled or (at_floor and bracket.gap < math.inf) else None

    def _should_probe(self) -> bool:
        bracket = self.bracket
        return not (self.probed or bracket.refuted or bracket.problem.proved_convex or bracket.model is None)

    def _probe(self) -> None:
        assert self.bracket.model is not None
        if self.probes is None:
            self.probes = Probes(self.oracle, self.bracket, self.start, self.bracket.best.x, self.bracket.model.y)
        if self.probes.advance():
            self.probes, self.probed = None, True
            self.stalled &= not self.bracket.refuted
            self.stepping = False

    def _is_rounded(self) -> bool:
        return self.bracket.best.upper >= min(self.rounded, self.bracket.stored.upper)

    def _should_round(self, closing: bool) -> bool:
        """Whether to evaluate the best point as the parameters would store it."""
        bracket = self.bracket
        if self._is_rounded() or (self.stepping and not closing):
            return False
        ending = (
            closing
            or self.stalled
            or bracket.gap <= max(self.tolerance.at(bracket.best.upper), 2.2 * bracket.best.error)
        )
        if bracket.problem.adversary is None:  # there it takes many passes
            return ending and (closing or self.stalled or bracket.gap <= self.rounded_gap / 2)
        return ending or bracket.gap <= self.rounded_gap / 2 or self.unrounded_steps >= _ROUND_EVERY

    def _round(self) -> None:
        bracket, problem = self.bracket, self.oracle.problem
        best, gap = bracket.best, bracket.gap
        y = problem.domain.interior if bracket.model is None else bracket.model.y
        if problem.adversary is not None:
            bracket.observe(self.oracle.value(problem.round(best.x), y))
        else:
            if self.rounding is None:
                accuracy = max(gap, self.tolerance.at(best.upper)) / 10
                self.rounding = Response.start(self.oracle, bracket, problem.round(best.x), y, accuracy)
            finished = self.rounding.advance()
            bracket.store(self.rounding.planes)
            if not finished:
                return
        self.rounding, self.rounded, self.rounded_gap, self.unrounded_steps = None, best.upper, gap, 0
