"""The one driver: solve, check, and then accept, go on or fall back."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from torch import Tensor

from torch_ct.driver.board import Board
from torch_ct.driver.caps import review_caps
from torch_ct.driver.ledger import Ledger
from torch_ct.driver.sharding import ShardedLosses
from torch_ct.driver.solver import Solver, oracle_of
from torch_ct.methods.choice import MethodChoice
from torch_ct.problem.losses import Losses
from torch_ct.problem.problem import Problem
from torch_ct.problem.tolerance import Tolerance
from torch_ct.proof.bracket import ContradictionError
from torch_ct.proof.certificate import Certificate
from torch_ct.proof.checker import Bounds, Checker, Ending
from torch_ct.proof.rounding import Comparison

_SLACK = 1e-7  # of `tol`, the only hint of the scale on which absolute errors matter
_TIGHTER = 0.25  # of the room that is left in the tolerance, for a search whose result must leave some of it unused
_TIGHTENINGS = 2  # searches that aim lower, after the checker has found a little more than the last one did
_FALL_BACKS = 3  # in a loop of steps, whose program may be another at every one
_A_LITTLE_MORE = 100  # times the tolerance; past that, the kernels are not steering towards the program's optimum
_NOISE_MARGIN = 8  # times the amount by which the bounds crossed, which is one sample of the evaluations' error
_RESTART_PASSES = 4  # a new search with fewer could not even evaluate, round and check one step

Value = TypeVar("Value")


@dataclass(frozen=True)
class Controls:
    """How to solve a problem, as against what the problem is."""

    tolerance: Tolerance
    choice: MethodChoice
    board: Board | None = None


class Subject(ABC):
    """What is to be certified: closures, a head or a saddle function. Every method is a collective.

    The losses of `problem` are the program, from which all bounds come. `steering` may stand in for them during a
    search, and may be wrong. `settings` describes the problem in certificates.
    """

    problem: Problem
    settings: Mapping[str, Any]
    steering: Losses | None = None
    plain_passes = 1  # those that `compare` makes

    @abstractmethod
    def compare(self, x: Tensor, bounds: Bounds) -> Comparison:
        """Run the user's own code plainly at x. Raises `AnotherFunctionError` if it is not the program."""

    def preview(self, x: Tensor, bounds: Bounds) -> Comparison | None:
        """What `compare` would find, for a step in the middle of a run, if that matters and can be had cheaply."""
        return None

    def conclude(self, solver: Solver, bounds: Bounds) -> tuple[Tensor, Bounds]:
        """The point to return, with its bounds."""
        return solver.bracket.stored.x, bounds


@dataclass(frozen=True)
class Result:
    """A point that the user's parameters can store, as a flat float64 vector, with its certificate.

    `bounds` are the program's own, and `covered` the certificate's. `compared` says that those cover a plain run.
    """

    x: Tensor
    bounds: Bounds
    covered: Bounds
    ending: Ending
    certificate: Certificate
    compared: bool = False


