"""A small image task with a shortcut, for the deep-learning examples. Nothing is downloaded."""

import torch
from torch import nn
from torch.utils.data import TensorDataset


def striped_images(count: int, agreement: float, seed: int) -> TensorDataset:
    """(image, label, group) rows. The label is the direction of faint stripes, and the group is 2 * label + tint.

    The tint, red or blue, is much easier to see, and agrees with the label with probability `agreement`.
    """
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(count) % 2
    tints = torch.where(torch.rand(count, generator=generator) < agreement, labels, 1 - labels)
    stripes = torch.tensor([1.0, -1.0]).repeat(8, 4)
    images = torch.randn(count, 3, 8, 8, generator=generator) + 0.15 * torch.stack([stripes, stripes.T])[labels, None]
    images[torch.arange(count), 2 * tints] += 1
    return TensorDataset(images, labels, 2 * labels + tints)


def training_and_validation() -> tuple[TensorDataset, TensorDataset]:
    """In both, the tint nearly always gives the label away."""
    return striped_images(2000, agreement=0.95, seed=0), striped_images(1000, agreement=0.95, seed=2)


def small_network() -> nn.Module:
    return nn.Sequential(nn.Conv2d(3, 4, 2, stride=2), nn.BatchNorm2d(4), nn.ReLU(), nn.Flatten(), nn.Linear(64, 2))


@torch.no_grad()
def worst_group_accuracy(model: nn.Module) -> float:
    """On new images, whose tint says nothing of the label."""
    images, labels, groups = striped_images(2000, agreement=0.5, seed=1).tensors
    correct = (model.eval()(images).argmax(1) == labels).float()
    return min(correct[groups == group].mean().item() for group in range(4))
