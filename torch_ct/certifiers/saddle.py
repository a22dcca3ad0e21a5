"""Any saddle problem that is strongly convex in x and concave in a small y."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ct.bounds.bracket import Incumbent
from torch_ct.bounds.certificate import Certificate
from torch_ct.driver.certificates import certificate_of, warn_unless_certified
from torch_ct.driver.run import Controls, Run
from torch_ct.driver.solver import Solver
from torch_ct.driver.witness import Result
from torch_ct.dual.domains import Domain, finite_array
from torch_ct.methods.choice import MethodChoice
from torch_ct.methods.paper.localizer import MAX_DIMENSION
from torch_ct.methods.paper.response import Response
from torch_ct.monitor.board import Board
from torch_ct.oracles.function import UserFunction
from torch_ct.oracles.oracle import Oracle
from torch_ct.oracles.parameters import Parameters
from torch_ct.oracles.precision import Precision, ordinary_torch
from torch_ct.oracles.promotion import Promote
from torch_ct.problem.hashing import hash_tensors
from torch_ct.problem.problem import Problem
from torch_ct.problem.regularizer import Ridge
from torch_ct.problem.tolerance import Budget, Tolerance, number
from torch_ct.problem.warn import warn
from torch_ct.problem.weighting import Weighting


@dataclass(frozen=True)
class SaddleResult:
    """`x` and `y` have the dtype and device of `x0`. The certificate's `weights` hold `y` in float64."""

    x: Tensor
    y: Tensor
    certificate: Certificate


def solve_saddle(
    f: Callable[[Tensor, Tensor], Tensor],
    x0: Tensor,
    domain: Domain,
    strong_convexity: float,
    smoothness: float | None = None,
    project: Callable[[Tensor], Tensor] | None = None,
    *,
    tol: float = 1e-6,
    rtol: float = 1e-9,
    method: str = "auto",
    method_options: Mapping[str, Any] | None = None,
    best_response: Callable[[Tensor], Any] | None = None,
    oracle_error: float = 0.0,
    max_passes: int | None = None,
    max_seconds: float | None = None,
    writer: Any = None,
) -> SaddleResult:
    """Minimize over x the maximum of `f(x, y)` over y in `domain`, a `Simplex`, `Box` or `Polytope`.

    `f(., y)` must be smooth and `strong_convexity`-strongly convex, and `f(x, .)` concave. `project` is the exact
    Euclidean projection onto a convex set for x. `best_response(x)` is a closed form for the maximizer in y, which
    `method="two_point"` tries first.
    """
    if not isinstance(domain, Domain):
        raise TypeError(f"domain must be a Simplex, a Box or a Polytope; got {type(domain).__name__}")
    if len(domain.interior) > MAX_DIMENSION:
        raise ValueError(f"domain has {len(domain.interior)} dimensions, and the limit is {MAX_DIMENSION}")
    for name, function in (("f", f), ("project", project), ("best_response", best_response)):
        if not callable(function) and (function is not None or name == "f"):
            raise TypeError(f"{name} must be callable; got {type(function).__name__}")
    if best_response is not None and method != "two_point":
        raise ValueError("best_response applies only to method='two_point'")
    mu, tolerance = number(strong_convexity, "strong_convexity"), Tolerance.parse(tol, rtol)
    choice, budget = (
        MethodChoice.parse(method, method_options, smoothness),
        Budget.parse(max_passes, max_seconds, final=True),
    )
    controls = Controls(tolerance, choice, None if writer is None else Board(writer))
    oracle_error = number(oracle_error, "oracle_error", zero=True)
    device = x0.device if isinstance(x0, Tensor) else torch.device("cpu")
    with ordinary_torch(device):
        parameters = Parameters([_start(x0)])
        projection = None if project is None else partial(_projected, project, parameters)
        if projection is not None:
            parameters.write(projection(parameters.read()))
        response = None if best_response is None else partial(_response, best_response, parameters, domain)
        payoff = UserFunction(f, Precision(parameters), domain, response)
        problem = Problem(
            payoff, Ridge(mu), Weighting(list(range(len(domain.interior))), domain), parameters.sizes, parameters.round,
            projection, payoff.precision.roundoff, oracle_error,
        )  # fmt: skip
        settings = {"strong_convexity": mu, "domain": repr(domain), "projected": project is not None}
        settings |= {"oracle_error": oracle_error, "relative_error": problem.roundoff}
        run = Run(problem, problem.feasible(parameters.read()), controls, settings)
        run.count(gradient_calls=1)  # the pass that chose the precision
        _check_repeatable(run.solver.oracle, run.solver.start)
        result, bracket = run.solve(budget), run.solver.bracket
        y = domain.interior if bracket.model is None else bracket.model.y
        if bracket.refuted:
            incumbent = _without_convexity(run.solver, y)
            result = Result(incumbent.x, certificate_of(run.solver, incumbent, settings, run.seconds))
        (x,) = parameters.as_stored(result.x)
    certificate = replace(result.certificate, parameter_hash=hash_tensors([x]))
    warn_unless_certified(certificate)
    return SaddleResult(x, x.new_tensor(y), certificate)


def _start(x0: Any) -> Tensor:
    x = x0.detach().clone() if isinstance(x0, Tensor) else torch.from_numpy(finite_array(x0, "x0"))
    if x.is_complex() or not x.numel() or not x.isfinite().all():
        raise ValueError("x0 must be real, finite and not empty")
    return (x if x.is_floating_point() else x.double()).requires_grad_()


def _check_repeatable(oracle: Oracle, x: Tensor) -> None:
    """Refuse a random f. The point is moved off x, since noise often vanishes at zero."""
    x = oracle.problem.feasible(x + 1e-3 * torch.linspace(1, 2, len(x), dtype=x.dtype, device=x.device))
    first, second = (oracle.value(x, oracle.problem.domain.interior) for _ in range(2))
    if abs(first.value - second.value) > 2 * first.error + 1e-11 * abs(first.value):
        raise ValueError("f is random: two evaluations at one point differ, so no bound can hold")


def _call(function: Callable[[Tensor], Any], parameters: Parameters, x: Tensor) -> Any:
    with Promote({}, None):
        return function(parameters.split(x)[0].clone())


def _projected(project: Callable[[Tensor], Tensor], parameters: Parameters, x: Tensor) -> Tensor:
    result = _call(project, parameters, x)
    if not isinstance(result, Tensor) or result.shape != parameters.tensors[0].shape:
        raise TypeError(f"project must return a tensor with the shape of x0, {tuple(parameters.tensors[0].shape)}")
    return parameters.flatten([result])


def _response(best_response: Callable[[Tensor], Any], parameters: Parameters, domain: Domain, x: Tensor) -> np.ndarray:
    y = finite_array(_call(best_response, parameters, x), "best_response").ravel()
    if len(y) != len(domain.interior):
        raise ValueError(f"best_response must return {len(domain.interior)} numbers, but returned {len(y)}")
    return domain.restore(y)


def _without_convexity(solver: Solver, y: np.ndarray) -> Incumbent:
    """An upper bound from planes at the final point alone, since mixtures of points needed convexity."""
    oracle, x = solver.oracle, solver.oracle.problem.round(solver.bracket.best.x)
    bracket = solver.bracket
    response = Response.start(oracle, bracket, x, y, solver.tolerance.at(bracket.best.upper))
    while bracket.concave and not response.advance():
        pass
    warn("f is not concave in y" if not bracket.concave else "f is less convex in x than strong_convexity says")
    return Incumbent(x, response.planes.upper if bracket.concave else math.inf)
