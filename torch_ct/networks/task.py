"""What a model's outputs stand for, and so which labels and which loss apply to them."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.networks.calling import SHAPE_ERRORS
from torch_ct.networks.note import are_numbers
from torch_ct.problem.flags import ordinary_torch
from torch_ct.problem.trials import trial_call
from torch_ct.problem.warn import warn
from torch_ct.rows.labels import in_order
from torch_ct.rows.options import USUAL_IGNORE_INDEX, label_counts
from torch_ct.rows.tables import SUM_ROUNDING

Loss = str | Callable[[Tensor, Tensor], Tensor]

_PROBLEM_TYPES = {
    "regression": "mse",
    "multi_label_classification": "logistic",
    "single_label_classification": "cross_entropy",
}
_TELLING_SHARE = 0.5  # most rows; a head that is merely poor seldom errs in one direction so often


def default_loss(model: nn.Module, outputs: int, targets: np.ndarray, link: str) -> str:
    """The loss that a Hugging Face model applies itself. For others, the one that the targets and `link` call for."""
    config = _classifier_config(model)
    if config is not None and config.problem_type in _PROBLEM_TYPES:
        return _PROBLEM_TYPES[config.problem_type]
    numeric = targets.dtype.kind in "biuf"
    if outputs == 1:
        are_scores = config is not None and numeric and not np.isin(targets, (0, 1, USUAL_IGNORE_INDEX)).all()
        return "mse" if are_scores else "logistic"
    if not numeric or targets.shape[1:] != (outputs,) or (targets > 1).any():
        return "cross_entropy"
    if link != "identity":
        return "logistic" if link == "sigmoid" else "cross_entropy"
    add_up_to_one = (np.abs(targets.sum(1, dtype=np.float64) - 1) <= SUM_ROUNDING).all()
    return "cross_entropy" if add_up_to_one and config is None else "logistic"


def counted_targets(targets: np.ndarray, groups: np.ndarray, ignore_index: int | None) -> np.ndarray:
    """Without the rows that are ignored or in no group, which have no say in the default loss."""
    counts = groups.any(1) if groups.dtype == bool and groups.ndim == 2 and groups.shape[1] > 1 else True
    return targets[counts & (label_counts(targets, ignore_index) > 0)]


def labels_in(targets: np.ndarray) -> set[Hashable]:
    """The class labels among these targets. Rows of several values, and fractions, hold none."""
    if targets[:1].size != 1 or (targets.dtype.kind == "f" and (targets != targets.round()).any()):
        return set()
    return set((targets.ravel() if targets.dtype == object else np.unique(targets)).tolist())


def default_classes(model: nn.Module, outputs: int, labels: set[Hashable], noted: Any) -> list[Hashable] | None:
    """What the outputs stand for, given the `labels` that occur. None means 0, 1, 2, ..., or is left to a fit.

    The labels that a fit `noted` on the head come first, and for text then a Hugging Face model's own names.
    """
    known, own = [noted] if noted else [], getattr(_classifier_config(model), "id2label", None) or {}
    if outputs > 1 and set(own) == set(range(outputs)) and not are_numbers(labels):
        known.append([own[output] for output in range(outputs)])
    # For text that none of them covers, the first gives the clearest error.
    return next((names for names in known if labels <= set(names)), known[0] if known else None)


def guessed_pair(labels: set[Hashable]) -> list[Hashable] | None:
    """The two classes of a single logit of which nothing is known."""
    if len(labels) != 2 or labels <= {0, 1}:
        return None
    pair = in_order(labels)
    if pair != [-1, 1]:
        warn(
            f"nothing says which label the model's one output stands for, so a positive one is taken as {pair[1]!r}. "
            "Pass classes=[negative, positive] to confirm that, or to reverse it."
        )
    return pair


def warn_if_counted_from_one(outputs: Tensor, targets: np.ndarray) -> None:
    """A head that was rebuilt from a state dict has no note of its labels, but its predictions may give them away."""
    if targets.dtype.kind in "iu" and targets.ndim == 1 and 0 not in targets and len(set(targets[targets > 0])) > 1:
        shifts = (targets - outputs.argmax(1).numpy())[targets > 0]
        if (shifts == 1).mean() > max(_TELLING_SHARE, 2 * (shifts == 0).mean()):
            warn(
                "no label is 0, and most are one more than the output that the model picks. Output i is taken as "
                "label i; if the labels count from 1, pass classes=[1, 2, ...]."
            )


def rename_outputs(model: nn.Module, outputs: int, classes: list[Hashable]) -> None:
    """Make a Hugging Face model's names, which its pipelines serve, follow a new head."""
    config, names = _classifier_config(model), classes[-outputs:]  # a single logit scores the second class
    if config is None or classes == list(range(len(classes))):
        return
    if all(isinstance(name, str) for name in names):
        config.id2label, config.label2id = dict(enumerate(names)), {name: place for place, name in enumerate(names)}
    elif dict(enumerate(map(str, names))) != getattr(config, "id2label", None):
        warn(
            f"the outputs now stand for the labels {names[:20]}, but the model's config.id2label, which pipelines "
            "use, keeps its old names. Set id2label and label2id to match, or give labels and classes= as text."
        )


