"""How far a network's last layer is from the best one for its present features."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import nn

from torch_ct.driver.run import Controls
from torch_ct.heads.data import HeadData, LossOptions
from torch_ct.heads.layout import HeadLayout
from torch_ct.heads.refit import LastLayer, Loss
from torch_ct.heads.solving import HeadProblems
from torch_ct.methods.choice import MethodChoice
from torch_ct.monitor.board import bound_scalars, check_writer, write_scalars
from torch_ct.networks.batches import Unpack
from torch_ct.networks.features import observing
from torch_ct.oracles.distributed.ranks import Ranks
from torch_ct.oracles.precision import ordinary_torch
from torch_ct.problem.regularizer import decay
from torch_ct.problem.tolerance import Budget, Tolerance, number
from torch_ct.problem.weighting import group_weighting


class HeadGap:
    """Call it once an epoch for a certified bound on what `refit_head` could gain at that moment.

    The objective is the worst group's loss plus `weight_decay/2` times the head's squared norm, on the features that
    the model now gives. A call returns the head's objective, in float64, minus a lower bound on that of every head. So
    no head gains more than the result, and the best one gains at least the result minus `tol`. A call costs one forward
    pass over the loader and a fit, which starts from the last call's. The model and the random generators stay as
    they were.

    Args:
        model: The network in training, which may be wrapped in DDP.
        loader: The training rows, each once: not the loader with a balanced sampler.
        weight_decay: The ridge in the objective.
        tol: The gap to which the best head is fitted.
        offsets: Added to the groups' losses, as in `fit_head`.
        writer: Gets `head_gap/gap`, `log10_gap`, `lower`, `upper` and `worst_loss`, on rank 0.
        head, loss, classes, unpack, process_group: As in `refit_head`. In a process group, every rank makes each call.
    """

    def __init__(
        self,
        model: nn.Module,
        loader: Iterable[Any],
        weight_decay: float = 1e-4,
        *,
        tol: float = 1e-4,
        offsets: Any = None,
        writer: Any = None,
        head: nn.Linear | str | None = None,
        loss: Loss | None = None,
        classes: Any = None,
        unpack: Unpack | None = None,
        process_group: Any = None,
    ) -> None:
        if isinstance(loader, Iterator):
            raise TypeError("loader is read at every call, so it cannot be an iterator; pass a DataLoader")
        self._ranks = Ranks(process_group)
        self._writer = writer if self._ranks.leads else None
        self._ranks.together(lambda: None if self._writer is None else check_writer(self._writer))
        self._weight_decay = decay(weight_decay, "weight_decay")
        self._controls = Controls(Tolerance(number(tol, "tol"), 1e-9), MethodChoice.parse("auto", None, None))
        self._model, self._loader, self._offsets, self._loss, self._classes = model, loader, offsets, loss, classes
        self._layer = LastLayer(model, loader, head, unpack, self._ranks)
        self._best: torch.Tensor | None = None
        self._next_step = 0

    def __call__(self, step: int | None = None) -> float:
        """Return the head gap, and log it at `step`, which by default counts the calls."""
        head, rows = self._layer.head, self._layer.read(self._loader)
        loss, classes = self._layer.task(self._loss, self._classes, rows)
        options = LossOptions(loss, classes, bias=head.bias is not None)
        with observing(self._model, self._loader), ordinary_torch(head.weight.device):
            data = HeadData(*rows, options, self._ranks)
            if data.targets.outputs != head.out_features:
                raise ValueError(
                    f"the model's head has {head.out_features} outputs, but these targets and classes with "
                    f"loss={loss!r} need {data.targets.outputs}. Choose another loss, or give the model a new head."
                )
            layout, device = (
                HeadLayout(head.out_features, head.in_features, options.bias, torch.float64),
                data.losses.table.device,
            )
            weighting = group_weighting(data.names, data.masses, None, self._offsets)
            problems = HeadProblems(data, layout, weighting, layout.read(None, "anchor", device), {})
            start = problems.anchor if self._best is None else self._best.to(device)
            run = problems.run(self._weight_decay, None, start, self._controls)
            certificate = run.assess(layout.read(head, "the model's head", device), Budget()).certificate
        self._best = run.result.x

        scalars = bound_scalars(certificate.lower, certificate.upper) | {"worst_loss": max(certificate.losses.values())}
        step = self._next_step if step is None else step
        self._next_step = step + 1
        if self._writer is not None:
            write_scalars(self._writer, {f"head_gap/{name}": value for name, value in scalars.items()}, step)
        return scalars["gap"]
