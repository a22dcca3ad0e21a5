"""Losses as a smooth part plus kinks: the form in which the interior-point method sees them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Kinks:
    """The places at which the losses' slopes jump.

    Kink i adds `masses[i] * relu(z[i])` to the loss of group `groups[i]`, where z is affine in the parameters.

    The program takes a vector of `slopes` slopes, and that of kink i is at `places[i]`. A row that is in two groups
    has two kinks here, and one place there.
    """

    groups: np.ndarray
    masses: np.ndarray
    places: np.ndarray
    slopes: int

    @classmethod
    def joined(cls, parts: Sequence["Kinks"]) -> "Kinks":
        """The kinks of several programs, whose slopes follow one another."""
        starts, none = np.cumsum([0, *(part.slopes for part in parts)]), np.zeros(0, dtype=np.int64)
        groups = np.concatenate([none, *(part.groups for part in parts)])
        masses = np.concatenate([np.zeros(0), *(part.masses for part in parts)])
        places = np.concatenate([none, *(part.places + start for part, start in zip(parts, starts, strict=False))])
        return cls(groups, masses, places, int(starts[-1]))


class Split(ABC):
    """The groups' losses, as a smooth part and kinks.

    Each group's loss is a smooth convex function plus its `kinks`. This only guides a search, and may be wrong.

    Below, A is the matrix of the affine map from the parameters to z. All vectors are float64 arrays on the host.

    Attributes:
        blocks: The parameters' positions, in sets between which the Hessian has few terms or none.
        is_linear: Whether the smooth part is affine.
    """

    kinks: Kinks
    blocks: list[np.ndarray]
    is_linear: bool

    @abstractmethod
    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z, and the smooth part of each group's loss."""

    @abstractmethod
    def along(self, step: np.ndarray) -> np.ndarray:
        """A @ step."""

    @abstractmethod
    def pull(self, forces: np.ndarray) -> np.ndarray:
        """forces @ A."""

    @abstractmethod
    def jacobian(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The groups' gradients as rows, with each `relu` taken as a line of the given slope."""

    @abstractmethod
    def bend(self, x: np.ndarray, w: np.ndarray, stiffness: np.ndarray) -> None:
        """Fix the matrix of the next three methods: the smooth parts' Hessian at weights w, + A.T diag(stiffness) A."""

    @abstractmethod
    def diagonal(self) -> np.ndarray:
        """The matrix's diagonal, or an estimate of it."""

    @abstractmethod
    def block(self, index: np.ndarray) -> np.ndarray:
        """The matrix on these positions, which are ascending and all in one of `blocks`."""

    @abstractmethod
    def times(self, step: np.ndarray) -> np.ndarray:
        """The matrix times a vector."""
