"""Learning under a few constraints, as the paper's exact-penalty problem."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch.distributed as dist
from torch import nn

from torch_ct.certifiers.certifier import Certifier
from torch_ct.certifiers.constraint_pieces import OBJECTIVE, ConstraintPieces, Sides
from torch_ct.certifiers.sources import ClosureSource
from torch_ct.certifiers.subject import ModelSubject
from torch_ct.driver.ranks import Ranks
from torch_ct.methods.choice import MethodChoice
from torch_ct.problem.arguments import Bound, Closure, Numbers, Weights, Writer
from torch_ct.problem.objective import plain
from torch_ct.problem.tolerance import Tolerance, number
from torch_ct.problem.weighting import Constraints, Weighting, lagrangian

_FIRST_CAP = 4.0  # the paper's


@dataclass(frozen=True)
class _ConstraintSource:
    """The source of a constrained problem's losses: its objective and its constraints.

    `constraints` is the user's own mapping, which they may still edit.
    """

    objective: Callable[[], Any]
    constraints: Any
    group_sizes: Any
    ranks: Ranks

    def read(self) -> ConstraintPieces:
        table = self.contents()
        closures = {OBJECTIVE: self.objective} | {name: closure for name, (closure, _) in table.items()}
        source = ClosureSource(closures, self.group_sizes, self.ranks, "the objective and constraints")
        return ConstraintPieces(source.read(), {name: sides for name, (_, sides) in table.items()})

    def contents(self) -> dict[Hashable, tuple[Any, Sides]]:
        """Each constraint's closure and bound."""
        if not isinstance(self.constraints, Mapping) or not self.constraints:
            raise TypeError("constraints must be a nonempty mapping from a name to (closure, bound)")
        if OBJECTIVE in self.constraints:
            raise ValueError(f"constraints cannot use the name {OBJECTIVE!r}, under which the objective is reported")
        table: dict[Hashable, tuple[Any, Sides]] = {}
        for name, pair in self.constraints.items():
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError(f"the constraint {name!r} must be a pair (closure, bound)")
            table[plain(name)] = pair[0], Sides.parse(pair[1], name)
        return table


