"""All the state of a certifier: its present run, and when to give that up for a new one."""

import copy
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_ct.certifiers import checkpoint
from torch_ct.certifiers.captured import captured_by
from torch_ct.certifiers.changes import Change, differing, frozen_part, never_settles
from torch_ct.certifiers.sources import LoaderSource
from torch_ct.certifiers.stored import Saved
from torch_ct.certifiers.subject import Likeness, ModelSubject, Task, trainable
from torch_ct.driver.ledger import Ledger
from torch_ct.driver.run import Controls, Result, Run
from torch_ct.methods.choice import MethodChoice
from torch_ct.problem.flags import active_autocast, ordinary_torch
from torch_ct.problem.parameters import Parameters
from torch_ct.problem.room import require_room
from torch_ct.problem.tolerance import Budget
from torch_ct.problem.warn import warn
from torch_ct.proof.bracket import ContradictionError
from torch_ct.proof.certificate import Certificate
from torch_ct.proof.checker import labelled, void
from torch_ct.proof.pieces import RowsChangedError
from torch_ct.proof.program import Program

_MOST_CHANGES = 3  # before as many steps in a row; each starts the search afresh, which then learns nothing
_IDENTICAL = 1e-12  # relative; two losses that agree so well at a random point are one function


class _Finding(NamedTuple):
    """How the code and the data compare with those of the run.

    Attributes:
        change: Why the run must start afresh, if it must.
        likeness: How `program`, the latest recording, compares with the run's.
        untouched: Whether all that the closures capture looks as it did.
    """

    change: Change | None
    likeness: Likeness
    program: Program
    untouched: bool


