"""Score the model as it now is on the validation rows, in one forward pass, and leave it as it was."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from torch_ct.driver.ledger import Ledger
from torch_ct.heads.evaluate import evaluate
from torch_ct.heads.evaluation import Evaluation, accuracies_in
from torch_ct.heads.fit import check_options
from torch_ct.heads.network import HeadRows
from torch_ct.heads.report import accuracies_of
from torch_ct.heads.scoring import score
from torch_ct.heads.tuned import Tuner
from torch_ct.loop.history import ByGroup, Epoch
from torch_ct.loop.task import Task
from torch_ct.networks.calling import observing
from torch_ct.problem.flags import ordinary_torch
from torch_ct.proof.certificate import Status
from torch_ct.rows.data import HeadData
from torch_ct.tuning.rounds import Setting
from torch_ct.tuning.scaling import tuned_layout
from torch_ct.tuning.worst_group import FollowingSearch, WorstGroupSearch

_TOL = 1e-3  # an epoch's head is only looked at, so it needs no finer gap


def evaluation_of(task: Task) -> Evaluation:
    return evaluate(task.model, task.validation.loader, unpack=task.unpack, **task.options)


def score_as_trained(task: Task) -> Epoch:
    """The score is the worst group's loss. A collective."""
    report = evaluation_of(task)
    losses = {name: row.loss for name, row in report.items() if row.size}
    accuracies = {name: row.accuracy for name, row in report.items() if row.accuracy is not None}
    return Epoch(losses=losses, accuracies=accuracies, score=float(np.max(list(losses.values()))))


class Tuned(NamedTuple):
    """A head that was tuned on the validation rows, with its figures and the setting that was chosen."""

    figures: Epoch
    head: nn.Linear
    setting: Setting


def search_after(setting: Setting | None, epoch: int) -> Callable[..., WorstGroupSearch]:
    """How to tune the next epoch's head, when `setting` was chosen for this `epoch`'s.

    A full search can take a fifth as long as a small network's epoch. It is needed until the head has been trained.
    """
    return WorstGroupSearch if setting is None or not epoch else partial(FollowingSearch, setting)


def tune_head(
    task: Task, rows: HeadRows, anchored: bool, search: Callable[..., WorstGroupSearch] = WorstGroupSearch
) -> Tuned:
    """A head for these rows, with its figures and those of the model's own, toward which it is pulled if `anchored`.

    The score is what `tune=True` minimizes on held-out rows. For class labels, that is the expected error of the worst
    group, with a part of the overall error. It moves far less by chance than the lowest accuracy does. A collective.
    """
    present = rows.head.read()
    options = check_options(
        loss=rows.loss, classes=rows.classes, bias=present.bias is not None, num_outputs=rows.head.outputs,
        ignore_index=task.network.ignore_index, tune=True, tol=_TOL, process_group=task.ranks.group,
    )  # fmt: skip
    ledger = Ledger(task.ranks, options.budget)
    with observing(task.model), ordinary_torch(present.weight.device):
        data = HeadData(*rows.arguments, options.loss, task.ranks)
        tuner, layout = Tuner(data, None, options, ledger, None, search), tuned_layout(data, None, present.weight.dtype)
        own = layout.read(present.state_dict(), "the model's head", data.losses.table.device)
        anchor = own if anchored else torch.zeros_like(own)
        fitted = tuner.fit(layout, anchor, layout.round(anchor), {})
        if ledger.interrupted or fitted.certificate.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        as_trained = score(data, layout.build(own, data.features.device))
        accuracies = accuracies_of(data, as_trained.hits) if data.targets.have_accuracy else ()
    assert tuner.choice is not None
    names, sizes = data.names, data.sizes
    figures = Epoch(
        losses=_by_group(names, sizes, as_trained.losses),
        accuracies=_by_group(names, sizes, accuracies),
        tuned_losses=_by_group(names, sizes, tuner.choice.verdict.losses),
        tuned_accuracies=_by_group(names, sizes, () if tuner.held_out is None else accuracies_in(tuner.held_out)[0]),
        lower=fitted.certificate.lower,
        upper=fitted.certificate.upper,
        score=float(tuner.choice.verdict.promise),
    )
    return Tuned(figures, fitted.head, tuner.choice.setting)


def _by_group(names: Sequence[Hashable], sizes: np.ndarray, values: Iterable[Any]) -> ByGroup:
    """For the groups that have rows and a value."""
    figures = zip(names, sizes, values, strict=False)
    return {name: float(value) for name, size, value in figures if size and not np.isnan(value)}