class ConstrainedCertifier(Certifier):
    """An optimizer that minimizes one loss while others stay under bounds, and proves how close to the best it is.

    It minimizes `objective() + weight_decay/2 |x - anchor|^2`, where x is every parameter of `model` that requires
    grad. The bounds are on that sum plus a price for each violation: the violation times a cap on its multiplier. So
    `lower` holds for every model that meets the constraints.

    It is a `torch.optim.Optimizer`. Call `solve()`, or `step()` until `done`.

    Args:
        model: The module to train. It is evaluated in eval mode.
        objective: A closure that takes no argument and returns the loss, or yields pieces that sum to it. The
            certificate reports that loss as "objective".
        constraints: A mapping from a name to `(closure, bound)`, which asks for `closure() <= bound`. The closure may
            return a tensor of any shape, and the bound, a number or a tensor of that shape, then holds for each entry.
            A tuple `(low, high)` bounds both sides, which needs a closure that is affine in the parameters. A side that
            is None or infinite is no limit.
        weight_decay, anchor, method_options, smoothness, oracle_error: As in `GroupDROCertifier`.
        max_multiplier: A fixed cap, which is the price of a violation: a constraint that costs more to meet is
            violated. By default the caps rise until every constraint holds, or the run ends `infeasible`.
        l1: Adds `l1 * |x|.sum()` to the objective, as in `GroupDROCertifier`.
        tol, rtol: The run is certified once `upper - lower <= max(tol, rtol * |upper|)`, and the constraints hold.
        feasibility_tol: The largest violation that counts as holding, in each constraint's own units.
        method: "auto", or the paper's "transport".
        group_sizes: With a `process_group`, this rank's number of rows for "objective" and for each constraint.
        writer: A TensorBoard `SummaryWriter` for the bounds, multipliers and violations.
        process_group: The ranks over which the rows are spread. Each closure returns the mean over its rank's rows.

    Examples:
        >>> import torch
        >>> from torch_ct import ConstrainedCertifier
        >>> model = torch.nn.Linear(1, 1, bias=False)
        >>> limit = {"small": (lambda: model.weight.sum(), 1.0)}
        >>> certificate = ConstrainedCertifier(model, lambda: (model.weight - 3).square().sum(), limit).solve()
        >>> certificate.certified, round(model.weight.item(), 3), round(certificate.weights["small"], 1)
        (True, 1.0, 4.0)
    """

    def __init__(
        self,
        model: nn.Module,
        objective: Closure,
        constraints: Mapping[Any, tuple[Closure, Bound]],
        weight_decay: float | Mapping[str, float] = 1e-4,
        max_multiplier: float | None = None,
        *,
        l1: float | Mapping[str, float] = 0.0,
        tol: float = 1e-6,
        rtol: float = 1e-9,
        feasibility_tol: float = 1e-6,
        anchor: Weights | None = None,
        method: str = "auto",
        method_options: Mapping[str, Any] | None = None,
        smoothness: float | None = None,
        oracle_error: float = 0.0,
        group_sizes: Numbers | None = None,
        writer: Writer | None = None,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        self._max_multiplier = None if max_multiplier is None else number(max_multiplier, "max_multiplier")
        self._feasibility_tol = number(feasibility_tol, "feasibility_tol")
        ranks, choice = Ranks(process_group), MethodChoice.parse(method, method_options, smoothness)
        source, tolerance = _ConstraintSource(objective, constraints, group_sizes, ranks), Tolerance.parse(tol, rtol)
        super().__init__(model, source, weight_decay, l1, tolerance, choice, anchor, oracle_error, writer, ranks)

    @property
    def multipliers(self) -> Mapping[Hashable, float]:
        """The Lagrange multiplier of each constraint: the certificate's `weights`.

        The entries of a vector "cov" are named "cov[0]", "cov[1]" and so on, and a lower side has a minus: "-cov[0]".
        """
        return self.certificate.weights

    @property
    def violations(self) -> Mapping[Hashable, float]:
        """By how much each constraint exceeds its bound, in its own units: the certificate's `violations`."""
        return self.certificate.violations

    def _weighting(self, losses: ModelSubject) -> Weighting:
        pieces, ranks = losses.program.pieces, losses.task.ranks
        assert isinstance(pieces, ConstraintPieces)
        if any(names != losses.names for names in ranks.gather(pieces.names)):
            raise ValueError(
                "the ranks' constraints differ in their names, order or shapes. If a closure returns a vector, and "
                "some rank has no rows for it, give it a bound for each entry, which tells that rank its shape."
            )
        if losses.sizes is not None and not losses.sizes.all():
            raise ValueError(f"{losses.names[int(losses.sizes.argmin())]!r} has no rows in group_sizes")
        ranks.together(lambda: _require_affine_between_two_sides(pieces, losses))
        bounds = np.array([0.0, *(item.bound for item in pieces.inequalities)])
        caps = np.full(len(bounds), self._max_multiplier or _FIRST_CAP)
        if self._max_multiplier is None:
            # A constraint in small units needs a large multiplier. One in large units would block every line search.
            sizes = np.maximum(_magnitudes(pieces, losses.fingerprint), np.abs(bounds))
            ratios = np.divide(sizes[0], sizes, out=np.ones_like(sizes), where=(sizes > 0) & (sizes[0] > 0))
            caps *= 10 ** np.log10(ratios.clip(1e-3, 1e12)).round()
        settings: dict[str, Any] = {"bounds": bounds[1:].tolist(), "max_multiplier": self._max_multiplier}
        settings |= {"feasibility_tol": self._feasibility_tol}
        lower_sides = tuple(item.position for item in pieces.inequalities if item.has_two_sides and item.sign < 0)
        constraints = Constraints(bounds[1:], self._feasibility_tol, self._max_multiplier is not None, lower_sides)
        return Weighting(losses.names, lagrangian(caps[1:]), -bounds, settings, constraints)


def _magnitudes(pieces: ConstraintPieces, values: np.ndarray) -> np.ndarray:
    """The size of each loss. The entries of one closure share the largest, since one may be near zero by chance."""
    largest: dict[Hashable, float] = {}
    for item in pieces.inequalities:
        largest[item.constraint] = max(largest.get(item.constraint, 0.0), abs(values[item.position]))
    return np.array([abs(values[0]), *(largest[item.constraint] for item in pieces.inequalities)])


def _require_affine_between_two_sides(pieces: ConstraintPieces, losses: ModelSubject) -> None:
    """Both a function and its negative are convex only if it is affine."""
    two_sided = {item.position: item for item in pieces.inequalities if item.has_two_sides}
    obstacles = losses.program.obstacles(losses.probe, two_sided) if two_sided else {}
    for index, obstacle in obstacles.items():
        item = two_sided[index]
        other = index + item.sign  # an upper side comes just before its lower side
        found = f"uses {obstacle}" if other in obstacles else "is convex" if item.sign < 0 else "is concave"
        raise ValueError(
            f"the constraint {item.constraint!r} has two sides, so its closure must be affine in the trained "
            f"parameters, as a linear head's mean output is. But it {found}, and is not known to be affine. The models "
            "that keep a curved function between two bounds are no convex set, so no certificate would hold. Keep one "
            "side: an upper bound on a convex closure, or (low, None) on a concave one."
        )
