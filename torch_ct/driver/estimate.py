"""What a search says of itself while it runs."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from torch_ct.driver.solver import Solver
from torch_ct.proof.checker import by_name


@dataclass(frozen=True)
class Estimate:
    """The figures of a search, for TensorBoard. They may come from kernels, so they never reach a certificate.

    `lower` is -inf until convexity is proved or probed. `search_gap` is what the search is closing, before then too.
    """

    lower: float
    upper: float
    search_gap: float
    weights: Mapping[Hashable, float]
    losses: Mapping[Hashable, float]
    violations: Mapping[Hashable, float]
    gradient_calls: int
    value_calls: int

    @classmethod
    def of(cls, solver: Solver) -> "Estimate":
        bracket, passes = solver.bracket, solver.oracle.count
        lower = bracket.lower if solver.convexity_is_checked and not bracket.refuted else -math.inf
        tables = by_name(solver.problem.weighting, bracket.weights, bracket.losses)
        return cls(lower, bracket.stored.upper, bracket.stored_gap, *tables, passes.gradient_calls, passes.value_calls)
