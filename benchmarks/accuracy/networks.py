"""Train torchvision's ShuffleNetV2 x0.5 from random weights, and keep the epoch that does best on validation."""

import copy
from collections.abc import Iterator
from functools import partial

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models import shufflenet_v2_x0_5

import torch_ct
from benchmarks.accuracy.scores import best_on
from benchmarks.fashion import Split

EPOCHS = 5
BATCH = 128


def train_network(
    train: Split, validation: Split, seed: int, balanced: bool, step_size: float | None = None
) -> tuple[nn.Module, str]:
    """AdamW on a one-cycle schedule. With a `step_size` the loss is `GroupDROLoss`, and otherwise the mean."""
    torch.manual_seed(seed)
    model = shufflenet_v2_x0_5(num_classes=2)
    sampler = torch_ct.GroupBalancedSampler(train.groups) if balanced else None
    loader = DataLoader(TensorDataset(*train), BATCH, shuffle=not balanced, sampler=sampler, drop_last=True)
    criterion = None if step_size is None else torch_ct.GroupDROLoss(4, step_size)
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=EPOCHS * len(loader))

    def epochs() -> Iterator[tuple[nn.Module, str]]:
        for epoch in range(1, EPOCHS + 1):
            for images, targets, groups in loader:
                optimizer.zero_grad()
                losses = F.cross_entropy(model(images), targets, reduction="none")
                (losses.mean() if criterion is None else criterion(losses, groups)).backward()
                optimizer.step()
                schedule.step()
            yield copy.deepcopy(model), f"epoch {epoch}"

    return best_on(validation, epochs())


METHODS = {
    "plain ERM": partial(train_network, balanced=False),
    "group-balanced ERM": partial(train_network, balanced=True),
    "GroupDROLoss, step 0.01": partial(train_network, balanced=True, step_size=0.01),
    "GroupDROLoss, step 0.1": partial(train_network, balanced=True, step_size=0.1),
}
