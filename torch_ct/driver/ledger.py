"""The one account of a run: its passes and time, what is left of its budget, its progress, and Ctrl-C."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch_ct.driver.board import write_scalars
from torch_ct.driver.progress import progress_bar
from torch_ct.driver.ranks import Ranks
from torch_ct.problem.tolerance import Budget, Passes

LEAST_TO_CERTIFY = 3  # passes that bound a head as it is, and check that


class BudgetSpentError(Exception):
    """The share of the budget that this stage may use is spent."""


class Ledger:
    """The account of a run's passes and time, which enforces its budget.

    The clock runs from construction, and `budget` is that of the present call.

    The solver runs on the first rank alone, and asks what is left. A search that runs on every rank at once goes inside
    `stage`, and announces each pass with `start_pass`.
    """

    def __init__(self, ranks: Ranks, budget: Budget, writer: Any = None) -> None:
        self.ranks, self.passes = ranks, Passes()
        self.interrupted = False
        self._writer = writer if ranks.leads else None
        self._show: Callable[[int, str | None], None] = lambda *_: None
        self._share, self._earlier_seconds = 1.0, 0.0
        self.renew(budget)

    def renew(self, budget: Budget, earlier_seconds: float = 0.0, spent: int = 0) -> None:
        """Begin another call, whose budget pays for `spent` earlier passes. The time goes on from `earlier_seconds`."""
        self.budget, self._first_pass = budget, self.passes.total - spent
        self._began, self._earlier_seconds = time.perf_counter(), earlier_seconds

    @property
    def seconds(self) -> float:
        return self._earlier_seconds + time.perf_counter() - self._began

    @property
    def passes_left(self) -> float:
        return self.budget.passes - (self.passes.total - self._first_pass)

    @property
    def seconds_left(self) -> float:
        return self.budget.seconds - (time.perf_counter() - self._began)

    def left(self, reserved: int) -> Budget:
        """The budget of a search after which `reserved` passes are for checks."""
        passes = min(self.passes_left, LEAST_TO_CERTIFY) if self.interrupted else self.passes_left
        least = 0 if self.budget.final else min(self.budget.passes, 1)  # so that small budgets still add up
        return Budget(max(passes - reserved, least), max(self.seconds_left, 0.0), self.budget.final)

    @contextmanager
    def showing(self) -> Iterator[None]:
        """Have a progress bar, on a terminal and once the work has taken a moment."""
        outer = self._show
        with progress_bar(self.ranks.leads) as self._show:
            try:
                yield
            finally:
                self._show = outer

    def show(self, text: str, scalars: Mapping[str, float] | None = None) -> None:
        """Put `text` on the progress bar, and `scalars` in TensorBoard."""
        self._show(self.passes.total, text)
        if scalars and self._writer is not None:
            write_scalars(self._writer, scalars, self.passes.total)

    @contextmanager
    def stage(self, share: float) -> Iterator[None]:
        """A search on every rank at once, whose passes stop when `share` of the whole budget is spent."""
        self._share = share
        try:
            with self.showing(), self.ranks.stopping_together():
                yield
        except KeyboardInterrupt:
            self.interrupted = True
            raise

    def start_pass(self, gradient: bool) -> None:
        """Count a pass of a `stage`, or raise on every rank if it may not be made. A collective."""
        budget, passes = self.budget, self.passes.total - self._first_pass + 1
        spent = passes > min(self._share * budget.passes, budget.passes - LEAST_TO_CERTIFY)
        spent = spent or time.perf_counter() - self._began > self._share * budget.seconds
        if self.interrupted:
            raise KeyboardInterrupt
        self.ranks.together(lambda: None)  # where a Ctrl-C that was held back is raised
        if any(self.ranks.gather(spent)):
            raise BudgetSpentError
        self.passes.add(gradient)
        self._show(self.passes.total, None)
