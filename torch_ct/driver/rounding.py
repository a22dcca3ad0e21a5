"""Evaluate the best float64 point as the user's parameters would store it, since `upper` must cover that point."""

import math
from dataclasses import dataclass

from torch_ct.bounds.bracket import Bracket
from torch_ct.driver.termination import Search, error_floor
from torch_ct.methods.paper.response import Response
from torch_ct.oracles.oracle import Oracle
from torch_ct.problem.state import checkpointed
from torch_ct.problem.tolerance import Tolerance

_EVERY = 16  # steps, so that the model never lags far behind a slow search
_ACCURACY = 0.1  # of the gap; a general f is maximized over y to this, so that the search for y adds little to it


@checkpointed("rounding")
@dataclass
class Rounding:
    """`upper` and `gap` are those of the last point that was rounded, `steps` steps ago.

    For a general f the evaluation takes many passes, and `response` is the one in progress.
    """

    upper: float = math.inf
    gap: float = math.inf
    steps: int = 0
    response: Response | None = None

    def is_current(self, bracket: Bracket) -> bool:
        return bracket.best.upper >= min(self.upper, bracket.stored.upper)

    def is_due(self, bracket: Bracket, tolerance: Tolerance, search: Search, closing: bool) -> bool:
        """`closing` says that the budget is about to end."""
        if self.response is not None:
            return True
        if self.is_current(bracket) or (search is Search.MID_STEP and not closing):
            return False
        if closing or search.over:
            return True
        closed = bracket.gap <= max(tolerance.at(bracket.best.upper), error_floor(bracket))
        halved = bracket.gap <= self.gap / 2
        if bracket.problem.adversary is None:
            return closed and halved
        return closed or halved or self.steps >= _EVERY

    def advance(self, oracle: Oracle, bracket: Bracket, tolerance: Tolerance) -> None:
        """One pass."""
        problem, best, gap = oracle.problem, bracket.best, bracket.gap
        y = problem.domain.interior if bracket.model is None else bracket.model.y
        if problem.adversary is not None:
            bracket.observe(oracle.value(problem.round(best.x), y))
        else:
            if self.response is None:
                accuracy = _ACCURACY * max(gap, tolerance.at(best.upper))
                self.response = Response.start(oracle, bracket, problem.round(best.x), y, accuracy)
            finished = self.response.advance()
            bracket.store(self.response.planes)
            if not finished:
                return
        self.upper, self.gap, self.steps, self.response = best.upper, gap, 0, None
