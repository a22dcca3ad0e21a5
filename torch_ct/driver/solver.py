"""The solver: it gives each pass to one of its phases, until the run ends or the budget is spent."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from torch import Tensor

from torch_ct.driver.rounding import Rounding
from torch_ct.driver.stalls import Stalls
from torch_ct.driver.termination import Search, check_started, verdict
from torch_ct.methods.auto import Auto
from torch_ct.methods.choice import MethodChoice
from torch_ct.methods.interior.method import Interior
from torch_ct.methods.kinks import KinkSearch
from torch_ct.methods.method import Method, Stalled
from torch_ct.methods.probes import Probes
from torch_ct.problem.losses import Losses
from torch_ct.problem.problem import Problem
from torch_ct.problem.state import checkpointed, pack, unpack
from torch_ct.problem.tolerance import Budget, Passes, Tolerance
from torch_ct.proof.bracket import Bracket, ProvenBracket
from torch_ct.proof.checker import Ending
from torch_ct.proof.function import FunctionOracle
from torch_ct.proof.oracle import Oracle
from torch_ct.proof.weighted import WeightedOracle

# A budget that cannot be renewed keeps its end for a float64 evaluation of the best point, and one of it as stored.
_CLOSING_PASSES = 2
_CLOSING_PASSES_OF_A_FUNCTION = 40  # where the maximum over y needs a search
_CLOSING_TIME = 0.1  # of the budget


class Phase(Enum):
    """What the next pass is for."""

    SEARCH = auto()  # the method looks for better bounds
    FIND_KINK = auto()  # the search is slow: would waiting help?
    ROUND = auto()  # the best point is evaluated as the parameters would store it
    PROBE = auto()  # the run could end, but unproved convexity is tested first
    END = auto()


@checkpointed("solver")
@dataclass
class Solver:
    """Runs one method until its gap closes, and then probes convexity."""

    oracle: Oracle
    bracket: Bracket
    tolerance: Tolerance
    choice: MethodChoice
    start: Tensor
    method: Method
    ending: Ending = Ending.RUNNING
    search: Search = Search.MID_STEP
    stalls: Stalls = field(default_factory=Stalls)
    rounding: Rounding = field(default_factory=Rounding)
    kink_search: KinkSearch | None = None
    probes: Probes | None = None
    probed: bool = False  # the probes have been run to their end
    reopenings: int = 0

    @classmethod
    def create(
        cls, bracket: Bracket, tolerance: Tolerance, choice: MethodChoice, count: Passes, float32: bool
    ) -> "Solver":
        """A solver that starts at the point of an empty bracket. With `float32`, its method may make such passes."""
        oracle = oracle_of(bracket.problem, count)
        if not float32:
            oracle.leave_float32()
        return cls(oracle, bracket, tolerance, choice, bracket.best.x, choice.build(oracle, bracket, tolerance))

    @property
    def problem(self) -> Problem:
        return self.oracle.problem

    @property
    def done(self) -> bool:
        return not self.ending.resumable

    @property
    def allows_float32(self) -> bool:
        return self.oracle.allows_float32

    @property
    def convexity_is_checked(self) -> bool:
        return self.probed or self.problem.proved_convex

    def run(self, budget: Budget, after_step: Callable[[], bool]) -> None:
        """Make passes until the run ends, the budget is spent, or `after_step` returns True."""
        last_pass, deadline = self.oracle.passes + budget.passes, time.perf_counter() + budget.seconds
        reserve = _CLOSING_PASSES if self.problem.adversary else min(_CLOSING_PASSES_OF_A_FUNCTION, budget.passes / 2)
        if not self.done:
            self.ending = Ending.RUNNING
        while not self.done:
            passes, seconds = last_pass - self.oracle.passes, deadline - time.perf_counter()
            will_have_bounds = self.bracket.stored.upper < math.inf or not self.bracket.is_proven
            if (passes < 1 or seconds <= 0) and (will_have_bounds or not budget.final):
                self.ending = Ending.BUDGET
                return
            closing = budget.final and (passes <= reserve or seconds < _CLOSING_TIME * budget.seconds)
            if closing and self.bracket.is_proven:
                self.oracle.leave_float32()
            if self._advance(closing) and after_step():
                return

    def reopen(self, problem: Problem) -> None:
        """Start the method again from the best point. `problem` may have a larger domain, and is otherwise the same."""
        self.oracle, self.bracket = oracle_of(problem, self.oracle.count), self.bracket.widened(problem)
        self.method = self.choice.build(self.oracle, self.bracket, self.tolerance)
        self.ending, self.search, self.reopenings = Ending.RUNNING, Search.BETWEEN_STEPS, self.reopenings + 1
        self.stalls, self.rounding, self.kink_search, self.probes = self.stalls.restarted(), Rounding(), None, None
        self.probed = False  # constraints that had no weight when they were probed may now gain some

    def use_auto(self) -> None:
        if not isinstance(self.method, Auto | Interior):
            self._start_auto()

    def give_up_on_constraints(self) -> None:
        """End the run, once the best point is rounded and convexity is probed."""
        if self.search is not Search.OUT_OF_CAPS:
            self.ending, self.search = Ending.RUNNING, Search.OUT_OF_CAPS

    def saved(self) -> dict[str, Any]:
        return {"bracket": pack(self.bracket), "solver": pack(self)}

    def restored(self, state: dict[str, Any]) -> "Solver":
        """The saved solver, on this one's oracle, device, tolerance and choice of method."""
        return self._rebuilt(state["solver"], unpack(state["bracket"], {"problem": self.problem}, self.start.device))

    def with_estimates(self) -> "Solver":
        """The same search, with a bracket that proves nothing."""
        bracket = self.bracket
        return self._rebuilt(pack(self), bracket.as_estimates()) if isinstance(bracket, ProvenBracket) else self

    def _rebuilt(self, packed: dict[str, Any], bracket: Bracket) -> "Solver":
        shared = {"oracle": self.oracle, "problem": self.problem, "tolerance": self.tolerance, "choice": self.choice}
        return unpack(packed, shared | {"bracket": bracket}, self.start.device)

    def _start_auto(self) -> None:
        self.method, self.stalls = Auto(self.oracle, self.bracket, self.tolerance, None), self.stalls.restarted()

    def _phase(self, closing: bool) -> Phase:
        bracket = self.bracket
        if self.rounding.is_due(bracket, self.tolerance, self.search, closing):
            return Phase.ROUND
        if self._verdict() is None:
            return Phase.SEARCH if self.kink_search is None else Phase.FIND_KINK
        return Phase.END if self.convexity_is_checked or bracket.refuted or bracket.model is None else Phase.PROBE

    def _verdict(self) -> Ending | None:
        return verdict(self.bracket, self.tolerance, self.search, self.rounding.is_current(self.bracket))

    def _advance(self, closing: bool) -> bool:
        """Do the work of the present phase once. Returns True when a step is complete, and its point is stored."""
        try:
            match self._phase(closing):
                case Phase.SEARCH:
                    self._search()
                case Phase.FIND_KINK:
                    self._find_kink()
                case Phase.ROUND:
                    self.rounding.advance(self.oracle, self.bracket, self.tolerance)
                case Phase.PROBE:
                    self._probe()
        except Stalled:
            if isinstance(self.method, Interior) and self.method.has_a_rival:
                self._start_auto()
            else:
                self.search, self.kink_search = Search.STALLED, None
        following = self._phase(closing)
        if following is not Phase.END:
            return following is Phase.SEARCH and self.search is not Search.MID_STEP
        check_started(self.bracket)
        self.ending = self._verdict() or self.ending
        return True

    def _search(self) -> None:
        if self.bracket.seeks_stationary_point:
            self.use_auto()  # cuts and transport need convexity
        complete = self.stalls.advance(self.method, self.bracket, self.tolerance)
        if self.stalls.suspects_kink(self.bracket) and not isinstance(self.method, Interior):
            self.kink_search, complete = KinkSearch(self.oracle, self.bracket), False
        self.search = Search.BETWEEN_STEPS if complete else Search.MID_STEP
        self.rounding.steps += complete

    def _find_kink(self) -> None:
        assert self.kink_search is not None
        if self.kink_search.advance():
            self.kink_search = None
            self.stalls.found_no_kink()

    def _probe(self) -> None:
        assert self.bracket.model is not None
        if self.probes is None:
            self.probes = Probes(self.oracle, self.bracket, self.start, self.bracket.best.x, self.bracket.model.y)
        if self.probes.advance():
            self.probes, self.probed = None, True
            if self.bracket.refuted or not self.search.over:  # a refuted run goes on to a stationary point
                self.search = Search.BETWEEN_STEPS


def oracle_of(problem: Problem, count: Passes) -> Oracle:
    losses = problem.losses
    return (
        WeightedOracle(problem, losses, count) if isinstance(losses, Losses) else FunctionOracle(problem, losses, count)
    )
