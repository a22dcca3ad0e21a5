"""Which rows train each head of a search, and which it scores. No head has seen a row that it scores, or a copy."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import torch.distributed as dist
from scipy.linalg import orth
from scipy.special import chdtrc

from torch_ct.problem.warn import warn
from torch_ct.rows.data import HeadData
from torch_ct.rows.labels import encode, in_order, positions_in
from torch_ct.tuning.copies import fingerprints, originals
from torch_ct.tuning.splits import DEFAULT_FOLDS, ScoredFrom, is_splitter, split

_MOST_IDS = 10  # more ids than this are dealt into the default folds
_STRAY_COPIES = 0.01  # so large a share of duplicates is in many a clean table
_NOTABLE_ROWS = 5  # a smaller class may lie in one fold by chance, and stands for the classes that new rows bring
_FALSE_ALARM = 1e-3  # the share of random splits that are taken for splits by patient, place or period
_OUTLIER = 3  # in standard deviations; further out, a few rows would set their fold apart


@dataclass(frozen=True)
class Folds:
    """The split of the rows into those that train each head and those that score it.

    The arrays have an entry for each row of this rank's data. Their labels hold across the ranks.

    Attributes:
        order: The rows that `ids` and `training` list: those of the data's table, unless it is replaced.
        scorers: The head that scores the row, or -1 for none.
        trains: Heads x rows: whether the head is fitted on the row.
        copies: Rows with one entry are one observation. None if there are no copies.
        sets: Rows with one entry belong together, as a patient's or an example's do.
        sets_are_real: False if they are only the test sets of splits that look random.
    """

    order: np.ndarray
    scorers: np.ndarray
    trains: np.ndarray
    copies: np.ndarray | None = None
    sets: np.ndarray | None = None
    sets_are_real: bool = True

    @property
    def ids(self) -> np.ndarray:
        return self.scorers[self.order]

    def training(self) -> np.ndarray:
        return self.trains[:, self.order]

    @classmethod
    def none(cls, data: HeadData) -> "Folds":
        """For one head, which is trained on all these rows and scored on none."""
        scorers = np.full(data.members.length, -1, dtype=np.int32)
        return cls(data.losses.table.rows, scorers, scorers[None] < 0)

    @classmethod
    def validating(cls, data: HeadData, validation: HeadData) -> "Folds":
        """The rows of `validation`, for a head that is trained on `data`. A collective."""
        seen, pool = _Pool(data), _Pool(validation)
        examples = np.concatenate([seen.examples, pool.examples + len(seen.examples)])
        both = originals(np.concatenate([seen.prints, pool.prints]), examples)
        copies = both[len(seen.prints) :]
        leaked = np.isin(copies, both[: len(seen.prints)])
        if leaked.all():
            warn("every validation row is a copy of a training row, so held_out and its intervals are too high.")
        elif leaked.mean() > _STRAY_COPIES:
            warn(f"{leaked.sum()} of {len(leaked)} validation rows are copies of training rows, and are not scored.")
        scorers = np.where(leaked & ~leaked.all(), -1, 0)
        return pool.folds(scorers, np.zeros((1, len(scorers)), dtype=bool), copies, pool.token_sets)

    @classmethod
    def deal(cls, data: HeadData, folds: Any) -> "Folds":
        """`folds` is what `parse_folds` gives. Copies follow their original, whatever it says of them. A collective."""
        pool = _Pool(data)
        original = originals(pool.prints, pool.examples)
        if is_splitter(folds):
            scorers, trains = _from_splits(pool, folds, original)
            sets = None if pool.token_sets is None else pool.token_sets[original]
        else:
            scorers, sets = _dealt(pool, folds, original)
            trains = scorers != np.arange(max(scorers.max() + 1, 2))[:, None]
        scorers = _without_unseen_classes(pool, scorers, trains)
        if sets is None and is_splitter(folds):
            real = _differ_beyond_chance(pool, scorers + 1, original)
            if real and len(trains) == 1:
                warn(
                    "the one split in folds tests rows that differ from the others beyond chance, as other patients' "
                    "or periods' do. The intervals take them as independent rows, and will be too narrow if they are "
                    "not. Pass each row's patient or period as folds=ids, or give several splits."
                )
            return replace(pool.folds(scorers, trains, original, scorers + 1), sets_are_real=real and len(trains) > 1)
        return pool.folds(scorers, trains, original, sets)


class _Pool:
    """The rows of all ranks that are in a group and have a weight, end to end. Its methods are collectives."""

    def __init__(self, data: HeadData) -> None:
        own, _ = data.features.examples()
        members, ranks = data.members.only(data.row_weights > 0), data.ranks
        self.data, (self.rows, places) = data, np.unique(members.rows, return_inverse=True)
        lengths = ranks.gather(len(self.rows))
        self._start = sum(lengths[: dist.get_rank(ranks.group)]) if ranks.size > 1 else 0
        self.prints = self.join(
            ranks.together(lambda: fingerprints(data.features, data.targets, data.used, own))[self.rows]
        )
        self.examples = self.join(np.unique(own[self.rows], return_inverse=True)[1] + self._start)
        self.token_sets = self.examples if np.bincount(self.examples).max() > 1 else None
        self.members, self.groups = self.join(places + self._start), self.join(members.codes)
        self.classes = None if data.targets.codes is None else self.join(data.targets.codes[self.rows])

    def join(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self.data.ranks.gather(values))

    def folds(self, scorers: np.ndarray, trains: np.ndarray, copies: np.ndarray, sets: np.ndarray | None) -> Folds:
        """This rank's part."""
        return Folds(
            self.data.losses.table.rows,
            self._own(scorers.astype(np.int32), -1),
            self._own(trains, False),
            self._own(copies, 0) if np.bincount(copies).max() > 1 else None,
            None if sets is None else self._own(sets, 0),
        )

    def _own(self, values: np.ndarray, elsewhere: int) -> np.ndarray:
        own = np.full((*values.shape[:-1], self.data.members.length), elsewhere, dtype=values.dtype)
        own[..., self.rows] = values[..., self._start : self._start + len(self.rows)]
        return own


