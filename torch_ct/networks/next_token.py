"""Labels of a causal language model, which scores each position's output against the label of the next position."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_ct.networks.calling import SHAPE_ERRORS, call_model, device_of, observing
from torch_ct.problem.trials import trial_call
from torch_ct.problem.warn import warn
from torch_ct.rows.nested import has_rows, leaves, take_rows, to_device
from torch_ct.rows.options import is_ignored

_TELLING_SHARE = 0.5  # labels that were shifted already equal their own tokens only where a token repeats
_TRIAL_EXAMPLES = 2  # a bare squeeze() breaks on one
_TRIAL_LABELS = 3  # one may be ignored here, and another by the loss itself


class NextTokens:
    """The rule for a language model's labels.

    Decides whether a loader's labels have to be shifted by one place, as the model's own loss would shift them.

    They do if the model is a causal language model of Hugging Face's, or holds one, and the labels are the input
    tokens. Labels that the user has shifted are left alone, and so are those of a `loss_fn(outputs, targets)` that
    shifts them itself. The first batch that can tell decides for the whole loader.
    """

    def __init__(
        self, model: nn.Module, ignore_index: int | None, loss_fn: Callable[[Any, Any], Tensor] | None = None
    ) -> None:
        self._model, self._ignore_index, self._loss_fn = model, ignore_index, loss_fn
        self._shifts = self._is_settled = False

    def shifts(self, inputs: Any, targets: Any) -> bool:
        """Whether, in this batch, the output at each position belongs with the label at the next."""
        if self._is_settled:
            return self._shifts
        tokens: Any = inputs.get("input_ids") if isinstance(inputs, Mapping) else next(leaves(inputs), None)
        if not _are_tokens(tokens) or not _are_tokens(targets) or tokens.shape != targets.shape:
            self._is_settled = True
            return self._shifts
        tokens, labels = (part.numpy(force=True) if isinstance(part, Tensor) else part for part in (tokens, targets))
        counted = (labels >= 0) & ~is_ignored(labels, self._ignore_index)
        are_own, are_next = (counted & (labels == tokens)), (counted & (labels == np.roll(tokens, -1, 1)))
        self._is_settled = bool((are_own != are_next).any() or (counted & ~are_own).any())
        self._shifts = False
        if are_own.sum() >= are_next.sum() and are_own.sum() > _TELLING_SHARE * counted.sum():
            is_causal, is_copy = _is_causal(self._model), bool((are_own == counted).all())
            if is_causal:
                self._shifts = not self._loss_shifts(inputs, targets)
            elif is_causal is None and is_copy and self._is_settled and not self._loss_shifts(inputs, targets):
                warn(
                    "the labels are the input tokens, so each position is scored on repeating its own token. If the "
                    "model is to predict the next token, shift the labels by one place, as with unpack=."
                )
        return self._shifts

    def labels(self, inputs: Any, targets: Any) -> Any:
        """The batch's targets, without the first position's if they are shifted. Pair them with `outputs`."""
        if not self.shifts(inputs, targets):
            return targets
        return targets[:, 1:].contiguous() if isinstance(targets, Tensor) else targets[:, 1:]

    def outputs(self, logits: Tensor) -> Tensor:
        """The logits for the batch last given to `labels`, without the last position's if those were shifted."""
        return logits[:, :-1].contiguous() if self._shifts else logits

    def _loss_shifts(self, inputs: Any, targets: Any) -> bool:
        """Whether the loss reads no output at the last position, as one that does its own shifting does not."""
        if self._loss_fn is None:
            return False
        if has_rows(inputs, len(targets)):
            inputs, targets = (take_rows(part, slice(_TRIAL_EXAMPLES)) for part in (inputs, targets))
        device = device_of(self._model)
        with observing(self._model):
            logits = call_model(self._model, to_device(inputs, device, fresh=True))
            labels = torch.as_tensor(targets, device=device)
            if logits.shape[:2] != labels.shape:
                return True  # the model has cut its outputs, so the loss must cut the labels
            for label in labels[labels >= 0].unique()[:_TRIAL_LABELS].tolist():
                if label != self._ignore_index and self._reads_last(logits, torch.full_like(labels, label)):
                    return False
        return True

    def _reads_last(self, logits: Tensor, labels: Tensor) -> bool:
        assert self._loss_fn is not None
        flat = torch.zeros_like(logits)
        sloped = flat.clone()
        sloped[:, -1] = torch.linspace(0, 9, logits.shape[-1], device=logits.device)
        try:
            with trial_call():
                return not torch.equal(self._loss_fn(flat, labels.clone()), self._loss_fn(sloped, labels.clone()))
        except SHAPE_ERRORS:  # the real call will say what is wrong, or will fit once the labels are shifted
            return True


def _are_tokens(values: Any) -> bool:
    if isinstance(values, Tensor):
        return values.ndim == 2 and values.shape[1] > 1 and values.dtype in (torch.int64, torch.int32)
    return isinstance(values, np.ndarray) and values.ndim == 2 and values.shape[1] > 1 and values.dtype.kind in "iu"


def _is_causal(model: nn.Module) -> bool | None:
    """What the outermost Hugging Face model says. None if there is none, or it is a backbone under another head."""
    for module in model.modules():
        if callable(can_generate := getattr(module, "can_generate", None)):
            if can_generate():
                return not getattr(module.config, "is_encoder_decoder", False)
            return None if getattr(module, "base_model", None) is module else False
    return None
