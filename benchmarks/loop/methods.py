"""The ways to train a task's network. Each returns the model, and a note on what it chose."""

import copy
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import nn
from torch.optim.lr_scheduler import LRScheduler, OneCycleLR
from torch.utils.data import DataLoader, TensorDataset

import torch_ct
from benchmarks.accuracy import peers, tasks
from benchmarks.accuracy.scores import accuracies
from benchmarks.fashion import Split
from benchmarks.loop.tasks import Task

STEP_SIZES = (0.01, 0.1, 1.0)
Criterion = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


def batches(split: Split, size: int = 256, **options: object) -> DataLoader:
    return DataLoader(TensorDataset(*split), size, **options)


def start(
    task: Task, seed: int, balanced: bool = False
) -> tuple[nn.Module, DataLoader, torch.optim.AdamW, LRScheduler]:
    """The same network for every method, with its loader, its optimizer and a schedule that moves at every step."""
    torch.manual_seed(seed)
    model, sampler = task.network(), torch_ct.GroupBalancedSampler(task.train.groups) if balanced else None
    loader = batches(task.train, task.batch, shuffle=not balanced, sampler=sampler)
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], weight_decay=0.05, fused=True)
    return model, loader, optimizer, OneCycleLR(optimizer, task.rate, total_steps=task.epochs * len(loader))


def stopped_early(
    task: Task, seed: int, criterion: Criterion, balanced: bool
) -> tuple[nn.Module, tuple[float, float], int]:
    """The model at the epoch with the best worst-group accuracy on validation; its accuracies there; and that epoch."""
    model, loader, optimizer, schedule = start(task, seed, balanced)
    best = None
    for epoch in range(1, task.epochs + 1):
        model.train()
        for inputs, targets, groups in loader:
            criterion(F.cross_entropy(model(inputs), targets, reduction="none"), groups).backward()
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
        scores = accuracies(model, task.validation)
        if best is None or scores > best[0]:
            best = scores, epoch, copy.deepcopy(model.state_dict())
    model.load_state_dict(best[2])
    return model, *best[:2]


def erm(task: Task, seed: int, balanced: bool = False) -> tuple[nn.Module, str]:
    model, _, epoch = stopped_early(task, seed, lambda losses, _: losses.mean(), balanced)
    return model, f"epoch {epoch}"


def weighted_erm(task: Task, seed: int) -> tuple[nn.Module, str]:
    sizes = task.train.groups.bincount()
    weights = sizes.float().mean() / sizes
    model, _, epoch = stopped_early(task, seed, lambda losses, groups: (weights[groups] * losses).mean(), False)
    return model, f"epoch {epoch}"


def online_group_dro(task: Task, seed: int) -> tuple[nn.Module, str]:
    """Sagawa et al.'s algorithm on balanced batches, with one run for each step size."""
    groups = int(task.train.groups.max()) + 1
    runs = {step: stopped_early(task, seed, torch_ct.GroupDROLoss(groups, step), True) for step in STEP_SIZES}
    step = max(runs, key=lambda step: runs[step][1])
    return runs[step][0], f"step size {step}, epoch {runs[step][2]}"


def dfr(trained: nn.Module, task: Task, seed: int) -> tuple[nn.Module, str]:
    """A copy of a model from ERM, with a head from deep feature reweighting on the validation rows."""
    model = copy.deepcopy(trained)
    name = list(dict(model.named_children()))[-1]
    setattr(model, name, nn.Identity())
    rows = Split(*torch_ct.extract_features(model, batches(task.validation)))
    head, note = peers.dfr(peers.Rows(tasks.Task(rows, rows), seed))
    setattr(model, name, head)
    return model, note


def frozen(task: Task, seed: int) -> tuple[nn.Module, str]:
    """`refit_head(tune=True)` on the untrained model, with the training and the validation rows."""
    model = start(task, seed)[0]
    rows = Split(*map(torch.cat, zip(task.train, task.validation, strict=True)))
    return model, f"weight decay {torch_ct.refit_head(model, batches(rows), tune=True).weight_decay:.1g}"


def loop(task: Task, seed: int) -> tuple[nn.Module, str]:
    model, loader, optimizer, schedule = start(task, seed)
    ours = torch_ct.GroupDROLoop(model, loader, batches(task.validation))
    result = ours.fit(optimizer, task.epochs, scheduler=schedule)
    return model, f"epoch {result.epoch}, {result.certificate.status}"


PEERS = {
    "balanced ERM, sampled": partial(erm, balanced=True),
    "balanced ERM, weighted": weighted_erm,
    "online group DRO": online_group_dro,
}
