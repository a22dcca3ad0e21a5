"""What a method may ask of a problem, and what it owes the driver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np
from torch import Tensor

from torch_ct.bounds.lower import LowerModel
from torch_ct.problem.problem import Problem, Sample

MEMORY_BUDGET = 2**28  # bytes, for each of: one Jacobian, the curvature pairs, the planes' points, cached features


class Oracle(ABC):
    """Points are flat float64 vectors, made of tensors of `sizes`. A pass is counted once it has succeeded."""

    best_response: Callable[[Tensor], np.ndarray] | None = None  # a guess at the maximizer in y; never trusted

    def __init__(self, problem: Problem, sizes: list[int]) -> None:
        self.problem, self.sizes = problem, sizes
        self.gradient_calls = 0
        self.value_calls = 0

    @property
    def passes(self) -> int:
        return self.gradient_calls + self.value_calls

    @abstractmethod
    def value(self, x: Tensor, y: np.ndarray) -> Sample:
        """The paper's Oy: a forward pass."""

    @abstractmethod
    def gradient(self, x: Tensor, y: np.ndarray) -> Sample:
        """The paper's Ox, with the values that its forward pass yields."""

    @abstractmethod
    def tangent(self, x: Tensor, y: np.ndarray) -> tuple[LowerModel, Tensor]:
        """Ox as a lower model and a gradient, with no transfer to the host."""


class Stalled(Exception):
    """The method can make no more progress."""


class Method(Protocol):
    """A dataclass whose fields are its whole state, so that a run can stop and resume after any pass."""

    def advance(self) -> bool:
        """Make one pass, and say whether it completes a step. If the pass raises, nothing is lost."""
