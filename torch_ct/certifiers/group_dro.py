"""Certified worst-group training of any module."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from torch import Tensor, nn

from torch_ct.certifiers.certifier import Certifier
from torch_ct.certifiers.loader_pieces import LoaderPieces
from torch_ct.certifiers.model_losses import ModelLosses, closure_source
from torch_ct.dual.uncertainty import Uncertainty
from torch_ct.methods.choice import MethodChoice
from torch_ct.networks.batches import Unpack
from torch_ct.oracles.closures.pieces import Pieces
from torch_ct.oracles.distributed.ranks import Ranks
from torch_ct.problem.tolerance import Tolerance
from torch_ct.problem.weighting import Weighting, group_weighting


@dataclass(frozen=True)
class _Batches:
    model: nn.Module
    loader: Iterable[Any]
    loss_fn: Callable[[Any, Any], Tensor]
    unpack: Unpack | None

    def source(self) -> tuple[Pieces, np.ndarray]:
        pieces = LoaderPieces(self.model, self.loader, self.loss_fn, self.unpack)
        return pieces, pieces.sizes


class GroupDROCertifier(Certifier):
    """Minimize `max over w of sum_g w_g (L_g + offset_g) - penalty(w) + weight_decay/2 |x - anchor|^2`.

    x is every parameter of `model` that requires grad, biases included. `group_losses` is a mapping from name to
    closure, a sequence of closures, or one closure that returns all the losses as a vector. A closure takes no
    argument and returns its loss without calling `backward`, or yields pieces that sum to it.

    The run is certified at `gap <= max(tol, rtol * |upper|)`. `group_sizes` gives each group's number of rows: on
    this rank if there is a `process_group`, which requires it. `oracle_error` bounds the error of each loss.
    """

    def __init__(
        self,
        model: nn.Module,
        group_losses: Any,
        weight_decay: float | Mapping[str, float] = 1e-4,
        tol: float = 1e-6,
        rtol: float = 1e-9,
        *,
        uncertainty: Uncertainty | None = None,
        offsets: Any = None,
        anchor: Any = None,
        method: str = "auto",
        method_options: Mapping[str, Any] | None = None,
        smoothness: float | None = None,
        oracle_error: float = 0.0,
        group_sizes: Any = None,
        writer: Any = None,
        process_group: Any = None,
    ) -> None:
        ranks = Ranks(process_group)
        if not isinstance(group_losses, _Batches):
            source = closure_source(group_losses, group_sizes, ranks, "group_losses")
        elif group_sizes is None:
            source = group_losses.source
        else:
            raise TypeError("from_loader counts the groups itself, and takes no group_sizes")
        self._uncertainty, self._offsets = uncertainty, offsets
        choice = MethodChoice.parse(method, method_options, smoothness)
        super().__init__(
            model, source, weight_decay, Tolerance.parse(tol, rtol), choice, anchor, oracle_error, writer, ranks
        )

    @classmethod
    def from_loader(
        cls,
        model: nn.Module,
        loader: Iterable[Any],
        loss_fn: Callable[[Any, Any], Tensor],
        weight_decay: float | Mapping[str, float] = 1e-4,
        *,
        unpack: Unpack | None = None,
        **options: Any,
    ) -> Self:
        """A certifier whose pass is one pass over `loader`, with one batch's graph alive at a time.

        Batches are `(inputs, targets, groups)`, dicts, or anything that `unpack` turns into such a triple.
        `loss_fn(outputs, targets)` returns a loss per row. `options` are those of the constructor.
        """
        return cls(model, _Batches(model, loader, loss_fn, unpack), weight_decay, **options)

    def _weighting(self, losses: ModelLosses) -> Weighting:
        return group_weighting(losses.names, losses.sizes, self._uncertainty, self._offsets)
