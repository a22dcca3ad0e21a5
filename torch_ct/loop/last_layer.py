"""Give the trained network its final head, from as many rows as a certificate can be about."""

import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from torch import Tensor

from torch_ct.heads.refit import refit_head
from torch_ct.heads.result import HeadFit
from torch_ct.loop.survey import Survey, digests_of
from torch_ct.loop.task import Task
from torch_ct.networks.head import Head
from torch_ct.problem.warn import warn
from torch_ct.rows.batches import Batch, as_labels, named_groups, with_arrays
from torch_ct.rows.tables import select_columns
from torch_ct.tuning.splits import ScoredFrom

Rows = Literal["training and validation", "validation", "one draw of validation"]

_MOST_FEATURES = 2**28  # numbers, or a gigabyte in float32


class LastLayer(NamedTuple):
    """The network's final head, with the rows and the anchor that its certificate is about."""

    fit: HeadFit
    rows: Rows
    anchor: dict[str, Tensor] | None


def fits_in_memory(rows: int, head: Head) -> bool:
    return rows * head.read().weight.shape[1] <= _MOST_FEATURES


def fit_last_layer(
    task: Task, head: Head, training: Survey, validation: Survey, is_untrained: bool, **options: Any
) -> LastLayer:
    """Tune and certify the model's head. Training rows are held out only if the network `is_untrained`. A collective.

    The training rows take part if their loader gives the same ones at every pass. Otherwise nobody could check a
    certificate about them. What they taught is then kept by a ridge that pulls toward the trained head.
    """
    options, trained = options | task.options | {"tune": True}, head.read()
    is_random = validation.digests is not None and validation.examples_again() is None
    may_join = fits_in_memory(training.rows + validation.rows, head) and not validation.is_mostly_in(training)
    if may_join and not is_random and (examples := training.examples_again()) is not None:
        both = OneAfterAnother([training, validation], task)
        folds: Any = None if is_untrained else ScoredFrom(examples)  # a form that is not public
        try:
            fit = refit_head(task.model, both, folds=folds, **options)
            if both.gave_the_surveyed_rows():
                return LastLayer(fit, "training and validation", None)
            cause = "a loader gave other rows than before, as under a rare augmentation."
        except ValueError as error:
            cause = str(error)
        with head.writing(trained, keep=True):
            warn(f"the last layer is fitted to the validation rows alone. With the training rows, {cause}")
    alone = OneAfterAnother([validation], task)
    fit = refit_head(task.model, alone, anchor=True, **options)
    if alone.gave_the_surveyed_rows() and not is_random:
        return LastLayer(fit, "validation", trained.state_dict())
    warn(
        "validation gives other rows at each pass, so the certificate is about one draw of them, which you cannot "
        "check. Turn off its augmentation."
    )
    return LastLayer(fit, "one draw of validation", trained.state_dict())


class OneAfterAnother:
    """A loader of the batches of several surveyed ones. It ends after the batch that passes the `most` examples."""

    def __init__(self, surveys: list[Survey], task: Task, most: float = math.inf) -> None:
        self._surveys, self._columns, self._most = surveys, task.validation.group_names, most
        self._digests: list[list[np.ndarray | None]] = [[] for _ in surveys]

    def __iter__(self) -> Iterator[Batch]:
        examples = 0
        for survey, digests in zip(self._surveys, self._digests, strict=True):
            assert survey.batches is not None
            digests.clear()
            for batch in map(with_arrays, survey.batches):
                if survey.digests is not None:
                    digests.append(digests_of(batch))
                groups = named_groups(batch.groups, survey.batches.group_names)
                yield Batch(batch.inputs, as_labels(batch.targets), select_columns(groups, self._columns, "groups"))
                if (examples := examples + len(batch.targets)) > self._most:
                    return

    def gave_the_surveyed_rows(self) -> bool:
        """False if the last pass is known to have had other rows than the surveys. A collective."""
        pairs = zip(self._surveys, self._digests, strict=True)
        return all(survey.digests is None or survey.has_exactly(digests) for survey, digests in pairs)
