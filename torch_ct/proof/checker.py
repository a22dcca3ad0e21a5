"""The checker: the only code that makes a certificate, or gives it a status.

Solvers propose a point x that the parameters can store, weights y for the groups, a point u for a tangent, and a slope
for each kink. Both bounds come from the problem's own losses, which are its program.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ct.problem.hashing import hash_tensors
from torch_ct.problem.problem import Problem, Sample
from torch_ct.problem.state import checkpointed
from torch_ct.problem.tolerance import Passes, Tolerance
from torch_ct.problem.warn import warn
from torch_ct.problem.weighting import Weighting
from torch_ct.proof.bracket import Bracket, ProvenBracket, Tangent
from torch_ct.proof.certificate import Certificate, Convexity, Status
from torch_ct.proof.oracle import Oracle
from torch_ct.proof.rounding import FLOAT32_EPSILON, Comparison

_FEASIBILITY_ROUNDINGS = 20  # times `feasibility_tol`; a constraint that float32 rounds by more is always charged

Table = dict[Hashable, float]


@checkpointed("ending")
class Ending(Enum):
    """Why a search has stopped. It is the solver's word, and no status follows from it alone."""

    RUNNING = "running"
    BUDGET = "budget"
    INTERRUPTED = "interrupted"
    CLOSED = "closed"
    STALLED = "stalled"
    OUT_OF_CAPS = "out_of_caps"
    ASSESSED = "assessed"  # the point to judge is not the search's own

    @property
    def resumable(self) -> bool:
        return self in (Ending.RUNNING, Ending.BUDGET, Ending.INTERRUPTED)


@dataclass(frozen=True)
class Bounds:
    """Bounds that the program has given. `lower` holds at `weights`.

    `upper` covers a point whose losses are `exact`, or `losses` as the user runs them.
    `charge` is the part of the gap that the user's rounding added. `examined` says that convexity is proved or probed.
    Until then `lower` stays out of certificates.
    With `caps_are_weights`, `upper` covers the user's rounding only if a violation costs no more than its multiplier.
    """

    lower: float = -math.inf
    upper: float = math.inf
    weights: np.ndarray | None = None
    exact: np.ndarray | None = None
    losses: np.ndarray | None = None
    refuted: bool = False
    examined: bool = False
    charge: float = 0.0
    caps_are_weights: bool = False

    @classmethod
    def of(cls, bracket: ProvenBracket, examined: bool) -> "Bounds":
        lower, losses = -math.inf if bracket.refuted else bracket.lower, bracket.losses
        return cls(lower, bracket.stored.upper, bracket.weights, losses, losses, bracket.refuted, examined)

    @property
    def gap(self) -> float:
        return self.upper - self.lower


