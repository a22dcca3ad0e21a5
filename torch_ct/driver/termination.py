"""When a search is over, and why."""

import math
from enum import Enum

from torch_ct.problem.state import checkpointed
from torch_ct.problem.tolerance import Tolerance
from torch_ct.proof.bracket import Bracket
from torch_ct.proof.checker import Ending

_ALLOWANCES = 2.2  # each bound gives away the allowance for error, so no gap is under two of them
_STORAGE_SHARE = 0.02  # once the rest of the gap is the cost of storing the parameters, more search gains little
_PAST_ONE_TANGENT = 0.01  # of the tolerance; if a mixture is this close and no single tangent closes, none soon will
_CAUSES = (
    "If it overflows, standardize the features or start nearer to zero. If NaN targets are masked after the loss is "
    "computed, the gradient is still NaN: drop or replace them first."
)


@checkpointed("search")
class Search(Enum):
    """Where the method stands."""

    MID_STEP = "mid_step"
    BETWEEN_STEPS = "between_steps"
    STALLED = "stalled"
    OUT_OF_CAPS = "out_of_caps"  # the constraints fail, and their multipliers may rise no further

    @property
    def over(self) -> bool:
        return self in (Search.STALLED, Search.OUT_OF_CAPS)


def error_floor(bracket: Bracket) -> float:
    """The gap that the allowances for error leave, however long the search goes on."""
    return _ALLOWANCES * bracket.best.error


def verdict(bracket: Bracket, tolerance: Tolerance, search: Search, rounded: bool) -> Ending | None:
    """The reason to end, or None to go on. `rounded` says that the best point was evaluated as stored."""
    target, gap = tolerance.at(bracket.stored.upper), bracket.stored_gap
    if bracket.refuted:
        return Ending.CLOSED if search.over or bracket.gap <= target else None
    if search is Search.OUT_OF_CAPS:
        return Ending.OUT_OF_CAPS
    if bracket.stored.upper - bracket.checkable_lower <= target or gap <= _PAST_ONE_TANGENT * target:
        return Ending.CLOSED
    at_floor = bracket.gap <= max(error_floor(bracket), _STORAGE_SHARE * gap if rounded else 0.0)
    return Ending.STALLED if search.over or (at_floor and bracket.gap < math.inf) else None


def check_started(bracket: Bracket) -> None:
    """A run that ends without any bound never had a finite evaluation."""
    if not bracket.stored.upper < math.inf:
        raise ValueError(f"the objective or its gradient is not finite at the starting point. {_CAUSES}")
    if bracket.model is None and not bracket.refuted and bracket.problem.l1 is None:  # l1 may bound nothing at first
        raise ValueError(f"the gradient is not finite at the starting point. {_CAUSES}")