def warn_if_adapter_lacks(model: nn.Module, head: str) -> None:
    """PEFT's `save_pretrained` writes only the adapter, and the layers that were named in its `modules_to_save`."""
    path = head.split(".")
    owners = (model.get_submodule(".".join(path[:depth])) for depth in range(len(path)))
    if "modules_to_save" not in path and any(map(_saves_only_adapters, owners)):
        layer = head.removeprefix("base_model.model.").removesuffix(".base_layer")
        warn(
            f"the new head is no part of the PEFT adapter, so save_pretrained will not save it. Build the adapter with "
            f"modules_to_save=[{layer!r}] in its config, or save the whole model: model.merge_and_unload()"
            ".save_pretrained(folder)."
        )


def _saves_only_adapters(module: nn.Module) -> bool:
    is_peft_model = any(kind.__name__ == "PeftModel" for kind in type(module).__mro__)
    return is_peft_model or bool(vars(module).get("_hf_peft_config_loaded"))  # the second, after `add_adapter`


def ignored_label(model: nn.Module, ignore_index: int | None) -> int | None:
    """A Hugging Face segmenter has its own default, usually 255."""
    if ignore_index == USUAL_IGNORE_INDEX and resizes_logits(model):
        return getattr(model.config, "semantic_loss_ignore_index", ignore_index)
    return ignore_index


def resizes_logits(model: nn.Module) -> bool:
    """Whether this is a Hugging Face segmenter, whose loss resizes the logits to the labels' size, bilinearly."""
    return hasattr(model, "config") and any(
        kind.__module__.startswith("transformers.") and kind.__name__.endswith("ForSemanticSegmentation")
        for kind in type(model).__mro__
    )


def loss_on_logits(loss: Loss, link: str, outputs: int, device: torch.device) -> Loss:
    """The loss to fit, for a model that returns `link` of its logits.

    A loss that is written for log-probabilities, as `nn.NLLLoss` is, gets them, and `nn.BCELoss` after a sigmoid
    becomes its form for logits. Every other loss gets the logits.
    """
    if link == "sigmoid" and type(loss) is nn.BCELoss:
        return nn.BCEWithLogitsLoss(loss.weight, reduction=loss.reduction)
    if link == "log_softmax" and callable(loss):
        sees_shifts = _sees_shifts(loss, outputs, device)
        return (lambda logits, targets: loss(logits.log_softmax(-1), targets)) if sees_shifts else loss
    takes_logits = isinstance(loss, nn.CrossEntropyLoss | nn.BCEWithLogitsLoss) or loss in ("cross_entropy", "logistic")
    if link != "identity" and not takes_logits:
        warn(
            f"the model returns the {link} of its head's output, but the loss applies to that output itself. The "
            "result is about the loss on these logits, and not on what the model returns."
        )
    return loss


def _sees_shifts(loss: Callable[[Tensor, Tensor], Tensor], outputs: int, device: torch.device) -> bool:
    """Whether a log-softmax before the loss would change it. It does not change a cross-entropy."""
    for dtype, are_soft in product((torch.float64, torch.float32), (False, True)):  # it may hold tensors of a dtype
        with suppress(*SHAPE_ERRORS), ordinary_torch(device), trial_call():
            logits = torch.arange(2.0 * outputs, dtype=dtype, device=device).sin().view(2, outputs)
            targets = logits.softmax(1).flip(0) if are_soft else torch.arange(2, device=device)
            return not torch.allclose(loss(logits, targets), loss(logits.log_softmax(1), targets))
    return True


def _classifier_config(model: nn.Module) -> Any:
    """The config of the Hugging Face model that makes the output. That of a backbone says nothing of a head on it."""
    layers = {module for module in model.modules() if isinstance(module, nn.Linear)}
    for module in model.modules():
        config = getattr(module, "config", None)
        if hasattr(config, "problem_type") and layers <= set(module.modules()):
            return config
    return None
