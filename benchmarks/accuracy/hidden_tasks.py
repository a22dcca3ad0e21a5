"""Tasks whose groups are hidden from the fit. Each takes a seed, and keeps the true groups for scoring.

The recipes behind `infer_groups=True` were fixed on the `DEVELOPMENT` half. The `RESERVED` half was named at the same
time, before any experiment.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch

from benchmarks import cifar, fashion
from benchmarks.accuracy import tasks
from benchmarks.accuracy.tasks import Task, by_group, pool_of

WRONG_SHARE = 0.2
THINGS = [
    "food_containers", "household_electrical_devices", "household_furniture", "large_man_made_outdoor_things",
    "vehicles_1", "vehicles_2",
]  # fmt: skip
PLANTS_AND_SCENES = ["flowers", "fruit_and_vegetables", "large_natural_outdoor_scenes", "trees"]
ANIMALS = ["fish", "insects", "large_carnivores"]
GARMENTS = np.array([0, 1, 1, 0, 0, 2, 1, 2, 0, 2])  # three made-up classes, of which two share the tops

_photographs = cache(cifar.resnet_features)


def backgrounds(seed: int) -> Task:
    return by_group(tasks._spurious(), seed, [1900, 100, 100, 1900], tested=2000)


def fine_tuned(seed: int) -> Task:
    return by_group(fashion.fine_tuned_features()[1], seed, [900, 100, 100, 900])


def three_kinds_of_garment(seed: int) -> Task:
    features, classes = tasks._fashion()
    counts = np.random.default_rng(seed).permutation([400] * 7 + [50] * 3)
    return by_group(pool_of(features, GARMENTS[classes], classes), seed, counts)


def fashion_even_subclasses(seed: int) -> Task:
    features, classes = tasks._fashion()
    return by_group(pool_of(features, classes >= 5, classes), seed, [300] * 10)


def fine_in_coarse(names: list[str], rare_rows: int, seed: int) -> Task:
    """The classes are these coarse ones, and the groups their fine ones. The seed makes one of each five rare."""
    features, coarse, fine = _photographs()
    kept = np.isin(coarse, names)
    pool = pool_of(features[kept], coarse[kept], np.char.add(coarse, fine)[kept])
    random = np.random.default_rng(seed)
    return by_group(pool, seed, np.concatenate([random.permutation([130] * 4 + [rare_rows]) for _ in names]))


def made_or_grown(seed: int) -> Task:
    """Man-made things against all else. The groups are the 19 coarse classes, and the seed makes six rare."""
    features, coarse, _ = _photographs()
    counts = np.random.default_rng(seed).permutation([300] * 13 + [40] * 6)
    return by_group(pool_of(features, np.isin(coarse, THINGS), coarse), seed, counts)


def science_or_talk(seed: int) -> Task:
    """The groups are eight newsgroups, and the seed makes two rare."""
    features, names, _ = tasks._posts()
    science, talk = (np.char.startswith(names.astype(str), topic) for topic in ("sci", "talk"))
    kept, counts = science | talk, np.random.default_rng(seed).permutation([400] * 6 + [40] * 2)
    return by_group(pool_of(features[kept], science[kept], names[kept]), seed, counts)


def with_wrong_labels(draw: Callable[[int], Task], seed: int) -> Task:
    """A fifth of the training rows get another class at random. Their groups, and the test rows, stay true."""
    task, random = draw(seed), np.random.default_rng(seed + 1000)
    targets, classes = task.train.targets, int(task.train.targets.max()) + 1
    steps = random.integers(1, classes, len(targets)) * (random.random(len(targets)) < WRONG_SHARE)
    return task._replace(train=task.train._replace(targets=(targets + torch.from_numpy(steps)) % classes))


Tasks = dict[str, Callable[[int], Task]]
HIDDEN, EVEN, NOISY = "hidden groups", "no hidden shift", "20% wrong labels"
DEVELOPMENT: dict[str, Tasks] = {
    HIDDEN: {
        "backgrounds": backgrounds,
        "Fashion, rare subclasses": tasks.fashion_rare_subclasses,
        "Adult, sex × label": tasks.adult_sex_by_label,
        "Newsgroups, rare subclasses": tasks.newsgroups_rare_subclasses,
        "CIFAR, things": partial(fine_in_coarse, THINGS[:4], 30),
        "CIFAR, made or grown": made_or_grown,
    },
    EVEN: {
        "backgrounds, even": tasks.backgrounds_few_rows,
        "Fashion, even subclasses": fashion_even_subclasses,
        "Newsgroups, long tail": tasks.newsgroups_long_tail,
        "Adult, sex × race": tasks.adult_sex_by_race,
    },
    NOISY: {
        "backgrounds, noisy": partial(with_wrong_labels, backgrounds),
        "Fashion, even, noisy": partial(with_wrong_labels, fashion_even_subclasses),
        "Newsgroups, rare, noisy": partial(with_wrong_labels, tasks.newsgroups_rare_subclasses),
    },
}
RESERVED: dict[str, Tasks] = {
    HIDDEN: {
        "fine-tuned network": fine_tuned,
        "Fashion, three kinds": three_kinds_of_garment,
        "ACS, race × label": tasks.acs_race_by_label,
        "Newsgroups, science or talk": science_or_talk,
        "CIFAR, plants and scenes": partial(fine_in_coarse, PLANTS_AND_SCENES, 30),
        "CIFAR, animals": partial(fine_in_coarse, ANIMALS, 30),
    },
    EVEN: {
        "CIFAR, even": partial(fine_in_coarse, PLANTS_AND_SCENES, 130),
        "Fashion, long tail": tasks.fashion_long_tail,
        "SIB-200, languages": tasks.sib_languages,
    },
    NOISY: {
        "fine-tuned, noisy": partial(with_wrong_labels, fine_tuned),
        "CIFAR, even, noisy": partial(with_wrong_labels, partial(fine_in_coarse, PLANTS_AND_SCENES, 130)),
        "Fashion, long tail, noisy": partial(with_wrong_labels, tasks.fashion_long_tail),
    },
}
