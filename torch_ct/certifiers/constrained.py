"""Learning under a few constraints, as the paper's exact-penalty problem."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import nn

from torch_ct.bounds.bracket import Incumbent
from torch_ct.bounds.certificate import Certificate, Status
from torch_ct.certifiers.certifier import Certifier
from torch_ct.certifiers.model_losses import ModelLosses, closure_source
from torch_ct.driver.run import Run
from torch_ct.driver.solver import Solver
from torch_ct.dual.adversary import Adversary
from torch_ct.dual.domains import Box, finite_array
from torch_ct.methods.auto import Auto
from torch_ct.methods.choice import MethodChoice
from torch_ct.oracles.distributed.ranks import Ranks
from torch_ct.problem.labels import plain
from torch_ct.problem.objective import Weighting
from torch_ct.problem.tolerance import Tolerance, number

OBJECTIVE = "objective"
_FIRST_CAP = 4.0  # the paper's
_RAISES = 12  # each by a factor of ten


class ConstrainedCertifier(Certifier):
    """Minimize `objective() + weight_decay/2 |x - anchor|^2` subject to `closure() <= bound` for each constraint.

    `constraints` maps a name to `(closure, bound)`. The bounds are on the exact-penalty problem, which adds each
    violation times a cap on its multiplier. With `max_multiplier` the cap is that number. Without, caps rise until
    every violation is at most `feasibility_tol`, or the run ends `infeasible`. `group_sizes` has an entry for each
    constraint and one for "objective". The other arguments are those of `GroupDROCertifier`.
    """

    def __init__(
        self,
        model: nn.Module,
        objective: Callable[[], Any],
        constraints: Mapping[Hashable, tuple[Callable[[], Any], float]],
        weight_decay: float = 1e-4,
        max_multiplier: float | None = None,
        *,
        tol: float = 1e-6,
        rtol: float = 1e-9,
        feasibility_tol: float = 1e-6,
        anchor: Any = None,
        method: str = "auto",
        method_options: Mapping[str, Any] | None = None,
        smoothness: float | None = None,
        oracle_error: float = 0.0,
        group_sizes: Any = None,
        writer: Any = None,
        process_group: Any = None,
    ) -> None:
        if not isinstance(constraints, Mapping) or not constraints:
            raise TypeError("constraints must be a nonempty mapping from a name to (closure, bound)")
        if OBJECTIVE in constraints:
            raise ValueError(f"constraints cannot use the name {OBJECTIVE!r}, under which the objective is reported")
        closures: dict[Hashable, Any] = {OBJECTIVE: objective}
        self._bounds: dict[Hashable, float] = {OBJECTIVE: 0.0}
        for name, pair in constraints.items():
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError(f"the constraint {name!r} must be a pair (closure, bound)")
            bound = finite_array(pair[1], f"the bound of {name!r}")
            if bound.size != 1:
                raise TypeError(f"the bound of {name!r} must be one number")
            closures[name], self._bounds[plain(name)] = pair[0], bound.item()
        self._max_multiplier = None if max_multiplier is None else number(max_multiplier, "max_multiplier")
        self._feasibility_tol = number(feasibility_tol, "feasibility_tol")
        ranks, choice = Ranks(process_group), MethodChoice.parse(method, method_options, smoothness)
        source = closure_source(closures, group_sizes, ranks, "the objective and constraints")
        super().__init__(
            model, source, weight_decay, Tolerance.parse(tol, rtol), choice, anchor, oracle_error, writer, ranks
        )

    @property
    def multipliers(self) -> Mapping[Hashable, float]:
        """The Lagrange multiplier of each constraint: the certificate's `weights`."""
        return self.certificate.weights

    @property
    def violations(self) -> Mapping[Hashable, float]:
        """By how much each constraint exceeds its bound, in its own units: the certificate's `violations`."""
        return self.certificate.violations

    def _weighting(self, problem: ModelLosses) -> Weighting:
        if problem.sizes is not None and not problem.sizes.all():
            raise ValueError(f"{problem.names[int(problem.sizes.argmin())]!r} has no rows in group_sizes")
        bounds = np.array([self._bounds[name] for name in problem.names])
        caps = np.full(len(bounds), self._max_multiplier or _FIRST_CAP)
        if self._max_multiplier is None:
            # A constraint in small units needs a large multiplier. One in large units would block every line search.
            sizes = np.maximum(np.abs(problem.fingerprint), np.abs(bounds))
            ratios = np.divide(sizes[0], sizes, out=np.ones_like(sizes), where=(sizes > 0) & (sizes[0] > 0))
            caps *= 10 ** np.log10(ratios.clip(1e-3, 1e12)).round()
        settings = {"bounds": bounds[1:].tolist(), "max_multiplier": self._max_multiplier}
        return Weighting(_lagrangian(caps[1:]), -bounds, settings | {"feasibility_tol": self._feasibility_tol})

    def _wrap(self, solver: Solver, problem: ModelLosses, settings: dict[str, Any]) -> Run:
        return _ConstrainedRun(solver, problem.names, settings)


