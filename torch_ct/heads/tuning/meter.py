"""Counts the search's passes, shows its progress, and stops it on every rank at once."""

import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from tqdm import tqdm

from torch_ct.monitor.board import write_scalars
from torch_ct.monitor.progress import DELAY_SECONDS
from torch_ct.oracles.distributed.ranks import Ranks
from torch_ct.problem.tolerance import Budget

Value = TypeVar("Value")

LEAST_TO_CERTIFY = 3  # passes that bound a head as it is, and witness that


class BudgetSpentError(Exception):
    """The share of the budget that this stage may use is spent."""


class Meter:
    """`began` is the time of the user's call. The passes stop at `share` of the budget."""

    def __init__(self, ranks: Ranks, budget: Budget, began: float, writer: Any) -> None:
        self.ranks, self.budget, self.share = ranks, budget, 1.0
        self.gradient_calls = self.value_calls = 0
        self._began, self._writer = began, writer if ranks.leads else None
        self._bar: Any = None
        self._interrupted = False

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @contextmanager
    def running(self) -> Iterator[None]:
        """Show the progress bar, on a terminal and once the search has taken a moment."""
        layout, hidden = "torch_ct, tuning: {n_fmt} passes{postfix} [{elapsed}]", None if self.ranks.leads else True
        self._bar = tqdm(bar_format=layout, disable=hidden, delay=DELAY_SECONDS, leave=False)
        with self._bar, self._ctrl_c_between_passes():
            yield

    def start_pass(self, gradient: bool) -> None:
        """Count a pass, or raise on every rank if it may not be made. A collective."""
        passes = self.gradient_calls + self.value_calls + 1
        most_passes = min(self.share * self.budget.passes, self.budget.passes - LEAST_TO_CERTIFY)
        spent = passes > most_passes or self.seconds > self.share * self.budget.seconds
        interrupted, spent = map(any, zip(*self.ranks.gather((self._interrupted, spent)), strict=True))
        if interrupted:
            raise KeyboardInterrupt
        if spent:
            raise BudgetSpentError
        self.gradient_calls += gradient
        self.value_calls += not gradient
        self._bar.update()

    def leaders(self, value: Value) -> Value:
        """The first rank's value, so that rounding cannot make ranks decide differently. A collective."""
        return self.ranks.gather(value)[0]

    def show(self, text: str, scalars: Mapping[str, float]) -> None:
        """Put `text` on the progress bar and `scalars` in TensorBoard. A collective."""
        self._bar.set_postfix_str(text, refresh=False)
        step = self.gradient_calls + self.value_calls
        self.ranks.together(lambda: None if self._writer is None else write_scalars(self._writer, scalars, step))

    @contextmanager
    def _ctrl_c_between_passes(self) -> Iterator[None]:
        """Several ranks must leave at the same collective, so there the first Ctrl-C only asks for a stop."""
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self.ranks.size == 1 or not usual or threading.current_thread() is not threading.main_thread():
            yield
            return

        def ask_to_stop(*_: object) -> None:
            self._interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, ask_to_stop)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
