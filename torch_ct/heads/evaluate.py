"""Score a model on each group of a loader's rows, with confidence intervals."""

from collections.abc import Generator, Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_ct.driver.ranks import Ranks
from torch_ct.heads.evaluation import Evaluation, Tally
from torch_ct.heads.network import Network
from torch_ct.networks.calling import SHAPE_ERRORS
from torch_ct.networks.note import noted_loss
from torch_ct.networks.outputs import Outputs
from torch_ct.networks.repeats import RepeatWatch, watched
from torch_ct.networks.task import Loss, warn_if_counted_from_one
from torch_ct.problem.arguments import Array
from torch_ct.problem.rates import check_confidence
from torch_ct.problem.repeats import NotRepeatableError
from torch_ct.problem.warn import warn
from torch_ct.rows.batches import Batch, Batches, NoRowsError, Unpack, named_groups, read_arrays
from torch_ct.rows.options import USUAL_IGNORE_INDEX, LossOptions, is_regression
from torch_ct.rows.reading import Labels
from torch_ct.rows.tables import concatenate

# Batches are scored together once they have this many outputs. That bounds the memory, and what kind the targets are
# is judged from many rows, whatever the batch size.
_CHUNK_VALUES = 2**20


class _Scored(NamedTuple):
    """Rows of one or more batches, on the CPU. Row i is part of the loader's `examples[i]`th example."""

    outputs: Tensor
    targets: np.ndarray
    groups: np.ndarray
    examples: np.ndarray


def evaluate(
    model: nn.Module,
    loader: Iterable[Any],
    confidence: float = 0.95,
    *,
    loss: Loss | None = None,
    quantile: float | None = None,
    classes: Array | None = None,
    head: nn.Module | str | None = None,
    ignore_index: int | None = USUAL_IGNORE_INDEX,
    unpack: Unpack | None = None,
    process_group: "dist.ProcessGroup | None" = None,
) -> Evaluation:
    """Each group's size, loss and accuracy, with intervals that hold for all groups' true accuracies at once.

    The intervals need examples that are drawn independently, and that no fit or choice of model has seen. The tokens,
    pixels or labels of one example need not be independent. The loader is read once, and its rows are not kept. The
    model runs in eval mode; its modes, parameters and buffers, and the random generators, are left as they were.
    A model that is random in eval mode, or keeps state between calls, draws a warning.

    Args:
        model: Returns logits, probabilities or log-probabilities, for each example or for each of its tokens or
            pixels, in any form that `refit_head` takes. It need not end in a linear layer.
        loader: The rows, each once, in any form that `refit_head` takes. Groups may overlap.
        confidence: The least chance that every group's interval holds its true accuracy.
        loss: As in `refit_head`, and with the same default. A function gets the logits, even if the model goes on to
            turn them into probabilities, or else the log-probabilities that it returns. A regression loss applies to
            the output as it is.
        quantile: The level of `loss="quantile"`. The report then gives each group's coverage. A head that was fitted
            with "hinge", "mae" or "quantile" knows its own loss and level.
        classes: The label of each output. A head from `fit_head` or `refit_head` knows its own, and its
            `ignore_index`, until its weights change. Otherwise the default is as in `refit_head`.
        head: The layer that makes the logits, or its name. It is needed only if the model returns several tensors.
        ignore_index, unpack: As in `refit_head`.
        process_group: Each rank passes a loader over its own rows, and all get the report on all the rows.

    Returns:
        An `Evaluation`, which maps each group to its figures and prints as a table.

    Examples:
        >>> import torch, torch_ct
        >>> logits, labels = torch.tensor([[2.0, 0.0]]).repeat(100, 1), (torch.arange(100) >= 90).long()
        >>> torch_ct.evaluate(torch.nn.Identity(), [(logits, labels, ["north"] * 60 + ["south"] * 40)])
        group  size     loss  accuracy       interval
        north    60  0.12693     1.000  0.930 - 1.000
        south    40  0.62693     0.750  0.566 - 0.886  <- worst
    """
    check_confidence(confidence)
    ranks = Ranks(process_group)
    network = Network(model, head, loss, classes, ignore_index, unpack, ranks)
    if loss is None and (noted := noted_loss(network.model.get_submodule(network.head_name or ""))):
        loss, quantile = noted["loss"], noted["quantile"] if quantile is None else quantile
        network = Network(model, head, loss, classes, ignore_index, unpack, ranks)
    options = LossOptions(
        "cross_entropy" if loss is None else loss, classes, bias=True, ignore_index=ignore_index, quantile=quantile
    )
    batches, outputs = network.batches(loader), Outputs(network.model, network.head_name, is_regression(loss))
    with watched(network.model) as watch, closing(_chunks(network, batches, outputs, watch)) as chunks:
        first = ranks.together(lambda: next(chunks, None))
        forms = list(filter(None, ranks.gather(first and (first.outputs.shape[1], outputs.link))))
        if not forms:
            raise NoRowsError
        width, link = forms[0][0], next((link for _, link in forms if link != "identity"), "identity")
        loss, classes = network.loss_and_classes(width, link, first and Batch(None, first.targets, first.groups))
        if first and classes is None and loss == "cross_entropy":
            warn_if_counted_from_one(first.outputs, first.targets)
        options = replace(options, loss=loss, classes=classes, num_outputs=width, ignore_index=network.ignore_index)
        outputs.settle(torch.cat([part.outputs for part in ranks.gather(first) if part]), loss)
        own = ranks.together(lambda: _tally(chain([first] if first else [], chunks), batches, outputs, options))
        _warn_unless_repeatable(watch)
    total = Tally()
    for tally in ranks.gather(own):
        total.join(tally.sums, tally.overall, tally.classes)
    if not total.overall["labels"]:
        raise NoRowsError("every row in the loader is ignored or in no group")
    return total.report(confidence)


