"""Fashion-MNIST (Zalando SE, MIT licence), plain or on a spurious background, and its ResNet-18 features."""

import gzip
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from benchmarks.feature_cache import FOLDER, cached

BACKBONE = "resnet18.a1_in1k"
RESOLUTION = 64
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
    return cached(f"fashion-{BACKBONE}-{RESOLUTION}px-{count}", lambda: _embed(grey)), labels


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
        grey = images[rows, None] / 255
        splits.append(
            Split(grey + (1 - grey) * BACKGROUNDS[background, :, None, None], labels, 2 * labels + background)
        )
    return splits


def spurious_features(seed: int, sizes: tuple[int, int, int]) -> list[Split]:
    """`spurious_images`, with each image replaced by its features."""
    splits = spurious_images(seed, sizes)
    name = f"spurious-{BACKBONE}-{RESOLUTION}px-{'-'.join(map(str, sizes))}-seed{seed}"
    features = cached(name, lambda: _embed(torch.cat([split.inputs for split in splits])))
    return [split._replace(inputs=part) for split, part in zip(splits, features.split(sizes), strict=True)]


def _read_idx(path: Path, header: int) -> torch.Tensor:
    return torch.tensor(np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header))


@torch.no_grad()
def _embed(images: torch.Tensor) -> torch.Tensor:
    import timm

    model = timm.create_model(BACKBONE, pretrained=True, num_classes=0).eval().to(memory_format=torch.channels_last)
    mean, std = (torch.tensor(model.pretrained_cfg[key])[:, None, None] for key in ("mean", "std"))
    batches = (F.interpolate((batch - mean) / std, RESOLUTION, mode="bilinear") for batch in images.split(64))
    return torch.cat([model(batch.contiguous(memory_format=torch.channels_last)) for batch in batches])
