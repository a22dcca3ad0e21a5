"""The user's f(x, y), in the form that the driver certifies."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.driver.solver import Solver
from torch_ct.driver.subject import Recorded, Settled
from torch_ct.dual.domains import Domain
from torch_ct.methods.paper.response import Response
from torch_ct.problem.isolation import Scene
from torch_ct.problem.parameters import Parameters
from torch_ct.problem.problem import ROUNDOFF, Problem
from torch_ct.problem.regularizer import Ridge
from torch_ct.problem.repeats import NotRepeatableError, order_error, same_numbers
from torch_ct.problem.tolerance import Passes
from torch_ct.problem.warn import warn
from torch_ct.problem.weighting import Weighting
from torch_ct.proof.checker import Bounds
from torch_ct.proof.function import UserFunction
from torch_ct.proof.pieces import Closures
from torch_ct.proof.program import Program
from torch_ct.proof.rounding import Comparison, native_roundoff

_FAR = 1e3  # from here on, float64 rounds an entry of x by more than the slack that every bound gives away by default
_ACCURACY = 0.1  # of the tolerance, so that the search for the worst y adds little to the gap
_NUDGE = 1e-3  # off the start, where f is tested for noise, since noise often vanishes at zero
_RANDOM = "f is random: two evaluations at one point differ, so no bound can hold"
_CAUSE = "Does f keep state between calls, or depend on whether gradients are on?"


class SaddleSubject(Recorded, Settled):
    """The user's saddle function, in the form that the driver certifies.

    `parameters` holds one tensor, the x that `f` receives. `native` is a reason not to rely on a recording.
    """

    plain_passes = 4  # a plain and an exact one, at each of two values of y

    def __init__(
        self,
        f: Callable[[Tensor, Tensor], Tensor],
        parameters: Parameters,
        domain: Domain,
        mu: float,
        project: Callable[[Tensor], Tensor] | None,
        best_response: Callable[[Tensor], np.ndarray] | None,
        oracle_error: float,
        autocast: Mapping[str, torch.dtype],
        passes: Passes,
        native: str | None,
    ) -> None:
        self._arguments = f, parameters, domain, mu, project, best_response, oracle_error, autocast, passes
        (x,), self._passes = parameters.tensors, passes
        y = x.new_tensor(domain.interior).requires_grad_()
        scene, pieces = Scene(nn.Module(), Parameters([x, y]), autocast), Closures([lambda: _scalar(f(x, y))])

        def record(native: str | None) -> Program:
            program = Program(pieces, scene, scene.parameters.read(), native, oracle_error)
            program.place(1, np.zeros(1, dtype=np.int64), np.ones(1))
            passes.add(gradient=False)
            return program

        program = record(native)
        if id(x) not in program.used:
            raise ValueError("f is detached from x. Compute it with torch, without detach(), .item() or no_grad().")
        if id(y) not in program.used and domain.chart.basis.size:
            raise ValueError("f is detached from y. Compute it with torch, without detach(), .item() or .numpy().")
        failure = program.replay_failure(scene.parameters.read())
        self._program = program = record(failure) if failure else program
        self._function = UserFunction(program, best_response)
        # There are no outputs to tell from a loss, and even a linear f rounds what it is made of.
        self._precision = replace(program.precision, loss_epsilon=program.precision.epsilon)
        roundoff = native_roundoff(program.precision.epsilon) if program.native else ROUNDOFF
        weighting = Weighting(list(range(len(domain.interior))), domain)
        self.problem = Problem(
            self._function, Ridge(mu), weighting, parameters.sizes, parameters.round, project, roundoff, oracle_error
        )
        self.settings = {"strong_convexity": mu, "domain": repr(domain), "projected": project is not None}
        self.settings |= {"oracle_error": oracle_error, "relative_error": roundoff}
        start = parameters.read()
        self.start, self.is_native = self.problem.feasible(start), bool(program.native)
        moved = self.problem.feasible(start + _NUDGE * start.new_tensor(np.linspace(1, 2, len(start))))
        try:
            program.refuse_random_losses(torch.cat([moved, moved.new_tensor(domain.interior)]))
        except NotRepeatableError:
            raise ValueError(_RANDOM) from None
        first = np.array([self._plain(moved, domain.interior)])
        if not self._repeats(moved, [domain.interior], first, np.abs(first)):
            raise ValueError(_RANDOM)

    def anew(self, native: str | None) -> "SaddleSubject":
        return SaddleSubject(*self._arguments, native)

    def conclude(self, solver: Solver, bounds: Bounds) -> tuple[Tensor, Bounds]:
        """The bracket's point is a mixture of evaluated ones. That needs convexity, and near the origin."""
        bracket, x = solver.bracket, solver.bracket.stored.x
        if bracket.refuted:
            warn("f is not concave in y" if not bracket.concave else "f is less convex in x than strong_convexity says")
            x = solver.problem.round(bracket.best.x)
        elif bounds.upper == math.inf or float(x.abs().max()) <= _FAR:
            return x, bounds
        y = self.problem.domain.interior if bounds.weights is None else bounds.weights
        response = Response.start(solver.oracle, bracket, x, y, _ACCURACY * solver.tolerance.at(bracket.best.upper))
        while bracket.concave and not response.advance():
            pass
        return x, replace(bounds, upper=max(response.planes.upper, bounds.lower) if bracket.concave else math.inf)

    def compare(self, x: Tensor, bounds: Bounds) -> Comparison:
        """The final y may give no weight to a term, so the middle of the domain is looked at too."""
        program, interior, rows = self._program, self.problem.domain.interior, []
        for point in (interior, interior if bounds.weights is None else bounds.weights):
            y = torch.tensor(point, device="cpu").to(program.parameters.dtypes[0]).double().numpy()
            value, slope, _ = (part.cpu().numpy() for part in self._function.evaluate(x, y))
            self._passes.add(gradient=False)
            if np.isfinite(value) and np.isfinite(slope).all():
                rows.append((y, value, self._plain(x, y), abs(value) + np.abs(slope * y).sum()))
        if not rows:
            return Comparison(np.zeros(1), np.zeros((1, 1)), self._precision.coarsest)
        points, exact, seen, size = map(np.array, zip(*rows, strict=True))

        def rounded() -> np.ndarray:
            return np.array([float(program.values(torch.cat([x, x.new_tensor(y)]), wide=False)) for y in points])

        self._precision.require_agreement(
            ["f"] * len(rows), seen, exact, size, self.problem.oracle_error, None if program.native else rounded,
            lambda: self._repeats(x, points, seen, size), _CAUSE,
        )  # fmt: skip
        return self._precision.comparison(exact[-1:], seen[None, -1:], size[-1:], lambda: self._tilt(x, points[-1]))

    def _repeats(self, x: Tensor, points: Iterable[np.ndarray], earlier: np.ndarray, size: np.ndarray) -> bool:
        allowance = order_error(self._precision.coarsest, self._program.regrouped) * size
        again = np.array([self._plain(x, y) for y in points])
        return same_numbers(again, earlier, allowance + 2 * self.problem.oracle_error)

    def _tilt(self, x: Tensor, y: np.ndarray) -> float:
        """Rounding tilts f in y, and so may raise it at another y by this much more than here."""
        point = torch.cat([x, x.new_tensor(y)])
        own, exact = (self._program.jacobian(point, narrow)[1][0, len(x) :].cpu().numpy() for narrow in (True, False))
        self._passes.gradient_calls += 2
        tilt = np.nan_to_num(own - exact, posinf=0.0, neginf=0.0)
        return self.problem.domain.support(tilt) - tilt @ y

    def _plain(self, x: Tensor, y: np.ndarray) -> float:
        self._passes.add(gradient=False)
        return float(self._program.plain_values(torch.cat([x, x.new_tensor(y)]), self._passes.total))


def _scalar(value: object) -> Tensor:
    if not isinstance(value, Tensor) or value.numel() != 1:
        got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"f must return a scalar tensor, but returned {got}")
    return value
