"""Evaluate the best float64 point as the user's parameters would store it, since `upper` must cover that point."""

import math
from dataclasses import dataclass

import numpy as np

from torch_ct.driver.feasible_rounding import REACHES, round_within_constraints
from torch_ct.driver.termination import Search, error_floor
from torch_ct.methods.paper.response import Response
from torch_ct.problem.state import checkpointed
from torch_ct.problem.tolerance import Tolerance
from torch_ct.proof.bracket import Bracket
from torch_ct.proof.oracle import MEMORY_BUDGET, Oracle
from torch_ct.proof.weighted import Linearization, WeightedOracle

_EVERY = 16  # steps, so that the model never lags far behind a slow search
_ACCURACY = 0.1  # of the gap; a general f is maximized over y to this, so that the search for y adds little to it


@checkpointed("rounding")
@dataclass
class Rounding:
    """The state of a search's attempts to round its best point to the parameters' dtype.

    `upper` and `gap` are those of the last point that was rounded, `steps` steps ago.

    For a general f the evaluation takes many passes, and `response` is the one in progress. Under constraints, a
    rounding that costs the tolerance has `tries_left` to do better. They take a pass each, after the `linearization`.
    """

    upper: float = math.inf
    gap: float = math.inf
    steps: int = 0
    response: Response | None = None
    tries_left: int = 0
    linearization: Linearization | None = None

    def is_current(self, bracket: Bracket) -> bool:
        return bracket.best.upper >= min(self.upper, bracket.stored.upper)

    def is_due(self, bracket: Bracket, tolerance: Tolerance, search: Search, closing: bool) -> bool:
        """`closing` says that the budget is about to end."""
        if self.response is not None or self.tries_left:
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
        if self.tries_left:
            self._try_again(oracle, bracket, tolerance, y)
            return
        if problem.adversary is not None:
            bracket.observe(oracle.value(problem.round(best.x), y))
            self.tries_left = len(REACHES) if _costs_the_tolerance(bracket, tolerance) else 0
        else:
            if self.response is None:
                accuracy = _ACCURACY * max(gap, tolerance.at(best.upper))
                self.response = Response.start(oracle, bracket, problem.round(best.x), y, accuracy)
            finished = self.response.advance()
            bracket.store(self.response.planes)
            if not finished:
                return
        self.upper, self.gap, self.steps, self.response = best.upper, gap, 0, None

    def _try_again(self, oracle: Oracle, bracket: Bracket, tolerance: Tolerance, y: np.ndarray) -> None:
        assert isinstance(oracle, WeightedOracle)
        if self.linearization is None:
            self.linearization = oracle.linearize(bracket.best.x, in_float32=False)
            return
        candidate = round_within_constraints(oracle.problem, self.linearization, REACHES[-self.tries_left])
        bracket.observe(oracle.value(candidate, y))
        self.tries_left -= 1
        if not (self.tries_left and _costs_the_tolerance(bracket, tolerance)):
            self.tries_left, self.linearization = 0, None


def _costs_the_tolerance(bracket: Bracket, tolerance: Tolerance) -> bool:
    """Whether only the storing of its best point keeps a constrained run from being certified."""
    problem, best = bracket.problem, bracket.best
    if problem.weighting.constraints is None or bracket.refuted or best.sample is None or best.sample.losses is None:
        return False
    fits = 8 * len(best.sample.losses) * len(best.x) <= MEMORY_BUDGET
    closed = bracket.gap <= tolerance.at(best.upper) < bracket.stored_gap
    return fits and closed and problem.weighting.accepts(best.sample.losses)
