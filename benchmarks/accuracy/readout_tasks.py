"""Pretrained backbones, and tasks in the form of their raw inputs. No task has photographs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.fashion import Split, load_images, spurious_images
from benchmarks.newsgroups import load_posts
from benchmarks.sentences import subject_and_body

POOL_ROWS, TEST_ROWS = 3000, 2000  # each seed draws its training rows from the pool
TOKENS = 32
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
IMAGENET_MEAN, IMAGENET_STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[:, :, None, None]


class OnImages(nn.Module):
    """Normalize and resize images, and run a network on them."""

    def __init__(self, network: nn.Module, resolution: int) -> None:
        super().__init__()
        self.network, self.resolution = network.to(memory_format=torch.channels_last), resolution

    def forward(self, images: Tensor) -> object:
        resized = F.interpolate((images - IMAGENET_MEAN) / IMAGENET_STD, self.resolution, mode="bilinear")
        return self.network(resized.to(next(self.parameters()).dtype, memory_format=torch.channels_last))


class Backbone(NamedTuple):
    """`arguments` turns a batch of a task's inputs into the network's. Fine-tuning tries each of `learning_rates`."""

    load: Callable[[], nn.Module]
    arguments: Callable[[Tensor], object]
    learning_rates: tuple[float, ...]
    tasks: tuple[str, ...]


def resnet() -> nn.Module:
    import timm

    return OnImages(timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0), 64)


def dino() -> nn.Module:
    from transformers import AutoModel

    return OnImages(AutoModel.from_pretrained("facebook/dinov2-small"), 56)


def minilm() -> nn.Module:
    from sentence_transformers import SentenceTransformer

    return SentenceTransformer(MINILM, device="cpu")


def with_mask(ids: Tensor) -> dict[str, Tensor]:
    return {"input_ids": ids, "attention_mask": (ids != 0).long()}


def backgrounds() -> tuple[Split, Split]:
    """Two classes of clothes. The background gives the class away in 95% of the pool, and not in the test rows."""
    pool, _, test = spurious_images(0, (POOL_ROWS, 1, TEST_ROWS))
    return pool, test


def clothes() -> tuple[Split, Split]:
    """The ten classes of Fashion-MNIST, which are also the groups."""

    def first(count: int, train: bool) -> Split:
        images, classes = (tensor[:count] for tensor in load_images(train))
        return Split(images[:, None].div(255).expand(-1, 3, -1, -1), classes, classes)

    return first(POOL_ROWS, train=True), first(TEST_ROWS, train=False)


def topics() -> tuple[Split, Split]:
    """The hierarchy that a post was sent to: comp, rec, sci or talk. The groups are their 17 newsgroups."""
    from transformers import AutoTokenizer

    posts, names, splits = load_posts()
    hierarchies = np.array([name.split(".")[0] for name in names])
    kept = np.flatnonzero(np.isin(hierarchies, ["comp", "rec", "sci", "talk"]))
    targets, groups = (torch.from_numpy(np.unique(x[kept], return_inverse=True)[1]) for x in (hierarchies, names))
    tokenizer = AutoTokenizer.from_pretrained(MINILM)

    def drawn(count: int, split: str) -> Split:
        rows = np.random.default_rng(0).permutation(np.flatnonzero(splits[kept] == split))[:count]
        texts = [subject_and_body(posts[row]) for row in kept[rows]]
        ids = tokenizer(texts, padding="max_length", truncation=True, max_length=TOKENS, return_tensors="pt")
        return Split(ids["input_ids"], targets[rows], groups[rows])

    return drawn(POOL_ROWS, "train"), drawn(TEST_ROWS, "test")


TASKS = {"backgrounds": backgrounds, "clothes": clothes, "topics": topics}
BACKBONES = {
    "resnet18": Backbone(resnet, lambda images: images, (1e-4, 5e-4), ("backgrounds", "clothes")),
    "dinov2-small": Backbone(dino, lambda images: images, (3e-6, 2e-5), ("backgrounds", "clothes")),
    "minilm": Backbone(minilm, with_mask, (2e-5, 1e-4), ("topics",)),
}
