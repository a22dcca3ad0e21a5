"""Give the trained network its final head, from as many rows as a certificate can be about."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from torch import Tensor

from torch_ct.heads.refit import refit_head
from torch_ct.heads.result import HeadFit
from torch_ct.loop.survey import Survey
from torch_ct.loop.task import Task
from torch_ct.networks.head import Head
from torch_ct.problem.warn import warn
from torch_ct.rows.batches import Batch, Batches, named_groups
from torch_ct.rows.tables import select_columns
from torch_ct.tuning.splits import ScoredFrom

Rows = Literal["training and validation", "validation", "one draw of validation"]

_MOST_FEATURES = 2**28  # numbers, or a gigabyte in float32


class LastLayer(NamedTuple):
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
    assert validation.batches is not None
    options, trained = options | task.options | {"tune": True}, head.read()
    is_random = validation.digests is not None and validation.examples_again() is None
    if is_random:
        warn(
            "validation gives other rows at each pass, so the certificate is about one draw of them, which you cannot "
            "check. Turn off its augmentation."
        )
    may_join = fits_in_memory(training.rows + validation.rows, head) and not validation.is_mostly_in(training)
    if may_join and not is_random and (examples := training.examples_again()) is not None:
        assert training.batches is not None
        both = OneAfterAnother([training.batches, validation.batches], task.validation.group_names)
        folds: Any = None if is_untrained else ScoredFrom(examples)  # a form that is not public
        try:
            fit = refit_head(task.model, both, folds=folds, **options)
            return LastLayer(fit, "training and validation", None)
        except ValueError as error:
            warn(f"the last layer is fitted to the validation rows alone. With the training rows, {error}")
    anchor = trained.state_dict()
    fit = refit_head(task.model, validation.batches.loader, anchor=True, unpack=task.unpack, **options)
    return LastLayer(fit, "one draw of validation" if is_random else "validation", anchor)


@dataclass(frozen=True)
class OneAfterAnother:
    """A loader of the batches of several, whose groups have these `columns` if they come as a table.

    It ends after the batch that passes the `most` examples.
    """

    parts: list[Batches]
    columns: list[Any] | None
    most: float = math.inf

    def __iter__(self) -> Iterator[Batch]:
        examples = 0
        for batches in self.parts:
            for inputs, targets, groups in batches:
                named = named_groups(groups, batches.group_names) if isinstance(groups, np.ndarray) else groups
                yield Batch(inputs, targets, select_columns(named, self.columns, "groups"))
                if (examples := examples + len(targets)) > self.most:
                    return