def _lagrangian(caps: np.ndarray) -> Adversary:
    """The objective is a loss whose weight is pinned at one."""
    return Adversary(Box(np.append(1.0, np.zeros(len(caps))), np.append(1.0, caps)))


@dataclass
class _ConstrainedRun(Run):
    def certificate(self, incumbent: Incumbent | None = None) -> Certificate:
        certificate = super().certificate(incumbent)
        losses = np.array(list(certificate.losses.values()))
        violations = self._violations(losses) if len(losses) else losses
        return replace(
            certificate,
            weights={name: weight for name, weight in certificate.weights.items() if name != OBJECTIVE},
            violations=dict(zip(self.names[1:], map(float, violations), strict=False)),
            settings={**certificate.settings, "multiplier_caps": self._caps().tolist()},
        )

    def acceptable(self, losses: np.ndarray) -> bool:
        return self.settings["max_multiplier"] is not None or not self._failing(losses).any()

    def review(self) -> None:
        """Raise the caps of the failing constraints, once it is clear that these caps cannot make them hold."""
        solver, bracket = self.solver, self.solver.bracket
        sample = (bracket.stored if solver.status is Status.CERTIFIED else bracket.best).sample
        if sample is None or sample.losses is None or self.acceptable(sample.losses):
            return
        caps, violations = self._caps(), self._violations(sample.losses)
        # If the multipliers were well under their caps, the penalty would be at most a few times the gap.
        binding = not bracket.refuted and bracket.gap < 0.1 * caps @ violations
        if not (binding or solver.status in (Status.CERTIFIED, Status.STATIONARY)):
            return
        # Constraints may take turns to fail, so each gets one more raise while the penalty does not yet dominate.
        hopeless = bracket.lower > 1e3 * (abs(sample.losses[0]) + sample.ridge + bracket.gap)
        if solver.reopenings >= _RAISES + (0 if hopeless else len(caps)):
            solver.conclude(Status.STATIONARY if bracket.refuted else Status.INFEASIBLE)
            return
        problem = solver.oracle.problem
        problem.adversary = _lagrangian(np.where(self._failing(sample.losses), 10 * caps, caps))
        problem.domain = problem.adversary.domain
        solver.reopen()
        if solver.reopenings > 2:  # the condition number grows with the caps, and transport's cost with its root
            solver.method = Auto(solver.oracle, bracket, solver.tolerance, None)

    def _caps(self) -> np.ndarray:
        assert self.solver.oracle.problem.adversary is not None
        return self.solver.oracle.problem.adversary.domain.high[1:]

    def _violations(self, losses: np.ndarray) -> np.ndarray:
        return np.maximum(losses[1:] - self.settings["bounds"], 0.0)

    def _failing(self, losses: np.ndarray) -> np.ndarray:
        return self._violations(losses) > self.settings["feasibility_tol"]