def _warn_unless_repeatable(watch: RepeatWatch) -> None:
    """A report is an estimate, and so still has a meaning. The check comes last, since it moves the model's state."""
    try:
        watch.check()
    except NotRepeatableError as error:
        warn(f"this report is of one pass, and another would differ, because {error}")
    except SHAPE_ERRORS:
        warn("this report is of one pass: the model keeps state between calls, and cannot run its first batch again.")


def _tally(chunks: Iterable[_Scored], batches: Batches, outputs: Outputs, options: LossOptions) -> Tally:
    tally = Tally()
    for chunk in chunks:
        with torch.inference_mode(False):  # the user's loss is read with the help of its gradient
            groups, shape = named_groups(chunk.groups, batches.group_names), (len(chunk.outputs),)
            labels = Labels(chunk.targets, groups, shape, options, Ranks(), chunk.outputs.device)
            if not labels.members.labels:
                continue
            logits = torch.zeros_like(chunk.outputs)
            logits[labels.rows] = chunk.outputs[labels.rows]  # padding may hold anything
            if logits.isnan().any():
                example = chunk.examples[int(logits.isnan().any(1).nonzero()[0])]
                raise ValueError(f"the model's output is NaN for example {example} of the loader")
            tally.add(labels, outputs.as_logits(logits), chunk.examples)
    return tally


def _chunks(network: Network, batches: Batches, outputs: Outputs, watch: RepeatWatch) -> Generator[_Scored, None, None]:
    waiting: list[_Scored] = []
    examples = values = 0
    with closing(read_arrays(batches, "evaluation")) as stream:
        for batch in stream:
            logits = watch.run(partial(_read, outputs, batch), batch.inputs, len(batch.targets))
            if not examples:
                layout = network.layout(batch, batches, tuple(logits.shape[1:]), outputs.class_axis)
            rows = layout.rows(*batch)
            own = rows.select(logits).cpu().double()
            waiting.append(_Scored(own, rows.targets, rows.groups, rows.examples + examples))
            examples, values = examples + len(batch.targets), values + own.numel()
            if values >= _CHUNK_VALUES:
                yield _joined(waiting)
                waiting, values = [], 0
    if waiting:
        yield _joined(waiting)


def _read(outputs: Outputs, batch: Batch, inputs: Any, examples: int) -> Tensor:
    """The outputs for the batch's first examples, whose inputs these are."""
    return outputs.read(Batch(inputs, batch.targets[:examples]))


def _joined(parts: list[_Scored]) -> _Scored:
    outputs, *arrays = zip(*parts, strict=True)
    return _Scored(torch.cat(outputs), *map(concatenate, arrays))
