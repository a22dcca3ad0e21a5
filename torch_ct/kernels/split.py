"""A linear head's losses as a smooth part plus kinks, for the interior-point method."""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torch_ct.kernels.chunk import Chunk
from torch_ct.kernels.curvature import Bends, moments
from torch_ct.kernels.losses import HeadLosses
from torch_ct.kernels.pairs import SparseMoments
from torch_ct.kernels.row_losses import KinkedLoss
from torch_ct.kernels.rows import Rows, SparseRows
from torch_ct.problem.split import Kinks, Split

_COUPLED_UP_TO = 512  # parameters; a larger softmax has a block for each output, and iterations do the rest


class HeadSplit(Split):
    """A linear head's losses, split into a smooth part and kinks.

    A `KinkedLoss` has a kink for each output of each of the table's rows, and any other loss has none.

    Values for the rows are outputs x rows, in the table's order. The features stay where they are.
    """

    def __init__(self, head: HeadLosses) -> None:
        self._head, self._table, loss, outputs = head, head.table.compact(), head.loss, head.outputs
        self._width, self._device = head.table.width + head.bias, head.table.device
        size, order = outputs * self._width, head.arrangement.order
        self._order = np.arange(size) if order is None else order.cpu().numpy()
        self._sparse_moments = SparseMoments(head.bias, self._table.room(torch.float64))
        self._inverse = self._order.argsort()
        self._is_whole = loss.relative and loss.has_curvature and size <= _COUPLED_UP_TO
        self.blocks = [np.arange(size)] if self._is_whole else list(np.sort(self._order.reshape(outputs, -1)))
        self.is_linear, self.kinks = isinstance(loss, KinkedLoss), Kinks.joined([])
        self._bends = self._logits = self._importance = head.coefficients
        self._row_hessian: Callable[[Tensor], Tensor] = torch.zeros_like
        if isinstance(loss, KinkedLoss):
            self._knots, left, right = (part.contiguous() for part in loss.lines(head.targets.T))
            self._left, self._masses = (slope * head.coefficients / outputs for slope in (left, right - left))
            places = (head.table.rows * outputs + np.arange(outputs)[:, None]).ravel()
            groups, slopes = np.tile(head.table.groups, outputs), head.table.features.shape[0] * outputs
            self.kinks = Kinks(groups.astype(np.int64), _flat(self._masses), places, slopes)

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        head, logits = self._head, self._forward(x)
        if self.is_linear:
            z = logits.sub_(self._knots)
            values = (self._left * z).sum(0)
        else:
            z, values = logits[:0], head.loss.evaluate(logits, head.targets)[0] * head.coefficients
        totals = self._zeros(head.groups).add_(head.constants)
        for chunk in self._table.chunks:
            chunk.add_by_group(totals, values[chunk.span])
        return _flat(z), _flat(totals)

    def along(self, step: np.ndarray) -> np.ndarray:
        return _flat(self._forward(step))

    def pull(self, forces: np.ndarray) -> np.ndarray:
        return self._backward(self._by_output(forces))

    def jacobian(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        head = self._head
        if self.is_linear:
            forces = torch.addcmul(self._left, self._masses, self._by_output(slopes))
        else:
            forces = head.loss.evaluate(self._forward(x), head.targets)[1] * head.coefficients
        jacobian = self._zeros(head.groups, head.outputs, self._width)
        for chunk, rows in self._chunks():
            rows.backward_by_group(forces[:, chunk.span], chunk, jacobian[:, :, : self._table.width])
            if head.bias:
                chunk.add_by_group(jacobian[:, :, -1], forces[:, chunk.span])
        return jacobian.flatten(1).cpu().numpy()[:, self._inverse]

    def bend(self, x: np.ndarray, w: np.ndarray, stiffness: np.ndarray) -> None:
        head = self._head
        if self.is_linear:
            self._bends = self._by_output(stiffness)
            self._row_hessian = self._bends.mul
            return
        self._importance = head.coefficients.new_tensor(w)[head.members] * head.coefficients
        logits = self._forward(x)
        diagonal, times = head.loss.second_derivatives(logits, head.targets)
        self._bends, self._row_hessian = diagonal * self._importance, lambda step: times(step) * self._importance
        self._logits = logits

    def diagonal(self) -> np.ndarray:
        return self._backward(self._bends, squared=True)

    def block(self, index: np.ndarray) -> np.ndarray:
        positions = self._inverse[index]
        parts: Iterator[Tensor]
        if self._is_whole:
            parts = (self._coupled_hessian(chunk, rows) for chunk, rows in self._chunks())
            size = len(self._order)
        else:
            output = positions[0] // self._width
            columns, positions = np.unique(positions % self._width, return_inverse=True)
            bias, size = bool(columns[-1] == self._table.width), len(index)
            columns = columns[: len(columns) - bias]
            parts = self._moments(columns, self._bends[output], bias)
        matrix = reduce(Tensor.add_, parts) if self._table.chunks else self._zeros(size, size)
        dense = matrix.cpu().numpy()
        return dense if np.array_equal(positions, np.arange(len(dense))) else dense[np.ix_(positions, positions)]

    def times(self, step: np.ndarray) -> np.ndarray:
        return self._backward(self._row_hessian(self._forward(step)))

    def _moments(self, columns: np.ndarray, weights: Tensor, bias: bool) -> Iterator[Tensor]:
        is_all = len(columns) == self._table.width
        for number, (chunk, rows) in enumerate(self._chunks()):
            if is_all and bias == self._head.bias and isinstance(rows, SparseRows):
                yield self._sparse_moments.of(number, rows, weights[chunk.span])
            else:
                yield moments(rows if is_all else rows.columns(columns), weights[chunk.span], bias)

    def _coupled_hessian(self, chunk: Chunk, rows: Rows) -> Tensor:
        head = self._head
        curvature = head.loss.curvature(self._logits[:, chunk.span], head.targets[chunk.span])
        return Bends(rows, self._importance[chunk.span], *curvature).hessian(head.bias)

    def _chunks(self) -> Iterator[tuple[Chunk, Rows]]:
        return self._table.read(torch.float64)

    def _forward(self, x: np.ndarray) -> Tensor:
        matrix = self._by_output(x[self._order])
        weight, logits = matrix[:, : self._table.width].contiguous(), self._zeros(len(matrix), len(self._table.rows))
        for chunk, rows in self._chunks():
            logits[:, chunk.span] = rows.forward(weight)
        return logits.add_(matrix[:, -1:]) if self._head.bias else logits

    def _backward(self, forces: Tensor, squared: bool = False) -> np.ndarray:
        total = self._zeros(len(forces), self._width)
        for chunk, rows in self._chunks():
            total[:, : self._table.width] += (rows.squared() if squared else rows).backward(forces[:, chunk.span])
        if self._head.bias:
            total[:, -1] = forces.sum(1)
        return _flat(total)[self._inverse]

    def _by_output(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self._device).view(self._head.outputs, len(values) // self._head.outputs)

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self._device)


def _flat(values: Tensor) -> np.ndarray:
    return values.flatten().cpu().numpy()
