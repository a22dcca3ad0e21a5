"""The tasks. Each takes a seed, which draws its rows and says which groups are rare.

The recipe of `GroupDROLoop` was fixed on the `DEVELOPMENT` tasks. The `RESERVED` ones were named at the same time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.model_selection import train_test_split
from torch import nn

from benchmarks import cifar, fashion, sentences
from benchmarks.accuracy import tasks as heads
from benchmarks.accuracy.tasks import by_group, long_tail, pool_of, take
from benchmarks.fashion import Split
from benchmarks.loop import models
from benchmarks.newsgroups import load_posts

VALIDATION_SHARE = 0.2
WORDS = 4000


@dataclass(frozen=True)
class Task:
    """Every method trains `network()` on the same rows, with AdamW at this peak rate on a one-cycle schedule."""

    train: Split
    validation: Split
    test: Split
    network: Callable[[], nn.Module]
    epochs: int = 10
    batch: int = 64
    rate: float = 3e-3


def _task(rows: heads.Task, seed: int, network: Callable[[], nn.Module], **training: float) -> Task:
    """A fifth of each group's rows are for validation."""
    positions = np.arange(len(rows.train.groups))
    parts = train_test_split(positions, test_size=VALIDATION_SHARE, stratify=rows.train.groups, random_state=seed)
    return Task(*(take(rows.train, part) for part in parts), rows.test, network, **training)


@cache
def _grey_images() -> tuple[torch.Tensor, torch.Tensor]:
    images, classes = fashion.load_images(train=True)
    return images[:24_000, None] / 255, classes[:24_000]


_posts, _photographs = cache(load_posts), cache(cifar.photographs)


def backgrounds(seed: int) -> Task:
    rows = by_group(fashion.spurious_pool(slice(24_000), 0.5), seed, [2350, 150, 150, 2350], tested=1000)
    return _task(rows, seed, partial(models.cnn, 3, 2))


def fashion_long_tail(seed: int) -> Task:
    images, classes = _grey_images()
    rows = by_group(pool_of(images, classes, classes), seed, long_tail(seed, 10, 1400, 70), tested=500)
    return _task(rows, seed, partial(models.cnn, 1, 10))


def fashion_rare_subclasses(seed: int) -> Task:
    images, classes = _grey_images()
    counts = np.random.default_rng(seed).permutation([700] * 7 + [70] * 3)
    rows = by_group(pool_of(images, classes >= 5, classes), seed, counts, tested=500)
    return _task(rows, seed, partial(models.cnn, 1, 2))


def _table(rows: heads.Task, seed: int) -> Task:
    """Columns that are not 0 or 1 are standardized."""
    inputs = rows.train.inputs
    measured = (inputs != inputs.square()).any(0)
    mean, deviation = inputs.mean(0) * measured, torch.where(measured, inputs.std(0), 1)
    train, test = (split._replace(inputs=(split.inputs - mean) / deviation) for split in (rows.train, rows.test))
    return _task(heads.Task(train, test), seed, partial(models.mlp, inputs.shape[1], 2))


def adult(seed: int) -> Task:
    return _table(heads.adult_sex_by_label(seed), seed)


def acs(seed: int) -> Task:
    return _table(heads.acs_race_by_label(seed), seed)


def newsgroups_long_tail(seed: int) -> Task:
    """TF-IDF of the most frequent words of the training and validation posts."""
    posts, names, _ = _posts()
    rows = by_group(pool_of(np.arange(len(posts)), names, names), seed, long_tail(seed, 20, 500, 60), tested=120)
    texts = [[posts[int(row)] for row in split.inputs] for split in (rows.train, rows.test)]
    words = TfidfVectorizer(max_features=WORDS, sublinear_tf=True, stop_words="english", dtype=np.float32).fit(texts[0])
    train, test = (torch.from_numpy(words.transform(part).toarray()) for part in texts)
    rows = heads.Task(rows.train._replace(inputs=train), rows.test._replace(inputs=test))
    return _task(rows, seed, partial(models.mlp, WORDS, 20))


def photographs_long_tail(seed: int) -> Task:
    """Five of CIFAR-100's coarse classes, which the seed chooses."""
    images, coarse, _ = _photographs()
    kept = np.isin(coarse, np.random.default_rng(seed).choice(np.unique(coarse), 5, replace=False))
    rows = by_group(pool_of(images[kept], coarse[kept], coarse[kept]), seed, long_tail(seed, 5, 400, 60), tested=200)
    return _task(rows, seed, partial(models.ResNet, 5), epochs=4, batch=48, rate=1e-3)


def newsgroups_rare_subclasses(seed: int) -> Task:
    """The classes are comp and sci. The groups are their nine newsgroups, and the seed makes three of them rare."""
    from transformers import AutoTokenizer

    posts, names, _ = _posts()
    topics = np.array([name.split(".")[0] for name in names])
    kept = np.flatnonzero(np.isin(topics, ["comp", "sci"]))
    counts = np.random.default_rng(seed).permutation([100] * 6 + [50] * 3)
    rows = by_group(pool_of(kept, topics[kept], names[kept]), seed, counts, tested=100)
    tokenizer = AutoTokenizer.from_pretrained(f"sentence-transformers/{sentences.ENGLISH}")

    def tokenized(split: Split) -> Split:
        texts = [sentences.subject_and_body(posts[int(row)]) for row in split.inputs]
        tokens = tokenizer(texts, padding="max_length", truncation=True, max_length=24, return_tensors="pt")
        return split._replace(inputs=tokens["input_ids"])

    rows = heads.Task(tokenized(rows.train), tokenized(rows.test))
    return _task(rows, seed, partial(models.Encoder, 2), epochs=4, batch=32, rate=1e-4)


DEVELOPMENT: dict[str, Callable[[int], Task]] = {
    "CNN: backgrounds": backgrounds,
    "CNN: Fashion, long tail": fashion_long_tail,
    "MLP: Adult, sex × label": adult,
    "ResNet-18: CIFAR, long tail": photographs_long_tail,
}
RESERVED: dict[str, Callable[[int], Task]] = {
    "CNN: Fashion, rare subclasses": fashion_rare_subclasses,
    "MLP: ACS, race × label": acs,
    "MLP: Newsgroups, long tail": newsgroups_long_tail,
    "MiniLM: Newsgroups, rare subclasses": newsgroups_rare_subclasses,
}
