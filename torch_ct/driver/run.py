"""The one loop: search, check, decide. `Run._loop` is that loop, and `next_action` its decision.

    what the check found                                        the next action
    the gap is closed, the budget is spent, or nothing helps    ACCEPT
    a little more than the search did, such as rounding         TIGHTEN, twice at most
    much more than float32 kernels did                          USE_FLOAT64
    much more than kernels or an earlier program did            USE_PROGRAM, three times at most
    no convexity, among evaluations of two programs             FORGET_EVIDENCE, once
    bounds that cross by as little as cancellation explains     ALLOW_NOISE
    the user's code is not a recording from an earlier call     RECORD_AGAIN
    the user's code is not a recording from this call           USE_OWN_CODE
    any other contradiction                                     REFUSE

`Run._recover` carries each one out. A stalled method and a constraint's caps are mended inside the search.
"""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import TypeVar

from torch import Tensor

from torch_ct.driver.board import Board
from torch_ct.driver.caps import review_caps
from torch_ct.driver.estimate import Estimate
from torch_ct.driver.ledger import Ledger
from torch_ct.driver.sharding import ShardedLosses
from torch_ct.driver.solver import Solver, oracle_of
from torch_ct.driver.subject import Previewed, Recorded, Settled, Subject
from torch_ct.methods.choice import MethodChoice
from torch_ct.problem.tolerance import Tolerance
from torch_ct.proof.bracket import Bracket, ContradictionError, ProvenBracket
from torch_ct.proof.certificate import Certificate
from torch_ct.proof.checker import Bounds, Checker, Ending
from torch_ct.proof.pieces import RowsChangedError
from torch_ct.proof.rounding import AnotherFunctionError

_SLACK = 1e-7  # of `tol`, the only hint of the scale on which absolute errors matter
_TIGHTER = 0.25  # of the room that is left in the tolerance, for a search whose result must leave some of it unused
_TIGHTENINGS = 2  # searches that aim lower, after the checker has found a little more than the last one did
_FALL_BACKS = 3  # in a loop of steps, whose program may be another at every one
_A_LITTLE_MORE = 100  # times the tolerance; past that, the kernels are not steering towards the program's optimum
_NOISE_MARGIN = 8  # times the amount by which the bounds crossed, which is one sample of the evaluations' error
_RESTART_PASSES = 4  # a new search with fewer could not even evaluate, round and check one step
_UNLIKE_ITS_RECORDING = "code that takes another path when it is recorded"

Value = TypeVar("Value")


class Action(Enum):
    """What follows a check."""

    ACCEPT = auto()  # return the certificate, whatever its status
    TIGHTEN = auto()  # search on the same losses, for a smaller gap
    USE_FLOAT64 = auto()  # search on the same kernels, without float32
    USE_PROGRAM = auto()  # search on the program itself
    FORGET_EVIDENCE = auto()  # the same, so that only this program can refute convexity
    ALLOW_NOISE = auto()  # widen both bounds by the error that has shown itself, and search on the program
    RECORD_AGAIN = auto()  # start afresh on a new recording
    USE_OWN_CODE = auto()  # start afresh without a recording
    REFUSE = auto()  # raise the error


class Guide(Enum):
    """The losses that a search has followed."""

    PROGRAM = auto()
    KERNELS = auto()
    EARLIER_PROGRAM = auto()  # the code was recorded again since, and was seen to be close but not the same


@dataclass(frozen=True)
class Bounded:
    """The verdict that there are bounds, beside what the search had expected.

    Attributes:
        ending: Why the search stopped.
        certified: Whether the bounds are good enough.
        gap: That of the program's own bounds.
        charge: What the rounding of the user's code adds to it.
        target: The largest gap that counts as closed.
        refuted: Whether convexity is.
        guide: What the search followed.
        estimated_gap: The search's own idea of the gap.
        stuck: Whether its method gave up.
        in_float32: Whether it may still make float32 passes.
    """

    ending: Ending
    certified: bool
    gap: float
    charge: float
    target: float
    refuted: bool
    guide: Guide
    estimated_gap: float
    stuck: bool
    in_float32: bool


