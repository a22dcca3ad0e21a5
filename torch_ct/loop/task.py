"""What the network is trained to do: how its outputs and the labels are read, settled once on the validation rows."""

import warnings
from collections.abc import Hashable, Iterable
from contextlib import closing
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_ct.driver.ranks import Ranks
from torch_ct.heads.network import Network
from torch_ct.kernels.row_losses import CrossEntropy, CustomLoss
from torch_ct.loop.balance import looked_up
from torch_ct.networks.calling import device_of, observing, run_model, sentences_in, tokenized
from torch_ct.networks.outputs import Outputs
from torch_ct.networks.task import Loss
from torch_ct.problem.flags import ordinary_torch
from torch_ct.rows.batches import Batch, Batches, NoRowsError, Unpack, named_groups, read_arrays
from torch_ct.rows.labels import warn_of_groups
from torch_ct.rows.nested import to_device
from torch_ct.rows.options import LossOptions, is_regression
from torch_ct.rows.reading import Labels
from torch_ct.rows.tables import concatenate, select_columns
from torch_ct.rows.tokens import LabelledRows


class Task:
    """What the network is trained to do: its loss, its classes, and how its outputs are read.

    The loss and the classes stay as they are found here, so that every epoch is read alike. A collective.

    Attributes:
        options: The arguments that make `refit_head` and `evaluate` read the model in this way, but for `unpack`.
        network: The model as those two see it.
        sizes: Each validation group's number of rows, over all ranks.
    """

    def __init__(
        self,
        model: nn.Module,
        validation: Iterable[Any],
        head: Any,
        loss: Loss | None,
        classes: Any,
        ignore_index: int | None,
        unpack: Unpack | None,
        ranks: Ranks,
    ) -> None:
        self.model, self.ranks, self.unpack, self.has_head = model, ranks, unpack, head is not False
        network = Network(
            model, None if isinstance(head, bool) else head, loss, classes, ignore_index, unpack, ranks, True
        )
        self.validation, self._outputs = (
            network.batches(validation),
            Outputs(network.model, network.head_name, is_regression(loss)),
        )
        with observing(network.model, eagerly=True):
            sample, targets, groups = ranks.together(lambda: self._read_validation(network, loss))
        width, ignored = sample.shape[1], network.ignore_index
        own_loss, classes = network.loss_and_classes(width, self._outputs.link, Batch(None, targets, groups))
        with warnings.catch_warnings(action="ignore"):  # an untrained model's small logits may look like probabilities
            self._outputs.settle(sample, own_loss)
        given = LossOptions(own_loss, classes, bias=True, ignore_index=ignored, num_outputs=width)
        with ordinary_torch(torch.device("cpu")):
            named = named_groups(groups, self.validation.group_names)
            labels = Labels(targets, named, (len(targets),), given, ranks, torch.device("cpu"))
        members = labels.members
        warn_of_groups(members.labels, ranks.sum_array(labels.ungrouped))
        sizes = ranks.sum_array(np.bincount(members.codes, minlength=len(members.labels)))
        self.sizes: dict[Hashable, int] = dict(zip(members.labels, sizes.tolist(), strict=True))
        self._groups = {name: place for place, name in enumerate(members.labels)}
        self._codes: dict[Hashable, int] = {}  # of the class labels that `losses` has met
        self._reading = given.for_new_rows(labels.targets.classes, width)
        loss, classes = own_loss if loss is None else loss, self._reading.classes
        self.network = Network(model, network.head_name, loss, classes, ignore_index, unpack, ranks, refits=True)
        self.options = {
            "head": network.head_name, "loss": loss, "classes": classes, "ignore_index": ignore_index,
            "process_group": ranks.group,
        }  # fmt: skip

    def read_labels(self, batch: Batch, batches: Batches) -> tuple[LabelledRows, Any, Labels]:
        """For a batch from `read_arrays`: its labelled rows, their groups in the validation's form, and both read."""
        rows = self._layout.rows(*batch)
        groups = select_columns(named_groups(rows.groups, batches.group_names), self.validation.group_names, "groups")
        with torch.inference_mode(False):
            shape, cpu = (len(rows.examples),), torch.device("cpu")
            return rows, groups, Labels(rows.targets, groups, shape, self._reading, Ranks(), cpu)

    def losses(self, batch: Batch, batches: Batches) -> tuple[Tensor, Any]:
        """Run the model as it is on a batch from `read_arrays`. Return each labelled row's loss, and their groups."""
        model, inputs, device = self.network.model, batch.inputs, device_of(self.model)
        if (sentences := sentences_in(model, inputs)) is not None:
            inputs = tokenized(model, sentences)
        returned = run_model(self.model, to_device(inputs, device))
        logits = self._outputs.logits_in(returned, len(batch.targets))
        codes = looked_up(batch.targets, self._codes)
        if codes is not None and logits.ndim == 2 and looked_up(batch.groups, self._groups) is not None:
            return F.cross_entropy(_at_least_float32(logits), codes.to(logits.device), reduction="none"), batch.groups
        rows, groups, labels = self.read_labels(batch, batches)
        logits, values = _at_least_float32(rows.select(logits)), labels.targets.values
        if labels.used is not None:
            logits, values = logits[torch.from_numpy(labels.used).to(logits.device)], values[labels.used]
            groups = named_groups(rows.groups[labels.used], batches.group_names)
        if not len(logits):
            return logits.sum(1), groups
        values = (values.to(logits.dtype) if values.is_floating_point() else values).to(logits.device)
        loss = labels.targets.loss
        if isinstance(loss, CrossEntropy):  # torch's own kernel, so that `fit` rounds as the user's loop would
            if batch.targets.ndim == 1 and labels.targets.codes is not None and len(values) == len(batch.targets):
                self._codes.update(zip(batch.targets.tolist(), labels.targets.values.tolist(), strict=True))
            return F.cross_entropy(logits, values, reduction="none"), groups
        return (loss.own.as_written if isinstance(loss, CustomLoss) else loss.definition)(logits, values), groups

    def _read_validation(self, network: Network, loss: Loss | None) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """The outputs for the first batch's rows, and the targets and groups of all rows."""
        with closing(read_arrays(self.validation, "validation")) as stream:
            if (first := next(stream, None)) is None:
                raise NoRowsError("validation gave no rows. Each rank needs some.")
            logits = self._outputs.read(first)
            ignored = None if is_regression(loss) else network.ignore_index
            shape = tuple(logits.shape[1:])
            self._layout = network.layout(first, self.validation, shape, self._outputs.class_axis, ignored)
            parts = [self._layout.rows(*first), *(self._layout.rows(*batch) for batch in stream)]
        sample = parts[0].select(logits).cpu().double()
        return sample, concatenate([part.targets for part in parts]), concatenate([part.groups for part in parts])


def _at_least_float32(logits: Tensor) -> Tensor:
    return logits.to(torch.promote_types(logits.dtype, torch.float32))