class Run:
    """`result` is the same on every rank, after every call. Only the first rank's solver moves.

    `noise` is an error of the program's evaluations that has shown itself, and is allowed for.
    """

    def __init__(self, subject: Subject, start: Tensor, controls: Controls, ledger: Ledger) -> None:
        controls.choice.check(subject.problem)
        self.subject, self.controls, self.ledger = subject, controls, ledger
        self.weighting, self.noise = subject.problem.weighting, 0.0
        self._doubts = self._has_doubted = False
        self._tightenings = self._fall_backs = 0
        self._assessing, self._leaders_seconds = False, ledger.ranks.leaders(ledger.seconds)
        self.restart(start, steered=controls.choice.name == "auto")
        self.result = self.judged(start, Bounds(), Ending.RUNNING)

    @property
    def checker(self) -> Checker:
        subject, tolerance = self.subject, self.controls.tolerance
        problem = replace(subject.problem, weighting=self.weighting, slack=_SLACK * tolerance.tol + self.noise)
        measured = {"measured_error": self.noise} if self.noise else {}
        return Checker(problem, tolerance, {**subject.settings, **measured, "method": self.controls.choice.name})

    @property
    def _seconds(self) -> float:
        return self.ledger.seconds if self.ledger.ranks.size == 1 else self._leaders_seconds

    def restart(self, start: Tensor, steered: bool, tolerance: Tolerance | None = None) -> None:
        """A new search, on the subject's `steering` if `steered` and there is one, and otherwise on the program."""
        problem, steering = self.checker.problem, self.subject.steering if steered else None
        problem = problem if steering is None else replace(problem, losses=steering)
        tolerance, start = tolerance or self.controls.tolerance, problem.feasible(start)  # rounding may leave the set
        self.solver = Solver.create(problem, start, tolerance, self.controls.choice, self.ledger.passes)
        self.solver.bracket.steers = steering is not None

    def continue_on(self, subject: Subject) -> None:
        """The program may be another. The search goes on as it was, but its bracket now only steers."""
        self.subject, self.solver.bracket.steers, self._tightenings = subject, True, 0
        self.result = self.judged(self.result.x, Bounds(), Ending.RUNNING)
        self._doubts = not (self.result.bounds.refuted or self._has_doubted)

    def certify(self, one_step: bool = False, compare: bool = True) -> Result:
        """Go on until the run ends or the ledger's budget is spent, or for one step.

        Without `compare`, a step that does not end the run does not run the user's code plainly.
        An exception leaves `result` up to date. After a `ContradictionError` it has no bounds.
        """
        self._fall_backs = self._fall_backs if one_step else 0
        try:
            while self._round(one_step, compare or not one_step):
                pass
        except ContradictionError:
            self.result = self.judged(self.result.x, Bounds(), Ending.RUNNING)
            raise
        except BaseException:
            self.solver.ending = self.solver.ending if self.solver.done else Ending.INTERRUPTED
            with suppress(Exception):  # what stopped the search may stop this too
                self.check(compare=False)
            raise
        finally:
            if self.controls.board is not None and self.result.ending is not Ending.RUNNING:
                self.controls.board.finish(self.result.certificate, self.ledger.passes.total)
        return self.result

    def solve(self) -> Result:
        """The whole of a run that cannot be resumed. Ctrl-C ends the search, and a second one the check."""
        with suppress(KeyboardInterrupt):
            return self.certify()
        self.ledger.interrupted = True
        self.result = self.judged(self.result.x, Bounds(), Ending.INTERRUPTED)
        with suppress(KeyboardInterrupt):
            self.check(compare=True)
        return self.result

    def assess(self, point: Tensor) -> Result:
        """Bounds for `point` as it is. The search only raises the lower one, and `result` stays where it ended."""
        wanted = self.controls.tolerance
        self.restart(self.result.x, steered=True, tolerance=Tolerance(_TIGHTER * wanted.tol, _TIGHTER * wanted.rtol))
        self._assessing = True
        found, checker = self.certify(), self.checker
        bounds = replace(found.bounds, lower=found.certificate.lower)
        oracle = oracle_of(checker.problem, self.ledger.passes)
        bounds = self._lead(checker.problem.losses, lambda: checker.moved(bounds, point, oracle))
        closes = found.ending not in (Ending.BUDGET, Ending.OUT_OF_CAPS)
        return self.judged(point, bounds, Ending.ASSESSED if closes else found.ending, compare=True)

    def rebuilt_on(self, subject: Subject) -> Result:
        """The result, with bounds that are made anew on another program. The run stays as it is."""
        other = copy.copy(self)
        other.subject = subject
        other.check(compare=True)
        if other.result.ending.resumable or other.result.certificate.status is self.result.certificate.status:
            return other.result
        return other.ended(other.result, Ending.ASSESSED)

    def judged(self, x: Tensor, bounds: Bounds, ending: Ending, compare: bool = False) -> Result:
        """The result for these bounds of the program, once they cover the user's own rounding."""
        checker, covered = self.checker, bounds
        if bounds.upper < math.inf:
            comparison = self.subject.compare(x, bounds) if compare else self.subject.preview(x, bounds)
            covered = bounds if comparison is None else checker.covering(bounds, comparison)
        certificate = checker.certificate(covered, ending, self.ledger.passes, self._seconds)
        return Result(x, bounds, covered, ending, certificate, compare)

    def ended(self, result: Result, ending: Ending) -> Result:
        """The same bounds, with the ledger's present counts."""
        certificate = self.checker.certificate(result.covered, ending, self.ledger.passes, self._seconds)
        return replace(result, ending=ending, certificate=certificate)

    def _round(self, one_step: bool, compare: bool) -> bool:
        """Search and check. Returns whether to go round again."""
        if (last := self.result).ending in (Ending.CLOSED, Ending.STALLED, Ending.OUT_OF_CAPS):  # already checked
            self.result = self.judged(last.x, last.bounds, last.ending, compare=True)
            return False
        try:
            self._lead(self.solver.problem.losses, lambda: self._search(one_step))
            self.check(compare=compare or self.ledger.ranks.leaders(self.solver.done))
        except ContradictionError as crossed:
            if not crossed.excess:
                raise
            self.noise += _NOISE_MARGIN * crossed.excess
            self.restart(self._shared(self.solver.bracket.stored.x), steered=False)
            return True
        if not self._search_again():
            return False
        spent = self.ledger.ranks.leaders(self.ledger.seconds_left <= 0 or self.ledger.passes_left < _RESTART_PASSES)
        self.result = self.ended(self.result, Ending.BUDGET if spent else Ending.RUNNING)
        return not (one_step or spent)

    def _search(self, one_step: bool) -> None:
        solver, ledger, board = self.solver, self.ledger, self.controls.board

        def after_step() -> bool:
            review_caps(solver)
            self.weighting, estimate = solver.problem.weighting, Bounds.of(solver.bracket, solver.convexity_is_checked)
            ledger.show(f"gap {estimate.gap:.1e}, objective {estimate.upper:.6g}")
            if board is not None and not solver.done:  # the end is logged once it is checked
                certificate = self.checker.certificate(estimate, Ending.RUNNING, ledger.passes, ledger.seconds)
                board.record(certificate, ledger.passes.total, estimate.gap)
            stepped = one_step and not solver.bracket.stored.x.equal(solver.start)  # the first pass moves nothing
            return stepped or ((self._assessing or self._doubts) and solver.bracket.refuted)

        reserved = (self.subject.plain_passes + 2 * solver.bracket.steers) * (1 + self._assessing) + self._assessing
        with ledger.showing():
            solver.run(ledger.left(reserved), after_step)

    def check(self, compare: bool) -> None:
        """Make `result` that of the solver's present state. Until that has worked, it claims nothing."""
        solver, ledger = self.solver, self.ledger
        if getattr(solver.problem.losses, "broken", False):  # a rank is gone
            return
        self.result = self.judged(self.result.x, Bounds(), Ending.INTERRUPTED)
        self.weighting, ending = ledger.ranks.leaders((solver.problem.weighting, solver.ending))
        checker, x = self.checker, solver.bracket.stored.x

        def find() -> Bounds:
            nonlocal x
            bounds = checker.bounds(solver.bracket, solver.probed, oracle_of(checker.problem, ledger.passes))
            x, bounds = self.subject.conclude(solver, bounds)
            return bounds

        bounds = self._lead(checker.problem.losses, find)
        self.result = self.judged(
            self._shared(x), bounds, Ending.INTERRUPTED if ledger.interrupted else ending, compare
        )

    def _search_again(self) -> bool:
        """If the checker was not satisfied, start the search that may satisfy it."""
        result, solver, bounds = self.result, self.solver, self.result.covered
        if bounds.refuted and self._doubts:  # the evaluations that disagree may be of two programs
            self._doubts, self._has_doubted = False, True
            self.restart(result.x, steered=False)
            return True
        if result.certificate.certified or result.ending.resumable or bounds.refuted or bounds.charge == math.inf:
            return False
        bracket, target = solver.bracket, self.controls.tolerance.at(bounds.upper)
        seen = bracket.steers, solver.search.over, bracket.stored.upper - bracket.lower, solver.oracle.float32_streak
        steers, stuck, estimate, in_float32 = self.ledger.ranks.leaders(seen)
        steered, room = solver.problem.losses is self.subject.steering, target - bounds.charge
        near = result.ending is Ending.CLOSED and room > 0 and result.bounds.gap <= _A_LITTLE_MORE * target
        misled = not steered or near or stuck or result.bounds.gap > max(target, 2 * abs(estimate))
        if near and self._tightenings < _TIGHTENINGS and (steered or not steers):
            self._tightenings += 1
            self.restart(result.x, steered, Tolerance(_TIGHTER**self._tightenings * room, 0.0))
            self.solver.oracle.float32_streak = 0
        elif steered and misled and in_float32:  # the same kernels may be right in float64
            self.restart(result.x, steered)
            self.solver.oracle.float32_streak = 0
        elif steers and misled and self._fall_backs < _FALL_BACKS:
            self._fall_backs += 1
            self.restart(result.x, steered=False)
        else:
            return False
        if steered or not steers:  # it is the same program
            self.solver.probed, self.solver.reopenings = solver.probed, solver.reopenings
        return True

    def _lead(self, losses: object, work: Callable[[], Value]) -> Value:
        """Do the work on the first rank, while the others serve its passes. All get its result and its counts."""
        if not isinstance(losses, ShardedLosses) or losses.ranks.size == 1:
            return work()
        passes = self.ledger.passes
        result, counted, self._leaders_seconds = losses.lead(lambda: (work(), passes, self.ledger.seconds))
        passes.gradient_calls, passes.value_calls = counted.gradient_calls, counted.value_calls
        return result

    def _shared(self, x: Tensor) -> Tensor:
        return x if self.ledger.ranks.size == 1 else self.ledger.ranks.broadcast(x.clone())
