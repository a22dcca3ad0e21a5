"""Any saddle problem that is strongly convex in x and concave in a small y."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ct.certifiers.projection import check_projection
from torch_ct.certifiers.saddle_subject import SaddleSubject
from torch_ct.driver.board import Board
from torch_ct.driver.ledger import Ledger
from torch_ct.driver.ranks import Ranks
from torch_ct.driver.run import Controls, Run
from torch_ct.dual.domains import Domain, finite_array
from torch_ct.methods.choice import MethodChoice
from torch_ct.methods.paper.localizer import MAX_DIMENSION
from torch_ct.problem.arguments import Writer
from torch_ct.problem.flags import active_autocast, ordinary_torch
from torch_ct.problem.parameters import Parameters
from torch_ct.problem.tolerance import Budget, Tolerance, number
from torch_ct.proof.certificate import Certificate
from torch_ct.proof.checker import labelled, warn_unless_certified
from torch_ct.proof.mixed import MixedDtypes


@dataclass(frozen=True)
class SaddleResult:
    """What `solve_saddle` returns.

    Attributes:
        x: The point that the certificate's `upper` covers, with the shape, dtype and device of `x0`.
        y: The other player's point, on which `lower` rests, in the same dtype. The certificate's `weights` hold it in
            float64.
        certificate: The bounds on the saddle value.

    Examples:
        >>> import torch
        >>> from torch_ct import Box, solve_saddle
        >>> result = solve_saddle(lambda x, y: x @ x / 2 + y @ (1 - x), torch.zeros(1), Box([0], [5]), 1.0)
        >>> round(result.x.item(), 2), round(result.y.item(), 2)
        (1.0, 1.0)
    """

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
    writer: Writer | None = None,
) -> SaddleResult:
    """Minimize over x the maximum of `f(x, y)` over a small y, with bounds on the result.

    Args:
        f: A function of two tensors that returns a scalar tensor. It must be smooth and strongly convex in x, and
            concave in y, where it may have kinks. Both are tested, not proved.
        x0: The starting point. The result has its shape, dtype and device.
        domain: The set of y: a `Simplex`, a `Box` or a `Polytope`.
        strong_convexity: A number mu such that `f(x, y) - mu/2 |x|^2` is convex in x for every y. The lower bound rests
            on it; one that is too small only costs time.
        project: The exact Euclidean projection onto a convex set in which x must lie. It is tested at a few points.
            With it, "auto" is "transport".
        tol, rtol, method, method_options, smoothness: As in `GroupDROCertifier`.
        best_response: For "two_point": a function from x to the y that maximizes `f(x, y)`. It is checked, not trusted.
        oracle_error: A bound on the error of f's values, if it is inexact. Both bounds allow for it.
        max_passes: The most evaluations of f.
        max_seconds: The most time to spend.
        writer: A TensorBoard `SummaryWriter` for the bounds.

    Returns:
        A `SaddleResult` with x, y and the certificate. A result that is not certified comes with a warning.

    Examples:
        >>> import torch
        >>> from torch_ct import Simplex, solve_saddle
        >>> points = torch.tensor([[0.0, 0.0], [2.0, 0.0]], dtype=torch.float64)
        >>> def f(x, y):  # its maximum over y is the squared distance to the farther point
        ...     return y @ (x - points).square().sum(dim=1)
        >>> result = solve_saddle(f, points[0], Simplex(2), strong_convexity=2.0)
        >>> result.certificate.certified, round(result.certificate.upper, 4)
        (True, 1.0)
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
    ledger, autocast = Ledger(Ranks(), budget), active_autocast(device)
    with ordinary_torch(device):
        parameters = Parameters([_start(x0)])
        projection = None if project is None else partial(_projected, project, parameters)
        if projection is not None:
            parameters.write(projection(parameters.read()))
            check_projection(projection, parameters.read())
        response = None if best_response is None else partial(_response, best_response, parameters, domain)
        subject = SaddleSubject(
            f, parameters, domain, mu, projection, response, oracle_error, autocast, ledger.passes, None
        )
        result = Run(subject, subject.start, controls, ledger).solve()
        (x,) = parameters.as_stored(result.x)
    certificate, y = labelled(result.certificate, [x]), result.bounds.weights
    warn_unless_certified(certificate)
    return SaddleResult(x, x.new_tensor(domain.interior if y is None else y), certificate)


def _start(x0: Any) -> Tensor:
    x = x0.detach().clone() if isinstance(x0, Tensor) else torch.from_numpy(finite_array(x0, "x0"))
    if x.is_complex() or not x.numel() or not x.isfinite().all():
        raise ValueError("x0 must be real, finite and not empty")
    return (x if x.is_floating_point() else x.double()).requires_grad_()


def _call(function: Callable[[Tensor], Any], parameters: Parameters, x: Tensor) -> Any:
    with MixedDtypes():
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
