"""Refit the last layer of a whole model, in place."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Literal, cast

import numpy as np
import torch.distributed as dist
from torch import nn

from torch_ct.driver.ranks import Ranks
from torch_ct.dual.uncertainty import Uncertainty
from torch_ct.heads.fit import check_options, fit_head
from torch_ct.heads.network import Network
from torch_ct.heads.raw_inputs import RawInputs
from torch_ct.heads.result import HeadFit
from torch_ct.networks.task import Loss
from torch_ct.problem.arguments import Array, Folds, Numbers, Table, Weights, Writer
from torch_ct.problem.limits import Limit
from torch_ct.problem.warn import warn
from torch_ct.rows.batches import Unpack
from torch_ct.rows.options import USUAL_IGNORE_INDEX
from torch_ct.rows.samplers import keeps_order, unshuffled
from torch_ct.tuning.options import TUNED_OR_1E_4
from torch_ct.tuning.splits import parse_folds


def refit_head(
    model: nn.Module,
    loader: Iterable[Any],
    weight_decay: float | Sequence[float] = TUNED_OR_1E_4,
    *,
    quantile: float | None = None,
    l1: float = 0.0,
    tune: bool = False,
    folds: Folds | None = None,
    floors: Mapping[Any, float] | None = None,
    limits: Limit | Iterable[Limit] | None = None,
    infer_groups: bool = False,
    head: nn.Module | str | None = None,
    loss: Loss | None = None,
    classes: Array | None = None,
    ignore_index: int | None = USUAL_IGNORE_INDEX,
    unpack: Unpack | None = None,
    cache: str | os.PathLike[str] | None = None,
    validation: Iterable[Any] | None = None,
    bias_decay: float | None = None,
    anchor: bool | nn.Linear | None = False,
    standardize: bool = False,
    uncertainty: Uncertainty | None = None,
    offsets: Numbers | None = None,
    adjustment: float = 0.0,
    sample_weight: Array | None = None,
    class_weight: Numbers | Literal["balanced"] | None = None,
    label_smoothing: float = 0.0,
    init: Weights | None = None,
    tol: float = 1e-6,
    rtol: float = 1e-9,
    method: str = "auto",
    method_options: Mapping[str, Any] | None = None,
    smoothness: float | None = None,
    max_passes: int | None = None,
    max_seconds: float | None = None,
    writer: Writer | None = None,
    process_group: "dist.ProcessGroup | None" = None,
) -> HeadFit:
    """Give the model's last linear layer the weights with the lowest worst-group loss.

    The features are extracted once, in eval mode, and `fit_head` fits a head to them. Only the values of the head's
    weight and bias change. The model is then run again on two batches, and its output must be the new head applied to
    their features. If it is not, the model gets its old head back, and an error names the cause.

    Args:
        model: A classifier or regressor, of whole examples or of each token or pixel. It may be compiled or wrapped in
            DDP, but not sharded.
        loader: The training examples, each once, in any form that `extract_features` takes. With a label per token or
            pixel, each label is a row, and an example's group applies to all of its rows.
        weight_decay: As in `fit_head`. Left out, it is 1e-4, but with `tune` it is searched for.
        tune, floors, limits, bias_decay, standardize, uncertainty, offsets, adjustment, quantile, l1: As in `fit_head`.
        class_weight, label_smoothing, init, tol, rtol, method, method_options, smoothness, writer: As in `fit_head`.
        max_passes, max_seconds: The budget of the fit, as in `fit_head`. The extraction is not counted.
        folds: With `tune`, as in `fit_head`. Ids, a splitter and indices are about the examples, in the order of a
            loader that does not shuffle. An example's tokens are always held out together.
        infer_groups: With `tune`, protect groups that are not given, as in `fit_head`. The loader may give
            `(inputs, targets)`, or groups with None or NaN where unknown. `fit.inferred_groups` holds indices of
            examples, so `shuffle=True` is set aside.
        head: An `nn.Linear` or a 1 x 1 convolution, or its name. The default is the one whose output the model returns,
            as it is, pooled, or through a softmax, log-softmax or sigmoid. If the model does not return the logits of
            a named head, the loss applies to that layer's own output, and there is a warning.
        loss: A name that `fit_head` takes, or a function of (outputs, targets) with a loss per row. The default
            follows a Hugging Face model's `problem_type`. For other models it is "logistic" with one output or with
            multi-label targets, and else "cross_entropy". It applies to the logits, before any softmax or sigmoid.
            A function gets the log-probabilities of a model that returns them.
        classes: The label of each output. The default is 0, 1, 2, ..., whichever of them occur in the data. For
            labels that are text, it is a Hugging Face model's `id2label`, which afterwards follows the new head.
        ignore_index: Rows with this label, by default -100, are left out. For a Hugging Face segmenter, the default
            stands for its `semantic_loss_ignore_index`.
        unpack: A function from a batch to `(inputs, targets, groups)`, for batches that are neither triples nor dicts.
        cache: A folder for memory-mapped features, which a later call reuses, as in `extract_features`. A new head does
            not invalidate it.
        validation: A loader on which `weight_decay` is chosen by worst-group accuracy. With `tune`, its rows do the
            scoring instead of folds.
        anchor: True decays toward the head's present weights, and an `nn.Linear` toward its own. False, toward zero.
        sample_weight: A weight for each example, in the loader's order. That loader must not shuffle.
        process_group: Each rank passes a loader over its own rows, and all get the same head. The features are
            computed with rank 0's BatchNorm statistics.

    Returns:
        The `HeadFit`. Its certificate covers the model on the loader's rows, and its `head` is a copy of the new
        weights as an `nn.Linear`.

    Examples:
        >>> import torch, torch_ct
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 2))
        >>> inputs = torch.randn(120, 4)
        >>> batch = inputs, (inputs[:, 0] > 0).long(), torch.arange(120) % 3
        >>> fit = torch_ct.refit_head(model, [batch], weight_decay=1e-2)
        >>> fit.certificate.certified, torch.equal(model[-1].weight, fit.head.weight)
        (True, True)
    """
    options: dict[str, Any] = {
        "weight_decay": weight_decay, "bias_decay": bias_decay, "standardize": standardize, "classes": classes,
        "ignore_index": ignore_index, "uncertainty": uncertainty, "offsets": offsets, "adjustment": adjustment,
        "class_weight": class_weight, "label_smoothing": label_smoothing, "init": init, "tol": tol, "rtol": rtol,
        "method": method, "method_options": method_options, "smoothness": smoothness, "max_passes": max_passes,
        "max_seconds": max_seconds, "writer": writer, "process_group": process_group, "tune": tune, "floors": floors,
        "limits": limits, "infer_groups": infer_groups, "quantile": quantile, "l1": l1,
    }  # fmt: skip
    ranks = Ranks(process_group)
    folds = None if folds is None else ranks.together(lambda: parse_folds(folds))
    ranks.together(lambda: check_options(loss=loss or "cross_entropy", validation=validation, folds=folds, **options))
    network = Network(model, head, loss, classes, ignore_index, unpack, ranks, refits=True)
    ranks.together(
        lambda: _check_order(loader, sample_weight=sample_weight, folds=None if isinstance(folds, Integral) else folds)
    )
    if infer_groups and not keeps_order(loader := unshuffled(loader)):
        warn("the loader's sampler changes the order, so the indices in fit.inferred_groups are not the data set's.")
    training = network.batches(loader, infer_groups)
    held_out = None if validation is None else network.batches(validation, infer_groups)

    rows = network.read(training, cache, "train")
    if held_out is not None:
        options["validation"] = network.read(held_out, cache, "validation", known=rows.view).arguments
    options.update(classes=rows.classes, ignore_index=network.ignore_index)
    present = rows.head.read()
    fit = fit_head(
        *cast(tuple[Table, Table, Table], rows.arguments),  # the features are already parsed, which fit_head allows
        loss=rows.loss,
        bias=present.bias is not None,
        num_outputs=rows.head.outputs,
        dtype=present.weight.dtype,
        anchor=(present.state_dict() if anchor else None) if isinstance(anchor, bool) else anchor,
        sample_weight=sample_weight,
        folds=folds,
        **options,
    )
    network.write(rows, fit.head, fit.classes)
    if fit.inferred_groups is not None:
        examples = {name: np.unique(rows.data.examples[own]) for name, own in fit.inferred_groups.items()}
        fit = replace(fit, inferred_groups=examples)
    for first in rows.data.kept[:1]:  # so that the fit can warn when it is given the network's inputs as features
        raw_inputs = RawInputs.study(first.batch.inputs, rows.data.features[first.stored], rows.data.features)
        fit = replace(fit, _form=replace(fit._form, raw_inputs=raw_inputs))
    return fit


def _check_order(loader: Iterable[Any], **per_example: Any) -> None:
    for name, values in per_example.items():
        if values is not None and not keeps_order(loader):
            raise ValueError(
                f"{name} follows the order of the rows, which a sampler or shuffle=True changes. "
                "Pass a loader that reads in order, or use extract_features and fit_head."
            )
