"""The solver's flat vector as an `nn.Linear`, with any standardization folded in."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torch_ct.problem.objective import read_point

_FOLD_EPSILONS = 2  # a product and a sum are rounded once when the shift is folded in, and again when the head runs
_INVERSE_RTOL = 2.0**-48  # folding and unfolding are inverses up to a few float64 roundings


@dataclass(frozen=True)
class HeadLayout:
    """The map between the solver's flat vector and a linear head.

    The solver's weights act on `(features - shift) / scale`, and the head's on the features themselves.

    Scaled columns also have their `means`, whether or not those are the shift. The head's bias is the solver's plus
    `bias_shift`, so its loss is that of its outputs less `bias_shift`.
    """

    outputs: int
    width: int
    bias: bool
    dtype: torch.dtype
    shift: Tensor | None = None
    scale: Tensor | None = None
    means: Tensor | None = None
    bias_shift: Tensor | None = None

    @cached_property
    def unresolved(self) -> list[int]:
        """The columns that vary by less than the head's dtype can resolve beside their mean.

        A weight on one would add more rounding noise to the outputs than signal, so the head gives them none.
        """
        if self.shift is None or self.scale is None:
            return []
        return (self.scale < torch.finfo(self.dtype).eps * self.shift.abs()).nonzero()[:, 0].tolist()

    def read(self, head: Any, argument: str, device: torch.device) -> Tensor:
        """A head, its state dict or its tensors as the solver's vector; zero for None."""
        if head is None:
            return torch.zeros(self.outputs * (self.width + self.bias), dtype=torch.float64, device=device)
        shapes = {"weight": torch.Size([self.outputs, self.width])}
        shapes |= {"bias": torch.Size([self.outputs])} if self.bias else {}
        weight, bias = read_point(head, shapes, argument).to(device).tensor_split([self.outputs * self.width])
        return self._unfold(torch.cat([weight.view(self.outputs, -1), bias.view(self.outputs, int(self.bias))], 1))

    def build(self, x: Tensor, device: torch.device) -> nn.Linear:
        head = nn.Linear(self.width, self.outputs, self.bias, device="meta")  # draws no random numbers
        matrix = self._fold(x).to(device)
        head.weight = nn.Parameter(matrix[:, : self.width].clone(memory_format=torch.contiguous_format))
        if self.bias:
            head.bias = nn.Parameter(matrix[:, -1].clone(memory_format=torch.contiguous_format))
        return head

    def by_parameter(self, on_weights: float, on_bias: float, like: Tensor) -> Tensor:
        """A vector like the solver's, with one value for every weight and another for every bias."""
        values = torch.full_like(like, on_weights)
        values.view(self.outputs, -1)[:, self.width :] = on_bias
        return values

    def round(self, x: Tensor) -> Tensor:
        """The point that the head built from x really stands for, but for `fold_error`."""
        if self.dtype == torch.float64:
            return self._resolved(x).flatten() if self.unresolved else x
        rounded = self._unfold(self._fold(x).double())
        if self.scale is None:
            return rounded
        # A stored point must map to itself.
        return torch.where((rounded - x).abs().max() <= _INVERSE_RTOL * x.abs().max(), x, rounded)

    def fold_error(self, x: Tensor) -> float:
        """How far float64 rounding may move an output, since large means make it a difference of large terms."""
        if self.means is None:
            return 0.0
        terms = self._fold(x)[:, : self.width].double().abs() @ self.means.abs()
        return _FOLD_EPSILONS * torch.finfo(torch.float64).eps * float(terms.max())

    def _resolved(self, x: Tensor) -> Tensor:
        """A copy of x as a matrix, without weights on the unresolved columns."""
        matrix = x.view(self.outputs, -1).clone()
        if self.unresolved:
            matrix[:, self.unresolved] = 0.0
        return matrix

    def _fold(self, x: Tensor) -> Tensor:
        """The head's matrix, in its dtype. The bias is folded last, so that it makes up for the weights' rounding."""
        matrix = self._resolved(x)
        if self.scale is not None:
            matrix[:, : self.width] /= self.scale
        if self.shift is not None:
            matrix[:, -1] -= matrix[:, :-1].to(self.dtype).double() @ self.shift
        if self.bias_shift is not None:
            matrix[:, -1] += self.bias_shift
        return matrix.to(self.dtype)

    def _unfold(self, matrix: Tensor) -> Tensor:
        if self.bias_shift is not None:
            matrix[:, -1] -= self.bias_shift
        if self.shift is not None:
            matrix[:, -1] += matrix[:, :-1] @ self.shift
        if self.scale is not None:
            matrix[:, : self.width] *= self.scale
        return matrix.flatten()