@dataclass(frozen=True)
class Confirmed:
    """The verdict that a run had already ended, and that the user's code still bears it out."""


@dataclass(frozen=True)
class Contradicted:
    """The verdict that evaluations disagree, so that there are no bounds.

    Attributes:
        error: What was raised.
        is_recording: Whether the program is a recording, and so may be at fault.
        is_old: Whether an earlier call had bounds from it, so that the user may have changed the code since.
    """

    error: ValueError
    is_recording: bool
    is_old: bool


Verdict = Bounded | Confirmed | Contradicted


def next_action(verdict: Verdict, tried: Sequence[Action]) -> Action:
    """What to do after a check, given the recoveries that were made before it."""
    match verdict:
        case Contradicted(AnotherFunctionError() | RowsChangedError()):
            if verdict.is_old:
                return Action.RECORD_AGAIN
            return Action.USE_OWN_CODE if verdict.is_recording else Action.REFUSE
        case Contradicted(error):
            return Action.ALLOW_NOISE if isinstance(error, ContradictionError) and error.excess else Action.REFUSE
        case Bounded(refuted=True):
            is_doubtful = verdict.guide is Guide.EARLIER_PROGRAM and Action.FORGET_EVIDENCE not in tried
            return Action.FORGET_EVIDENCE if is_doubtful else Action.ACCEPT
        case Bounded(certified=False, ending=ending) if not ending.resumable and verdict.charge < math.inf:
            guide, gap, target = verdict.guide, verdict.gap, verdict.target
            is_near = ending is Ending.CLOSED and verdict.charge < target and gap <= _A_LITTLE_MORE * target
            if is_near and guide is not Guide.EARLIER_PROGRAM and tried.count(Action.TIGHTEN) < _TIGHTENINGS:
                return Action.TIGHTEN
            was_misled = is_near or verdict.stuck or gap > max(target, 2 * abs(verdict.estimated_gap))
            if guide is Guide.KERNELS and was_misled and verdict.in_float32:
                return Action.USE_FLOAT64
            if guide is Guide.EARLIER_PROGRAM or (guide is Guide.KERNELS and was_misled):
                return Action.USE_PROGRAM if tried.count(Action.USE_PROGRAM) < _FALL_BACKS else Action.ACCEPT
    return Action.ACCEPT


@dataclass(frozen=True)
class Controls:
    """How to solve a problem, as against what the problem is."""

    tolerance: Tolerance
    choice: MethodChoice
    board: Board | None = None


@dataclass(frozen=True)
class Result:
    """A point that the user's parameters can store, as a flat float64 vector, with its certificate.

    `bounds` are the program's own, and `covered` the certificate's. `compared` says that those cover a run of the
    user's own code.
    """

    x: Tensor
    bounds: Bounds
    covered: Bounds
    ending: Ending
    certificate: Certificate
    compared: bool = False


