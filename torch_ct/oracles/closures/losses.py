"""Group losses that the user's own code computes, differentiated by autograd one piece at a time."""

from collections.abc import Hashable

import numpy as np
import torch
from torch import Tensor

from torch_ct.oracles.closures.pieces import ForbidBackward, Piece, Pieces
from torch_ct.oracles.precision import Precision
from torch_ct.problem.losses import Choice, Losses


class ClosureLosses(Losses):
    """Call `survey`, then `place`, before any pass."""

    def __init__(self, pieces: Pieces, precision: Precision) -> None:
        self.pieces, self.precision = pieces, precision
        self.cheap_jacobian = pieces.separate
        self.names: list[Hashable] = []
        self._count = 0
        self._positions = np.zeros(0, dtype=np.int64)
        self._shares = np.zeros(0)
        self._one_piece = False
        self._runs_natively = True

    def survey(self, x: Tensor) -> np.ndarray:
        """The first pass: it chooses the precision, checks every closure, and returns this process's own losses."""
        totals = self.precision.calibrate(lambda: self._survey(x))
        self.names = list(range(len(totals))) if self.pieces.names is None else self.pieces.names
        if self.precision.mode == "promoted" and set(self.precision.parameters.dtypes) == {torch.float32}:
            self.float32_streak = 8
        return totals

    def place(self, count: int, positions: np.ndarray, shares: np.ndarray) -> None:
        """This process's i-th loss makes up `shares[i]` of the loss of group `positions[i]`, among `count` groups."""
        self._count, self._positions, self._shares = count, positions, shares

    def snap(self, x: Tensor) -> Tensor:
        return self.precision.snap(x)

    def values(self, x: Tensor) -> Tensor:
        totals = x.new_zeros(len(self.names))
        with self.precision.scope(x, grad=False) as scope:
            for piece in self.pieces(scope.guard, False):
                _accumulate(totals, piece)
        return self._placed(totals)

    def weighted(self, x: Tensor, w: np.ndarray) -> tuple[Tensor, Tensor]:
        totals, gradient = x.new_zeros(len(self.names)), torch.zeros_like(x)
        own = w[self._positions] * self._shares
        with self.precision.scope(x, grad=True) as scope:
            for index, piece in self.pieces(scope.guard, False):
                _accumulate(totals, (index, piece))
                weight = own if index is None else own[index]
                if piece.requires_grad and weight.any():
                    part = self.precision.gradient(piece, scope, piece.new_tensor(weight))
                    gradient += 0.0 if part is None else part
                del piece
        return self._placed(totals), gradient

    def respond(self, x: Tensor, choose: Choice) -> tuple[Tensor, Tensor] | None:
        if not self._one_piece:
            return None
        with self.precision.scope(x, grad=True) as scope:
            ((_, piece),) = self.pieces(scope.guard, False)
            losses = self._placed(piece.detach().to(x.device).double())
            weights = choose(losses.cpu().numpy())[self._positions] * self._shares
            gradient = self.precision.gradient(piece, scope, piece.new_tensor(weights))
        return losses, torch.zeros_like(x) if gradient is None else gradient

    def jacobian(self, x: Tensor, in_float32: bool) -> tuple[Tensor, Tensor]:
        if in_float32 and self._runs_natively:
            try:
                return self._jacobian(x, True)
            except RuntimeError:  # such as float64 data with a float32 model, which works only when promoted
                result = self._jacobian(x, False)
                self._runs_natively = False
                return result
        return self._jacobian(x, False)

    def _jacobian(self, x: Tensor, in_float32: bool) -> tuple[Tensor, Tensor]:
        totals, rows = x.new_zeros(len(self.names)), x.new_zeros(self._count, len(x))
        with self.precision.scope(x, grad=True, in_float32=in_float32) as scope:
            for index, piece in self.pieces(scope.guard, True):
                assert index is not None
                _accumulate(totals, (index, piece))
                part = self.precision.gradient(piece, scope) if piece.requires_grad else None
                if part is not None:
                    rows[self._positions[index]].add_(part, alpha=self._shares[index])
                del piece
        return self._placed(totals), rows

    def _survey(self, x: Tensor) -> np.ndarray:
        names = self.pieces.names
        totals = None if names is None else x.new_zeros(len(names))
        attached: dict[int | None, bool] = {}
        count = 0
        with self.precision.scope(x, grad=True) as scope:
            stream = self.pieces(scope.guard, False)
            while True:
                with ForbidBackward():
                    index, piece = next(stream, (None, None))
                if piece is None:
                    break
                count += 1
                totals = x.new_zeros(len(piece)) if totals is None else totals
                _accumulate(totals, (index, piece))
                used = piece.requires_grad and self.precision.gradient(piece, scope, torch.ones_like(piece)) is not None
                attached[index] = attached.get(index, False) or used
                del piece
        for index, used in attached.items():
            if not used:
                who = "the losses are" if index is None or names is None else f"the loss of {names[index]!r} is"
                raise ValueError(
                    f"{who} detached from the model's trainable parameters. "
                    "Compute it from the model inside the closure, without detach(), .item() or no_grad()."
                )
        self._one_piece = count == 1 and not self.pieces.separate
        return np.zeros(0) if totals is None else totals.cpu().numpy()

    def _placed(self, totals: Tensor) -> Tensor:
        present = np.flatnonzero(self._shares)  # a group without rows here may have a NaN mean
        placed = totals.new_zeros(self._count)
        placed[self._positions[present]] = totals[present] * totals.new_tensor(self._shares[present])
        return placed


def _accumulate(totals: Tensor, piece: Piece) -> None:
    index, value = piece
    if index is None and len(value) != len(totals):
        raise ValueError(f"the group_losses closure gave {len(value)} losses, where {len(totals)} were expected")
    (totals if index is None else totals[index]).add_(value.detach().to(totals.device))
