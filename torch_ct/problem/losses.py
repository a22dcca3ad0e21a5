"""What a problem asks of its losses, or of a general f(x, y)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torch_ct.problem.split import Split

Choice = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Proof:
    """Whether losses are known to be convex. If not, `obstacle` may name the operation that stopped the proof."""

    convex: bool
    obstacle: str | None = None


@dataclass(frozen=True)
class SketchPlan:
    """An offer, by some losses, of a cheap sketch of their gradients.

    Says that x is an `outputs` x `width` matrix, and that the losses have `forward`, `backward` and `sketch`.
    """

    outputs: int
    width: int
    has_moments: bool  # the sketch holds the features' whole second moments, and not only their diagonal
    relative: bool  # adding one row to every row of x changes no loss
    keeps_slopes: bool  # `forward` and `backward` together cost one pass
    jacobian_cost: float  # in passes: what a step would spend on the whole Jacobian, once it has it


@dataclass(frozen=True)
class SubspacePlan:
    """An offer, by some losses, of their curvature in a subspace.

    Says that x is a matrix with `width` columns, and that the losses have `moments`, and `curvature` on a basis.
    """

    width: int
    rank: int  # principal directions of the features that are worth finding at first
    top: int  # those of them on which the Hessian is made whole
    full_cost: float  # in passes, of taking in all directions
    ends_whole: bool  # that is done by the whole Hessian, and not by finding the other directions


@dataclass(frozen=True)
class Arrangement:
    """The order in which the entries of x form a head's matrix.

    `x[order]` is the matrix that `curvature` and `sketch` describe, row by row. By default x itself is.
    """

    order: Tensor | None = None
    inverse: Tensor | None = None

    @classmethod
    def of(cls, order: Tensor) -> "Arrangement":
        return cls() if (order.diff() == 1).all() else cls(order, order.argsort())

    def arranged(self, values: Any) -> Any:
        """For anything like x, rows of that, or one number for all of x."""
        return values.index_select(-1, self.order) if self.order is not None and isinstance(values, Tensor) else values

    def restored(self, values: Tensor) -> Tensor:
        return values if self.inverse is None else values.index_select(-1, self.inverse)


class Losses(ABC):
    """A loss per group. Results are float64 tensors on x's device, but a Jacobian made `in_float32` may stay so."""

    cheap_jacobian = True  # all the groups' gradients cost one pass
    offers_float32 = False  # a pass `in_float32` is faster
    curvature_cost: float | None = None  # in passes; None if there is no `curvature`
    subspace_plan: SubspacePlan | None = None
    sketch_plan: SketchPlan | None = None
    arrangement = Arrangement()
    split: Split | None = None  # given only if the interior-point method is to search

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

    def lowered(self, x: Tensor, w: np.ndarray, slopes: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """The losses; those with each kink as a line that lies under it; and the gradient of `w @` the second.

        A line's slope is that of the kink's left side at 0, and of its right side at 1. Without kinks, or with
        `slopes` that are not one for each, both are the losses.
        """
        losses, gradient = self.weighted(x, w)
        return losses, losses, gradient

    def respond(self, x: Tensor, choose: Choice) -> tuple[Tensor, Tensor] | None:
        """`weighted` at the weights `choose(losses)`, if one pass can do that."""
        return None

    def curvature(self, x: Tensor, w: np.ndarray, basis: Tensor | None = None) -> list[Tensor]:
        """[The Hessian of `w @ losses`]. With `basis`, [that along its columns for each output, that in the outputs].

        A matrix of half the size is the Hessian in the second half of x less the first, on which alone they depend.
        """
        return []

    def moments(self, x: Tensor, w: np.ndarray, probes: Tensor | None) -> list[Tensor]:
        """The features' second moments, weighted by the rows' curvature, times any `probes`; and the weights' sum."""
        raise NotImplementedError

    def forward(self, x: Tensor, in_float32: bool) -> Tensor:
        """The losses. What it finds may be kept, for `backward` or another `forward` at the same point."""
        raise NotImplementedError

    def backward(self, x: Tensor, w: np.ndarray, in_float32: bool) -> Tensor:
        """The gradient of `w @ losses`."""
        raise NotImplementedError

    def sketch(self, x: Tensor, w: np.ndarray) -> list[Tensor]:
        """Four sums over the rows, which stand in for the Hessian and the Jacobian.

        They are the features' second moments, weighted by the rows' curvature; each group's slopes in the outputs;
        each group's rows, weighted by the size of their slopes; and each group's sum of those sizes.
        """
        raise NotImplementedError

    def snap(self, x: Tensor) -> Tensor:
        """The point at which an exact pass at x really evaluates."""
        return x


class Payoff(ABC):
    """A general function f(x, y), with its derivatives.

    `proof`, `smooth` and `snap` mean what they do in `Losses`.
    """

    proof = Proof(convex=False)
    smooth = False
    split = None
    best_response: Callable[[Tensor], np.ndarray] | None = None  # a guess at the maximizer in y; never trusted

    @abstractmethod
    def evaluate(self, x: Tensor, y: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """The value, the slope in y and the gradient in x, in float64 on x's device."""

    @abstractmethod
    def snap(self, x: Tensor) -> Tensor: ...