class Run:
    """Takes a subject to a certificate, in one call or in many. Only the first rank's solver moves.

    Attributes:
        result: What the last check found. It is the same on every rank.
        tried: The recoveries that still count against their limits.
        noise: An error of the program's evaluations that has shown itself, and is allowed for.
    """

    result: Result
    tried: list[Action]
    noise: float

    def __init__(self, subject: Subject, start: Tensor, controls: Controls, ledger: Ledger) -> None:
        self.controls, self.ledger = controls, ledger
        self._assessing, self._leaders_seconds = False, ledger.ranks.leaders(ledger.seconds)
        self._begin(subject, start)

    def _loop(self, one_step: bool, compare: bool) -> None:
        is_old = self.result.bounds.upper < math.inf and isinstance(self.subject, Recorded)
        while True:
            verdict: Verdict
            try:
                if not self.result.ending.resumable:
                    verdict = self._confirm()
                else:
                    self._search(one_step)
                    verdict = self._verdict(compare)
            except (ContradictionError, RowsChangedError) as error:
                verdict = self._contradicted(error, is_old)
                compare, is_old = True, False  # new bounds must meet the user's code
            action = next_action(verdict, self.tried)
            if action is Action.ACCEPT:
                return
            self._recover(action, verdict)
            if isinstance(verdict, Bounded) and self._pauses(one_step):
                return

    def _recover(self, action: Action, verdict: Verdict) -> None:
        """Start the search that `action` names, from the best point so far."""
        subject, before, x = self.subject, self.solver, self.result.x
        match action, verdict:
            case Action.TIGHTEN, Bounded(guide=guide, target=target, charge=charge):
                aim = _TIGHTER ** (1 + self.tried.count(action)) * (target - charge)
                self.restart(x, kernels=guide is Guide.KERNELS, float32=False, tolerance=Tolerance(aim, 0.0))
            case Action.USE_FLOAT64, _:
                self.restart(x, kernels=True, float32=False)
            case Action.USE_PROGRAM | Action.FORGET_EVIDENCE, _:
                self.restart(x, kernels=False)
            case Action.ALLOW_NOISE, Contradicted(ContradictionError(excess=excess)):
                self.noise += _NOISE_MARGIN * excess
                self.restart(self._shared(before.bracket.stored.x), kernels=False)
            case Action.RECORD_AGAIN | Action.USE_OWN_CODE, _:
                assert isinstance(subject, Recorded)
                subject = subject.anew(_UNLIKE_ITS_RECORDING if action is Action.USE_OWN_CODE else None)
                self._begin(subject, subject.start)
            case Action.REFUSE, Contradicted(error):
                raise error
        if isinstance(verdict, Bounded) and verdict.guide is not Guide.EARLIER_PROGRAM:  # it is the same problem
            self.solver.probed, self.solver.reopenings = before.probed, before.reopenings
        self.tried = [*self.tried, action]

    def certify(self, one_step: bool = False, compare: bool = True) -> Result:
        """Go on until the run ends or the ledger's budget is spent, or for one step.

        Without `compare`, a step that does not end the run does not run the user's own code.
        An exception leaves `result` up to date. After a contradiction it has no bounds.
        """
        if not one_step:
            self._forget(Action.USE_PROGRAM)
        if self.ledger.ranks.leaders(self.solver.ending is Ending.INTERRUPTED and self.solver.search.over):
            self._first_search(self.result.x)  # what ended the last call may be why the method gave up
        try:
            self._loop(one_step, compare or not one_step)
        except (ContradictionError, RowsChangedError):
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
        stopping_together = self.ledger.ranks.stopping_together
        with suppress(KeyboardInterrupt), stopping_together():
            return self.certify()
        self.ledger.interrupted = True
        self.result = self.judged(self.result.x, Bounds(), Ending.INTERRUPTED)
        with suppress(KeyboardInterrupt), stopping_together():
            self.check(compare=True)
        return self.result

    def assess(self, point: Tensor | None = None) -> Result:
        """Bounds for `point` as it is, by default the start. The search only raises the lower one.

        `result` stays where the search ended.
        """
        self._assessing = True
        self._first_search(self.result.x)
        while True:
            found, x = self.certify(), self._start if point is None else point
            closes = found.ending not in (Ending.BUDGET, Ending.OUT_OF_CAPS)
            try:
                bounds = self.moved(replace(found.bounds, lower=found.certificate.lower), x)
                return self.judged(x, bounds, Ending.ASSESSED if closes else found.ending, compare=True)
            except (AnotherFunctionError, RowsChangedError) as error:
                verdict = self._contradicted(error, is_old=False)
            self._recover(next_action(verdict, self.tried), verdict)

    @property
    def checker(self) -> Checker:
        subject, tolerance = self.subject, self.controls.tolerance
        problem = replace(subject.problem, weighting=self.weighting, slack=_SLACK * tolerance.tol + self.noise)
        measured = {"measured_error": self.noise} if self.noise else {}
        return Checker(problem, tolerance, {**subject.settings, **measured, "method": self.controls.choice.name})

    @property
    def guide(self) -> Guide:
        if self.solver.problem.losses is self.subject.steering:
            return Guide.KERNELS
        return Guide.PROGRAM if self.solver.bracket.is_proven else Guide.EARLIER_PROGRAM

    def restart(self, start: Tensor, kernels: bool, float32: bool = True, tolerance: Tolerance | None = None) -> None:
        """A new search: on the subject's kernels if so asked and there are any, and otherwise on the program."""
        problem, steering = self.checker.problem, self.subject.steering if kernels else None
        start = problem.feasible(start)  # rounding may have left the set
        bracket = (
            ProvenBracket.start(problem, start)
            if steering is None
            else Bracket.start(replace(problem, losses=steering), start)
        )
        tolerance = tolerance or self.controls.tolerance
        self.solver = Solver.create(bracket, tolerance, self.controls.choice, self.ledger.passes, float32)

    def continue_on(self, subject: Subject) -> None:
        """Keep searching after the program may have changed. The bounds found so far become estimates."""
        self.subject, self.solver = subject, self.solver.with_estimates()
        self._forget(Action.TIGHTEN)
        self.result = self.judged(self.result.x, Bounds(), Ending.RUNNING)

    def rebuilt_on(self, subject: Subject) -> Result:
        """The result, with bounds that are made anew on another program. The run stays as it is."""
        other = copy.copy(self)
        other.subject = subject
        other.check(compare=True)
        if not other.result.x.equal(x := self.result.x):  # after a load, the search may be ahead of the model
            other.result = other.judged(x, other.moved(other.result.bounds, x), other.result.ending, compare=True)
        if other.result.ending.resumable or other.result.certificate.status is self.result.certificate.status:
            return other.result
        return other.ended(other.result, Ending.ASSESSED)

    def check(self, compare: bool) -> None:
        """Make `result` that of the solver's present state. Until that has worked, it claims nothing."""
        solver, ledger = self.solver, self.ledger
        if isinstance(solver.problem.losses, ShardedLosses) and solver.problem.losses.broken:  # a rank is gone
            return
        self.result = self.judged(self.result.x, Bounds(), Ending.INTERRUPTED)
        self.weighting, ending = ledger.ranks.leaders((solver.problem.weighting, solver.ending))
        checker, x = self.checker, solver.bracket.stored.x

        def find() -> Bounds:
            nonlocal x
            bounds = checker.bounds(solver.bracket, solver.probed, oracle_of(checker.problem, ledger.passes))
            if isinstance(self.subject, Settled):
                x, bounds = self.subject.conclude(solver, bounds)
            return bounds

        bounds = self._lead(checker.problem.losses, find)
        self.result = self.judged(
            self._shared(x), bounds, Ending.INTERRUPTED if ledger.interrupted else ending, compare
        )

    def judged(self, x: Tensor, bounds: Bounds, ending: Ending, compare: bool = False) -> Result:
        """The result for these bounds of the program, once they cover the user's own rounding."""
        checker, subject, comparison = self.checker, self.subject, None
        if bounds.upper < math.inf and compare:
            comparison = subject.compare(x, bounds)
        elif bounds.upper < math.inf and isinstance(subject, Previewed):
            comparison = subject.preview(x, bounds)
        covered = bounds if comparison is None else checker.covering(bounds, comparison)
        certificate = checker.certificate(covered, ending, self.ledger.passes, self._seconds)
        return Result(x, bounds, covered, ending, certificate, compare)

    def moved(self, bounds: Bounds, x: Tensor) -> Bounds:
        """The same lower bound, with an upper one for x. It takes a pass."""
        checker = self.checker
        oracle = oracle_of(checker.problem, self.ledger.passes)
        return self._lead(checker.problem.losses, lambda: checker.moved(bounds, x, oracle))

    def ended(self, result: Result, ending: Ending) -> Result:
        """The same bounds, with the ledger's present counts."""
        certificate = self.checker.certificate(result.covered, ending, self.ledger.passes, self._seconds)
        return replace(result, ending=ending, certificate=certificate)

    def _begin(self, subject: Subject, start: Tensor) -> None:
        self.controls.choice.check(subject.problem)
        self.subject, self._start, self.weighting, self.noise = subject, start, subject.problem.weighting, 0.0
        self.tried = []
        self._first_search(start)
        self.result = self.judged(start, Bounds(), Ending.RUNNING)

    def _first_search(self, start: Tensor) -> None:
        """An assessment leaves most of the tolerance to the point that it judges."""
        wanted, share = self.controls.tolerance, _TIGHTER if self._assessing else 1.0
        tolerance = Tolerance(share * wanted.tol, share * wanted.rtol)
        self.restart(start, kernels=self.controls.choice.name == "auto", tolerance=tolerance)

    def _search(self, one_step: bool) -> None:
        solver, ledger, board = self.solver, self.ledger, self.controls.board
        doubts = self.guide is Guide.EARLIER_PROGRAM and Action.FORGET_EVIDENCE not in self.tried

        def after_step() -> bool:
            review_caps(solver)
            self.weighting, bracket = solver.problem.weighting, solver.bracket
            ledger.show(f"gap {bracket.stored_gap:.1e}, objective {bracket.stored.upper:.6g}")
            if board is not None and not solver.done:  # the end is logged once it is checked
                board.record(Estimate.of(solver), ledger.passes.total)
            stepped = one_step and not bracket.stored.x.equal(solver.start)  # the first pass moves nothing
            return stepped or ((self._assessing or doubts) and bracket.refuted)

        checks = self.subject.plain_passes + (0 if solver.bracket.is_proven else 2)

        def search() -> None:
            with ledger.showing():
                solver.run(ledger.left(2 * checks + 1 if self._assessing else checks), after_step)

        self._lead(solver.problem.losses, search)

    def _verdict(self, compare: bool) -> Bounded:
        solver, leaders = self.solver, self.ledger.ranks.leaders
        self.check(compare=compare or leaders(solver.done))
        result, covered = self.result, self.result.covered
        search = self.guide, solver.bracket.stored_gap, solver.search.over, solver.allows_float32
        target = self.controls.tolerance.at(covered.upper)
        found = result.ending, result.certificate.certified, result.bounds.gap, covered.charge, target, covered.refuted
        return Bounded(*found, *leaders(search))

    def _confirm(self) -> Confirmed:
        self.result = self.judged(self.result.x, self.result.bounds, self.result.ending, compare=True)
        return Confirmed()

    def _contradicted(self, error: ValueError, is_old: bool) -> Contradicted:
        return Contradicted(error, isinstance(self.subject, Recorded) and not self.subject.is_native, is_old)

    def _pauses(self, one_step: bool) -> bool:
        """Reopen the result after a recovery. Returns whether this call is over all the same."""
        ledger = self.ledger
        spent = ledger.ranks.leaders(ledger.seconds_left <= 0 or ledger.passes_left < _RESTART_PASSES)
        self.result = self.ended(self.result, Ending.BUDGET if spent else Ending.RUNNING)
        return one_step or spent

    def _forget(self, action: Action) -> None:
        self.tried = [other for other in self.tried if other is not action]

    @property
    def _seconds(self) -> float:
        return self.ledger.seconds if self.ledger.ranks.size == 1 else self._leaders_seconds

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
