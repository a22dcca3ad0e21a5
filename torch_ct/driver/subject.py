"""What the driver asks of the thing that it certifies. Each further base class is one more thing that it offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

from torch import Tensor

from torch_ct.driver.solver import Solver
from torch_ct.problem.losses import Losses
from torch_ct.problem.problem import Problem
from torch_ct.proof.checker import Bounds
from torch_ct.proof.rounding import Comparison


class Subject(ABC):
    """What is to be certified: closures, a head or a saddle function. Every method is a collective.

    Attributes:
        problem: Its losses are the program, from which all bounds come.
        settings: Describes the problem in certificates.
        steering: Fast kernels that may stand in for the program during a search. They may be wrong.
        plain_passes: The passes that `compare` makes.
    """

    problem: Problem
    settings: Mapping[str, Any]
    steering: Losses | None = None
    plain_passes = 1

    @abstractmethod
    def compare(self, x: Tensor, bounds: Bounds) -> Comparison:
        """Run the user's own code at x, unwatched. Raises `AnotherFunctionError` if it is not the program."""


class Recorded(Subject):
    """A subject whose program is a recording of the user's code, and so can be made again.

    Attributes:
        start: The point at which it was recorded.
        is_native: Whether the recording was given up, so that each pass runs the user's own code.
    """

    start: Tensor
    is_native: bool

    @abstractmethod
    def anew(self, native: str | None) -> Self:
        """The subject for the code as it is now. `native` is a reason not to rely on a recording."""


class Previewed(Subject):
    """A subject that can tell what rounding will cost, without running the user's code."""

    @abstractmethod
    def preview(self, x: Tensor, bounds: Bounds) -> Comparison | None:
        """What `compare` would find, for a step in the middle of a run. None if that is too little to matter."""


class Settled(Subject):
    """A subject whose point needs more work once the search has stopped."""

    @abstractmethod
    def conclude(self, solver: Solver, bounds: Bounds) -> tuple[Tensor, Bounds]:
        """The point to return, with its bounds."""
