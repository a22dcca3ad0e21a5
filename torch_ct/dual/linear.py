"""Linear programs, through HiGHS or else DAQP. Callers check what comes back and never rely on a status."""

from contextlib import suppress
from typing import NamedTuple

import daqp
import numpy as np
from scipy.optimize import linprog

_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-10, "presolve": False}


class Vertex(NamedTuple):
    point: np.ndarray
    multipliers: np.ndarray


def maximize_linear(objective: np.ndarray, A: np.ndarray, b: np.ndarray) -> Vertex | None:
    """A maximizer of `objective @ t` over `A t <= b`, with nonnegative multipliers; None if none was found."""
    for solve in (_highs, _daqp):
        with suppress(ValueError, RuntimeError, ArithmeticError):
            vertex = solve(objective, A, b)
            if vertex is not None and np.isfinite(np.concatenate(vertex)).all():
                return Vertex(vertex.point, np.maximum(vertex.multipliers, 0.0))
    return None


def _highs(objective: np.ndarray, A: np.ndarray, b: np.ndarray) -> Vertex | None:
    result = linprog(-objective, A_ub=A, b_ub=b, bounds=(None, None), method="highs", options=_OPTIONS)
    return Vertex(result.x, -result.ineqlin.marginals) if result.success else None


def _daqp(objective: np.ndarray, A: np.ndarray, b: np.ndarray) -> Vertex | None:
    point, _, flag, info = daqp.solve(None, -objective, np.ascontiguousarray(A), b, eps_prox=1.0, primal_tol=1e-9)
    return Vertex(point, info["lam"]) if flag > 0 else None
