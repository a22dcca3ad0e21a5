"""What a method owes the solver."""

import math
from abc import ABC, abstractmethod


class Stalled(Exception):
    """The method cannot go on as it is."""


class Method(ABC):
    """A `checkpointed` dataclass whose fields are its whole state, so that a run can stop and resume at any pass."""

    @abstractmethod
    def advance(self) -> bool:
        """Evaluate at one point at most, and say whether that completes a step. If the pass raises, nothing is lost.

        That is one pass, or two where the losses must be known before their weights can be chosen.
        """

    def patience(self) -> float:
        """How many passes without progress make a stall."""
        return math.inf

    def private_gap(self) -> float:
        """The method's own estimate of the gap, while its passes do not reach the bounds. A fall in it is progress."""
        return math.inf

    def recover(self) -> bool:
        """After a stall, change to something else that may work. Returns False if nothing is left."""
        return False