def _from_splits(pool: _Pool, splitter: Any, original: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row is scored once, by the first split that tests it. A split that is left with no row to score is dropped."""
    ranks = pool.data.ranks
    parts = ranks.gather(ranks.together(lambda: split(pool.data, splitter)[pool.rows]))
    if len({part.shape[1] for part in parts}) > 1:
        raise ValueError("folds must give every rank the same number of splits, each of that rank's own rows")
    trains, tests = np.concatenate(parts)[original].T
    if not tests.any():
        raise ValueError("folds tests no row")
    kept = np.unique(tests.argmax(0)[tests.any(0)])
    if (empty := kept[~trains[kept].any(1)]).size:
        raise ValueError(f"split {empty[0]} of folds has no row to train on")
    return np.where(tests.any(0), tests[kept].argmax(0), -1), trains[kept]


def _differ_beyond_chance(pool: _Pool, sets: np.ndarray, original: np.ndarray) -> bool:
    """Whether the sets' mean features, within each group and class, are further apart than those of random sets."""
    strata, rows = np.zeros(len(sets), dtype=np.int64), np.unique(original)
    strata[pool.members] = pool.groups
    if pool.classes is not None:
        strata = strata * (pool.classes.max() + 1) + pool.classes
    strata, sets = (np.unique(labels[rows], return_inverse=True)[1] for labels in (strata, sets))
    centered = [
        column - (np.bincount(strata, column) / np.bincount(strata))[strata] for column in pool.prints[rows, :4].T
    ]
    white = orth(np.transpose(centered)).T * np.sqrt(len(rows) - strata.max() - 1)
    white = white.clip(-_OUTLIER, _OUTLIER)
    between = sum((np.bincount(sets, column - column.mean()) ** 2 / np.bincount(sets)).sum() for column in white)
    return bool(chdtrc(max(len(white) * sets.max(), 1), between) < _FALSE_ALARM)


def _dealt(pool: _Pool, folds: Any, original: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's fold and set, from a count or from ids."""
    data, is_scored = pool.data, np.ones(len(original), dtype=bool)
    if isinstance(folds, ScoredFrom):
        is_late, folds = pool.join(data.features.examples()[0][pool.rows] >= folds.first), DEFAULT_FOLDS
        is_scored = is_late[original] if is_late[original].any() else is_scored  # a copy of an early row is not new
    if isinstance(folds, Integral):
        count, sets = int(folds), None if pool.token_sets is None else pool.token_sets[original]
        if count > (examples := len(np.unique(pool.examples))):
            raise ValueError(f"tune=True cannot deal {examples} examples into {count} folds; pass fewer as folds=")
        units = np.unique(pool.examples[original], return_inverse=True)[1]
    else:
        own, codes = data.ranks.together(lambda: encode(data.per_row(folds, "folds"), "folds", pool.rows))
        names = in_order(name for found in data.ranks.gather(own) for name in found)
        if len(names) < 2:
            raise ValueError("folds gives every row the same id, so that none can be held out")
        units = sets = np.unique(pool.join(positions_in(own, names)[codes])[original], return_inverse=True)[1]
        if units.max() < _MOST_IDS:
            return units, sets
        count = DEFAULT_FOLDS
    # Units are ordered by their smallest group, then by class, then at random, and dealt out in turn.
    keys = np.bincount(pool.groups).argsort(kind="stable").argsort()[pool.groups]
    if pool.classes is not None:
        keys = keys * (pool.classes.max() + 1) + pool.classes[pool.members]
    strata = np.full(units.max() + 1, np.iinfo(np.int64).max)
    np.minimum.at(strata, units[pool.members], keys)
    strata[units[~is_scored]] = -1
    dealt = np.lexsort((np.random.default_rng(0).random(len(strata)), strata)).argsort()[units] % count
    return np.where(is_scored, dealt, -1), sets


def _without_unseen_classes(pool: _Pool, scorers: np.ndarray, trains: np.ndarray) -> np.ndarray:
    """A head cannot predict a class that it has never seen, but the final head will have. Groups are only named."""
    data, advice = pool.data, "Choose folds that spread each over several, such as folds=ids for patients' ids."
    if pool.classes is not None and data.targets.classes is not None:
        unseen = _unseen(pool.classes, scorers, trains)
        if unseen.any():
            names = [data.targets.classes[i] for i in np.unique(pool.classes[unseen])[:20]]
            scorers = np.where(unseen, -1, scorers) if (scorers[~unseen] >= 0).any() else scorers
            warn(f"the classes {names} lie in one fold, so that their rows there cannot be scored. {advice}")
    if (unseen := _unseen(pool.groups, scorers[pool.members], trains[:, pool.members])).any():
        warn(
            f"the groups {[data.names[i] for i in np.unique(pool.groups[unseen])[:20]]} lie in one fold, so that "
            f"held_out and its interval are those of a head that has never seen the group. {advice}"
        )
    return scorers


def _unseen(labels: np.ndarray, scorers: np.ndarray, trains: np.ndarray) -> np.ndarray:
    """The scored rows whose head is trained on no row with their label."""
    sizes = np.bincount(labels)
    seen = np.array([np.bincount(labels, rows, len(sizes)) > 0 for rows in trains])
    return (scorers >= 0) & ~seen[scorers, labels] & (sizes[labels] >= _NOTABLE_ROWS)
