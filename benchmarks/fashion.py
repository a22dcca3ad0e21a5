"""Fashion-MNIST (Zalando SE, MIT licence), plain or on a spurious background, and its ResNet-18 features."""

import gzip
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.feature_cache import FOLDER, cached

BACKBONE = "resnet18.a1_in1k"
RESOLUTION = 64
FINE_TUNING_RESOLUTION = 32
FINE_TUNING_EPOCHS = 5
AGREEMENT = 0.95
BACKGROUNDS = torch.tensor([[0.2, 0.5, 0.2], [0.2, 0.3, 0.7]])  # green, blue


class Split(NamedTuple):
    inputs: torch.Tensor
    targets: torch.Tensor
    groups: torch.Tensor


def load_images(train: bool) -> tuple[torch.Tensor, torch.Tensor]:
    """The uint8 images (count × 28 × 28) and their int64 labels."""
    prefix = "train" if train else "t10k"
    folders = [Path("/usr/share/datasets/fashion-mnist")]
    if data := os.environ.get("TORCH_CT_DATA"):
        folders = [Path(data) / "fashion-mnist", Path(data), *folders]
    for folder in folders:
        if (images := folder / f"{prefix}-images-idx3-ubyte.gz").exists():
            labels = folder / f"{prefix}-labels-idx1-ubyte.gz"
            return _read_idx(images, header=16).view(-1, 28, 28), _read_idx(labels, header=8).long()
    from torchvision.datasets import FashionMNIST

    dataset = FashionMNIST(FOLDER.parent, train=train, download=True)
    return dataset.data, dataset.targets


def resnet_features(count: int = 20000) -> tuple[torch.Tensor, torch.Tensor]:
    """Float32 features (count × 512) of the first `count` training images, and their ten-class labels."""
    images, labels = (tensor[:count] for tensor in load_images(train=True))
    grey = images[:, None].div(255).expand(-1, 3, -1, -1)
    return cached(f"fashion-{BACKBONE}-{RESOLUTION}px-{count}", lambda: embed(pretrained(), grey)), labels


def spurious_images(seed: int, sizes: tuple[int, int, int]) -> list[Split]:
    """Training, validation and test images of a binary task: classes 0-4 against 5-9.

    The background agrees with the label in 95% of the training images. As in Waterbirds, it is independent of the
    label in the other two splits. The group is 2 * label + background.
    """
    generator = torch.Generator().manual_seed(seed)
    train, test = load_images(train=True), load_images(train=False)
    order = torch.randperm(len(train[0]), generator=generator)
    plans = [
        (train, order[: sizes[0]], AGREEMENT),
        (train, order[-sizes[1] :], 0.5),
        (test, torch.randperm(len(test[0]), generator=generator)[: sizes[2]], 0.5),
    ]
    splits = []
    for (images, classes), rows, agreement in plans:
        labels = (classes[rows] >= 5).long()
        background = torch.where(torch.rand(len(rows), generator=generator) < agreement, labels, 1 - labels)
        splits.append(Split(_painted(images[rows], background), labels, 2 * labels + background))
    return splits


def spurious_features(count: int = 24000) -> Split:
    """The features of `count` images of that task, with the background independent of the label."""
    pool = spurious_pool(slice(count), agreement=0.5)
    name = f"spurious-{BACKBONE}-{RESOLUTION}px-{count}"
    return pool._replace(inputs=cached(name, lambda: embed(pretrained(), pool.inputs)))


def fine_tuned_features(trained_on: int = 3000, count: int = 10000) -> tuple[Split, Split]:
    """Features from a network that was fine-tuned on that task: those of its training images, and of `count` others."""
    seen, others = spurious_pool(slice(-trained_on, None), AGREEMENT), spurious_pool(slice(count), agreement=0.5)
    name = f"fine-tuned-{BACKBONE}-{FINE_TUNING_RESOLUTION}px-{FINE_TUNING_EPOCHS}epochs-{trained_on}-{count}"
    images = torch.cat([seen.inputs, others.inputs])
    features = cached(name, lambda: embed(_fine_tuned(seen), images, FINE_TUNING_RESOLUTION))
    return seen._replace(inputs=features[:trained_on]), others._replace(inputs=features[trained_on:])


def spurious_pool(rows: slice, agreement: float) -> Split:
    images, classes = (tensor[rows] for tensor in load_images(train=True))
    labels = (classes >= 5).long()
    agrees = torch.rand(len(labels), generator=torch.Generator().manual_seed(0)) < agreement
    background = torch.where(agrees, labels, 1 - labels)
    return Split(_painted(images, background), labels, 2 * labels + background)


def _painted(images: torch.Tensor, background: torch.Tensor) -> torch.Tensor:
    grey = images[:, None] / 255
    return grey + (1 - grey) * BACKGROUNDS[background, :, None, None]


def _read_idx(path: Path, header: int) -> torch.Tensor:
    return torch.tensor(np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header))


def pretrained() -> nn.Module:
    import timm

    return timm.create_model(BACKBONE, pretrained=True, num_classes=0).to(memory_format=torch.channels_last)


def prepared(model: nn.Module, images: torch.Tensor, resolution: int) -> torch.Tensor:
    mean, std = (torch.tensor(model.pretrained_cfg[key])[:, None, None] for key in ("mean", "std"))
    resized = F.interpolate((images - mean) / std, resolution, mode="bilinear")
    return resized.contiguous(memory_format=torch.channels_last)


def _fine_tuned(train: Split) -> nn.Module:
    """Plain training of every layer, with AdamW on a one-cycle schedule."""
    torch.manual_seed(0)
    model, head = pretrained().train(), nn.Linear(512, 2)
    batches = [rows for _ in range(FINE_TUNING_EPOCHS) for rows in torch.randperm(len(train.inputs)).split(100)]
    optimizer = torch.optim.AdamW([*model.parameters(), *head.parameters()], fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, total_steps=len(batches))
    for rows in batches:
        optimizer.zero_grad()
        logits = head(model(prepared(model, train.inputs[rows], FINE_TUNING_RESOLUTION)))
        F.cross_entropy(logits, train.targets[rows]).backward()
        optimizer.step()
        schedule.step()
    return model


@torch.no_grad()
def embed(model: nn.Module, images: torch.Tensor, resolution: int = RESOLUTION) -> torch.Tensor:
    model.eval()
    return torch.cat([model(prepared(model, batch, resolution)) for batch in images.split(128)])
