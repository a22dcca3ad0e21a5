"""Learning under a few constraints, as the paper's exact-penalty problem."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from torch import nn

from torch_ct.certifiers.certifier import Certifier
from torch_ct.certifiers.model_losses import ModelLosses, closure_source
from torch_ct.dual.domains import finite_array
from torch_ct.methods.choice import MethodChoice
from torch_ct.oracles.distributed.ranks import Ranks
from torch_ct.problem.labels import plain
from torch_ct.problem.tolerance import Tolerance, number
from torch_ct.problem.weighting import Constraints, Weighting, lagrangian

OBJECTIVE = "objective"
_FIRST_CAP = 4.0  # the paper's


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
        weight_decay: float | Mapping[str, float] = 1e-4,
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

    def _weighting(self, losses: ModelLosses) -> Weighting:
        if losses.sizes is not None and not losses.sizes.all():
            raise ValueError(f"{losses.names[int(losses.sizes.argmin())]!r} has no rows in group_sizes")
        bounds = np.array([self._bounds[name] for name in losses.names])
        caps = np.full(len(bounds), self._max_multiplier or _FIRST_CAP)
        if self._max_multiplier is None:
            # A constraint in small units needs a large multiplier. One in large units would block every line search.
            sizes = np.maximum(np.abs(losses.fingerprint), np.abs(bounds))
            ratios = np.divide(sizes[0], sizes, out=np.ones_like(sizes), where=(sizes > 0) & (sizes[0] > 0))
            caps *= 10 ** np.log10(ratios.clip(1e-3, 1e12)).round()
        settings: dict[str, Any] = {"bounds": bounds[1:].tolist(), "max_multiplier": self._max_multiplier}
        settings |= {"feasibility_tol": self._feasibility_tol}
        constraints = Constraints(bounds[1:], self._feasibility_tol, fixed_caps=self._max_multiplier is not None)
        return Weighting(losses.names, lagrangian(caps[1:]), -bounds, settings, constraints)
