"""How a problem's losses are combined: by an adversary who weighs groups, or by multipliers on constraints."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torch_ct.dual.adversary import Adversary
from torch_ct.dual.domains import Box, Domain, Simplex
from torch_ct.dual.uncertainty import Uncertainty
from torch_ct.problem.objective import per_group

_CANCELLATION, _MOST_CANCELLATION = 1e-9, 1e-15  # by default, a few float64 roundings of terms of order one


@dataclass(frozen=True)
class Constraints:
    """The bounds of a constrained problem.

    Every loss but the first must be at most its bound. With `fixed_caps`, a violation only has to pay its price.

    `lower_sides` are the positions of losses that are the negative of the loss before them.
    """

    bounds: np.ndarray
    feasibility_tol: float
    fixed_caps: bool
    lower_sides: tuple[int, ...] = ()

    @property
    def cancellation(self) -> np.ndarray:
        """The absolute error to allow in each loss. A constraint at a bound of zero is a difference of larger terms,
        whose rounding its price multiplies. `feasibility_tol` is the only hint of their size."""
        return np.r_[0.0, np.full(len(self.bounds), min(_CANCELLATION * self.feasibility_tol, _MOST_CANCELLATION))]

    def violations(self, losses: np.ndarray) -> np.ndarray:
        return np.maximum(losses[1:] - self.bounds, 0.0)

    def failing(self, losses: np.ndarray) -> np.ndarray:
        return self.violations(losses) > self.feasibility_tol


@dataclass(frozen=True)
class Weighting:
    """The way in which a problem's losses are combined into one objective.

    `player` chooses a weight for each of `names`. `settings` describes all this in plain values.

    For a general f(x, y) the player is just the set that y lies in.
    """

    names: list[Hashable]
    player: Adversary | Domain
    offsets: np.ndarray | float = 0.0
    settings: Mapping[str, Any] = field(default_factory=dict)
    constraints: Constraints | None = None

    @property
    def adversary(self) -> Adversary | None:
        return self.player if isinstance(self.player, Adversary) else None

    @property
    def domain(self) -> Domain:
        return self.player.domain if isinstance(self.player, Adversary) else self.player

    @property
    def caps(self) -> np.ndarray:
        """The largest multiplier that each constraint may get."""
        assert self.constraints is not None and self.adversary is not None
        return self.adversary.domain.high[1:]

    def with_caps(self, caps: np.ndarray) -> "Weighting":
        return replace(self, player=lagrangian(caps))

    def netted(self, weights: np.ndarray) -> np.ndarray:
        """The weights, less what the two sides of a bound have in common. Any lower bound holds for these too.

        In an equality only the difference of the two matters, so a search may leave both large.
        """
        if self.constraints is None or not self.constraints.lower_sides:
            return weights
        netted, sides = weights.copy(), np.array(self.constraints.lower_sides) - [[1], [0]]
        netted[sides] -= weights[sides].min(0)
        return netted

    def accepts(self, losses: np.ndarray) -> bool:
        """Whether a closed gap is enough to call a point with these losses certified."""
        return self.constraints is None or self.constraints.fixed_caps or not self.constraints.failing(losses).any()


def lagrangian(caps: np.ndarray) -> Adversary:
    """Multipliers up to `caps`. The objective is a loss whose weight is pinned at one."""
    return Adversary(Box(np.append(1.0, np.zeros(len(caps))), np.append(1.0, caps)))


def group_weighting(
    names: list[Hashable], sizes: np.ndarray | None, uncertainty: Uncertainty | None, offsets: Any
) -> Weighting:
    if sizes is not None and not sizes.all():
        raise ValueError(f"group {names[int(sizes.argmin())]!r} is empty: it has no rows, or they all have weight 0")
    shift = np.zeros(len(names)) if offsets is None else per_group(offsets, names, "offsets", default=0.0)
    settings = {"offsets": shift.tolist() if shift.any() else None, "uncertainty": None, "reference": None}
    if uncertainty is None:
        return Weighting(names, Adversary(Simplex(len(names))), shift, settings)
    if not isinstance(uncertainty, Uncertainty):
        raise TypeError(f"uncertainty must be a CVaR, ChiSquarePenalty, L1Penalty or KLPenalty; got {uncertainty!r}")
    reference = np.ones(len(names)) if sizes is None else sizes
    if uncertainty.reference is not None:
        reference = per_group(uncertainty.reference, names, "reference")
        if (reference < 0).any() or abs(reference.sum() - 1) > 1e-5:
            raise ValueError(f"reference must be nonnegative and sum to 1; got {reference.tolist()}")
    reference = reference / reference.sum()
    settings |= {"uncertainty": uncertainty._describe(), "reference": reference.tolist()}
    return Weighting(names, uncertainty._adversary(reference), shift, settings)
