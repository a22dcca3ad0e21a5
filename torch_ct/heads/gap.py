"""How far a network's last layer is from the best one for its present features."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from torch_ct.driver.board import bound_scalars, check_writer, write_scalars
from torch_ct.driver.ledger import Ledger
from torch_ct.driver.ranks import Ranks
from torch_ct.driver.run import Controls, Run
from torch_ct.heads.network import Network
from torch_ct.heads.solving import HeadProblems, HeadSubject
from torch_ct.methods.choice import MethodChoice
from torch_ct.networks.calling import observing
from torch_ct.networks.task import Loss
from torch_ct.problem.arguments import Array, Numbers, Writer
from torch_ct.problem.flags import ordinary_torch
from torch_ct.problem.regularizer import decay
from torch_ct.problem.tolerance import Budget, Tolerance, number
from torch_ct.problem.weighting import group_weighting
from torch_ct.rows.batches import Unpack
from torch_ct.rows.data import HeadData, LossOptions
from torch_ct.rows.options import USUAL_IGNORE_INDEX
from torch_ct.rows.scaling import raw_layout


class HeadGap:
    """A monitor of training. Call it once an epoch for a certified bound on what `refit_head` could gain then.

    The objective is the worst group's loss plus `weight_decay/2` times the head's squared norm, on the features that
    the model now gives. A call returns the head's objective, in float64, minus a lower bound on that of every head. So
    no head gains more than the result, and the best one gains at least the result minus `tol`. A call costs one forward
    pass over the loader and a fit, which starts from the last call's. The model and the random generators stay as
    they were.

    Args:
        model: The network in training, which may be wrapped in DDP.
        loader: The training rows, each once: not the loader with a balanced sampler.
        weight_decay: The ridge in the objective.
        quantile, l1: As in `fit_head`.
        tol: The gap to which the best head is fitted.
        offsets: Added to the groups' losses, as in `fit_head`.
        writer: Gets `head_gap/gap`, `log10_gap`, `lower`, `upper` and `worst_loss`, on rank 0.
        head, loss, classes, ignore_index, unpack: As in `refit_head`.
        bias_decay: The ridge on the bias, if it is not `weight_decay`.
        process_group: Each rank passes a loader over its own rows, and every rank makes each call.

    Examples:
        >>> import torch, torch_ct
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 2))
        >>> inputs = torch.randn(120, 4)
        >>> loader = [(inputs, (inputs[:, 0] > 0).long(), torch.arange(120) % 3)]
        >>> head_gap = torch_ct.HeadGap(model, loader, weight_decay=1e-2)
        >>> before = head_gap()
        >>> _ = torch_ct.refit_head(model, loader, weight_decay=1e-2)
        >>> head_gap() < 2e-4 < before
        True
    """

    def __init__(
        self,
        model: nn.Module,
        loader: Iterable[Any],
        weight_decay: float = 1e-4,
        *,
        quantile: float | None = None,
        l1: float = 0.0,
        tol: float = 1e-4,
        offsets: Numbers | None = None,
        writer: Writer | None = None,
        head: nn.Module | str | None = None,
        loss: Loss | None = None,
        classes: Array | None = None,
        ignore_index: int | None = USUAL_IGNORE_INDEX,
        bias_decay: float | None = None,
        unpack: Unpack | None = None,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        if isinstance(loader, Iterator):
            raise TypeError("loader is read at every call, so it cannot be an iterator; pass a DataLoader")
        self._ranks = Ranks(process_group)
        self._writer = writer if self._ranks.leads else None
        self._ranks.together(lambda: None if self._writer is None else check_writer(self._writer))
        self._l1 = number(l1, "l1", zero=True)
        self._weight_decay = decay(weight_decay, "weight_decay", with_l1=self._l1 > 0)
        self._options = LossOptions("cross_entropy" if loss is None else loss, None, True, quantile=quantile)
        self._bias_decay = None if bias_decay is None else decay(bias_decay, "bias_decay")
        self._controls = Controls(Tolerance(number(tol, "tol"), 1e-9), MethodChoice.parse("auto", None, None))
        self._model, self._offsets = model, offsets
        self._network = Network(model, head, loss, classes, ignore_index, unpack, self._ranks)
        self._batches = self._network.batches(loader)
        self._network.check_first_batch(self._batches)
        self._best: torch.Tensor | None = None
        self._next_step = 0

    def __call__(self, step: int | None = None) -> float:
        """Measure the head gap, and log it.

        Args:
            step: Where to log it. The default counts the calls.

        Returns:
            The most that any head could lower the objective.
        """
        rows = self._network.read(self._batches)
        present, ignored = rows.head.read(), self._network.ignore_index
        self._network.witness(rows, present)
        has_bias = present.bias is not None
        options = replace(self._options, loss=rows.loss, classes=rows.classes, bias=has_bias)
        options = replace(options, ignore_index=ignored, num_outputs=rows.head.outputs)
        with observing(self._model), ordinary_torch(present.weight.device):
            data = HeadData(*rows.arguments, options, self._ranks)
            layout = raw_layout(data, torch.float64)
            device, weighting = data.losses.table.device, group_weighting(data.names, data.masses, None, self._offsets)
            problems = HeadProblems(data, layout, weighting, layout.read(None, "anchor", device), {}, self._l1)
            start = problems.anchor
            if self._best is not None and self._best.shape == start.shape:  # the model may have a new head by now
                start = self._best.to(device)
            ledger = Ledger(self._ranks, Budget())
            subject = HeadSubject(problems, self._weight_decay, self._bias_decay, ledger.passes)
            run = Run(subject, start, self._controls, ledger)
            point = layout.read(present.state_dict(), "the model's head", device)
            with self._ranks.stopping_together():
                certificate = run.assess(point).certificate
        self._best = run.result.x

        scalars = bound_scalars(certificate.lower, certificate.upper) | {"worst_loss": max(certificate.losses.values())}
        step = self._next_step if step is None else step
        self._next_step = step + 1
        if self._writer is not None:
            write_scalars(self._writer, {f"head_gap/{name}": value for name, value in scalars.items()}, step)
        return scalars["gap"]