@dataclass(frozen=True)
class Checker:
    """The maker of certificates, which turns a search's proposal into bounds and a status.

    `settings` describes the problem in certificates.
    """

    problem: Problem
    tolerance: Tolerance
    settings: Mapping[str, Any]

    def bounds(self, bracket: Bracket, probed: bool, oracle: Oracle) -> Bounds:
        """For the bracket's stored point. Unless the program alone has fed the bracket, they are made anew."""
        assert oracle.problem is self.problem
        examined = probed or self.problem.proved_convex
        if isinstance(bracket, ProvenBracket) and bracket.problem.losses is self.problem.losses:
            return Bounds.of(bracket, examined)
        x, tangent = bracket.stored.x, bracket.tangent
        if tangent is None:
            y = self.problem.domain.interior if bracket.model is None else bracket.model.y
            tangent = Tangent(bracket.best.x, y, bracket.lower)
        rebuilt = ProvenBracket.start(self.problem, x)
        sample = None if bracket.refuted else oracle.gradient(tangent.x, tangent.y, tangent.slopes)
        if sample is not None:
            rebuilt.observe(sample)
        if sample is None or not torch.equal(sample.x, x):
            rebuilt.observe(sample := oracle.value(x, self.problem.domain.interior))
        if bracket.refuted and not self.problem.proved_convex:
            rebuilt.refute()
        return self._at(Bounds.of(rebuilt, examined), sample)

    def moved(self, bounds: Bounds, x: Tensor, oracle: Oracle) -> Bounds:
        """The same lower bound, with an upper one for another point."""
        assert oracle.problem is self.problem
        return self._at(bounds, oracle.value(x, self.problem.domain.interior))

    def _at(self, bounds: Bounds, sample: Sample) -> Bounds:
        assert sample.losses is not None
        upper = self.problem.worst(sample.losses, sample.ridge)[0] if sample.finite else math.inf
        return replace(bounds, upper=upper, exact=sample.losses, losses=sample.losses, charge=0.0)

    def covering(self, bounds: Bounds, comparison: Comparison) -> Bounds:
        """The bounds, widened to cover the user's own rounding."""
        if bounds.weights is not None:
            bounds = replace(bounds, weights=self.problem.weighting.netted(bounds.weights))
        above, below = comparison.charges()
        losses = np.where(above + below > 0, comparison.seen[0], comparison.exact)
        above, below = above + comparison.rise, below + comparison.drop
        if not np.isfinite(above).all():
            return replace(bounds, upper=math.inf, charge=math.inf)
        rise, drop = float(above.max()), float(below.max())
        if self.problem.adversary is not None and (rise or drop):
            worst = [self.problem.worst(comparison.exact + extra, 0.0)[0] for extra in (above, 0.0)]
            rise, drop = max(worst[0] - worst[1], 0.0), 0.0 if bounds.weights is None else float(bounds.weights @ below)
            if self._is_usual_for_constraints(bounds, comparison, above + below, rise):
                return replace(bounds, caps_are_weights=bool(rise > comparison.free[0]))
            bounds = replace(bounds, losses=losses)
        return replace(bounds, lower=bounds.lower - drop, upper=bounds.upper + rise, charge=rise + drop)

    def _is_usual_for_constraints(
        self, bounds: Bounds, comparison: Comparison, charges: np.ndarray, rise: float
    ) -> bool:
        """A constraint near zero rounds much for its size. At its multiplier, that may be the objective's rounding.

        At its cap it may not be. The bounds hold for caps as low as the multipliers too, unless the user fixed them.
        """
        constraints = self.problem.weighting.constraints
        if constraints is None or bounds.weights is None or comparison.epsilon > FLOAT32_EPSILON:
            return False
        if constraints.fixed_caps and rise > comparison.free[0]:
            return False
        small = (charges[1:] <= _FEASIBILITY_ROUNDINGS * constraints.feasibility_tol).all()
        return bool(small and bounds.weights @ charges <= comparison.free[0])

    def status(self, bounds: Bounds, ending: Ending) -> Status:
        if ending.resumable:
            return Status(ending.value)
        if ending is Ending.OUT_OF_CAPS and not bounds.refuted:
            return Status.INFEASIBLE
        feasible = bounds.losses is None or self.problem.weighting.accepts(bounds.losses)
        if bounds.gap <= self.tolerance.at(bounds.upper) and feasible and bounds.examined:
            return Status.CERTIFIED
        if ending is Ending.ASSESSED:
            return Status.RUNNING
        return Status.STATIONARY if bounds.refuted else Status.PRECISION_LIMIT

    def certificate(self, bounds: Bounds, ending: Ending, passes: Passes, seconds: float) -> Certificate:
        weighting, proof = self.problem.weighting, self.problem.losses.proof

        settings = {**self.settings, "tol": self.tolerance.tol, "rtol": self.tolerance.rtol}
        if proof.obstacle is not None:
            settings["unproved_operation"] = proof.obstacle
        if bounds.charge > self.tolerance.at(bounds.upper) and bounds.charge < math.inf:
            settings["rounding_charge"] = bounds.charge
        weights, losses, violations = by_name(weighting, bounds.weights, bounds.losses)
        if weighting.constraints is not None:
            settings["multiplier_caps"] = [*weights.values()] if bounds.caps_are_weights else weighting.caps.tolist()
        convexity = Convexity.PROVED if proof.convex else Convexity.REFUTED if bounds.refuted else Convexity.ASSUMED
        return Certificate(
            lower=float(bounds.lower) if bounds.examined else -math.inf,
            upper=float(bounds.upper),
            weights=weights,
            losses=losses,
            status=self.status(bounds, ending),
            convexity=convexity,
            gradient_calls=passes.gradient_calls,
            value_calls=passes.value_calls,
            seconds=seconds,
            violations=violations,
            settings=settings,
        )


def by_name(weighting: Weighting, weights: np.ndarray | None, losses: np.ndarray | None) -> tuple[Table, Table, Table]:
    """The weights, the losses and the violations. A constrained objective's weight, always one, is left out."""

    def table(values: np.ndarray | None, first: int = 0) -> Table:
        return {} if values is None else dict(zip(weighting.names[first:], values.tolist(), strict=True))

    if weighting.constraints is None:
        return table(weights), table(losses), {}
    violations = None if losses is None else weighting.constraints.violations(losses)
    return table(None if weights is None else weighting.netted(weights)[1:], 1), table(losses), table(violations, 1)


def void(certificate: Certificate) -> Certificate:
    """The same counts and settings, with no claim."""
    blank: dict[str, Any] = {"weights": {}, "losses": {}, "violations": {}, "parameter_hash": ""}
    blank |= {"status": Status.RUNNING, "convexity": Convexity.ASSUMED}
    return replace(certificate, lower=-math.inf, upper=math.inf, **blank)


def labelled(certificate: Certificate, parameters: Iterable[Tensor], **effort: Any) -> Certificate:
    """With the name of the parameters that it covers. `effort` may restate its counts of passes and its seconds."""
    assert effort.keys() <= {"gradient_calls", "value_calls", "seconds"}
    return replace(certificate, parameter_hash=hash_tensors(parameters), **effort)


def warn_unless_certified(certificate: Certificate) -> None:
    if not certificate.certified:
        warn(f"not certified: status {certificate.status}, gap {certificate.gap:.3g}. {certificate.message}")
