"""Linear programs, through HiGHS. Callers check what comes back and never rely on its status."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-10, "presolve": False}


class Vertex(NamedTuple):
    point: np.ndarray
    multipliers: np.ndarray


def maximize_linear(objective: np.ndarray, A: np.ndarray, b: np.ndarray) -> Vertex | None:
    """A maximizer of `objective @ t` over `A t <= b`, with nonnegative multipliers; None if none was found."""
    try:
        result = linprog(-objective, A_ub=A, b_ub=b, bounds=(None, None), method="highs", options=_OPTIONS)
    except (ValueError, RuntimeError, ArithmeticError):
        return None
    if not result.success:
        return None
    vertex = Vertex(result.x, np.maximum(-result.ineqlin.marginals, 0.0))
    return vertex if np.isfinite(np.concatenate(vertex)).all() else None
