"""The tasks. Each takes a seed, and draws its training and test rows from one pool of features.

The recipe behind `tune=True` was fixed on the `DEVELOPMENT` tasks. The `RESERVED` ones were named at the same time.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from benchmarks import fashion, sentences
from benchmarks.acs import load_acs
from benchmarks.fashion import Split
from examples.adult import load_adult

TEST_ROWS = 40_000  # at most


class Task(NamedTuple):
    """Training rows with the same entry in `units` are translations of one sentence, and must not be separated."""

    train: Split
    test: Split
    units: np.ndarray | None = None


def take(pool: Split, rows: np.ndarray) -> Split:
    return Split(*(column[torch.from_numpy(rows)] for column in pool))


def pool_of(features: np.ndarray | torch.Tensor, labels: np.ndarray, groups: np.ndarray) -> Split:
    codes = (torch.from_numpy(np.unique(column, return_inverse=True)[1]) for column in (labels, groups))
    return Split(torch.as_tensor(features).float(), *codes)


def _at_random(pool: Split, seed: int, count: int) -> Task:
    order = np.random.default_rng(seed).permutation(len(pool.groups))
    return Task(take(pool, order[:count]), take(pool, order[count : count + TEST_ROWS]))


def by_group(pool: Split, seed: int, counts: list[int] | np.ndarray, tested: int = TEST_ROWS) -> Task:
    """`counts[g]` training rows of group g, and up to `tested` others for the test."""
    random = np.random.default_rng(seed)
    members = [random.permutation(np.flatnonzero(pool.groups == group)) for group in range(len(counts))]
    train = np.concatenate([rows[:count] for rows, count in zip(members, counts, strict=True)])
    test = np.concatenate([rows[count : count + tested] for rows, count in zip(members, counts, strict=True)])
    return Task(take(pool, random.permutation(train)), take(pool, test))


def long_tail(seed: int, classes: int, most: int, fewest: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(np.geomspace(most, fewest, classes).round().astype(int))


_adult, _spurious, _fashion = cache(load_adult), cache(fashion.spurious_features), cache(fashion.resnet_features)
_posts, _sib = cache(sentences.newsgroup_features), cache(sentences.sib_features)


@cache
def _acs() -> tuple[torch.Tensor, np.ndarray, np.ndarray]:
    """The six races with the most rows. Categories with less than 0.3% of the rows are merged."""
    income = load_acs(min_frequency=0.003)
    kept = np.isin(income.race, np.argsort(np.bincount(income.race))[-6:])
    features = torch.from_numpy(income.features[kept].astype(np.float32).toarray())
    return features, income.labels[kept], income.race[kept]


def adult_sex_by_label(seed: int) -> Task:
    adult = _adult()
    return _at_random(pool_of(adult.features[:, :-1], adult.labels, adult.sex_by_label()), seed, 10_000)


def adult_sex_by_race(seed: int) -> Task:
    adult = _adult()
    return _at_random(pool_of(adult.features[:, :-1], adult.labels, adult.sex_by_race()), seed, 10_000)


def acs_race_by_label(seed: int) -> Task:
    features, labels, race = _acs()
    return _census(pool_of(features, labels, 2 * race + labels), seed)


def acs_race(seed: int) -> Task:
    return _census(pool_of(*_acs()), seed)


def _census(pool: Split, seed: int) -> Task:
    """20,000 rows in the population's proportions."""
    counts = (20_000 * pool.groups.bincount() / len(pool.groups)).round().long().numpy()
    return by_group(pool, seed, counts, tested=10_000)


def backgrounds(seed: int) -> Task:
    return by_group(_spurious(), seed, [3800, 200, 200, 3800], tested=2000)


def backgrounds_few_rows(seed: int) -> Task:
    return by_group(_spurious(), seed, [300] * 4, tested=4000)


def fine_tuned(seed: int) -> Task:
    """The network was fine-tuned on other images, of which 95% have the background of their label."""
    return by_group(fashion.fine_tuned_features()[1], seed, [400, 100, 100, 400])


def fashion_rare_subclasses(seed: int) -> Task:
    """Classes 0-4 against 5-9. The groups are the ten classes, and the seed makes three of them rare."""
    features, classes = _fashion()
    counts = np.random.default_rng(seed).permutation([700] * 7 + [50] * 3)
    return by_group(pool_of(features, classes >= 5, classes), seed, counts)


def fashion_long_tail(seed: int) -> Task:
    features, classes = _fashion()
    return by_group(pool_of(features, classes, classes), seed, long_tail(seed, 10, 1000, 30))


def newsgroups(seed: int) -> Task:
    """Twenty classes that are also the groups: 4,000 of the earlier posts, tested on all the later ones."""
    features, names, splits = _posts()
    pool, earlier = pool_of(features, names, names), np.flatnonzero(splits == "train")
    train = np.random.default_rng(seed).permutation(earlier)[:4000]
    return Task(take(pool, train), take(pool, np.flatnonzero(splits == "test")))


def newsgroups_long_tail(seed: int) -> Task:
    features, names, _ = _posts()
    return by_group(pool_of(features, names, names), seed, long_tail(seed, 20, 300, 30))


def newsgroups_rare_subclasses(seed: int) -> Task:
    """The classes are comp, rec, sci and talk. The groups are their 17 newsgroups, and the seed makes five rare."""
    features, names, _ = _posts()
    topics = np.array([name.split(".")[0] for name in names])
    kept = np.isin(topics, ["comp", "rec", "sci", "talk"])
    counts = np.random.default_rng(seed).permutation([250] * 12 + [40] * 5)
    return by_group(pool_of(features[kept], topics[kept], names[kept]), seed, counts)


def sib_languages(seed: int) -> Task:
    return _sentences(seed, "language")


def sib_topics(seed: int) -> Task:
    return _sentences(seed, "category")


def _sentences(seed: int, grouping: str) -> Task:
    """Seven topics. Half of the sentences, in all eight languages, are for training."""
    features, rows = _sib()
    pool, units = pool_of(features, rows.category, rows[grouping]), rows.index_id.to_numpy()
    chosen = np.isin(units, np.random.default_rng(seed).permutation(np.unique(units))[::2])
    return Task(take(pool, np.flatnonzero(chosen)), take(pool, np.flatnonzero(~chosen)), units[chosen])


DEVELOPMENT: dict[str, Callable[[int], Task]] = {
    "Adult, sex × label": adult_sex_by_label,
    "Adult, sex × race": adult_sex_by_race,
    "backgrounds": backgrounds,
    "backgrounds, few rows": backgrounds_few_rows,
    "Fashion, rare subclasses": fashion_rare_subclasses,
    "Newsgroups, long tail": newsgroups_long_tail,
    "SIB-200, languages": sib_languages,
}
RESERVED: dict[str, Callable[[int], Task]] = {
    "ACS, race × label": acs_race_by_label,
    "ACS, race": acs_race,
    "fine-tuned network": fine_tuned,
    "Fashion, long tail": fashion_long_tail,
    "Newsgroups": newsgroups,
    "Newsgroups, rare subclasses": newsgroups_rare_subclasses,
    "SIB-200, topics": sib_topics,
}