class Session:
    """A certifier's state between calls: its present run, and the test of whether that is stale.

    The model holds `run.result.x`, unless the user has changed it.
    """

    run: Run
    _captured: list[Any] | None  # what the closures captured when they were last seen to be the program

    def __init__(self, task: Task) -> None:
        self.task, self.ledger = task, Ledger(task.ranks, Budget())
        self._restless = False  # two recordings of the same losses have differed, as those of a shuffling loader may
        self._warned_of: list[str] = []
        self._room_for = 0  # the most parameters that were seen to fit in memory
        self._changes = -1  # the steps in a row that a change came before; one before the first step is no sign
        self._frozen: dict[str, str] = {}  # `frozen_part` at the last of them
        with self._calling():
            self._restart()
            if task.ranks.size > 1:  # every rank starts from the first rank's parameters
                self._store()
        self._unbudgeted = self.ledger.passes.total  # the first call's budget pays for the constructor's passes
        if any(tensor._backward_hooks for tensor in self.subject.parameters.tensors):
            warn(
                "a certifier does not run the gradient hooks on its parameters, since the bounds need true gradients. "
                "Entries that a hook masks will be trained: to keep them fixed, make them a frozen parameter."
            )
        self._warn_of_identical_losses()

    @property
    def subject(self) -> ModelSubject:
        """The run's, which may have recorded the code again."""
        assert isinstance(self.run.subject, ModelSubject)
        return self.run.subject

    def last_certificate(self) -> Certificate:
        """As the last call left it."""
        return labelled(self.run.result.certificate, self.subject.trainable.values())

    def present_certificate(self) -> Certificate:
        """As far as a new recording on this rank bears it out."""
        result = self._present()
        if result is None:
            return void(self.run.result.certificate)
        effort = {
            key: getattr(self.run.result.certificate, key) for key in ("gradient_calls", "value_calls", "seconds")
        }
        return labelled(result.certificate, self.subject.trainable.values(), **effort)

    def is_done(self) -> bool:
        if self.run.result.ending.resumable or (result := self._present()) is None:
            return False
        return self._restless or result.certificate.status is self.run.result.certificate.status

    def drive(self, budget: Budget, one_step: bool) -> bool:
        """Train, and give the model the result. Returns whether the run was still open."""
        self.ledger.renew(budget, self.run.result.certificate.seconds, spent=self._unbudgeted)
        self._unbudgeted = 0
        with self._calling():
            change = self._refresh(thorough=not (one_step and self.run.result.ending.resumable))
            self._count_change(change if one_step else None)
            was_open, has_history = self.run.result.ending.resumable, self.run.result.bounds.upper < math.inf
            self._stale = True
            try:
                self.run.certify(one_step, compare=not has_history)
            except (ContradictionError, RowsChangedError):
                raise
            except BaseException:
                self._store()
                raise
            self._store()
        return was_open

    def certify(self, budget: Budget) -> Certificate:
        task, controls = self.task, self.task.controls
        result = None if self.run.result.ending.resumable else self._present(self._callers_autocast())
        if all(task.ranks.gather(result is not None and result.certificate == self.run.result.certificate)):
            certificate = self.last_certificate()
        else:
            certificate = self._assessed(budget)
        if controls.board is not None:
            controls.board.another().finish(certificate, 0)
        return certificate

    def _assessed(self, budget: Budget) -> Certificate:
        """The bounds that a separate run finds for the model as it is."""
        task, controls = self.task, self.task.controls
        search = Controls(controls.tolerance, MethodChoice.parse("auto", None, controls.choice.smoothness))
        other = copy.copy(self)
        other.task, other.ledger = replace(task, controls=search), Ledger(task.ranks, budget)
        with other._calling():
            other._restart()
            result = other.run.assess()
        subject = other.subject
        judged = dict(zip(subject.trained, subject.parameters.as_stored(result.x), strict=True))  # the first rank's
        return labelled(result.certificate, (subject.trainable | judged).values())

    def save(self) -> dict[str, Any]:
        """A run without an upper bound is saved too, since it may be part of the way through its first step."""
        return checkpoint.save(self.subject, self.run, self.task.ranks.leads and self._present() is not None)

    def load(self, saved: Saved, cache: Mapping[str, Any] | None) -> None:
        """The present run is kept if the checkpoint is refused."""
        with self._calling():
            self.run = checkpoint.resume(saved, cache, self.task, self._autocast)
            self.ledger, self._unbudgeted = self.run.ledger, 0
            self._store()

    @contextmanager
    def _calling(self) -> Iterator[None]:
        """The user's code runs under the caller's autocast, and all else without it."""
        device = next(iter(self.task.ranks.together(lambda: trainable(self.task.model)).values())).device
        self._autocast = active_autocast(device)
        with ordinary_torch(device), self.task.ranks.stopping_together():
            yield

    def _callers_autocast(self) -> Mapping[str, torch.dtype]:
        return active_autocast(self.subject.parameters.home)

    def _examine(self, autocast: Mapping[str, torch.dtype], thorough: bool) -> _Finding:
        """The one test of staleness, on this rank. Unless `thorough`, the code is run only if it is seen to differ."""
        subject, result, untouched = self.subject, self.run.result, self._captured == self._look()
        if change := self._seen_change(autocast):
            return _Finding(change, Likeness.DIFFERENT, subject.program, untouched)
        if untouched and not thorough:
            return _Finding(None, Likeness.SAME, subject.program, untouched)
        likeness, program = subject.record_again(result.x, result.bounds.exact, untouched)
        return _Finding(Change.LOSSES if likeness is Likeness.DIFFERENT else None, likeness, program, untouched)

    def _present(self, autocast: Mapping[str, torch.dtype] | None = None) -> Result | None:
        """The result for the code and the data as they are now, or None. This is no collective, and counts nothing.

        By default, bounds that were made under autocast are also given outside it, since they cover both runs.
        """
        subject, run, result, passes = self.subject, self.run, self.run.result, self.ledger.passes
        counts, present = (passes.gradient_calls, passes.value_calls), None
        autocast = (self._callers_autocast() or subject.autocast) if autocast is None else autocast
        # If the data can no longer be evaluated, the next call says why.
        with suppress(Exception), ordinary_torch(subject.parameters.home):
            _, likeness, program, untouched = self._examine(autocast, thorough=result.bounds.upper < math.inf)
            self._captured = self._captured if untouched else None
            if likeness is Likeness.CLOSE and self.task.ranks.size > 1:  # one rank alone cannot rebuild the bounds
                likeness = Likeness.SAME if untouched else Likeness.DIFFERENT
            if likeness is Likeness.CLOSE:
                present = run.rebuilt_on(subject.with_program(program))
            elif likeness is Likeness.SAME:
                unseen = not result.compared and self.task.ranks.size == 1
                present = run.judged(result.x, result.bounds, result.ending, compare=True) if unseen else result
            if untouched and likeness is Likeness.SAME:
                self._captured = self._look()
        passes.gradient_calls, passes.value_calls = counts
        return present

    def _seen_change(self, autocast: Mapping[str, torch.dtype]) -> Change | None:
        """The changes that can be seen without a pass."""
        if self._stale:
            return Change.FAILED_CALL
        if self.subject.task_was_edited():
            return Change.TASK
        if not torch.equal(self.subject.parameters.read(), self.run.result.x):
            return Change.PARAMETERS
        return None if autocast == self.subject.autocast else Change.AUTOCAST

    def _refresh(self, thorough: bool) -> Change | None:
        """Make the run that of the code as it is now on every rank. No bound outlives its program."""
        ranks = self.task.ranks
        own = ranks.together(lambda: self._examine(self._autocast, thorough))
        # Another tape may hold the same rows in a new order. After an edit, the search's memory would mislead it.
        edited = not (own.untouched or self._captured is None or own.program.is_partial)
        changes, likenesses, edits = zip(*ranks.gather((own.change, own.likeness, edited)), strict=True)
        change, is_close = next(filter(None, changes), None), Likeness.CLOSE in likenesses
        self._stale = True
        if change or (is_close and any(edits) and self._changes < 1):
            self._restart()
            return change or Change.LOSSES
        if is_close:
            self._restless |= self.run.result.bounds.upper < math.inf
            self.run.continue_on(self.subject.with_program(own.program))
        self._stale = False
        return None

    def _count_change(self, change: Change | None) -> None:
        """Raise if step after step has found another problem."""
        self._changes = 0 if change in (None, Change.FAILED_CALL) else self._changes + 1
        if change is not None and self._changes:
            earlier, self._frozen = self._frozen, frozen_part(self.task.model)
            if self._changes >= _MOST_CHANGES:
                raise never_settles(change, differing(earlier, self._frozen))

    def _restart(self) -> None:
        """Bounds that start afresh, from the model and the data as they are. The counts go on."""
        self._stale = True
        self.task.ranks.together(self._require_room)
        subject = ModelSubject(self.task, self._autocast, self.ledger.passes)
        self.run = Run(subject, subject.start, self.task.controls, self.ledger)
        self._stale, self._captured = False, self._look()
        if (unused := subject.settings.get("unused_parameters", [])) and unused != self._warned_of:
            self._warned_of = unused
            warn(
                f"{len(unused)} of the model's trainable parameters are unused, such as {unused[0]!r}: the losses give "
                "them no gradient. They are left as they are, and out of the objective. Freeze them with "
                "requires_grad_(False), or else use them inside the closures."
            )

    def _require_room(self) -> None:
        """Only for more parameters than before, since the present run's own memory would count against it."""
        parameters = Parameters(list(trainable(self.task.model).values()))
        if (count := sum(parameters.sizes)) > self._room_for:
            require_room(count, parameters.device)
            self._room_for = count

    def _warn_of_identical_losses(self) -> None:
        """Rows of a loader may well repeat, and different losses may both be zero, unless that is so of them all."""
        names, losses = self.subject.names, self.subject.fingerprint
        order = np.argsort(losses, kind="stable")
        apart = np.diff(losses[order]) > _IDENTICAL * np.abs(losses[order[1:]])
        twins = [sorted(part) for part in np.split(order, np.flatnonzero(apart) + 1) if len(part) > 1]
        if apart.any():
            twins = [part for part in twins if losses[part[0]] and not isinstance(self.task.source, LoaderSource)]
        if twins:
            listed = "; ".join(", ".join(repr(names[index]) for index in part[:20]) for part in twins[:5])
            warn(
                f"these have identical losses: {listed}. If their closures were made in a loop, they all read the "
                "last value of its variable: bind it, as in `lambda g=g: ...`."
            )

    def _store(self) -> None:
        """Give the model the point that the upper bound covers."""
        self.subject.parameters.write(self.run.result.x)
        self._stale, self._captured = False, self._look()

    def _look(self) -> list[Any]:
        return captured_by(self.task.source, self.task.model)


@dataclass
class SessionSlot:
    """Holds a certifier's session. A deep copy opens its own at first use, when the copied model is whole."""

    task: Task
    session: Session | None = None

    def open(self) -> Session:
        if self.session is None:
            try:
                self.session = Session(self.task)
            except ValueError as error:
                raise ValueError(
                    f"this certifier is a deep copy, and cannot start: {error} copy.deepcopy does not copy what a "
                    "lambda or a nested function captures, so such closures still call the original model. Make a new "
                    "certifier for the copy."
                ) from error
        return self.session

    def __deepcopy__(self, memo: dict[int, Any]) -> "SessionSlot":
        return SessionSlot(copy.deepcopy(self.task, memo))
