"""A fast path under supervision: when it stops shrinking the gap, certificate transport takes over for an epoch."""

import math
from dataclasses import dataclass

from torch_ct.bounds.bracket import Bracket
from torch_ct.dual.centres import DEFAULT_CENTRE
from torch_ct.methods.paper.localizer import MAX_DIMENSION, Localizer
from torch_ct.methods.paper.transport import Transport
from torch_ct.methods.quasi_newton.descent import Descent
from torch_ct.methods.quasi_newton.level import Level
from torch_ct.methods.quasi_newton.memory import Memory
from torch_ct.methods.quasi_newton.multipliers import Multipliers
from torch_ct.methods.quasi_newton.sqp import SQP
from torch_ct.oracles.oracle import MEMORY_BUDGET, Oracle, Stalled
from torch_ct.oracles.weighted import WeightedOracle
from torch_ct.problem.tolerance import Tolerance

_MAX_ALL_ACTIVE = 300  # a smooth penalty keeps every weight in the QP, whose cost is cubic
_SHORT_PATIENCE = 40
_MAX_PATIENCE = 2000
_STATIONARY_WINDOW = 100
_STATIONARY_FALL = 1e-4


@dataclass
class Auto:
    """`gap`, `estimate` and `upper` are the marks that count as progress to beat, and `idle` the passes since."""

    oracle: Oracle
    bracket: Bracket
    tolerance: Tolerance
    smoothness: float | None
    fast: SQP | Multipliers | Level | None = None
    transport: Transport | None = None
    falling_back: bool = False
    gap: float = math.inf
    estimate: float = math.inf
    upper: float = math.inf
    idle: int = 0

    def advance(self) -> bool:
        if self.falling_back and not self._local():
            return self._fall_back()
        if self.fast is None:
            self.fast, self.idle = self._new_fast_path(), 0
        if self.idle <= self._patience(self.fast):
            try:
                complete = self.fast.advance()
            except Stalled:
                pass
            else:
                self.idle = 0 if self._progressed() else self.idle + 1
                return complete
        self.idle = 0
        if not (isinstance(self.fast, SQP) and self.fast.relax()):
            if self._local() or self._near_rounding() or len(self.oracle.problem.domain.interior) > MAX_DIMENSION:
                raise Stalled
            self.fast, self.falling_back, self.gap = None, True, self.bracket.gap
        return False

    def _local(self) -> bool:
        """Whether only a stationary point is sought."""
        return self.bracket.refuted and self.oracle.problem.adversary is not None

    def _near_rounding(self) -> bool:
        return self.bracket.gap <= 1000 * self.bracket.best.error or self.bracket.model is None

    def _new_fast_path(self) -> SQP | Multipliers | Level:
        oracle, bracket, x = self.oracle, self.bracket, self.bracket.best.x
        memory = Memory.like(x)
        if not isinstance(oracle, WeightedOracle):
            localizer = self._new_localizer() if self.transport is None else self.transport.localizer.copy()
            return Level(oracle, bracket, localizer, Descent(x, oracle.problem.mu, memory))
        centre = oracle.problem.domain.interior
        crowded = oracle.adversary.strongly_concave and len(centre) > _MAX_ALL_ACTIVE
        if crowded or not oracle.losses.cheap_jacobian or 8 * len(centre) * len(x) > MEMORY_BUDGET:
            centre = centre if bracket.model is None else bracket.model.y
            return Multipliers(oracle, bracket, Descent(x, oracle.problem.mu, memory), centre)
        drafting = oracle.float32_streak > 0 and self.transport is None
        return SQP(oracle, bracket, self.tolerance, memory, drafting, oracle.losses.curvature_cost is not None)

    def _new_localizer(self) -> Localizer:
        return Localizer.around(self.oracle.problem, self.bracket.best.x, DEFAULT_CENTRE)

    def _patience(self, fast: SQP | Multipliers | Level) -> float:
        """Passes allowed without progress: at most a constant times the cost of an epoch of transport."""
        if self._local():
            return _STATIONARY_WINDOW
        if self._near_rounding() or (isinstance(fast, SQP) and (fast.drafting or fast.metric.cholesky is not None)):
            return _SHORT_PATIENCE
        memory = fast.memory if isinstance(fast, SQP) else fast.descent.memory
        kappa = 1.0 if isinstance(fast, SQP) and fast.curved else memory.steepest / self.oracle.problem.mu
        groups = len(self.oracle.problem.domain.interior)
        return 150 + 2 * groups + min(math.sqrt(groups * kappa), _MAX_PATIENCE)

    def _progressed(self) -> bool:
        gap, upper = self.bracket.gap, self.bracket.best.upper
        if self._local():
            if self.upper - upper <= max(self.tolerance.at(upper), _STATIONARY_FALL * abs(upper)):
                return False
            self.upper = upper
        elif gap < 2 / 3 * self.gap:
            self.gap = gap
        elif isinstance(self.fast, SQP) and self.fast.drafting and self.fast.estimate < 2 / 3 * self.estimate:
            self.estimate = self.fast.estimate
        else:
            return False
        return True

    def _fall_back(self) -> bool:
        if self.transport is None:
            localizer = self._new_localizer()
            self.transport = Transport(self.oracle, self.bracket, localizer, "practical", None, self.smoothness)
        complete = self.transport.advance()
        if complete and self.bracket.gap < 2 / 3 * self.gap:
            self.falling_back, self.gap = False, self.bracket.gap
        return complete
