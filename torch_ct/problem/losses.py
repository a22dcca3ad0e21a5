"""What a problem asks of its losses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

Choice = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Proof:
    """Whether losses are known to be convex. If not, `obstacle` may name the operation that stopped the proof."""

    convex: bool
    obstacle: str | None = None


class Losses(ABC):
    """A loss per group. Results are float64 tensors on x's device; a `in_float32` pass may compute them in float32."""

    cheap_jacobian = True  # all the groups' gradients cost one pass
    float32_streak = 0  # the most float32 passes worth making between exact ones
    curvature_cost: float | None = None  # in passes; None if there is no `curvature`
    curvature_shapes: Sequence[tuple[int, ...]] = ()

    @property
    def proof(self) -> Proof:
        return Proof(convex=False)

    @property
    def smooth(self) -> bool:
        """Whether the losses are known to have no kink."""
        return False

    @abstractmethod
    def values(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def weighted(self, x: Tensor, w: np.ndarray) -> tuple[Tensor, Tensor]:
        """The losses, and the gradient of `w @ losses`."""

    @abstractmethod
    def jacobian(self, x: Tensor, in_float32: bool) -> tuple[Tensor, Tensor]:
        """The losses, and their gradients as rows."""

    def respond(self, x: Tensor, choose: Choice) -> tuple[Tensor, Tensor] | None:
        """`weighted` at the weights `choose(losses)`, if one pass can do that."""
        return None

    def curvature(self, x: Tensor, w: np.ndarray) -> list[Tensor]:
        """The Hessian of `w @ losses` as [matrix], or an estimate as [left, right] Kronecker factors."""
        return []

    def snap(self, x: Tensor) -> Tensor:
        """The point at which an exact pass at x really evaluates."""
        return x
