"""The one place that decides whether a run is still making progress."""

import math
from dataclasses import dataclass

from torch_ct.methods.method import Method, Stalled
from torch_ct.methods.paper.localizer import EPOCH_SHRINK
from torch_ct.problem.state import checkpointed
from torch_ct.problem.tolerance import Tolerance
from torch_ct.proof.bracket import Bracket

_STATIONARY_FALL = 1e-4  # relative; without convexity, a smaller fall of the objective is not worth the passes
_SMOOTH_FALL = 1e-3  # relative; while the objective falls by this much, the run is not stuck at a kink
_KINK_PATIENCE = 250  # passes, against the 32 that a search for a kink costs
_KINK_BACKOFF = 8  # a search that finds nothing makes the next one wait this many times as long


@checkpointed("stalls")
@dataclass
class Stalls:
    """Counts the passes since the run last beat its marks.

    `idle` is held against the method's patience, and starts again when the method changes its ways. `slow` runs on
    through such changes, and after `kink_patience` passes the losses are suspected of a kink.
    """

    gap: float = math.inf
    private_gap: float = math.inf
    upper: float = math.inf
    idle: int = 0
    slow_gap: float = math.inf
    slow_upper: float = math.inf
    slow: int = 0
    kink_patience: int = _KINK_PATIENCE

    def advance(self, method: Method, bracket: Bracket, tolerance: Tolerance) -> bool:
        """`method.advance()`, or else its recovery from a stall. Raises `Stalled` if it cannot recover."""
        patience, complete = method.patience(), False
        try:
            if self.idle > patience:
                raise Stalled
            complete = method.advance()
        except Stalled:
            self.idle = 0
            if not method.recover():
                raise
        else:
            progressed = self._beat_a_mark(method, bracket, tolerance)
            self.idle = 0 if progressed or patience == math.inf else self.idle + 1
        self._count_slow_pass(bracket)
        return complete

    def suspects_kink(self, bracket: Bracket) -> bool:
        """The search for a stationary point is exempt, since it has an end of its own."""
        return self.slow > self.kink_patience and not (bracket.problem.losses.smooth or bracket.seeks_stationary_point)

    def found_no_kink(self) -> None:
        self.kink_patience *= _KINK_BACKOFF

    def restarted(self) -> "Stalls":
        """For a new method, or a problem whose gap has reopened."""
        return Stalls(kink_patience=self.kink_patience)

    def _beat_a_mark(self, method: Method, bracket: Bracket, tolerance: Tolerance) -> bool:
        upper = bracket.best.upper
        if bracket.seeks_stationary_point:
            if self.upper - upper <= max(tolerance.at(upper), _STATIONARY_FALL * abs(upper)):
                return False
            self.upper = upper
        elif bracket.gap < EPOCH_SHRINK * self.gap:
            self.gap = bracket.gap
        elif method.private_gap() < EPOCH_SHRINK * self.private_gap:
            self.private_gap = method.private_gap()
        else:
            return False
        return True

    def _count_slow_pass(self, bracket: Bracket) -> None:
        self.slow += 1
        upper = bracket.best.upper
        if bracket.gap < EPOCH_SHRINK * self.slow_gap or upper + _SMOOTH_FALL * abs(upper) < self.slow_upper:
            self.slow_gap, self.slow_upper, self.slow = bracket.gap, upper, 0
