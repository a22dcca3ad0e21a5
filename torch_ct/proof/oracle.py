"""What a method may ask of a problem. Each answer costs one pass, which is counted."""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from torch_ct.problem.problem import Problem, Sample
from torch_ct.problem.tolerance import Passes
from torch_ct.proof.lower import LowerModel

MEMORY_BUDGET = 2**28  # bytes, for each of: one Jacobian, the curvature pairs, the planes' points, cached features


class Oracle(ABC):
    """The base of the objects that evaluate a problem for a method.

    A pass is counted once it has succeeded.
    """

    allows_float32 = False  # a method may make float32 passes

    def __init__(self, problem: Problem, count: Passes | None = None) -> None:
        self.problem, self.count = problem, count or Passes()

    @property
    def passes(self) -> int:
        return self.count.total

    def leave_float32(self) -> None:
        self.allows_float32 = False

    @abstractmethod
    def value(self, x: Tensor, y: np.ndarray) -> Sample:
        """The paper's Oy: a forward pass."""

    @abstractmethod
    def gradient(self, x: Tensor, y: np.ndarray, slopes: np.ndarray | None = None) -> Sample:
        """The paper's Ox, with the values that its forward pass yields. `slopes` are for any kinks that f has."""

    @abstractmethod
    def tangent(self, x: Tensor, y: np.ndarray) -> tuple[LowerModel, Tensor]:
        """Ox as a lower model and a gradient, with no transfer to the host."""

    def worst_case(self, x: Tensor) -> Sample | None:
        """A forward pass at the y that is worst for x; or None, and no pass, if that has no closed form."""
        return None

    def guess_response(self, x: Tensor) -> np.ndarray | None:
        """The user's guess at the y that is worst for x, if there is one. It costs no pass."""
        return None
